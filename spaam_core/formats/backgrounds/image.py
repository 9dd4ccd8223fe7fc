"""One image, placed by its world file or its GeoTIFF tags."""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.plane import wrapped
from spaam_core.formats.backgrounds.warp import clear, warp
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.geometry.world import driver_of, open_raster, read_world
from spaam_core.georeference.planes import system_of

# It is held in memory whole, at 5.3 bytes a pixel with its smaller copies.
MAX_PIXELS = 80_000_000
_SMALLEST_PX = 64
# These become black and white, as a sample of so many values has them. A few hot pixels then do no harm.
_STRETCH_PERCENTILES = (0.5, 99.5)
_SAMPLE_PX = 1_000_000
# No pixel that is meant in metres is as small as this, and none in degrees is larger.
_DEGREES_PER_PX = 0.002


class PlacedImage:
    def __init__(self, path: FilePath, crs: str | None, pixel_size_m: float | None, y_down: bool) -> None:
        path = Path(path)
        self.name = path.name
        self._levels = [_read_pixels(path)]
        while min(self._levels[-1].size) > _SMALLEST_PX:
            self._levels.append(self._levels[-1].reduce(2))
        matrix, named = _read_placement(path, in_pixels=pixel_size_m is not None)
        self._system = system_of(crs) if (crs := named or crs) else None
        self._unit = np.array([1, -1 if y_down else 1]) * (pixel_size_m or 1.0)
        self._to_pixels = np.linalg.inv(matrix)
        self._left = matrix[0, 2] / matrix[2, 2]
        step = np.abs(matrix[:2, :2] / matrix[2, 2]).max()
        self._in_degrees = self._system.is_geographic if self._system else step < _DEGREES_PER_PX

    def render(self, corners: Floats, lonlat: bool, size: tuple[int, int]) -> Image.Image:
        world = self._to_world(corners, lonlat)
        if not np.isfinite(world).all():
            return clear(size)
        pixels = np.column_stack([world, np.ones(4)]) @ self._to_pixels.T
        pixels = pixels[:, :2] / pixels[:, 2:] + 0.5  # A world file places the pixels' centres.
        shrinking = max(float(np.hypot(*(pixels[3] - pixels[0]))) / size[0], 1)
        level = min(int(math.log2(shrinking)), len(self._levels) - 1)
        return warp(self._levels[level], pixels / 2**level, size)

    def _to_world(self, corners: Floats, lonlat: bool) -> Floats:
        if not lonlat:
            if self._in_degrees:
                raise InputError(f"{self.name} is in lon/lat, but the tracks are in x and y; give both alike")
            return corners / self._unit
        if self._system is None and not self._in_degrees:
            raise InputError(
                f"{self.name} is not in lon/lat, as the tracks are, and names no coordinate system; "
                "give --background-crs, or put its .prj file beside it"
            )
        world = self._system.from_lonlat(corners) if self._system else corners.copy()
        if self._in_degrees:  # on the image's side of the antimeridian
            world[:, 0] = self._left + wrapped(world[:, 0] - self._left)
        return world


def _read_pixels(path: Path) -> Image.Image:
    too_large = f"{path} has over {MAX_PIXELS:,} pixels; cut it into MBTiles, as `gdal_translate` can"
    if driver_of(path) in ("GTiff", "PNG"):
        with suppress(InputError), open_raster(path) as raster:  # Pillow says what is wrong with it.
            measured = raster.dtypes[0] != "uint8" or (raster.driver == "GTiff" and raster.nodata is not None)
            indexed = raster.colorinterp[0].name == "palette"
            if measured and not indexed and raster.width * raster.height <= MAX_PIXELS:
                return _stretched(raster).convert("RGBa")
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as opened,
        ):
            if opened.width * opened.height > MAX_PIXELS:
                raise InputError(too_large)
            return opened.convert("RGBA").convert("RGBa")
    except Image.DecompressionBombError:
        raise InputError(too_large) from None
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(
            f"cannot read {path} as a background ({error}); give PNG, JPEG, TIFF or raster MBTiles"
        ) from error


def _stretched(raster: Any) -> Image.Image:
    """A sensor's 12 or 16 bits, which a plain conversion makes black or white. Where it has none is clear."""
    values = raster.read([1, 2, 3] if raster.count >= 3 else [1], out_dtype=np.float32)
    shown = (raster.dataset_mask() > 0) & np.isfinite(values).all(axis=0)
    if raster.dtypes[0] != "uint8" and shown.any():
        known = values[:, shown]
        low, high = np.percentile(known[:, :: 1 + known.size // _SAMPLE_PX], _STRETCH_PERCENTILES)
        values -= low
        values *= 255 / max(high - low, 1e-9)
    colours = np.nan_to_num(values, copy=False).clip(0, 255, out=values).astype(np.uint8)
    return Image.fromarray(np.dstack([*np.broadcast_to(colours, (3, *shown.shape)), shown * np.uint8(255)]))


def _read_placement(path: Path, in_pixels: bool) -> tuple[Floats, str | None]:
    ending = path.suffix.lower().lstrip(".")
    endings = [f"{ending[:1]}{ending[-1:]}w", f"{ending}w", "wld"]
    for each in (*endings, *map(str.upper, endings)):
        if (world := path.with_suffix(f".{each}")).is_file():
            return read_world(world)
    if in_pixels:
        return np.eye(3), None
    if ending in ("tif", "tiff") or Path(f"{path}.aux.xml").is_file():
        return read_world(path)
    raise InputError(f"{path} has no world file to place it; put {path.stem}.{endings[0]} beside it")
