"""Posts committed events to a URL, in order and at least once.

It reads them back from Kafka and keeps its place there, so a receiver that is down holds up no event, and
misses none.
"""

import logging
import threading
from collections.abc import Iterable
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import quote, urlsplit

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition

from spaam_core.data.errors import InputError, SettingsError
from spaam_stream.alerts.metrics import AlertMetrics
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.group.owner import back_off
from spaam_stream.messages.events import decode_event

_TIMEOUT_S = 10.0
_MAX_REPLY_BYTES = 65_536
# The receiver will never take this event. Any other failure, a wrong token or path too, may be mended.
_REFUSALS = (400, 413, 415, 422)
_ALREADY_HAS_IT = 409

log = logging.getLogger(__name__)


class Webhook:
    """The URL's path may be a secret, so messages name only its host."""

    def __init__(self, url: str, token: str = "") -> None:
        try:
            parts = urlsplit(url)
            self.host, self._port = parts.hostname or "", parts.port
            self._kind: type[HTTPConnection] = {"http": HTTPConnection, "https": HTTPSConnection}[
                parts.scheme
            ]
            self.connect()
        except (ValueError, KeyError, HTTPException):
            self.host = ""
        if not self.host:
            raise SettingsError("the webhook must be a URL that begins with http:// or https:// and a host")
        if parts.username is not None:
            raise SettingsError("the webhook's URL must hold no password; give --webhook-token-file")
        if not (token.isascii() and token.isprintable()):
            raise SettingsError("the webhook's token must be one line of ASCII")
        self.target = quote(parts.path or "/", "/%:@!$&'()*+,;=")
        self.target += f"?{quote(parts.query, '/%:@!$&()*+,;=?')}" if parts.query else ""
        self.headers = {"Content-Type": "application/json", "User-Agent": "spaam"}
        self.headers |= {"Authorization": f"Bearer {token}"} if token else {}

    def connect(self) -> HTTPConnection:
        return self._kind(self.host, self._port or self._kind.default_port, timeout=_TIMEOUT_S)


class Courier:
    """Delivers some partitions of the events topic. The first ever begins with the events that follow."""

    def __init__(
        self, webhook: Webhook, connector: Connector, partitions: Iterable[int], metrics: AlertMetrics
    ) -> None:
        self._webhook, self._connector, self._metrics = webhook, connector, metrics
        self._partitions = [TopicPartition(connector.topics.events, number) for number in partitions]

    def start(self, stopped: threading.Event) -> None:
        self._stopped = stopped
        with self._consumer() as consumer:
            if new := [each for each in self._partitions if consumer.committed(each) is None]:
                ends = consumer.end_offsets(new)
                consumer.commit({each: OffsetAndMetadata(end, "", -1) for each, end in ends.items()})
        threading.Thread(target=self._run, name="webhook", daemon=True).start()

    def _consumer(self) -> KafkaConsumer:
        group = f"{self._connector.settings.topic_prefix}.webhook"
        consumer = self._connector.consumer(group_id=group, max_poll_records=100)
        consumer.assign(self._partitions)
        return consumer

    def _run(self) -> None:
        waits = back_off()
        while not self._stopped.is_set():
            try:
                with self._consumer() as consumer, closing(self._webhook.connect()) as connection:
                    self._deliver_all(consumer, connection)
            except Exception as error:  # Nothing else would start this thread again.
                log.error("the webhook cannot read events; retrying", extra={"cause": str(error)})
                self._stopped.wait(next(waits))

    def _deliver_all(self, consumer: KafkaConsumer, connection: HTTPConnection) -> None:
        while not self._stopped.is_set():
            for partition, records in consumer.poll(200).items():
                if not all(self._deliver(connection, record.value or b"") for record in records):
                    return
                consumer.commit({partition: OffsetAndMetadata(records[-1].offset + 1, "", -1)})

    def _deliver(self, connection: HTTPConnection, value: bytes) -> bool:
        """False if the partition was given up first."""
        try:
            event_id = decode_event(value).id
        except InputError as error:
            log.error("skipping a message that is no event", extra={"cause": str(error)})
            return True
        for attempt, wait_s in enumerate(back_off()):
            if self._stopped.is_set():
                break
            status = self._post(connection, value, event_id)
            about = {"host": self._webhook.host, "event": event_id, "cause": status}
            if status in _REFUSALS:
                self._metrics.webhook.labels("refused").inc()
                log.error("the webhook refused an event", extra=about)
                return True
            if status in range(200, 300) or status == _ALREADY_HAS_IT:
                self._metrics.webhook.labels("delivered").inc()
                return True
            self._metrics.webhook.labels("failed").inc()
            if attempt % 12 == 0:
                log.warning("the webhook failed; retrying", extra=about)
            self._stopped.wait(wait_s)
        return False

    def _post(self, connection: HTTPConnection, value: bytes, event_id: str) -> int | str:
        """The status, or what went wrong. Redirects are not followed: tracks go only where they were sent."""
        headers = self._webhook.headers | {"Idempotency-Key": quote(event_id)}
        while True:
            was_open = connection.sock is not None
            try:
                connection.request("POST", self._webhook.target, value, headers)
                reply = connection.getresponse()
                reply.read(_MAX_REPLY_BYTES)
                if not reply.isclosed():
                    connection.close()
                return reply.status
            except (OSError, HTTPException) as error:
                connection.close()
                # A server may close a connection that has been idle.
                if not (was_open and isinstance(error, ConnectionError)):
                    return f"{type(error).__name__}: {error}"
