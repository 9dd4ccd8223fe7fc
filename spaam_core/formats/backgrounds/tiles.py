"""Raster tiles in an MBTiles 1.3 file: Web Mercator, with rows counted from the south."""

import io
import math
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.backgrounds.warp import clear, warp
from spaam_core.formats.files.source import FilePath

_MAX_ZOOM = 30
_MAX_LATITUDE = 85.0511
# From far above a file that has only fine tiles, a picture would take all of them.
_MAX_TILES = 2000
_WITHIN = """
SELECT tile_column, tile_row, tile_data FROM tiles
WHERE zoom_level = ? AND tile_column BETWEEN ? AND ? AND tile_row BETWEEN ? AND ? LIMIT ?
"""


class Tiles:
    def __init__(self, path: FilePath) -> None:
        self._path = Path(path)
        self.name = self._path.name
        first = "SELECT tile_data FROM tiles WHERE zoom_level = ? LIMIT 1"
        samples = {zoom: rows[0][0] for zoom in range(_MAX_ZOOM + 1) if (rows := self._ask(first, zoom))}
        if not samples:
            raise InputError(f"{path} holds no tiles")
        self._zooms = list(samples)
        self._tile_px = self._decode(samples[self._zooms[-1]]).width

    def render(self, corners: Floats, lonlat: bool, size: tuple[int, int]) -> Image.Image:
        if not lonlat:
            raise InputError(f"{self.name} is in lon/lat, but the tracks are in x and y; give an image")
        if not np.isfinite(corners).all():
            return clear(size)
        world = _mercator(corners)
        world_px = size[0] / max(float(np.hypot(*(world[3] - world[0]))), 1e-12)
        zoom = next((z for z in self._zooms if self._tile_px * 2**z >= world_px), self._zooms[-1])
        count = 2**zoom
        places = world * count
        (west, north), (east, south) = np.floor([places.min(axis=0), places.max(axis=0)]).astype(int).tolist()
        side = min(self._tile_px, math.ceil(2 * world_px / count))
        if side < 2:
            return clear(size)
        mosaic = Image.new("RGBA", ((east - west + 1) * side, (south - north + 1) * side))
        for turn in range(west // count * count, east + 1, count):  # more than one at the antimeridian
            span = west - turn, east - turn, count - 1 - south, count - 1 - north
            for column, row, data in self._ask(_WITHIN, zoom, *span, _MAX_TILES):
                corner = (column + turn - west) * side, (count - 1 - row - north) * side
                mosaic.paste(self._decode(data).resize((side, side), Image.Resampling.BOX), corner)
        return warp(mosaic.convert("RGBa"), (places - (west, north)) * side, size)

    def _ask(self, sql: str, *values: int) -> list[Any]:
        """On a connection of its own, since any thread may ask."""
        try:
            with closing(sqlite3.connect(f"{self._path.resolve().as_uri()}?mode=ro", uri=True)) as database:
                return database.execute(sql, values).fetchall()
        except sqlite3.Error as error:
            raise InputError(f"{self._path} is no MBTiles file ({error})") from error

    def _decode(self, data: Any) -> Image.Image:
        try:
            return Image.open(io.BytesIO(data)).convert("RGBA")
        except (OSError, TypeError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            raise InputError(
                f"{self._path} has a tile that is no picture; it needs PNG, JPEG or WebP tiles, not vectors"
            ) from error


def _mercator(lonlat: Floats) -> Floats:
    """From (0, 0) in the north-west to (1, 1), and past that where the corners cross the antimeridian."""
    lon = np.unwrap(lonlat[:, 0], period=360)
    lat = np.radians(lonlat[:, 1].clip(-_MAX_LATITUDE, _MAX_LATITUDE))
    return np.column_stack([lon / 360 + 0.5, 0.5 - np.arcsinh(np.tan(lat)) / (2 * np.pi)])
