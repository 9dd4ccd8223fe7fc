"""One partition of the frames topic, from restoring its state until it is given up or fails."""

import logging
import math
import threading
import time
from contextlib import ExitStack, suppress

from kafka import KafkaConsumer, TopicPartition
from msgspec.structs import replace

from spaam_core import SnapshotError
from spaam_stream.kafka.background import Stopped
from spaam_stream.kafka.group.owner import FINISH_S
from spaam_stream.kafka.group.watch import Sample
from spaam_stream.kafka.state.manifest import Manifest
from spaam_stream.kafka.state.store import Store
from spaam_stream.kafka.workarounds import limit_this_thread
from spaam_stream.service.partitions.committer import Committer
from spaam_stream.service.partitions.context import Context
from spaam_stream.service.partitions.lane import Job
from spaam_stream.service.partitions.router import Router

# How soon a stop or a failure is noticed. A message ends the wait, and each idle poll costs CPU time.
_POLL_S = 0.5
# A partition that has had no feed for so long stops fetching, until the watch sees that it has grown.
_DOZE_AFTER_S, _DOZE_S = 10.0, 0.25
# The reader waits beyond these. A queued frame without its message takes about 300 bytes.
_MAX_QUEUED_JOBS = 200_000
_MAX_QUEUED_LETTERS = 100
_MAX_RELAYED_BYTES = 16 * 2**20

log = logging.getLogger(__name__)


class Partition:
    def __init__(self, number: int, context: Context) -> None:
        self.restored = False
        self._source = TopicPartition(context.connector.topics.frames, number)
        self._context, self._settings = context, context.config.service
        self._error: BaseException | None = None
        self._stopped, self._finishing = threading.Event(), False
        self._position = 0
        self._awaited: Sample | None = None
        self._all_read_at = -math.inf
        self._unused_since = math.inf

    @property
    def has_committed(self) -> bool:
        return self.restored and self._committer.commits > 0

    def stop(self) -> None:
        """At once, with nothing more committed or sent."""
        self._stopped.set()
        if self.restored:
            self._drop_feeds()

    def finish(self) -> None:
        """Commit what has been done, then stop. Live tracks stay live."""
        self._finishing = True

    def run(self) -> None:
        context, connector = self._context, self._context.connector
        with ExitStack() as stack:
            with context.metrics.restore.time():
                store = Store(
                    connector, context.role, self._source.partition, self._settings.commit_timeout_s
                )
                stack.callback(store.close)
                if self._stopped.is_set() or not context.membership.is_fresh:
                    return
                store.take_over()
                manifest, snapshots = store.restore()
                consumer = stack.enter_context(connector.consumer(auto_offset_reset="none"))
                consumer.assign([self._source])
                manifest, replaced = self._fit_to_input(consumer, manifest or store.manifest_from_group())
            self._committer = Committer(store, manifest, context, self._fail)
            stack.callback(context.metrics.lag.remove, str(self._source.partition))
            stack.callback(self._drop_feeds)
            self._router = Router(self._source, context, consumer, self._committer, self._stopped)
            self._resume_feeds(snapshots, replaced)
            while not self._stopped.is_set() and not self._finishing:
                with suppress(Stopped):
                    self._read(consumer)
                if self._error is not None:
                    raise self._error
            if not self._stopped.is_set():
                self._commit_the_rest()

    def _fit_to_input(self, consumer: KafkaConsumer, manifest: Manifest | None) -> tuple[Manifest, bool]:
        """Seek to where the manifest goes on. Also says whether the topic is no longer the one it knew."""
        beginning = consumer.beginning_offsets([self._source])[self._source]
        end = consumer.end_offsets([self._source])[self._source]
        manifest = manifest or Manifest(beginning)
        where = {"partition": self._source.partition}
        replaced = manifest.next_offset > end
        if replaced:
            log.error(
                "the frames topic was replaced or cut; ending all tracks and reading it anew", extra=where
            )
            manifest.next_offset = beginning
        elif (lost := beginning - manifest.resume_offset) > 0:
            log.error("Kafka deleted messages before they were read", extra=where | {"count": lost})
            self._context.metrics.expired.inc(lost)
            manifest.next_offset = max(manifest.next_offset, beginning)
        for name, record in manifest.open.items():
            if replaced or record.next_offset < beginning:
                manifest.open[name] = replace(record, next_offset=beginning, oldest_offset=beginning)
        self._position = manifest.resume_offset
        consumer.seek(self._source, self._position)
        return manifest, replaced

    def _resume_feeds(self, snapshots: dict[str, bytes | SnapshotError], replaced: bool) -> None:
        with self._committer.changed:
            for name in self._committer.manifest.open:
                lane = self._router.start_lane(name, snapshots.pop(name, None))
                self._context.metrics.last_frame.labels(name).set_to_current_time()
                if replaced:
                    lane.post(Job(None, "restart", lane.posted_offset, time.monotonic()))
        self.restored = True
        feeds = len(self._committer.lanes)
        log.info("partition restored", extra={"partition": self._source.partition, "feeds": feeds})

    def _read(self, consumer: KafkaConsumer) -> None:
        committer = self._committer
        with committer.changed:
            lanes = list(committer.lanes.values())
        queued = sum(lane.queued for lane in lanes)
        if (
            queued > _MAX_QUEUED_JOBS
            or len(committer.letters) > _MAX_QUEUED_LETTERS
            or sum(len(each.value) for each in list(committer.relayed)) > _MAX_RELAYED_BYTES
            # Closed feeds are retired only after the rereading, so waiting for them before would never end.
            or (committer.reread_done and sum(lane.closing for lane in lanes) > self._settings.max_feeds)
        ):
            self._stopped.wait(0.01)
        elif self._may_doze(has_feeds=bool(lanes)):
            self._stopped.wait(_DOZE_S)
        else:
            limit_this_thread(self._router.max_batch_bytes(self._position))
            for record in consumer.poll(_POLL_S * 1000).get(self._source, ()):
                self._router.route(record)
            self._position = consumer.position(self._source, 0) or self._position
            committer.reread_done = self._position >= self._router.reread_until
        if sample := self._context.watch.latest:
            unread = max(0, sample.ends[self._source.partition] - self._position)
            self._context.metrics.lag.labels(str(self._source.partition)).set(unread + queued)
            self._close_idle_feeds(sample)

    def _may_doze(self, has_feeds: bool) -> bool:
        sample, now = self._context.watch.latest, time.monotonic()
        if has_feeds or sample is None or sample.ends[self._source.partition] != self._position:
            self._unused_since = math.inf
        self._unused_since = min(self._unused_since, now)
        return now - self._unused_since > _DOZE_AFTER_S

    def _close_idle_feeds(self, sample: Sample) -> None:
        """Silence counts only over time in which Kafka was up, and of which every message has been read."""
        awaited = self._awaited = self._awaited or sample
        if self._position >= awaited.ends[self._source.partition]:
            self._all_read_at, self._awaited = awaited.asked_at, None
        with self._committer.changed:
            for lane in self._committer.lanes.values():
                lane.silent_s = self._all_read_at - max(lane.posted_at, sample.up_since)
                if lane.silent_s > self._settings.idle_timeout_s and not lane.closing:
                    lane.post(Job(None, "idle", lane.posted_offset, time.monotonic()))

    def _fail(self, error: BaseException) -> None:
        self._error = self._error or error

    def _commit_the_rest(self) -> None:
        deadline = time.monotonic() + FINISH_S
        with self._committer.changed:
            lanes = list(self._committer.lanes.values())
        for lane in lanes:
            lane.finish()
        while time.monotonic() < deadline and not self._error and not self._stopped.wait(0.02):
            if not any(lane.thread.is_alive() for lane in lanes) and self._committer.is_idle:
                return

    def _drop_feeds(self) -> None:
        committer = self._committer
        committer.stop()
        with committer.changed:
            for lane in committer.lanes.values():
                lane.stop()
            for name in committer.manifest.closed if self._stopped.is_set() else ():
                self._context.metrics.forget_closed(name)
