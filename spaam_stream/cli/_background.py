"""The options of the commands that draw a background."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click


def background_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command receives `background` and `background_crs`."""
    about = "Its coordinate system, if neither it nor a .prj file says."
    command = click.option("--background-crs", metavar="CRS", help=about)(command)
    return click.option(
        "--background",
        type=click.Path(exists=True, dir_okay=False, path_type=Path),
        help="An image with a world file, a GeoTIFF, or raster MBTiles.",
    )(command)
