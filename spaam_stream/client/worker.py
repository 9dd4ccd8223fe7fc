"""What the consumers of segments share: reading one partition, batch by batch, until it is given up."""

import logging
import threading
from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from prometheus_client import Counter

from spaam_core.data.errors import InputError, SnapshotError
from spaam_stream.kafka.group.instance import Instance
from spaam_stream.messages.forms import is_newer
from spaam_stream.messages.output import Joiner
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.monitoring.metrics import InstanceMetrics

_POLL_MS = 200

log = logging.getLogger(__name__)


class ConsumerMetrics(InstanceMetrics):
    """Named `spaam_NAME_...`, so that a consumer that is ready cannot be taken for a service that is."""

    NAME: str

    def __init__(self) -> None:
        super().__init__()
        self.bad_messages = self._add(Counter, "bad_messages_total", "Messages that could not be used whole.")

    def _add(self, kind: type, name: str, about: str, labels: Any = (), **options: Any) -> Any:
        return super()._add(kind, name, about, labels, subsystem=self.NAME, **options)


class SegmentWorker(ABC):
    """A `Worker` for one partition of the segments topic."""

    def __init__(self, instance: Instance, partition: int) -> None:
        assert isinstance(instance.metrics, ConsumerMetrics)
        self._bad_messages = instance.metrics.bad_messages
        self.restored = self.has_committed = False
        self.source = TopicPartition(instance.role.input, partition)
        self.stopped = threading.Event()
        self._instance, self._finishing, self._joiner = instance, False, Joiner()

    @abstractmethod
    def restore(self, stack: ExitStack) -> int | None:
        """Take the partition over. Returns the offset at which to go on, or None if it was never read."""

    @abstractmethod
    def take(self, batch: SegmentBatch, offset: int, published_s: float) -> None:
        """A whole batch, with the offset and the time of its last message."""

    @abstractmethod
    def settle(self, next_offset: int, *, at_once: bool) -> None:
        """Called often, when all before `next_offset` has been taken: the moment to commit, if it is due."""

    def begin_anew(self) -> None:  # noqa: B027
        """Segments have been lost, so that nothing which is known of live tracks can be trusted."""

    def stop(self) -> None:
        self.stopped.set()

    def finish(self) -> None:
        self._finishing = True

    def run(self) -> None:
        instance, label = self._instance, str(self.source.partition)
        with ExitStack() as stack:
            stack.callback(self.stopped.set)
            with instance.metrics.restore.time():
                offset = self.restore(stack)
                consumer = stack.enter_context(instance.connector.consumer(auto_offset_reset="none"))
                position = self._seek(consumer, offset)
            stack.callback(instance.metrics.lag.remove, label)
            self.restored = True
            log.info("partition restored", extra={"partition": self.source.partition})
            while not self.stopped.is_set():
                for record in consumer.poll(_POLL_MS).get(self.source, ()):
                    self._read(record)
                position = consumer.position(self.source, 0) or position
                if sample := instance.watch.latest:
                    instance.metrics.lag.labels(label).set(
                        max(0, sample.ends[self.source.partition] - position)
                    )
                # A batch's parts are committed together, so those that are missing are about to come.
                if not self._joiner.is_waiting and not self.stopped.is_set():
                    last = self._finishing
                    self.settle(position, at_once=last)
                    if last:
                        return

    def _seek(self, consumer: KafkaConsumer, offset: int | None) -> int:
        consumer.assign([self.source])
        beginning = consumer.beginning_offsets([self.source])[self.source]
        where = {"partition": self.source.partition}
        if offset is not None and not beginning <= offset <= consumer.end_offsets([self.source])[self.source]:
            if offset < beginning:
                log.error("Kafka deleted segments before they were read", extra=where)
                self._instance.metrics.expired.inc(beginning - offset)
            else:
                log.error("the segments topic was replaced or cut; reading it anew", extra=where)
            offset = None
            self.begin_anew()
        consumer.seek(self.source, beginning if offset is None else offset)
        return beginning if offset is None else offset

    def _read(self, record: Any) -> None:
        try:
            with self._instance.metrics.timing("decode"):
                batch = self._joiner.add(record.value or b"")
        except InputError as error:
            if is_newer(record.value or b""):
                raise SnapshotError(f"cannot read {self.source.topic}: {error}") from None
            # The service did not write it, and stopping here would hold up every feed behind it.
            where = {"partition": self.source.partition, "offset": record.offset, "cause": str(error)}
            self._bad_messages.inc()
            log.error("skipping a message that holds no segments", extra=where)
            return
        if batch is not None:
            self.take(batch, record.offset, record.timestamp / 1000)
