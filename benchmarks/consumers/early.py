"""From a frame's send to its early event at a webhook, through the real service, on a city in real time.

python -m benchmarks.consumers.early --vehicles 10000 --zones 1000 --seconds 180

Every zone asks for early events and for all final kinds. The webhook is in this process, on loopback, and
takes the early events and their verdicts. The first seconds, in which caches are cold, are left out.
"""

import argparse
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.consumers.segments import cpu_seconds_of, write_rules
from benchmarks.rig import Instance, wait_for
from spaam_core.simulation import simulate
from spaam_stream import Broker, KafkaSettings
from spaam_stream.client.follower import Follower
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.events import EarlyMessage
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.frames import encode_end, encode_frame

MAX_DELAY_S = 1.0
MAX_CORE_SHARE = 0.4
WARM_UP_S = 10.0


class Receiver(BaseHTTPRequestHandler):
    """It only notes each body with its time, so as to take little of the machine."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.server.posts.append((self.rfile.read(int(self.headers["Content-Length"])), time.monotonic()))
        self.wfile.write(b"HTTP/1.1 204 No Content\r\n\r\n")


def arrivals(posts):
    """When each id and status first came."""
    first = {}
    for body, came_at in posts:
        events = msgspec.json.decode(body)
        for event in events if isinstance(events, list) else [events]:
            first.setdefault((event["id"], event["status"]), came_at)
    return first


def logged(connector):
    """Each early event and verdict in Kafka, with the time of the frame that showed it."""
    with Follower(connector, connector.topics.early_events, lambda v: decode_message(v, EarlyMessage)) as log:
        while not log.has_caught_up():
            yield from ((event, each.frame_time) for each in log.poll() for event in each.events)


def run(vehicles, zones, seconds, batch, form):
    scene = simulate(vehicles, 2 * seconds)
    frames = [
        (each.frame.time, encode_frame("city", each.frame, True, form=form)) for each in scene.observations()
    ]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        servers = stack.enter_context(Broker()).bootstrap_servers
        hook = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Receiver))
        hook.posts, hook.block_on_close = [], False
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        stack.enter_context(Instance(servers, "--message-format", form, "--partitions", 1)).wait_until_ready()
        flags = ["--rules", write_rules(folder / "rules.geojson", scene, zones, early=True)]
        flags += ["--early-webhook", f"http://127.0.0.1:{hook.server_port}", "--webhook-batch", batch]
        alerts = stack.enter_context(Instance(servers, *flags, command=("spaam_stream", "alerts")))
        alerts.wait_until_ready()
        connector = Connector(KafkaSettings(bootstrap_servers=servers))
        producer = stack.enter_context(connector.producer())
        started, cpu_s, sent_at = time.monotonic(), cpu_seconds_of(alerts), {}
        for frame_time, value in frames:
            time.sleep(max(0.0, started + frame_time - time.monotonic()))
            sent_at[frame_time] = time.monotonic()
            producer.send(connector.topics.frames, value, b"city").get()
        producer.send(connector.topics.frames, encode_end("city"), b"city").get()
        time.sleep(3)
        wait_for(
            lambda: time.sleep(2) or not alerts.scrape().by("spaam_zone_vehicles", "rule"), "the feed's end"
        )
        share = (cpu_seconds_of(alerts) - cpu_s) / seconds
        stages = alerts.scrape().by("spaam_alerts_stage_seconds_total", "stage")
        told = list(logged(connector))
        wait_for(lambda: len(arrivals(hook.posts)) >= len(told), "the webhook")
    came_at = arrivals(hook.posts)
    early = [(event, shown) for event, shown in told if event.status == "early"]
    delays = [came_at[event.id, "early"] - sent_at[shown] for event, shown in early if shown >= WARM_UP_S]
    median, worst = np.percentile(delays, [50, 99])
    confirmed = sum(event.status == "confirmed" for event, _ in told) / len(early)
    print(f"{len(early):,} early events in {len(hook.posts):,} posts; {confirmed:.1%} confirmed")
    print(f"delay: median {median:.2f} s, p99 {worst:.2f} s, most {max(delays):.2f} s")
    print(
        f"alerts used {share:.3f} of a core; seconds by stage: { {k: round(v) for k, v in stages.items()} }"
    )
    return worst < MAX_DELAY_S and share <= MAX_CORE_SHARE and len(told) == 2 * len(early)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--vehicles", type=int, default=10_000)
    parser.add_argument("--zones", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=180)
    parser.add_argument("--batch", type=int, default=1000, help="the most events in a post")
    parser.add_argument("--form", choices=["json", "arrow"], default="json", help="of all messages")
    sys.exit(not run(**vars(parser.parse_args())))
