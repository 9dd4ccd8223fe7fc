"""Options shared by the commands that read detections or write tracks."""

import functools
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from spaam_core.formats import DATUMS, DETECTION_FORMATS, SECONDS_PER_UNIT, TRACK_FORMATS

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

    @property
    def files(self) -> list[str]:
        """All that is read."""
        names = ("world_file", "control_points", "corners", "footprints", "poses", "klv", "terrain")
        others = (self.options[name] for name in names)
        return [self.path, *self.options["homographies"], *filter(None, others)]

    def arguments(self, **changes: str) -> list[str]:
        """As they would be typed."""
        words = [self.path]
        for name, value in (self.options | changes).items():
            flag = _OPTIONS[name][0]
            if isinstance(value, bool):
                words += [flag] * value
            elif isinstance(value, dict):
                words += [word for pair in value.items() for word in (flag, "=".join(pair))]
            elif _OPTIONS[name][1].get("multiple"):
                words += [word for item in value for word in (flag, item)]
            elif isinstance(value, list | tuple):
                words += [flag, ("x" if name == "image_size" else ",").join(map(str, value))]
            elif value is not None:
                words += [flag, str(value).removesuffix(".0") if isinstance(value, float) else value]
        return words


def _parse_pairs(_context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            example = "hfov_deg=12" if option.name == "pose" else "time=gps_clock"
            raise click.BadParameter(f"{pair!r} must be {option.metavar}, as in {example}")
    return dict(pair.split("=", 1) for pair in pairs)


def _parse_list(_context: click.Context, _option: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [item.strip() for item in text.split(",")]


def _parse_size(_: click.Context, _option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (size := re.fullmatch(r"\s*(\d{1,9})\s*[xX,*\N{MULTIPLICATION SIGN}]\s*(\d{1,9})\s*", text)):
        raise click.BadParameter(f"{text!r} must be the width and height in pixels, as in 4000x3000")
    return int(size[1]), int(size[2])


_PARSERS = {"A,B,...": _parse_list, "WxH": _parse_size, "ROLE=NAME": _parse_pairs, "NAME=VALUE": _parse_pairs}


def _option(flag: str, about: str, metavar: str | None = None, **settings: Any) -> tuple[str, dict[str, Any]]:
    """The `metavar` also says how the value is parsed."""
    if metavar in _PARSERS:
        settings["callback"] = _PARSERS[metavar]
        settings["multiple"] = "=" in metavar
    if metavar == "FILE":
        settings["type"] = click.Path(exists=True, dir_okay=False)
    return flag, {"help": about, "metavar": metavar, **settings}


# By the arguments of `read_detections`.
_OPTIONS = {
    "format": _option(
        "--input-format", "By default the content tells the format.", type=click.Choice(DETECTION_FORMATS)
    ),
    "names": _option("--columns", "Name the columns of a table without a header; _ skips one.", "A,B,..."),
    "columns": _option(
        "--column",
        "The column that holds time, id, x, lon, score, class, camera and so on. May be repeated.",
        "ROLE=NAME",
    ),
    "keep_columns": _option(
        "--keep-column", "Carry this column to the tracks. May be repeated.", "NAME", multiple=True
    ),
    "encoding": _option("--encoding", "Code page of a file that is not Unicode.  [default: cp1252]", "NAME"),
    "skip_bad_rows": _option(
        "--skip-bad-rows", "Leave out the rows that cannot be read, and name them.", is_flag=True
    ),
    "min_score": _option("--min-score", "Leave out detections with a lower score.", "SCORE", type=float),
    "classes": _option("--classes", "Leave out detections of other classes.", "A,B,..."),
    "fps": _option("--fps", "Frames a second, for a file without times.", "RATE", type=POSITIVE),
    "time_unit": _option(
        "--time-unit", "Unit of the time column.", type=click.Choice(list(SECONDS_PER_UNIT))
    ),
    "image_size": _option("--image-size", "Width and height of the images, in pixels.", "WxH"),
    "box_anchor": _option(
        "--box-anchor", "Where in its box a vehicle stands.", type=click.Choice(["auto", "centre", "foot"])
    ),
    "homographies": _option(
        "--homography",
        "One 3x3 matrix, or one for each frame. Several apply in order.",
        "FILE",
        multiple=True,
    ),
    "pixel_size_m": _option("--pixel-size", "Metres a pixel, for x and y.", "METRES", type=POSITIVE),
    "world_file": _option("--world-file", "A world file or GeoTIFF that places the pixels.", "FILE"),
    "crs": _option("--crs", "Coordinate system of x and y or of the world file, such as EPSG:32632.", "CRS"),
    "control_points": _option("--control-points", "Four or more pixels with their lon and lat.", "FILE"),
    "corners": _option("--corners", "The ground under the corners of each frame's image.", "FILE"),
    "footprints": _option("--footprints", "The four corners of the ground that each frame saw.", "FILE"),
    "poses": _option("--poses", "The sensor's position, angles and field of view, by frame or time.", "FILE"),
    "klv": _option("--klv", "Poses as MISB ST 0601, raw or in an MPEG transport stream.", "FILE"),
    "pose": _option(
        "--pose", "A value for every pose, as in ground_altitude_m=120. May be repeated.", "NAME=VALUE"
    ),
    "terrain": _option("--terrain", "An elevation GeoTIFF, where the rays from a pose end.", "FILE"),
    "terrain_heights": _option(
        "--terrain-heights", "What its heights are above.  [default: by the file]", type=click.Choice(DATUMS)
    ),
    "time_offset_s": _option(
        "--time-offset", "Added to a detection's time to look up its pose or corners.", "SECONDS", type=float
    ),
}


def reading_option(name: str) -> Callable[[Command], Command]:
    """The flag of one argument of `read_detections`, for a command that needs no others."""
    flag, settings = _OPTIONS[name]
    return click.option(flag, _parameter(name), **settings)


def detection_options(command: Command) -> Command:
    """Adds DETECTIONS and its options. The command receives `detections`, a `DetectionFile`."""

    @functools.wraps(command)
    def gathered(detections: str, **others: Any) -> Any:
        options = {name: others.pop(_parameter(name)) for name in _OPTIONS}
        return command(detections=DetectionFile(detections, options), **others)

    decorated: Command = gathered
    for name in reversed(_OPTIONS):
        decorated = reading_option(name)(decorated)
    return click.argument("detections", type=click.Path(exists=True, allow_dash=True))(decorated)


def _parameter(name: str) -> str:
    return "input_format" if name == "format" else name


def output_options(command: Command) -> Command:
    """Adds `-o` and its options. The command receives `output`, `output_format` and `iso_time`."""
    command = click.option("--iso-time", is_flag=True, help="Write times as ISO 8601, in UTC.")(command)
    about, kind = "By default the extension tells it.", click.Choice(TRACK_FORMATS)
    command = click.option("--format", "output_format", type=kind, help=about)(command)
    about = "Tracks: .csv, .jsonl, .geojson, .parquet, .kw18 or .txt (MOTChallenge); - is standard output."
    path = click.Path(dir_okay=False, writable=True, allow_dash=True)
    return click.option("-o", "--output", required=True, type=path, help=about)(command)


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
