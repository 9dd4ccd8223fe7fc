"""`spaam alerts` and `spaam archive` are killed again and again. They must give what a calm run gives.

python -m benchmarks.consumers.faults --kills 50

Two instances of each share two feeds. In each round one of each is killed: at any moment, or at one of the
steps of a commit, a write or a merge. The rules give early events too, some of vehicles that never become
final. Each must get one verdict, and be confirmed exactly if a final event names it.
"""

import argparse
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
from kafka import KafkaProducer
from msgspec import structs

from benchmarks.consumers.segments import publish, true_batches, write_rules
from benchmarks.rig import PATIENCE_S, Scrape, http_get, wait_for
from spaam_core import Frame, Points
from spaam_stream import Broker, Client, KafkaSettings
from spaam_stream.alerts.early_log import EarlyLog
from spaam_stream.archive import geoparquet, store
from spaam_stream.broker.process import free_port
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.state.store import Store
from spaam_stream.messages.output import encode_provisional

FEEDS = 2
# Provisional positions are so many batches ahead of the segments.
LAG_BATCHES = 4
PRELOADED = ["benchmarks.consumers.faults", "spaam_stream.alerts.consumer", "spaam_stream.archive.consumer"]
# Each is a function, and whether the process dies before or after it.
STEPS = {
    "alerts": {
        "events sent": (Store, "save_snapshot", "before"),
        "early events sent": (EarlyLog, "send", "after"),
        "before the commit": (KafkaProducer, "commit_transaction", "before"),
        "after the commit": (KafkaProducer, "commit_transaction", "after"),
    },
    "archive": {
        "file half written": (geoparquet, "write", "after"),
        "before the offset": (store.Archive, "set_offset", "before"),
        "amid a merge": (Path, "unlink", "after"),
    },
}


def be_a_consumer(name, flags, step_file, log_file):
    """As `spaam NAME`, but it dies at the step that the file comes to name."""
    from spaam_stream.cli import main

    os.dup2(os.open(log_file, os.O_WRONLY | os.O_CREAT), 2)

    def deadly(function, step, when):
        def wrapper(*arguments, **options):
            # Temporary files are unlinked with `missing_ok`, and that is no step of a merge.
            is_due = not options and step_file.exists() and step_file.read_text() == step
            if is_due and when == "before":
                os.kill(os.getpid(), signal.SIGKILL)
            result = function(*arguments, **options)
            if is_due:
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return wrapper

    for step, (owner, attribute, when) in STEPS[name].items():
        setattr(owner, attribute, deadly(getattr(owner, attribute), step, when))
    store.FULL_ROWS = 600  # so that merges are frequent
    main([name, *map(str, flags)])


class Member:
    """A process of its own, forked from one that has done the imports, which would be most of a round."""

    def __init__(self, name, flags, stem):
        self.step_file, self._log = stem.with_suffix(".step"), stem.with_suffix(".log")
        self._name, self._port = name, free_port()
        forks = multiprocessing.get_context("forkserver")
        forks.set_forkserver_preload(PRELOADED)
        arguments = name, [*flags, "--metrics-port", self._port], self.step_file, self._log
        self.process = forks.Process(target=import_module(PRELOADED[0]).be_a_consumer, args=arguments)
        self.process.start()

    def is_ready(self):
        if not self.process.is_alive():
            self.ends_with(None)
        return http_get(self._port, "/readyz")[0] == 200

    def has_read_all(self):
        return set(
            Scrape(self._port).by(f"spaam_{self._name}_consumer_lag_messages", "partition").values()
        ) == {0}

    def ends_with(self, status):
        self.process.join(PATIENCE_S)
        if self.process.exitcode != status:
            raise RuntimeError(f"an instance has status {self.process.exitcode}:\n{self._log.read_text()}")


def until(condition):
    wait_for(lambda: condition() or time.sleep(0.5), "the instances")


class Site:
    def __init__(self, broker, prefix, folder, rules, stack):
        self.settings = KafkaSettings(
            bootstrap_servers=broker.bootstrap_servers, topic_prefix=prefix, partitions=FEEDS
        )
        self.connector, self.archive = Connector(self.settings), folder / prefix
        self.connector.create_topics(*self.connector.topics)
        self._folder, self._stack = folder, stack
        self._flags = {"alerts": ("--rules", rules), "archive": ("-o", self.archive, "--flush-s", 0.5)}

    def start(self, name):
        flags = ["--bootstrap-servers", self.settings.bootstrap_servers, "--session-timeout-s", 6]
        flags += ["--partitions", FEEDS, "--topic-prefix", self.settings.topic_prefix, *self._flags[name]]
        member = Member(name, flags, self._folder / f"{name}-{time.time_ns()}")
        self._stack.callback(member.process.kill)
        return member

    def outcome(self, instances):
        """Once all is read: the final and the early events, and the rows as another program reads them."""
        import duckdb

        members = [each for own in instances.values() for each in own]
        for _ in range(2):  # The lag is measured twice a second.
            time.sleep(3)
            until(lambda: all(each.is_ready() and each.has_read_all() for each in members))
        for each in members:
            each.process.terminate()
            each.ends_with(0)
        rows = duckdb.execute("FROM read_parquet(?)", [f"{self.archive}/**/*.parquet"]).fetchall()
        client = Client(self.settings)
        return list(client.events(timeout_s=15)), list(client.early_events(timeout_s=15)), rows


def send(sites, seed, stop):
    from spaam_core.simulation import simulate

    # They pass from one hour to the next.
    feeds = [true_batches(simulate(40, 10**6, seed=seed + k), f"feed-{k}", 3500.0) for k in range(FEEDS)]
    with sites[0].connector.producer() as producer:
        waiting = deque()
        while (is_live := not stop.wait(1)) or waiting:
            if is_live:
                waiting.append([next(feed) for feed in feeds])
                for batch in waiting[-1]:
                    send_provisional(producer, sites[0].connector.topics.provisional, batch)
            if len(waiting) > LAG_BATCHES or not is_live:
                for partition, batch in enumerate(waiting.popleft()):
                    for site in sites:
                        last = replace(batch, closed=None if waiting else "end")
                        publish(producer, site.connector.topics.segments, last, partition)


def send_provisional(producer, topic, batch):
    """Each frame's points, and a ghost 10 m beside every tenth."""
    for time_s in batch.frame_times:
        points = batch.segments.points[batch.segments.points.time == time_s]
        ghosts = points[points.track_id % 10 == 0]
        ghosts = replace(ghosts, track_id=ghosts.track_id + 10**9, position=ghosts.position + 1e-4)
        points = Points.concatenate([points, ghosts])
        frame = Frame(0, time_s, np.empty((0, 2)))
        for value in encode_provisional(batch.feed, frame, points, True, 3):
            producer.send(topic, value, batch.feed.encode()).get()


def verdict_counts(events, told):
    """In the form of the other counts: `missing` are left open, and `extra` are at odds with the finals."""
    early = Counter(each.id for each in told if each.status == "early")
    verdicts = Counter(each.id for each in told if each.status != "early")
    confirmed = Counter(each.id for each in told if each.status == "confirmed")
    named = Counter(each.early_id for each in events if each.early_id)
    at_odds = (verdicts - early) + (confirmed - named) + (named - confirmed)
    counts = {"expected": early.total(), "confirmed": confirmed.total()}
    return counts | {"missing": (early - verdicts).total(), "extra": at_odds.total()}


def run(broker, kills, seed=0, say=lambda text: None):
    from spaam_core.simulation import simulate

    rng, stop, inflicted = random.Random(seed), threading.Event(), Counter()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rules = write_rules(folder / "rules.geojson", simulate(40, 1, seed=seed), 10, early=True)
        rough, calm = (
            Site(broker, f"{kind}-{time.time_ns()}", folder, rules, stack) for kind in ("rough", "calm")
        )
        instances = {name: [rough.start(name), rough.start(name)] for name in STEPS}
        sender = threading.Thread(target=send, args=[(rough, calm), seed, stop], daemon=True)
        stack.callback(stop.set)
        sender.start()
        for number in range(kills):
            until(lambda: all(each.is_ready() for own in instances.values() for each in own))
            time.sleep(rng.uniform(0, 1))
            victims = {}
            for name, own in instances.items():
                victim, step = own.pop(rng.randrange(2)), rng.choice([*STEPS[name], "at any moment"])
                say(f"{time.strftime('%X')} {number + 1}/{kills} {name}: {step}")
                if step in STEPS[name]:
                    victim.step_file.write_text(step)
                else:
                    victim.process.kill()
                victims[name] = victim
                inflicted[f"{name}, {step}"] += 1
            for name, victim in victims.items():
                victim.ends_with(-signal.SIGKILL)
                instances[name].append(rough.start(name))
        stop.set()
        sender.join()
        events, told, rows = rough.outcome(instances)
        calm_events, _, calm_rows = calm.outcome({name: [calm.start(name)] for name in STEPS})
    pairs = {
        "events": (Counter(structs.replace(each, early_id=None) for each in events), Counter(calm_events)),
        "rows": (Counter(rows), Counter(calm_rows)),
    }
    counts = {
        what: {"expected": b.total(), "missing": (b - a).total(), "extra": (a - b).total()}
        for what, (a, b) in pairs.items()
    }
    return inflicted, counts | {"verdicts": verdict_counts(events, told)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50, help="of each of the two")
    parser.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    with Broker() as broker:
        inflicted, counts = run(broker, say=lambda text: print(text, file=sys.stderr), **options)
    passed = all(each["expected"] and not each["missing"] + each["extra"] for each in counts.values())
    print(dict(sorted(inflicted.items())), counts, "passed" if passed else "FAILED", sep="\n")
    return not passed


if __name__ == "__main__":
    sys.exit(main())
