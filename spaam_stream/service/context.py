"""What all partitions and feeds of one instance share."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError

from spaam_stream.config import Config
from spaam_stream.connection import Connector
from spaam_stream.messages.frames import open_envelope
from spaam_stream.metrics import Metrics
from spaam_stream.service.decompression import raise_if_refused
from spaam_stream.service.feed import Maps, Message, Setup
from spaam_stream.service.membership import Membership
from spaam_stream.service.watch import BrokerWatch


class Stopped(BaseException):
    """Unwinds a thread whose partition has been given up."""


class FeedCount:
    """The feeds that are open and have not been told to end, against `max_feeds`."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.Lock()
        self._holders: set[object] = set()

    def take(self, holder: object, *, regardless: bool = False) -> bool:
        with self._lock:
            if regardless or len(self._holders) < self._most:
                self._holders.add(holder)
            return holder in self._holders

    def give_back(self, holder: object) -> None:
        with self._lock:
            self._holders.discard(holder)


@dataclass
class Context:
    config: Config
    connector: Connector
    metrics: Metrics
    maps: Mapping[Path, Maps]
    membership: Membership
    watch: BrokerWatch
    feeds: FeedCount
    provisional: KafkaProducer

    def setup(self, feed: str) -> Setup:
        own = self.config.feed(feed)
        return Setup(own.tracker, self.maps[own.roads] if own.roads else None)

    def open(self, record: Any) -> Message:
        raise_if_refused(record.value)
        limits = self.config.kafka.max_message_bytes, self.config.service.max_detections
        return Message(record.value, open_envelope(record.value, *limits))

    def send_provisional(self, feed: str, values: list[bytes], stamp_s: float) -> None:
        """No transaction fences these, so an instance that may have lost its feeds must hold them back."""
        metrics = self.metrics
        for value in values if self.membership.is_fresh else ():
            try:
                sent = self.provisional.send(self.connector.topics.provisional, value, feed.encode())
                sent.add_errback(lambda _: metrics.provisional_lost.inc())
            except KafkaError:
                metrics.provisional_lost.inc()
        metrics.provisional_delay.labels(feed).observe(max(0.0, time.time() - stamp_s))
