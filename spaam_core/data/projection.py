"""Between lon/lat and the metres in which the tracker works."""

import numpy as np

from spaam_core.data.arrays import Floats

# WGS 84: the equator's radius, the third flattening, and the eccentricity.
_RADIUS_M = 6378137.0
_N = 1.0 / (2.0 * 298.257223563 - 1.0)
_E = 2.0 * _N**0.5 / (1.0 + _N)
# A latitude less its conformal one, as a series in the sines of 2, 4, 6 and 8 times that one (Karney, 2011).
_SERIES = (
    2 * _N - 2 / 3 * _N**2 - 2 * _N**3 + 116 / 45 * _N**4,
    7 / 3 * _N**2 - 8 / 5 * _N**3 - 227 / 45 * _N**4,
    56 / 15 * _N**3 - 136 / 35 * _N**4,
    4279 / 630 * _N**4,
)


class Projection:
    """A plane around `origin`: stereographic for lon/lat, a plain shift for planar input.

    The stereographic plane keeps angles, has no seam at the antimeridian, and stretches distances by
    less than 0.01% within 100 km of its origin. It is PROJ's `stere`, which takes several times as long.
    """

    def __init__(self, origin: tuple[float, float], lonlat: bool) -> None:
        self.origin = origin
        self.lonlat = lonlat
        if lonlat:
            self._sin, self._cos, scale = map(float, _conformal(np.array(origin[1])))
            self._diameter_m = (
                2.0 * _RADIUS_M * scale / (1.0 - (_E * np.sin(np.radians(origin[1]))) ** 2) ** 0.5
            )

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
        east, (sin, cos, _) = np.radians(positions[:, 0] - self.origin[0]), _conformal(positions[:, 1])
        near = cos * np.cos(east)
        scale = self._diameter_m / np.maximum(1.0 + self._sin * sin + self._cos * near, 1e-30)
        return np.column_stack([scale * cos * np.sin(east), scale * (self._cos * sin - self._sin * near)])

    def from_metres(self, positions: Floats) -> Floats:
        if not self.lonlat:
            return positions + self.origin
        x, y = positions[:, 0] / self._diameter_m, positions[:, 1] / self._diameter_m
        scale = 2.0 / (1.0 + x * x + y * y)
        # The place on the unit sphere.
        x, y, up = scale * x, scale * y, scale - 1.0
        sin, near = self._sin * up + self._cos * y, self._cos * up - self._sin * y
        cos = np.sqrt(x * x + near * near)
        (a, b, c, d), twice = _SERIES, 2.0 - 4.0 * sin * sin
        rest = 2.0 * sin * cos * (a - c + twice * (b - 2.0 * d + twice * (c + twice * d)))
        lon = self.origin[0] + np.degrees(np.arctan2(x, near))
        return np.column_stack([lon - 360.0 * np.rint(lon / 360.0), np.degrees(np.arctan2(sin, cos) + rest)])

    def to_ground(self, velocity: Floats, metres: Floats) -> Floats:
        """Velocities at these places on the plane, as true metres east and north."""
        if not self.lonlat:
            return velocity
        x, y = metres[:, 0] / self._diameter_m, metres[:, 1] / self._diameter_m
        # Meridians are the circles through both poles, and this is their direction.
        sin = -2.0 * x * (self._sin + self._cos * y)
        cos = self._cos * (1.0 + x * x - y * y) - 2.0 * self._sin * y
        scale = 1.0 / ((1.0 + x * x + y * y) * np.sqrt(sin * sin + cos * cos) + 1e-300)
        vx, vy = scale * velocity[:, 0], scale * velocity[:, 1]
        return np.column_stack([cos * vx - sin * vy, cos * vy + sin * vx])


def _conformal(lat: Floats) -> tuple[Floats, Floats, Floats]:
    """The sine and cosine of the latitude on a sphere that keeps angles, and the ratio of the cosines."""
    radians = np.radians(lat)
    sin, cos = np.sin(radians), np.cos(radians)
    small = _E**2 * sin * sin
    lift = _E**2 * sin * (1.0 + small * (1 / 3 + _E**2 / 6 + small * (1 / 5 + _E**2 / 6 + small / 7)))
    sin = sin * np.sqrt(1.0 + lift * lift) - lift
    ratio = np.sqrt(sin * sin + cos * cos)
    return sin / ratio, cos / ratio, ratio
