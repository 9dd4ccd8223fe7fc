"""`spaam alerts` on Kafka: segments in; events, verdicts, state and the offset out, in one transaction.

One more thread reads the provisional positions, and gives each frame to the worker that has its feed.
"""

import logging
import math
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import msgspec

from spaam_core.data.errors import SnapshotError
from spaam_stream.alerts.courier import Courier
from spaam_stream.alerts.early import EarlyEvents
from spaam_stream.alerts.early_log import EarlyLog, encoded
from spaam_stream.alerts.feeds import Watches
from spaam_stream.alerts.metrics import AlertMetrics
from spaam_stream.alerts.rulefile import RuleFile
from spaam_stream.alerts.webhook import Webhook
from spaam_stream.client.follower import Follower
from spaam_stream.client.reader import whole_frames
from spaam_stream.client.worker import SegmentWorker
from spaam_stream.kafka.failures import explain, is_denial
from spaam_stream.kafka.group.instance import Instance
from spaam_stream.kafka.state.manifest import FeedRecord, Manifest
from spaam_stream.kafka.state.store import Store, unusable_snapshot
from spaam_stream.messages.events import EarlyEvent, Event
from spaam_stream.messages.results import Positions, SegmentBatch
from spaam_stream.messages.topics import Role, Topics, home_partition
from spaam_stream.settings.config import Config

# Events are committed at once. Without any, the state is saved this often.
_QUIET_COMMIT_S = 5.0
# Events are many and small, and each request costs as much as a hundred of them.
_SENDING = {"linger_ms": 50, "batch_size": 500_000}
# How often early events are tried again, while an ACL denies them.
_DENIED_RETRY_S = 60.0

log = logging.getLogger(__name__)


class Alerts(Instance):
    """One instance. Making one reads the `rules`, and they are read again whenever their file changes.

    Final events are posted to `webhook`, and early ones and their verdicts to `early_webhook`.
    """

    metrics: AlertMetrics

    def __init__(
        self,
        config: Config,
        rules: Path,
        webhook: Webhook | None = None,
        early_webhook: Webhook | None = None,
    ) -> None:
        self.webhook, self.early_webhook = webhook, early_webhook
        metrics, topics = AlertMetrics(), Topics.named(config.kafka.topic_prefix)
        self.rules = RuleFile(rules, metrics).rules
        role = Role(
            f"{config.kafka.topic_prefix}.alerts", topics.segments, topics.alerts_state, (topics.events,)
        )
        super().__init__(config, role, metrics)
        self._listeners: dict[int, _Worker] = {}
        self._lock, self._ended, self._join_parts = threading.Lock(), threading.Event(), whole_frames()
        self._frames: Follower[Positions] | None = None
        self._denied_at = -math.inf

    @property
    def may_try_early(self) -> bool:
        """False for a while after an ACL has denied early events."""
        return time.monotonic() - self._denied_at > _DENIED_RETRY_S

    def note_denial(self, error: Exception) -> None:
        """The final events need none of those rights, and must not be held up by one try after another."""
        self._denied_at = time.monotonic()
        self.metrics.rules_stale.set(1)
        log.error("cannot give early events", extra={"cause": explain(error)})

    def worker(self, partition: int) -> "_Worker":
        """A new one for this partition of the segments."""
        return _Worker(self, partition)

    def open(self, stack: ExitStack) -> None:
        """The reader of provisional positions ends with the instance."""
        stack.callback(self._ended.set)

    def listen(self, worker: "_Worker") -> None:
        """Give this worker the provisional positions of its feeds from now on."""
        with self._lock:
            self._listeners = self._listeners | {worker.source.partition: worker}
            if self._frames is None:
                topic = self.connector.topics.provisional
                frames = Follower(self.connector, topic, self._decode, start="latest", stop=self._ended)
                frames.open()
                self._frames = frames
                threading.Thread(target=frames.run, args=[self._pass_on], name="early", daemon=True).start()

    def _listener_of(self, feed: str) -> "_Worker | None":
        """Until its first segments show where a feed is, it is taken to be where its key puts it."""
        workers = [w for w in self._listeners.values() if w.wants_early and not w.stopped.is_set()]
        home = home_partition(feed, self.partition_count)
        known = [each for each in workers if each.early.has_segments_of(feed)]
        return next(iter(known or [each for each in workers if each.source.partition == home]), None)

    def _decode(self, value: bytes) -> Positions | None:
        """Most of the cost is here, so other instances' feeds are left out by their key."""
        assert self._frames is not None
        feed = (self._frames.record.key or b"").decode(errors="replace")
        with self.metrics.timing("early"):
            return self._join_parts(value) if self._listener_of(feed) else None

    def _pass_on(self, positions: Positions) -> None:
        if worker := self._listener_of(positions.feed):
            with self.metrics.timing("early"):
                worker.take_provisional(positions)


class _Worker(SegmentWorker):
    def __init__(self, alerts: Alerts, partition: int) -> None:
        super().__init__(alerts, partition)
        self._alerts, self._metrics = alerts, alerts.metrics
        self._watches = Watches(alerts.rules(), alerts.config)
        self.early = EarlyEvents(self._watches)
        self.wants_early = any(rule.early for rule in self._watches.rules)
        # An early event is found and sent under this lock, so that no verdict can overtake it.
        self._early_lock = threading.Lock()
        self._log: EarlyLog | None = None
        self._early_error: Exception | None = None
        self._events: list[Event] = []
        self._verdicts: list[EarlyEvent] = []
        self._changed: set[str] = set()
        self._committed_at = time.monotonic()

    def restore(self, stack: ExitStack) -> int | None:
        alerts, partition, settings = self._alerts, self.source.partition, self._alerts.config.service
        self._stack = stack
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
        self._open_early()
        return manifest.next_offset if manifest else None

    def begin_anew(self) -> None:
        self._watches.by_feed.clear()

    def take(self, batch: SegmentBatch, offset: int, published_s: float) -> None:
        self._follow_rules()
        with self._metrics.timing("rules"):
            try:
                events = self._watches.add(batch)
            except Exception:  # It would fail again after a restore, and hold up the partition's other feeds.
                log.exception(
                    "cannot find the events of a batch; the feed begins anew", extra={"feed": batch.feed}
                )
                self._metrics.bad_messages.inc()
                self._watches.by_feed.pop(batch.feed, None)
                events = []
            if self._log:
                with self._early_lock:
                    events, verdicts = self.early.settle(batch, events)
                self._verdicts += verdicts
        self._events += events
        self._changed.add(batch.feed)
        if batch.closed:
            self._committed_at = -math.inf

    def take_provisional(self, positions: Positions) -> None:
        """In the instance's thread of early events."""
        with self._early_lock:
            if not self._log or self._early_error or not self._alerts.may_try_early:
                return
            if events := self.early.add(positions, self._log.next_offset):
                try:
                    self._log.send(events, positions.time)
                except Exception as error:  # Only a restore can tell whether they were sent.
                    self._early_error = error
                    if is_denial(error):
                        self._alerts.note_denial(error)
                else:
                    self._metrics.early.labels("early").inc(len(events))

    def settle(self, next_offset: int, *, at_once: bool) -> None:
        self._follow_rules()
        with self._early_lock:
            if self._early_error:
                raise self._early_error
            self._verdicts += self.early.expire()
            if self._log:
                self._manifest.early_offset = self.early.oldest_offset(self._log.next_offset)
        is_due = at_once or self._events or time.monotonic() - self._committed_at >= _QUIET_COMMIT_S
        if self._verdicts or (is_due and (self._changed or next_offset != self._manifest.next_offset)):
            with self._metrics.transactions.labels("failed").count_exceptions():
                self._commit(next_offset)

    def _follow_rules(self) -> None:
        if (rules := self._alerts.rules()) is not self._watches.rules:
            self._watches.use(rules)
            self._changed |= self._watches.by_feed.keys()
            self.wants_early = any(rule.early for rule in rules)
        if self.wants_early and not self._log and self._alerts.may_try_early:
            self._open_early()

    def _open_early(self) -> None:
        """Also with no early rule, if the topic exists, since an earlier owner may have left events open."""
        alerts, connector, partition = self._alerts, self._alerts.connector, self.source.partition
        try:
            if not self.wants_early and not connector.partition_count(connector.topics.early_events):
                return
            early_log = EarlyLog(connector, partition, alerts.config.service.commit_timeout_s)
            self._stack.callback(early_log.close)
            for message, offset in early_log.take_over(self._manifest.early_offset):
                self.early.note(message.events, message.frame_time or 0.0, offset)
            alerts.listen(self)
            if hook := alerts.early_webhook:
                Courier(hook, connector, [partition], self._metrics.webhook, self.stopped, early=True).start()
            self._log = early_log
        except Exception as error:
            if not is_denial(error):
                raise
            if self.wants_early:
                alerts.note_denial(error)

    def _commit(self, next_offset: int) -> None:
        """If it fails, readers see none of it, and the next owner finds the same events again."""
        while (generation := self._alerts.membership.generation()) is None:
            if self.stopped.wait(0.05):
                return
        store, manifest, topics = self._store, self._manifest, self._alerts.connector.topics
        with self._metrics.timing("commit"):
            store.begin()
            for event in self._events:
                store.send(topics.events, event.feed.encode(), msgspec.json.encode(event), self._outlet)
            snapshots = {feed: record.snapshot for feed, record in manifest.open.items()}
            for feed in self._changed:
                snapshots[feed] = store.save_snapshot(feed, self._watches.snapshot(feed), snapshots.get(feed))
            # The verdicts go last, since readers see no later early event until this transaction ends.
            for feed in {each.feed for each in self._verdicts}:
                for value in encoded([each for each in self._verdicts if each.feed == feed]):
                    store.send(topics.early_events, feed.encode(), value, self.source.partition)
            # Every feed is saved as of the same offset, so none needs anything older.
            manifest.next_offset = next_offset
            manifest.open = {f: FeedRecord(next_offset, next_offset, 0, s) for f, s in snapshots.items() if s}
            store.commit(manifest, generation)
        self._metrics.transactions.labels("committed").inc()
        watches = {feed: self._watches.by_feed.get(feed) for feed in self._changed}
        self._metrics.record(self, watches, self._events, self._verdicts)
        self._events, self._verdicts, self._changed = [], [], set()
        self.has_committed, self._committed_at = True, time.monotonic()
