"""Kafka clients with spaam's settings, and errors that say what went wrong."""

import logging
import ssl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import (
    KafkaError,
    KafkaTimeoutError,
    RequestTimedOutError,
    TopicAlreadyExistsError,
    for_code,
)
from kafka.net.compat import KafkaNetClient

from spaam_core.data.errors import SettingsError, SpaamError
from spaam_stream.messages.topics import Topics
from spaam_stream.settings.sections import KafkaSettings

# The library's own ceiling, 30 s, would leave a feed waiting long after a broker is back.
_MAX_RECONNECT_WAIT_MS = 1000
# Room for a record's key and headers, and for the batch around it.
_ENVELOPE_BYTES = 4096
_TIME_OUTS = (KafkaTimeoutError, RequestTimedOutError)

_PROVISIONAL_TOPIC = {"retention.ms": "3600000", "segment.ms": "600000"}
_STATE_TOPIC = {
    "cleanup.policy": "compact",
    # Snapshots replace each other every few seconds, and only closed log segments are compacted.
    "segment.bytes": str(128 * 2**20),
    "segment.ms": "600000",
}


class KafkaUnavailableError(SpaamError):
    """Kafka cannot be reached, or refuses what is asked of it."""


@contextmanager
def explained() -> Iterator[None]:
    """Turn the library's errors into one that the command line prints without a traceback."""
    try:
        yield
    except KafkaError as error:
        raise KafkaUnavailableError(f"Kafka failed: {error}") from error


def discard(producer: KafkaProducer) -> None:
    """Close a producer without waiting for what it has not sent."""
    with suppress(KafkaError):
        producer.close(timeout=0)
    # `close` gives up before it stops the sending thread if anything is unsent.
    producer._sender.force_close()
    producer._closed = True


class Connector:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.topics = Topics.named(settings.topic_prefix)
        self.max_batch_bytes = settings.max_message_bytes + _ENVELOPE_BYTES
        self._common: dict[str, Any] = {
            "bootstrap_servers": [server.strip() for server in settings.bootstrap_servers.split(",")],
            "bootstrap_timeout_ms": int(settings.connect_timeout_s * 1000),
            "reconnect_backoff_max_ms": _MAX_RECONNECT_WAIT_MS,
            "security_protocol": settings.security_protocol,
        }
        if settings.security_protocol.endswith("SSL"):
            self._common["ssl_context"] = _tls_context(settings)
        if settings.security_protocol.startswith("SASL"):
            self._common |= {
                "sasl_mechanism": settings.sasl_mechanism,
                "sasl_plain_username": settings.sasl_username,
                "sasl_plain_password": settings.secret("sasl_password"),
            }

    def consumer(self, **options: Any) -> KafkaConsumer:
        defaults = {
            "isolation_level": "read_committed",
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "allow_auto_create_topics": False,
            "max_poll_records": 8,
            "max_partition_fetch_bytes": 8 * 2**20,
            "metrics_enabled": False,
        }
        return self._open(KafkaConsumer, defaults | options)

    def producer(self, **options: Any) -> KafkaProducer:
        defaults = {
            "compression_type": "lz4",
            "max_request_size": self.max_batch_bytes,
            "allow_auto_create_topics": False,
            "metrics_enabled": False,
        }
        return self._open(KafkaProducer, defaults | options)

    def admin(self) -> KafkaAdminClient:
        return self._open(KafkaAdminClient, {})

    def partition_count(self, topic: str) -> int:
        """0 if the topic does not exist."""
        with explained(), self.consumer() as consumer:
            return len(consumer.partitions_for_topic(topic))

    def create_topics(self, *names: str) -> None:
        """Make those that are missing. The state topic gets a partition for each one of the frames topic."""
        with explained(), self.admin() as admin:
            existing = set(admin.list_topics())
            for name in (name for name in names if name not in existing):
                partitions = self.settings.partitions
                if name == self.topics.state:
                    admin.wait_for_topics([self.topics.frames])
                    partitions = len(admin.describe_topics([self.topics.frames])[0]["partitions"])
                self._create(admin, name, partitions)
            admin.wait_for_topics(names)

    def _create(self, admin: KafkaAdminClient, name: str, partitions: int) -> None:
        configs = {
            self.topics.frames: {
                "max.message.bytes": str(self.max_batch_bytes),
                # The broker's clock, so that a producer's cannot upset retention or the delay metrics.
                "message.timestamp.type": "LogAppendTime",
            },
            # A segment is never split, and with a lag of minutes one can outgrow the default.
            self.topics.segments: {"max.message.bytes": str(self.max_batch_bytes)},
            self.topics.provisional: _PROVISIONAL_TOPIC,
            self.topics.state: _STATE_TOPIC,
        }.get(name, {})
        request = {"num_partitions": partitions, "configs": configs}
        if self.settings.replication_factor:
            request["replication_factor"] = self.settings.replication_factor
        (result,) = admin.create_topics({name: request}, raise_errors=False)["topics"]
        if result["error_code"] not in (0, TopicAlreadyExistsError.errno):
            cause = result.get("error_message") or for_code(result["error_code"]).__name__
            raise KafkaUnavailableError(f"cannot create the topic {name}: {cause}")

    def _open(self, kind: type, options: dict[str, Any]) -> Any:
        networks: list[KafkaNetClient] = []

        def network(**configs: Any) -> KafkaNetClient:
            networks.append(KafkaNetClient(**configs))
            return networks[0]

        with _LastCause() as cause:
            try:
                return kind(**self._common | options, kafka_client=network)
            except KafkaError as error:
                # A constructor that fails leaves its thread and sockets behind.
                for opened in networks:
                    opened.close()
                raise self._unreachable(str(cause.error or error)) from None

    def _unreachable(self, cause: str) -> KafkaUnavailableError:
        protocol = self.settings.security_protocol
        advice = "Check bootstrap_servers and the security settings, or start a broker with `spaam broker`"
        # The library drops a broker's refusal if the connection closes right behind it.
        if "disconnected" in cause and protocol.startswith("SASL"):
            advice = "A broker hangs up when authentication fails: check the user, password and mechanism"
        return KafkaUnavailableError(
            f"cannot connect to Kafka at {self.settings.bootstrap_servers} with {protocol}: {cause}. {advice}"
        )


class _LastCause(logging.Handler):
    """Why a connection failed. The library only logs that, and raises a time-out whatever it was."""

    error: BaseException | None = None

    def __enter__(self) -> "_LastCause":
        logging.getLogger("kafka.net.manager").addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        logging.getLogger("kafka.net.manager").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        for argument in record.args or ():
            if isinstance(argument, BaseException) and not isinstance(argument, _TIME_OUTS):
                self.error = argument


def _tls_context(settings: KafkaSettings) -> ssl.SSLContext:
    name = "ssl_ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ssl_ca_file or None)
        if settings.ssl_cert_file:
            name = "ssl_cert_file"
            # A function, since without a password OpenSSL would ask for one at the terminal.
            password = settings.secret("ssl_key_password")
            context.load_cert_chain(settings.ssl_cert_file, settings.ssl_key_file or None, lambda: password)
    except OSError as error:
        raise SettingsError(
            f"{name} is {getattr(settings, name)!r}, which cannot be loaded ({error.strerror}); "
            "it must be a PEM file"
        ) from None
    return context
