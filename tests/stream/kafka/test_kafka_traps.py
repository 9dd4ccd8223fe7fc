"""Behaviour of kafka-python that the service is built around. If one fails, a defence may be unneeded.

The commit that waits without limit is in test_faults.py, which has a broker that it may stop.
"""

import threading
import time
from contextlib import suppress

import pytest
from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError

from benchmarks.rig import wait_for
from spaam_stream.kafka.connection import discard
from spaam_stream.kafka.state.manifest import Manifest
from spaam_stream.kafka.state.store import Store
from tests.stream.support import WAIT_S


class Assignments(ConsumerRebalanceListener):
    count = 0

    def on_partitions_revoked(self, revoked):
        pass

    def on_partitions_assigned(self, assigned):
        self.count += 1


def member(site):
    consumer = site.connector.consumer(
        group_id=site.settings.topic_prefix, heartbeat_interval_ms=100, fetch_max_wait_ms=50
    )
    consumer.subscribe([site.topics.frames], listener=(assignments := Assignments()))
    return consumer, assignments


def test_the_offsets_of_an_aborted_transaction_ride_with_the_next(wide_site):
    site, group = wide_site, wide_site.settings.topic_prefix
    first, second = (TopicPartition(site.topics.frames, number) for number in (0, 1))
    with (
        site.connector.producer(transactional_id=group) as producer,
        site.connector.consumer(group_id=group) as consumer,
    ):
        producer.init_transactions()
        producer.begin_transaction()
        stale = consumer.group_metadata()._replace(generation_id=7, member_id="gone")
        with pytest.raises(KafkaError):
            producer.send_offsets_to_transaction({first: OffsetAndMetadata(99, "", -1)}, stale)
        producer.abort_transaction()
        producer.begin_transaction()
        producer.send_offsets_to_transaction(
            {second: OffsetAndMetadata(1, "", -1)}, consumer.group_metadata()
        )
        producer.commit_transaction()
        assert (consumer.committed(first), consumer.committed(second)) == (99, 1)


def outlive_the_transaction(site, name):
    with site.connector.admin() as admin:
        wait_for(lambda: "CompleteAbort" in str(admin.describe_transactions([name])), "the abort", WAIT_S)


def test_a_commit_returns_after_a_send_failed_on_the_epoch(site):
    """Only after a time-out of the transaction. A producer that another has fenced does raise."""
    name = site.settings.topic_prefix
    producer = site.connector.producer(transactional_id=name, transaction_timeout_ms=2000, linger_ms=1000)
    producer.init_transactions()
    producer.begin_transaction()
    producer.send(site.topics.segments, b"first", b"north").get()
    outlive_the_transaction(site, name)
    lost = producer.send(site.topics.segments, b"second", b"north")
    producer.commit_transaction()
    assert lost.failed() and site.values(site.topics.segments) == []
    discard(producer)


def test_the_store_does_not_mistake_that_for_a_commit(site):
    store = Store(site.connector, site.role, 0, timeout_s=3)
    store.take_over()
    store.begin()
    store.send(site.topics.segments, b"north", b"first").get()
    outlive_the_transaction(site, f"{site.topics.frames}-0")
    store.send(site.topics.segments, b"north", b"second")
    with pytest.raises(KafkaError):
        store.commit(Manifest(5), site.settings.topic_prefix)
    assert (store.restore(), site.values(site.topics.segments)) == ((None, {}), [])
    store.close()


def test_a_join_that_completes_between_short_polls_is_discarded(wide_site):
    (first, _), (second, assignments) = member(wide_site), member(wide_site)
    stop = threading.Event()

    def keep_polling():
        while not stop.is_set():
            first.poll(1000)

    with first, second:
        wait_for(lambda: first.poll(1000) or first.assignment())
        thread = threading.Thread(target=keep_polling)
        thread.start()
        try:
            generations = set()
            for _ in range(8):
                second.poll(0)
                time.sleep(0.3)
                generations.add(second.group_metadata().generation_id)
            assert max(generations) > 0 and assignments.count == 0
            wait_for(lambda: second.poll(1000) or assignments.count, "long polls to settle", WAIT_S)
        finally:
            stop.set()
            thread.join()


def test_position_and_pause_survive_a_revoke_and_reassign(site):
    partition = TopicPartition(site.topics.frames, 0)
    site.drive(range(3))
    (consumer, assignments), other = (
        member(site),
        site.connector.consumer(group_id=site.settings.topic_prefix),
    )
    with consumer, other:
        wait_for(lambda: consumer.poll(1000))
        consumer.seek(partition, 2)
        consumer.pause(partition)
        other.subscribe([site.topics.provisional])
        with suppress(KafkaError):
            other.poll(1000)
        wait_for(lambda: consumer.poll(1000) or assignments.count > 1, "the rebalance", WAIT_S)
        assert (consumer.position(partition), consumer.paused()) == (2, {partition})
