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


class Role(NamedTuple):
    """What a group of instances reads and writes. `state` has a partition for each one of `input`."""

    group: str
    input: str
    state: str | None = None
    outputs: tuple[str, ...] = ()

    @property
    def topics(self) -> tuple[str, ...]:
        return (self.input, *self.outputs, *filter(None, [self.state]))


def home_partition(feed: str, partitions: int) -> int:
    """The partition that Java's and kafka-python's producers choose for this key."""
    return (murmur2(feed.encode()) & 0x7FFFFFFF) % partitions
