"""Keeps a feed in one partition, whichever its producers choose.

Producers differ in how they hash a key, and all choose anew when partitions are added. A feed's messages
that arrive elsewhere than its tracker are passed on to it, in the transaction that moves past them.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kafka import KafkaConsumer, TopicPartition

from spaam_stream.kafka.background import Stopped
from spaam_stream.kafka.reading import partitions_of, stretch
from spaam_stream.kafka.state.manifest import Manifest
from spaam_stream.kafka.state.store import latest_manifest
from spaam_stream.messages.topics import is_relayed, origin_of, relay_key
from spaam_stream.service.partitions.context import Context


class Relayed(NamedTuple):
    partition: int
    key: bytes
    value: bytes
    origin: tuple[int, int]  # partition and offset

    @classmethod
    def of(cls, record: Any, partition: int) -> "Relayed":
        return cls(partition, relay_key(*origin_of(record)), record.value, (record.partition, record.offset))


@dataclass
class Survey:
    """The other partitions at one time. It holds for the first opening of any feed from below `end`."""

    end: int = 0
    manifests: dict[int, Manifest] = field(default_factory=dict)
    unread: dict[bytes, tuple[float, int]] = field(default_factory=dict)  # by key: the first's time and place
    asked: set[str] = field(default_factory=set)


class Relay:
    def __init__(
        self, source: TopicPartition, context: Context, stopped: threading.Event, flush: Callable[[], None]
    ) -> None:
        """`flush` returns when all that was relayed is committed, and so can be seen by a survey."""
        self._survey = Survey()
        self._source, self._context, self._stopped, self._flush = source, context, stopped, flush
        self._routes: dict[str, tuple[int, float]] = {}  # with when each was last used

    def partition_for(self, feed: str, record: Any, *, ends: bool) -> int:
        """Where a message belongs whose feed is not open here."""
        here, now = self._source.partition, time.monotonic()
        idle_s = self._context.config.service.idle_timeout_s
        self._routes = {name: route for name, route in self._routes.items() if now - route[1] < idle_s}
        there = self._routes.pop(feed, (None,))[0]
        if is_relayed(record):
            # It was sent here. Should two partitions send a feed to each other, the lower one takes it.
            there = here if there is None else min(here, there)
        elif there is None:
            there = self._look_up(feed, record)
        if there != here and not ends:
            self._routes[feed] = there, now
        return there

    def others(self, feed: str, offset: int) -> list[Manifest]:
        """What the other partitions remember of a feed that is about to open here."""
        self._refresh(feed, offset)
        if self._survey.end:
            self._survey.asked.add(feed)
        return list(self._survey.manifests.values())

    def _look_up(self, feed: str, record: Any) -> int:
        """The partition that has the feed open, or else the one with its first unread message."""
        self._refresh(feed, record.offset)
        mine = (record.timestamp, self._source.partition)
        holders = (number for number, manifest in self._survey.manifests.items() if feed in manifest.open)
        there = next(holders, min(mine, self._survey.unread.get(record.key or b"", mine))[1])
        if there != self._source.partition:
            self._survey.asked.add(feed)
        return there

    def _refresh(self, feed: str, offset: int) -> None:
        is_alone = self._context.instance.partition_count == 1
        if is_alone or (offset < self._survey.end and feed not in self._survey.asked):
            return
        self._flush()
        topics, survey = self._context.connector.topics, Survey()
        timeout_s = self._context.config.service.commit_timeout_s
        with self._context.connector.consumer(fetch_max_wait_ms=10) as consumer:
            inputs = partitions_of(topics.frames, consumer.count_partitions(topics.frames))
            states = partitions_of(topics.state, consumer.count_partitions(topics.state))
            ends = consumer.end_offsets(states)
            for state in states:
                if state.partition != self._source.partition and (
                    manifest := latest_manifest(consumer, state, ends[state], timeout_s)
                ):
                    if state.partition >= len(inputs):  # The frames topic was made again, with fewer.
                        manifest.close_feeds()
                    survey.manifests[state.partition] = manifest
            # After the manifests, so that whatever they lack is found here.
            beginnings, ends = consumer.beginning_offsets(inputs), consumer.end_offsets(inputs)
            for each in set(inputs) - {self._source}:
                start = max(beginnings[each], survey.manifests.get(each.partition, Manifest()).next_offset)
                self._note_unread(consumer, each, range(start, ends[each]), survey)
        survey.end = ends[self._source]
        self._survey = survey

    def _note_unread(
        self, consumer: KafkaConsumer, source: TopicPartition, offsets: range, survey: Survey
    ) -> None:
        timeout_s = self._context.config.service.commit_timeout_s
        for record in stretch(consumer, source, offsets.start, offsets.stop, timeout_s):
            if self._stopped.is_set():
                raise Stopped
            key, _ = origin_of(record)
            # A relayed message will open its feed there, whatever its time.
            first = (-math.inf if is_relayed(record) else record.timestamp, source.partition)
            survey.unread[key] = min(first, survey.unread.get(key, first))
