"""Puts together again the batches of segments that took several messages."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from spaam_stream.messages.output import joined
from spaam_stream.messages.results import SegmentBatch


class Part(NamedTuple):
    """One message: its segments, which of how many parts it is, and its offset and time in Kafka."""

    batch: SegmentBatch
    number: int
    total: int
    offset: int
    published_s: float


class Parts:
    """A batch that lacks a part is given as it is, and `on_missing` gets the last part that came of it."""

    def __init__(self, on_missing: Callable[[Part], None]) -> None:
        self._begun: dict[str, list[Part]] = {}
        self._on_missing = on_missing

    @property
    def is_waiting(self) -> bool:
        """Whether a batch has begun and not ended."""
        return bool(self._begun)

    def add(self, part: Part) -> Iterator[Part]:
        """The batches that this message ends, each as its last part with the segments of all."""
        feed = part.batch.feed
        if feed in self._begun and part.number <= self._begun[feed][-1].number:
            yield self._end(feed)
        self._begun.setdefault(feed, []).append(part)
        if part.number >= part.total - 1:
            yield self._end(feed)

    def give_up(self, published_before_s: float) -> list[Part]:
        """End the batches of which nothing has come since then."""
        feeds = [feed for feed, parts in self._begun.items() if parts[-1].published_s < published_before_s]
        return [self._end(feed) for feed in feeds]

    def _end(self, feed: str) -> Part:
        parts = self._begun.pop(feed)
        if len(parts) != parts[-1].total:
            self._on_missing(parts[-1])
        return parts[-1]._replace(batch=joined([part.batch for part in parts]))
