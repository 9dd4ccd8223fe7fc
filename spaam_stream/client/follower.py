"""The one way to read a topic as it grows."""

import logging
import math
import threading
import time
from collections.abc import Callable, Container, Iterator
from typing import Any, Generic, Literal, Self, TypeVar

from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError

from spaam_core.data.errors import InputError
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.failures import KafkaUnavailableError, explain, is_denial
from spaam_stream.kafka.group.owner import back_off
from spaam_stream.kafka.reading import partitions_of
from spaam_stream.kafka.workarounds import Consumer
from spaam_stream.messages.forms import is_newer

Start = Literal["earliest", "latest"]
T = TypeVar("T")

# How soon a reader notices that it should stop.
_POLL_S = 0.2
# A poll looks the same whether the topic is quiet or the broker is dead, so a quiet reader asks this often.
_PROBE_S = 1.0
_PROBE_PATIENCE_MS = 4000

log = logging.getLogger(__name__)


class Follower(Generic[T]):
    """Reads `topic`, also if it is made or gains partitions later. A bad message is logged and skipped.

    `decode` turns a message into what is yielded, or into None to leave it out. `feed` and `partitions`
    narrow what is read. With `group`, `keep_place` stores the place in Kafka, and `start` holds only the
    first time. `options` go to the consumer.

    `away` says that Kafka does not answer, and `trouble` what last went wrong, or is empty while all is well.
    `skipped` counts the bad messages, and `last_skipped` describes the latest. `heard_at` is the monotonic
    time of Kafka's last answer, and `record` the Kafka record that is being dealt with.
    """

    def __init__(
        self,
        connector: Connector,
        topic: str,
        decode: Callable[[bytes], T | None],
        *,
        feed: str | None = None,
        start: Start = "earliest",
        group: str | None = None,
        partitions: Container[int] | None = None,
        stop: threading.Event | None = None,
        **options: Any,
    ) -> None:
        if start not in ("earliest", "latest"):
            raise ValueError(f"start is {start!r}; it must be 'earliest' or 'latest'")
        self.away = False
        self.trouble = self.last_skipped = ""
        self.skipped = 0
        self.record: Any = None
        self._connector, self._topic, self._decode = connector, topic, decode
        self._key = None if feed is None else feed.encode()
        self._start, self._group, self._partitions, self._options = start, group, partitions, options
        self._stop = stop or threading.Event()
        self._consumer: Consumer | None = None
        self._next_offsets: dict[TopicPartition, int] = {}
        self._unkept: set[TopicPartition] = set()
        self._first_ends: dict[TopicPartition, int] = {}
        self.heard_at = -math.inf
        self._skips_newer = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def open(self) -> Consumer:
        """Connect now, which fixes where "latest" is. Otherwise the first poll does it."""
        if self._consumer is None:
            self._consumer = self._connector.consumer(group_id=self._group, **self._options)
            self._assign(self._consumer, self._consumer.count_partitions(self._topic))
        return self._consumer

    def close(self) -> None:
        """A later poll connects again, and goes on after the last message that was dealt with."""
        consumer, self._consumer = self._consumer, None
        if consumer is not None:
            consumer.close()

    def has_caught_up(self) -> bool:
        """Whether all has been read that the topic held when it was first found."""
        position = self.open().position
        return all((position(each, _POLL_S * 1000) or 0) >= end for each, end in self._first_ends.items())

    def poll(self) -> Iterator[T]:
        """What comes within a moment. It raises for a refusal or a newer version, but not for an outage."""
        consumer = self.open()
        if time.monotonic() - self.heard_at > _PROBE_S:
            self._probe(consumer)
        if not consumer.assignment():
            self._stop.wait(_POLL_S)
            return
        for partition, records in consumer.poll(_POLL_S * 1000).items():
            self._note_answer()
            for record in records:
                if self._key in (None, record.key):
                    self.record = record
                    if (message := self._decoded(record)) is not None:
                        yield message
                    self._unkept.add(partition)
                self._next_offsets[partition] = record.offset + 1
            self._assign(consumer, len(consumer.partitions_for_topic(self._topic)))

    def keep_place(self) -> None:
        """Store for the group, if there is one, that all so far has been dealt with."""
        if self._group and self._unkept:
            self.open().commit({p: OffsetAndMetadata(self._next_offsets[p], "", -1) for p in self._unkept})
        self._unkept.clear()

    def run(self, handle: Callable[[T], object], settle: Callable[[], bool] = lambda: True) -> None:
        """Give each message to `handle` until `stop` is set. Every failure is logged and tried again.

        `settle` is called after each poll, and says whether the place may be kept.
        """
        self._skips_newer, waits = True, back_off()
        while not self._stop.is_set():
            try:
                for message in self.poll():
                    try:
                        handle(message)
                    except Exception as error:  # It would fail again, and hold up all behind it.
                        self._skip(error)
                if settle():
                    self.keep_place()
                waits = back_off()
            except Exception as error:  # Nothing else would start this reader again.
                self._note_failure(error)
                self.close()
                self._stop.wait(next(waits))
        self.close()

    def _probe(self, consumer: Consumer) -> None:
        try:
            count = consumer.count_partitions(self._topic, _PROBE_PATIENCE_MS)
        except KafkaError as error:
            if is_denial(error):
                raise
            self._note_failure(error)
        else:
            self._note_answer()
            self._assign(consumer, count)

    def _assign(self, consumer: Consumer, count: int) -> None:
        """A key does not tell where a feed lies, since it stays in its partition when others are added."""
        known = consumer.assignment()
        added = [
            each
            for each in partitions_of(self._topic, count)
            if each not in known and (self._partitions is None or each.partition in self._partitions)
        ]
        if added:
            consumer.assign([*known, *added])
            ends = consumer.end_offsets(added)
            self._first_ends = self._first_ends or ends
            for partition in added:
                self._seek(consumer, partition, ends[partition])
            if self._start == "latest":
                self.keep_place()
        self._start = "earliest"  # All that a topic or partition made from now on will hold is new.

    def _seek(self, consumer: Consumer, partition: TopicPartition, end: int) -> None:
        offset = self._next_offsets.get(partition)
        if offset is None and self._group:
            offset = consumer.committed(partition)
        if offset is None and self._start == "latest":
            offset = self._next_offsets[partition] = end
            self._unkept.add(partition)
        if offset is None:
            consumer.seek_to_beginning(partition)
        else:
            consumer.seek(partition, offset)

    def _decoded(self, record: Any) -> T | None:
        try:
            return None if record.value is None else self._decode(record.value)
        except InputError as error:
            if is_newer(record.value) and not self._skips_newer:
                raise
            self._skip(error, f" at offset {record.offset} of partition {record.partition}")
            return None

    def _skip(self, error: Exception, where: str = "") -> None:
        self.skipped += 1
        self.last_skipped = f"a message of {self._topic}{where}: {explain(error)}"
        log.error("skipping %s", self.last_skipped, exc_info=not isinstance(error, InputError))

    def _note_answer(self) -> None:
        self.away, self.trouble, self.heard_at = False, "", time.monotonic()

    def _note_failure(self, error: Exception) -> None:
        if not self.trouble:
            log.warning("cannot read %s; retrying: %s", self._topic, explain(error))
        self.trouble = explain(error)
        self.away = isinstance(error, KafkaError | KafkaUnavailableError) and not is_denial(error)
