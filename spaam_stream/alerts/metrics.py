"""The metrics of `spaam alerts`. `docs/metrics.md` describes them."""

import threading
import time
from collections import Counter as Tally
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from prometheus_client import Gauge
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from spaam_stream.alerts.engine import Watch
from spaam_stream.alerts.rules import Rule
from spaam_stream.client.worker import ConsumerMetrics
from spaam_stream.messages.events import EarlyEvent, Event, Status
from spaam_stream.monitoring.metrics import LINGER_S

_MAX_CLOSED_FEEDS = 64
_Fate = Literal["delivered", "failed", "refused"]


@dataclass
class _Feed:
    holder: object = None
    rules: Sequence[Rule] = ()
    events: Tally[tuple[str, str]] = field(default_factory=Tally)
    vehicles: Mapping[str, int] = field(default_factory=dict)
    misfits: int = 0
    closed_at: float | None = None


class AlertMetrics(ConsumerMetrics, Collector):
    """The series of each feed and rule are made when they are scraped, since there may be thousands."""

    NAME = "alerts"

    def __init__(self) -> None:
        super().__init__()
        self._feeds: dict[str, _Feed] = {}
        self._lock = threading.Lock()
        self.rules = self._add(Gauge, "rules", "Rules in use.")
        self.rules_stale = self._add(
            Gauge, "rules_stale", "1 while the rules file, or a rule in it, is unusable."
        )
        counter_by = self._counter_by
        self.webhook = counter_by("webhook_requests_total", "Requests to the webhook.", "outcome", _Fate)
        self.early = counter_by("early_events_total", "Early events and their verdicts.", "status", Status)
        self.registry.register(self)

    def record(
        self,
        holder: object,
        watches: Mapping[str, Watch | None],
        events: Sequence[Event],
        verdicts: Sequence[EarlyEvent] = (),
    ) -> None:
        """What has been committed. A feed without a watch is closed."""
        for status, count in Tally(each.status for each in verdicts).items():
            self.early.labels(status).inc(count)
        with self._lock:
            for name in watches:
                self._feeds.setdefault(name, _Feed()).holder = holder
            for event in events:
                self._feeds[event.feed].events[event.rule, event.kind] += 1
            for name, watch in watches.items():
                feed = self._feeds[name]
                feed.vehicles, feed.misfits = (watch.occupancy(), len(watch.misfits)) if watch else ({}, 0)
                feed.closed_at = None if watch else time.monotonic()
                if watch and watch.rules is not feed.rules:
                    # Each series exists from the start, since `increase` cannot see a series' first value.
                    keys = [(rule.name, kind) for rule in watch.rules for kind in sorted(rule.events)]
                    feed.rules, feed.events = watch.rules, Tally({key: feed.events[key] for key in keys})

    def has_closed(self, feed: str) -> bool:
        """Whether all events up to the feed's end are committed."""
        with self._lock:
            return feed in self._feeds and self._feeds[feed].closed_at is not None

    def release(self, holder: object) -> None:
        """Its feeds go on in another instance, or after a restore."""
        with self._lock:
            self._feeds = {name: feed for name, feed in self._feeds.items() if feed.holder is not holder}

    def sweep(self) -> None:
        with self._lock:
            closed = sorted(
                ((f.closed_at, name) for name, f in self._feeds.items() if f.closed_at), reverse=True
            )
            for newer, (closed_at, name) in enumerate(closed):
                if newer >= _MAX_CLOSED_FEEDS or time.monotonic() - closed_at > LINGER_S:
                    del self._feeds[name]

    def collect(self) -> Iterator[Metric]:
        events = CounterMetricFamily("spaam_events", "Events committed.", labels=["feed", "rule", "kind"])
        vehicles = GaugeMetricFamily("spaam_zone_vehicles", "Vehicles in a zone.", labels=["feed", "rule"])
        misfits = GaugeMetricFamily(
            "spaam_alerts_misfit_rules", "Rules in other coordinates.", labels=["feed"]
        )
        with self._lock:
            for name, feed in self._feeds.items():
                misfits.add_metric([name], feed.misfits)
                for (rule, kind), count in feed.events.items():
                    events.add_metric([name, rule, kind], count)
                for rule, count in feed.vehicles.items():
                    vehicles.add_metric([name, rule], count)
        yield from (events, vehicles, misfits)
