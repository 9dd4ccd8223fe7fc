"""The user's own picture of the ground: an image with a world file, a GeoTIFF, or raster MBTiles."""

from typing import Protocol

from PIL.Image import Image

from spaam_core.data.arrays import Floats
from spaam_core.formats.backgrounds.image import PlacedImage
from spaam_core.formats.backgrounds.tiles import Tiles
from spaam_core.formats.files.source import FilePath, open_source, peek


class Background(Protocol):
    name: str

    def render(self, corners: Floats, lonlat: bool, size: tuple[int, int]) -> Image:
        """The ground within the top left, bottom left, bottom right and top right corner, as RGBA.

        It is clear where the background does not reach. Raises `InputError` if it cannot be placed in
        coordinates of this kind.
        """


def read_background(
    path: FilePath, crs: str | None = None, pixel_size_m: float | None = None, *, y_down: bool = False
) -> Background:
    """`crs` is for an image whose files name none. `pixel_size_m` is that of tracks in pixels, whose own
    image needs no world file. `y_down` says that the corners will come with their y negated."""
    with open_source(path) as stream:
        is_database = peek(stream, 15) == b"SQLite format 3"
    return Tiles(path) if is_database else PlacedImage(path, crs, pixel_size_m, y_down)
