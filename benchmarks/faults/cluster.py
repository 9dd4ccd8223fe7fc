"""What the fault runs ask of a cluster, and do to it."""

from contextlib import suppress

from kafka import TopicPartition
from kafka.errors import KafkaError

from benchmarks.rig import wait_for
from spaam_stream import KafkaUnavailableError

_INTERNAL = ["__consumer_offsets", "__transaction_state"]


class Operator:
    def __init__(self, broker, connector):
        self.nodes, self._connector, self._topics = broker.nodes, connector, connector.topics

    def _ask(self, call):
        """With a new client each time, and again if a broker fails under it."""

        def attempt():
            with suppress(KafkaError, KafkaUnavailableError), self._connector.admin() as admin:
                return [call(admin)]

        return wait_for(attempt, "the cluster to answer")[0]

    def partitions(self, *topics):
        described = self._ask(lambda admin: admin.describe_topics(list(topics)))
        return {
            TopicPartition(topic["name"], each["partition_index"]): each
            for topic in described
            for each in topic["partitions"]
        }

    def leader(self, topic, partition):
        return self.nodes[self.partitions(topic)[topic, partition]["leader_id"] - 1]

    def coordinator(self, name, *, of_group):
        """The leader of the internal partition that the name's Java hash points to."""
        topic, code = _INTERNAL[not of_group], 0
        for letter in name:
            code = (31 * code + ord(letter) + 2**31) % 2**32 - 2**31
        return self.leader(topic, abs(code) % len(self.partitions(topic)))

    def wait_until_in_sync(self):
        def in_sync():
            found = self.partitions(*self._topics, *_INTERNAL).values()
            return all(len(each["isr_nodes"]) == len(each["replica_nodes"]) for each in found)

        wait_for(in_sync, "every replica to be in sync")

    def move_leaders(self, rng):
        """Every partition gets another leader, and so every coordinator moves too."""
        orders = {}
        for partition, each in sorted(self.partitions(*self._topics, *_INTERNAL).items()):
            replicas = sorted(each["replica_nodes"])
            first = rng.choice([node for node in replicas if node != each["leader_id"]] or replicas)
            orders[partition] = [first, *(node for node in replicas if node != first)]
        self._ask(lambda admin: admin.alter_partition_reassignments(orders))
        by_topic = {topic: [each.partition for each in orders if each.topic == topic] for topic, _ in orders}

        def moved():
            self._ask(lambda admin: admin.elect_leaders(0, by_topic, raise_errors=False))
            found = self.partitions(*by_topic)
            return all(found[partition]["leader_id"] == order[0] for partition, order in orders.items())

        wait_for(moved, "the leaders to move")

    def add_partition(self, topic):
        count = len(self.partitions(topic)) + 1
        self._ask(lambda admin: admin.create_partitions({topic: count}, raise_errors=False))
        wait_for(lambda: len(self.partitions(topic)) == count, "the new partition")
