"""The tracks of a file or of one run of a feed, and the page's questions about them."""

import itertools
import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import shapely

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Alternatives, Points
from spaam_core.formats import write_tracks
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.tracks import following
from spaam_core.tracks.journeys import Journey
from spaam_core.tracks.queries import Tracks
from spaam_core.tracks.stops import stops_of
from spaam_core.tracks.store import Store
from spaam_stream.messages.results import Sighting
from spaam_stream.monitoring.metrics import DOUBTFUL_CONFIDENCE
from spaam_stream.places.shapes import Shape, extent_around
from spaam_stream.viewer.marks import MAX_SPAN_S, Rows, Sheet, classes_of, packet

_MAX_FOUND = 6
# More branches than this on each side, or less likely ones, would only crowd the map.
_MAX_BRANCHES = 3
_MIN_BRANCH_PROBABILITY = 0.02

# Starting from the clock, a restarted viewer never repeats a generation that an open page has seen.
_generations = itertools.count(time.time_ns() // 1_000_000)


class Scene(ABC):
    """Tracks in lon/lat or metres, on a plane around `positions`.

    `archived` may hold the final points from before those in memory. `coordinates` are those of the rules.
    """

    def __init__(self, positions: Floats, lonlat: bool, coordinates: Coordinates | None = None) -> None:
        self.generation = next(_generations)
        self.lonlat, self.coordinates = lonlat, coordinates or Coordinates(lonlat)
        # An image's y points down, so a file in pixels is shown with y negated.
        self.mirror = np.array([1.0, -1.0 if self.coordinates.in_pixels else 1.0])
        self.sheet = Sheet(positions * self.mirror, lonlat)
        self._extent = extent_around(positions)
        self.final, self.provisional = Store(lonlat), Store(lonlat)
        self.archived: Tracks | None = None
        self.sightings: deque[Sighting] = deque()

    @property
    @abstractmethod
    def newest(self) -> float:
        """The time of the latest frame."""

    @abstractmethod
    def _rows(self, after: float, until: float) -> list[Rows]:
        """Memory's rows of that span. They are kept ready, since making a million takes seconds."""

    def shown(self, shape: Shape) -> tuple[shapely.Geometry, str]:
        """A rule's shape on the page, and any doubt about its units. `InputError` if it does not fit."""
        placed, doubt = shape.among(self.coordinates, self._extent)
        return shapely.transform(placed.for_feed(self.lonlat), lambda places: places * self.mirror), doubt

    def written(self, places: Floats) -> Floats:
        """From the page's coordinates into those of the rules and downloads."""
        return places * self.mirror / self.coordinates.metres_per_unit

    def marks(self, after: float, until: float) -> bytes:
        """What is new since the cursor `after`. A file's cursor is its time."""
        return self.past(after, until)

    def past(self, after: float, until: float) -> bytes:
        """The rows of the times after `after`, up to and with the header's `until`."""
        until = min(until, after + MAX_SPAN_S, self.newest)
        rows = self._rows(after, until)
        if self.archived and after < (edge := self._edge()):
            older = self.archived.between(after, min(until, edge))
            rows.insert(0, self.sheet.rows(older[(after < older.time) & (older.time < edge)], final=True))
        return packet({"until": until}, *rows)

    def _edge(self) -> float:
        """Memory has all final points from this time on."""
        return (self.final.span() or (math.inf,))[0]

    def journey(self, track_id: int) -> Journey | None:
        """A track's final points, from the archive and memory together."""
        recent = self.final.track(track_id)
        older = (
            _archived_track(self.archived, track_id)
            if self.archived and not (recent and recent.from_start)
            else None
        )
        if older is None or recent is None:
            return older or recent
        points = Points.concatenate([older.points[older.points.time < recent.points.time[0]], recent.points])
        return replace(recent, points=points, from_start=True)

    def life(self, track_id: int) -> dict[str, Any] | None:
        """All of a track, its provisional points last. `static/types.js` has the fields."""
        final, guessed = self.journey(track_id), self.provisional.track(track_id)
        points = final.points if final else Points.empty()
        if guessed and not (final and final.ended):
            later = guessed.points[guessed.points.time > points.time.max(initial=-math.inf)]
            points = Points.concatenate([points, later])
        if not len(points):
            return None
        final_count, path = (
            len(final.points) if final else 0,
            self.sheet.projection.to_metres(points.position),
        )
        same = self._same_vehicle(points)
        return {
            "time": points.time.tolist(),
            "path": path.round(2).ravel().tolist(),
            "speed_mps": np.nan_to_num(points.speed).round(1).tolist(),
            "heading_deg": (np.nan_to_num(points.heading).round() % 360).tolist(),
            "confidence": points.confidence.round(2).tolist(),
            "same_vehicle": np.where(np.isnan(points.confidence), np.nan, same.round(3)).tolist(),
            "detection_id": points.detection_id.tolist(),
            "doubtful": np.flatnonzero(points.confidence < DOUBTFUL_CONFIDENCE).tolist(),
            "stops": stops_of(points.time, path, points.speed).tolist(),
            "class": next(filter(None, reversed(classes_of(points))), ""),
            "distance_m": float(np.hypot(*np.diff(path, axis=0).T).sum()),
            "final": final_count,
            "from_start": final is None or final.from_start,
            "end_reason": final.end_reason if final and final.ended else None,
            "waiting": bool(final and final.waiting_since is not None and final_count == len(points)),
        }

    def _same_vehicle(self, points: Points) -> Floats:
        """The chance that each point and the first are one vehicle.

        It depends on the end that one starts from. The lesser never contradicts a branch.
        """
        track_id = int(points.track_id[0])
        rivals = self.final.branches(track_id)
        if self.archived and points.time[0] < self._edge():
            older = _archived_branches(self.archived, track_id)
            rivals = Alternatives.concatenate([older[older.time < self._edge()], rivals])
        forwards, backwards = (following.same_vehicle(points, rivals, time) for time in points.time[[0, -1]])
        return np.minimum(forwards, backwards[0] / np.maximum(backwards, np.finfo(float).tiny))

    def download(self, track_id: int, format: str) -> bytes:
        """A track's final points, as `spaam track` writes them."""
        if format not in ("csv", "geojson"):
            raise InputError(f"the format is {format!r}; it must be csv or geojson")
        if (journey := self.journey(track_id)) is None:
            raise InputError("this track has no final points yet")
        points = journey.points
        points = replace(
            points, position=self.written(points.position), velocity=points.velocity * self.mirror
        )
        with TemporaryDirectory() as folder:
            write_tracks(path := Path(folder, f"track.{format}"), points, lonlat=self.lonlat)
            return path.read_bytes()

    def branches(self, track_id: int, near: float) -> Iterator[dict[str, Any]]:
        """The other tracks on which the vehicle that is this one at `near` may have begun or ended."""
        for side, sign in (("origin", -1), ("destination", 1)):
            # The archive knows more of what came before, and memory of what came after.
            known = (each for each in [self.final, self.archived][::sign] if each)
            tracks, own = next(((each, own) for each in known if (own := each.track(track_id))), (None, None))
            if tracks is None or own is None:
                continue
            time = float(np.clip(near, own.points.time[0], own.points.time[-1]))
            answers = tracks.follow(track_id, time, sign * math.inf)
            others = [
                a for a in answers if a.track_id != track_id and a.probability >= _MIN_BRANCH_PROBABILITY
            ]
            for answer in others[:_MAX_BRANCHES]:
                legs = [_places_of(tracks, leg)[::sign] for leg in answer.path]
                path = self.sheet.projection.to_metres(np.concatenate([legs[0][-1:], *legs[1:]]))
                yield {
                    "side": side,
                    "track_id": str(answer.track_id),
                    "probability": answer.probability,
                    "time": answer.path[-1].start if sign > 0 else answer.path[-1].end,
                    "path": path.round(2).ravel().tolist(),
                }

    def detected(self, detection_id: str, near: float) -> Points:
        """The points of a detection id that are nearest in time."""
        found = [store.detected(detection_id, near, _MAX_FOUND) for store in (self.final, self.provisional)]
        if self.archived and (near < self._edge() or not any(map(len, found))):
            older = self.archived.detected(detection_id, near, _MAX_FOUND)
            found.append(older[older.time < self._edge()])
        points = Points.concatenate(found)
        return points[np.argsort(np.abs(points.time - near), kind="stable")[:_MAX_FOUND]]

    def passed(self, area: shapely.Geometry, start: float, end: float) -> Iterator[tuple[Journey, bool]]:
        """Each with whether its id is provisional. A track may come twice, first with its earlier time."""
        if self.archived and start < self._edge():
            yield from ((each, False) for each in self.archived.passed(area, start, min(end, self._edge())))
        yield from ((each, False) for each in self.final.passed(area, start, end))
        yield from ((each, True) for each in self.provisional.passed(area, start, end))

    def sighting(self, time: float) -> Sighting | None:
        """The last frame up to that time, on the plane."""
        return next((seen for seen in reversed(list(self.sightings)) if seen.time <= time), None)


def _places_of(tracks: Tracks, leg: following.Leg) -> Floats:
    points = journey.points if (journey := tracks.track(leg.track_id)) else Points.empty()
    return points.position[(leg.start <= points.time) & (points.time <= leg.end)]


# The page asks every second, and the archive is looked at anew only every few.
_archived_track = lru_cache(64)(Tracks.track)
_archived_branches = lru_cache(64)(Tracks.branches)
