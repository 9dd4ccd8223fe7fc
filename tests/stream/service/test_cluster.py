"""Three real brokers, which fail. `benchmarks/faults/` does this at length."""

from types import MappingProxyType

import pytest

from benchmarks.faults import service as faults
from benchmarks.faults.check import violations
from benchmarks.faults.cluster import Operator
from spaam_stream import Broker, BrokerError
from spaam_stream.kafka import provisioning
from tests.stream.kafka.topics import check_with, configs_of
from tests.stream.support import CARS, Site, assert_whole_tracks, points_of


class Careless(Broker):
    _overrides = MappingProxyType({"default.replication.factor": 1, "min.insync.replicas": 1})


@pytest.fixture(scope="module")
def cluster(broker_tools):
    with Careless(nodes=3) as cluster:
        yield cluster


def test_on_a_cluster_topics_are_replicated_and_one_that_is_not_is_named(cluster, topic_prefix, caplog):
    """Although this cluster's defaults are Kafka's: one replica, and one in sync."""
    connector = check_with(cluster, topic_prefix, "segments")
    with connector.admin() as admin:
        assert {
            len(each["replica_nodes"]) for each in provisioning.describe(admin, connector.topics.state)
        } == {3}
    assert configs_of(connector, connector.topics.frames)["min.insync.replicas"] == "2"
    (warning,) = [record for record in caplog.records if record.name.startswith("spaam")]
    assert (warning.topic, "with 1 replica" in warning.cause) == (connector.topics.segments, True)


def test_nothing_is_lost_or_repeated_through_faults_of_instances_and_brokers(cluster):
    kinds = [
        "kill_in_commit",
        "move_leaders",
        "add_partitions",
        "freeze_in_commit",
        "kill_coordinator",
        "leave",
    ]
    result = faults.run(cluster, kinds, vehicles=80, rate=4)
    assert result.violations == {}
    assert len(result.idf1) == 3 and result.passed, result


def test_an_instance_starts_and_tracks_while_a_broker_stays_frozen(cluster, topic_prefix):
    with Site(cluster, topic_prefix) as site:
        first = site.serve()
        site.drive(range(10))
        first.wait_for_metric("spaam_segments_total", 1)
        node = Operator(cluster, site.connector).coordinator(f"{site.topics.frames}-0", of_group=False)
        node.freeze()
        try:
            site.drive(range(10, 20))
            first.wait_for_metric("spaam_points_total", 12 * CARS)
            first.stop()
            site.serve()
            site.drive(range(20, 30), end=True)
            assert violations(site.batches()) == {}
            assert_whole_tracks(points_of(site.batches()), range(30))
        finally:
            node.thaw()


def test_the_data_of_three_nodes_is_not_opened_by_one(cluster):
    with pytest.raises(BrokerError, match="give --nodes 3"), Broker(data_dir=cluster.data_dir):
        pass
