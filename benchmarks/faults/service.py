"""Feeds are tracked while instances and brokers fail. Nothing may be lost or repeated.

python -m benchmarks.faults.service --faults 300
python -m benchmarks.faults.service --faults 14 --no-transactions    # must fail
"""

import argparse
import random
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack
from itertools import cycle, islice
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.faults.cluster import Operator
from benchmarks.faults.feeds import LAG_S, Feeds
from benchmarks.rig import PATIENCE_S, Instance, http_get, wait_for
from spaam_stream import Broker, KafkaSettings
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.reading import partitions_of, stretch

# How many of each come in 50 faults. Those that start a JVM take the longest.
FAULTS = {
    "kill": 3,
    "freeze": 6,
    "kill_in_commit": 3,
    "freeze_in_commit": 4,
    "join": 2,
    "leave": 2,
    "kill_leader": 3,
    "freeze_leader": 5,
    "kill_coordinator": 3,
    "freeze_coordinator": 5,
    "move_leaders": 12,
    "add_partitions": 1,
    "rolling_restart": 1,
}
MAX_IDF1_LOSS = 0.01
SESSION_S = 3
# The local cluster gives up a silent broker after 4 s. Some freezes end before that, and most after.
_BROKER_FREEZE_S = (2, 8)


class Result(NamedTuple):
    faults: Counter
    frames: int
    segments: int
    violations: Counter
    idf1: dict  # by feed: disturbed and undisturbed

    @property
    def passed(self):
        """By the mean over feeds, since in one small feed a single switch of identity is worth 0.01."""
        return not self.violations and abs(fmean(a - b for a, b in self.idf1.values())) <= MAX_IDF1_LOSS


class Fleet:
    """Two instances, or three after a join, and the cluster under them."""

    def __init__(self, broker, connector, transactions, rng, stack):
        self._settings, self._topics, self._rng, self._stack = (
            connector.settings,
            connector.topics,
            rng,
            stack,
        )
        self._command = ("benchmarks.faults.serve", *([] if transactions else ["--no-transactions"]))
        self.operator = Operator(broker, connector)
        self.instances = [self._start(), self._start()]

    def _start(self):
        flags = ["--topic-prefix", self._settings.topic_prefix, "--session-timeout-s", SESSION_S]
        flags += [
            "--lag-s",
            LAG_S,
            "--workers",
            1,
            "--idle-timeout-s",
            PATIENCE_S,
            "--reduce-effort",
            "never",
        ]
        # A feed that changes its partition for the second time may overtake the frames being relayed.
        flags += ["--reorder-frames", 100, "--reorder-wait-s", 30]
        return self._stack.enter_context(
            Instance(self._settings.bootstrap_servers, *flags, command=self._command)
        )

    def settle(self):
        def is_ready(instance):
            if (health := http_get(instance.port, "/healthz"))[0] == 503:
                raise RuntimeError(f"/healthz says {health[1]}")
            return instance.is_ready()

        wait_for(lambda: all(map(is_ready, self.instances)), "every instance")
        self.operator.wait_until_in_sync()

    def inflict(self, fault):
        action, _, target = fault.partition("_")
        if fault == "move_leaders":
            self.operator.move_leaders(self._rng)
        elif fault == "add_partitions":
            self.operator.add_partition(self._topics.frames)
            self.operator.add_partition(self._topics.segments)
        elif fault == "rolling_restart":
            for node in self.operator.nodes:
                node.stop()
                node.start()
                self.operator.wait_until_in_sync()
        elif target in ("leader", "coordinator"):
            self._fail_broker(action, self._broker_that_is(target))
        else:
            self._fail_instance(action, in_commit=bool(target))

    def _broker_that_is(self, target):
        partition = self._rng.randrange(self._settings.partitions)
        if target == "leader":
            topics = self._topics
            return self.operator.leader(
                self._rng.choice([topics.frames, topics.segments, topics.state]), partition
            )
        if self._rng.random() < 0.5:
            return self.operator.coordinator(self._settings.topic_prefix, of_group=True)
        return self.operator.coordinator(f"{self._topics.frames}-{partition}", of_group=False)

    def _fail_broker(self, action, node):
        if action == "kill":
            node.stop(abruptly=True)
            node.start()
        else:
            node.freeze()
            time.sleep(self._rng.uniform(*_BROKER_FREEZE_S))
            node.thaw()

    def _fail_instance(self, action, in_commit):
        draw, freeze_s = self._rng.random(), SESSION_S * (1.5 if in_commit else self._rng.uniform(0.2, 1.5))
        busy = wait_for(lambda: [each for each in self.instances if each.scrape()("spaam_open_feeds")])
        victim = busy[int(draw * len(busy))]
        if in_commit:
            victim.process.send_signal(signal.SIGUSR1 if action == "kill" else signal.SIGUSR2)
            stat = Path(f"/proc/{victim.process.pid}/stat")
            wait_for(lambda: stat.read_text().rpartition(")")[2].split()[0] in "TZ", "a commit")
        if action == "kill":
            victim.kill()
            self.instances[self.instances.index(victim)] = self._start()
        elif action == "freeze":
            victim.process.send_signal(signal.SIGSTOP)
            time.sleep(freeze_s)
            victim.process.send_signal(signal.SIGCONT)
        elif action == "join" and len(self.instances) < 3:
            self.instances.append(self._start())
        else:
            if (status := victim.terminate()) != 0:
                raise RuntimeError(f"SIGTERM ended an instance with status {status}")
            self.instances.remove(victim)
            self.instances += [self._start() for _ in range(2 + (action == "join") - len(self.instances))]


def new_topics(broker, name):
    settings = KafkaSettings(
        bootstrap_servers=broker.bootstrap_servers, topic_prefix=f"{name}-{time.time_ns()}", partitions=3
    )
    connector = Connector(settings)
    connector.create_topics(*connector.topics)
    return connector


def count_dead_letters(connector):
    topic = connector.topics.dead_letters
    with connector.consumer() as consumer:
        ends = consumer.end_offsets(partitions_of(topic, consumer.count_partitions(topic)))
        return sum(1 for each, end in ends.items() for _ in stretch(consumer, each, 0, end, PATIENCE_S))


def run(broker, faults, *, feeds=3, vehicles=30, rate=8, seed=0, transactions=True, say=lambda text: None):
    """After each fault, every instance must be ready and every feed must publish again."""
    connector = new_topics(broker, "faults")
    with ExitStack() as stack:
        fleet = Fleet(broker, connector, transactions, random.Random(seed), stack)
        fleet.settle()
        live = stack.enter_context(Feeds(connector, feeds, vehicles, seed, rate))
        live.wait_until_all_publish(0)
        for number, fault in enumerate(faults, 1):
            started = time.monotonic()
            fleet.inflict(fault)
            inflicted = time.monotonic()
            fleet.settle()
            live.wait_until_all_publish(inflicted)
            back_s = time.monotonic() - inflicted
            say(f"{number}/{len(faults)} {fault}: {inflicted - started:.1f} s, and {back_s:.1f} s more")
        live.end()
    broken, idf1 = live.judge()
    broken += Counter({"dead letter": count_dead_letters(connector)})
    segments = sum(len(batch.segments) for own in live.batches.values() for batch in own)
    return Result(Counter(faults), live.frames * feeds, segments, broken, idf1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--nodes", type=int, default=3, help="brokers")
    parser.add_argument("--feeds", type=int, default=3)
    parser.add_argument("--vehicles", type=int, default=30, help="in each feed")
    parser.add_argument("--rate", type=float, default=3, help="frames a second")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-transactions", dest="transactions", action="store_false")
    options = vars(parser.parse_args())
    # One of each kind comes first, so that a short run has them all.
    mix = [fault for turn in range(max(FAULTS.values())) for fault, share in FAULTS.items() if turn < share]
    faults = list(islice(cycle(mix), options.pop("faults")))
    random.Random(options["seed"]).shuffle(faults)
    with Broker(nodes=options.pop("nodes")) as broker:
        result = run(broker, faults, say=lambda text: print(text, file=sys.stderr), **options)
    print(f"faults: {len(faults)} {dict(sorted(result.faults.items()))}")
    print(f"frames: {result.frames:,}; segments: {result.segments:,}")
    print(f"violations: {dict(result.violations) or 'none'}")
    for feed, (disturbed, undisturbed) in result.idf1.items():
        print(f"IDF1 of {feed}: {disturbed:.4f}, undisturbed {undisturbed:.4f}")
    print("passed" if result.passed else "FAILED")
    return not result.passed


if __name__ == "__main__":
    sys.exit(main())
