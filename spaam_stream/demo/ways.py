"""Two ways from frames to final points: through Kafka and the service, or within this process."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

from spaam_core import Frame, Points, RoadMap, SpaamError
from spaam_stream.broker import Broker, guard
from spaam_stream.broker.process import free_port
from spaam_stream.client.reader import Client
from spaam_stream.client.replay import replay
from spaam_stream.kafka.connection import Connector
from spaam_stream.settings.sections import KafkaSettings
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.topics import following

FEED = "demo"
# Generous, since a slow machine may be compiling the kernels.
_PATIENCE_S = 900

# Tracks lon/lat frames as they come, and returns all their final points.
Way = Callable[[Iterable[Frame]], Points]


def in_process(roads: RoadMap, view: LiveFeeds) -> Way:
    from spaam_core.tracker import Tracker, warm_up

    warm_up()
    tracker = Tracker(roads=roads, lonlat=True)

    def track(frames: Iterable[Frame]) -> Points:
        published = []
        for frame in frames:
            view.add_provisional(FEED, tracker.link(frame), lonlat=True)
            published.append(tracker.advance())
            view.add_final(FEED, published[-1], lonlat=True)
        published.append(tracker.finish())
        view.add_final(FEED, published[-1], lonlat=True, closed="end")
        return Points.concatenate(segments.points for segments in published)

    return track


@contextmanager
def through_kafka(folder: Path, view: LiveFeeds | None, say: Callable[[str], None]) -> Iterator[Way]:
    """Runs a broker and `spaam serve`. Raises BrokerError if Kafka is not to be had here."""
    with ExitStack() as stack:
        broker = Broker()
        kafka = KafkaSettings(bootstrap_servers=broker.bootstrap_servers)
        # The service starts first, so that it compiles while Kafka is fetched and started.
        service = stack.enter_context(closing(_Service(kafka, folder)))
        stack.enter_context(broker)
        stack.callback(service.close)
        service.wait_until_ready(broker)
        say(
            f"Kafka is at {kafka.bootstrap_servers}, and the metrics at http://127.0.0.1:{service.port}/metrics"
        )
        if view:
            stack.enter_context(following(kafka, view, "earliest"))

        def track(frames: Iterable[Frame]) -> Points:
            with ThreadPoolExecutor(1) as pool, Client(kafka) as client:
                collected = pool.submit(_collect, client)
                replay(Connector(kafka), FEED, frames, lonlat=True, speed=0)
                while not collected.done():
                    broker.check()
                    service.check()
                    time.sleep(0.1)
                return collected.result()

        yield track


def _collect(client: Client) -> Points:
    parts = []
    for batch in client.batches(FEED, timeout_s=_PATIENCE_S):
        parts.append(batch.segments.points)
        if batch.closed == "end":
            return Points.concatenate(parts)
    raise SpaamError(f"the service published nothing for {_PATIENCE_S} s; see service.log")


class _Service:
    """`spaam serve`, which never outlives this process."""

    def __init__(self, kafka: KafkaSettings, folder: Path) -> None:
        self.port = free_port()
        self._log = folder / "service.log"
        command = [sys.executable, "-m", "spaam_stream", "serve", "--log-format=text"]
        command += [f"--bootstrap-servers={kafka.bootstrap_servers}", f"--metrics-port={self.port}"]
        command += [f"--roads={folder / 'roads.geojson'}", "--reduce-effort=never"]
        # The user's own SPAAM_* variables are meant for their own Kafka.
        variables = {name: value for name, value in os.environ.items() if not name.startswith("SPAAM_")}
        with self._log.open("wb") as log:
            self._guard = subprocess.Popen(
                [sys.executable, "-I", guard.__file__, *command],
                env=variables,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def wait_until_ready(self, broker: Broker) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while time.monotonic() < deadline:
            broker.check()
            self.check()
            with suppress(OSError), closing(HTTPConnection("127.0.0.1", self.port, timeout=5)) as probe:
                probe.request("GET", "/readyz")
                if probe.getresponse().status == 200:
                    return
            time.sleep(0.2)
        raise SpaamError(f"the service was not ready in {_PATIENCE_S} s; see {self._log}")

    def check(self) -> None:
        if self._guard.poll() is not None:
            tail = "\n".join(self._log.read_text(errors="replace").splitlines()[-8:])
            raise SpaamError(f"the service has stopped. The end of {self._log}:\n{tail}")

    def close(self) -> None:
        """At once: its state is thrown away with the broker's."""
        if self._guard.returncode is None:
            self._guard.communicate(b"!")
