"""A typed reader of what the service publishes."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import chain
from typing import Self, TypeVar

from spaam_stream.client.directory import why_silent
from spaam_stream.client.follower import Follower, Start
from spaam_stream.kafka.connection import Connector, explained
from spaam_stream.messages.events import EarlyEvent, Event, decode_early, decode_event
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.output import decode_provisional, decode_segments
from spaam_stream.messages.results import Positions, Segment, SegmentBatch, Track
from spaam_stream.messages.types import DeadLetter
from spaam_stream.settings.config import load_config
from spaam_stream.settings.sections import KafkaSettings

T = TypeVar("T")

_HINT_AFTER_S = 30.0  # A live feed's first segments come after its lag.

log = logging.getLogger(__name__)


class Client:
    """Reads one feed, or all of them.

    `kafka` is an address such as "localhost:9092", or full settings. What it leaves open, such as TLS and
    passwords, comes from the SPAAM_* variables.

    Every method takes the same options. `start` is where reading begins: at the oldest message that Kafka
    still has, or at the next new one. With `timeout_s`, reading stops after so long without a message. With
    `group`, the place is kept in Kafka under that name, and a later reader of that name goes on from there:
    after a crash it repeats at most the message it was working on. A message that cannot be read is
    logged and skipped.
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
        return self._read(self._connector.topics.segments, decode_segments, feed, start, timeout_s, group)

    def events(
        self,
        feed: str | None = None,
        *,
        start: Start = "earliest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[Event]:
        """Each event that `spaam alerts` has committed."""
        return self._read(self._connector.topics.events, decode_event, feed, start, timeout_s, group)

    def early_events(
        self,
        feed: str | None = None,
        *,
        start: Start = "earliest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[EarlyEvent]:
        """Each early event twice: at once, and again when it is confirmed or withdrawn."""
        topic = self._connector.topics.early_events
        return chain.from_iterable(self._read(topic, decode_early, feed, start, timeout_s, group))

    def dead_letters(
        self,
        feed: str | None = None,
        *,
        start: Start = "earliest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[DeadLetter]:
        """Each message that the service refused, and why."""
        decode = partial(decode_message, kind=DeadLetter)
        return self._read(self._connector.topics.dead_letters, decode, feed, start, timeout_s, group)

    def provisional(
        self,
        feed: str | None = None,
        *,
        start: Start = "latest",
        timeout_s: float | None = None,
        group: str | None = None,
    ) -> Iterator[Positions]:
        """The provisional positions of each frame. A frame of which a part was lost is left out."""
        return self._read(self._connector.topics.provisional, whole_frames(), feed, start, timeout_s, group)

    def _read(
        self,
        topic: str,
        decode: Callable[[bytes], T | None],
        feed: str | None,
        start: Start,
        timeout_s: float | None,
        group: str | None,
    ) -> Iterator[T]:
        """It warns if nothing has come after a while, or by the time-out, and a name may be to blame."""
        follower = Follower(
            self._connector,
            topic,
            decode,
            feed=feed,
            start=start,
            group=group,
            stop=self._closed,
            max_poll_records=1 if group else 8,  # A group's place is kept after each poll.
        )
        patience_s = math.inf if timeout_s is None else timeout_s
        with explained(), follower:
            follower.open()
            heard_at = time.monotonic()
            while not self._closed.is_set() and time.monotonic() - heard_at < patience_s:
                for message in follower.poll():
                    self._explained.add(feed)
                    yield message
                    heard_at = time.monotonic()
                follower.keep_place()
                if time.monotonic() - heard_at > _HINT_AFTER_S:
                    self._explain_silence(feed)
        self._explain_silence(feed)

    def _explain_silence(self, feed: str | None) -> None:
        if feed not in self._explained and not self._closed.is_set():
            self._explained.add(feed)
            if mistake := why_silent(self._connector, feed):
                log.warning("nothing has come. %s", mistake)


def whole_frames() -> Callable[[bytes], Positions | None]:
    """A decoder of provisional messages. It gives a frame at its last part, unless a part was lost."""
    begun: dict[str, list[Positions]] = {}

    def decode(value: bytes) -> Positions | None:
        positions, part, parts = decode_provisional(value)
        pieces = [each for each in begun.pop(positions.feed, []) if part and each.time == positions.time]
        pieces.append(positions)
        if len(pieces) == part + 1 == parts:
            return reduce(Positions.followed_by, pieces)
        if len(pieces) == part + 1:
            begun[positions.feed] = pieces
        return None

    return decode


def _grow(live: dict[int, Track], segment: Segment, lonlat: bool, max_points: int | None) -> Track:
    track = live.pop(segment.track_id, None) or Track(segment.feed, segment.track_id, lonlat, segment.starts)
    track.new_points, track.ended = segment.points, segment.ends
    track.end_reason, track.waiting_since = segment.end_reason, segment.waiting_since
    if segment.points:
        track.track_class = str(segment.points[-1].attributes.get("track_class", track.track_class))
    track.points += segment.points
    track.alternatives += segment.alternatives
    if max_points is not None:
        del track.points[: max(0, len(track.points) - max_points)]
        since = track.points[0].time if track.points else math.inf
        track.alternatives = [each for each in track.alternatives if each.time >= since]
    if not track.ended:
        live[track.track_id] = track
    return track
