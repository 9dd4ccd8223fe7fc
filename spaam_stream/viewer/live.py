"""The last minute of each live feed, in bounded memory."""

import itertools
import math
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data.effort import FULL_EFFORT
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points, Segments
from spaam_stream.messages.types import Closure
from spaam_stream.viewer.marks import (
    DOUBTFUL,
    END,
    HISTORY_S,
    Marks,
    bounds_m,
    packet,
    roads_packet,
    track_details,
)

# A minute of 10,000 vehicles at 2 frames/s is 1.2 million marks, of about 46 bytes each.
MAX_MARKS_PER_FEED = 2_000_000
MAX_MARKS = 6_000_000
MAX_BATCHES_PER_FEED = 4096
MAX_FEEDS = 256
# Several missed frames of the slowest usual sensor.
SILENT_AFTER_S = 10.0
# Feeds are polled for their health every second; this many recent batches give steady figures.
HEALTH_BATCHES = 10

# The map of a feed, given its name and whether it is in lon/lat.
RoadsOf = Callable[[str, bool], RoadMap | None]

# Starting from the clock, a restarted viewer never repeats a generation that an open page has seen.
_generations = itertools.count(time.time_ns() // 1_000_000)


class _Batch(NamedTuple):
    number: int
    final: bool
    time: float  # of its latest point
    marks: Marks


class _Feed:
    """One run of a feed: its clock only rises, and its coordinates are of one kind."""

    def __init__(self, first: Points, lonlat: bool) -> None:
        self.generation = next(_generations)
        self.projection = Projection.around(first.position, lonlat)
        self.batches: list[_Batch] = []
        self.size = 0
        self.added = 0
        self.provisional_time = self.final_time = -math.inf
        self.heard_at = time.monotonic()
        self.effort = FULL_EFFORT
        self.closed: Closure | None = None
        # The two topics are read apart, so the former run's last segments may come after this one's start.
        self.former_run_open = False

    @property
    def newest(self) -> float:
        return max(self.provisional_time, self.final_time)

    def starts_anew(self, frame_time: float, lonlat: bool) -> bool:
        # A restarted service repeats its buffered frames, so a short step back is no new clock.
        repeat_s = 0 if self.closed else HISTORY_S
        return lonlat != self.projection.lonlat or frame_time < self.provisional_time - repeat_s

    def could_own(self, final_time: float, lonlat: bool) -> bool:
        return lonlat == self.projection.lonlat and final_time <= self.provisional_time

    def add(self, marks: Marks, final: bool, feed_time: float) -> None:
        self.added += 1
        self.heard_at = time.monotonic()
        # Final points replace the provisional ones of the same frames.
        oldest = {True: self.newest - HISTORY_S, False: max(self.newest - HISTORY_S, self.final_time)}
        self.batches = [batch for batch in self.batches if batch.time > oldest[batch.final]]
        self.batches.append(_Batch(self.added, final, feed_time, marks))
        self.size = sum(len(batch.marks) for batch in self.batches)
        while self.size > MAX_MARKS_PER_FEED or len(self.batches) > MAX_BATCHES_PER_FEED:
            self.drop_oldest()

    def drop_oldest(self) -> None:
        self.size -= len(self.batches.pop(0).marks)

    def health(self) -> dict[str, Any]:
        silent_s = time.monotonic() - self.heard_at
        frames = sorted({batch.time for batch in self.batches if not batch.final})[-HEALTH_BATCHES:]
        finals = [batch.marks for batch in self.batches if batch.final][-HEALTH_BATCHES:]
        links = sum(int(np.count_nonzero(marks.rows["flags"] & END == 0)) for marks in finals)
        doubtful = sum(int(np.count_nonzero(marks.rows["flags"] & DOUBTFUL)) for marks in finals)
        silent = self.closed == "idle" or silent_s > SILENT_AFTER_S
        return {
            "state": "ended" if self.closed == "end" else "silent" if silent else "live",
            "effort": self.effort,
            "full_effort": FULL_EFFORT,
            "generation": self.generation,
            "lonlat": self.projection.lonlat,
            "bounds_m": bounds_m([batch.marks.rows for batch in self.batches]),
            "silent_s": silent_s,
            "frame_rate_hz": (len(frames) - 1) / (frames[-1] - frames[0]) if len(frames) > 1 else None,
            "final_lag_s": self.newest - self.final_time if links else None,
            "doubtful_share": doubtful / links if links else None,
        }


class LiveFeeds:
    """A source that one thread fills while the server's threads read it.

    `notice` is shown on the page: what the viewer waits for, or what is wrong with its input.
    """

    def __init__(self, roads_of: RoadsOf = lambda feed, lonlat: None) -> None:
        self.notice = ""
        self._roads_of = roads_of
        self._feeds: dict[str, _Feed] = {}
        self._lock = threading.Lock()

    def add_provisional(self, name: str, points: Points, lonlat: bool, effort: int = FULL_EFFORT) -> None:
        """The positions of one frame."""
        with self._lock:
            feed = self._feeds.get(name)
            if len(points):
                frame_time = float(points.time[0])
                if feed is None or feed.starts_anew(frame_time, lonlat):
                    former, feed = feed, self._begin(name, points, lonlat)
                    feed.former_run_open = former is not None and former.closed is None
                if frame_time > feed.newest:
                    feed.provisional_time, feed.closed = frame_time, None
                    feed.add(Marks.of(points, feed.projection, final=False), False, frame_time)
                    self._shed()
            if feed is not None:
                feed.heard_at, feed.effort = time.monotonic(), effort

    def add_final(self, name: str, segments: Segments, lonlat: bool, closed: Closure | None = None) -> None:
        points = segments.points
        latest = float(points.time.max(initial=-math.inf))
        with self._lock:
            feed = self._feeds.get(name)
            if feed and feed.former_run_open and not (len(points) and feed.could_own(latest, lonlat)):
                feed.former_run_open = closed is None
                return
            if len(points) and (
                feed is None or feed.projection.lonlat != lonlat or latest < feed.final_time - HISTORY_S
            ):
                feed = self._begin(name, points, lonlat)
            if feed is None:
                return
            feed.final_time, feed.closed, feed.former_run_open = max(feed.final_time, latest), closed, False
            if len(segments):
                ends = Marks.ends(segments.track_id[segments.ends], feed.newest)
                marks = Marks.concatenate([Marks.of(points, feed.projection, final=True), ends])
                feed.add(marks, True, feed.final_time if len(points) else feed.newest)
                self._shed()

    def overview(self) -> dict[str, Any]:
        with self._lock:
            feeds = [{"name": name, **feed.health()} for name, feed in sorted(self._feeds.items())]
        return {"live": True, "notice": self.notice, "feeds": feeds}

    def roads(self, feed: str) -> bytes:
        projection = self._feeds[feed].projection
        return roads_packet(self._roads_of(feed, projection.lonlat), projection)

    def marks(self, feed: str, after: float, until: float) -> bytes:
        """The batches numbered after `after`, up to `until`. The header's `cursor` is the next `after`."""
        with self._lock:
            run = self._feeds[feed]
            rows = [batch.marks.rows for batch in run.batches if after < batch.number <= until]
            header = {
                "generation": run.generation,
                "cursor": min(run.added, until),
                "newest": run.newest,
                "final_time": run.final_time,
            }
        return packet(header, *rows)

    def track(self, feed: str, track_id: int, time: float) -> dict[str, Any] | None:
        with self._lock:
            run = self._feeds[feed]
            held = [batch.marks for batch in run.batches]
        own = Marks.concatenate([marks[marks.rows["track_id"] == track_id] for marks in held])
        return track_details(own, run.projection, time)

    def _begin(self, name: str, first: Points, lonlat: bool) -> _Feed:
        self._feeds[name] = _Feed(first, lonlat)
        if len(self._feeds) > MAX_FEEDS:
            del self._feeds[min(self._feeds, key=lambda other: self._feeds[other].heard_at)]
        return self._feeds[name]

    def _shed(self) -> None:
        while sum(feed.size for feed in self._feeds.values()) > MAX_MARKS:
            max(self._feeds.values(), key=lambda feed: feed.size).drop_oldest()
