"""Each test shows a fault of the bare library, and then its cure. If a first half fails, drop the workaround.

Those of transactions and groups are in test_kafka_traps.py.
"""

import inspect
import random
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

import pytest
from kafka import KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.net.compat import KafkaNetClient
from kafka.protocol.metadata import MetadataRequest, MetadataResponse
from kafka.record.default_records import DefaultRecordBatch
from kafka.record.memory_records import MemoryRecords, MemoryRecordsBuilder

from benchmarks.rig import wait_for
from spaam_stream import KafkaSettings, KafkaUnavailableError
from spaam_stream.broker.process import free_port
from spaam_stream.kafka import workarounds
from spaam_stream.kafka.background import in_background
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.decompression import Refused
from spaam_stream.kafka.reading import partitions_of
from spaam_stream.kafka.workarounds import Network, discard, limit_this_thread
from tests.stream.kafka.rights import denied
from tests.stream.support import WAIT_S

both = pytest.mark.parametrize("cured", [False, True], ids=["bare", "cured"])


@pytest.fixture
def frozen():
    """The port of a server that takes connections and never answers, as a stopped process does."""
    with socket.create_server(("127.0.0.1", 0), backlog=50) as server:
        yield server.getsockname()[1]


def consumer_of(site, cured, **options):
    if cured:
        return site.connector.consumer(**options)
    return KafkaConsumer(bootstrap_servers=site.settings.bootstrap_servers, **options)


def test_waiting_for_a_dead_broker_raises():
    address = f"127.0.0.1:{free_port()}"
    bare, cured = KafkaNetClient(bootstrap_servers=address), Network(bootstrap_servers=address)
    with pytest.raises(errors.KafkaConnectionError):
        bare.await_ready("bootstrap-0", 1000)
    assert cured.await_ready("bootstrap-0", 1000) is False
    bare.close(), cured.close()


@both
def test_the_producer_is_told_to_wait_no_time_for_a_connection(frozen, cured):
    client = (Network if cured else KafkaNetClient)(bootstrap_servers=f"127.0.0.1:{frozen}")
    client.maybe_connect("bootstrap-0")
    assert (client.connection_delay("bootstrap-0") > 1) == cured
    client.close()


@both
def test_the_setting_against_creating_topics_is_dropped(site, cured):
    topic = f"{site.settings.topic_prefix}.mistyped"
    with consumer_of(site, cured, allow_auto_create_topics=False) as consumer:
        consumer.assign([TopicPartition(topic, 0)])
        assert consumer._cluster.metadata_request().allow_auto_topic_creation != cured


def test_one_frozen_server_takes_all_the_time_to_connect(kafka, frozen, monkeypatch):
    monkeypatch.setattr(random, "choice", lambda servers: min(servers, key=lambda s: s.port != frozen))
    servers = f"127.0.0.1:{frozen},{kafka.bootstrap_servers}"
    with pytest.raises(errors.KafkaTimeoutError):
        KafkaConsumer(bootstrap_servers=servers, bootstrap_timeout_ms=1500)
    Connector(KafkaSettings(bootstrap_servers=servers)).consumer().close()


def test_a_tls_handshake_has_no_time_out(frozen):
    address = f"127.0.0.1:{frozen}"
    options = {"security_protocol": "SSL", "ssl_context": ssl.create_default_context()}
    bare = in_background(
        lambda: KafkaConsumer(bootstrap_servers=address, bootstrap_timeout_ms=100, **options)
    )
    with pytest.raises(KafkaUnavailableError):
        Connector(
            KafkaSettings(bootstrap_servers=address, security_protocol="SSL", connect_timeout_s=0.5)
        ).admin()
    assert not bare.done()


def ask_a_frozen_broker(consumer, port):
    asked = []

    def ask():
        consumer._cluster._brokers[9] = MetadataResponse.MetadataResponseBroker(9, "127.0.0.1", port, None)
        asked.append(consumer._manager.send(MetadataRequest(topics=[]), 9))

    consumer._net.run(ask)
    return asked[0]


@both
def test_metadata_is_awaited_from_a_frozen_broker(site, frozen, cured):
    with consumer_of(site, cured, metadata_max_age_ms=10**6) as consumer:
        consumer._cluster._listeners.clear()  # One of them has the next test's cure.
        asked = ask_a_frozen_broker(consumer, frozen)
        if cured:
            wait_for(lambda: asked.is_done, "the wait to end", WAIT_S)
            assert "Timed out after 1000" in str(asked.exception)
        else:
            time.sleep(1.2)
            assert not asked.is_done


@both
def test_a_request_outlives_its_broker_s_place_in_the_cluster(site, frozen, cured):
    with consumer_of(site, cured, metadata_max_age_ms=10**6) as consumer:
        asked = ask_a_frozen_broker(consumer, frozen)
        consumer._net.run(consumer._cluster.refresh_metadata, 1)
        assert (9 in consumer._manager._conns and not consumer._manager._conns[9].closed) != cured
        assert cured or not asked.is_done


@both
def test_a_partition_without_a_leader_is_left_out_of_the_offsets(wide_site, cured):
    partitions = partitions_of(wide_site.topics.frames, 2)
    with consumer_of(wide_site, cured) as consumer, ExitStack() as stack:
        consumer.end_offsets(partitions)
        consumer._cluster._partitions[wide_site.topics.frames][1].leader_id = -1
        if not cured:
            stack.enter_context(pytest.raises(KeyError))
        assert consumer.end_offsets(partitions) == dict.fromkeys(partitions, 0)


@both
def test_a_former_leader_is_asked_again_without_new_metadata(site, cured):
    partitions, refreshes = partitions_of(site.topics.frames, 1), []
    with consumer_of(site, cured, metadata_max_age_ms=10**6) as consumer:
        consumer.end_offsets(partitions)
        wait_for(lambda: not consumer._cluster.need_update)
        handle = consumer._fetcher._handle_list_offsets_response

        def no_longer_the_leader(response):
            refreshes.append(consumer._cluster._last_successful_refresh_ms)
            return handle(response) if len(refreshes) > 3 else ({}, set(partitions))

        consumer._fetcher._handle_list_offsets_response = no_longer_the_leader
        consumer.end_offsets(partitions)
    assert len(set(refreshes)) == (4 if cured else 1)


@both
def test_a_member_whose_static_id_is_taken_keeps_its_partitions(site, cured, caplog):
    options = {"group_id": site.settings.topic_prefix, "group_instance_id": "a", "heartbeat_interval_ms": 100}
    with consumer_of(site, cured, **options) as first, consumer_of(site, cured, **options) as second:
        for member in (first, second):
            member.subscribe([site.topics.frames])
            wait_for(lambda member=member: member.poll(500) or member.assignment(), "a partition", WAIT_S)
        wait_for(lambda: "caught fenced" in caplog.text, "the first to be fenced", WAIT_S)
        if cured:
            with pytest.raises(errors.FencedInstanceIdError):
                first.poll(100)
        else:
            assert (first.poll(100), len(first.assignment())) == ({}, 1)


@both
def test_a_join_for_new_partitions_that_outlasts_its_poll_is_left_undone(site, cured):
    topic, group = site.topics.frames, site.settings.topic_prefix
    with consumer_of(site, cured, group_id=group) as member, site.connector.admin() as admin:
        member.subscribe([topic])
        wait_for(lambda: member.poll(500) or member.assignment(), "a partition", WAIT_S)
        admin.create_partitions({topic: 2})
        coordinator = member._coordinator
        wait_for(lambda: member.topics() and coordinator.need_rejoin(), "news of the partition", WAIT_S)
        assert not coordinator.ensure_active_group(timeout_ms=0.01)
        wait_for(lambda: coordinator._join_task.is_done, "the broker's answer", WAIT_S)
        if cured:
            wait_for(lambda: member.poll(500) or len(member.assignment()) == 2, "both partitions", WAIT_S)
        else:
            member.poll(1000)
            assert len(member.assignment()) == 1 and not coordinator.stable()


def test_a_topic_that_may_not_be_described_seems_not_to_exist(kafka, site):
    with denied(site, "topic", site.topics.frames), Connector(kafka.secure_settings).consumer() as consumer:
        assert KafkaConsumer.partitions_for_topic(consumer, site.topics.frames) == set()
        with pytest.raises(errors.TopicAuthorizationFailedError):
            consumer.count_partitions(site.topics.frames)


def test_a_constructor_that_fails_hides_the_cause_and_leaves_its_thread():
    def threads(name):
        return [thread for thread in threading.enumerate() if thread.name == f"kafka-io-{name}"]

    settings = KafkaSettings(bootstrap_servers=f"127.0.0.1:{free_port()}", connect_timeout_s=0.3)
    with pytest.raises(errors.KafkaTimeoutError):
        KafkaConsumer(
            bootstrap_servers=settings.bootstrap_servers, bootstrap_timeout_ms=300, client_id="bare"
        )
    with pytest.raises(KafkaUnavailableError, match="KafkaConnectionError"):
        Connector(replace(settings, client_id="cured")).consumer()
    assert threads("bare") and not threads("cured")


def test_closing_a_producer_leaves_its_thread_if_anything_is_unsent(site, frozen):
    producer = KafkaProducer(bootstrap_servers=site.settings.bootstrap_servers, enable_idempotence=False)
    producer.partitions_for(site.topics.frames)
    producer._sender._send_producer_data = lambda: 10
    producer.send(site.topics.frames, b"never sent")
    with pytest.raises(errors.KafkaTimeoutError):
        producer.close(timeout=0.1)
    assert producer._sender.is_alive() and not producer._sender._force_close
    discard(producer)
    wait_for(lambda: not producer._sender.is_alive(), "its thread to end", WAIT_S)


class Latin(str):
    def encode(self, *_):
        return super().encode("latin-1")


def read(records, max_bytes, codec=0):
    builder = MemoryRecordsBuilder(magic=2, compression_type=codec, batch_size=2**24)
    for record in records:
        builder.append(*record)
    builder.close()
    with ThreadPoolExecutor(1, initializer=limit_this_thread, initargs=[max_bytes]) as thread:
        return thread.submit(lambda: list(MemoryRecords(bytes(builder.buffer())).next_batch())).result()


def test_a_batch_is_expanded_whatever_its_size():
    bomb = [(0, b"north", bytes(2**22))]
    assert len(read(bomb, None, DefaultRecordBatch.CODEC_GZIP)[0].value) == 2**22
    assert isinstance(read(bomb, 2**20, DefaultRecordBatch.CODEC_GZIP)[0].value, Refused)


def test_a_header_that_is_not_utf_8_breaks_its_batch():
    records = [(0, b"north", b"frame", [(Latin("caméra"), b"1")])]
    with pytest.raises(errors.CorruptRecordError):
        read(records, None)
    assert [record.value for record in read(records, 2**20)] == [b"frame"]


@pytest.mark.parametrize("codec", [0, DefaultRecordBatch.CODEC_LZ4])
def test_records_are_read_as_the_library_reads_them(codec):
    """Ours stands in for a private method, which a new version may rename or change."""
    records = [(5, b"k" * 200, b"v" * 500, [("a", b"1")]), (9, None, None), (7, b"", b"x", [("b", None)])]
    bare, cured = (
        [(r.offset, r.timestamp, r.timestamp_type, r.key, r.value) for r in read(records, limit, codec)]
        for limit in (None, 2**20)
    )
    assert bare == cured and len(bare) == 3
    assert "self._read_msg()" in inspect.getsource(DefaultRecordBatch.__next__)


@pytest.mark.parametrize("kind", [Network, workarounds._Connections, workarounds._BoundedBatch])
def test_each_method_that_is_replaced_still_has_its_arguments(kind):
    replaced = [name for name in vars(kind) if callable(vars(kind.__base__).get(name)) and name != "__init__"]
    assert len(replaced) == 2
    for name in replaced:
        ours, theirs = (inspect.signature(getattr(each, name)).parameters for each in (kind, kind.__base__))
        named = [key for key, each in ours.items() if each.kind is not each.VAR_KEYWORD]
        assert named == list(theirs)[: len(named)]
