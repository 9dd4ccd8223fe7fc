"""What a worker keeps in its state topic, in the partition with the number of the input's.

Each transaction writes the snapshots that have changed, in chunks, and last a manifest that points to the
current snapshot of every feed. So a restore reads the latest manifest and what it points to, and no more.
"""

from collections.abc import Sequence
from typing import TypeVar

import msgspec
from msgspec import Struct, field

from spaam_core.data.errors import SnapshotError

STATE_VERSION = 1
MANIFEST_KEY = b"manifest"

# The first release gave some feeds ids from a multiple of this. They go on from there.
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


class Limits(Struct, frozen=True):
    """Those by which messages were first judged, from an offset on. Read again, they must fare the same."""

    offset: int
    max_bytes: int
    max_detections: int


class Manifest(Struct):
    """A message below `next_offset` is done with, unless it belongs to an open feed that says otherwise."""

    next_offset: int = 0
    open: dict[str, FeedRecord] = field(default_factory=dict)
    closed: dict[str, int] = field(default_factory=dict)  # the next track id of each, oldest first
    id_floor: int = 0
    version: int = STATE_VERSION
    outputs: dict[str, int] = field(default_factory=dict)  # each feed's partition of the output topic
    limits: list[Limits] = field(default_factory=list)  # oldest first
    early_offset: int = 0  # In alerts, no early event before this is still open.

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

    def open_feed(self, name: str, offset: int, others: Sequence["Manifest"] = ()) -> None:
        """It goes on with the ids and the output partition that it last had, here or in `others`."""
        known = [each for each in (self, *others) if name in each.closed]
        latest = max(known, key=lambda each: each.closed[name], default=self)
        # A partition that does not know the name may have forgotten it.
        floors = [each.id_floor for each in (self, *others) if name not in each.closed]
        self.open[name] = FeedRecord(offset, offset, max([latest.closed.get(name, 0), *floors]))
        self.closed.pop(name, None)
        if name in latest.outputs:
            self.outputs[name] = latest.outputs[name]

    def close_feed(self, name: str) -> None:
        self.closed[name] = self.open.pop(name).next_track_id
        if len(self.closed) > _MAX_CLOSED_NAMES:
            oldest = next(iter(self.closed))
            self.id_floor = max(self.id_floor, self.closed.pop(oldest) % ID_RANGE)
            self.outputs.pop(oldest, None)

    def close_feeds(self) -> None:
        for name in list(self.open):
            self.close_feed(name)

    def limit_from_now(self, max_bytes: int, max_detections: int) -> None:
        needed = self.limits_at(self.resume_offset)
        kept = [each for each in self.limits if each is needed or each.offset > self.resume_offset]
        self.limits = [each for each in kept if each.offset < self.next_offset]
        if [(each.max_bytes, each.max_detections) for each in self.limits[-1:]] != [
            (max_bytes, max_detections)
        ]:
            self.limits.append(Limits(self.next_offset, max_bytes, max_detections))

    def limits_at(self, offset: int) -> Limits | None:
        return next((each for each in reversed(self.limits) if each.offset <= offset), None)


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
