"""Between lon/lat and the metres in which the tracker works."""

import numpy as np

from spaam_core.data.arrays import Floats

_EARTH_M = 6.371e6


class Projection:
    """A plane around `origin`: stereographic for lon/lat, a plain shift for planar input.

    The stereographic plane keeps angles, has no seam at the antimeridian, and stretches distances by
    less than 0.01% within 100 km of its origin.
    """

    def __init__(self, origin: tuple[float, float], lonlat: bool) -> None:
        self.origin = origin
        self.lonlat = lonlat
        if lonlat:
            from pyproj import Proj  # 0.1 s that planar feeds need not pay

            self._plane = Proj(proj="stere", lon_0=origin[0], lat_0=origin[1], ellps="WGS84")

    @classmethod
    def around(cls, positions: Floats, lonlat: bool) -> "Projection":
        """Centred on one of the positions, since a mean longitude can lie on the far side of the Earth."""
        real = positions.any(axis=1)  # A receiver without a fix says 0, 0.
        positions = positions[real] if lonlat and real.any() else positions
        middle = positions[np.argsort(positions[:, 1], kind="stable")[len(positions) // 2]]
        return cls((float(middle[0]), float(middle[1])), lonlat)

    def to_metres(self, positions: Floats) -> Floats:
        if not self.lonlat:
            return positions - self.origin
        return np.column_stack(self._plane(positions[:, 0], positions[:, 1]))

    def from_metres(self, positions: Floats) -> Floats:
        if not self.lonlat:
            return positions + self.origin
        return np.column_stack(self._plane(positions[:, 0], positions[:, 1], inverse=True))

    def to_ground(self, velocity: Floats, positions: Floats, metres: Floats) -> Floats:
        """Velocities on the plane as true metres east and north, at places given both ways."""
        if not self.lonlat:
            return velocity
        east = np.radians(positions[:, 0] - self.origin[0])
        lat, lat_0 = np.radians(positions[:, 1]), np.radians(self.origin[1])
        sin = np.sin(east) * (np.sin(lat) + np.sin(lat_0))
        cos = np.cos(lat) * np.cos(lat_0) + (1 + np.sin(lat) * np.sin(lat_0)) * np.cos(east)
        stretch = 1 + (metres[:, 0] ** 2 + metres[:, 1] ** 2) / (2 * _EARTH_M) ** 2
        turned = cos * velocity[:, 0] + sin * velocity[:, 1], cos * velocity[:, 1] - sin * velocity[:, 0]
        return np.column_stack(turned) / (stretch * np.hypot(sin, cos) + 1e-300)[:, None]
