"""Reads a stretch of one partition. `client/follower.py` reads a topic as it grows."""

import time
from collections.abc import Iterator
from typing import Any

from kafka import KafkaConsumer, TopicPartition

from spaam_stream.kafka.failures import KafkaUnavailableError
from spaam_stream.kafka.workarounds import Consumer

_ENDS_TIMEOUT_MS = 30_000


def stretch(
    consumer: KafkaConsumer, partition: TopicPartition, start: int, end: int, timeout_s: float
) -> Iterator[Any]:
    """By position, since transaction markers and aborted records take offsets but are never returned."""
    if start >= end:
        return
    consumer.assign([partition])
    consumer.seek(partition, start)
    deadline = time.monotonic() + timeout_s
    while (consumer.position(partition, 1000) or 0) < end:
        if time.monotonic() > deadline:
            raise KafkaUnavailableError(f"reading {partition.topic} stalled")
        for record in consumer.poll(20).get(partition, ()):
            if record.offset < end:
                yield record
            deadline = time.monotonic() + timeout_s


def ends_of(consumer: Consumer, topic: str) -> dict[TopicPartition, int]:
    """The end offset of each partition. There are none if the topic does not exist."""
    partitions = partitions_of(topic, consumer.count_partitions(topic))
    return consumer.end_offsets(partitions, _ENDS_TIMEOUT_MS) if partitions else {}


def partitions_of(topic: str, count: int) -> list[TopicPartition]:
    return [TopicPartition(topic, number) for number in range(count)]
