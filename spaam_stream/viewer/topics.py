"""Fills a live view from Kafka."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

from spaam_stream.client.follower import Follower, Start
from spaam_stream.client.reader import whole_frames
from spaam_stream.kafka.connection import Connector, KafkaUnavailableError, explained
from spaam_stream.kafka.workarounds import limit_this_thread
from spaam_stream.messages.events import EarlyEvent, Event, decode_early, decode_event
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.frames import Envelope, Refusal, open_envelope, refusing_the_unforeseen
from spaam_stream.messages.output import decode_segments
from spaam_stream.messages.results import Positions, SegmentBatch
from spaam_stream.messages.types import DeadLetter
from spaam_stream.settings.sections import KafkaSettings
from spaam_stream.viewer.backlog import Message
from spaam_stream.viewer.journal import MAX_EVENTS, Bookmark
from spaam_stream.viewer.live import LiveFeeds

# A reader that is still connecting cannot be interrupted, and is not worth waiting for.
_LEAVE_S = 1.0
# A broker that is well answers a new client sooner than this.
_FIRST_ANSWER_S = 5.0
# A skipped message is named on the page for so long. The log keeps it.
_SKIPPED_NOTICE_S = 60.0
_REREAD_TIMEOUT_S = 30.0


@contextmanager
def following(
    kafka: KafkaSettings, feeds: LiveFeeds, start: Start = "latest", only: str | None = None
) -> Iterator[list[Follower[Any]]]:
    """Within the block, fill `feeds` from the topics: all feeds, or `only` one. `start` is for segments."""
    readers = _Readers(Connector(kafka), feeds, start, only)
    try:
        yield list(readers.followers.values())
    finally:
        readers.stop.set()
        deadline = time.monotonic() + _LEAVE_S
        for thread in readers.threads:
            thread.join(max(deadline - time.monotonic(), 0))


class _Readers:
    """A thread for each topic. The map needs only the first two, so an account may lack the others."""

    def __init__(self, connector: Connector, feeds: LiveFeeds, start: Start, only: str | None) -> None:
        self.stop = threading.Event()
        self._connector, self._feeds = connector, feeds
        self._answer_by = time.monotonic() + _FIRST_ANSWER_S
        self._skips: dict[str, tuple[int, float]] = {}
        # Events and dead letters from before the viewer started explain the present.
        jobs: dict[str, tuple[Callable[[bytes], Any], Start, Callable[[Any], None]]] = {
            "segments": (decode_segments, start, self._add_batch),
            "provisional": (whole_frames(), "latest", self._add_positions),
            "frames": (self._open, "latest", self._add_frame),
            "events": (decode_event, "earliest", self._add_event),
            "early_events": (decode_early, "earliest", self._add_early),
            "dead_letters": (partial(decode_message, kind=DeadLetter), "earliest", self._add_letter),
        }
        self.followers = {
            kind: Follower(
                connector, getattr(connector.topics, kind), decode, feed=only, start=at, stop=self.stop
            )
            for kind, (decode, at, _) in jobs.items()
        }
        self.threads = [
            threading.Thread(target=self._read, args=(kind, handle), name=kind, daemon=True)
            for kind, (_, _, handle) in jobs.items()
        ]
        feeds.problems = self._problems
        feeds.journal.reread = lru_cache(8)(self._reread)
        for thread in self.threads:
            thread.start()

    def _read(self, kind: str, handle: Callable[[Any], None]) -> None:
        if kind == "frames":  # Any producer may write there, with any compression.
            limit_this_thread(self._connector.max_batch_bytes)
        self.followers[kind].run(handle)

    def _problems(self) -> dict[str, str]:
        """By the kind of topic, why it cannot be read; and under "kafka", why none can."""
        now, problems = time.monotonic(), {}
        for kind, follower in self.followers.items():
            if self._skips.setdefault(kind, (0, -math.inf))[0] != follower.skipped:
                self._skips[kind] = follower.skipped, now
            if follower.trouble and not follower.away:
                problems[kind] = f"The {kind.replace('_', ' ')} topic cannot be read: {follower.trouble}"
            elif now - self._skips[kind][1] < _SKIPPED_NOTICE_S:
                problems[kind] = f"Skipped {follower.last_skipped}"
        needed = self.followers["segments"], self.followers["provisional"]
        if away := [follower.trouble for follower in needed if follower.away]:
            problems["kafka"] = away[0]
        elif now > self._answer_by and not any(each.heard_at > 0 or each.trouble for each in needed):
            problems["kafka"] = f"No answer has come from {self._connector.settings.bootstrap_servers}"
        return problems

    def _add_batch(self, batch: SegmentBatch) -> None:
        self._feeds.backlog.add_answer(batch.feed, Message(None, batch.input_partition, batch.input_offset))
        self._feeds.add_final(batch.feed, batch.segments, batch.lonlat, batch.closed)

    def _add_positions(self, frame: Positions) -> None:
        self._feeds.backlog.add_answer(frame.feed, Message(frame.frame))
        self._feeds.add_provisional(frame.feed, frame.points, frame.lonlat, frame.effort, frame.sighting)

    def _open(self, value: bytes) -> Envelope | None:
        """A frame that cannot be read is the service's to report."""
        most_bytes = self._connector.settings.max_message_bytes
        try:
            with refusing_the_unforeseen():
                return open_envelope(value, most_bytes, most_bytes)
        except Refusal:
            return None

    def _add_frame(self, frame: Envelope) -> None:
        record = self.followers["frames"].record
        if frame.body is not None:
            self._feeds.backlog.add_frame(frame.feed, Message(frame.number, record.partition, record.offset))

    def _add_event(self, event: Event) -> None:
        record = self.followers["events"].record
        self._feeds.journal.add_event(event, (record.partition, record.offset))

    def _add_early(self, events: list[EarlyEvent]) -> None:
        for event in events:
            self._feeds.journal.add_event(event)

    def _add_letter(self, letter: DeadLetter) -> None:
        self._feeds.journal.add_dead_letter(letter, self.followers["dead_letters"].record.timestamp / 1000)
        if letter.feed is not None:
            self._feeds.backlog.add_answer(letter.feed, Message(None, letter.partition, letter.offset))

    def _reread(self, feed: str, page: Bookmark) -> list[Event]:
        topic, events = self._connector.topics.events, list[Event]()
        follower = Follower(self._connector, topic, decode_event, feed=feed, partitions=[page.partition])
        deadline = time.monotonic() + _REREAD_TIMEOUT_S
        with explained(), follower:
            consumer = follower.open()
            for partition in consumer.assignment():
                consumer.seek(partition, page.offset)
            while len(events) < MAX_EVENTS and not follower.has_caught_up():
                if time.monotonic() > deadline:
                    raise KafkaUnavailableError(f"reading {topic} again took over {_REREAD_TIMEOUT_S:g} s")
                events += follower.poll()
        return events
