"""What the consumers of segments share: reading one partition, batch by batch, until it is given up."""

import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from kafka import KafkaConsumer, TopicPartition
from prometheus_client import Counter

from spaam_core.data.errors import InputError, SnapshotError
from spaam_stream.client.parts import Part, Parts
from spaam_stream.kafka.group.instance import Instance
from spaam_stream.messages.forms import is_newer
from spaam_stream.messages.output import decode_part
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.monitoring.metrics import InstanceMetrics

_POLL_MS = 200
# A batch's parts are committed together. So one that is missing will never come if the partition has been
# read to its end for this long, or if later messages are newer by more than the longest transaction.
_PART_PATIENCE_S = 3.0
_LONGEST_TRANSACTION_S = 600.0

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
        self._instance, self._finishing = instance, False
        self._parts = Parts(self._report_missing)
        self._whole_at = time.monotonic()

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
                if not self._parts.is_waiting or position < (consumer.highwater(self.source) or 0):
                    self._whole_at = time.monotonic()
                elif time.monotonic() - self._whole_at > _PART_PATIENCE_S:
                    self._take_all(self._parts.give_up(math.inf))
                if not self._parts.is_waiting and not self.stopped.is_set():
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
                part = Part(*decode_part(record.value or b""), record.offset, record.timestamp / 1000)
        except InputError as error:
            if is_newer(record.value or b""):
                raise SnapshotError(f"cannot read {self.source.topic}: {error}") from None
            # The service did not write it, and stopping here would hold up every feed behind it.
            where = {"partition": self.source.partition, "offset": record.offset, "cause": str(error)}
            self._bad_messages.inc()
            log.error("skipping a message that holds no segments", extra=where)
            return
        self._take_all(self._parts.give_up(part.published_s - _LONGEST_TRANSACTION_S))
        self._take_all(self._parts.add(part))

    def _take_all(self, batches: Iterable[Part]) -> None:
        for whole in batches:
            self.take(whole.batch, whole.offset, whole.published_s)

    def _report_missing(self, last: Part) -> None:
        self._bad_messages.inc()
        where = {"partition": self.source.partition, "offset": last.offset, "feed": last.batch.feed}
        log.error("a batch of segments lacks a part; going on with those that came", extra=where)
