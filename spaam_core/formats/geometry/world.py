"""Reads where a raster lies: from its world file, or as GDAL does, from its tags and the files beside it."""

import glob
import io
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of, open_source, peek
from spaam_core.formats.files.text import decode, read_text
from spaam_core.formats.geometry.matrices import loose_numbers
from spaam_core.georeference import homography, views

# GDAL is held to these drivers, since some of its others follow links to other files and to servers.
_DRIVERS = {
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "GTiff"),
    b"\x89PNG": "PNG",
    b"\xff\xd8\xff": "JPEG",
}
_MAX_BYTES = 4000
# GDAL places a pixel's upper left corner, and a world file its centre.
TO_CORNERS = np.array([(1, 0, 0.5), (0, 1, 0.5), (0, 0, 1)])


def driver_of(path: FilePath) -> str | None:
    """GDAL's name for the file's format, if that is TIFF, PNG or JPEG."""
    with open_source(path) as stream:
        start = peek(stream, 4)
    return next((driver for mark, driver in _DRIVERS.items() if start.startswith(mark)), None)


@contextmanager
def open_raster(path: FilePath) -> Iterator[Any]:
    """A TIFF, PNG or JPEG as a data set of rasterio. A compressed one is unpacked into a temporary file."""
    import rasterio  # GDAL is slow to load

    if (driver := driver_of(path)) is None:
        raise InputError(f"{name_of(path)} is no GeoTIFF; `gdal_translate` makes one of most rasters")
    try:
        with (
            _unpacked(path) as plain,
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
            rasterio.Env(GTIFF_REPORT_COMPD_CS=True),
            rasterio.open(plain, driver=driver) as raster,
        ):
            yield raster
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        kind = driver.replace("GTiff", "TIFF")
        raise InputError(f"{name_of(path)} is a damaged {kind} ({error.__cause__ or error})") from error


@contextmanager
def _unpacked(path: FilePath) -> Iterator[Path]:
    with open_source(path) as stream:
        is_plain = isinstance(stream, io.BufferedReader)
    if is_plain:
        yield Path(path).absolute()
        return
    with tempfile.NamedTemporaryFile() as copy:
        with open_source(path) as stream:
            shutil.copyfileobj(stream, copy)
            copy.flush()
        yield Path(copy.name)


def read_world(path: FilePath) -> tuple[Floats, str | None]:
    """The matrix, in which (0, 0) is the centre of the upper left pixel, and the CRS if a file names it.

    `path` is a world file or an image.
    """
    file, crs = name_of(path), None
    if Path(path).is_file() and driver_of(path):
        with open_raster(path) as raster:
            if raster.transform.is_identity:
                raise InputError(
                    f"{file} is an image without a transform; give its world file, or --control-points"
                )
            matrix = np.reshape(tuple(raster.transform), (3, 3)) @ TO_CORNERS
            crs = _name_of_crs(raster)
    else:
        with open_source(path) as stream:
            numbers = loose_numbers(decode(stream.read(_MAX_BYTES), file))
        if len(numbers) != 6:
            raise InputError(
                f"{file} is neither a GeoTIFF nor a world file, which is six lines of one number"
            )
        matrix = views.world_matrix(np.array(numbers))
    try:
        return homography.checked(matrix), crs or _crs_beside(Path(path))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _name_of_crs(raster: Any) -> str | None:
    """As WKT, since a file's keys may change the units or the parameters of the code that it names."""
    known = raster.crs and (raster.crs.is_projected or raster.crs.is_geographic)
    return raster.crs.to_wkt(version="WKT2_2019") if known else None


def _crs_beside(path: Path) -> str | None:
    """From a `.prj` file, the image's `.aux.xml`, or a GeoTIFF of the same name."""
    for other in sorted(path.parent.glob(glob.escape(path.stem) + ".*"), key=lambda p: p.suffix != ".prj"):
        ending, crs = other.name.removeprefix(path.stem).lower(), None
        if ending == ".prj":
            crs = read_text(other).strip()
        elif ending.endswith(".aux.xml") and ending.count(".") <= 3:
            with suppress(ElementTree.ParseError):
                crs = ElementTree.fromstring(read_text(other)).findtext("SRS")
        elif ending in (".tif", ".tiff"):
            with suppress(InputError), open_raster(other) as raster:
                crs = _name_of_crs(raster)
        if crs:
            return crs
    return None
