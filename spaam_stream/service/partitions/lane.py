"""A feed's own thread and queue, so that no feed waits for another's solve."""

import math
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from kafka import TopicPartition

from spaam_core import SnapshotError
from spaam_stream.kafka.background import Stopped
from spaam_stream.kafka.connection import ENVELOPE_BYTES
from spaam_stream.kafka.rereader import Rereader
from spaam_stream.kafka.state.manifest import FeedRecord, decode_state
from spaam_stream.kafka.state.store import unusable_snapshot
from spaam_stream.kafka.workarounds import limit_this_thread
from spaam_stream.messages.types import Closure
from spaam_stream.service.feeds.effort import EffortControl
from spaam_stream.service.feeds.feed import Feed, FeedSnapshot, Message
from spaam_stream.service.feeds.ordering import Entry
from spaam_stream.service.partitions.checkpoint import Checkpoint
from spaam_stream.service.partitions.context import HIGHEST_LIMITS, Context

# Beyond this, a queued frame is only noted, and read again in its turn. So the partition's reader never
# waits for a feed that is behind, and the other feeds there do not either.
_MAX_QUEUED_BYTES = 16 * 2**20
# While frames are queued, a checkpoint waits for the longer of these, to keep snapshots a small share.
# Sending one costs several times as much as making it.
_MIN_CHECKPOINT_GAP_S = 0.25
_CHECKPOINT_GAP_PER_COST = 30
_MAX_UNSENT_REJECTIONS = 8
# Frames that gave no output still move the committed offset, this often.
_QUIET_CHECKPOINT_S = 5.0
# A feed is still arriving if a frame was added so recently.
_ARRIVING_S = 10.0
# How many frame intervals a frame from the past waits for others on the same new clock.
_RESTART_WAIT_INTERVALS = 3
_WAKE_S = 0.1


class Job(NamedTuple):
    """A frame, a closing of the feed, or one and then the other."""

    entry: Entry | None
    close: Closure | None
    next_offset: int
    read_at: float


class Lane:
    """`post` and the attributes belong to the partition's reader. All else runs in the lane's thread."""

    def __init__(
        self,
        name: str,
        record: FeedRecord,
        source: TopicPartition,
        context: Context,
        hand_over: Callable[[Checkpoint], None],
        fail: Callable[[BaseException], None],
    ) -> None:
        self.name = name
        self.posted_offset = record.next_offset
        self.posted_at = time.monotonic()
        self.live_at = -math.inf
        self.closing = False
        self.silent_s = 0.0  # how long the feed is known to have sent nothing
        self.unsaved_jobs = 0
        self._source, self._context, self._hand_over, self._fail = source, context, hand_over, fail
        self._settings, self._metrics = context.config.service, context.metrics
        self._feed = Feed(
            name, context.setup(name), self._settings, self._metrics, self, record.next_track_id
        )
        self._effort = EffortControl(self._settings.reduce_effort, self._settings.max_delay_s)
        self._changed = threading.Condition()
        self._jobs: deque[Job] = deque()
        self._messages: dict[int, Message] = {}
        self._queued_bytes = 0
        self._stopped, self._finishing, self._retired = threading.Event(), False, False
        self._rereader = Rereader(context.connector, source, self._stopped)
        self._next_offset = record.next_offset
        self._done_jobs = 0
        self._unsaved = False
        self._saved_at = self._received_at = time.monotonic()
        self._save_cost_s = 0.0
        self._waiting_since: float | None = None

    def start(self, snapshot: bytes | SnapshotError | None = None) -> None:
        self._metrics.open_feed(self.name)
        self._context.feeds.note(self, is_open=True)
        self.thread = threading.Thread(target=self._run, args=[snapshot], name="lane", daemon=True)
        self.thread.start()

    @property
    def queued(self) -> int:
        return len(self._jobs)

    def post(self, job: Job, message: Message | None = None) -> None:
        with self._changed:
            if job.entry and message and self._queued_bytes < _MAX_QUEUED_BYTES:
                self._messages[job.entry.offset] = message
                self._queued_bytes += len(message.value)
            self._jobs.append(job)
            self.posted_offset, self.posted_at, self.closing = job.next_offset, job.read_at, bool(job.close)
            self.unsaved_jobs += 1
            self.silent_s = 0.0
            self._changed.notify()
        self._context.feeds.note(self, is_open=not job.close)

    def finish(self) -> None:
        """Hand over what has been done, and leave the queue to the next owner."""
        self._finishing = True

    def stop(self, *, retired: bool = False) -> None:
        self._retired = retired
        self._stopped.set()
        self._context.feeds.note(self, is_open=False)

    def load(self, entry: Entry) -> Message | None:
        if self._stopped.is_set():
            raise Stopped
        with self._changed:
            if message := self._messages.pop(entry.offset, None):
                self._queued_bytes -= len(message.value)
                return message
        record = self._rereader.read(entry.offset)
        if record is None or zlib.crc32(record.value or b"") != entry.checksum:
            return None
        return self._context.open(record, HIGHEST_LIMITS)

    def send_provisional(self, values: list[bytes], entry: Entry) -> None:
        if not self._stopped.is_set():
            self._context.send_provisional(self.name, values, entry.stamp_s)

    def _run(self, snapshot: bytes | SnapshotError | None) -> None:
        limit_this_thread(HIGHEST_LIMITS.max_bytes + ENVELOPE_BYTES)
        try:
            if snapshot is not None:
                self._resume(snapshot)
            del snapshot
            while not self._stopped.is_set() and not self._finishing:
                self._step()
            if self._unsaved and not self._stopped.is_set():
                self._save()
        except Stopped:
            pass
        except Exception as error:
            self._fail(error)
        finally:
            self._rereader.close()
            self._metrics.close_feed(self.name, linger=self._retired or self._finishing)

    def _resume(self, snapshot: bytes | SnapshotError) -> None:
        try:
            if isinstance(snapshot, SnapshotError):
                raise snapshot
            self._feed.resume(decode_state(snapshot, FeedSnapshot))
        except SnapshotError as error:
            unusable_snapshot(self.name, error, self._settings)
            self._feed.close("restart")
        self._received_at = time.monotonic()

    def _step(self) -> None:
        with self._changed:
            if not self._jobs:
                self._changed.wait(_WAKE_S)
            job = self._jobs.popleft() if self._jobs else None
        if job:
            self._do(job)
        else:
            self._stop_waiting_if_due()
        self._unsaved |= bool(self._feed.output)
        # A closing goes out at once, so that its `input_offset` covers no frame of the next run.
        if self._unsaved and ((job and job.close) or self._save_is_due()):
            self._save()

    def _do(self, job: Job) -> None:
        now, feed = time.monotonic(), self._feed
        if job.entry:
            arriving = not self.closing and now - self.live_at < _ARRIVING_S
            feed.effort = self._effort.update(job.entry, now - job.read_at, arriving, now)
            self._metrics.effort.labels(self.name).set(feed.effort)
            self._metrics.behind.labels(self.name).set(now - job.read_at)
            feed.receive(job.entry)
            self._received_at = now
            self._waiting_since = (self._waiting_since or now) if feed.sequencer.order.held else None
        if job.close:
            feed.close(job.close)
            self._metrics.effort.remove(self.name)
            self._metrics.behind.remove(self.name)
        self._next_offset, self._unsaved = job.next_offset, True
        self._done_jobs += 1

    def _stop_waiting_if_due(self) -> None:
        """Only with an empty queue, so that a backlog is put in order whatever its pace."""
        now, sequencer, wait_s = time.monotonic(), self._feed.sequencer, self._settings.reorder_wait_s
        self._feed.take(self._feed.joiner.stop_waiting(begun_before=now - wait_s))
        if sequencer.order.held and now - (self._waiting_since or self._received_at) >= wait_s:
            self._feed.take(sequencer.stop_waiting())
            self._waiting_since = None
        restart_wait_s = max(wait_s, _RESTART_WAIT_INTERVALS * (sequencer.interval_s or 1))
        if sequencer.order.behind and now - self._received_at >= restart_wait_s:
            self._feed.take(sequencer.give_up_restart())
        self._feed.note_silence(self.silent_s)

    def _save_is_due(self) -> bool:
        since_s, output = time.monotonic() - self._saved_at, self._feed.output
        if not output:
            return since_s >= _QUIET_CHECKPOINT_S
        if not self._jobs or len(output.rejections) >= _MAX_UNSENT_REJECTIONS:
            return True
        return since_s >= max(_MIN_CHECKPOINT_GAP_S, _CHECKPOINT_GAP_PER_COST * self._save_cost_s)

    def _save(self) -> None:
        started = time.monotonic()
        checkpoint = Checkpoint.of(self._feed, self._source, self._next_offset, self._metrics)
        checkpoint.jobs, self._done_jobs = self._done_jobs, 0
        self._save_cost_s = time.monotonic() - started
        self._hand_over(checkpoint)
        self._saved_at, self._unsaved = time.monotonic(), False
        if not self._jobs:
            self._rereader.close()
