"""The planes that a homography can lead to, each with its way to lon and lat."""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.projection import Projection


class Plane(Protocol):
    def to_lonlat(self, points: Floats) -> Floats: ...


class System:
    """A coordinate reference system, with easting or longitude first whatever its own order."""

    def __init__(self, crs: str) -> None:
        import pyproj

        try:
            system = pyproj.CRS(crs)
            self._transformer = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
        except pyproj.exceptions.ProjError as error:
            raise InputError(f"the CRS {crs[:80]!r} is unknown; give a code such as EPSG:32632") from error
        self.is_geographic: bool = system.is_geographic

    def to_lonlat(self, points: Floats) -> Floats:
        """Not finite for a point outside the system."""
        return np.column_stack(self._transformer.transform(*points.T))

    def from_lonlat(self, points: Floats) -> Floats:
        return np.column_stack(self._transformer.transform(points[:, 0], points[:, 1], direction="INVERSE"))


# Looking a system up takes milliseconds, and a feed names its own in every frame.
system_of = lru_cache(32)(System)


class Tangent(NamedTuple):
    """Metres east and north of a place, on the same kind of plane as the tracker's."""

    lon: float
    lat: float

    def to_lonlat(self, points: Floats) -> Floats:
        return Projection(self, lonlat=True).from_metres(points)

    def from_lonlat(self, points: Floats) -> Floats:
        return Projection(self, lonlat=True).to_metres(points)
