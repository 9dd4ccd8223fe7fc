"""A feed's output and state at one instant, ready to be committed."""

import time
from dataclasses import dataclass

import msgspec
from kafka import TopicPartition

from spaam_stream.kafka.state.manifest import encode_state
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.messages.types import DeadLetter
from spaam_stream.monitoring.metrics import Metrics
from spaam_stream.service.feeds.feed import Feed, Output, Rejection

# Six bytes of JSON for each of these at worst, so a dead letter always fits a default topic.
MAX_QUOTED_BYTES = 100_000


@dataclass
class Checkpoint:
    feed: str
    output: Output
    batches: list[SegmentBatch]
    letters: list[DeadLetter]
    snapshot: bytes | None
    next_offset: int
    oldest_offset: int
    next_track_id: int
    jobs: int = 0  # how many of its lane's jobs it covers

    @classmethod
    def of(cls, feed: Feed, source: TopicPartition, next_offset: int, metrics: Metrics) -> "Checkpoint":
        output, feed.output = feed.output, Output()
        read = source.partition, next_offset - 1
        batches = [
            SegmentBatch(
                feed.name, lonlat, segments, closed, *read, max(times, default=None), times, silent, fit
            )
            for segments, lonlat, closed, times, silent, fit in output.finals
        ]
        with metrics.timing("snapshot"):
            state = feed.snapshot()
            snapshot = None if state is None else encode_state(state)
        metrics.snapshot_bytes.labels(feed.name).set(len(snapshot or b""))
        letters = [dead_letter(rejection, source) for rejection in output.rejections]
        output.rejections.clear()
        oldest = feed.oldest_needed_offset
        oldest = next_offset if oldest is None else oldest
        return cls(feed.name, output, batches, letters, snapshot, next_offset, oldest, feed.next_track_id)

    def count_as_committed(self, metrics: Metrics) -> None:
        for final in self.output.finals:
            metrics.record_segments(self.feed, final.segments)
        for entry in self.output.finalized:
            metrics.publish_delay.labels(self.feed).observe(max(0.0, time.time() - entry.stamp_s))
        for flaw, count in self.output.flaws.items():
            metrics.dropped.labels(flaw).inc(count)


def dead_letter(rejection: Rejection, source: TopicPartition) -> DeadLetter:
    refusal, offset, value = rejection
    return DeadLetter(
        reason=refusal.reason,
        detail=refusal.detail[:2000].encode(errors="replace").decode(),
        feed=refusal.feed,
        topic=source.topic,
        partition=source.partition,
        offset=offset,
        value=None if value is None else value[:MAX_QUOTED_BYTES].decode(errors="backslashreplace"),
        # A value that is not plain bytes stands in for one that could not be expanded.
        truncated=value is not None and (len(value) > MAX_QUOTED_BYTES or type(value) is not bytes),
    )


def encode_letter(letter: DeadLetter) -> bytes:
    return msgspec.json.encode(letter)
