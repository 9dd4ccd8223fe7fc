"""Rough metres, and longitudes across the antimeridian. The tracker's exact plane is in `projection.py`."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats

if TYPE_CHECKING:
    import shapely

# Along a meridian of a sphere with the Earth's mean radius.
METRES_PER_DEGREE = 111_195.0


def wrapped(lon: Any) -> Any:
    """Longitudes, or differences of them, from -180 to 180. Those within that are unchanged to the bit."""
    return lon - 360 * np.rint(lon / 360)


class Plane(NamedTuple):
    """Metres around `origin`. Equirectangular, unlike the tracker's plane.

    A line that is straight in lon/lat stays straight, so a vehicle is inside exactly where a GIS shows it.
    Within 50 km of the origin its distances are right to about 1%, and only margins and radii use them.
    """

    lonlat: bool
    origin: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def around(cls, position: Floats, lonlat: bool) -> "Plane":
        return cls(lonlat, (round(float(position[0]), 2), round(float(position[1]), 2)) if lonlat else (0, 0))

    @property
    def scale(self) -> Floats:
        """Metres for each unit of either axis."""
        if not self.lonlat:
            return np.ones(2)
        return METRES_PER_DEGREE * np.array([max(math.cos(math.radians(self.origin[1])), 1e-3), 1.0])

    def to_metres(self, positions: Floats) -> Floats:
        offsets = positions - self.origin
        if self.lonlat:
            offsets[:, 0] = wrapped(offsets[:, 0])
        return offsets * self.scale

    def from_metres(self, metres: Floats) -> Floats:
        """Rounded to about a centimetre, as in a tracks file."""
        positions = metres / self.scale + self.origin
        if self.lonlat:
            positions[:, 0] = wrapped(positions[:, 0])
        return positions.round(7 if self.lonlat else 2) + 0.0

    def box_around(self, area: "shapely.Geometry", reach_m: float) -> dict[str, float]:
        """The sides, in the feed's coordinates, of a box around all within reach of an area in metres."""
        corners = np.reshape(area.bounds, (2, 2)) + np.array([[-reach_m], [reach_m]])
        (west, south), (east, north) = (corners / self.scale + self.origin).tolist()
        if self.lonlat and (west < -180 or east > 180):
            west, east = -math.inf, math.inf
        return {"west": west, "south": south, "east": east, "north": north}

    def place(self, geometry: "shapely.Geometry") -> "shapely.Geometry":
        """In metres. Parts that were cut at the antimeridian come together again."""
        import shapely

        if not self.lonlat:
            return geometry
        parts = []
        for part in shapely.get_parts(geometry):
            middle = (part.bounds[0] + part.bounds[2]) / 2
            shift = np.add(self.origin, (360 * round((middle - self.origin[0]) / 360), 0))
            parts.append(shapely.transform(part, lambda xy, shift=shift: (xy - shift) * self.scale))
        if len(parts) == 1:
            return parts[0]
        is_line = shapely.get_dimensions(geometry) == 1
        return shapely.multilinestrings(parts) if is_line else shapely.union_all(parts)
