"""A simulated city with its map, sent at its own pace through real Kafka.

    python -m benchmarks.live --vehicles 10000 --seconds 300

Delays are measured outside the service: from a frame's `send` until a consumer has its last point.
Other flags go to `spaam serve`.
"""

import argparse
import tempfile
import threading
import time

import msgspec
import numpy as np
from kafka import TopicPartition

from benchmarks.rig import Instance, cpu_seconds, row_form, write_map
from spaam_core.simulation import simulate
from spaam_stream import Broker, KafkaSettings
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.frames import encode_end, encode_frame
from spaam_stream.messages.topics import home_partition
from spaam_stream.settings.config import load_config

FEED = "city"
FPS = 2.0


class Provisional(msgspec.Struct):
    frame: int
    effort: int


class Frames(msgspec.Struct):
    frame: set[int]


class Final(msgspec.Struct):
    closed: str | None
    points: Frames


class Listener(threading.Thread):
    """Decodes no more than it needs, since it shares the cores with the service."""

    def __init__(self, connector, frames):
        super().__init__(daemon=True)
        self.provisional_at, self.final_at = np.full((2, frames), np.nan)
        self.effort = np.zeros(frames, int)
        self.bytes = 0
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
            message = msgspec.json.decode(record.value, type=Provisional)
            self.provisional_at[message.frame], self.effort[message.frame] = time.monotonic(), message.effort
            return True
        final = msgspec.json.decode(record.value, type=Final)
        self.final_at[list(final.points.frame)] = time.monotonic()
        return final.closed != "end"


def send(connector, values):
    sent_at = np.empty(len(values))
    with connector.producer() as producer:
        producer.partitions_for(connector.topics.frames)
        started = time.monotonic()
        for number, value in enumerate([*values, encode_end(FEED)]):
            time.sleep(max(0, started + number / FPS - time.monotonic()))
            sent_at[number : number + 1] = time.monotonic()
            producer.send(connector.topics.frames, value, FEED.encode())
    return sent_at


def report_delays(listener, sent_at, lag_s):
    provisional = listener.provisional_at - sent_at
    # The last frames are finalized early, by the feed's end.
    final = (listener.final_at - sent_at)[: max(1, len(sent_at) - int(lag_s * FPS))]
    for name, delays in (("provisional", provisional), (f"final (lag {lag_s:g} s)", final)):
        median, p99, most = np.nanpercentile(delays, [50, 99, 100])
        missing = int(np.isnan(delays).sum())
        print(f"{name} delay: median {median:.2f} s, p99 {p99:.2f} s, max {most:.2f} s; {missing} missing")
    fifths = ", ".join(f"{np.nanmedian(part):.2f}" for part in np.array_split(provisional, 5))
    print(f"lag trend, as the median provisional delay of each fifth of the run: {fifths} s")
    print(f"lowest effort: {listener.effort[~np.isnan(provisional)].min()} of 3")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--vehicles", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--form", choices=["rows", "columns"], default="rows", help="of the frame messages")
    parser.add_argument("--lag-s", type=float, default=load_config().tracker.lag_s)
    options, flags = parser.parse_known_args()
    scene = simulate(options.vehicles, int(options.seconds * FPS), fps=FPS, min_speed_mps=0)
    encode = row_form if options.form == "rows" else encode_frame
    values = [encode(FEED, frame, True) for frame in scene.frames()]
    with tempfile.TemporaryDirectory() as folder, Broker() as broker:
        flags += ["--roads", write_map(scene, folder), "--lag-s", options.lag_s]
        with Instance(broker.bootstrap_servers, *flags) as service:
            service.wait_until_ready()
            connector = Connector(KafkaSettings(bootstrap_servers=broker.bootstrap_servers))
            listener = Listener(connector, len(values))
            listener.start()
            cpu_before, started = cpu_seconds(), time.monotonic()
            sent_at = send(connector, values)
            while listener.is_alive():
                service.is_ready()
                listener.join(0.5)
            cpu, wall_s, metrics = cpu_seconds(), time.monotonic() - started, service.scrape()
            peak_mb = service.memory_mb("VmHWM")
    detections = metrics("spaam_detections_total") / len(values)
    print(f"{options.vehicles:,} vehicles, {detections:,.0f} detections a frame, {wall_s:.0f} s")
    print(f"MB/s: {sum(map(len, values)) / wall_s / 1e6:.1f} in, {listener.bytes / wall_s / 1e6:.1f} out")
    report_delays(listener, sent_at, options.lag_s)
    print(f"peak memory of the service: {peak_mb:.0f} MB")
    print("cores used: " + ", ".join(f"{name} {(cpu[name] - cpu_before[name]) / wall_s:.2f}" for name in cpu))
    print("wall time by stage, in ms a frame (commit runs beside the others):")
    for stage, seconds in sorted(
        metrics.by("spaam_stage_seconds_total", "stage").items(), key=lambda s: -s[1]
    ):
        print(f"  {stage:<12}{1000 * seconds / len(values):8.1f}")


if __name__ == "__main__":
    main()
