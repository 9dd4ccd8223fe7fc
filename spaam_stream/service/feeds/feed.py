"""One feed: frames in, in any order and condition; segments, dead letters and snapshots out."""

import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from msgspec import Struct, structs

from spaam_core import Frame, InputError, Points, Segments, SnapshotError, Tracker
from spaam_core.data.arrays import Floats
from spaam_core.data.effort import FULL_EFFORT
from spaam_core.georeference.alignment import Link
from spaam_core.georeference.cameras import CameraArray
from spaam_stream.messages.frames import Envelope, Refusal, refusing_the_unforeseen
from spaam_stream.messages.output import encode_provisional
from spaam_stream.messages.types import Closure
from spaam_stream.monitoring.metrics import Flaw, Metrics
from spaam_stream.service.feeds.decoding import Decoded, Decoder
from spaam_stream.service.feeds.joining import Gathering, Joiner
from spaam_stream.service.feeds.ordering import RESTART_FRAMES, Entry, Order, Reject, Release, Sequencer, Step
from spaam_stream.service.feeds.place import Setup, elsewhere
from spaam_stream.service.feeds.plausibility import Plausibility
from spaam_stream.service.feeds.screening import centre_of
from spaam_stream.settings.sections import ServiceSettings

# The lag is in feed time, so a clock that hardly moves, such as one in days, would fill the buffer for ever.
_MAX_FRAMES_PER_S = 100
# A segment of so many points still fits one message.
_MIN_BUFFER_LIMIT = 2000
# The positions of a frame with more detections are sent while the tracker goes on.
_LARGE_FRAME = 5000
# A feed is silent after its lag, but frames that are only slow or a little late do not make it so.
_SILENT_INTERVALS = 3
_SHORTEST_SILENCE_S = 2.0

log = logging.getLogger(__name__)


class FeedSnapshot(Struct):
    order: Order
    buffered: list[Entry]  # to be pushed again
    tracker: bytes | None
    lonlat: bool | None
    centre: tuple[float, float] | None
    version: int = 1
    gathering: Gathering | None = None
    in_pixels: list[str] = []
    camera_links: list[Link] = []


class Message(NamedTuple):
    value: bytes
    envelope: Envelope


class Port(Protocol):
    def load(self, entry: Entry) -> Message | None:
        """The frame's message, or None if Kafka no longer has it."""

    def send_provisional(self, values: list[bytes], entry: Entry) -> None: ...


class Final(NamedTuple):
    segments: Segments
    lonlat: bool
    closed: Closure | None
    frame_times: tuple[float, ...] = ()
    silent: bool = False
    registration: Mapping[str, float] = {}


class Rejection(NamedTuple):
    refusal: Refusal
    offset: int
    value: bytes | None


@dataclass
class Output:
    """What must be committed together with the feed's next snapshot."""

    finals: list[Final] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    flaws: Counter[Flaw] = field(default_factory=Counter)
    finalized: list[Entry] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.finals or self.rejections)


class Feed:
    def __init__(
        self,
        name: str,
        setup: Setup,
        limits: ServiceSettings,
        metrics: Metrics,
        port: Port,
        next_track_id: int,
    ) -> None:
        self.name = name
        self.effort = FULL_EFFORT
        self.output = Output()
        self.sequencer = Sequencer(limits.reorder_frames)
        self.joiner = Joiner(limits.reorder_frames, self.sequencer)
        self.next_track_id = next_track_id
        self._setup, self._limits, self._metrics, self._port = setup, limits, metrics, port
        self._tracker: Tracker | None = None
        self._buffered: deque[Entry] = deque()
        self._centre: tuple[float, float] | None = None
        self._frames_elsewhere = 0
        self._is_silent = False
        self._decoder = Decoder(name, limits.max_detections, setup.terrain)
        self._plausibility = Plausibility(name, metrics)

    def receive(self, entry: Entry) -> None:
        self.take(self.joiner.add(entry))

    def take(self, steps: Iterable[Step]) -> None:
        for step in steps:
            if isinstance(step, Release):
                if step.event:
                    self._metrics.events.labels(step.event).inc()
                self._process(step.entry)
            elif isinstance(step, Reject):
                for part in step.entry.messages:
                    self._reject(Refusal(step.reason, step.detail), part.offset, self._port.load(part))
            else:
                self._finish("restart")

    def note_silence(self, silent_s: float) -> None:
        """Once no frame has come for the lag, make the last frames final. Their tracks may still go on."""
        tracker, slowest_s = self._tracker, _SILENT_INTERVALS * (self.sequencer.interval_s or 0.0)
        if tracker is None or self._is_silent:
            return
        if silent_s >= max(tracker.settings.lag_s, slowest_s, _SHORTEST_SILENCE_S):
            self._is_silent = True
            with suppress(Refusal), self._guarded():
                self._publish(tracker, tracker.flush())
                log.info("the feed is silent; its last frames are final", extra={"feed": self.name})

    def close(self, why: Closure) -> None:
        """Finalize everything and free the tracker. Later frames begin new tracks, with new ids."""
        self.take(self.joiner.drain())
        self._finish(why)
        self._decoder.in_pixels.clear()
        self._decoder.cameras = CameraArray()

    @property
    def oldest_needed_offset(self) -> int | None:
        needed = (*self._buffered, *self.sequencer.waiting, *self.joiner.waiting)
        return min((entry.offset for entry in needed), default=None)

    def snapshot(self) -> FeedSnapshot | None:
        """None for a closed feed."""
        tracker = self._tracker
        if tracker is None and not self.sequencer.order.released and not self.joiner.waiting:
            return None
        data, lonlat = (tracker.snapshot(with_buffer=False), tracker.lonlat) if tracker else (None, None)
        return FeedSnapshot(
            self.sequencer.order,
            list(self._buffered),
            data,
            lonlat,
            self._centre,
            gathering=self.joiner.gathering,
            in_pixels=sorted(self._decoder.in_pixels),
            camera_links=self._decoder.cameras.links,
        )

    def resume(self, snapshot: FeedSnapshot) -> None:
        if snapshot.tracker is not None:
            roads = self._setup.usable_roads(bool(snapshot.lonlat))
            try:
                self._tracker = Tracker.restore(snapshot.tracker, self._setup.settings, roads)
            except SnapshotError:
                raise
            except (
                Exception
            ) as error:  # Trying again would fail again, and block the partition's other feeds.
                raise SnapshotError(f"the tracker failed on it ({type(error).__name__}: {error})") from error
        self.sequencer.order, self._centre = snapshot.order, snapshot.centre
        self.joiner.gathering = snapshot.gathering or Gathering()
        self._decoder.in_pixels = set(snapshot.in_pixels)
        self._decoder.cameras = CameraArray(snapshot.camera_links)
        self._metrics.events.labels("resumed").inc()
        for entry in snapshot.buffered:
            self._process(entry, again=True)

    def _process(self, entry: Entry, *, again: bool = False) -> None:
        """`again` is for a frame that was tracked and reported on before the snapshot."""
        loaded = {part.offset: self._port.load(part) for part in entry.messages}
        messages = {offset: message for offset, message in loaded.items() if message is not None}
        if len(messages) < len(loaded):
            self._metrics.expired.inc()
            log.error(
                "Kafka deleted a frame before it was final", extra={"feed": self.name, "frame": entry.number}
            )
        try:
            with self._metrics.timing("decode"):
                decoded = self._decoder.decode(
                    entry, {at: each.envelope for at, each in messages.items()}, again
                )
            for offset, refusal in decoded.refusals.items():
                self._reject(refusal, offset, messages.pop(offset))
            with refusing_the_unforeseen():
                frame = self._accept(decoded, messages, again)
            if frame is not None and self._tracker is None:
                self._report_empty(entry, frame)
            elif frame is not None:
                used = tuple(part for part in entry.parts if part.offset in messages)
                self._track(structs.replace(entry, parts=used), frame, again)
        except Refusal as refusal:
            for offset, message in messages.items():
                self._reject(refusal, offset, message)

    def _accept(self, decoded: Decoded, messages: dict[int, Message], again: bool) -> Frame | None:
        """The tracker is made at the first frame that shows what kind of coordinates the feed has."""
        frame = decoded.frame
        if frame is not None and (len(frame) or (self._tracker is None and decoded.lonlat is not None)):
            self._admit(frame.positions, bool(decoded.lonlat))
        for offset, (_, _, screened) in decoded.parts.items():
            if screened.flaws and not again:
                self.output.flaws.update({flaw: len(places) for flaw, places in screened.flaws.items()})
                self._reject(Refusal("bad_detections", screened.describe_flaws()), offset, messages[offset])
        return frame

    def _report_empty(self, entry: Entry, frame: Frame) -> None:
        """There is nothing to track yet, but those who watch must see that frames are coming."""
        values = encode_provisional(
            self.name, frame, Points.empty(), False, self.effort, {}, self._setup.form
        )
        self._port.send_provisional(values, entry)
        self._metrics.frames.labels(self.name).inc()
        self.output.finals.append(Final(Segments.empty(), False, None, (entry.time,)))

    def _track(self, entry: Entry, frame: Frame, again: bool) -> None:
        tracker, metrics = self._tracker, self._metrics
        assert tracker is not None
        tracker.effort, self._is_silent = self.effort, False
        with self._guarded():
            provisional = tracker.link(frame)
        self._buffered.append(entry)
        self.next_track_id = max(self.next_track_id, tracker.next_track_id)
        facts = tracker.lonlat, self.effort, tracker.sensor
        seen = tracker.registered(frame)

        def send() -> None:
            with metrics.timing("encode"):
                values = encode_provisional(self.name, seen, provisional, *facts, self._setup.form)
                self._port.send_provisional(values, entry)

        with ExitStack() as afterwards:
            if not again:
                if len(frame) > _LARGE_FRAME:
                    afterwards.callback(afterwards.enter_context(ThreadPoolExecutor(1)).submit(send).result)
                else:
                    send()
                self._plausibility.note_frame(entry)
                metrics.frames.labels(self.name).inc()
                metrics.detections.labels(self.name).inc(len(frame))
            with self._guarded():
                segments = tracker.advance()
        self._publish(tracker, segments)
        metrics.record_work(self.name, tracker.work)
        metrics.live_tracks.labels(self.name).set(tracker.live_tracks)
        metrics.record_sensor(self.name, tracker.sensor)
        if len(self._buffered) > max(_MIN_BUFFER_LIMIT, _MAX_FRAMES_PER_S * tracker.settings.lag_s):
            log.error(
                "too many frames within the lag; are the feed's times in seconds?",
                extra={"feed": self.name, "count": len(self._buffered)},
            )
            self._finish("restart")

    def _publish(self, tracker: Tracker, segments: Segments) -> None:
        done = [self._buffered.popleft() for _ in range(len(self._buffered) - tracker.buffered_frames)]
        # Even without segments, consumers must learn that time has passed.
        if done or len(segments) or self._is_silent:
            times = tuple(each.time for each in done)
            self.output.finals.append(
                Final(segments, tracker.lonlat, None, times, self._is_silent, _registration(tracker))
            )
            self.output.finalized += done
            self._plausibility.note_points(segments.points, tracker.lonlat, bool(self._decoder.in_pixels))

    def _finish(self, why: Closure) -> None:
        tracker, segments = self._tracker, Segments.empty()
        registration = _registration(tracker) if tracker else {}
        if tracker is not None:
            try:
                segments = tracker.finish()
                self._metrics.record_work(self.name, tracker.work)
                self._plausibility.note_points(segments.points, tracker.lonlat, bool(self._decoder.in_pixels))
                self._plausibility.finish(tracker.lonlat)
            except Exception:
                log.exception(
                    "the tracker failed; its unpublished points are lost", extra={"feed": self.name}
                )
        times = tuple(entry.time for entry in self._buffered)
        self.output.finals.append(
            Final(segments, bool(tracker and tracker.lonlat), why, times, False, registration)
        )
        self._tracker, self._centre, self._frames_elsewhere = None, None, 0
        self._buffered.clear()
        self._plausibility = Plausibility(self.name, self._metrics)
        self._metrics.live_tracks.labels(self.name).set(0)
        self._metrics.events.labels(why).inc()
        log.info("all tracks ended", extra={"feed": self.name, "cause": why})

    def _admit(self, positions: Floats, lonlat: bool) -> None:
        """Refuse a frame from another place. If several in a row are, the feed has moved."""
        centre = centre_of(positions) if len(positions) else None
        if complaint := elsewhere(
            centre, lonlat, self._centre, self._tracker.lonlat if self._tracker else None
        ):
            self._frames_elsewhere += 1
            if self._frames_elsewhere < RESTART_FRAMES:
                raise Refusal("wrong_coordinates", complaint)
            self._finish("restart")
        if self._centre is None and centre and (complaint := self._setup.misfit(positions, lonlat)):
            self._metrics.events.labels("off_map").inc()
            log.error("tracking without the map's help", extra={"feed": self.name, "cause": complaint})
        if self._tracker is None:
            roads = self._setup.usable_roads(lonlat)
            with self._guarded():
                self._tracker = Tracker(
                    self._setup.settings, roads, lonlat=lonlat, first_track_id=self.next_track_id
                )
            self._metrics.events.labels("opened").inc()
            log.info("feed opened", extra={"feed": self.name})
        self._centre, self._frames_elsewhere = centre, 0

    def _reject(self, refusal: Refusal, offset: int, message: Message | None) -> None:
        refusal.feed = self.name
        self.output.rejections.append(Rejection(refusal, offset, message.value if message else None))

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """A tracker that fails on a frame would fail on it after every restart, so the feed starts anew."""
        try:
            yield
        except InputError as error:
            raise Refusal("wrong_coordinates", str(error)) from error
        except Exception as error:
            log.exception("the tracker failed", extra={"feed": self.name})
            self._finish("restart")
            raise Refusal("tracker_failed", f"{type(error).__name__}: {error}") from error


def _registration(tracker: Tracker) -> dict[str, float]:
    return {name: value for name, value in tracker.sensor.items() if name.startswith("map_")}
