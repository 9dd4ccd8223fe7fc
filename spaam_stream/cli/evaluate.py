"""`spaam evaluate`: score tracks against truth."""

import json
from dataclasses import asdict
from typing import Any

import click

from spaam_stream.cli._files import INPUT_FILE, POSITIVE
from spaam_stream.cli._tracks import tracks_options


@click.command(epilog="\b\nExample:\n  spaam evaluate scene/truth.csv tracks.csv")
@click.argument("truth", type=INPUT_FILE)
@click.argument("tracks", type=INPUT_FILE)
@click.option(
    "--max-distance",
    type=POSITIVE,
    metavar="METRES",
    help="Match points within this distance, not by identity.",
)
@tracks_options
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    truth: str, tracks: str, max_distance: float | None, units: dict[str, Any], as_json: bool
) -> None:
    """Score tracks against truth: MOTA, IDF1, HOTA, the share of right journeys and more.

    Points are matched by frame and detection_id where both files have them, and otherwise by
    distance, within 5 m.
    """
    from spaam_core.evaluation import evaluate
    from spaam_core.formats.tracks.read import on_ground, read_tracks

    sides = read_tracks(truth, truth=True, **units), read_tracks(tracks, **units)
    in_metres = "crs" in units or "pixel_size_m" in units
    scores = evaluate(
        *(on_ground(side) if in_metres else side for side in sides), max_distance_m=max_distance
    )
    if as_json:
        click.echo(json.dumps({k: v for k, v in asdict(scores).items() if k != "journeys"} | scores.journeys))
        return
    lines = {
        "Matched by": f"distance, within {scores.max_distance_m:g} m"
        if scores.max_distance_m
        else "identity",
        "MOTA": f"{scores.mota:.4f}",
        "IDF1": f"{scores.idf1:.4f}",
        "HOTA": f"{scores.hota:.4f}",
        "ID switches": scores.id_switches,
        "Fragments": scores.fragments,
        "MT / PT / ML": f"{scores.mostly_tracked} / {scores.partly_tracked} / {scores.mostly_lost}",
        "Missed": scores.missed,
        "False": scores.false,
        "True points": scores.true_detections,
        "Vehicles": scores.vehicles,
        "Tracks": scores.tracks,
    }
    for name, right in scores.journeys.items():
        if name.startswith("right_"):
            wrong = scores.journeys[name.replace("right", "wrong")]
            lines[f"After {name[6:-1]} s"] = f"{right:.1%} of journeys are right, and {wrong:.1%} wrong"
    for label, value in lines.items():
        click.echo(f"{label:<14}{value}")
