"""A whole track, its points one by one, and where it meets an area."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Points

if TYPE_CHECKING:
    import shapely


class _Point(NamedTuple):
    frame: int
    time: float
    position: tuple[float, float]
    velocity: tuple[float, float]
    detection_id: str
    confidence: float
    interpolated: bool


class Point(_Point):
    """`position` is (lon, lat) or (x, y). `velocity` is in m/s, east and north or along x and y.

    `attributes` holds what else the detector said of it, such as `score`, and `track_class`. It is no part of
    the tuple, which programs may unpack.
    """

    attributes: Mapping[str, float | str] = MappingProxyType({})

    @property
    def speed(self) -> float:
        return (self.velocity[0] ** 2 + self.velocity[1] ** 2) ** 0.5

    @property
    def heading(self) -> float:
        """Degrees clockwise from north (or from +y), from 0 up to 360."""
        return (math.degrees(math.atan2(*self.velocity)) + 360.0) % 360.0


def point_list(columns: Points) -> list[Point]:
    """A `Point` for each row."""
    points = list(
        map(
            Point,
            columns.frame.tolist(),
            columns.time.tolist(),
            zip(*columns.position.T.tolist(), strict=True),
            zip(*columns.velocity.T.tolist(), strict=True),
            columns.detection_id.tolist(),
            columns.confidence.tolist(),
            columns.interpolated.tolist(),
        )
    )
    rows = zip(*(values.tolist() for values in columns.attributes.values()), strict=True)
    for point, row in zip(points, rows, strict=False):
        point.attributes = {k: v for k, v in zip(columns.attributes, row, strict=True) if v == v and v != ""}
    return points


@dataclass(frozen=True, eq=False)
class Journey:
    """All that is known of one track, with its `points` in order of time.

    `end_reason` is "" until it has `ended`, or if its file cannot say. `passed_at` is when it was first at
    the place that was asked for. Of a live feed, `from_start` is false if its first points are not held, and
    `waiting_since` is the time since which it stands. `run` counts the runs of an archived feed from 1.
    """

    track_id: int
    points: Points
    lonlat: bool
    end_reason: str = ""
    passed_at: float | None = None
    ended: bool = False
    from_start: bool = True
    waiting_since: float | None = None
    run: int = 1

    @property
    def origin(self) -> Point:
        return point_list(self.points[:1])[0]

    @property
    def destination(self) -> Point:
        return point_list(self.points[-1:])[0]

    @property
    def weakest_link(self) -> Point:
        """The point after the link of least confidence: where two vehicles may have been joined."""
        return self.point_at(self.points.time[np.argmin(np.nan_to_num(self.points.confidence, nan=1.0))])

    def point_at(self, time: float) -> Point:
        """The point that is nearest to this time."""
        row = int(np.abs(self.points.time - time).argmin())
        return point_list(self.points[row : row + 1])[0]


def first_time_in(
    area: "shapely.Geometry", plane: Plane, points: Points, start: float, end: float
) -> float | None:
    """When a track was first in an area of the plane within that span. Between points it goes straight."""
    import shapely  # Clients that only read points need not load it.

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
