"""A partition's state in Kafka: written in transactions, and read back by the next owner."""

import logging
import zlib
from typing import Any

from kafka import ConsumerGroupMetadata, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition

from spaam_core.data.errors import SnapshotError
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.reading import stretch
from spaam_stream.kafka.state.manifest import (
    MANIFEST_KEY,
    Chunks,
    Manifest,
    chunk_key,
    decode_state,
    encode_state,
)
from spaam_stream.kafka.workarounds import confirm, discard, within
from spaam_stream.messages.arrow import headers_of
from spaam_stream.messages.output import MAX_MESSAGE_BYTES
from spaam_stream.messages.topics import Role
from spaam_stream.settings.sections import ServiceSettings

# The latest manifest and its commit marker are the last two offsets, unless a transaction was aborted.
_FIRST_LOOK_BACK = 2

log = logging.getLogger(__name__)


class Store:
    """After any error here, drop the store and all state in memory, and restore.

    The library would send an aborted transaction's offsets again with the next one, and after a time-out
    nobody knows whether the transaction was committed.
    """

    def __init__(
        self, connector: Connector, role: Role, partition: int, timeout_s: float, **sending: Any
    ) -> None:
        """`sending` has further options of the producer."""
        assert role.state is not None
        self._connector, self._group, self._timeout_s = connector, role.group, timeout_s
        self._input = TopicPartition(role.input, partition)
        self._state = TopicPartition(role.state, partition)
        self._sent: list[Any] = []
        self._sending = sending
        self._producer = self._open_producer()

    def _open_producer(self) -> KafkaProducer:
        # One id for each partition, whoever holds it: its next owner fences the one before.
        name = f"{self._input.topic}-{self._input.partition}"
        return self._connector.transactional_producer(name, self._timeout_s, **self._sending)

    def take_over(self) -> None:
        """Fence the previous owner and settle its open transaction. Only then is the state worth reading."""
        self._producer.init_transactions()

    def close(self) -> None:
        discard(self._producer)

    def restore(self) -> tuple[Manifest | None, dict[str, bytes | SnapshotError]]:
        with self._connector.consumer(isolation_level="read_uncommitted") as consumer:
            end = consumer.end_offsets([self._state], self._timeout_s * 1000)[self._state]
        with self._connector.consumer(fetch_max_wait_ms=20) as consumer:
            manifest = latest_manifest(consumer, self._state, end, self._timeout_s)
            records = manifest.open if manifest else {}
            return manifest, {
                name: self._snapshot(consumer, record.snapshot)
                for name, record in records.items()
                if record.snapshot
            }

    def manifest_from_group(self) -> Manifest | None:
        """If the state topic is lost, the group's offset still says where to go on, and with which ids."""
        with self._connector.consumer(group_id=self._group) as consumer:
            committed = consumer.committed(self._input, metadata=True, timeout_ms=self._timeout_s * 1000)
        if committed is None:
            return None
        log.warning("no state; going on from the group's offset", extra={"partition": self._input.partition})
        return Manifest(
            committed.offset, id_floor=int(committed.metadata) if committed.metadata.isdecimal() else 0
        )

    def begin(self) -> None:
        self._producer.begin_transaction()

    def send(self, topic: str, key: bytes | None, value: bytes | None, partition: int | None = None) -> Any:
        headers = [] if topic == self._state.topic else headers_of(value)
        self._sent.append(self._producer.send(topic, value, key, headers, partition))
        return self._sent[-1]

    def save_snapshot(self, feed: str, snapshot: bytes | None, previous: Chunks | None) -> Chunks | None:
        data, topic, partition = snapshot or b"", self._state.topic, self._state.partition
        sent = [
            self.send(topic, chunk_key(feed, index), data[start : start + MAX_MESSAGE_BYTES], partition)
            for index, start in enumerate(range(0, len(data), MAX_MESSAGE_BYTES))
        ]
        for index in range(len(sent), previous.count if previous else 0):
            self.send(topic, chunk_key(feed, index), None, partition)
        return Chunks(sent[0].get(self._timeout_s).offset, len(sent), zlib.crc32(data)) if sent else None

    def commit(self, manifest: Manifest, generation: ConsumerGroupMetadata) -> None:
        self.send(self._state.topic, MANIFEST_KEY, encode_state(manifest), self._state.partition)
        self._await_sends()
        offset = OffsetAndMetadata(manifest.oldest_offset, str(manifest.id_ceiling), -1)
        within(self._timeout_s, self._producer.send_offsets_to_transaction, {self._input: offset}, generation)
        within(self._timeout_s, self._producer.commit_transaction)

    def _await_sends(self) -> None:
        confirm(self._sent, self._timeout_s)
        self._sent.clear()

    def _snapshot(self, consumer: KafkaConsumer, chunks: Chunks) -> bytes | SnapshotError:
        records = stretch(
            consumer, self._state, chunks.first_offset, chunks.first_offset + chunks.count, self._timeout_s
        )
        data = b"".join(record.value or b"" for record in records)
        return data if zlib.crc32(data) == chunks.checksum else SnapshotError("a part is missing or damaged")


def latest_manifest(
    consumer: KafkaConsumer, state: TopicPartition, end: int, timeout_s: float
) -> Manifest | None:
    beginning = consumer.beginning_offsets([state], timeout_s * 1000)[state] if end else 0
    look_back = _FIRST_LOOK_BACK
    while end > beginning:
        start = max(beginning, end - look_back)
        records = stretch(consumer, state, start, end, timeout_s)
        if found := [record.value for record in records if record.key == MANIFEST_KEY and record.value]:
            try:
                return decode_state(found[-1], Manifest)
            except SnapshotError as error:
                raise SnapshotError(
                    f"cannot read partition {state.partition} of {state.topic}: {error}"
                ) from None
        end, look_back = start, 4 * look_back
    return None


def unusable_snapshot(feed: str, error: SnapshotError, settings: ServiceSettings) -> None:
    """Raise, unless the user has chosen to go on without it."""
    if settings.bad_snapshot == "refuse":
        raise SnapshotError(
            f"cannot resume the feed {feed!r} from its snapshot: {error}. Undo the change, or give "
            "--bad-snapshot discard to end its tracks and go on with new ones"
        ) from None
    log.error("discarding a snapshot", extra={"feed": feed, "cause": str(error)})
