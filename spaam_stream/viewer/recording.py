"""Finished tracks, which the page plays back."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spaam_core.data.arrays import Flags
from spaam_core.data.errors import InputError
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points
from spaam_core.formats import read_tracks
from spaam_core.formats.coordinates import Coordinates
from spaam_stream.viewer.marks import HISTORY_S, Marks, bounds_m, packet, roads_packet, track_details

# The page asks for a trail's length and a little ahead; a longer span is cut, which bounds the answer.
MAX_SPAN_S = 3 * HISTORY_S


class Recording:
    """The tracks of one file, as a source with a single feed."""

    def __init__(self, name: str, points: Points, lonlat: bool, roads: RoadMap | None = None) -> None:
        self._name = name
        self._roads = roads
        self._projection = Projection.around(points.position, lonlat)
        points = points.by_track()
        last = np.append(points.track_id[1:] != points.track_id[:-1], True)
        points = _with_velocity(points, last, self._projection)
        ends = Marks.ends(points.track_id[last], points.time[last])
        marks = Marks.concatenate([Marks.of(points, self._projection, final=True), ends])
        self._marks = marks[np.argsort(marks.rows["time"], kind="stable")]
        self._times = np.ascontiguousarray(self._marks.rows["time"])
        self._facts = {
            "generation": 0,
            "lonlat": lonlat,
            "bounds_m": bounds_m([self._marks.rows]),
            "start": float(self._times[0]),
            "end": float(self._times[-1]),
            "tracks": len(ends),
            "points": len(points),
        }

    def overview(self) -> dict[str, Any]:
        return {"live": False, "notice": "", "feeds": [{"name": self._name, "state": "file", **self._facts}]}

    def roads(self, feed: str) -> bytes:
        return roads_packet(self._roads, self._projection)

    def marks(self, feed: str, after: float, until: float) -> bytes:
        """The marks of the times after `after`, up to and with `until`."""
        first, last = np.searchsorted(self._times, [after, min(until, after + MAX_SPAN_S)], side="right")
        return packet({}, self._marks.rows[first:last])

    def track(self, feed: str, track_id: int, time: float) -> dict[str, Any] | None:
        return track_details(self._marks[self._marks.rows["track_id"] == track_id], self._projection, time)


def read_recording(path: str, roads: Path | None, crs: str | None, pixel_size_m: float | None) -> Recording:
    table = read_tracks(path)
    name, points = Path(table.name).name, table.points
    _require_positions(name, points)
    coordinates = Coordinates(lonlat=True) if table.lonlat else Coordinates(False, crs, pixel_size_m)
    points = replace(points, position=coordinates.to_tracker(points.position))
    road_map = coordinates.read_roads(roads, points.position, table.name) if roads else None
    if pixel_size_m and not table.lonlat:
        mirror = np.array([1, -1])  # an image's y points down
        points = replace(points, position=points.position * mirror, velocity=points.velocity * mirror)
        road_map = road_map and replace(road_map, vertices=road_map.vertices * mirror)
    return Recording(name, points, coordinates.lonlat, road_map)


def _require_positions(name: str, points: Points) -> None:
    if not len(points):
        raise InputError(f"{name} holds no track points, so there is nothing to show")
    placed = np.isfinite(points.position).all(axis=1)
    if not placed.all():
        raise InputError(
            f"{name}: track {points.track_id[~placed][0]} has no position in frame "
            f"{points.frame[~placed][0]}; to be shown, every point needs lon and lat, or x and y"
        )


def _with_velocity(points: Points, last: Flags, projection: Projection) -> Points:
    """Truth and other trackers' files have none, so it is taken from each point's step to the next."""
    if not np.isnan(points.velocity).any():
        return points
    steps = np.diff(np.column_stack([projection.to_metres(points.position), points.time]), axis=0, append=0)
    steps[last] = 0
    steps[last] = np.roll(steps, 1, axis=0)[last]
    derived = steps[:, :2] / np.where(steps[:, 2:] > 0, steps[:, 2:], np.inf)
    return replace(points, velocity=np.where(np.isnan(points.velocity), derived, points.velocity))
