"""Collects a feed's segments since its last end: its latest run, and any before it that nobody ended."""

import logging
import math
import tempfile
import time
from collections.abc import Iterator
from typing import Any, Self

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import TopicAuthorizationFailedError

from spaam_core import InputError
from spaam_core.data.arrays import Arrays
from spaam_core.data.attributes import concatenated
from spaam_stream.client.directory import why_silent
from spaam_stream.client.follower import Follower
from spaam_stream.kafka.connection import Connector, explained
from spaam_stream.kafka.reading import ends_of, stretch
from spaam_stream.messages.frames import Refusal, open_envelope, refusing_the_unforeseen
from spaam_stream.messages.output import decode_segments
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.messages.topics import origin_of

_STALL_S = 60.0
_HINT_AFTER_S = 30.0  # A live feed's first segments come after its lag.
_RESTARTED = (
    "the feed restarted or went idle without an end, and tracks from before and after are written; "
    "frame numbers and times may repeat"
)
_OTHER_COORDINATES = (
    "the feed changed between lon/lat and x and y, which no one table holds; only the later tracks are "
    "written, and `spaam archive` can keep all"
)

log = logging.getLogger(__name__)


class LatestRun:
    """Its messages wait on disk, since a later run may yet replace it.

    Runs that nobody ended stay with it, since a clock that steps back in mid-flight must lose no tracks.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def clear(self) -> None:
        self._file.seek(0)
        self._file.truncate()
        self.last: SegmentBatch | None = None
        self.lonlat: bool | None = None
        self.attributes: Arrays = {}  # all that any point has, without rows
        self.interpolated, self.whole, self.warning = False, True, ""
        self._was_closed = False

    def add(self, batch: SegmentBatch, value: bytes) -> None:
        if len(batch.segments.points):
            if self.lonlat not in (None, batch.lonlat):
                self.clear()
                self.warning = _OTHER_COORDINATES
            elif self._was_closed:
                self.warning = _RESTARTED
            self.lonlat = batch.lonlat
        if self.last is None:
            self.whole = bool(batch.segments.starts.all())
        self.last = batch
        self._was_closed |= self.lonlat is not None and batch.closed is not None
        self.interpolated |= bool(batch.segments.points.interpolated.any())
        self.attributes = concatenated([self.attributes, batch.segments.points[:0].attributes], [0, 0])
        self._file.write(len(value).to_bytes(4) + value)

    def __iter__(self) -> Iterator[SegmentBatch]:
        self._file.seek(0)
        while size := self._file.read(4):
            yield decode_segments(self._file.read(int.from_bytes(size)))


class _Input:
    """The frames topic as it was when the export began."""

    def __init__(self, connector: Connector, feed: str) -> None:
        self._connector, self._feed = connector, feed
        self._ends: dict[TopicPartition, int] = {}
        topic = connector.topics.frames
        try:
            with connector.consumer() as consumer:
                self._ends = ends_of(consumer, topic)
        except TopicAuthorizationFailedError:
            log.warning("without the right to read %s, a run that has no segments yet is not seen", topic)

    def has_frames(self, after: SegmentBatch, before_offset: float = math.inf) -> bool:
        """Whether frames came after those the batch covers. Without `before_offset`, in any partition."""
        own = TopicPartition(self._connector.topics.frames, after.input_partition)
        if after.input_offset >= self._ends.get(own, 0):
            return False
        with self._connector.bounded_consumer() as consumer:
            if after.input_offset < consumer.beginning_offsets([own])[own]:
                return before_offset < math.inf  # They are gone; a later run is the likelier reading.
            end = int(min(self._ends[own], before_offset))
            records = stretch(consumer, own, after.input_offset, end, _STALL_S)
            last = next(records, None)
            if any(map(self._is_frame, records)):
                return True
            return last is not None and before_offset == math.inf and self._has_strays(consumer, last)

    def _has_strays(self, consumer: KafkaConsumer, last: Any) -> bool:
        """Frames that came later, to other partitions. Only their time relates them to the last one read."""
        since_ms = origin_of(last)[1] + 1
        others = {each: since_ms for each in self._ends if each.partition != last.partition}
        return any(
            self._is_frame(record) and origin_of(record)[1] >= since_ms
            for each, first in consumer.offsets_for_times(others).items()
            if first is not None
            for record in stretch(consumer, each, first.offset, self._ends[each], _STALL_S)
        )

    def _is_frame(self, record: Any) -> bool:
        """As the service would read it."""
        try:
            with refusing_the_unforeseen():
                envelope = open_envelope(record.value, self._connector.settings.max_message_bytes, 10**7)
        except Refusal:
            return False
        return envelope.feed == self._feed and envelope.body is not None


def collect(connector: Connector, feed: str, run: LatestRun, until: str, timeout_s: float | None) -> None:
    """Fill `run`. `until` is "end", "idle" (which an end satisfies too) or "now"."""
    with explained():
        frames = _Input(connector, feed)
        checked = None
        for message in _messages(connector, feed, timeout_s):
            last = run.last
            if message is not None:
                batch, value = message
                if last is not None and last.closed == "end":
                    ends_again = batch.closed == "end" and not len(batch.segments)
                    if ends_again and not frames.has_frames(last, batch.input_offset):
                        continue
                    run.clear()
                run.add(batch, value)
            elif until == "now":
                break
            elif last is not None and last is not checked and last.closed in ("end", until):
                if not frames.has_frames(last):
                    break
                checked = last
    if run.last is None:
        nothing = f"{connector.topics.segments} holds nothing of the feed {feed!r}"
        raise InputError(". ".join(filter(None, [nothing, why_silent(connector, feed)])))
    if not run.whole:
        log.warning("Kafka has deleted the beginning of this run; its earliest tracks are incomplete")
    if run.warning:
        log.warning("%s", run.warning)
    if run.lonlat is None:
        log.warning(
            "the feed has no tracks; if its frames were refused, %s and the service's log say why",
            connector.topics.dead_letters,
        )


def _messages(
    connector: Connector, feed: str, timeout_s: float | None
) -> Iterator[tuple[SegmentBatch, bytes] | None]:
    """The feed's messages, with a None whenever all that were there at the start have been given."""
    heard_at = time.monotonic()
    hint_at = heard_at + _HINT_AFTER_S
    topic, decode = connector.topics.segments, lambda value: (decode_segments(value), value)
    with Follower(connector, topic, decode, feed=feed, max_poll_records=1) as follower:
        while True:
            for message in follower.poll():
                yield message
                heard_at, hint_at = time.monotonic(), math.inf
            if follower.has_caught_up():
                yield None
            if time.monotonic() > hint_at:
                hint_at = math.inf
                advice = why_silent(connector, feed) or "check that `spaam serve` runs"
                log.warning("nothing of %r so far; %s. Waiting on", feed, advice)
            if timeout_s is not None and time.monotonic() - heard_at > timeout_s:
                advice = why_silent(connector, feed) or "Check that `spaam serve` runs, or give --until now"
                raise InputError(
                    f"the feed {feed!r} has not ended, and nothing came for {timeout_s:g} s. {advice}"
                )
