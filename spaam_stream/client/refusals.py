"""Tells a producer what the service refuses of its feed. Kafka itself accepts anything."""

import logging
import threading
from contextlib import suppress
from functools import partial
from typing import Self

from kafka.errors import KafkaError

from spaam_core.data.errors import SpaamError
from spaam_stream.client.follower import Follower
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.types import DeadLetter

# After the last frame, a service that runs has so long to refuse it.
_VERDICT_S = 2.0

log = logging.getLogger(__name__)


class Refusals:
    """Within the block, it warns once of each reason. `count` is of the messages that were refused whole."""

    def __init__(self, connector: Connector, feed: str) -> None:
        self.count = 0
        self._told: set[str] = set()
        self._done, self._heard = threading.Event(), threading.Event()
        decode = partial(decode_message, kind=DeadLetter)
        self._letters = Follower(
            connector, connector.topics.dead_letters, decode, feed=feed, start="latest", stop=self._done
        )
        self._thread = threading.Thread(target=self._letters.run, args=[self._note], daemon=True)

    def __enter__(self) -> Self:
        with suppress(KafkaError, SpaamError):  # A producer need not have the right to read them.
            if self._letters.open().assignment():
                self._thread.start()
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if self._thread.is_alive():
            while kind is None and self._heard.wait(_VERDICT_S):
                self._heard.clear()
            self._done.set()
            self._thread.join()
        self._letters.close()

    def verdict(self, frames: int) -> str | None:
        """A warning if some of so many frames were refused. It raises `SpaamError` if all were."""
        news = f"the service has refused {self.count:,} of them; `spaam dead-letters` says why"
        if self.count >= frames:
            raise SpaamError(news)
        return news if self.count else None

    def _note(self, letter: DeadLetter) -> None:
        self.count += letter.reason != "bad_detections"
        self._heard.set()
        if letter.reason not in self._told:
            self._told.add(letter.reason)
            log.warning("the service sent a dead letter, %s: %s", letter.reason, letter.detail)
