"""The CPU time and memory of `spaam alerts`, `archive` and `cot` on a city in real time.

python -m benchmarks.consumers.load --vehicles 10000 --zones 1000 --seconds 600
"""

import argparse
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.consumers.segments import cpu_seconds_of, true_batches, write_rules
from benchmarks.rig import ROOT, Instance, wait_for
from spaam_core.simulation import simulate
from spaam_stream import Broker, KafkaSettings
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.output import encode_segments

MAX_CORE_SHARE = 0.25
STRETCHES = 5


class Cot(Instance):
    """It has no metrics port. Its datagrams go to a socket of this process, which drops them."""

    def __init__(self, bootstrap_servers, stack):
        receiver = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        receiver.bind(("127.0.0.1", 0))
        flags = [
            "--bootstrap-servers",
            bootstrap_servers,
            "--to",
            f"udp://127.0.0.1:{receiver.getsockname()[1]}",
        ]
        self.process = subprocess.Popen([sys.executable, "-m", "spaam_stream", "cot", *flags], cwd=ROOT)
        stack.callback(self.kill)


def run(vehicles, zones, seconds):
    scene = simulate(vehicles, 2 * seconds)
    feed = [(b.final_time, len(b.segments.points), encode_segments(b)) for b in true_batches(scene, "city")]
    with ExitStack() as stack:
        folder, servers = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            stack.enter_context(Broker()).bootstrap_servers,
        )
        flags = {
            "alerts": ("--rules", write_rules(folder / "rules.geojson", scene, zones)),
            "archive": ("-o", folder / "archive"),
        }
        members = {
            name: stack.enter_context(
                Instance(servers, *own, command=("spaam_stream", name))
            ).wait_until_ready()
            for name, own in flags.items()
        }
        consumers = members | {"cot": Cot(servers, stack)}
        connector = Connector(KafkaSettings(bootstrap_servers=servers))
        producer = stack.enter_context(connector.producer())
        peaks, points, backlog = {name: [0.0] * STRETCHES for name in consumers}, 0, dict.fromkeys(members, 0)
        for final_time, count, values in feed:
            if not points:
                time.sleep(5)
                started, before = (
                    time.monotonic(),
                    {name: cpu_seconds_of(each) for name, each in consumers.items()},
                )
            time.sleep(max(0.0, started + final_time - time.monotonic()))
            if int(final_time) % 10 == 1:  # Prometheus would scrape them too.
                for name, each in members.items():
                    backlog[name] = max(backlog[name], each.scrape()(f"spaam_{name}_consumer_lag_messages"))
            for sent in [producer.send(connector.topics.segments, value, b"city") for value in values]:
                sent.get()
            points += count
            stretch = int(STRETCHES * final_time / seconds)
            for name, each in consumers.items():
                peaks[name][stretch] = max(peaks[name][stretch], each.memory_mb())
        wait_for(lambda: members["archive"].scrape()("spaam_archive_points_total") == points, "the archive")
        wait_for(lambda: not members["alerts"].scrape().by("spaam_zone_vehicles", "rule"), "the feed's end")
        shares = {name: (cpu_seconds_of(each) - before[name]) / seconds for name, each in consumers.items()}
        took_s = time.monotonic() - started
        events = members["alerts"].scrape()("spaam_events_total")
        size = sum(file.stat().st_size for file in folder.rglob("*.parquet"))
    print(f"{seconds} s of feed took {took_s:.0f} s")
    print(f"{points:,} points; {events:,.0f} events; {size / points:.0f} bytes a point in the archive")
    print("| Consumer | Share of a core | Most messages behind | Peak MB in each fifth of the run |")
    for name, share in shares.items():
        memory = ", ".join(f"{mb:.0f}" for mb in peaks[name])
        print(f"| {name} | {share:.3f} | {backlog.get(name, '')} | {memory} |")
    return max(shares.values()) <= MAX_CORE_SHARE


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--vehicles", type=int, default=10_000)
    parser.add_argument("--zones", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=600)
    sys.exit(not run(**vars(parser.parse_args())))
