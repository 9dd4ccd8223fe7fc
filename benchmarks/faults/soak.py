"""Memory and snapshot size over hours of feed time, replayed as fast as the service takes them.

python -m benchmarks.faults.soak --hours 2 --vehicles 300
"""

import argparse
import tempfile
import time
from itertools import islice

from benchmarks.rig import PATIENCE_S, Instance, wait_for, write_map
from spaam_core.simulation import simulate
from spaam_stream import Broker, KafkaSettings
from spaam_stream.client.replay import replay
from spaam_stream.kafka.connection import Connector

FPS = 2.0
SAMPLES = 12


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--hours", type=float, default=2)
    parser.add_argument("--vehicles", type=int, default=300)
    options = parser.parse_args()
    step = int(options.hours * 3600 * FPS / SAMPLES)
    scene = simulate(options.vehicles, step * SAMPLES, fps=FPS)
    frames, rows = scene.frames(), []
    with tempfile.TemporaryDirectory() as folder, Broker() as broker:
        connector = Connector(KafkaSettings(bootstrap_servers=broker.bootstrap_servers))
        flags = ["--roads", write_map(scene, folder), "--idle-timeout-s", PATIENCE_S]
        with Instance(broker.bootstrap_servers, *flags) as service:
            service.wait_until_ready()
            started = time.monotonic()
            print("feed minutes  wall s  live tracks  memory MB  snapshot kB")
            for sent in range(step, len(scene) + 1, step):
                replay(connector, "city", islice(frames, step), lonlat=True, speed=0, end=False)
                wait_for(lambda n=sent: time.sleep(0.5) or service.scrape()("spaam_frames_total") >= n)
                metrics = service.scrape()
                rows.append((service.memory_mb(), metrics("spaam_snapshot_bytes") / 1000))
                print(
                    f"{sent / FPS / 60:12.0f}{time.monotonic() - started:8.0f}"
                    f"{metrics('spaam_live_tracks'):13.0f}{rows[-1][0]:11.0f}{rows[-1][1]:13.0f}",
                    flush=True,
                )
    quarter = SAMPLES // 4
    for column, name in enumerate(("memory", "snapshot")):
        second, last = (
            sum(row[column] for row in part) for part in (rows[quarter : 2 * quarter], rows[-quarter:])
        )
        print(f"{name}, last quarter over second quarter: {last / second:.3f}")


if __name__ == "__main__":
    main()
