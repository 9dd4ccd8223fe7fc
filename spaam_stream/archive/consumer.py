"""`spaam archive` on Kafka. Its place in the topic is kept in the archive, so the two cannot disagree."""

import logging
import threading
import time
import zlib
from contextlib import ExitStack

from prometheus_client import Counter

from spaam_stream.archive.store import FULL_ROWS, Archive, Slice
from spaam_stream.client.worker import ConsumerMetrics, SegmentWorker
from spaam_stream.kafka.connection import explained
from spaam_stream.kafka.group.instance import Instance
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.messages.topics import Role, Topics
from spaam_stream.settings.config import Config

_MAX_SLICES = 1000
_TIDY_S = 60.0

log = logging.getLogger(__name__)


class ArchiveMetrics(ConsumerMetrics):
    NAME = "archive"

    def __init__(self) -> None:
        super().__init__()
        self.points = self._add(Counter, "points_total", "Points written to the archive.")
        self.failures = self._add(Counter, "failures_total", "Failures to write to the archive.")


class Archiver(Instance):
    """One instance. Those with the same folder share the feeds; another folder gets all of them again."""

    metrics: ArchiveMetrics

    def __init__(self, config: Config, archive: Archive, flush_s: float) -> None:
        self.archive, self.flush_s = archive, flush_s
        prefix = config.kafka.topic_prefix
        role = Role(f"{prefix}.archive.{archive.id}", Topics.named(prefix).segments)
        super().__init__(config, role, ArchiveMetrics())

    def worker(self, partition: int) -> "_Worker":
        return _Worker(self, partition)

    def run(self, stop: threading.Event) -> None:
        threading.Thread(target=self._keep_tidy, args=[stop], name="tidy", daemon=True).start()
        super().run(stop)

    def _keep_tidy(self, stop: threading.Event) -> None:
        """Old tracks must go even while Kafka is down, or no feed is sending."""
        while not stop.is_set():
            try:
                with self.metrics.timing("compact"):
                    self.archive.tidy(time.time())
            except Exception as error:
                self.metrics.failures.inc()
                log.error("cannot tidy the archive", extra={"cause": f"{type(error).__name__}: {error}"})
            stop.wait(min(_TIDY_S, self.archive.file_span_s))


class _Worker(SegmentWorker):
    def __init__(self, archiver: Archiver, partition: int) -> None:
        super().__init__(archiver, partition)
        self._archiver, self._archive, self._metrics = archiver, archiver.archive, archiver.metrics
        self._slices: list[Slice] = []
        self._flushed_at = time.monotonic()
        self._closed = False

    def restore(self, stack: ExitStack) -> int | None:
        # A topic that is made anew counts its offsets from 0 again, but has another id.
        with explained(), self._archiver.connector.admin() as admin:
            topic_id = str(admin.describe_topics([self.source.topic])[0].get("topic_id"))
        self._source = f"{zlib.crc32(f'{self.source.topic} {topic_id}'.encode()):08x}_{self.source.partition}"
        self._offset = self._archive.offset(self._source)
        return self._offset

    def take(self, batch: SegmentBatch, offset: int, published_s: float) -> None:
        self._slices += self._archive.slices(batch, self._source, offset, published_s)
        self._closed |= batch.closed is not None

    def settle(self, next_offset: int, *, at_once: bool) -> None:
        is_full = (
            sum(each.piece.rows for each in self._slices) >= FULL_ROWS or len(self._slices) >= _MAX_SLICES
        )
        if self._slices:  # A file expires whole, so in a backlog too it must not span long.
            span_s = self._slices[-1].piece.last_published_s - self._slices[0].piece.first_published_s
            is_full |= span_s > self._archive.file_span_s
        is_due = at_once or self._closed or time.monotonic() - self._flushed_at >= self._archiver.flush_s
        if next_offset == self._offset or not (is_full or is_due):
            return
        with self._metrics.failures.count_exceptions():
            with self._metrics.timing("write"):
                self._metrics.points.inc(self._archive.add(self._slices))
                self._archive.set_offset(self._source, next_offset)
            hours = sorted({each.piece.folder for each in self._slices})
            self._slices, self._offset, self._closed = [], next_offset, False
            self.has_committed, self._flushed_at = True, time.monotonic()
            with self._metrics.timing("compact"):
                self._archive.tidy(time.time(), hours)
