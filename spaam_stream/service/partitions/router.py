"""Decides what becomes of each message of a partition."""

import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kafka import TopicPartition

from spaam_core import SnapshotError
from spaam_stream.kafka.background import Stopped
from spaam_stream.kafka.connection import ENVELOPE_BYTES, KafkaUnavailableError
from spaam_stream.kafka.state.manifest import Limits, Manifest
from spaam_stream.kafka.workarounds import Consumer
from spaam_stream.messages.frames import Envelope, Refusal
from spaam_stream.messages.topics import home_partition
from spaam_stream.service.feeds.feed import Message, Rejection
from spaam_stream.service.feeds.ordering import Entry
from spaam_stream.service.partitions.checkpoint import dead_letter
from spaam_stream.service.partitions.committer import Committer
from spaam_stream.service.partitions.context import HIGHEST_LIMITS, Context
from spaam_stream.service.partitions.lane import Job, Lane
from spaam_stream.service.partitions.relay import Relay, Relayed


class Router:
    """Make it before anything is read. It runs in the partition's reader."""

    def __init__(
        self,
        source: TopicPartition,
        context: Context,
        consumer: Consumer,
        committer: Committer,
        stopped: threading.Event,
    ) -> None:
        self._source, self._context, self._settings = source, context, context.config.service
        self._consumer, self._committer, self._stopped = consumer, committer, stopped
        self._relay = Relay(source, context, stopped, committer.await_relayed)
        self._live_from = consumer.end_offsets([source])[source]
        self._count_outputs()
        with committer.changed:
            manifest = committer.manifest
            self.reread_until = manifest.next_offset
            manifest.limit_from_now(context.config.kafka.max_message_bytes, self._settings.max_detections)
            _pin_outputs(manifest, self._outputs, *manifest.open, *manifest.closed)

    def route(self, record: Any) -> None:
        """A message goes to its feed's lane, to the partition that has that lane, or to the dead letters."""
        is_new = record.offset >= self.reread_until
        try:
            with self._context.metrics.timing("decode"):
                message = self._context.open(record, self._limits_at(record.offset))
            if not is_new:
                self._post_again(record, message)
            elif (partition := self._partition_for(record, message.envelope)) == self._source.partition:
                self._post_new(record, message)
            else:
                with self._passing(record):
                    self._committer.relayed.append(Relayed.of(record, partition))
        except Refusal as refusal:
            if is_new:
                with self._passing(record):
                    rejection = Rejection(refusal, record.offset, record.value)
                    self._committer.letters.append(dead_letter(rejection, self._source))

    @contextmanager
    def _passing(self, record: Any) -> Iterator[None]:
        """What is done within is committed together with the offset behind the message."""
        with self._committer.changed, self._context.feeds.lock:
            if self._stopped.is_set():
                raise Stopped
            yield
            manifest = self._committer.manifest
            manifest.next_offset = max(manifest.next_offset, record.offset + 1)
            self._committer.changed.notify_all()

    def max_batch_bytes(self, offset: int) -> int:
        """For a poll from here, which may go on into messages that are new."""
        return ENVELOPE_BYTES + max(self._limits_at(each).max_bytes for each in (offset, self.reread_until))

    def _limits_at(self, offset: int) -> Limits:
        return self._committer.manifest.limits_at(offset) or HIGHEST_LIMITS

    def _partition_for(self, record: Any, envelope: Envelope) -> int:
        here, name = self._source.partition, envelope.feed
        if record.key is None and self._context.instance.partition_count > 1:
            detail = "without a key, a feed's frames are scattered over partitions; key them by feed name"
            raise Refusal("no_key", detail, name)
        if (here, record.offset) in self._context.too_large_to_relay:
            detail = "it could not be passed on to its feed's partition; raise the topic's max.message.bytes"
            raise Refusal("too_large", detail, name)
        if name in self._committer.lanes:
            return here
        return self._relay.partition_for(name, record, ends=envelope.end)

    def _post_again(self, record: Any, message: Message) -> None:
        """It was read before the restore, and matters only if its feed's snapshot does not cover it."""
        with self._passing(record):
            lane = self._committer.lanes.get(message.envelope.feed)
            if lane and record.offset >= lane.posted_offset:
                self._post_message(lane, record, message)

    def _post_new(self, record: Any, message: Message) -> None:
        committer, name = self._committer, message.envelope.feed
        others: list[Manifest] = []
        if name not in committer.lanes:
            self._count_outputs()
            others = self._relay.others(name, record.offset)
        with self._passing(record):
            lane = committer.lanes.get(name)
            opens = lane is None or (lane.closing and message.envelope.body is not None)
            if opens and not self._context.feeds.has_room():
                detail = (
                    f"this instance has {self._settings.max_feeds} open feeds; raise max_feeds or add another"
                )
                raise Refusal("too_many_feeds", detail, name)
            if lane is None:
                committer.manifest.open_feed(name, record.offset, others)
                _pin_outputs(committer.manifest, self._outputs, name)
                lane = self.start_lane(name)
            self._post_message(lane, record, message)

    def _post_message(self, lane: Lane, record: Any, message: Message) -> None:
        envelope, now, entry = message.envelope, time.monotonic(), None
        if envelope.body is not None:
            checksum = zlib.crc32(record.value)
            entry = Entry.of(envelope, record.offset, checksum, record.timestamp / 1000)
            self._context.metrics.last_frame.labels(lane.name).set_to_current_time()
        if envelope.end:
            self._context.metrics.last_frame.remove(lane.name)
        if record.offset >= self._live_from:
            lane.live_at = now
        lane.post(Job(entry, "end" if envelope.end else None, record.offset + 1, now), message)

    def start_lane(self, name: str, snapshot: bytes | SnapshotError | None = None) -> Lane:
        committer = self._committer
        record = committer.manifest.open[name]
        lane = Lane(name, record, self._source, self._context, committer.hand_over, committer.fail)
        committer.lanes[name] = lane
        lane.start(snapshot)
        return lane

    def _count_outputs(self) -> None:
        topic = self._context.connector.topics.segments
        self._outputs = self._consumer.count_partitions(topic)
        if not self._outputs:
            raise KafkaUnavailableError(f"the topic {topic} has been deleted; create it, or start again")


def _pin_outputs(manifest: Manifest, partitions: int, *feeds: str) -> None:
    """A feed's segments stay in one partition, and so in order, also when partitions are added."""
    for name in feeds:
        if manifest.outputs.get(name, partitions) >= partitions:
            manifest.outputs[name] = home_partition(name, partitions)
