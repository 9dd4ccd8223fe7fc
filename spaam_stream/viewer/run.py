"""One run of a live feed, in bounded memory: its clock only rises, and its coordinates are of one kind."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.effort import FULL_EFFORT
from spaam_core.data.tracks import Points, Segments
from spaam_core.tracks.runs import begins_run
from spaam_stream.messages.results import Sighting
from spaam_stream.messages.types import Closure
from spaam_stream.viewer import marks
from spaam_stream.viewer.advice import Advisor
from spaam_stream.viewer.marks import DOUBTFUL, END, HISTORY_S, ROW, WAITING, Rows
from spaam_stream.viewer.scene import Scene

# How far back a feed can be rewound without an archive, if it is small enough.
KEEP_S = 900.0
# A minute of 10,000 vehicles at 2 frames/s is 1.2 million points, of about 130 bytes each.
MAX_POINTS_PER_FEED = 1_500_000
MAX_BATCHES_PER_FEED = 4096
# Several missed frames of the slowest usual sensor.
SILENT_AFTER_S = 10.0
# Feeds are polled for their health every second; this many recent batches give steady figures.
HEALTH_BATCHES = 10
# A feed with no tracks at all still keeps this many detections.
_SPARE_DETECTIONS = 50_000
_NO_ROWS = np.zeros(0, ROW)


class _Batch(NamedTuple):
    """Rows that came at once. With final ones go the last points of all that stood at their `time`."""

    number: int
    final: bool
    time: float
    rows: Rows
    standing: Rows


class Run(Scene):
    """Without `positions`, as of a feed that has sent only empty frames, it has no place yet.

    Its lists are only ever replaced, so that any thread may read while one adds.
    """

    def __init__(self, positions: Floats, lonlat: bool) -> None:
        self.places, self.placed = positions, len(positions) > 0
        super().__init__(positions if self.placed else np.zeros((1, 2)), lonlat)
        self.sensor: Mapping[str, float] = {}
        self.provisional_time = self.final_time = -math.inf
        self.heard_at = time.monotonic()
        self.effort = FULL_EFFORT
        self.closed: Closure | None = None
        self.only_archived = False
        # The two topics are read apart, so the former run's last segments may come after this one's start.
        self.former_run_open = False
        # Ids rise from run to run, which tells whose an event is.
        self.former_id = self.highest_id = -1
        self._batches: list[_Batch] = []
        self._detections = 0
        self._advisor = Advisor(lonlat)
        self._bounds_m = marks.extent_of(self.sheet.projection.to_metres(positions)) or [0, 0, 0, 0]

    @property
    def newest(self) -> float:
        return max(self.provisional_time, self.final_time)

    @property
    def size(self) -> int:
        return self.final.size + self.provisional.size

    def starts_anew(self, time: float, lonlat: bool, final: bool = False) -> bool:
        """Whether a frame of this time, or final points up to it, belong to another run."""
        # A restarted service repeats its buffered frames, so a short step back is no new clock.
        repeat_s = 0 if self.closed else HISTORY_S
        latest = self.final_time if final else self.provisional_time
        return self.only_archived or begins_run(latest, self.lonlat, time, lonlat, repeat_s)

    def could_own(self, final_time: float, lonlat: bool) -> bool:
        return lonlat == self.lonlat and final_time <= self.provisional_time

    def add_provisional(self, points: Points, frame_time: float) -> None:
        self.provisional_time, self.closed = frame_time, None
        self.provisional.add(_with_class_only(points))
        self._add(False, frame_time, self.sheet.rows(points, final=False), _NO_ROWS)

    def add_final(self, segments: Segments, now: float) -> None:
        self.final.add(replace(segments, points=_with_class_only(segments.points)))
        self._advisor.add(segments.points)
        rows, ended = self.sheet.rows(segments.points, final=True), segments.track_id[segments.ends]
        is_last = np.append(np.diff(rows["track_id"]) != 0, True)[: len(rows)]
        waits = np.isin(rows["track_id"], segments.track_id[np.isfinite(segments.waiting_since)])
        rows["flags"][is_last & waits] |= WAITING
        before = self._standing_at(math.inf)
        latest = np.concatenate([before[~np.isin(before["track_id"], rows["track_id"])], rows[is_last]])
        standing = latest[(latest["flags"] & WAITING > 0) & ~np.isin(latest["track_id"], ended)]
        self._add(True, now, np.concatenate([rows, marks.end_rows(ended, now)]), standing)

    def _add(self, final: bool, feed_time: float, rows: Rows, standing: Rows) -> None:
        self.highest_id = int(rows["track_id"].max(initial=self.highest_id))
        if not final and (rows["track_id"] <= self.former_id).any():  # The service has lost its topics.
            self.former_id = -1
        # Final points replace the provisional ones of the same frames.
        oldest = {True: self.newest - KEEP_S, False: max(self.newest - HISTORY_S, self.final_time)}
        number = self._batches[-1].number + 1 if self._batches else 1
        kept = [batch for batch in self._batches[-MAX_BATCHES_PER_FEED:] if batch.time > oldest[batch.final]]
        self._batches = [*kept, _Batch(number, final, feed_time, rows, standing)]
        self.final.drop_until(oldest[True])
        self.provisional.drop_until(oldest[False])
        while self.size > MAX_POINTS_PER_FEED:
            self.drop_oldest()

    def drop_oldest(self) -> None:
        store = self.final if self.final.size else self.provisional
        store.drop_oldest()
        start, final = (store.span() or (math.inf,))[0], store is self.final
        kept = [batch for batch in self._batches[:-1] if batch.final != final or batch.time >= start]
        self._batches = kept + self._batches[-1:]

    def add_sighting(self, seen: Sighting) -> None:
        self.sensor = seen.sensor
        self.sightings.append(self.sheet.placed(seen))
        self._detections += len(seen.positions)
        while len(self.sightings) > HEALTH_BATCHES and (
            self._detections > self.size + _SPARE_DETECTIONS
            or len(self.sightings) > MAX_BATCHES_PER_FEED
            or self.sightings[0].time < seen.time - KEEP_S
        ):
            self._detections -= len(self.sightings.popleft().positions)

    def marks(self, after: float, until: float) -> bytes:
        """The last minute's batches numbered after `after`, up to `until`. `cursor` is the next `after`."""
        newest, final_time, batches = self.newest, self.final_time, self._batches
        since = newest - HISTORY_S
        rows = [batch.rows for batch in batches if after < batch.number <= until and batch.time > since]
        if not after:
            rows.insert(0, self._standing_at(since))
        if not after and self.only_archived and self.archived:
            rows.append(self.sheet.rows(self.archived.between(since, newest), final=True))
        cursor = min(batches[-1].number if batches else int(self.only_archived), until)
        header = {"generation": self.generation, "cursor": cursor, "newest": newest, "final_time": final_time}
        return marks.packet(header, *rows)

    def _rows(self, after: float, until: float) -> list[Rows]:
        held = (batch.rows for batch in self._batches if batch.time > after)
        rows = [each[(after < each["time"]) & (each["time"] <= until)] for each in held]
        # A page that only goes on has those who stand already.
        return [self._standing_at(after), *rows] if until - after > HISTORY_S else rows

    def _standing_at(self, time: float) -> Rows:
        finals = [batch for batch in self._batches if batch.final]
        rows = next(
            (batch.standing for batch in finals if batch.time >= time or batch is finals[-1]), _NO_ROWS
        )
        return rows[rows["time"] <= time]

    def health(self) -> dict[str, Any]:
        """The feed as the overview lists it. `static/types.js` has the fields."""
        silent_s = time.monotonic() - self.heard_at
        batches = [batch for batch in self._batches if batch.time > self.newest - HISTORY_S]
        seen = list(self.sightings)[-HEALTH_BATCHES:]
        frames = [each.time for each in seen] or [batch.time for batch in batches if not batch.final]
        frames = frames[-HEALTH_BATCHES:]
        finals = [batch.rows["flags"] for batch in batches if batch.final][-HEALTH_BATCHES:]
        links = sum(int(np.count_nonzero(flags & END == 0)) for flags in finals)
        doubtful = sum(int(np.count_nonzero(flags & DOUBTFUL)) for flags in finals)
        silent = self.closed == "idle" or silent_s > SILENT_AFTER_S
        state = "ended" if self.closed == "end" else "silent" if silent else "live"
        self._bounds_m = marks.bounds_m([batch.rows for batch in batches]) or self._bounds_m
        end = self.newest if math.isfinite(self.newest) else 0.0
        spans = [tracks.span() for tracks in (self.final, self.provisional)]
        return self.sheet.facts() | {
            "state": "archived" if self.only_archived else state,
            "placed": self.placed,
            "effort": self.effort,
            "full_effort": FULL_EFFORT,
            "generation": self.generation,
            "bounds_m": self._bounds_m,
            "start": min([end, *frames[:1], *(span[0] for span in spans if span)]),
            "end": end,
            "silent_s": silent_s,
            "frame_rate_hz": (len(frames) - 1) / (frames[-1] - frames[0]) if len(frames) > 1 else None,
            "final_lag_s": self.newest - self.final_time if links else None,
            "doubtful_share": doubtful / links if links else None,
            "empty_frames": bool(seen) and not any(len(each.positions) for each in seen),
            "sensor": dict(self.sensor),
            "advice": list(self._advisor.advice(seen, self.sensor)),
        }


def _with_class_only(points: Points) -> Points:
    """The page shows no other attribute, and they could be most of the memory."""
    name = "track_class" if "track_class" in points.attributes else "class"
    return replace(points, attributes={key: each for key, each in points.attributes.items() if key == name})
