"""Between lon/lat and the metres in which the tracker works."""

import numpy as np

from spaam_core.data.arrays import Floats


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
