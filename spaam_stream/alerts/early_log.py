"""One partition of the early events' topic, which is also the record of which of them are open.

An early event must not wait for its feed's state to be saved, so it goes in a small transaction of its own.
Its verdict goes in the transaction of the final events. The next owner reads both back.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import msgspec
from kafka import TopicPartition

from spaam_core.data.errors import InputError
from spaam_stream.kafka import provisioning
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.reading import stretch
from spaam_stream.kafka.workarounds import confirm, discard, within
from spaam_stream.messages.events import EarlyEvent, EarlyMessage
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.output import MAX_MESSAGE_BYTES
from spaam_stream.messages.topics import Role


class EarlyLog:
    """Making one makes the topic and the partition if need be. `next_offset` is past all that was sent."""

    def __init__(self, connector: Connector, partition: int, timeout_s: float) -> None:
        topic = connector.topics.early_events
        connector.create_topics(topic)
        with connector.admin() as admin:
            provisioning.widen_state(admin, Role("", connector.topics.segments, topic), partition + 1)
        self.next_offset = 0
        self._connector, self._own, self._timeout_s = connector, TopicPartition(topic, partition), timeout_s
        self._producer = connector.transactional_producer(
            f"{connector.topics.segments}-{partition}-early", timeout_s
        )

    def close(self) -> None:
        """Without waiting for what is unsent."""
        discard(self._producer)

    def take_over(self, offset: int) -> Iterator[tuple[EarlyMessage, int]]:
        """Fence the previous owner, and give each message from `offset` on, with its own offset."""
        self._producer.init_transactions()
        with self._connector.consumer(isolation_level="read_uncommitted") as consumer:
            self.next_offset = consumer.end_offsets([self._own])[self._own]
            beginning = consumer.beginning_offsets([self._own])[self._own]
        start = offset if beginning <= offset <= self.next_offset else beginning
        with self._connector.consumer(fetch_max_wait_ms=20) as consumer:
            for record in stretch(consumer, self._own, start, self.next_offset, self._timeout_s):
                with suppress(InputError):  # Nothing of ours is open in a message that is not ours.
                    yield decode_message(record.value or b"", EarlyMessage), record.offset

    def send(self, events: Sequence[EarlyEvent], frame_time: float) -> None:
        """Commit the early events of one frame. After an error, nobody knows whether that was done."""
        self._producer.begin_transaction()
        topic, partition = self._own
        key = events[0].feed.encode()
        sent = [
            self._producer.send(topic, value, key, partition=partition)
            for value in encoded(events, frame_time)
        ]
        confirm(sent, self._timeout_s)
        within(self._timeout_s, self._producer.commit_transaction)
        self.next_offset = sent[-1].get().offset + 1


def encoded(events: Sequence[EarlyEvent], frame_time: float | None = None) -> list[bytes]:
    """As few messages as hold these events of one feed."""
    value = msgspec.json.encode(EarlyMessage(feed=events[0].feed, frame_time=frame_time, events=list(events)))
    if len(value) <= MAX_MESSAGE_BYTES or len(events) == 1:
        return [value]
    half = len(events) // 2
    return encoded(events[:half], frame_time) + encoded(events[half:], frame_time)
