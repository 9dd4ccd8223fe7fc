"""Kafka clients with spaam's settings."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kafka import KafkaAdminClient, KafkaProducer
from kafka.errors import KafkaError

from spaam_core.data.errors import SettingsError
from spaam_stream.kafka import provisioning
from spaam_stream.kafka.failures import KafkaUnavailableError, advice, explained
from spaam_stream.kafka.oauth import Tokens
from spaam_stream.kafka.workarounds import Consumer, discard, limit_this_thread, open_client
from spaam_stream.messages.topics import Topics
from spaam_stream.settings.sections import KafkaSettings

__all__ = ["ENVELOPE_BYTES", "Connector", "KafkaUnavailableError", "discard", "explained"]

# Room for a record's key and headers, and for the batch around it.
ENVELOPE_BYTES = 4096
# The library's own ceiling, 30 s, would leave a feed waiting long after a broker is back.
_MAX_RECONNECT_WAIT_MS = 1000
# Only fresh metadata tells of added partitions, and that a silent broker has been replaced.
_METADATA_AGE_MS = 2000


class Connector:
    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.topics = Topics.named(settings.topic_prefix)
        self.max_batch_bytes = settings.max_message_bytes + ENVELOPE_BYTES
        self._common: dict[str, Any] = {
            "bootstrap_servers": [server.strip() for server in settings.bootstrap_servers.split(",")],
            "bootstrap_timeout_ms": int(settings.connect_timeout_s * 1000),
            "reconnect_backoff_max_ms": _MAX_RECONNECT_WAIT_MS,
            "metadata_max_age_ms": _METADATA_AGE_MS,
            "client_id": settings.client_id,
            "security_protocol": settings.security_protocol,
        }
        if settings.security_protocol.endswith("SSL"):
            self._common["ssl_context"] = _tls_context(settings)
        if settings.security_protocol.startswith("SASL"):
            self._common |= {
                "sasl_mechanism": settings.sasl_mechanism,
                "sasl_plain_username": settings.sasl_username,
                "sasl_plain_password": settings.secret("sasl_password"),
                "sasl_oauth_token_provider": Tokens(settings),
            }

    def consumer(self, **options: Any) -> Consumer:
        defaults = {
            "isolation_level": "read_committed",
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "max_poll_records": 8,
            "max_partition_fetch_bytes": 8 * 2**20,
            "metrics_enabled": False,
        }
        return self._open(Consumer, defaults | options)

    @contextmanager
    def bounded_consumer(self) -> Iterator[Consumer]:
        """For stretches of the frames topic, where any producer's batch may expand without limit."""
        limit_this_thread(self.max_batch_bytes)
        try:
            with self.consumer(fetch_max_wait_ms=20) as consumer:
                yield consumer
        finally:
            limit_this_thread(None)

    def producer(self, **options: Any) -> KafkaProducer:
        defaults = {
            "compression_type": "lz4",
            "max_request_size": self.max_batch_bytes,
            "metrics_enabled": False,
        }
        return self._open(KafkaProducer, defaults | options)

    def transactional_producer(self, name: str, timeout_s: float, **options: Any) -> KafkaProducer:
        """Once it has begun, it fences any other of this `name`. A longer transaction is given up."""
        limit_ms = int(timeout_s * 1000)
        limits = {"transaction_timeout_ms": limit_ms, "max_block_ms": limit_ms, "retry_backoff_ms": 20}
        return self.producer(transactional_id=name, **limits, **options)

    def admin(self) -> KafkaAdminClient:
        return self._open(KafkaAdminClient, {})

    def partition_count(self, topic: str) -> int:
        """0 if the topic does not exist."""
        with explained(), self.consumer() as consumer:
            return consumer.count_partitions(topic)

    def create_topics(self, *names: str) -> None:
        """Make those that are missing. The state topic gets a partition for each one of the frames topic."""
        with explained(), self.admin() as admin:
            for name in (name for name in names if not provisioning.describe(admin, name)):
                inputs = provisioning.describe(admin, self.topics.frames) if name == self.topics.state else []
                configs = provisioning.wanted_configs(name, self.max_batch_bytes)
                partitions = len(inputs) or self.settings.partitions
                provisioning.create(admin, name, partitions, self.settings.replication_factor, configs)

    def _open(self, kind: type, options: dict[str, Any]) -> Any:
        try:
            return open_client(kind, self._common | options)
        except KafkaError as error:
            servers, protocol = self.settings.bootstrap_servers, self.settings.security_protocol
            raise KafkaUnavailableError(
                f"cannot connect to Kafka at {servers} with {protocol}: {error}. "
                f"{advice(str(error), protocol)}"
            ) from None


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
