"""A whole track, and where it meets an area."""

from dataclasses import dataclass

import numpy as np
import shapely

from spaam_core.data.tracks import Points
from spaam_stream.messages.results import Point, point_list
from spaam_stream.places.plane import Plane


@dataclass(frozen=True, eq=False)
class Journey:
    """All that is known of one track, with its `points` in order of time.

    `end_reason` is "" while it goes on, and in a tracks file. `passed_at` is when it was first at the place
    that was asked for.
    """

    track_id: int
    points: Points
    lonlat: bool
    end_reason: str = ""
    passed_at: float | None = None

    @property
    def origin(self) -> Point:
        return point_list(self.points[:1])[0]

    @property
    def destination(self) -> Point:
        return point_list(self.points[-1:])[0]

    @property
    def weakest_link(self) -> Point:
        """The point after the link of least confidence: where two vehicles may have been joined."""
        row = int(np.argmin(np.nan_to_num(self.points.confidence, nan=1.0)))
        return point_list(self.points[row : row + 1])[0]


def first_time_in(
    area: shapely.Geometry, plane: Plane, points: Points, start: float, end: float
) -> float | None:
    """When a track was first in an area of the plane within that span. Between points it goes straight."""
    places, times = plane.to_metres(points.position), points.time
    start, end = max(start, times[0]), min(end, times[-1])
    if start > end:
        return None
    at = np.concatenate([[start], times[(start < times) & (times < end)], [end]])
    path = np.column_stack([np.interp(at, times, axis) for axis in places.T])
    steps = shapely.linestrings(np.stack([path[:-1], path[1:]], axis=1))
    starts_inside = shapely.intersects_xy(area, *path[:-1].T)
    for step in np.flatnonzero(starts_inside | shapely.intersects(area, steps)):
        if starts_inside[step]:
            return float(at[step])
        inside = shapely.intersection(area, steps[step])
        if not inside.is_empty:
            share = shapely.distance(shapely.Point(path[step]), inside) / steps[step].length
            return round(float(at[step] + share * (at[step + 1] - at[step])), 3)
    return None
