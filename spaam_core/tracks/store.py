"""Finished tracks in memory: those of a file, or the last minutes of a live feed."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from spaam_core.data.arrays import Ints
from spaam_core.data.errors import InputError
from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Alternatives, Points, Segments
from spaam_core.tracks.journeys import Journey
from spaam_core.tracks.queries import Tracks
from spaam_core.tracks.table import TrackTable


class _Chunk(NamedTuple):
    """What was added at once. Its points are by track and time, and lie from `first` to `last`."""

    segments: Segments
    first: float
    last: float


class Store(Tracks):
    """Tracks in lon/lat or in metres, which are added in order of time. `size` counts their points.

    Any number of threads may read while one adds and drops, since the list of chunks is only ever replaced.
    """

    def __init__(self, lonlat: bool) -> None:
        self.lonlat = lonlat
        self.size = 0
        self._chunks: list[_Chunk] = []
        self._file_ends: Mapping[int, str] | None = None

    @classmethod
    def of(cls, table: TrackTable) -> "Store":
        """The tracks of a table in lon/lat or metres, without the points that have no position."""
        placed = np.flatnonzero(np.isfinite(table.points.position).all(axis=1))
        if len(table.points) and not len(placed):
            raise InputError(f"{table.name} has no positions; tracks need lon and lat, or x and y")
        store = cls(table.lonlat)
        store.add(replace(Segments.empty(), points=table.points[placed], alternatives=table.alternatives))
        store._file_ends = table.ends
        return store

    def add(self, tracks: Segments | Points) -> None:
        """Keep segments, or bare points, of which it is then unknown where their tracks start and end."""
        segments = tracks if isinstance(tracks, Segments) else replace(Segments.empty(), points=tracks)
        if len(points := segments.points.by_track()) or len(segments):
            latest = self._chunks[-1].last if self._chunks else -math.inf
            span = float(points.time.min(initial=math.inf)), float(points.time.max(initial=latest))
            self._keep([*self._chunks, _Chunk(replace(segments, points=points), *span)])

    def drop_oldest(self) -> None:
        """Forget what was added first."""
        self._keep(self._chunks[1:])

    def drop_until(self, time: float) -> None:
        """Forget each addition that has no point later than `time`."""
        self._keep([chunk for chunk in self._chunks if chunk.last > time])

    def _keep(self, chunks: list[_Chunk]) -> None:
        self._chunks, self.size = chunks, sum(len(chunk.segments.points) for chunk in chunks)

    def _during(self, start: float = -math.inf, end: float = math.inf) -> list[Segments]:
        return [chunk.segments for chunk in self._chunks if chunk.first <= end and start <= chunk.last]

    def span(self) -> tuple[float, float] | None:
        chunks = [chunk for chunk in self._chunks if len(chunk.segments.points)]
        return (min(chunk.first for chunk in chunks), chunks[-1].last) if chunks else None

    def between(self, start: float, end: float) -> Points:
        held = (each.points for each in self._during(start, end))
        points = Points.concatenate(p[np.flatnonzero((start <= p.time) & (p.time <= end))] for p in held)
        return points[np.lexsort((points.track_id, points.time))]

    def detected(self, detection_id: str, near: float, limit: int) -> Points:
        held = (each.points for each in self._during())
        points = Points.concatenate(p[np.flatnonzero(p.detection_id == detection_id)] for p in held)
        return points[np.argsort(np.abs(points.time - near), kind="stable")[:limit]]

    def alternatives(self, start: float, end: float) -> Alternatives:
        rows = Alternatives.concatenate(each.alternatives for each in self._during(start, end))
        return rows[(start <= rows.time) & (rows.time <= end)]

    def _points_of(self, ids: Ints, links_only: bool = False) -> Points:
        parts = []
        for points in (each.points for each in self._during()):
            first = points.track_id.searchsorted(ids)
            counts = points.track_id.searchsorted(ids, "right") - first
            if counts.any():
                rows = np.repeat(first - (counts.cumsum() - counts), counts) + np.arange(counts.sum())
                parts.append((replace(points, attributes={}) if links_only else points)[rows])
        return Points.concatenate(parts).by_track()

    def _candidates(self, area: shapely.Geometry, plane: Plane, start: float, end: float) -> Ints:
        held = [Points.empty(), *(each.points for each in self._during())]
        ids = np.concatenate([points.track_id for points in held])
        order = np.argsort(ids, kind="stable")
        ids = ids[order]
        time = np.concatenate([points.time for points in held])[order]
        place = np.concatenate([points.position for points in held])[order]
        after = np.arange(len(ids)) + np.append(ids[1:] == ids[:-1], False)[: len(ids)]
        box = plane.box_around(area, 0.0)
        near = (time <= end) & (time[after] >= start)
        near &= (np.minimum(place, place[after]) <= (box["east"], box["north"])).all(axis=1)
        near &= (np.maximum(place, place[after]) >= (box["west"], box["south"])).all(axis=1)
        return np.unique(ids[near])

    def _journeys(self, tracks: dict[int, Points]) -> list[Journey]:
        if (ends := self._file_ends) is not None:
            return [Journey(k, own, self.lonlat, ends.get(k, ""), ended=True) for k, own in tracks.items()]
        journeys = {k: Journey(k, own, self.lonlat, from_start=False) for k, own in tracks.items()}
        ids = np.array(list(tracks), np.int64)
        for heads in self._during():
            for row in np.flatnonzero(np.isin(heads.track_id, ids)).tolist():
                known, since = journeys[int(heads.track_id[row])], float(heads.waiting_since[row])
                journeys[known.track_id] = replace(
                    known,
                    end_reason=heads.end_reason[row],
                    ended=bool(heads.ends[row]),
                    from_start=known.from_start or bool(heads.sequence[row] == 0),
                    waiting_since=None if math.isnan(since) else since,
                )
        return list(journeys.values())
