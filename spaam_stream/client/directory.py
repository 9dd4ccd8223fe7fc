"""Which feeds there are, how they fare, and what was refused: all read from Kafka, with no service asked."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import msgspec
from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from spaam_core.data.errors import InputError, SpaamError
from spaam_stream.kafka.connection import Connector, explained
from spaam_stream.kafka.reading import ends_of, stretch
from spaam_stream.kafka.state.manifest import Manifest
from spaam_stream.kafka.state.store import latest_manifest
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.topics import no_such
from spaam_stream.messages.types import DeadLetter

_TIMEOUT_S = 30.0
# Of each partition, only the latest messages are read: so many, and about so much.
_TAIL_MESSAGES = 512
_TAIL_BYTES = 32 * 2**20
# A feed is refused if so many of its latest frames were, or all.
_REFUSED_IN_A_ROW = 3
_CLOSED = {"end": "ended", "idle": "idle"}


@dataclass
class FeedStatus:
    """`state` is waiting (for a service), live, refused, ended, idle, or closed if it is not known which.

    `delay_s` is the age of its oldest frame that is not final. Times are Kafka's, in seconds since 1970.
    """

    feed: str
    state: str = "closed"
    last_frame_at: float | None = None
    delay_s: float | None = None
    rejections: dict[str, int] = field(default_factory=dict)


class _Head(msgspec.Struct):
    """As much of a frame or of segments as is needed here."""

    feed: str
    closed: Any = None
    frame: Any = msgspec.UNSET


def require_prefix(connector: Connector) -> None:
    """Raise, with the prefixes that are in use, if this one is not."""
    with explained(), connector.admin() as admin:
        names = admin.list_topics()
    if not set(connector.topics) & set(names):
        others = {name.rpartition(".")[0] for name in names if name.endswith((".frames", ".segments"))}
        raise InputError(f"Kafka has {no_such('topic prefix', connector.settings.topic_prefix, others)}")


def why_silent(connector: Connector, feed: str | None) -> str | None:
    """For a reader that has got nothing: what it may have mistyped, if that can be told."""
    try:
        require_prefix(connector)
        if feed is not None:
            known = {each.feed: each.state for each in feeds(connector) if each.feed}
            if feed not in known:
                return f"Kafka has {no_such('feed', feed, known)}"
            if known[feed] == "refused":
                return f"the frames of {feed!r} are refused; `spaam dead-letters` says why"
    except InputError as error:
        return str(error)
    except (SpaamError, KafkaError):  # A reader need not have the right to see more.
        pass
    return None


def dead_letters(connector: Connector, since_s: float) -> Iterator[tuple[float, DeadLetter]]:
    """Those of the last so many seconds, each with its time, a partition after another."""
    since_ms = max(0, int(1000 * (time.time() - since_s)))
    with explained(), connector.consumer(fetch_max_wait_ms=20, max_poll_records=200) as consumer:
        for partition, end in ends_of(consumer, connector.topics.dead_letters).items():
            first = consumer.offsets_for_times({partition: since_ms})[partition]
            for record in stretch(consumer, partition, first.offset if first else end, end, _TIMEOUT_S):
                with suppress(InputError):
                    yield record.timestamp / 1000, decode_message(record.value or b"", DeadLetter)


def feeds(connector: Connector, since_s: float = 86_400) -> list[FeedStatus]:
    """By name. Rejections are those of the last `since_s`."""
    found: dict[str, FeedStatus] = {}
    rejections: dict[str, Counter[str]] = defaultdict(Counter)
    refused = set()
    for _, letter in dead_letters(connector, since_s):
        rejections[letter.feed or ""][letter.reason] += 1
        if letter.reason != "bad_detections":  # The rest of such a frame is tracked.
            refused.add((letter.partition, letter.offset))
    topics = connector.topics
    with explained(), connector.bounded_consumer() as consumer:
        states = {each.partition: (each, end) for each, end in ends_of(consumer, topics.state).items()}
        for partition, end in ends_of(consumer, topics.frames).items():
            state = states.get(partition.partition)
            manifest = (state and latest_manifest(consumer, *state, _TIMEOUT_S)) or Manifest()
            for status in _in_partition(consumer, partition, end, manifest, refused):
                # A feed that has moved is known to two partitions.
                found[status.feed] = max(status, found.get(status.feed, status), key=_recency)
        for partition, end in ends_of(consumer, topics.segments).items():
            for _, _, head in _tail(consumer, partition, end):
                if head.feed in found and found[head.feed].state == "closed":
                    found[head.feed].state = _CLOSED.get(str(head.closed), "closed")
    for name, counts in rejections.items():
        found.setdefault(name, FeedStatus(name, "refused")).rejections = dict(counts.most_common())
    return [found[name] for name in sorted(found)]


def _in_partition(
    consumer: KafkaConsumer,
    partition: TopicPartition,
    end: int,
    manifest: Manifest,
    refused: set[tuple[int, int]],
) -> Iterator[FeedStatus]:
    frames: dict[str, list[tuple[int, float]]] = {name: [] for name in (*manifest.closed, *manifest.open)}
    for offset, stamp_s, head in _tail(consumer, partition, end):
        if head.frame is not msgspec.UNSET or head.feed not in frames:
            frames.setdefault(head.feed, []).append((offset, stamp_s))
    for name, own in frames.items():
        record = manifest.open.get(name)
        status = FeedStatus(name, "live" if record else "closed", own[0][1] if own else None)
        read_until = record.next_offset if record else manifest.next_offset
        verdicts = [(partition.partition, offset) in refused for offset, _ in own if offset < read_until]
        unread = [stamp_s for offset, stamp_s in own if offset >= read_until]
        if verdicts and all(verdicts[:_REFUSED_IN_A_ROW]):
            status.state = "refused"
        elif record and record.oldest_offset < record.next_offset:
            oldest = next(_records(consumer, partition, record.oldest_offset, record.oldest_offset + 1), None)
            status.delay_s = oldest and max(0.0, time.time() - oldest.timestamp / 1000)
        elif unread:
            status.state, status.delay_s = "live" if record else "waiting", max(0.0, time.time() - unread[-1])
        yield status


def _recency(status: FeedStatus) -> tuple[float, bool]:
    return status.last_frame_at or 0.0, status.state != "closed"


def _records(consumer: KafkaConsumer, partition: TopicPartition, start: int, end: int) -> Iterator[Any]:
    beginning = consumer.beginning_offsets([partition], _TIMEOUT_S * 1000)[partition]
    return stretch(consumer, partition, max(start, beginning), end, _TIMEOUT_S)


def _tail(consumer: KafkaConsumer, partition: TopicPartition, end: int) -> Iterator[tuple[int, float, _Head]]:
    """The offset, time and head of the latest messages, the newest first."""
    stop, count, size = max(0, end - _TAIL_MESSAGES), 8, 0
    while end > stop and size < _TAIL_BYTES:
        heads = []
        for record in _records(consumer, partition, max(stop, end - count), end):
            size += len(record.value or b"")
            with suppress(InputError):
                head = decode_message(record.value or b"", _Head)
                heads.append((record.offset, record.timestamp / 1000, head))
        yield from reversed(heads)
        end, count = end - count, 2 * count
