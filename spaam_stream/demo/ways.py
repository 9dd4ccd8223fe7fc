"""Two ways from frames to segments and events: through Kafka and the service, or within this process."""

import os
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

from spaam_core import Frame, RoadMap, Segments, SpaamError
from spaam_stream.alerts.consumer import Alerts
from spaam_stream.alerts.early import EarlyEvents
from spaam_stream.alerts.feeds import Watches
from spaam_stream.broker import Broker, guard
from spaam_stream.broker.process import free_port
from spaam_stream.client.reader import Client
from spaam_stream.client.replay import replay
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.group.owner import FINISH_S
from spaam_stream.messages.events import EarlyEvent, Event
from spaam_stream.messages.results import Positions, SegmentBatch, Sighting
from spaam_stream.messages.types import Closure
from spaam_stream.settings.config import Config
from spaam_stream.settings.sections import KafkaSettings, ServiceSettings
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.rulebook import Rulebook
from spaam_stream.viewer.topics import following

FEED = "demo"
# Generous, since a slow machine may be compiling the kernels.
_PATIENCE_S = 900
_LAST_EVENTS_S = 2.0

# Tracks lon/lat frames as they come, and returns when its listener has been given all segments and events.
Way = Callable[[Iterable[Frame]], None]
Listener = Callable[[Event | SegmentBatch], None]


def in_process(roads: RoadMap, rules: Rulebook, view: LiveFeeds, listener: Listener) -> Way:
    """Runs the tracker and alerts here, and fills `view` directly."""
    from spaam_core.tracker import Tracker, warm_up

    warm_up()
    tracker, watches = Tracker(roads=roads, lonlat=True), Watches(rules.rules())
    early, times = EarlyEvents(watches), deque[float]()

    def tell(events: Iterable[Event]) -> None:
        for event in events:
            view.journal.add_event(event)
            listener(event)

    def publish(segments: Segments, closed: Closure | None = None) -> None:
        view.add_final(FEED, segments, lonlat=True, closed=closed)
        final = tuple(times.popleft() for _ in range(len(times) - tracker.buffered_frames))
        listener(batch := SegmentBatch(FEED, True, segments, closed, 0, 0, frame_times=final))
        if (latest := rules.rules()) is not watches.rules:  # The page has saved a change.
            watches.use(latest)
        events, verdicts = early.settle(batch, watches.add(batch))
        tell([*events, *verdicts])

    def track(frames: Iterable[Frame]) -> None:
        for frame in frames:
            points = tracker.link(frame)
            seen = Sighting.of(tracker.registered(frame), points, tracker.sensor)
            view.add_provisional(FEED, points, lonlat=True, seen=seen)
            tell(
                early.add(Positions(FEED, True, frame.number, frame.time, points, len(frame), tracker.effort))
            )
            times.append(frame.time)
            publish(tracker.advance())
        publish(tracker.finish(), "end")

    return track


@contextmanager
def through_kafka(
    folder: Path, rules: Path, view: LiveFeeds | None, say: Callable[[str], None], listener: Listener
) -> Iterator[Way]:
    """Runs a broker, `spaam serve` and alerts. Raises BrokerError if Kafka is not to be had here."""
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
        alerts = stack.enter_context(_alerting(kafka, rules))
        if view:
            stack.enter_context(following(kafka, view, "earliest"))

        def track(frames: Iterable[Frame]) -> None:
            told = set[str]()
            with ThreadPoolExecutor(3) as pool, Client(kafka) as client:
                collected = pool.submit(_collect, client, listener)
                listening = [
                    pool.submit(_tell, client.events(FEED), told, listener),
                    pool.submit(_tell, client.early_events(FEED, start="earliest"), told, listener),
                ]
                replay(Connector(kafka), FEED, frames, lonlat=True, speed=0)
                while not (collected.done() and (collected.exception() or alerts.metrics.has_closed(FEED))):
                    broker.check()
                    service.check()
                    time.sleep(0.1)
                client.close()
                for reader in (collected, *listening):
                    reader.result()
            # The last of them may have been on their way.
            _tell(Client(kafka).events(FEED, timeout_s=_LAST_EVENTS_S), told, listener)

        yield track


@contextmanager
def _alerting(kafka: KafkaSettings, rules: Path) -> Iterator[Alerts]:
    """What `spaam alerts` runs, on a thread of this process."""
    alerts, stop = Alerts(Config(kafka, ServiceSettings(metrics_port=0)), rules), threading.Event()
    running = threading.Thread(target=alerts.run, args=[stop], daemon=True)
    running.start()
    try:
        # It reads provisional positions only from its start on, so earlier frames would give no early event.
        deadline = time.monotonic() + _PATIENCE_S
        while why := alerts.why_not_ready():
            if not running.is_alive() or time.monotonic() > deadline:
                raise SpaamError(f"alerts did not start: {why}")
            time.sleep(0.1)
        yield alerts
    finally:
        stop.set()
        running.join(_LAST_EVENTS_S + FINISH_S)


def _tell(events: Iterable[Event], told: set[str], listener: Listener) -> None:
    for event in events:
        if isinstance(event, EarlyEvent):
            listener(event)
        elif event.id not in told:
            told.add(event.id)
            listener(event)


def _collect(client: Client, listener: Listener) -> None:
    for batch in client.batches(FEED, timeout_s=_PATIENCE_S):
        listener(batch)
        if batch.closed == "end":
            return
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
