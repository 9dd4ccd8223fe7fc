"""A typed reader of what the service publishes."""

import logging
import threading
import time
from collections.abc import Iterator
from functools import reduce
from typing import Literal, Self

from kafka import OffsetAndMetadata

from spaam_stream.client.directory import why_silent
from spaam_stream.kafka.connection import Connector, explained
from spaam_stream.kafka.reading import follow
from spaam_stream.messages.events import Event, decode_event
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.output import decode_provisional, decode_segments
from spaam_stream.messages.results import Positions, Segment, SegmentBatch, Track
from spaam_stream.messages.types import DeadLetter
from spaam_stream.settings.config import load_config
from spaam_stream.settings.sections import KafkaSettings

Start = Literal["earliest", "latest"]

# How soon a reader notices `close` or a time-out, and a topic that has just been made.
_POLL_S = 0.2
_TOPIC_WAIT_S = 0.5
_HINT_AFTER_S = 30.0  # A live feed's first segments come after its lag.

log = logging.getLogger(__name__)


class Client:
    """Reads one feed, or all of them.

    `kafka` is an address such as "localhost:9092", or full settings. What it leaves open, such as TLS and
    passwords, comes from the SPAAM_* variables.

    Every method takes the same options. `start` is where reading begins: at the oldest message that Kafka
    still has, or at the next new one. With `timeout_s`, reading stops after so long without a message. With
    `group`, the place is kept in Kafka under that name, and a later reader of that name goes on from there:
    after a crash it repeats at most the message it was working on.
    """

    def __init__(self, kafka: str | KafkaSettings | None = None) -> None:
        if not isinstance(kafka, KafkaSettings):
            kafka = load_config(flags={"bootstrap_servers": kafka}).kafka
        self._connector = Connector(kafka)
        self._closed = threading.Event()
        self._explained: set[str | None] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End every reading loop. It may be called from another thread."""
        self._closed.set()

    def tracks(
        self,
        feed: str | None = None,
        *,
        start: Start = "earliest",
        timeout_s: float | None = None,
        group: str | None = None,
        max_points: int | None = None,
    ) -> Iterator[Track]:
        """Each track, every time it grows, waits or ends: the same object, which is forgotten after its end.

        `max_points` keeps only so many of a track's latest points.
        """
        feeds: dict[str, dict[int, Track]] = {}
        for batch in self.batches(feed, start=start, timeout_s=timeout_s, group=group):
            live = feeds.setdefault(batch.feed, {})
            for segment in batch:
                yield _grow(live, segment, batch.lonlat, max_points)
            if batch.closed:
                for track in feeds.pop(batch.feed).values():
                    track.ended, track.new_points = True, []
                    track.end_reason, track.waiting_since = "closed", None
                    yield track

    def segments(
        self,
        feed: str | None = None,
        *,
        start: Start = "earliest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[Segment]:
        """Each committed segment, in order within its feed."""
        for batch in self.batches(feed, start=start, timeout_s=timeout_s, group=group):
            yield from batch

    def batches(
        self,
        feed: str | None = None,
        *,
        start: Start = "earliest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[SegmentBatch]:
        """Committed segments as columns, a message at a time: the fast form, for whole cities."""
        for value in self._values(self._connector.topics.segments, feed, start, timeout_s, group):
            yield decode_segments(value)

    def events(
        self,
        feed: str | None = None,
        *,
        start: Start = "earliest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[Event]:
        """Each event that `spaam alerts` has committed."""
        return map(decode_event, self._values(self._connector.topics.events, feed, start, timeout_s, group))

    def dead_letters(
        self,
        feed: str | None = None,
        *,
        start: Start = "earliest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[DeadLetter]:
        """Each message that the service refused, and why."""
        for value in self._values(self._connector.topics.dead_letters, feed, start, timeout_s, group):
            yield decode_message(value, DeadLetter)

    def provisional(
        self,
        feed: str | None = None,
        *,
        start: Start = "latest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[Positions]:
        """The provisional positions of each frame. A frame of which a part was lost is left out."""
        begun: dict[str, list[Positions]] = {}
        for value in self._values(self._connector.topics.provisional, feed, start, timeout_s, group):
            positions, part, parts = decode_provisional(value)
            pieces = [p for p in begun.pop(positions.feed, []) if part and p.time == positions.time]
            pieces.append(positions)
            if len(pieces) == part + 1 == parts:
                yield reduce(Positions.followed_by, pieces)
            elif len(pieces) == part + 1:
                begun[positions.feed] = pieces

    def _values(
        self, topic: str, feed: str | None, start: Start, timeout_s: float | None, group: str | None
    ) -> Iterator[bytes]:
        """It warns if nothing has come after a while, or by the time-out, and a name may be to blame."""
        hint = threading.Timer(_HINT_AFTER_S, self._explain_silence, [feed])
        hint.daemon = True
        hint.start()
        try:
            for value in self._read(topic, feed, start, timeout_s, group):
                self._explained.add(feed)
                yield value
        finally:
            hint.cancel()
        self._explain_silence(feed)

    def _explain_silence(self, feed: str | None) -> None:
        if feed not in self._explained and not self._closed.is_set():
            self._explained.add(feed)
            if mistake := why_silent(self._connector, feed):
                log.warning("nothing has come. %s", mistake)

    def _read(
        self, topic: str, feed: str | None, start: Start, timeout_s: float | None, group: str | None
    ) -> Iterator[bytes]:
        if start not in ("earliest", "latest"):
            raise ValueError(f"start is {start!r}; it must be 'earliest' or 'latest'")
        patience = float("inf") if timeout_s is None else timeout_s
        key = None if feed is None else feed.encode()
        deadline = time.monotonic() + patience
        while not self._connector.partition_count(topic):
            start = "earliest"  # All that a topic made from now on will hold is new.
            if self._closed.wait(_TOPIC_WAIT_S) or time.monotonic() > deadline:
                return
        with explained(), self._connector.consumer(group_id=group, auto_offset_reset=start) as consumer:
            deadline = time.monotonic() + patience
            while not self._closed.is_set() and time.monotonic() < deadline:
                follow(consumer, topic)
                for partition, records in consumer.poll(_POLL_S * 1000).items():
                    for record in records:
                        if record.value is not None and key in (None, record.key):
                            yield record.value
                            if group:
                                consumer.commit({partition: OffsetAndMetadata(record.offset + 1, "", -1)})
                            deadline = time.monotonic() + patience


def _grow(live: dict[int, Track], segment: Segment, lonlat: bool, max_points: int | None) -> Track:
    track = live.pop(segment.track_id, None) or Track(segment.feed, segment.track_id, lonlat, segment.starts)
    track.new_points, track.ended = segment.points, segment.ends
    track.end_reason, track.waiting_since = segment.end_reason, segment.waiting_since
    if segment.points:
        track.track_class = str(segment.points[-1].attributes.get("track_class", track.track_class))
    track.points += segment.points
    if max_points is not None:
        del track.points[: max(0, len(track.points) - max_points)]
    if not track.ended:
        live[track.track_id] = track
    return track
