"""Keeps asking where the input topic ends. That shows outages, lag, silence and added partitions."""

import logging
import threading
import time
from typing import NamedTuple

from kafka.errors import KafkaError

from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.failures import KafkaUnavailableError, explain
from spaam_stream.kafka.reading import partitions_of
from spaam_stream.kafka.workarounds import Consumer
from spaam_stream.monitoring.metrics import InstanceMetrics

_EVERY_S = 0.5
_PATIENCE_MS = 4000

log = logging.getLogger(__name__)


class Sample(NamedTuple):
    asked_at: float
    ends: list[int]  # by partition
    up_since: float


class BrokerWatch:
    def __init__(self, connector: Connector, topic: str, metrics: InstanceMetrics) -> None:
        self.latest: Sample | None = None  # None while Kafka does not answer
        self.trouble = ""
        self.thread = threading.Thread(target=self._run, name="watch", daemon=True)
        self._connector, self._topic, self._metrics = connector, topic, metrics
        self._closed = threading.Event()

    def start(self, partitions: int) -> None:
        self._count = partitions
        self.thread.start()

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                with self._connector.consumer() as consumer:
                    while not self._closed.is_set():
                        self._ask(consumer)
                        self._closed.wait(_EVERY_S)
            except Exception as error:  # Whatever it was, a new client may not have it.
                self._lose(error)
                self._closed.wait(_EVERY_S)

    def _lose(self, error: Exception) -> None:
        trouble = explain(error)
        if self.latest or not self.trouble:
            unforeseen = not isinstance(error, KafkaError | KafkaUnavailableError)
            log.error("Kafka does not answer; retrying", extra={"cause": trouble}, exc_info=unforeseen)
        self.latest, self.trouble = None, trouble
        self._metrics.broker_up.set(0)

    def _ask(self, consumer: Consumer) -> None:
        before, now = self.latest, time.monotonic()
        self._count = max(self._count, consumer.count_partitions(self._topic, _PATIENCE_MS))
        partitions = partitions_of(self._topic, self._count)
        ends = consumer.end_offsets(partitions, _PATIENCE_MS)
        # A slow answer may have spanned a short outage, after which producers need time too.
        steady = before is not None and time.monotonic() - before.asked_at < 4 * _EVERY_S
        up_since = before.up_since if before and steady else time.monotonic()
        self.latest = Sample(now, [ends[partition] for partition in partitions], up_since)
        self._metrics.broker_up.set(1)
        if not before:
            log.info("Kafka answers")
