"""Tells a producer what the service refuses of its feed. Kafka itself accepts anything."""

import logging
import threading
from typing import Self

from kafka.errors import KafkaError

from spaam_core.data.errors import SpaamError
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.reading import partitions_of
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.types import DeadLetter

# After the last frame, a service that runs has so long to refuse it.
_VERDICT_S = 2.0

log = logging.getLogger(__name__)


class Refusals:
    """Within the block, it warns once of each reason. `count` is of the messages that were refused whole."""

    def __init__(self, connector: Connector, feed: str) -> None:
        self.count = 0
        self._connector, self._feed = connector, feed
        self._told: set[str] = set()
        self._done, self._heard = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._listen, name="refusals", daemon=True)

    def __enter__(self) -> Self:
        self._consumer, topic = (
            self._connector.consumer(max_poll_records=200),
            self._connector.topics.dead_letters,
        )
        try:
            partitions = partitions_of(topic, self._consumer.count_partitions(topic))
            if partitions:
                self._consumer.assign(partitions)
                for partition, end in self._consumer.end_offsets(partitions, 10_000).items():
                    self._consumer.seek(partition, end)
                self._thread.start()
        except (KafkaError, SpaamError):  # A producer need not have the right to read them.
            pass
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self._thread.is_alive():
            while kind is None and self._heard.wait(_VERDICT_S):
                self._heard.clear()
            self._done.set()
            self._thread.join()
        self._consumer.close()

    def _listen(self) -> None:
        try:
            while not self._done.is_set():
                for record in (record for records in self._consumer.poll(100).values() for record in records):
                    if record.key == self._feed.encode():
                        self._note(decode_message(record.value or b"", DeadLetter))
        except (KafkaError, SpaamError) as error:
            log.warning("cannot tell whether the service refuses frames: %s", error)

    def _note(self, letter: DeadLetter) -> None:
        self.count += letter.reason != "bad_detections"
        self._heard.set()
        if letter.reason not in self._told:
            self._told.add(letter.reason)
            log.warning("the service sent a dead letter, %s: %s", letter.reason, letter.detail)
