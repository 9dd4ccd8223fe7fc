"""Asks Kafka, all the time, where the input topic ends. That shows outages, lag and true silence."""

import logging
import threading
import time
from typing import NamedTuple

from kafka import TopicPartition
from kafka.errors import KafkaError

from spaam_stream.kafka.connection import Connector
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
        self._connector, self._topic, self._metrics = connector, topic, metrics
        self._closed = threading.Event()

    def start(self, partitions: int) -> None:
        self._partitions = [TopicPartition(self._topic, number) for number in range(partitions)]
        self._consumer = self._connector.consumer()
        threading.Thread(target=self._run, name="watch", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        with self._consumer:
            while not self._closed.is_set():
                self._ask()
                self._metrics.broker_up.set(self.latest is not None)
                self._closed.wait(_EVERY_S)

    def _ask(self) -> None:
        before, now = self.latest, time.monotonic()
        try:
            ends = self._consumer.end_offsets(self._partitions, _PATIENCE_MS)
        except KafkaError as error:
            self.latest = None
            if before:
                log.error("Kafka does not answer; retrying", extra={"cause": str(error)})
            return
        # A slow answer may have spanned a short outage, after which producers need time too.
        steady = before is not None and time.monotonic() - before.asked_at < 4 * _EVERY_S
        up_since = before.up_since if before and steady else time.monotonic()
        self.latest = Sample(now, [ends[partition] for partition in self._partitions], up_since)
        if not before:
            log.info("Kafka answers")
