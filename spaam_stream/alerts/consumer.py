"""`spaam alerts` on Kafka: segments in; events, state and the offset out, in one transaction."""

import logging
import math
import os
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import msgspec

from spaam_core.data.errors import InputError, SnapshotError
from spaam_stream.alerts.courier import Courier
from spaam_stream.alerts.feeds import Watches
from spaam_stream.alerts.metrics import AlertMetrics
from spaam_stream.alerts.rules import Rule, read_rules
from spaam_stream.alerts.webhook import Webhook
from spaam_stream.client.worker import SegmentWorker
from spaam_stream.kafka.group.instance import Instance
from spaam_stream.kafka.state.manifest import FeedRecord, Manifest
from spaam_stream.kafka.state.store import Store, unusable_snapshot
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.messages.topics import Role, Topics
from spaam_stream.settings.config import Config

# Events are committed at once. Without any, the state is saved this often.
_QUIET_COMMIT_S = 5.0
_RULES_CHECK_S = 1.0
# Events are many and small, and each request costs as much as a hundred of them.
_SENDING = {"linger_ms": 50, "batch_size": 500_000}

log = logging.getLogger(__name__)


class Alerts(Instance):
    """One instance. Making one reads the rules, and they are read again whenever their file changes."""

    metrics: AlertMetrics

    def __init__(self, config: Config, rules: Path, webhook: Webhook | None = None) -> None:
        self.webhook = webhook
        self._path, self._lock, self._checked_at = rules, threading.Lock(), time.monotonic()
        self._version, self._rules = _version_of(rules), read_rules(rules)
        topics = Topics.named(config.kafka.topic_prefix)
        role = Role(
            f"{config.kafka.topic_prefix}.alerts", topics.segments, topics.alerts_state, (topics.events,)
        )
        super().__init__(config, role, AlertMetrics())
        self.metrics.note_rules(self._rules)

    def worker(self, partition: int) -> "_Worker":
        return _Worker(self, partition)

    def rules(self) -> list[Rule]:
        """The latest that could be read."""
        with self._lock:
            if time.monotonic() - self._checked_at >= _RULES_CHECK_S:
                self._checked_at = time.monotonic()
                if (version := _version_of(self._path)) != self._version:
                    self._version = version
                    self._read_again()
            return self._rules

    def _read_again(self) -> None:
        try:
            self._rules = read_rules(self._path)
        except InputError as error:
            self.metrics.rules_stale.set(1)
            log.error(
                "the rules file cannot be used; keeping the rules as they were", extra={"cause": str(error)}
            )
        else:
            self.metrics.note_rules(self._rules)
            log.info("rules read again", extra={"count": len(self._rules)})


class _Worker(SegmentWorker):
    def __init__(self, alerts: Alerts, partition: int) -> None:
        super().__init__(alerts, partition)
        self._alerts, self._metrics = alerts, alerts.metrics
        self._watches = Watches(alerts.rules(), alerts.config)
        self._events: list[Event] = []
        self._changed: set[str] = set()
        self._committed_at = time.monotonic()

    def restore(self, stack: ExitStack) -> int | None:
        alerts, partition, settings = self._alerts, self.source.partition, self._alerts.config.service
        self._store = Store(alerts.connector, alerts.role, partition, settings.commit_timeout_s, **_SENDING)
        stack.callback(self._store.close)
        if self.stopped.is_set() or not alerts.membership.is_fresh:
            self.stopped.set()
            return None
        self._store.take_over()
        manifest, snapshots = self._store.restore()
        manifest = manifest or self._store.manifest_from_group()
        self._manifest = manifest or Manifest()
        stack.callback(self._metrics.release, self)
        for feed, snapshot in snapshots.items():
            self._changed.add(feed)
            try:
                if isinstance(snapshot, SnapshotError):
                    raise snapshot
                self._watches.resume(feed, snapshot)
            except SnapshotError as error:
                unusable_snapshot(feed, error, settings)
        count = alerts.connector.partition_count(alerts.connector.topics.events)
        self._outlet = partition % count
        if alerts.webhook and (own := range(partition, count, alerts.partition_count)):
            Courier(alerts.webhook, alerts.connector, own, self._metrics.webhook, self.stopped).start()
        return manifest.next_offset if manifest else None

    def begin_anew(self) -> None:
        self._watches.by_feed.clear()

    def take(self, batch: SegmentBatch, offset: int, published_s: float) -> None:
        self._follow_rules()
        with self._metrics.timing("rules"):
            self._events += self._watches.add(batch)
        self._changed.add(batch.feed)
        if batch.closed:
            self._committed_at = -math.inf

    def settle(self, next_offset: int, *, at_once: bool) -> None:
        self._follow_rules()
        is_due = at_once or self._events or time.monotonic() - self._committed_at >= _QUIET_COMMIT_S
        if is_due and (self._changed or next_offset != self._manifest.next_offset):
            try:
                self._commit(next_offset)
            except Exception:
                self._metrics.transactions.labels("failed").inc()
                raise

    def _follow_rules(self) -> None:
        if (rules := self._alerts.rules()) is not self._watches.rules:
            self._watches.use(rules)
            self._changed |= self._watches.by_feed.keys()

    def _commit(self, next_offset: int) -> None:
        """If it fails, readers see none of it, and the next owner finds the same events again."""
        while (generation := self._alerts.membership.generation()) is None:
            if self.stopped.wait(0.05):
                return
        store, manifest, topic = self._store, self._manifest, self._alerts.connector.topics.events
        with self._metrics.timing("commit"):
            store.begin()
            for event in self._events:
                store.send(topic, event.feed.encode(), msgspec.json.encode(event), self._outlet)
            for feed in self._changed:
                previous = manifest.open.pop(feed).snapshot if feed in manifest.open else None
                if chunks := store.save_snapshot(feed, self._watches.snapshot(feed), previous):
                    manifest.open[feed] = FeedRecord(0, 0, 0, chunks)
            # Every feed is saved as of the same offset, so none needs anything older.
            manifest.next_offset = next_offset
            manifest.open = {
                f: FeedRecord(next_offset, next_offset, 0, r.snapshot) for f, r in manifest.open.items()
            }
            store.commit(manifest, generation)
        self._metrics.transactions.labels("committed").inc()
        self._metrics.record(
            self, {feed: self._watches.by_feed.get(feed) for feed in self._changed}, self._events
        )
        self._events, self._changed = [], set()
        self.has_committed, self._committed_at = True, time.monotonic()


def _version_of(path: Path) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except OSError:
        return ()
    return status.st_ino, status.st_mtime_ns, status.st_size
