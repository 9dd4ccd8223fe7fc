"""Finished tracks, which the page plays back."""

import threading
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from spaam_core.data.arrays import Flags
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points
from spaam_core.formats import read_detections, read_tracks
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_stream.alerts import Rule, find_events
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import Sighting
from spaam_stream.viewer import queries
from spaam_stream.viewer.journal import Journal
from spaam_stream.viewer.life import Life
from spaam_stream.viewer.marks import MAX_SPAN_S, Marks, Sheet, bounds_m, packet, roads_packet

_MIRROR = np.array([1, -1])  # an image's y points down


class Recording:
    """The tracks of one file, as a source with a single feed. `frames` are those that they were made from."""

    live = False

    def __init__(
        self,
        name: str,
        points: Points,
        lonlat: bool,
        roads: RoadMap | None = None,
        frames: Iterable[Frame] = (),
    ) -> None:
        self.journal = Journal()
        self._name, self._roads, self._sheet = name, roads, Sheet(points.position, lonlat)
        points = points.by_track()
        last = np.append(points.track_id[1:] != points.track_id[:-1], True)
        self._points = points = _with_velocity(points, last, self._sheet.projection)
        ends = Marks.ends(points.track_id[last], points.time[last])
        marks = Marks.concatenate([self._sheet.marks(points, final=True), ends])
        self._marks = marks[np.argsort(marks.rows["time"], kind="stable")]
        self._times = np.ascontiguousarray(self._marks.rows["time"])
        self._sightings = [self._sheet.placed(seen) for seen in _sightings(frames, points)]
        self._events: tuple[Sequence[Rule], list[Event]] = ((), [])
        self._finding = threading.Lock()
        self._facts = self._sheet.facts() | {
            "generation": 0,
            "bounds_m": bounds_m([self._marks.rows]),
            "start": float(self._times[0]),
            "end": float(self._times[-1]),
            "tracks": len(ends),
            "points": len(points),
        }

    def feeds(self) -> set[str]:
        return {self._name}

    def overview(self) -> dict[str, Any]:
        return {"notice": "", "feeds": [{"name": self._name, "state": "file", **self._facts}]}

    def projection(self, feed: str) -> Projection:
        return self._sheet.projection

    def roads(self, feed: str) -> bytes:
        return roads_packet(self._roads, self._sheet.projection)

    def past(self, feed: str, after: float, until: float) -> bytes:
        until = min(until, after + MAX_SPAN_S)
        first, last = np.searchsorted(self._times, [after, until], side="right")
        return packet({"until": until}, self._marks.rows[first:last])

    marks = past  # A file's cursor is its time.

    def life(self, feed: str, track_id: int) -> Life | None:
        points = self._points[self._points.track_id == track_id]
        return Life(points, len(points), True, "") if len(points) else None

    def detected(self, feed: str, detection_id: str, near: float) -> Points:
        return queries.detections([self._marks], self._sheet, detection_id, near)

    def passed(
        self, feed: str, area: shapely.Geometry, start: float, end: float
    ) -> Iterator[queries.Passage]:
        return queries.passages(self._marks, self._sheet, area, start, end)

    def sighting(self, feed: str, time: float) -> Sighting | None:
        count = bisect_right(self._sightings, time, key=lambda seen: seen.time)
        return self._sightings[count - 1] if count else None

    def events(self, feed: str, rules: Sequence[Rule]) -> Sequence[Event]:
        """Those that `spaam alerts` would give. A file has no feed, so a rule for any feed applies."""
        with self._finding:
            if rules is not self._events[0]:
                own = [replace(rule, feeds=frozenset()) for rule in rules]
                lonlat = self._sheet.projection.lonlat
                self._events = rules, find_events(self._points, own, lonlat=lonlat) if own else []
            return self._events[1]


def read_recording(
    path: str, roads: Path | None, crs: str | None, pixel_size_m: float | None, detections: str | None = None
) -> Recording:
    table = read_tracks(path)
    name, points = Path(table.name).name, table.points
    _require_positions(name, points)
    coordinates = Coordinates(lonlat=True) if table.lonlat else Coordinates(False, crs, pixel_size_m)
    points = replace(points, position=coordinates.to_tracker(points.position))
    road_map = coordinates.read_roads(roads, points.position, table.name) if roads else None
    frames: Iterable[Frame] = ()
    if detections:
        found = read_detections(detections, crs=crs, pixel_size_m=pixel_size_m)
        if found.lonlat != coordinates.lonlat:
            raise InputError(f"only one of {detections} and {name} is in lon/lat; give both alike")
        frames = found.frames()
    if pixel_size_m and not table.lonlat:
        points = replace(points, position=points.position * _MIRROR, velocity=points.velocity * _MIRROR)
        road_map = road_map and replace(road_map, vertices=road_map.vertices * _MIRROR)
        frames = map(_mirrored, frames)
    return Recording(name, points, coordinates.lonlat, road_map, frames)


def _mirrored(frame: Frame) -> Frame:
    footprint = None if frame.footprint is None else frame.footprint * _MIRROR
    given = frame.number, frame.time, frame.positions * _MIRROR, frame.ids
    return Frame(*given, attributes=frame.attributes, footprint=footprint)


def _sightings(frames: Iterable[Frame], points: Points) -> Iterator[Sighting]:
    order = np.argsort(points.frame, kind="stable")
    numbers = points.frame[order]
    for frame in frames:
        first, last = np.searchsorted(numbers, frame.number), np.searchsorted(numbers, frame.number, "right")
        yield Sighting.of(frame, points[order[first:last]], {})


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
