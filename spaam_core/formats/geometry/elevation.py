"""Reads an elevation GeoTIFF."""

from typing import Any

import numpy as np

from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.geometry.world import open_raster, read_world
from spaam_core.georeference.planes import system_of
from spaam_core.georeference.terrain import Datum, Terrain

# The model is held in memory whole, at 4 bytes a cell.
MAX_CELLS = 200_000_000
# Any other value marks a hole, such as -9999 or -32768 in a file that does not declare it.
_LAND_M = (-500.0, 9000.0)
_METRES_PER_UNIT = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us survey foot", "ftus", "us-ft"), 1200 / 3937),
}


def read_terrain(path: FilePath, heights: str | None = None) -> Terrain:
    """`heights` names their datum. With None or `auto`, it is sea level unless the file's CRS is a 3D one."""
    import pyproj

    file = name_of(path)
    with open_raster(path) as raster:
        matrix, crs = read_world(path)
        if crs is None:
            raise InputError(f"{file} names no coordinate system; set one, as `gdal_edit -a_srs` can")
        if raster.count > 2:
            raise InputError(f"{file} has {raster.count} bands, as a picture has; give one band of heights")
        if raster.width * raster.height > MAX_CELLS:
            raise InputError(
                f"{file} has {raster.width * raster.height:,} cells, and the most is {MAX_CELLS:,}; "
                "cut out the flight's area, as `gdal_translate -projwin` can"
            )
        system = pyproj.CRS(crs)
        heights_m = raster.read(1, out_dtype=np.float32)
        heights_m[raster.read_masks(1) == 0] = np.nan
        heights_m *= raster.scales[0]
        heights_m += raster.offsets[0]
        heights_m *= _metres_per_unit(file, raster.units[0], system)
    heights_m[(heights_m < _LAND_M[0]) | (heights_m > _LAND_M[1])] = np.nan
    if np.isnan(heights_m).all():
        raise InputError(f"{file} holds no height from {_LAND_M[0]:g} to {_LAND_M[1]:g} m")
    above_ellipsoid = len(system.axis_info) == 3 and not system.is_compound
    if heights not in (None, "auto"):
        above_ellipsoid = heights == "ellipsoid"
    datum: Datum = "ellipsoid" if above_ellipsoid else "sea-level"
    return Terrain(file, heights_m, matrix, system_of(system.to_2d().to_wkt()), datum)


def _metres_per_unit(file: str, unit: str | None, system: Any) -> float:
    if unit and unit.lower() in _METRES_PER_UNIT:
        return _METRES_PER_UNIT[unit.lower()]
    if len(system.axis_info) == 3:
        return system.axis_info[2].unit_conversion_factor
    # A map in feet has its heights in feet about as often as in metres.
    if unit or (system.is_projected and system.axis_info[0].unit_conversion_factor != 1):
        raise InputError(
            f"{file} does not say whether its heights are in metres or feet; "
            "set that, as `gdal_edit -units m` or `-units ft` can"
        )
    return 1.0
