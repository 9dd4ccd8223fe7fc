"""The questions that finished tracks answer, wherever they are kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import shapely

from spaam_core.data.arrays import Ints
from spaam_core.data.errors import InputError
from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Alternatives, Points
from spaam_core.tracks import following
from spaam_core.tracks.journeys import Journey, first_time_in

_TRACKS_AT_ONCE = 1000
# A track continues no other that ended longer ago.
_LONGEST_JUMP_S = 3600.0
# A time that was read off a map or a table may lie so far outside its track's.
_SLACK_S = 2.0
_EVERYWHERE = shapely.box(-1e12, -1e12, 1e12, 1e12)


class Tracks(ABC):
    """The tracks of one run of a feed. Places are lon and lat if `lonlat` is set, and otherwise metres."""

    lonlat: bool

    @abstractmethod
    def span(self) -> tuple[float, float] | None:
        """Times between which all points lie, if there are any."""

    @abstractmethod
    def between(self, start: float, end: float) -> Points:
        """All points from `start` to `end`, by time and track."""

    @abstractmethod
    def detected(self, detection_id: str, near: float, limit: int) -> Points:
        """Up to `limit` points of a detection id, which many frames may use, the nearest to `near` first."""

    @abstractmethod
    def alternatives(self, start: float, end: float) -> Alternatives:
        """Those of the points from `start` to `end`."""

    @abstractmethod
    def _points_of(self, ids: Ints, links_only: bool = False) -> Points:
        """The points of these sorted ids, by track and time. With `links_only`, places need not be read."""

    @abstractmethod
    def _candidates(self, area: shapely.Geometry, plane: Plane, start: float, end: float) -> Ints:
        """The sorted ids of the tracks with a step whose box, in space and time, meets the query's."""

    @abstractmethod
    def _journeys(self, tracks: dict[int, Points]) -> list[Journey]:
        """These tracks, with what is known of their ends."""

    def track(self, track_id: int) -> Journey | None:
        """One track, whole, or None if there is no such."""
        return next(iter(self._journeys(self._tracks(_only(track_id)))), None)

    def passed(
        self, place: shapely.Geometry | None, start: float, end: float, radius_m: float = 15.0
    ) -> Iterator[Journey]:
        """The tracks that were at a place at some time from `start` to `end`, each whole, by their ids.

        A point stands for all within `radius_m`, and None for anywhere.
        """
        area, plane = _EVERYWHERE, Plane(self.lonlat)
        if place is not None:
            plane = Plane.around(shapely.get_coordinates(place)[0], self.lonlat)
            area = plane.place(place)
            area = area.buffer(radius_m, 32) if shapely.get_dimensions(area) == 0 else area
            shapely.prepare(area)
        ids = self._candidates(area, plane, start, end)
        for first in range(0, len(ids), _TRACKS_AT_ONCE):
            for journey in self._journeys(self._tracks(ids[first : first + _TRACKS_AT_ONCE])):
                if (time := first_time_in(area, plane, journey.points, start, end)) is not None:
                    yield replace(journey, passed_at=time)

    def branches(self, track_id: int) -> Alternatives:
        """The alternatives that lead into a track or out of it."""
        if not len(times := self._points_of(_only(track_id), links_only=True).time):
            return Alternatives.empty()
        rows = self.alternatives(times[0], times[-1] + _LONGEST_JUMP_S)
        return rows[(rows.track_id == track_id) | (rows.from_track_id == track_id)]

    def follow(self, track_id: int, time: float, to_time: float) -> list[following.Answer]:
        """The tracks that the vehicle of this one at `time` may be at `to_time`, the likeliest first.

        What their probabilities lack of 1 is the chance that it is none of them. With an infinite `to_time`,
        they are the tracks on which its journey ends, or begins.
        """
        own = self._tracks(_only(track_id), links_only=True)
        if not own:
            raise InputError(f"there is no track {track_id}; it may have expired, or not be written yet")
        times = own[track_id].time
        if not times[0] - _SLACK_S <= time <= times[-1] + _SLACK_S:
            raise InputError(
                f"track {track_id} lasts from {times[0]:.15g} to {times[-1]:.15g}, and {time:.15g} is not "
                "within that; give a time at which it was tracked"
            )
        if math.isnan(to_time):
            raise InputError("the time to follow to is not a number")
        sign = 1 if to_time >= time else -1
        time = float(times[np.abs(times - time).argmin()])
        goal = max(sign * to_time, sign * time)
        jumps = following.Jumps(self.alternatives(*sorted((time, sign * goal))), sign, goal)
        others = np.setdiff1d(jumps.reachable(track_id, time), [track_id])
        return following.follow(own | self._tracks(others, links_only=True), jumps, track_id, time)

    def _tracks(self, ids: Ints, links_only: bool = False) -> dict[int, Points]:
        points = self._points_of(ids, links_only) if len(ids) else Points.empty()
        found, starts = np.unique(points.track_id, return_index=True)
        tracks = (points[start:end] for start, end in pairwise([*starts, len(points)]))
        if links_only:
            tracks = (following.without_interpolated(track) for track in tracks)
        return dict(zip(found.tolist(), tracks, strict=True))


def _only(track_id: int) -> Ints:
    return np.array([track_id] if abs(track_id) < 2**63 else [], np.int64)
