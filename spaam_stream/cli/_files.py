"""Options shared by the commands that read detections or write tracks."""

import functools
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from spaam_core.formats import DETECTION_FORMATS, SECONDS_PER_UNIT, TRACK_FORMATS

if TYPE_CHECKING:
    from spaam_core.formats import Detections

Command = Callable[..., Any]

INPUT_FILE = click.Path(exists=True, dir_okay=False, allow_dash=True)
POSITIVE = click.FloatRange(min=0, min_open=True)


@dataclass(frozen=True)
class DetectionFile:
    """The DETECTIONS argument, with the options that say how to read it."""

    path: str
    options: dict[str, Any]

    def read(self) -> "Detections":
        from spaam_core.formats import read_detections

        return read_detections(self.path, **self.options)


def _parse_columns(
    _context: click.Context, _option: click.Parameter, pairs: tuple[str, ...]
) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise click.BadParameter(f"{pair!r} must be ROLE=NAME, as in time=gps_clock")
    return dict(pair.split("=", 1) for pair in pairs)


_READING = (
    click.argument("detections", type=INPUT_FILE),
    click.option(
        "--input-format",
        type=click.Choice(DETECTION_FORMATS),
        help="By default the content tells the format.",
    ),
    click.option("--fps", type=POSITIVE, metavar="RATE", help="Frames a second, for a file without times."),
    click.option("--time-unit", type=click.Choice(list(SECONDS_PER_UNIT)), help="Unit of the time column."),
    click.option(
        "--pixel-size", "pixel_size_m", type=POSITIVE, metavar="METRES", help="Metres a pixel, for x and y."
    ),
    click.option("--crs", metavar="CRS", help="Coordinate system of x and y, such as EPSG:32632."),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="ROLE=NAME",
        callback=_parse_columns,
        help="The column that holds frame, time, detection_id, x, y, lon or lat. May be repeated.",
    ),
    click.option(
        "--encoding", metavar="NAME", help="Code page of a file that is not Unicode.  [default: cp1252]"
    ),
)


def detection_options(command: Command) -> Command:
    """Adds DETECTIONS and its options. The command receives `detections`, a `DetectionFile`."""

    @functools.wraps(command)
    def gathered(detections: str, input_format: str | None, **others: Any) -> Any:
        names = ("fps", "time_unit", "pixel_size_m", "crs", "columns", "encoding")
        options = {name: others.pop(name) for name in names} | {"format": input_format}
        return command(detections=DetectionFile(detections, options), **others)

    for option in reversed(_READING):
        gathered = option(gathered)
    return gathered


def output_options(command: Command) -> Command:
    """Adds `-o` and `--format`. The command receives `output` and `output_format`."""
    command = click.option(
        "--format",
        "output_format",
        type=click.Choice(TRACK_FORMATS),
        help="By default the extension tells it.",
    )(command)
    return click.option(
        "-o",
        "--output",
        required=True,
        type=click.Path(dir_okay=False, writable=True, allow_dash=True),
        help="Tracks file: .csv, .jsonl, .geojson, .txt (MOTChallenge) or .parquet; - for standard output.",
    )(command)


def refuse_to_overwrite(output: str, *inputs: str | os.PathLike[str] | None) -> None:
    for path in inputs:
        if path and os.path.isfile(path) and os.path.isfile(output) and os.path.samefile(path, output):
            raise click.UsageError(f"{output} is also an input and would be lost; choose another output")


@contextmanager
def cleaning_up_on_sigterm() -> Iterator[None]:
    """Lets SIGTERM unwind the stack as Ctrl-C does, so that no partial file stays behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
