"""The names of the topics, and where a feed's messages lie in them."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher
from typing import Any, NamedTuple

from kafka.partitioner.default import murmur2

_MAX_LISTED = 10
_RELAY_KEY = re.compile(rb"\0relayed/(-?\d{1,19})/(.*)", re.DOTALL)


class Topics(NamedTuple):
    frames: str
    segments: str
    provisional: str
    dead_letters: str
    state: str
    events: str
    alerts_state: str
    early_events: str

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


def no_such(noun: str, name: str, existing: Iterable[str]) -> str:
    """For a message about a name that may be mistyped: "no feed 'nort'; there are 'north', 'south'"."""
    names = sorted(existing, key=lambda each: (-SequenceMatcher(None, name, each).ratio(), each))
    listed = ", ".join(map(repr, names[:_MAX_LISTED])) + (", and others" if len(names) > _MAX_LISTED else "")
    return f"no {noun} {name!r}; there {'is' if len(names) == 1 else 'are'} {listed or 'none'}"


def home_partition(feed: str, partitions: int) -> int:
    """The partition that Java's and kafka-python's producers choose for this key."""
    return (murmur2(feed.encode()) & 0x7FFFFFFF) % partitions


def relay_key(key: bytes, timestamp_ms: int) -> bytes:
    """Of a frame message that the service passes on to its feed's partition."""
    return b"\0relayed/%d/%b" % (timestamp_ms, key)


def is_relayed(record: Any) -> bool:
    return bool(_RELAY_KEY.fullmatch(record.key or b""))


def origin_of(record: Any) -> tuple[bytes, int]:
    """The key and timestamp with which a frame message first arrived."""
    relayed = _RELAY_KEY.fullmatch(record.key or b"")
    return (relayed[2], int(relayed[1])) if relayed else (record.key or b"", record.timestamp)
