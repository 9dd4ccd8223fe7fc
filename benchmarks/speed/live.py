"""A simulated city with its map, sent at its own pace through real Kafka.

    python -m benchmarks.speed.live --vehicles 50000 --seconds 300 --form arrow
    python -m benchmarks.speed.live --vehicles 10000 --seconds 60 --beside CHECKOUT

Frames are encoded ahead. Delays are measured outside the service: from a frame's `send` until a consumer has
its last point. With `--beside`, this checkout's service and another's take turns, at full effort and with
one lag, and their CPU time is compared. Other flags go to `spaam serve`.
"""

import argparse
import tempfile
import threading
import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import msgspec
import numpy as np
from kafka import TopicPartition

from benchmarks.rig import ROOT, Instance, Scrape, cpu_seconds, row_form, write_map
from spaam_core.simulation import simulate
from spaam_stream import Broker, KafkaSettings
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.arrow import headers_of
from spaam_stream.messages.forms import decode_message
from spaam_stream.messages.frames import encode_end, encode_frame
from spaam_stream.messages.topics import home_partition
from spaam_stream.settings.config import load_config

FEED = "city"
FPS = 2.0
ROUNDS = 3
FORMS = {"rows": row_form, "columns": encode_frame, "arrow": partial(encode_frame, form="arrow")}
PROCESSES = {"service": "service", "java": "broker", "benchmark": "producer and consumer"}


class Provisional(msgspec.Struct):
    frame: int
    effort: int


class Final(msgspec.Struct):
    closed: str | None
    frame_times: list[float] = []


class Listener(threading.Thread):
    """Decodes no more than it needs, since it shares the cores with the service."""

    def __init__(self, connector, frames):
        super().__init__(daemon=True)
        self.provisional_at, self.final_at = np.full((2, frames), np.nan)
        self.effort = np.zeros(frames, int)
        self.bytes = self._final_frames = 0
        self._topics, self._consumer = connector.topics, connector.consumer()
        partition = home_partition(FEED, connector.settings.partitions)
        self._consumer.assign(
            [TopicPartition(t, partition) for t in (self._topics.segments, self._topics.provisional)]
        )

    def run(self):
        with self._consumer:
            while all(self._note(r) for records in self._consumer.poll(1000).values() for r in records):
                pass

    def _note(self, record):
        self.bytes += len(record.value)
        if record.topic == self._topics.provisional:
            message = decode_message(record.value, Provisional)
            self.provisional_at[message.frame], self.effort[message.frame] = time.monotonic(), message.effort
            return True
        final = decode_message(record.value, Final)
        self.final_at[self._final_frames :][: len(final.frame_times)] = time.monotonic()
        self._final_frames += len(final.frame_times)
        return final.closed != "end"


class Run(NamedTuple):
    listener: Listener
    sent_at: np.ndarray
    wall_s: float
    cpu_s: dict[str, float]
    metrics: Scrape
    peak_mb: float

    @property
    def us_per_detection(self):
        return 1e6 * self.cpu_s["service"] / self.metrics("spaam_detections_total")


def send(connector, values):
    sent_at = np.empty(len(values))
    with connector.producer() as producer:
        producer.partitions_for(connector.topics.frames)
        started = time.monotonic()
        for number, value in enumerate([*values, encode_end(FEED)]):
            time.sleep(max(0, started + number / FPS - time.monotonic()))
            sent_at[number : number + 1] = time.monotonic()
            producer.send(connector.topics.frames, value, FEED.encode(), headers_of(value))
    return sent_at


def serve(broker, values, flags, prefix="spaam", checkout=ROOT):
    with Instance(broker.bootstrap_servers, "--topic-prefix", prefix, *flags, cwd=checkout) as service:
        service.wait_until_ready()
        connector = Connector(KafkaSettings(bootstrap_servers=broker.bootstrap_servers, topic_prefix=prefix))
        listener = Listener(connector, len(values))
        listener.start()
        before, started = cpu_seconds(), time.monotonic()
        sent_at = send(connector, values)
        while listener.is_alive():
            service.is_ready()
            listener.join(0.5)
        cpu_s = {name: seconds - before[name] for name, seconds in cpu_seconds().items()}
        wall_s = time.monotonic() - started
        return Run(listener, sent_at, wall_s, cpu_s, service.scrape(), service.memory_mb("VmHWM"))


def report_delays(listener, sent_at, lag_s):
    provisional = listener.provisional_at - sent_at
    # The last frames are finalized early, by the feed's end.
    final = (listener.final_at - sent_at)[: max(1, len(sent_at) - int(lag_s * FPS))]
    for name, delays in (("provisional", provisional), (f"final (lag {lag_s:g} s)", final)):
        middle, p99, most = np.nanpercentile(delays, [50, 99, 100])
        missing = int(np.isnan(delays).sum())
        print(f"{name} delay: median {middle:.2f} s, p99 {p99:.2f} s, max {most:.2f} s; {missing} missing")
    fifths = ", ".join(f"{np.nanmedian(part):.2f}" for part in np.array_split(provisional, 5))
    print(f"lag trend, as the median provisional delay of each fifth of the run: {fifths} s")
    print(f"lowest effort: {listener.effort[~np.isnan(provisional)].min()} of 3")


def report(run, values, lag_s):
    listener, sent_at, wall_s, cpu_s, metrics, peak_mb = run
    print(f"{metrics('spaam_detections_total') / len(values):,.0f} detections a frame, {wall_s:.0f} s")
    print(f"MB/s: {sum(map(len, values)) / wall_s / 1e6:.1f} in, {listener.bytes / wall_s / 1e6:.1f} out")
    report_delays(listener, sent_at, lag_s)
    print(f"the service: {peak_mb:.0f} MB at most, {run.us_per_detection:.1f} µs of CPU a detection")
    print("cores used: " + ", ".join(f"{name} {cpu_s[key] / wall_s:.2f}" for key, name in PROCESSES.items()))
    print("wall time by stage, in ms a frame (commit, and encode for segments, run beside the others):")
    stages = metrics.by("spaam_stage_seconds_total", "stage")
    for stage in sorted(stages, key=stages.get, reverse=True):
        print(f"  {stage:<12}{1000 * stages[stage] / len(values):8.1f}")


def compare(serve_here, serve_there):
    ratios = []
    for turn in range(ROUNDS):
        there, here = serve_there(f"there{turn}").us_per_detection, serve_here(f"here{turn}").us_per_detection
        print(f"µs of the service's CPU a detection: {here:.1f} here, {there:.1f} there", flush=True)
        ratios.append(here / there)
    print(f"ratio: {median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--vehicles", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--form", choices=FORMS, default="rows", help="of frames; with arrow, of output too")
    parser.add_argument("--lag-s", type=float, default=load_config().tracker.lag_s)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="it gets columns in place of arrow")
    options, flags = parser.parse_known_args()
    scene = simulate(options.vehicles, int(options.seconds * FPS), fps=FPS, min_speed_mps=0)

    def encoded(form):
        return [FORMS[form](FEED, frame, True) for frame in scene.frames()]

    values, is_arrow = encoded(options.form), options.form == "arrow"
    with tempfile.TemporaryDirectory() as folder, Broker() as broker:
        flags += ["--roads", write_map(scene, folder), "--lag-s", options.lag_s]
        flags += ["--reduce-effort", "never"] * bool(options.beside)
        serve_here = partial(serve, broker, values, flags + ["--message-format", "arrow"] * is_arrow)
        if options.beside:
            theirs = encoded("columns") if is_arrow else values
            compare(serve_here, partial(serve, broker, theirs, flags, checkout=options.beside))
        else:
            report(serve_here(), values, options.lag_s)


if __name__ == "__main__":
    main()
