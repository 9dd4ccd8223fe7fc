"""How soon a live feed is published again after its instance is killed.

python -m benchmarks.faults.restart --vehicles 2000
"""

import argparse
import tempfile
import threading
import time
from datetime import datetime

from benchmarks.rig import PATIENCE_S, Instance, wait_for, write_map
from spaam_core.simulation import simulate
from spaam_stream import Broker, Client, KafkaSettings
from spaam_stream.client.replay import replay
from spaam_stream.kafka.connection import Connector

FEED = "city"
FRAMES = 400
# Past the lag, so that there is a full buffer to read again and live tracks behind it.
KILL_AFTER_FRAMES = 70


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--vehicles", type=int, default=2000)
    scene = simulate(parser.parse_args().vehicles, FRAMES)
    frames, stop, seen = list(scene.frames()), threading.Event(), {"provisional": [], "batches": []}
    with tempfile.TemporaryDirectory() as folder, Broker() as broker:
        settings = KafkaSettings(bootstrap_servers=broker.bootstrap_servers)
        flags, client = ["--roads", write_map(scene, folder)], Client(settings)

        def listen(kind):
            for _ in getattr(client, kind)(FEED, start="earliest", timeout_s=PATIENCE_S):
                seen[kind].append(time.time())

        def send():
            until_stopped = (frame for frame in frames if not stop.is_set())
            replay(Connector(settings), FEED, until_stopped, lonlat=True, speed=1)

        threads = [threading.Thread(target=listen, args=[kind], daemon=True) for kind in seen]
        threads.append(threading.Thread(target=send, daemon=True))
        with Instance(broker.bootstrap_servers, *flags) as first:
            first.wait_until_ready()
            for thread in threads:
                thread.start()
            wait_for(lambda: len(seen["provisional"]) >= KILL_AFTER_FRAMES, "the first frames")
            snapshot_bytes = first.scrape()("spaam_snapshot_bytes")
        killed_at = time.time()
        with Instance(broker.bootstrap_servers, *flags) as second:
            (event, *_) = wait_for(lambda: second.events("partitions assigned"), "the assignment")
            assigned_at = datetime.fromisoformat(event["time"]).timestamp()
            wait_for(lambda: all(times and times[-1] > assigned_at for times in seen.values()), "output")
        stop.set()
        client.close()
        for thread in threads:
            thread.join()
    print(f"{scene.settings.vehicles:,} vehicles; a snapshot has {snapshot_bytes / 1e6:.2f} MB")
    print(f"kill -9 to assignment: {assigned_at - killed_at:.1f} s (start-up, and the session time-out)")
    for name, kind in (("provisional positions", "provisional"), ("committed segments", "batches")):
        print(f"assignment to {name}: {min(t for t in seen[kind] if t > assigned_at) - assigned_at:.1f} s")


if __name__ == "__main__":
    main()
