"""`spaam inspect`: say how a file of detections is read."""

import shlex

import click

from spaam_stream.cli._files import INPUT_FILE, DetectionFile, detection_options

_PLACEHOLDERS = {"fps": "RATE", "pixel_size_m": "METRES", "image_size": "WxH"}


@click.command(epilog="\b\nExample:\n  spaam inspect scene/detections.csv --roads scene/roads.geojson")
@click.option("--roads", type=INPUT_FILE, help="A map, to see how well it fits.")
@detection_options
def command(detections: DetectionFile, roads: str | None) -> None:
    """Say how a file of detections is read, and how to track it.

    It takes the reading options of `spaam track`, and names those that the file still needs.
    """
    from spaam_core.formats.detections.inspection import inspect

    facts, missing, problems = inspect(detections.path, detections.options, roads)
    stated = {option: value or _PLACEHOLDERS[option] for option, value in missing.items()}
    words = ["spaam", "track", *detections.arguments(**stated)]
    if roads and facts.get("Map") != "does not fit":
        words += ["--roads", roads]
    lines = [*facts.items(), *(("Problem", problem) for problem in problems)]
    for label, text in [*lines, ("Track it", shlex.join([*words, "-o", "tracks.csv"]))]:
        # A column's name must not steer the terminal.
        click.echo(f"{label:<12}{''.join(c if c.isprintable() else '?' for c in text)}")
