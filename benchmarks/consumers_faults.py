"""`spaam alerts` and `spaam archive` are killed again and again. They must give what a calm run gives.

python -m benchmarks.consumers_faults --kills 50

Two instances of each share four feeds. In each round one of each is killed: at any moment, or at one of the
steps of a commit, a write or a merge.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

from kafka import KafkaProducer

from benchmarks.consumers_rig import publish, true_batches, write_rules
from benchmarks.rig import Instance, wait_for
from spaam_stream import Broker, Client, KafkaSettings
from spaam_stream.archive import geoparquet, store
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.state.store import Store

FEEDS = 4
# Each is a function, and whether the process dies before or after it.
STEPS = {
    "alerts": {
        "events sent": (Store, "save_snapshot", "before"),
        "before the commit": (KafkaProducer, "commit_transaction", "before"),
        "after the commit": (KafkaProducer, "commit_transaction", "after"),
    },
    "archive": {
        "file half written": (geoparquet, "write", "after"),
        "before the offset": (store.Archive, "set_offset", "before"),
        "amid a merge": (store, "_delete", "after"),
    },
}


def be_a_consumer(name, step_file):
    """As `spaam NAME`, but it dies at the step that the file comes to name."""
    from spaam_stream.cli import main

    def deadly(function, step, when):
        def wrapper(*arguments):
            is_due = step_file.exists() and step_file.read_text() == step
            if is_due and when == "before":
                os.kill(os.getpid(), signal.SIGKILL)
            result = function(*arguments)
            if is_due:
                os.kill(os.getpid(), signal.SIGKILL)
            return result

        return wrapper

    for step, (owner, attribute, when) in STEPS[name].items():
        setattr(owner, attribute, deadly(getattr(owner, attribute), step, when))
    store.FULL_ROWS = 600  # so that merges are frequent
    main([name, *sys.argv[4:]])


class Site:
    def __init__(self, broker, prefix, folder, rules, stack):
        self.settings = KafkaSettings(bootstrap_servers=broker.bootstrap_servers, topic_prefix=prefix)
        self.connector, self.archive = Connector(self.settings), folder / prefix
        self.connector.create_topics(*self.connector.topics)
        self._folder, self._stack = folder, stack
        self._flags = {"alerts": ("--rules", rules), "archive": ("-o", self.archive, "--flush-s", 0.5)}

    def start(self, name):
        step_file = self._folder / f"step-{time.time_ns()}"
        flags = ("--topic-prefix", self.settings.topic_prefix, "--session-timeout-s", 6, *self._flags[name])
        command = ("benchmarks.consumers_faults", "be", name, str(step_file))
        instance = self._stack.enter_context(
            Instance(self.settings.bootstrap_servers, *flags, command=command)
        )
        instance.step_file = step_file
        return instance

    def outcome(self, instances):
        """Once all is read: the events as committed, and the rows as another program reads them."""
        import duckdb

        for name, own in instances.items():
            for each in own:
                each.wait_until_ready()
            time.sleep(2)
            lag = f"spaam_{name}_consumer_lag_messages"
            wait_for(lambda own=own, lag=lag: all(e.is_ready() and not e.scrape()(lag) for e in own), name)
        if {each.terminate() for own in instances.values() for each in own} != {0}:
            raise RuntimeError("SIGTERM did not end an instance in good order")
        rows = duckdb.execute("FROM read_parquet(?)", [f"{self.archive}/**/*.parquet"]).fetchall()
        return Counter(Client(self.settings).events(timeout_s=15)), Counter(rows)


def send(sites, seed, stop):
    from spaam_core.simulation import simulate

    # They pass from one hour to the next.
    feeds = [true_batches(simulate(40, 10**6, seed=seed + k), f"feed-{k}", 3500.0) for k in range(FEEDS)]
    with sites[0].connector.producer() as producer:
        while not stop.wait(1):
            for partition, batch in enumerate(map(next, feeds)):
                for site in sites:
                    publish(producer, site.connector.topics.segments, batch, partition)


def run(broker, kills, seed=0, say=lambda text: None):
    from spaam_core.simulation import simulate

    rng, stop, inflicted = random.Random(seed), threading.Event(), Counter()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        rules = write_rules(folder / "rules.geojson", simulate(40, 1, seed=seed), 10)
        rough, calm = (
            Site(broker, f"{kind}-{time.time_ns()}", folder, rules, stack) for kind in ("rough", "calm")
        )
        instances = {name: [rough.start(name), rough.start(name)] for name in STEPS}
        sender = threading.Thread(target=send, args=[(rough, calm), seed, stop], daemon=True)
        stack.callback(stop.set)
        sender.start()
        for number in range(kills):
            wait_for(
                lambda: all(each.is_ready() for own in instances.values() for each in own), "every instance"
            )
            time.sleep(rng.uniform(0, 1))
            victims = {}
            for name, own in instances.items():
                victim, step = own.pop(rng.randrange(2)), rng.choice([*STEPS[name], "at any moment"])
                say(f"{number + 1}/{kills} {name}: {step}")
                if step in STEPS[name]:
                    victim.step_file.write_text(step)
                else:
                    victim.kill()
                victims[name] = victim
                inflicted[f"{name}, {step}"] += 1
            for name, victim in victims.items():
                if victim.process.wait(600) != -signal.SIGKILL:
                    raise RuntimeError(f"an instance ended by itself:\n{victim.log}")
                instances[name].append(rough.start(name))
        stop.set()
        sender.join()
        found = rough.outcome(instances)
        expected = calm.outcome({name: [calm.start(name)] for name in STEPS})
    counts = {
        what: {"calm": b.total(), "missing": (b - a).total(), "extra": (a - b).total()}
        for what, a, b in zip(("events", "rows"), found, expected, strict=True)
    }
    return inflicted, counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50, help="of each of the two")
    parser.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    with Broker() as broker:
        inflicted, counts = run(broker, say=lambda text: print(text, file=sys.stderr), **options)
    passed = all(each["calm"] and not each["missing"] + each["extra"] for each in counts.values())
    print(dict(sorted(inflicted.items())), counts, "passed" if passed else "FAILED", sep="\n")
    return not passed


if __name__ == "__main__":
    sys.exit(be_a_consumer(sys.argv[2], Path(sys.argv[3])) if sys.argv[1:2] == ["be"] else main())
