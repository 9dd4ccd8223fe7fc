"""One run of a live feed, in bounded memory: its clock only rises, and its coordinates are of one kind."""

import itertools
import math
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.effort import FULL_EFFORT
from spaam_stream.messages.results import Sighting
from spaam_stream.messages.types import Closure
from spaam_stream.viewer.marks import (
    DOUBTFUL,
    END,
    HISTORY_S,
    WAITING,
    Marks,
    Rows,
    Sheet,
    bounds_m,
    extent_of,
)

# How far back a feed can be rewound without an archive, if it is small enough.
KEEP_S = 900.0
# A minute of 10,000 vehicles at 2 frames/s is 1.2 million marks, of about 55 bytes each.
MAX_MARKS_PER_FEED = 2_000_000
MAX_BATCHES_PER_FEED = 4096
# Several missed frames of the slowest usual sensor.
SILENT_AFTER_S = 10.0
# Feeds are polled for their health every second; this many recent batches give steady figures.
HEALTH_BATCHES = 10
# A vehicle that stands unseen stays on the map for this long, unless its track ends. As in `tracks.js`.
WAIT_S = 300.0
# A feed with no tracks at all still keeps this many detections.
_SPARE_DETECTIONS = 50_000

# Starting from the clock, a restarted viewer never repeats a generation that an open page has seen.
_generations = itertools.count(time.time_ns() // 1_000_000)


class Batch(NamedTuple):
    number: int
    final: bool
    first: float
    time: float  # of its latest point
    marks: Marks


class Run:
    def __init__(self, positions: Floats, lonlat: bool) -> None:
        self.generation = next(_generations)
        self.sheet = Sheet(positions, lonlat)
        self.lonlat = lonlat
        self.batches: list[Batch] = []
        self.sightings: deque[Sighting] = deque()
        self.sensor: Mapping[str, float] = {}
        self.size = self.added = self._detections = 0
        self.provisional_time = self.final_time = -math.inf
        self.heard_at = time.monotonic()
        self.effort = FULL_EFFORT
        self.closed: Closure | None = None
        self.archived = False  # known from the archive alone
        # The two topics are read apart, so the former run's last segments may come after this one's start.
        self.former_run_open = False
        self._bounds_m = extent_of(self.sheet.projection.to_metres(positions))

    @property
    def newest(self) -> float:
        return max(self.provisional_time, self.final_time)

    @property
    def oldest(self) -> float:
        """Memory has nothing before this time."""
        return min((batch.first for batch in self.batches), default=self.newest)

    def starts_anew(self, frame_time: float, lonlat: bool) -> bool:
        # A restarted service repeats its buffered frames, so a short step back is no new clock.
        repeat_s = 0 if self.closed else HISTORY_S
        return self.archived or lonlat != self.lonlat or frame_time < self.provisional_time - repeat_s

    def could_own(self, final_time: float, lonlat: bool) -> bool:
        return lonlat == self.lonlat and final_time <= self.provisional_time

    def add(self, marks: Marks, final: bool, feed_time: float) -> None:
        self.added += 1
        self.heard_at = time.monotonic()
        # Final points replace the provisional ones of the same frames.
        oldest = {True: self.newest - KEEP_S, False: max(self.newest - HISTORY_S, self.final_time)}
        self.batches = [batch for batch in self.batches if batch.time > oldest[batch.final]]
        first = float(marks.rows["time"].min(initial=feed_time))
        self.batches.append(Batch(self.added, final, first, feed_time, marks))
        self.size = sum(len(batch.marks) for batch in self.batches)
        while self.size > MAX_MARKS_PER_FEED or len(self.batches) > MAX_BATCHES_PER_FEED:
            self.drop_oldest()

    def add_sighting(self, seen: Sighting) -> None:
        self.sensor = seen.sensor
        self.sightings.append(self.sheet.placed(seen))
        self._detections += len(seen.positions)
        while len(self.sightings) > 1 and (
            self._detections > self.size + _SPARE_DETECTIONS
            or len(self.sightings) > MAX_BATCHES_PER_FEED
            or self.sightings[0].time < seen.time - KEEP_S
        ):
            self._detections -= len(self.sightings.popleft().positions)

    def drop_oldest(self) -> None:
        self.size -= len(self.batches.pop(0).marks)

    def waiting_at(self, time: float) -> list[Rows]:
        """The last points of those that stood unseen before a span, and the ends of those that have gone."""
        earlier = [batch.marks for batch in self.batches if time - WAIT_S < batch.time <= time]
        return [marks.rows[marks.flagged(WAITING | END)] for marks in earlier]

    def health(self) -> dict[str, Any]:
        silent_s = time.monotonic() - self.heard_at
        recent = [batch for batch in self.batches if batch.time > self.newest - HISTORY_S]
        frames = sorted({batch.time for batch in recent if not batch.final})[-HEALTH_BATCHES:]
        finals = [batch.marks for batch in recent if batch.final][-HEALTH_BATCHES:]
        links = sum(int(np.count_nonzero(~marks.flagged(END))) for marks in finals)
        doubtful = sum(int(np.count_nonzero(marks.flagged(DOUBTFUL))) for marks in finals)
        silent = self.closed == "idle" or silent_s > SILENT_AFTER_S
        state = "ended" if self.closed == "end" else "silent" if silent else "live"
        self._bounds_m = bounds_m([batch.marks.rows for batch in recent]) or self._bounds_m
        return self.sheet.facts() | {
            "state": "archived" if self.archived else state,
            "effort": self.effort,
            "full_effort": FULL_EFFORT,
            "generation": self.generation,
            "bounds_m": self._bounds_m,
            "start": self.oldest,
            "end": self.newest,
            "silent_s": silent_s,
            "frame_rate_hz": (len(frames) - 1) / (frames[-1] - frames[0]) if len(frames) > 1 else None,
            "final_lag_s": self.newest - self.final_time if links else None,
            "doubtful_share": doubtful / links if links else None,
            "sensor": dict(self.sensor),
        }
