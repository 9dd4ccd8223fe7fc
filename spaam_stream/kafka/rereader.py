"""Reads single messages of a partition again: after a restore, or when a backlog did not fit in memory."""

import threading
from collections import deque
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import OffsetOutOfRangeError

from spaam_stream.kafka.background import Stopped
from spaam_stream.kafka.connection import Connector

# A seek waits for the fetch that is under way.
_FETCH_WAIT_MS = 50
# Reading through so many messages of other feeds is cheaper than a seek and a new fetch.
_MAX_SKIP = 64


class Rereader:
    def __init__(self, connector: Connector, partition: TopicPartition, stopped: threading.Event) -> None:
        self._connector, self._partition, self._stopped = connector, partition, stopped
        self._consumer: KafkaConsumer | None = None
        self._polled: deque[Any] = deque()
        self._next_offset: int | None = None

    def read(self, offset: int) -> Any | None:
        """The record, or None if Kafka no longer has it."""
        if self._consumer is None:
            self._consumer = self._connector.consumer(
                auto_offset_reset="none", fetch_max_wait_ms=_FETCH_WAIT_MS
            )
            self._consumer.assign([self._partition])
        if self._next_offset is None or not 0 <= offset - self._next_offset <= _MAX_SKIP:
            self._consumer.seek(self._partition, offset)
            self._polled.clear()
        self._next_offset = offset + 1
        while not self._stopped.is_set():
            while self._polled and self._polled[0].offset < offset:
                self._polled.popleft()
            if self._polled:
                return self._polled.popleft() if self._polled[0].offset == offset else None
            position = self._consumer.position(self._partition, 0)
            if position is not None and position > offset:
                return None
            try:
                self._polled.extend(self._consumer.poll(200).get(self._partition, ()))
            except OffsetOutOfRangeError:
                self._next_offset = None
                return None if position == offset else self.read(offset)
            if not self._polled and self._ends_before(self._consumer, offset):
                self._next_offset = None
                return None
        raise Stopped

    def _ends_before(self, consumer: KafkaConsumer, offset: int) -> bool:
        """As a topic that was replaced may. The end that came with the last fetch can be out of date."""
        fetched_end = consumer.highwater(self._partition)
        if fetched_end is None or fetched_end > offset:
            return False
        return bool(consumer.end_offsets([self._partition])[self._partition] <= offset)

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
        self._consumer, self._next_offset = None, None
        self._polled.clear()
