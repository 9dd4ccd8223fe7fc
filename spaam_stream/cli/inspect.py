"""`spaam inspect`: say how a file of detections is read."""

import shlex
from functools import partial
from itertools import takewhile
from typing import TYPE_CHECKING

import click

from spaam_stream.cli._files import INPUT_FILE, DetectionFile, detection_options
from spaam_stream.cli._registration import describe

if TYPE_CHECKING:
    from spaam_core import RoadMap
    from spaam_core.formats import Detections

# The fit to the map has settled after this much of a feed.
_REGISTERED_S = 20.0
_PLACEHOLDERS = {"fps": "RATE", "pixel_size_m": "METRES", "image_size": "WxH"}


@click.command(epilog="\b\nExample:\n  spaam inspect scene/detections.csv --roads scene/roads.geojson")
@click.option("--roads", type=INPUT_FILE, help="A map, to see how well it fits.")
@detection_options
def command(detections: DetectionFile, roads: str | None) -> None:
    """Say how a file of detections is read, and how to track it.

    It takes the reading options of `spaam track`, and names those that the file still needs.
    """
    from spaam_core.formats.detections.inspection import inspect

    facts, missing, problems, on_map = inspect(detections.path, detections.options, roads)
    if on_map:
        facts["Correction"] = _registration(*on_map)
    stated = {option: value or _PLACEHOLDERS[option] for option, value in missing.items()}
    words = ["spaam", "track", *detections.arguments(**stated)]
    if roads and facts.get("Map") != "does not fit":
        words += ["--roads", roads]
    lines = [*facts.items(), *(("Problem", problem) for problem in problems)]
    for label, text in [*lines, ("Track it", shlex.join([*words, "-o", "tracks.csv"]))]:
        # A column's name must not steer the terminal.
        click.echo(f"{label:<12}{''.join(c if c.isprintable() else '?' for c in text)}")


def _registration(detections: "Detections", roads: "RoadMap") -> str:
    """Tracks the file's beginning, since only moving traffic says where the roads are."""
    from spaam_core import Tracker
    from spaam_core.runtime.kernels import explaining_the_wait

    tracker, end = Tracker(roads=roads, lonlat=detections.lonlat), detections.times[0] + _REGISTERED_S
    with explaining_the_wait(partial(click.echo, err=True)):
        for frame in takewhile(lambda frame: frame.time <= end, detections.frames()):
            tracker.push(frame)
    return f"in the first {_REGISTERED_S:g} s: {describe(tracker.sensor)}"
