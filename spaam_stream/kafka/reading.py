"""Two ways to read: a stretch of one partition, and all of a topic from now on."""

import time
from collections.abc import Iterator
from typing import Any

from kafka import KafkaConsumer, TopicPartition

from spaam_stream.kafka.failures import KafkaUnavailableError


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


def partitions_of(topic: str, count: int) -> list[TopicPartition]:
    return [TopicPartition(topic, number) for number in range(count)]


def follow(consumer: KafkaConsumer, topic: str) -> None:
    """Call it before each poll: it assigns every partition, and those that are added, from their start.

    A key does not tell where a feed lies, since it stays in its partition when others are added.
    """
    known = consumer.assignment()
    partitions = {TopicPartition(topic, number) for number in consumer.partitions_for_topic(topic)}
    if added := partitions - known:
        consumer.assign(sorted(known | added))
        if known:
            consumer.seek_to_beginning(*added)
