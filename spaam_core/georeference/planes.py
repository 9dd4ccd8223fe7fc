"""The planes that a homography can lead to, each with its way to lon and lat."""

from functools import cache, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError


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
    """Metres east and north of a place, as azimuthal equidistant. Making one costs nothing."""

    lon: float
    lat: float

    def to_lonlat(self, points: Floats) -> Floats:
        azimuth = np.degrees(np.arctan2(*points.T))
        return np.column_stack(_ellipsoid().fwd(*self._repeated(points), azimuth, np.hypot(*points.T))[:2])

    def from_lonlat(self, points: Floats) -> Floats:
        azimuth, _, distance_m = _ellipsoid().inv(*self._repeated(points), *points.T)
        return np.column_stack(
            (distance_m * np.sin(np.radians(azimuth)), distance_m * np.cos(np.radians(azimuth)))
        )

    def _repeated(self, points: Floats) -> tuple[Floats, Floats]:
        return np.full(len(points), self.lon), np.full(len(points), self.lat)


@cache
def _ellipsoid() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")
