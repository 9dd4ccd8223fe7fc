"""What all partitions and feeds of one instance share."""

import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kafka import KafkaProducer
from kafka.errors import KafkaError

from spaam_core.georeference.terrain import Terrain
from spaam_stream.kafka.decompression import raise_if_refused
from spaam_stream.kafka.group.instance import Instance
from spaam_stream.kafka.state.manifest import Limits
from spaam_stream.messages.arrow import headers_of
from spaam_stream.messages.frames import open_envelope, refusing_the_unforeseen
from spaam_stream.monitoring.metrics import Metrics
from spaam_stream.service.feeds.feed import Message
from spaam_stream.service.feeds.place import Maps, Setup
from spaam_stream.settings.config import SETTINGS

# For a message that was once accepted. A limit that has been lowered since must not cost it its place.
HIGHEST_LIMITS = Limits(
    0, *(SETTINGS[name].metadata["within"][1] for name in ("max_message_bytes", "max_detections"))
)


class FeedCount:
    """The lanes whose feeds have not been told to close. Hold `lock` from `has_room` until one is added."""

    def __init__(self, most: int) -> None:
        self.lock = threading.RLock()
        self._most = most
        self._lanes: set[object] = set()

    def has_room(self) -> bool:
        return len(self._lanes) < self._most

    def note(self, lane: object, *, is_open: bool) -> None:
        with self.lock:
            (self._lanes.add if is_open else self._lanes.discard)(lane)


class Context:
    def __init__(
        self,
        instance: Instance,
        metrics: Metrics,
        maps: Mapping[Path, Maps],
        terrains: Mapping[tuple[str, str], Terrain],
        provisional: KafkaProducer,
    ) -> None:
        self.config, self.role, self.connector = instance.config, instance.role, instance.connector
        self.metrics, self.membership, self.watch = metrics, instance.membership, instance.watch
        self.maps, self.provisional = maps, provisional
        self.terrains = terrains  # by file and datum
        self.instance = instance
        self.too_large_to_relay: set[tuple[int, int]] = set()  # partitions and offsets
        self.feeds = FeedCount(self.config.service.max_feeds)

    def setup(self, feed: str) -> Setup:
        own = self.config.feed(feed)
        return Setup(
            own.tracker,
            self.maps[own.roads] if own.roads else None,
            self.config.kafka.message_format,
            self.terrains.get((own.terrain, own.terrain_heights)),
        )

    def open(self, record: Any, limits: Limits) -> Message:
        raise_if_refused(record.value)
        with refusing_the_unforeseen():
            return Message(record.value, open_envelope(record.value, limits.max_bytes, limits.max_detections))

    def send_provisional(self, feed: str, values: list[bytes], stamp_s: float) -> None:
        """No transaction fences these, so an instance that may have lost its feeds must hold them back."""
        metrics, topic = self.metrics, self.connector.topics.provisional
        for value in values if self.membership.is_fresh else ():
            try:
                sent = self.provisional.send(topic, value, feed.encode(), headers_of(value))
                sent.add_errback(lambda _: metrics.provisional_lost.inc())
            except KafkaError:
                metrics.provisional_lost.inc()
        metrics.provisional_delay.labels(feed).observe(max(0.0, time.time() - stamp_s))
