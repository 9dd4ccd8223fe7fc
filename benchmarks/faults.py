"""Feeds are tracked while instances and the broker fail. Nothing may be lost or repeated.

python -m benchmarks.faults --faults 50
python -m benchmarks.faults --faults 14 --no-transactions    # must fail
"""

import argparse
import random
import signal
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.faults_check import violations
from benchmarks.rig import PATIENCE_S, Instance, wait_for
from spaam_core import Points, Tracker
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate
from spaam_stream import Broker, Client, KafkaSettings
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.frames import encode_end, encode_frame

FAULTS = ("kill_in_commit", "freeze_in_commit", "join", "leave", "broker", "kill", "freeze")
MAX_IDF1_LOSS = 0.01
SESSION_S = 3
FRAMES_A_SECOND = 8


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
    """Two instances, or three after a join. Each fault waits until they are at work again."""

    def __init__(self, broker, prefix, transactions, rng, stack):
        self._broker, self._prefix, self._rng, self._stack = broker, prefix, rng, stack
        self._command = ("benchmarks.faults_serve", *([] if transactions else ["--no-transactions"]))
        self.instances = [self._start(), self._start()]

    def _start(self):
        flags = ["--topic-prefix", self._prefix, "--session-timeout-s", SESSION_S, "--workers", 1]
        flags += ["--idle-timeout-s", PATIENCE_S, "--reduce-effort", "never"]
        return self._stack.enter_context(
            Instance(self._broker.bootstrap_servers, *flags, command=self._command)
        )

    def settle(self):
        wait_for(lambda: all(instance.is_ready() for instance in self.instances), "every instance")
        time.sleep(self._rng.uniform(0, 1.5))

    def inflict(self, fault):
        victim = self._rng.choice(self.instances)
        if fault.endswith("_in_commit"):
            victim.process.send_signal(signal.SIGUSR1 if fault.startswith("kill") else signal.SIGUSR2)
            stat = Path(f"/proc/{victim.process.pid}/stat")
            wait_for(lambda: stat.read_text().rpartition(")")[2].split()[0] in "TZ", "a commit")
        if fault.startswith("kill"):
            victim.kill()
            self.instances[self.instances.index(victim)] = self._start()
        elif fault.startswith("freeze"):
            victim.process.send_signal(signal.SIGSTOP)
            time.sleep(SESSION_S * (2 if fault.endswith("_in_commit") else self._rng.uniform(0.2, 2)))
            victim.process.send_signal(signal.SIGCONT)
        elif fault == "broker":
            self._broker.stop(abruptly=self._rng.random() < 0.5)
            self._broker.start()
        elif fault == "join" and len(self.instances) < 3:
            self.instances.append(self._start())
        else:
            if (status := victim.terminate()) != 0:
                raise RuntimeError(f"SIGTERM ended an instance with status {status}")
            self.instances.remove(victim)
            self.instances += [self._start() for _ in range(2 + (fault == "join") - len(self.instances))]


def send_feeds(connector, scenes, stop, sent):
    """The n-th feed goes to the n-th partition, so that every instance has work."""
    topic, count = connector.topics.frames, connector.settings.partitions
    with connector.producer(delivery_timeout_ms=PATIENCE_S * 1000) as producer:
        for frames in zip(*(scene.frames() for scene in scenes.values()), strict=True):
            if stop.wait(1 / FRAMES_A_SECOND):
                break
            for index, (feed, frame) in enumerate(zip(scenes, frames, strict=True)):
                value = encode_frame(feed, frame, True)
                producer.send(topic, value, feed.encode(), partition=index % count).get()
            sent.append(frames)
        for index, feed in enumerate(scenes):
            producer.send(topic, encode_end(feed), feed.encode(), partition=index % count).get()


def read_feeds(settings, feeds):
    batches, waiting = {feed: [] for feed in feeds}, set(feeds)
    for batch in Client(settings).batches(timeout_s=120):
        batches[batch.feed].append(batch)
        waiting -= {batch.feed} if batch.closed == "end" else set()
        if not waiting:
            break
    return batches


def run(broker, faults, *, feeds=5, vehicles=40, seed=0, transactions=True, say=lambda text: None):
    rng = random.Random(seed)
    settings = KafkaSettings(
        bootstrap_servers=broker.bootstrap_servers, topic_prefix=f"faults-{time.time_ns()}"
    )
    connector = Connector(settings)
    connector.create_topics(*connector.topics)
    scenes = {f"feed-{k}": simulate(vehicles, 100_000, seed=seed + k) for k in range(feeds)}
    stop, sent = threading.Event(), []
    sender = threading.Thread(target=send_feeds, args=[connector, scenes, stop, sent], daemon=True)
    with ExitStack() as stack:
        stack.callback(stop.set)
        fleet = Fleet(broker, settings.topic_prefix, transactions, rng, stack)
        fleet.settle()
        sender.start()
        for number, fault in enumerate(faults, 1):
            say(f"{number}/{len(faults)} {fault}")
            fleet.inflict(fault)
            fleet.settle()
        stop.set()
        sender.join()
        batches = read_feeds(settings, scenes)
    broken, idf1 = Counter(), {}
    for index, feed in enumerate(scenes):
        found, tracker = violations(batches[feed]), Tracker(lonlat=True)
        parts = [tracker.push(frames[index]).points for frames in sent]
        undisturbed = Points.concatenate([*parts, tracker.finish().points])
        points = Points.concatenate(batch.segments.points for batch in batches[feed])
        found["frame missing"] = len(set(undisturbed.frame.tolist()) - set(points.frame.tolist()))
        broken += found
        if not found["detection twice"]:
            truth = simulate(vehicles, len(sent), seed=seed + index).truth()
            idf1[feed] = (evaluate(truth, points).idf1, evaluate(truth, undisturbed).idf1)
    segments = sum(len(batch.segments) for own in batches.values() for batch in own)
    return Result(Counter(faults), len(sent) * feeds, segments, broken, idf1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--feeds", type=int, default=5)
    parser.add_argument("--vehicles", type=int, default=100, help="in each feed")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-transactions", dest="transactions", action="store_false")
    options = vars(parser.parse_args())
    faults = [FAULTS[number % len(FAULTS)] for number in range(options.pop("faults"))]
    random.Random(options["seed"]).shuffle(faults)
    with Broker() as broker:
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
