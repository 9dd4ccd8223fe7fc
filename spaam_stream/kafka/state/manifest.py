"""What a worker keeps in its state topic, in the partition with the number of the input's.

Each transaction writes the snapshots that have changed, in chunks, and last a manifest that points to the
current snapshot of every feed. So a restore reads the latest manifest and what it points to, and no more.
"""

from typing import TypeVar

import msgspec
from msgspec import Struct, field

from spaam_core.data.errors import SnapshotError

STATE_VERSION = 1
MANIFEST_KEY = b"manifest"

# Each partition has its own range of track ids for feeds that are not at home in it. All stay below 2**53.
ID_RANGE = 2**44
# Beyond so many, the oldest names are forgotten, and a new feed's ids begin above all of theirs.
_MAX_CLOSED_NAMES = 1000


class Chunks(Struct, frozen=True):
    first_offset: int
    count: int
    checksum: int


class FeedRecord(Struct, frozen=True):
    next_offset: int  # the feed's messages from here on are still to be read
    oldest_offset: int  # of the frames that its snapshot needs again
    next_track_id: int
    snapshot: Chunks | None = None


class Manifest(Struct):
    """A message below `next_offset` is done with, unless it belongs to an open feed that says otherwise."""

    next_offset: int = 0
    open: dict[str, FeedRecord] = field(default_factory=dict)
    closed: dict[str, int] = field(default_factory=dict)  # the next track id of each, oldest first
    id_floor: int = 0
    version: int = STATE_VERSION

    @property
    def resume_offset(self) -> int:
        return min([self.next_offset, *(record.next_offset for record in self.open.values())])

    @property
    def oldest_offset(self) -> int:
        return min([self.next_offset, *(record.oldest_offset for record in self.open.values())])

    @property
    def id_ceiling(self) -> int:
        ids = [*self.closed.values(), *(record.next_track_id for record in self.open.values())]
        return max([self.id_floor, *(each % ID_RANGE for each in ids)])

    def open_feed(self, name: str, offset: int, id_base: int) -> None:
        self.open[name] = FeedRecord(offset, offset, self.closed.pop(name, id_base + self.id_floor))

    def close_feed(self, name: str) -> None:
        self.closed[name] = self.open.pop(name).next_track_id
        if len(self.closed) > _MAX_CLOSED_NAMES:
            self.id_floor = max(self.id_floor, self.closed.pop(next(iter(self.closed))) % ID_RANGE)


class _Versioned(Struct):
    version: int


S = TypeVar("S", bound=Struct)


def chunk_key(feed: str, index: int) -> bytes:
    return f"snapshot/{index}/{feed}".encode()


def encode_state(state: Struct) -> bytes:
    return msgspec.msgpack.encode(state)


def decode_state(data: bytes, kind: type[S]) -> S:
    try:
        version = msgspec.msgpack.decode(data, type=_Versioned).version
        if version > STATE_VERSION:
            raise SnapshotError(f"it has version {version}, and this spaam reads {STATE_VERSION}; upgrade it")
        return msgspec.msgpack.decode(data, type=kind)
    except msgspec.DecodeError as error:
        raise SnapshotError(f"it is damaged ({error})") from None
