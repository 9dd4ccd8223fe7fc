"""How soon feeds publish again when one broker of three is lost, beside a librdkafka producer.

python -m benchmarks.faults.failover    # needs the extra `peers`
"""

import argparse
import os
import random
import sys
import threading
import time
from pathlib import Path

import confluent_kafka

from benchmarks.faults.cluster import Operator
from benchmarks.faults.feeds import LAG_S, Feeds
from benchmarks.faults.service import new_topics
from benchmarks.rig import PATIENCE_S, Instance, wait_for
from spaam_stream import Broker

MAX_RATIO = 1.5
MAX_UNREADY_S = 10
# A busy loop takes a core. Calm, the instance takes a small share of one.
MAX_CPU_RATIO = 2
_WATCH_S = 12


class Reference:
    """Commits transactions over all partitions of a topic, with librdkafka's defaults."""

    def __init__(self, connector):
        self._topic = f"{connector.settings.topic_prefix}.reference"
        self._partitions = connector.settings.partitions
        connector.create_topics(self._topic)
        servers = connector.settings.bootstrap_servers
        self._config = {"bootstrap.servers": servers, "transactional.id": self._topic, "log_level": 0}
        self._commits, self._stop = [], threading.Event()

    def __enter__(self):
        threading.Thread(target=self._run, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._stop.set()

    def _run(self):
        while not self._stop.is_set():
            producer = confluent_kafka.Producer(self._config)
            try:
                producer.init_transactions(PATIENCE_S)
                while not self._stop.wait(0.25):
                    begun = time.monotonic()
                    producer.begin_transaction()
                    for partition in range(self._partitions):
                        producer.produce(self._topic, b"x", partition=partition)
                    producer.commit_transaction(PATIENCE_S)
                    self._commits.append((begun, time.monotonic()))
            except confluent_kafka.KafkaException as error:
                print(f"librdkafka starts again after: {error}", file=sys.stderr)

    def first_commit_begun_after(self, since):
        return wait_for(lambda: next((done for begun, done in self._commits if begun > since), None))


def cpu_s(instance):
    fields = Path(f"/proc/{instance.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def watch(instance):
    """The last moment at which it was not ready, from now, and the share of a core that it took."""
    started, used_s, unready_s = time.monotonic(), cpu_s(instance), 0.0
    while (passed_s := time.monotonic() - started) < _WATCH_S:
        unready_s = unready_s if instance.is_ready() else passed_s
        time.sleep(0.1)
    return unready_s, (cpu_s(instance) - used_s) / _WATCH_S


def lose(node, action, live, reference):
    """Seconds until the service, and librdkafka, have published something that came after the loss."""
    node.stop(abruptly=True) if action == "kill" else node.freeze()
    lost_at = time.monotonic()
    ours, theirs = live.wait_until_all_publish_anew(), reference.first_commit_begun_after(lost_at)
    node.start() if action == "kill" else node.thaw()
    return ours - lost_at, theirs - lost_at


def main():
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter).parse_args()
    passed, rng = True, random.Random(0)
    with Broker(nodes=3) as broker:
        connector = new_topics(broker, "failover")
        operator = Operator(broker, connector)
        flags = ["--topic-prefix", connector.settings.topic_prefix, "--lag-s", LAG_S, "--workers", 1]
        flags += ["--reduce-effort", "never"]
        with (
            Instance(broker.bootstrap_servers, *flags).wait_until_ready() as instance,
            Reference(connector) as reference,
            Feeds(connector, 3, 30, 0, frames_a_second=2) as live,
        ):
            live.wait_until_all_publish(0)
            _, calm = watch(instance)
            for _ in range(3):
                operator.move_leaders(rng)
                unready_s, share = watch(instance)
                print(f"leaders moved: unready for {unready_s:.1f} s; {share:.0%} of a core, calm {calm:.0%}")
                passed &= unready_s <= MAX_UNREADY_S and share <= MAX_CPU_RATIO * calm
            for node in broker.nodes:
                for action in ("freeze", "kill"):
                    operator.move_leaders(rng)  # A node that has come back leads nothing.
                    reference.first_commit_begun_after(live.wait_until_all_publish_anew())
                    ours_s, theirs_s = lose(node, action, live, reference)
                    print(
                        f"{action} node {node.number}: spaam {ours_s:.1f} s, librdkafka {theirs_s:.1f} s",
                        flush=True,
                    )
                    passed &= ours_s <= MAX_RATIO * theirs_s + LAG_S
                    instance.wait_until_ready()
                    operator.wait_until_in_sync()
            live.end()
    broken, _ = live.judge()
    print(f"violations: {dict(broken) or 'none'}")
    print("passed" if passed and not broken else "FAILED")
    return not passed or bool(broken)


if __name__ == "__main__":
    sys.exit(main())
