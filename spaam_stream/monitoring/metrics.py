"""Every metric of the service. `docs/metrics.md` describes them."""

import math
import threading
import time
from collections import Counter as Tally
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from spaam_core.data.effort import Outcome, Work
from spaam_core.data.tracks import Segments
from spaam_core.data.trouble import is_linked
from spaam_stream.messages.types import Reason

Event = Literal[
    "opened",
    "resumed",
    "end",
    "idle",
    "restart",
    "reordered",
    "gap",
    "renumbered",
    "off_map",
    "uneven_times",
    "odd_scale",
]
Flaw = Literal["malformed", "impossible", "repeated_id", "crowded"]

# A closed feed's series stay this long, so that its last values are scraped and its alerts can be seen.
LINGER_S = 900.0
DOUBTFUL_CONFIDENCE = 0.5

_FAST_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 10, 30, 60, 300)
_FINAL_S = (1, 2.5, 5, 10, 15, 18, 20, 21, 22, 25, 30, 45, 60, 120, 300, 900)
_SIZES = tuple(10**power for power in range(8))


class InstanceMetrics:
    """Those of every member of a consumer group."""

    def __init__(self) -> None:
        disable_created_metrics()
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        add = self._add
        self.ready = add(Gauge, "ready", "1 when /readyz says so.")
        self.broker_up = add(Gauge, "broker_up", "1 while Kafka answers.")
        self.partitions = add(Gauge, "assigned_partitions", "Partitions of the input topic held here.")
        self.lag = add(Gauge, "consumer_lag_messages", "Messages not yet read or tracked.", ["partition"])
        self.stage = add(Counter, "stage_seconds_total", "Time spent, by stage.", ["stage"])
        self.transactions = self._counter_by(
            "transactions_total", "Kafka transactions.", "outcome", Literal["committed", "failed"]
        )
        self.rebalances = add(Counter, "rebalances_total", "Assignments received from the consumer group.")
        self.restore = add(Histogram, "restore_seconds", "Reading a partition's state.", buckets=_FAST_S)
        self.expired = add(
            Counter, "expired_messages_total", "Messages that Kafka deleted before their turn."
        )

    def _add(self, kind: type, name: str, about: str, labels: Any = (), **options: Any) -> Any:
        return kind(name, about, labels, namespace="spaam", registry=self.registry, **options)

    def _counter_by(self, name: str, about: str, label: str, values: Any) -> Any:
        """Each series exists from the start, since `increase` cannot see a series' first value."""
        counter = self._add(Counter, name, about, [label])
        for value in get_args(values):
            counter.labels(value)
        return counter

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.stage.labels(stage).inc(time.perf_counter() - started)

    def sweep(self) -> None:
        """Called all the time, to remove series that have lingered long enough."""


class Metrics(InstanceMetrics):
    def __init__(self, max_closed_feeds: int = 64) -> None:
        super().__init__()
        self._by_feed: list[Any] = []
        self._lock = threading.Lock()
        self._open: Tally[str] = Tally()
        self._closed_at: dict[str, float] = {}
        self._max_closed_feeds = max_closed_feeds
        self._define_feed_metrics()
        self._define_tracking_metrics()

    def _define_feed_metrics(self) -> None:
        def add(kind: type, name: str, about: str, **options: Any) -> Any:
            self._by_feed.append(self._add(kind, name, about, ["feed"], **options))
            return self._by_feed[-1]

        self.frames = add(Counter, "frames_total", "Frames tracked.")
        self.detections = add(Counter, "detections_total", "Detections tracked.")
        self.feed_rejected = add(Counter, "feed_rejected_total", "Messages refused whole.")
        self.segments = add(Counter, "segments_total", "Segments committed.")
        self.points = add(Counter, "points_total", "Points in committed segments.")
        self.links = add(Counter, "links_total", "Links in committed segments.")
        self.confidence = add(Counter, "link_confidence_total", "The sum of those links' confidence.")
        self.doubtful_links = add(Counter, "doubtful_links_total", "Those links with confidence under 0.5.")
        self.links_dissolved = add(Counter, "links_dissolved_total", "Links dissolved to be estimated again.")
        self.links_changed = add(Counter, "links_changed_total", "Links that re-estimation changed.")
        self.live_tracks = add(Gauge, "live_tracks", "Tracks that have not ended.")
        self.map_trust = add(Gauge, "map_trust", "How far the map is believed, from 0 to 1; 0 without one.")
        self.map_correction = add(Gauge, "map_correction_meters", "How far the feed lies off the map.")
        self.map_uncertainty = add(Gauge, "map_uncertainty_meters", "The standard deviation of that.")
        self.map_moved = add(Gauge, "map_moved", "1 while published points are moved onto the map.")
        self.wrong_links = add(
            Gauge, "wrong_link_ratio", "The likely share of wrong links in the last minute."
        )
        self.effort = add(Gauge, "effort_level", "From 0, frame-to-frame links alone, to 3, full effort.")
        self.behind = add(Gauge, "feed_behind_seconds", "How long the latest frame waited for its turn.")
        self.last_frame = add(
            Gauge, "last_frame_timestamp_seconds", "When the latest frame was read. Absent after an end."
        )
        self.snapshot_bytes = add(Gauge, "snapshot_bytes", "The size of the latest snapshot.")
        self.provisional_delay = add(
            Histogram, "provisional_delay_seconds", "From frame in to its positions out.", buckets=_FAST_S
        )
        self.publish_delay = add(
            Histogram, "publish_delay_seconds", "From frame in to its segments committed.", buckets=_FINAL_S
        )

    def _define_tracking_metrics(self) -> None:
        add = self._add
        self.feeds = add(Gauge, "open_feeds", "Feeds that have a tracker here.")
        self.bip_rows = add(Histogram, "bip_rows", "Constraints of a binary program.", buckets=_SIZES)
        self.bip_columns = add(Histogram, "bip_columns", "Variables of a binary program.", buckets=_SIZES)
        self.solves = self._counter_by("bip_solves_total", "Binary programs solved.", "outcome", Outcome)
        self.rejected = self._counter_by("rejected_messages_total", "Dead letters sent.", "reason", Reason)
        self.dropped = self._counter_by(
            "rejected_detections_total", "Detections left out of their frames.", "reason", Flaw
        )
        self.events = self._counter_by("feed_events_total", "What happened to feeds.", "event", Event)
        self.relayed = add(Counter, "relayed_messages_total", "Messages passed on to their feed's partition.")
        self.provisional_lost = add(Counter, "provisional_lost_total", "Provisional messages not delivered.")

    def record_work(self, feed: str, work: Work) -> None:
        self.links_dissolved.labels(feed).inc(work.links_dissolved)
        self.links_changed.labels(feed).inc(work.links_changed)
        for stage, seconds in work.stage_seconds.items():
            self.stage.labels(stage).inc(seconds)
        for solve in work.solves:
            self.bip_rows.observe(solve.rows)
            self.bip_columns.observe(solve.columns)
            self.solves.labels(solve.outcome).inc()

    def record_sensor(self, feed: str, figures: Mapping[str, float]) -> None:
        """`figures` are those of `Tracker.sensor`. One that is absent counts as 0."""
        self.wrong_links.labels(feed).set(figures.get("wrong_link_share", 0.0))
        parts_m = (figures.get(f"map_{name}_m", 0.0) for name in ("east", "north", "field"))
        self.map_correction.labels(feed).set(math.hypot(*parts_m))
        self.map_uncertainty.labels(feed).set(figures.get("map_uncertainty_m", 0.0))
        self.map_trust.labels(feed).set(figures.get("map_trust", 0.0))
        self.map_moved.labels(feed).set(figures.get("map_moved", 0.0))

    def record_segments(self, feed: str, segments: Segments) -> None:
        confidence = segments.points.confidence[is_linked(segments)]
        self.segments.labels(feed).inc(len(segments))
        self.points.labels(feed).inc(len(segments.points))
        self.links.labels(feed).inc(len(confidence))
        self.confidence.labels(feed).inc(float(confidence.sum()))
        self.doubtful_links.labels(feed).inc(int((confidence < DOUBTFUL_CONFIDENCE).sum()))

    def record_rejections(self, feed: str | None, reason: Reason, count: int) -> None:
        """A feed that never got as far as opening has series too, which linger as a closed feed's do."""
        self.rejected.labels(reason).inc(count)
        if feed is not None and reason != "bad_detections":
            self.open_feed(feed)
            self.feed_rejected.labels(feed).inc(count)
            self.close_feed(feed, linger=True)

    def open_feed(self, feed: str) -> None:
        with self._lock:
            self._open[feed] += 1
            self._closed_at.pop(feed, None)
            self.feeds.set(len(self._open))
            for metric in self._by_feed:
                if not isinstance(metric, Gauge):
                    metric.labels(feed)

    def close_feed(self, feed: str, *, linger: bool) -> None:
        """A feed that has gone to another instance does not linger."""
        with self._lock:
            self._open -= Tally([feed])
            self.feeds.set(len(self._open))
            if feed not in self._open and linger:
                self._closed_at[feed] = time.monotonic()
            elif feed not in self._open:
                self._remove(feed)
        self.sweep()

    def forget_closed(self, feed: str) -> None:
        with self._lock:
            if feed in self._closed_at:
                self._remove(feed)

    def sweep(self) -> None:
        with self._lock:
            for feed, closed_at in list(self._closed_at.items()):
                if len(self._closed_at) > self._max_closed_feeds or time.monotonic() - closed_at > LINGER_S:
                    self._remove(feed)

    def _remove(self, feed: str) -> None:
        self._closed_at.pop(feed, None)
        for metric in self._by_feed:
            metric.remove(feed)
