"""Finished tracks, which the page plays back."""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points
from spaam_core.formats import read_detections, read_tracks
from spaam_core.formats.tracks.read import coordinates_of, on_ground
from spaam_core.tracks.store import Store
from spaam_core.tracks.table import TrackTable, axes
from spaam_stream.alerts import Rule
from spaam_stream.alerts.files import events_of
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import Sighting
from spaam_stream.viewer.marks import Rows, bounds_m, end_rows, roads_packet
from spaam_stream.viewer.scene import Scene


class Recording(Scene):
    """A file's tracks, as a source with a single feed.

    `roads` and `frames`, those that the tracks were made from, are in the coordinates of `on_ground(table)`.
    """

    live = False

    def __init__(self, table: TrackTable, roads: RoadMap | None = None, frames: Iterable[Frame] = ()) -> None:
        self.table, self._name = table, Path(table.name).name
        _require_positions(self._name, table.points)
        ground = on_ground(table)
        points = ground.points.by_track()
        super().__init__(points.position, ground.lonlat, coordinates_of(table))
        points = replace(
            points, position=points.position * self.mirror, velocity=points.velocity * self.mirror
        )
        last = np.append(points.track_id[1:] != points.track_id[:-1], True)
        points = _with_velocity(points, last, self.sheet.projection)
        self.final = Store.of(replace(ground, points=points))
        ends = end_rows(points.track_id[last], points.time[last])
        rows = np.concatenate([self.sheet.rows(points, final=True), ends])
        self._all_rows = rows[np.argsort(rows["time"], kind="stable")]
        self._times = np.ascontiguousarray(self._all_rows["time"])
        self._roads = roads and replace(roads, vertices=roads.vertices * self.mirror)
        self.sightings.extend(map(self.sheet.placed, _sightings(frames, points, self.mirror)))
        self._events: tuple[Sequence[Rule], list[Event]] = ([], [])
        self._finding = threading.Lock()
        self._facts = {
            "name": self._name,
            "state": "file",
            "placed": True,
            "mirrored": self.coordinates.in_pixels,
            "generation": self.generation,
            "bounds_m": bounds_m([rows]),
            "start": float(self._times[0]),
            "end": self.newest,
            "tracks": len(ends),
            "points": len(points),
        }

    @property
    def newest(self) -> float:
        return float(self._times[-1])

    def overview(self) -> dict[str, Any]:
        return {"notice": "", "feeds": [self.sheet.facts() | self._facts]}

    def scene(self, feed: str) -> Scene:
        return self

    def roads(self, feed: str) -> bytes:
        return roads_packet(self._roads, self.sheet.projection)

    def dead_letters(self, feed: str | None) -> dict[str, Any]:
        return {"total": 0, "latest": [], "problem": ""}

    def _rows(self, after: float, until: float) -> list[Rows]:
        return [self._all_rows[slice(*np.searchsorted(self._times, [after, until], side="right"))]]

    def events(self, feed: str, rules: Sequence[Rule], near: float) -> tuple[Sequence[Event], str]:
        """Those that `spaam alerts` would give. A file has no feed, so a rule for any feed applies."""
        with self._finding:
            if rules != self._events[0]:
                own = [replace(rule, feeds=frozenset()) for rule in rules]
                found = events_of(self.table, own) if own else []
                self._events = rules, [self._shown_event(event) for event in found]
            return self._events[1], ""

    def _shown_event(self, event: Event) -> Event:
        place = self.coordinates.to_tracker(np.array([event.position]))[0] * self.mirror
        position: dict[str, Any] = dict.fromkeys(axes(not self.lonlat)) | dict(
            zip(axes(self.lonlat), place.tolist(), strict=True)
        )
        return structs.replace(event, **position)


def read_recording(
    path: str, roads: Path | None, units: Mapping[str, Any], detections: str | None = None
) -> Recording:
    """`units` are the arguments of `read_tracks` that say what the file cannot."""
    table = read_tracks(path, **units)
    _require_positions(Path(table.name).name, table.points)
    coordinates = coordinates_of(table)
    places = coordinates.to_tracker(table.points.position)
    road_map = coordinates.read_roads(roads, places, table.name) if roads else None
    frames: Iterable[Frame] = ()
    if detections:
        found = read_detections(detections, **{**units, "crs": table.crs, "pixel_size_m": table.pixel_size_m})
        if found.lonlat != coordinates.lonlat:
            raise InputError(f"only one of {detections} and {table.name} is in lon/lat; give both alike")
        frames = found.frames()
    return Recording(table, road_map, frames)


def _sightings(frames: Iterable[Frame], points: Points, mirror: Floats) -> Iterator[Sighting]:
    order = np.argsort(points.frame, kind="stable")
    numbers = points.frame[order]
    for frame in frames:
        first, last = np.searchsorted(numbers, frame.number), np.searchsorted(numbers, frame.number, "right")
        seen = Sighting.of(frame, points[order[first:last]], {})
        yield seen._replace(positions=seen.positions * mirror, footprint=seen.footprint * mirror)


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
