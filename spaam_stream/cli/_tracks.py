"""The flags with which every command says what a tracks file cannot."""

import functools
from typing import Any

import click

from spaam_core.formats import SECONDS_PER_UNIT
from spaam_stream.cli._files import POSITIVE, Command

# By the arguments of `read_tracks`.
_OPTIONS: dict[str, tuple[str, str | None, Any, str]] = {
    "crs": ("--crs", "CRS", str, "Coordinate system of a tracks file's x and y, such as EPSG:32632."),
    "pixel_size_m": ("--pixel-size", "METRES", POSITIVE, "Metres a pixel, for a tracks file in pixels."),
    "fps": ("--fps", "RATE", POSITIVE, "Frames a second, for a tracks file without times."),
    "time_unit": ("--time-unit", None, click.Choice(list(SECONDS_PER_UNIT)), "Of a tracks file's times."),
}


def tracks_options(command: Command) -> Command:
    """Adds the flags. The command receives those that were given as `units`, for `read_tracks`."""

    @functools.wraps(command)
    def gathered(**others: Any) -> Any:
        units = {name: value for name in _OPTIONS if (value := others.pop(name)) is not None}
        return command(units=units, **others)

    for name, (flag, metavar, kind, about) in reversed(_OPTIONS.items()):
        gathered = click.option(flag, name, metavar=metavar, type=kind, help=about)(gathered)
    return gathered
