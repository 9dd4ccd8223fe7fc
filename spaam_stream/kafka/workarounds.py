"""Every workaround for kafka-python, and the only module that touches its private names.

`test_workarounds.py` and `test_kafka_traps.py` show each fault in the bare library. When such a test fails
after an upgrade, its workaround can go.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from kafka import KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.protocol.metadata import MetadataRequest
from kafka.record import memory_records
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch
from kafka.record.util import decode_varint

from spaam_stream.kafka.background import in_background
from spaam_stream.kafka.decompression import Refused, expand
from spaam_stream.messages.frames import Refusal

# How long one broker of several may be silent before another is asked. It doubles, for slow links.
_FIRST_PATIENCE_MS = 1000
_PAUSE_MS = 50
_TIME_OUTS = (errors.KafkaTimeoutError, errors.RequestTimedOutError)

_thread = threading.local()


class Network(KafkaNetClient):
    """A client's connections, which get past a broker that is dead or frozen."""

    def __init__(self, **configs: Any) -> None:
        net = NetworkSelector(**configs)
        super().__init__(net, _Connections(net, **configs))
        # The library takes this setting and drops it, so that asking for a topic would create it.
        self.cluster.config["allow_auto_create_topics"] = False

    def await_ready(self, node_id: Any, timeout_ms: float = 30000) -> bool:
        """The library raises where its caller expects False, and so loses a transaction's request."""
        try:
            return bool(super().await_ready(node_id, timeout_ms))
        except (errors.KafkaConnectionError, errors.UnknownBrokerIdError):
            self._net.poll(timeout_ms=_PAUSE_MS, future=self._manager.call_soon(self._pause))
            return False

    async def _pause(self) -> None:
        await self._net.sleep(_PAUSE_MS / 1000)

    def connection_delay(self, node_id: Any) -> float:
        """The library gives seconds where the producer expects milliseconds, and 0 while it connects."""
        return max(1000 * super().connection_delay(node_id), _PAUSE_MS * (node_id in self._manager._conns))


class _Connections(KafkaConnectionManager):
    def __init__(self, net: NetworkSelector, **configs: Any) -> None:
        super().__init__(net, **configs)
        self._servers, self._tries = self.cluster.bootstrap_brokers(), dict[Any, int]()
        self._metadata_patience_ms = _FIRST_PATIENCE_MS
        self.cluster.bootstrap_brokers = self._least_tried_servers
        self.cluster.add_listener(self._hang_up_on_the_fenced)

    def _least_tried_servers(self) -> list[Any]:
        fewest = min(self._tries.get(server.node_id, 0) for server in self._servers)
        return [server for server in self._servers if self._tries.get(server.node_id, 0) == fewest]

    def get_connection(self, node_id: Any, timeout_ms: float | None = None, **options: Any) -> Any:
        """The library spends all of its time on one bootstrap server, and any time on a TLS handshake."""
        if node_id in self._conns:
            return super().get_connection(node_id, timeout_ms, **options)
        tries = self._tries.get(node_id, 0)
        limit_ms = timeout_ms or self.socket_connection_setup_timeout_ms(node_id)
        if self.cluster.is_bootstrap(node_id) and len(self._servers) > 1:
            limit_ms = min(limit_ms, _FIRST_PATIENCE_MS * 2 ** min(tries, 10))
        connection = super().get_connection(node_id, limit_ms, **options)
        self._tries[node_id] = tries + 1

        def give_up() -> None:
            if connection.initializing:
                connection.close(errors.KafkaTimeoutError(f"no answer in {limit_ms:.0f} ms"))

        self._net.call_later(limit_ms / 1000, give_up)
        return connection

    def send(self, request: Any, node_id: Any = None, request_timeout_ms: float | None = None) -> Any:
        """The library waits 30 s for a frozen broker's metadata, and asks no other meanwhile."""
        sent = super().send(request, node_id, request_timeout_ms)
        if isinstance(request, MetadataRequest) and node_id is not None and len(self.cluster.brokers()) > 1:
            return self.call_soon(self._await_metadata, sent)
        return sent

    async def _await_metadata(self, sent: Any) -> Any:
        try:
            response = await self.wait_for(sent, self._metadata_patience_ms)
        except errors.KafkaTimeoutError:
            self._metadata_patience_ms = min(
                2 * self._metadata_patience_ms, self.config["request_timeout_ms"]
            )
            raise
        self._metadata_patience_ms = max(_FIRST_PATIENCE_MS, self._metadata_patience_ms * 3 // 4)
        return response

    def _hang_up_on_the_fenced(self, cluster: Any) -> None:
        """The library lets requests to a broker that the cluster has given up run into their time-outs."""
        alive = {str(broker.node_id) for broker in cluster.brokers()}
        for node_id, connection in list(self._conns.items()):
            if not cluster.is_bootstrap(node_id) and str(node_id).removeprefix("coordinator-") not in alive:
                connection.close(errors.KafkaConnectionError(f"broker {node_id} has left the cluster"))


class Consumer(KafkaConsumer):
    def __init__(self, **configs: Any) -> None:
        super().__init__(**configs)
        self._fenced: errors.KafkaError | None = None
        self._list_offsets = self._fetcher._send_list_offsets_requests
        self._fetcher._send_list_offsets_requests = self._list_all_offsets
        self._heartbeat = self._coordinator._send_heartbeat_request
        self._coordinator._send_heartbeat_request = self._heartbeat_until_fenced
        self._has_cause_to_join = self._coordinator.need_rejoin
        self._coordinator.need_rejoin = self._must_join

    def _must_join(self) -> bool:
        """A join for new partitions removes its own cause, and the library then never finishes it."""
        return bool(self._has_cause_to_join() or self._coordinator.rejoining)

    async def _list_all_offsets(self, times: dict[TopicPartition, int]) -> Any:
        """The library asks a former leader in a busy loop, and leaves out a partition that has no leader."""
        for partition in times:
            self._cluster.add_topic(partition.topic)
            self._require_access(partition.topic)
        if all(self._cluster.leader_for_partition(partition) not in (None, -1) for partition in times):
            found, again = await self._list_offsets(times)
            if not again:
                return found, again
        raise errors.StaleMetadata

    async def _heartbeat_until_fenced(self) -> Any:
        try:
            return await self._heartbeat()
        except errors.FencedInstanceIdError as error:
            self._fenced = error
            raise

    def poll(self, *arguments: Any, **options: Any) -> Any:
        """The library only logs that another member has taken its static id, and keeps its partitions."""
        if self._fenced:
            raise self._fenced
        return super().poll(*arguments, **options)

    def count_partitions(self, topic: str, timeout_ms: float | None = None) -> int:
        """0 if there is no such topic. The library's answer may be old, or hide that access was denied."""
        timeout_ms = timeout_ms or self.config["bootstrap_timeout_ms"]
        counting = self._manager.call_soon(
            self._count_partitions, topic, time.monotonic() + timeout_ms / 1000
        )
        return int(self._net.run(self._manager.wait_for, counting, timeout_ms))

    async def _count_partitions(self, topic: str, deadline: float) -> int:
        while True:
            try:
                if self._cluster.metadata_refresh_in_progress:  # It may not ask for this topic.
                    await self._cluster.refresh_metadata()
                self._cluster.add_topic(topic)
                await self._cluster.refresh_metadata()
                self._require_access(topic)
                return len(self._cluster.partitions_for_topic(topic) or ())
            except (errors.RetriableError, errors.KafkaTimeoutError):
                if time.monotonic() > deadline:
                    raise
                await self._net.sleep(_PAUSE_MS / 1000)

    def _require_access(self, topic: str) -> None:
        if topic in self._cluster.unauthorized_topics:
            raise errors.TopicAuthorizationFailedError(topic)


def open_client(kind: type, options: dict[str, Any]) -> Any:
    """A constructor that fails leaves its thread behind, and raises a time-out whatever the cause was."""
    networks: list[Network] = []

    def network(**configs: Any) -> Network:
        networks.append(Network(**configs))
        return networks[0]

    causes, logger = _Causes(), logging.getLogger("kafka.net.manager")
    logger.addHandler(causes)
    try:
        return kind(**options, kafka_client=network)
    except errors.KafkaError as error:
        for opened in networks:
            opened.close()
        raise causes.telling or error from None
    finally:
        logger.removeHandler(causes)


class _Causes(logging.Handler):
    """Why connections failed, which the library only logs."""

    telling: BaseException | None = None

    def emit(self, record: logging.LogRecord) -> None:
        # A refusal is often lost when the connection closes right behind it, so one that came is kept.
        if any(word in str(self.telling).lower() for word in ("ssl", "authentic")):
            return
        for cause in record.args or ():
            if isinstance(cause, Exception) and not isinstance(cause, _TIME_OUTS):
                self.telling = cause if isinstance(cause, errors.KafkaError) else errors.KafkaError(cause)


def discard(producer: KafkaProducer) -> None:
    """Close a producer without waiting. `close` leaves the sending thread running if anything is unsent."""
    with suppress(errors.KafkaError):
        producer.close(timeout=0)
    producer._sender.force_close()
    producer._closed = True


def confirm(sent: Iterable[Any], timeout_s: float) -> None:
    """Call it before a commit: after a failed send, `commit_transaction` can return as if all were well."""
    for each in sent:
        each.get(timeout_s)


def within(timeout_s: float, call: Callable[..., None], *arguments: object) -> None:
    """For a transaction's calls, which have no time-out. If one takes too long, its thread is left behind."""
    try:
        in_background(call, *arguments).result(timeout_s)
    except TimeoutError:
        raise errors.KafkaTimeoutError(f"a commit took over {timeout_s:g} s") from None


def limit_this_thread(max_bytes: int | None) -> None:
    """Bound what a batch that this thread reads may expand to. None gives it the library's reading back.

    The library expands a batch whole, whatever its size. One that it cannot expand, or a header whose name
    is not UTF-8, stops its partition for good. Here each record of a refused batch has a `Refused` value.
    """
    _thread.max_bytes = max_bytes
    memory_records.DefaultRecordBatch = _BoundedBatch


class _BoundedBatch(DefaultRecordBatch):
    _buffer: bytearray
    _pos: int

    def __iter__(self) -> Iterator[Any]:
        max_bytes = getattr(_thread, "max_bytes", None)
        if max_bytes is None or self.compression_type == self.CODEC_NONE:
            return super().__iter__()
        try:
            expanded = expand(self.compression_type, bytes(self._buffer[self._pos :]), max_bytes + 1)
        except OverflowError:
            detail = f"its batch expands to more than {max_bytes} bytes; see max_message_bytes"
            return self._refused(Refusal("too_large", detail))
        except Exception as error:  # Each codec has errors of its own.
            return self._refused(Refusal("bad_compression", f"its batch cannot be expanded: {error}"))
        self._buffer, self._pos, self._decompressed = bytearray(expanded), 0, True
        return self

    def _read_msg(self) -> Any:
        """As the library's, but the headers are passed over."""
        if getattr(_thread, "max_bytes", None) is None or self.is_control_batch:
            return super()._read_msg()
        length, start = decode_varint(self._buffer, self._pos)
        time_step, place = decode_varint(self._buffer, start + 1)  # after one byte of attributes
        offset_step, place = decode_varint(self._buffer, place)
        key, place = self._field(place)
        value, _ = self._field(place)
        self._pos = start + length
        appended = self.timestamp_type == self.LOG_APPEND_TIME
        stamp = self.max_timestamp if appended else self.first_timestamp + time_step
        return DefaultRecord(
            length, self.base_offset + offset_step, stamp, self.timestamp_type, key, value, []
        )

    def _field(self, place: int) -> tuple[bytes | None, int]:
        size, place = decode_varint(self._buffer, place)
        return (None, place) if size < 0 else (bytes(self._buffer[place : place + size]), place + size)

    def _refused(self, refusal: Refusal) -> Iterator[Any]:
        for offset in range(self.base_offset, self.next_offset):
            yield DefaultRecord(
                0, offset, self.max_timestamp, self.timestamp_type, None, Refused(refusal), []
            )
