"""A simulated orbit over hills, as a transport stream over UDP, through Kafka to alerts.

python -m benchmarks.flights.orbit [--vehicles N] [--frames N] [--seed N]

`spaam ingest`, `spaam serve` and `spaam alerts` run as processes, on loopback. The same traffic goes through
them twice more: given on the ground, and from the turret without the terrain model.
"""

import argparse
import json
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.rig import PATIENCE_S, ROOT, Instance
from spaam_core import Points
from spaam_core.evaluation import evaluate
from spaam_core.formats import TrackTable
from spaam_core.formats.klv.writing import write_transport
from spaam_core.georeference.planes import Tangent
from spaam_core.simulation import simulate
from spaam_stream import Client
from spaam_stream.broker import Broker
from spaam_stream.client.replay import replay
from spaam_stream.kafka.connection import Connector
from spaam_stream.settings.sections import KafkaSettings

HILLS_M = 40
MAX_OFF_M = 1.5
MAX_IDF1_LOSS = 0.02
DATAGRAM_BYTES = 7 * 188
ZONE_M = 40
# An event is the same as one of the ground's feed if it has that one's rule and kind, and is so near in time.
SAME_EVENT_S = 1.0


class Orbit:
    """The flight's files in `folder`, with `rules.geojson`: zones on places where vehicles are."""

    def __init__(self, folder, **settings):
        self.folder = Path(folder)
        self.plain = simulate(**settings)
        simulate(**settings, hills_m=HILLS_M).write(folder)
        write_transport(self.folder / "flight.klv", self.folder / "flight.ts")
        self._plane = Tangent(*self.plain.settings.origin)
        self._truth = self.plain.truth()
        self._places = {}  # of the vehicle behind each detection
        for frame, source, vehicles, positions, _ in self.plain.observations():
            place_of = dict(zip(vehicles.tolist(), positions, strict=True))
            pairs = zip(frame.ids.tolist(), source.tolist(), strict=True)
            self._places |= {(frame.number, name): place_of[v] for name, v in pairs if v in place_of}
        centres = np.random.default_rng(0).choice(self._truth.points.position, 20)
        square = ZONE_M / 2 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
        zones = [
            {
                "type": "Feature",
                "properties": {"name": f"zone {number}"},
                "geometry": {"type": "Polygon", "coordinates": [Tangent(*at).to_lonlat(square).tolist()]},
            }
            for number, at in enumerate(centres)
        ]
        (self.folder / "rules.geojson").write_text(
            json.dumps({"type": "FeatureCollection", "features": zones})
        )

    def ingest(self, kafka, feed):
        """Sends the transport stream to `spaam ingest`, and gives what that has printed."""
        flags = ["--bootstrap-servers", kafka.bootstrap_servers, "--topic-prefix", kafka.topic_prefix]
        command = [sys.executable, "-m", "spaam_stream", "ingest", "udp://127.0.0.1:0", "--idle", "3s"]
        data = (self.folder / "flight.ts").read_bytes()
        with (
            subprocess.Popen(
                [*command, "--feed", feed, *flags], cwd=ROOT, stderr=subprocess.PIPE, text=True
            ) as run,
            socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
        ):
            try:
                port = int(re.search(r"port (\d+)", run.stderr.readline())[1])
                for start in range(0, len(data), DATAGRAM_BYTES):
                    sender.sendto(data[start : start + DATAGRAM_BYTES], ("127.0.0.1", port))
                    time.sleep(0.01)
                return run.communicate(timeout=PATIENCE_S)[1]
            finally:
                run.kill()

    def replay(self, kafka, feed):
        replay(Connector(kafka), feed, self.plain.frames(), lonlat=True, speed=0)

    def score(self, kafka, feed):
        """IDF1, and how many metres each point is from its vehicle."""
        parts = []
        with Client(kafka) as client:
            for batch in client.batches(feed, timeout_s=PATIENCE_S):
                parts.append(batch.segments.points)
                if batch.closed:
                    break
        points = Points.concatenate(parts)
        keys = list(zip(points.frame.tolist(), points.detection_id.tolist(), strict=True))
        true = np.array([key in self._places for key in keys])
        places = np.array([self._places[key] for key in keys if key in self._places])
        off_m = np.hypot(
            *(self._plane.from_lonlat(points.position[true]) - self._plane.from_lonlat(places)).T
        )
        return evaluate(self._truth, TrackTable(points, True, feed)).idf1, off_m


def share_found(expected, found):
    """Of the expected events, the share that have a partner of their own among those found."""
    spare, hits = list(found), Counter()
    for event in expected:
        same = [
            other
            for other in spare
            if (other.rule, other.kind) == (event.rule, event.kind)
            and abs(other.time - event.time) <= SAME_EVENT_S
        ]
        hits[bool(same)] += 1
        if same:
            spare.remove(min(same, key=lambda other: abs(other.time - event.time)))
    return hits[True] / len(expected)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("vehicles", 300), ("frames", 360), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    with tempfile.TemporaryDirectory() as folder, Broker() as broker:
        orbit = Orbit(folder, **vars(parser.parse_args()))
        kafka, config = KafkaSettings(bootstrap_servers=broker.bootstrap_servers), Path(folder, "spaam.toml")
        config.write_text('[tracker]\nroads = "roads.geojson"\n[feeds.turret]\nterrain = "terrain.tif"\n')
        alerting = ("spaam_stream", "alerts", "--rules", str(Path(folder, "rules.geojson")))
        with (
            Instance(broker.bootstrap_servers, "--config", config, "--reduce-effort", "never") as service,
            Instance(service.wait_until_ready() and broker.bootstrap_servers, command=alerting) as alerts,
        ):
            alerts.wait_until_ready()
            orbit.replay(kafka, "ground")
            for feed in ("turret", "level"):
                print(orbit.ingest(kafka, feed).strip())
            scores = {feed: orbit.score(kafka, feed) for feed in ("ground", "turret", "level")}
            with Client(kafka) as client:
                events = list(client.events(timeout_s=15))
    by_feed = {feed: [event for event in events if event.feed == feed] for feed in scores}
    print("| Feed | Median off, m | 99% within, m | IDF1 | Events | Of the ground's |\n" + "| --- " * 6 + "|")
    for feed, (idf1, off_m) in scores.items():
        found = share_found(by_feed["ground"], by_feed[feed])
        median_m, most_m = np.percentile(off_m, [50, 99])
        print(
            f"| {feed} | {median_m:.2f} | {most_m:.2f} | {idf1:.3f} | {len(by_feed[feed]):,} | {found:.1%} |"
        )
    idf1, off_m = scores["turret"]
    return int(np.percentile(off_m, 99) > MAX_OFF_M or idf1 < scores["ground"][0] - MAX_IDF1_LOSS)


if __name__ == "__main__":
    sys.exit(main())
