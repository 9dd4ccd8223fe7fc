"""The names of the topics, and where a feed's messages lie in them."""

from typing import NamedTuple

from kafka.partitioner.default import murmur2


class Topics(NamedTuple):
    frames: str
    segments: str
    provisional: str
    dead_letters: str
    state: str

    @classmethod
    def named(cls, prefix: str) -> "Topics":
        return cls(*(f"{prefix}.{name.replace('_', '-')}" for name in cls._fields))


def home_partition(feed: str, partitions: int) -> int:
    """The partition that Java's and kafka-python's producers choose for this key."""
    return (murmur2(feed.encode()) & 0x7FFFFFFF) % partitions
