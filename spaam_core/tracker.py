"""The streaming tracker: frames in, final segments out."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from spaam_core.buffer import publishing
from spaam_core.data import mistakes
from spaam_core.data.effort import FULL_EFFORT, Work
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame, frames_of
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points, Segments
from spaam_core.run import Run
from spaam_core.snapshot import Saved, read_snapshot, write_snapshot

# Frames become final in batches of this much feed time.
_BATCH_S = 2.0
# A track is given up once this long has passed in which a detection after its last chance could be linked.
_GRACE_S = 6.0
_ROUNDING_S = 1e-3


class Tracker:
    """Tracks one feed. The same frames, settings and effort always give the same tracks.

    Positions are x and y in metres, or lon and lat if `lonlat` is set; `roads` must be in the same
    coordinates. A track's id is `first_track_id` plus the running number of its first detection.
    """

    def __init__(
        self,
        settings: TrackerSettings | None = None,
        roads: RoadMap | None = None,
        *,
        lonlat: bool = False,
        first_track_id: int = 0,
    ) -> None:
        self.settings = settings or TrackerSettings()
        self.lonlat = lonlat
        self.effort = FULL_EFFORT
        self.work = Work()
        self._roads = roads
        self._first_track_id = first_track_id
        self._run: Run | None = None

    @property
    def buffered_frames(self) -> int:
        """How many of the latest frames are not final yet."""
        return len(self._run.buffer.frames) if self._run else 0

    @property
    def live_tracks(self) -> int:
        """Tracks that have been published and have not ended."""
        return publishing.count_live(self._run.buffer) if self._run else 0

    @property
    def next_track_id(self) -> int:
        """Every track so far has a lower id."""
        return self._run.buffer.next_serial if self._run else self._first_track_id

    def push(self, frame: Frame) -> Segments:
        """Take the next frame, and return the segments that have become final."""
        self._take(frame)
        return self.advance()

    def link(self, frame: Frame) -> Points:
        """The quick half of `push`: take the next frame, and return its provisional positions."""
        run, first_new = self._take(frame)
        if run.engine is None or not len(frame):
            return Points.empty()
        confidence = run.engine.assess(first_new)
        with self.work.stage("publish"):
            return run.unproject(publishing.provisional(run.buffer, first_new, confidence))

    def advance(self) -> Segments:
        """The slow half of `push`: re-estimate links, and finalize the frames that cannot wait longer."""
        run = self._run
        if run is None or not run.buffer.frames:
            return Segments.empty()
        run.refine(self.effort, self.work)
        ages = [run.now - held.time for held in run.buffer.frames]
        interval_s = min(run.interval_s, _BATCH_S)
        if ages[0] + interval_s < self.settings.lag_s + _ROUNDING_S:
            return Segments.empty()
        count = sum(age + _BATCH_S >= self.settings.lag_s + _ROUNDING_S for age in ages)
        return self._finalize(run, count, run.now - min(_GRACE_S, ages[count] if count < len(ages) else 0.0))

    def finish(self) -> Segments:
        """Finalize everything and end every track. Frames that follow may have any time."""
        self.work = Work()
        if self._run is None:
            return Segments.empty()
        segments = self._finalize(self._run, self.buffered_frames, math.inf)
        self._first_track_id, self._run = self.next_track_id, None
        return segments

    def snapshot(self, with_buffer: bool = True) -> bytes:
        """The state from which `restore` resumes, in a versioned format.

        Without the buffer it is far smaller, and the last `buffered_frames` frames must be pushed again.
        """
        return write_snapshot(Saved.of(self._run, self.lonlat, self._first_track_id, with_buffer))

    @classmethod
    def restore(
        cls, data: bytes, settings: TrackerSettings | None = None, roads: RoadMap | None = None
    ) -> "Tracker":
        """Resume from a snapshot. Its tracks keep their ids; the settings and the map may differ."""
        saved = read_snapshot(data)
        tracker = cls(settings, roads, lonlat=saved.lonlat, first_track_id=saved.next_serial)
        tracker._run = saved.resume(tracker.settings, roads)
        for frame in saved.frames():
            run, _ = tracker._take(frame)
            run.refine(tracker.effort, tracker.work)
        return tracker

    def _take(self, frame: Frame) -> tuple[Run, int]:
        self._check(frame)
        self.work = Work()
        if self._run is None:
            self._run = Run(self.settings, self._roads, self.lonlat, self._first_track_id, frame.time)
        return self._run, self._run.take(frame, self.work)

    def _check(self, frame: Frame) -> None:
        if self._run is not None and not frame.time - self._run.epoch > self._run.now:
            previous = self._run.epoch + self._run.now
            raise InputError(
                f"frame {frame.number}: its time, {frame.time}, is not after the last, {previous}"
            )
        if self.lonlat and (np.abs(frame.positions) > (360.0, 90.0)).any():
            worst = frame.positions[np.argmax((np.abs(frame.positions) / (360.0, 90.0)).max(axis=1))]
            raise InputError(
                f"frame {frame.number}: {worst.tolist()} is no lon and lat; are they metres, or swapped?"
            )
        if self._roads is not None and self._roads.lonlat not in (None, self.lonlat):
            kinds = ("lon/lat", "metres") if self._roads.lonlat else ("metres", "lon/lat")
            raise InputError("the map is in {}, but the detections are in {}; give both alike".format(*kinds))

    def _finalize(self, run: Run, frame_count: int, give_up_before: float) -> Segments:
        run.conclude(frame_count, self.effort, self.work)
        with self.work.stage("publish"):
            segments = run.close(frame_count, give_up_before)
            return replace(segments, points=run.unproject(segments.points))


def track(
    times: ArrayLike,
    positions: ArrayLike,
    roads: RoadMap | None = None,
    *,
    lonlat: bool = False,
    settings: TrackerSettings | None = None,
) -> Points:
    """Track detections that are all at hand: one time and one position each, in any order.

    Detections of one time make a frame, and a `detection_id` is the detection's row.
    """
    frames = list(frames_of(times, positions))
    everywhere = np.concatenate([np.empty((0, 2)), *(frame.positions for frame in frames)])
    if not lonlat and mistakes.looks_like_degrees(everywhere):
        raise InputError(f"positions such as {everywhere[0].tolist()} seem to be degrees; give lonlat=True")
    tracker = Tracker(settings, roads, lonlat=lonlat)
    parts = [tracker.push(frame).points for frame in frames]
    points = Points.concatenate([*parts, tracker.finish().points]).by_track()
    frame_times = np.array([frame.time for frame in frames])
    mistakes.check_outcome(int((~points.interpolated).sum()), len(everywhere), frame_times, tracker.settings)
    return points


def warm_up(settings: TrackerSettings | None = None) -> None:
    """Compile the kernels, or load them from the cache, so that the first real frame need not wait."""
    rng = np.random.default_rng(0)
    start, velocity = rng.uniform(0, 60, (40, 2)), rng.normal(0, 5, (40, 2))
    road = RoadMap(
        start[:2], np.arange(2), np.array([0, 2]), np.zeros(1, bool), np.ones(1, int), np.ones(1), False
    )
    tracker = Tracker(replace(settings or TrackerSettings(), lag_s=6.0), road)
    for number in range(10):
        tracker.link(Frame(number, number, start + number * velocity + rng.normal(0, 1, (40, 2))))
        tracker.advance()
    Tracker.restore(tracker.snapshot(), tracker.settings, road).finish()
