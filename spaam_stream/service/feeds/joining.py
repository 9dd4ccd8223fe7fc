"""Gathers the parts of each frame, one from each camera, before the frame is put in order."""

import time
from collections.abc import Iterator, Sequence
from statistics import mode

from msgspec import Struct

from spaam_core.georeference.cameras import MAX_CAMERAS
from spaam_stream.service.feeds.ordering import Entry, Reject, Sequencer, Step

# A camera that has been silent for so much feed time is no longer waited for.
_FORGOTTEN_S = 30.0
# Parts of one number that are farther apart than this are of two runs of the counter.
_SAME_FRAME_S = 10.0


class Gathering(Struct):
    """What the joiner remembers. It is stored in snapshots."""

    frames: list[list[Entry]] = []  # in the order in which they were begun
    heard: dict[str, float] = {}  # each camera, and its latest time
    knows_cameras: bool = False  # whether a frame has gone on, by which time they have all had their chance
    ahead: dict[str, int] = {}  # by how much a camera's count is ahead of the others'


class Joiner:
    """A frame goes on when it is whole, or when it has waited for `max_held` frames or for too long."""

    def __init__(self, max_held: int, sequencer: Sequencer) -> None:
        self.gathering = Gathering()
        self._max_held, self._sequencer = max_held, sequencer
        # By the offset of each frame's first part. After a restore, the wait begins anew.
        self._begun_at: dict[int, float] = {}
        # The recent frames' parts by camera, so that a part is placed without a look at all the others.
        self._indexes: dict[int, dict[str | None, Entry]] = {}

    @property
    def waiting(self) -> list[Entry]:
        return [part for parts in self.gathering.frames for part in parts]

    def add(self, entry: Entry) -> Iterator[Step]:
        if entry.camera is None:
            yield from self._release(len(self.gathering.frames))
            yield from self._sequencer.add(entry)
            return
        frames, heard = self.gathering.frames, self.gathering.heard
        if entry.camera in heard or len(heard) < MAX_CAMERAS:
            heard[entry.camera] = entry.time
        if len(frames) > 1 and not self.gathering.ahead:  # The first frame may wait long before it goes on.
            self._learn_counts(frames[0])
        mates = [parts for parts in frames if self._belong_together(parts[0], entry)]
        if rejection := self._rejection(entry, bool(mates)):
            yield rejection
            return
        # An equal time is surer than an equal number, which may be stale.
        for parts in sorted(mates, key=lambda parts: parts[0].time != entry.time):
            if entry.camera not in self._by_camera(parts) and len(parts) < MAX_CAMERAS:
                parts.append(entry)
                break
        else:
            frames.append([entry])
            self._begun_at[entry.offset] = time.monotonic()
        while frames and (len(frames) > self._max_held or self._is_whole(frames[0])):
            yield from self._release(1)

    def stop_waiting(self, begun_before: float) -> Iterator[Step]:
        """Give up on the missing parts of the frames that were begun so early, by `time.monotonic`."""
        frames = self.gathering.frames
        while frames and (
            self._begun_at.setdefault(frames[0][0].offset, time.monotonic()) <= begun_before
            or self._is_whole(frames[0])
        ):
            yield from self._release(1)

    def drain(self) -> Iterator[Step]:
        """Decide on every frame, and start afresh."""
        yield from self._release(len(self.gathering.frames))
        yield from self._sequencer.drain()
        self.gathering = Gathering()

    def _belong_together(self, one: Entry, other: Entry) -> bool:
        """By number, since the cameras' clocks may differ a little, or by time, since their counters may."""
        is_near = abs(one.time - other.time) < _SAME_FRAME_S
        return one.time == other.time or (is_near and self._number(one) == self._number(other))

    def _number(self, part: Entry) -> int:
        """As most cameras count."""
        return part.number - self.gathering.ahead.get(part.camera or "", 0)

    def _by_camera(self, parts: Sequence[Entry]) -> dict[str | None, Entry]:
        index = self._indexes.setdefault(parts[0].offset, {})
        index.update((part.camera, part) for part in parts[len(index) :])
        return index

    def _rejection(self, part: Entry, awaited: bool) -> Reject | None:
        name = f"the part of camera {part.camera!r} in frame {part.number}"
        recent = (*self._sequencer.order.released, *self._sequencer.waiting)
        gone_on = [
            self._by_camera(e.messages).get(part.camera) for e in recent if self._belong_together(e, part)
        ]
        waiting = [self._by_camera(parts).get(part.camera) for parts in self.gathering.frames]
        if any(own and (own.checksum, own.time) == (part.checksum, part.time) for own in waiting + gone_on):
            return Reject(part, "repeated", f"{name} has arrived before")
        if any(own and own.time == part.time for own in waiting):
            return Reject(part, "repeated", f"{name} has the time of another from that camera, {part.time}")
        # With its camera there already, it may be the start of a new clock, which is the sequencer's to tell.
        if gone_on and not awaited and not any(gone_on):
            return Reject(part, "late", f"{name} came after the wait for it had ended")
        return None

    def _expected(self, parts: list[Entry]) -> int:
        if stated := max(part.cameras for part in parts):
            return stated
        return sum(abs(parts[0].time - at_s) <= _FORGOTTEN_S for at_s in self.gathering.heard.values())

    def _is_whole(self, parts: list[Entry]) -> bool:
        # Most parts leave their frame far from whole, which shows without a look at the others.
        if len(parts) < parts[-1].cameras:
            return False
        known = self.gathering.knows_cameras or any(part.cameras for part in parts)
        return known and len(parts) >= self._expected(parts)

    def _release(self, count: int) -> Iterator[Step]:
        for _ in range(count):
            parts = self.gathering.frames.pop(0)
            self._begun_at.pop(parts[0].offset, None)
            first, released = min(parts, key=lambda part: part.time), self._sequencer.order.released
            stamp_s, expected = max(part.stamp_s for part in parts), max(self._expected(parts), len(parts))
            number = self._learn_counts([first, *(part for part in parts if part is not first)])
            joined = parts[0].offset, number, first.time, first.checksum, stamp_s
            frame = Entry(*joined, cameras=expected, parts=tuple(parts))
            self.gathering.knows_cameras = True
            # One camera that sends its backlog must not pass for a feed whose clock has restarted.
            if released and frame.time <= released[-1].time and 2 * len(parts) <= len(released[-1].parts):
                detail = f"frame {frame.number} came from few cameras, after frame {released[-1].number}"
                yield Reject(frame, "late", detail)
            else:
                yield from self._sequencer.add(frame)
                for camera, at_s in list(self.gathering.heard.items()):
                    if abs(frame.time - at_s) > 2 * _FORGOTTEN_S:
                        del self.gathering.heard[camera]
                        self.gathering.ahead.pop(camera, None)
            self._indexes.clear()  # The frames that still need an index get it again.

    def _learn_counts(self, parts: list[Entry]) -> int:
        """The number of the frame of these parts. Notes how each camera's own count differs from it."""
        number = mode(map(self._number, parts))
        for part in parts:
            # A snapshot holds numbers of 64 bits.
            if part.camera in self.gathering.heard and abs(part.number - number) < 2**32:
                self.gathering.ahead[part.camera] = part.number - number
        return number
