"""`spaam evaluate`: score tracks against truth."""

import json
from dataclasses import asdict

import click

from spaam_stream.cli._files import INPUT_FILE, POSITIVE


@click.command(epilog="\b\nExample:\n  spaam evaluate scene/truth.csv tracks.csv")
@click.argument("truth", type=INPUT_FILE)
@click.argument("tracks", type=INPUT_FILE)
@click.option(
    "--max-distance",
    type=POSITIVE,
    metavar="METRES",
    help="Match points within this distance, not by identity.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(truth: str, tracks: str, max_distance: float | None, as_json: bool) -> None:
    """Score tracks against truth: MOTA, IDF1, ID switches and more.

    Points are matched by frame and detection_id where both files have them, and otherwise by
    distance, within 5 m.
    """
    from spaam_core.evaluation import evaluate

    scores = evaluate(truth, tracks, max_distance_m=max_distance)
    if as_json:
        click.echo(json.dumps(asdict(scores)))
        return
    lines = {
        "Matched by": f"distance, within {scores.max_distance_m:g} m"
        if scores.max_distance_m
        else "identity",
        "MOTA": f"{scores.mota:.4f}",
        "IDF1": f"{scores.idf1:.4f}",
        "ID switches": scores.id_switches,
        "Fragments": scores.fragments,
        "MT / PT / ML": f"{scores.mostly_tracked} / {scores.partly_tracked} / {scores.mostly_lost}",
        "Missed": scores.missed,
        "False": scores.false,
        "True points": scores.true_detections,
        "Vehicles": scores.vehicles,
        "Tracks": scores.tracks,
    }
    for label, value in lines.items():
        click.echo(f"{label:<14}{value}")
