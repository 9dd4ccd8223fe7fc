"""Commits a partition's checkpoints, in a thread of its own, so that no solve is inside a transaction."""

import logging
import threading
from collections import Counter
from collections.abc import Callable
from copy import deepcopy

from kafka import ConsumerGroupMetadata
from kafka.errors import MessageSizeTooLargeError

from spaam_stream.kafka.background import Stopped
from spaam_stream.kafka.state.manifest import FeedRecord, Manifest
from spaam_stream.kafka.state.store import Store
from spaam_stream.messages.output import MAX_MESSAGE_BYTES, encode_segments
from spaam_stream.messages.types import DeadLetter
from spaam_stream.service.partitions.checkpoint import Checkpoint, encode_letter
from spaam_stream.service.partitions.context import Context
from spaam_stream.service.partitions.lane import Lane
from spaam_stream.service.partitions.relay import Relayed

# New work wakes the thread, but the end of a rebalance does not.
_WAKE_S, _IDLE_WAKE_S = 0.1, 0.5

log = logging.getLogger(__name__)


class Committer:
    """Hold `changed` to touch `manifest`, `lanes`, `letters` or `relayed`. Together they say what is done."""

    def __init__(
        self, store: Store, manifest: Manifest, context: Context, fail: Callable[[BaseException], None]
    ) -> None:
        self.changed = threading.Condition()
        self.manifest = manifest
        self.lanes: dict[str, Lane] = {}
        self.letters: list[DeadLetter] = []
        self.relayed: list[Relayed] = []
        self.reread_done = False  # until then, a closed feed may have messages that its lane has not seen
        self.commits = 0
        self._store, self._context, self.fail = store, context, fail
        self._checkpoints: dict[str, Checkpoint] = {}
        self._stopped = self._busy = False
        threading.Thread(target=self._run, name="committer", daemon=True).start()

    @property
    def is_idle(self) -> bool:
        with self.changed:
            return not (self._has_work() or self._busy)

    def hand_over(self, checkpoint: Checkpoint) -> None:
        """Waits while the feed's previous checkpoint is still queued, which bounds the memory of both."""
        with self.changed:
            self.changed.wait_for(lambda: checkpoint.feed not in self._checkpoints or self._stopped)
            if self._stopped:
                raise Stopped
            self._checkpoints[checkpoint.feed] = checkpoint
            self.changed.notify_all()

    def await_relayed(self) -> None:
        with self.changed:
            self.changed.wait_for(lambda: not self.relayed or self._stopped)
            if self._stopped:
                raise Stopped

    def _has_work(self) -> bool:
        return bool(self._checkpoints or self.letters or self.relayed)

    def stop(self) -> None:
        with self.changed:
            self._stopped = True
            self.changed.notify_all()

    def _run(self) -> None:
        try:
            while not self._stopped:
                with self.changed:
                    generation = self._context.membership.generation()
                    if generation is None or not self._has_work():
                        self._retire_closed_feeds()
                        self.changed.wait(_WAKE_S if generation is None else _IDLE_WAKE_S)
                        continue
                    checkpoints, self._checkpoints = list(self._checkpoints.values()), {}
                    letters, self.letters = self.letters, []
                    relayed = list(self.relayed)
                    manifest = deepcopy(self.manifest)
                    self._busy = True
                    settled = [name for name in self.lanes if self._will_be_settled(name, checkpoints)]
                    self.changed.notify_all()
                self._commit(checkpoints, letters, relayed, manifest, settled, generation)
                self._busy, self.commits = False, self.commits + 1
        except Exception as error:
            if not self._stopped:
                self._context.metrics.transactions.labels("failed").inc()
                self.fail(error)
                self.stop()

    def _commit(
        self,
        checkpoints: list[Checkpoint],
        letters: list[DeadLetter],
        relayed: list[Relayed],
        manifest: Manifest,
        settled: list[str],
        generation: ConsumerGroupMetadata,
    ) -> None:
        """One transaction: relayed frames, dead letters, segments, snapshots, manifest and input offset.

        If it fails, consumers see none of it, and the next owner does the same work again.
        """
        store, topics, metrics = self._store, self._context.connector.topics, self._context.metrics
        letters = sorted(letters + [x for each in checkpoints for x in each.letters], key=lambda x: x.offset)
        records, form = {}, self._context.config.kafka.message_format
        with metrics.timing("encode"):  # Here, so that the lanes track their next frames meanwhile.
            values = {
                each.feed: [value for batch in each.batches for value in encode_segments(batch, form)]
                for each in checkpoints
            }
        with metrics.timing("commit"):
            store.begin()
            for message in relayed:
                self._relay(message)
            for letter in letters:
                store.send(topics.dead_letters, (letter.feed or "").encode(), encode_letter(letter))
            for each in checkpoints:
                for value in values[each.feed]:
                    store.send(topics.segments, each.feed.encode(), value, manifest.outputs[each.feed])
                chunks = store.save_snapshot(each.feed, each.snapshot, manifest.open[each.feed].snapshot)
                records[each.feed] = FeedRecord(
                    each.next_offset, each.oldest_offset, each.next_track_id, chunks
                )
            manifest.open |= records
            for name in settled:
                manifest.close_feed(name)
            store.commit(manifest, generation)
        with self.changed:
            if self._stopped:
                return
            self.manifest.open |= records
            del self.relayed[: len(relayed)]
            self.changed.notify_all()
            for each in checkpoints:
                self.lanes[each.feed].unsaved_jobs -= each.jobs
                each.count_as_committed(metrics)
            self._retire_closed_feeds()
        metrics.transactions.labels("committed").inc()
        metrics.relayed.inc(len(relayed))
        for (feed, reason), count in Counter((x.feed, x.reason) for x in letters).items():
            metrics.record_rejections(feed, reason, count)
            detail = next(x.detail for x in letters if (x.feed, x.reason) == (feed, reason))
            log.warning(
                "dead letters", extra={"feed": feed, "reason": reason, "count": count, "cause": detail}
            )

    def _relay(self, message: Relayed) -> None:
        """One that its producer compressed better may not fit again. The next try makes it a dead letter."""
        try:
            sent = self._store.send(self._context.role.input, message.key, message.value, message.partition)
            if len(message.value) > MAX_MESSAGE_BYTES:
                sent.get(self._context.config.service.commit_timeout_s)
        except MessageSizeTooLargeError:
            self._context.too_large_to_relay.add(message.origin)
            raise

    def _will_be_settled(self, name: str, checkpoints: list[Checkpoint]) -> bool:
        """Whether the feed has no state and no work left, once these checkpoints are committed."""
        own = next((each for each in checkpoints if each.feed == name), None)
        has_state = own.snapshot is not None if own else self.manifest.open[name].snapshot is not None
        return (
            self.reread_done and not has_state and self.lanes[name].unsaved_jobs == (own.jobs if own else 0)
        )

    def _retire_closed_feeds(self) -> None:
        for name in [name for name in self.lanes if self._will_be_settled(name, [])]:
            if name not in self._checkpoints:
                self.manifest.close_feed(name)
                self.lanes.pop(name).stop(retired=True)
