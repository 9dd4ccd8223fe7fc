"""Posts committed events to a URL, in order and at least once.

It reads them back from Kafka and keeps its place there, so a receiver that is down holds up no event, and
misses none.
"""

import hashlib
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Container
from contextlib import closing, suppress
from typing import NamedTuple

import msgspec
from prometheus_client import Counter

from spaam_stream.alerts.webhook import Webhook
from spaam_stream.client.follower import Follower
from spaam_stream.kafka.background import Stopped
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.group.owner import back_off
from spaam_stream.messages.events import decode_early, decode_event

# These answers are about the event itself, so trying again cannot help.
_REFUSALS = (413, 422)
# These may be about the event, or about every request, as when http:// meets a TLS port.
_DOUBTS = (400, 415)
# While the receiver takes nothing, so many doubted posts are set aside in search of one that it takes.
_MAX_DOUBTED = 10_000
_RETRY_DOUBTED_S = 5.0
# 409 says that an earlier try is still being processed. A receiver that says so for longer means a repeat.
_CONFLICT, _CONFLICT_PATIENCE_S = 409, 60.0
_WARN_EVERY_S = 60.0

log = logging.getLogger(__name__)


class Parcel(NamedTuple):
    """An event as JSON, and the key by which a receiver tells a repeat."""

    key: str
    body: bytes


class Courier:
    """Delivers some partitions of the final events, or of the `early` ones, until `stopped` is set.

    The first courier ever begins with the events that follow. `outcomes` counts the requests.
    """

    def __init__(
        self,
        webhook: Webhook,
        connector: Connector,
        partitions: Container[int],
        outcomes: Counter,
        stopped: threading.Event,
        *,
        early: bool = False,
    ) -> None:
        self._webhook, self._outcomes, self._stopped = webhook, outcomes, stopped
        self._follower = Follower(
            connector,
            connector.topics.early_events if early else connector.topics.events,
            _early_parcels if early else _final_parcels,
            start="latest",
            group=f"{connector.settings.topic_prefix}.{'early-webhook' if early else 'webhook'}",
            partitions=partitions,
            stop=stopped,
            max_poll_records=1 if early else max(100, webhook.batch),
        )
        self._unsent: list[Parcel] = []
        self._doubted: deque[list[Parcel]] = deque()
        self._conflicts_since = math.inf
        self._warned_at = self._doubted_at = -_WARN_EVERY_S

    def start(self) -> None:
        """Events that are committed after this call are delivered."""
        self._follower.open()
        threading.Thread(target=self._run, name="webhook", daemon=True).start()

    def _run(self) -> None:
        with self._follower, suppress(Stopped), closing(self._webhook.connect()) as self._connection:
            self._follower.run(lambda parcels: self._unsent.extend(parcels), self._settle)

    def _settle(self) -> bool:
        """Post what has been read. Says whether all of it is done with, so that the place may be kept."""
        unsent, self._unsent = self._unsent, []
        for first in range(0, len(unsent), self._webhook.batch):
            self._retry_doubted()
            while len(self._doubted) >= _MAX_DOUBTED:
                self._wait(_RETRY_DOUBTED_S)
                self._retry_doubted()
            parcels = unsent[first : first + self._webhook.batch]
            if self._deliver(parcels):
                while self._doubted:  # The receiver works, so what it still refuses is at fault.
                    self._deliver(self._doubted.popleft(), _REFUSALS + _DOUBTS)
        if time.monotonic() - self._doubted_at > _RETRY_DOUBTED_S:
            self._retry_doubted()
        return not self._doubted

    def _retry_doubted(self) -> None:
        """The oldest go first, so that the order holds when the receiver has been mended."""
        while self._doubted and self._post_until_answered(self._doubted[0], _REFUSALS) not in _DOUBTS:
            self._doubted.popleft()

    def _deliver(self, parcels: list[Parcel], refusals: tuple[int, ...] = _REFUSALS) -> bool:
        """Says whether the receiver took them."""
        status = self._post_until_answered(parcels, refusals)
        if status in _DOUBTS and status not in refusals:
            self._doubted.append(parcels)
        return 200 <= status < 300

    def _post_until_answered(self, parcels: list[Parcel], refusals: tuple[int, ...]) -> int:
        """The status that settles them, or that puts them in doubt."""
        key, body = parcels[0]
        if self._webhook.batch > 1:
            key = hashlib.blake2b(" ".join(each.key for each in parcels).encode(), digest_size=12).hexdigest()
            body = b"[%b]" % b",".join(each.body for each in parcels)
        waits = back_off()
        while True:
            self._wait(0.0)
            answer = self._webhook.post(self._connection, body, key)
            about = {"host": self._webhook.host, "event": parcels[0].key, "cause": answer.cause}
            is_repeat = self._is_lasting_conflict(answer.status)
            if 200 <= answer.status < 300:
                self._outcomes.labels("delivered").inc()
                return answer.status
            if answer.status in refusals and len(parcels) > 1:  # One bad event must not cost the others.
                for half in (parcels[: len(parcels) // 2], parcels[len(parcels) // 2 :]):
                    self._deliver(half, refusals)
                return answer.status
            if answer.status in refusals or is_repeat:
                self._outcomes.labels("refused").inc()
                log.error("the webhook refused an event", extra=about)
                return answer.status
            self._outcomes.labels("failed").inc()
            if time.monotonic() - self._warned_at >= _WARN_EVERY_S:
                self._warned_at = time.monotonic()
                log.warning("the webhook failed; retrying", extra=about)
            if answer.status in _DOUBTS:
                self._doubted_at = time.monotonic()
                return answer.status
            self._wait(max(next(waits), answer.retry_after_s))

    def _is_lasting_conflict(self, status: int) -> bool:
        now = time.monotonic()
        self._conflicts_since = min(self._conflicts_since, now) if status == _CONFLICT else math.inf
        return now - self._conflicts_since >= _CONFLICT_PATIENCE_S

    def _wait(self, seconds: float) -> None:
        if self._stopped.wait(seconds):
            raise Stopped


def _final_parcels(value: bytes) -> list[Parcel]:
    return [Parcel(decode_event(value).id, value)]


def _early_parcels(value: bytes) -> list[Parcel]:
    """An early event and its verdict share an id, but the second is no repeat of the first."""
    return [Parcel(f"{each.id}-{each.status}", msgspec.json.encode(each)) for each in decode_early(value)]
