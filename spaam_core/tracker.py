"""The streaming tracker. A frame is admitted, linked, re-estimated and finalized, in that order below."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta

import numpy as np
from numpy.typing import ArrayLike

from spaam_core.association.method import Method
from spaam_core.association.spaam import Spaam
from spaam_core.buffer import publishing
from spaam_core.buffer.centre import Centre, move
from spaam_core.buffer.interpolation import GapFiller
from spaam_core.buffer.rows import Buffer
from spaam_core.buffer.snapshot import Saved, read_snapshot, write_snapshot
from spaam_core.cost.likelihood import LikelihoodModel
from spaam_core.data import mistakes
from spaam_core.data.arrays import Floats
from spaam_core.data.effort import FULL_EFFORT, Work
from spaam_core.data.errors import InputError, SnapshotError
from spaam_core.data.frames import Frame, frames_of
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points, Segments
from spaam_core.data.trouble import WrongLinks
from spaam_core.formats.table.dates import seconds_of
from spaam_core.mapfit.registration import MapRegistration
from spaam_core.roads.network import build_network
from spaam_core.runtime.threads import MIN_ROWS, Workers
from spaam_core.sensor.scans import Scans

# Frames become final in batches of this much feed time.
_BATCH_S = 2.0
# A track is given up once this long has passed in which a detection after its last chance could be linked.
_GRACE_S = 6.0
_ROUNDING_S = 1e-3
# The share of wrong links is that of about so many seconds.
_RECENT_S = 60.0
# Time bounds what is kept, so a clock that hardly moves would fill the memory. No camera gives more frames.
_MAX_FRAMES_PER_S = 256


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
        self._roads, self._centre = roads, Centre()
        self._begin(first_track_id)

    @property
    def buffered_frames(self) -> int:
        """How many of the latest frames are not final yet."""
        return len(self._buffer.frames)

    @property
    def live_tracks(self) -> int:
        """Tracks that have been published and have not ended."""
        return publishing.count_live(self._buffer)

    @property
    def next_track_id(self) -> int:
        """Every track so far has a lower id."""
        return self._buffer.next_serial

    @property
    def final_time(self) -> float | None:
        """All detections up to this time are final. None until some frame is."""
        return self._buffer.epoch + self._buffer.final_until if self._buffer.final_until > -math.inf else None

    @property
    def sensor(self) -> dict[str, float]:
        """What has been learnt of the sensor, the map's fit and the share of wrong links. Empty at first."""
        return self._method.sensor() | self._map.summary() | self._wrong_links.summary()

    def registered(self, frame: Frame) -> Frame:
        """The newest frame, with its detections and footprint moved as the published points are."""
        return self._map.moved_frame(frame)

    def push(self, frame: Frame) -> Segments:
        """Take the next frame, and return the segments that have become final."""
        self._link(frame)
        return self.advance()

    def link(self, frame: Frame) -> Points:
        """The quick half of `push`: take the next frame, and return its provisional positions."""
        first_new = self._link(frame)
        if first_new == len(self._buffer):
            return Points.empty()
        confidence = self._method.assess(first_new)
        with self.work.stage("publish"):
            points, rows = publishing.provisional(self._buffer, first_new, confidence)
            return self._unproject(self._map.publish(points, rows, final=False))

    def advance(self) -> Segments:
        """The slow half of `push`: re-estimate links, and finalize the frames that cannot wait longer."""
        buffer = self._buffer
        if not buffer.frames:
            return Segments.empty()
        self._method.refine(self.effort, self.work)
        if (middle := len(buffer.frames) // 2) > _MAX_FRAMES_PER_S * self.settings.lag_s / 2:
            return self._finalize(middle, buffer.frames[middle].time)
        oldest_s = buffer.now - buffer.frames[0].time
        if oldest_s + min(buffer.interval_s, _BATCH_S) < self.settings.lag_s + _ROUNDING_S:
            return Segments.empty()
        ages = [buffer.now - held.time for held in buffer.frames]
        count = sum(age + _BATCH_S >= self.settings.lag_s + _ROUNDING_S for age in ages)
        grace_s = min(_GRACE_S, ages[count] if count < len(ages) else 0.0)
        return self._finalize(count, min(buffer.now - grace_s, self._method.awaits()))

    def flush(self) -> Segments:
        """Make every frame so far final, as when the feed falls silent. Later frames continue the tracks."""
        if not self._buffer.frames:
            return Segments.empty()
        return self._finalize(self.buffered_frames, min(self._buffer.now, self._method.awaits()))

    def finish(self) -> Segments:
        """Finalize everything and end every track. Frames that follow may have any time."""
        self.work = Work()
        segments = self._finalize(self.buffered_frames, math.inf) if len(self._buffer) else Segments.empty()
        self._begin(self.next_track_id)
        return segments

    def snapshot(self, with_buffer: bool = True) -> bytes:
        """The state from which `restore` resumes, in a versioned format.

        Without the buffer it is far smaller, and the last `buffered_frames` frames must be pushed again.
        """
        if not self._buffer.frames_received:
            return write_snapshot(Saved(self.lonlat, self.next_track_id))
        memory = self._method.memory() | self._map.memory()
        return write_snapshot(Saved.of(self._buffer, self._gaps, memory, self.lonlat, with_buffer))

    @classmethod
    def restore(
        cls, data: bytes, settings: TrackerSettings | None = None, roads: RoadMap | None = None
    ) -> "Tracker":
        """Resume from a snapshot. Its tracks keep their ids; the settings and the map may differ."""
        saved = read_snapshot(data)
        tracker = cls(settings, roads, lonlat=saved.lonlat, first_track_id=saved.next_serial)
        if kinds := tracker._unlike_kinds():
            raise SnapshotError("the map is in {}, but the snapshot's feed is in {}".format(*kinds))
        tracker._resume(saved)
        tracker._method.refine(tracker.effort, tracker.work)
        return tracker

    def _resume(self, saved: Saved, plane: Projection | None = None) -> None:
        if saved.past:
            self._buffer, self._gaps, memory = saved.resume(saved.past)
            self._map = MapRegistration(self._buffer, None, self.settings)
            if plane:  # What was learnt of the ground belongs to the old plane.
                move(self._buffer, plane)
                memory = {name: array for name, array in memory.items() if not name.endswith("_squares")}
            if self._buffer.projection:
                self._start(self._buffer.projection)
                self._map.recall(memory, same_plane=plane is None)
                self._method.recall(memory)
        for frame in saved.frames():
            self._method.refine(self.effort, self.work)
            self._link(frame, recentre=plane is None)

    def _begin(self, first_track_id: int) -> None:
        # Until the first detections come there is no plane, and the method does nothing.
        self._buffer, self._gaps, self._method = Buffer(first_track_id), GapFiller(), Method()
        self._wrong_links = WrongLinks(_RECENT_S)
        self._map = MapRegistration(self._buffer, None, self.settings)

    def _link(self, frame: Frame, recentre: bool = True) -> int:
        """Admit a frame and link it to the tracks so far. Returns the first of its rows."""
        self._check(frame)
        self.work = Work()
        with self.work.stage("project"):
            if self._buffer.projection is None and len(frame):
                self._start(Projection.around(frame.positions, self.lonlat))
            first_new = self._buffer.append(frame, self.settings.max_gap_s)
        with self.work.stage("register"):
            self._map.admit(first_new)
        self._method.link(first_new, self.work)
        if recentre and (plane := self._centre.better(self._buffer, first_new)):
            self._resume(read_snapshot(self.snapshot()), plane)
            return len(self._buffer) - len(frame)
        return first_new

    def _start(self, projection: Projection) -> None:
        network = build_network(self._roads, projection)
        self._map = MapRegistration(self._buffer, network, self.settings)
        if self.settings.method == "spaam":
            scans = Scans(self._buffer, self.settings)
            self._method = Spaam(scans, LikelihoodModel(scans, network))
        else:
            from spaam_core.paper.methods import PaperMethod  # It loads scikit-learn, which takes a second.

            self._method = PaperMethod(self._buffer, network, self.settings)
        self._buffer.projection = projection

    def _finalize(self, frame_count: int, give_up_before: float) -> Segments:
        """Make the oldest frames final."""
        buffer, settings = self._buffer, self.settings
        self._method.conclude(int(buffer.frame_starts()[frame_count]), self.effort, self.work)
        longest_s = max(settings.max_gap_s, settings.max_stop_s)
        most_frames = math.ceil(_MAX_FRAMES_PER_S * longest_s)
        with self.work.stage("publish"):
            stale = np.searchsorted(
                buffer["frame"][: buffer.first_open], buffer.frames_received - most_frames
            )
            buffer["horizon"][:stale] = -math.inf
            segments, rows, keep = publishing.finalize(buffer, frame_count, give_up_before, settings)
            segments = replace(segments, points=self._map.publish(segments.points, rows, final=True))
            segments = self._method.with_alternatives(segments, rows, keep)
            if settings.method == "spaam":  # The paper's confidences are no probabilities.
                self._wrong_links.add(segments)
            self._gaps.remember(buffer.frames[:frame_count], longest_s, most_frames)
            if settings.fill_gaps:
                segments = self._gaps.fill(segments, rows, buffer)
            buffer.close_frames(frame_count, keep, Workers(settings.workers))
            return replace(segments, points=self._unproject(segments.points))

    def _unproject(self, points: Points) -> Points:
        if (plane := self._buffer.projection) is None:
            return points

        def on_ground(first: int, end: int) -> tuple[Floats, Floats]:
            metres = points.position[first:end]
            return plane.from_metres(metres), plane.to_ground(points.velocity[first:end], metres)

        parts = Workers(self.settings.workers).over_range(on_ground, len(points), least=MIN_ROWS)
        position, velocity = map(np.concatenate, zip(*parts, strict=True))
        return replace(points, position=position, velocity=velocity)

    def _check(self, frame: Frame) -> None:
        if not frame.time - self._buffer.epoch > self._buffer.now:
            previous = self._buffer.epoch + self._buffer.now
            raise InputError(
                f"frame {frame.number}: its time, {frame.time}, is not after the last, {previous}"
            )
        if self.lonlat and (np.abs(frame.positions) > (360.0, 90.0)).any():
            worst = frame.positions[np.argmax((np.abs(frame.positions) / (360.0, 90.0)).max(axis=1))]
            raise InputError(
                f"frame {frame.number}: {worst.tolist()} is no lon and lat; are they metres, or swapped?"
            )
        if kinds := self._unlike_kinds():
            raise InputError("the map is in {}, but the detections are in {}; give both alike".format(*kinds))

    def _unlike_kinds(self) -> tuple[str, str] | None:
        if self._roads is None or self._roads.lonlat in (None, self.lonlat):
            return None
        return ("metres", "lon/lat") if self.lonlat else ("lon/lat", "metres")


def track(
    times: ArrayLike,
    positions: ArrayLike,
    roads: RoadMap | None = None,
    *,
    lonlat: bool = False,
    settings: TrackerSettings | None = None,
    attributes: Mapping[str, ArrayLike] | None = None,
) -> Points:
    """Track detections that are all at hand: one time and one position each, in any order.

    Times are seconds, dates and times, or ISO 8601 text; one without a zone is UTC. Detections of one time
    make a frame, and a `detection_id` is the detection's row.
    """
    frames = list(frames_of(_seconds(times), positions, attributes or {}))
    everywhere = np.concatenate([np.empty((0, 2)), *(frame.positions for frame in frames)])
    if not lonlat and mistakes.looks_like_degrees(everywhere):
        raise InputError(f"positions such as {everywhere[0].tolist()} seem to be degrees; give lonlat=True")
    tracker = Tracker(settings, roads, lonlat=lonlat)
    parts = [tracker.push(frame).points for frame in frames]
    points = Points.concatenate([*parts, tracker.finish().points]).by_track()
    frame_times = np.array([frame.time for frame in frames])
    mistakes.check_outcome(int((~points.interpolated).sum()), len(everywhere), frame_times, tracker.settings)
    return points


def _seconds(times: ArrayLike) -> Floats:
    given = np.asarray(times)
    if given.dtype.kind in "Mm":
        return (given - np.zeros((), given.dtype)) / np.timedelta64(1, "s")
    try:
        return given.astype(np.float64)
    except (TypeError, ValueError):
        seconds, values = {}, given.ravel().tolist()
    for value in set(values):
        try:
            seconds[value] = (
                value.total_seconds() if isinstance(value, timedelta) else seconds_of(str(value).strip())
            )
        except ValueError as error:
            raise InputError(f"time {values.index(value)} is {value!r}; {error}") from error
    return np.array([seconds[value] for value in values]).reshape(given.shape)


def warm_up(settings: TrackerSettings | None = None) -> None:
    """Compile the kernels, or load them from the cache, so that the first real frame need not wait."""
    rng = np.random.default_rng(0)
    start, velocity = rng.uniform(0, 60, (40, 2)), rng.normal(0, 5, (40, 2))
    road = RoadMap(
        start[:2], np.arange(2), np.array([0, 2]), np.zeros(1, bool), np.ones(1, int), np.ones(1), False
    )
    tracker = Tracker(replace(settings or TrackerSettings(), lag_s=6.0), road)
    for number in range(10):
        positions = start + number * velocity + rng.normal(0, 1, (40, 2))
        positions += 9.0 * (number == 8)  # a jump, for the vote on it
        sizes = dict.fromkeys(("width", "height"), np.ones(40))
        boxes = {"left": positions[:, 0], "top": positions[:, 1], **sizes}
        tracker.link(Frame(number, number, positions, attributes={"class": ["car"] * 40, **boxes}))
        tracker.advance()
    Tracker.restore(tracker.snapshot(), tracker.settings, road).finish()
