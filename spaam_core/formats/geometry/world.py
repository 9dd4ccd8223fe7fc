"""Reads the transform of an orthophoto, from its world file or from a GeoTIFF's tags."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of, open_source, peek
from spaam_core.formats.files.text import decode, read_text
from spaam_core.formats.geometry.matrices import loose_numbers
from spaam_core.georeference import homography, views

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MAX_BYTES = 4000
# Of the OGC GeoTIFF standard.
_PIXEL_IS_POINT, _USER_DEFINED, _GEOGRAPHIC = 2, 32767, 2


def read_world(path: FilePath) -> tuple[Floats, str | None]:
    """The matrix, in which (0, 0) is the centre of the upper left pixel, and the CRS if the file names it."""
    file = name_of(path)
    with open_source(path) as stream:
        if peek(stream, 4) in _TIFF_MARKS:
            matrix, crs = _of_geotiff(stream, file)
        else:
            numbers = loose_numbers(decode(stream.read(_MAX_BYTES), file))
            if len(numbers) != 6:
                raise InputError(
                    f"{file} is neither a GeoTIFF nor a world file, which is six lines of one number"
                )
            matrix, crs = views.world_matrix(np.array(numbers)), None
    if crs is None and os.path.isfile(sidecar := Path(path).with_suffix(".prj")):
        crs = read_text(sidecar).strip()
    try:
        return homography.checked(matrix), crs
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _of_geotiff(stream: Any, file: str) -> tuple[Floats, str | None]:
    import tifffile

    try:
        with tifffile.TiffFile(stream, name="image") as image:
            tags = {
                tag.name: tag.value for tag in image.pages.first.tags.values() if tag.name.startswith("Model")
            }
            keys = image.geotiff_metadata or {}
    except Exception as error:  # A damaged TIFF raises whatever its parser stumbles on.
        raise InputError(f"{file} is a damaged TIFF ({error})") from error
    matrix = np.eye(3)
    if len(tags.get("ModelTransformationTag", ())) == 16:
        matrix[:2] = np.reshape(tags["ModelTransformationTag"], (4, 4))[:2, [0, 1, 3]]
    elif len(tags.get("ModelTiepointTag", ())) == 6 and len(tags.get("ModelPixelScaleTag", ())) == 3:
        (column, row, _, x, y, _), (wide, high, _) = tags["ModelTiepointTag"], tags["ModelPixelScaleTag"]
        matrix[:2] = (wide, 0, x - column * wide), (0, -high, y + row * high)
    else:
        raise InputError(
            f"{file} is a TIFF without a transform; give its world file (.tfw), or --control-points"
        )
    if keys.get("GTRasterTypeGeoKey") != _PIXEL_IS_POINT:
        matrix = matrix @ np.array([(1, 0, 0.5), (0, 1, 0.5), (0, 0, 1)])
    geographic = keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC
    code = int(keys.get("GeographicTypeGeoKey" if geographic else "ProjectedCSTypeGeoKey", 0))
    return matrix, f"EPSG:{code}" if 0 < code < _USER_DEFINED else None
