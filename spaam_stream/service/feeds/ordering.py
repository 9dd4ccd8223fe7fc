"""Puts a feed's frames in time order, and tells late ones from a clock that has restarted."""

from collections.abc import Iterator
from itertools import pairwise
from statistics import median
from typing import Literal, NamedTuple

from msgspec import Struct, field

from spaam_stream.messages.frames import Envelope
from spaam_stream.messages.types import Reason

# How far back a repeated or skipped frame is recognized.
_REMEMBERED_FRAMES = 256
# So many frames in a row from the past, in order, are a new clock.
RESTART_FRAMES = 3
# In frame intervals. A step up to the first means that no frame is missing; the second allows for uneven
# intervals when the numbers say so.
_NEXT_STEP = 1.5
_NEXT_STEP_BY_NUMBER = 3.0
# A step beyond both of these is not believed until other frames follow it.
_JUMP_S = 10.0
_JUMP_STEP = 5.0


class Entry(Struct, array_like=True, frozen=True, omit_defaults=True):
    """A frame without its detections, which stay in the input topic at `offset`."""

    offset: int
    number: int
    time: float
    checksum: int
    stamp_s: float  # Kafka's timestamp
    camera: str | None = None  # of a part
    cameras: int = 0  # how many parts the frame should have
    parts: tuple["Entry", ...] = ()  # of a frame that was joined; its own offset is then the lowest of theirs

    @classmethod
    def of(cls, envelope: Envelope, offset: int, checksum: int, stamp_s: float) -> "Entry":
        return cls(
            offset, envelope.number, envelope.time, checksum, stamp_s, envelope.camera, envelope.cameras
        )

    @property
    def messages(self) -> tuple["Entry", ...]:
        return self.parts or (self,)


class Order(Struct):
    """What the sequencer remembers. It is stored in snapshots."""

    released: list[Entry] = field(default_factory=list)
    held: list[Entry] = field(default_factory=list)  # ahead of a missing frame, in time order
    behind: list[Entry] = field(default_factory=list)  # late, unless the clock has restarted
    latest_behind: Entry | None = None
    behind_in_a_row: int = 0


class Release(NamedTuple):
    entry: Entry
    event: Literal["reordered", "gap", "renumbered"] | None = None


class Reject(NamedTuple):
    entry: Entry
    reason: Reason
    detail: str


class Restart(NamedTuple):
    """The frames that follow are on a new clock."""


Step = Release | Reject | Restart


class Sequencer:
    """Frames that arrive in time order are all released, in that order, however they are timed."""

    def __init__(self, max_held: int, order: Order | None = None) -> None:
        self.order = order or Order()
        self._max_held = max_held

    @property
    def waiting(self) -> list[Entry]:
        return self.order.held + self.order.behind

    @property
    def interval_s(self) -> float | None:
        steps = [b.time - a.time for a, b in pairwise(self.order.released[-10:])]
        return median(steps) if steps else None

    def add(self, entry: Entry) -> Iterator[Step]:
        order = self.order
        if any(e.checksum == entry.checksum and e.time == entry.time for e in order.released + self.waiting):
            yield Reject(entry, "repeated", f"frame {entry.number} has arrived before")
        elif order.released and entry.time <= order.released[-1].time:
            yield from self._add_from_the_past(entry)
        elif any(held.time == entry.time for held in order.held):
            yield Reject(entry, "repeated", f"frame {entry.number} has the time of another, {entry.time}")
        else:
            yield from self._give_up_behind()
            order.latest_behind, order.behind_in_a_row = None, 0
            order.held = sorted([*order.held, entry], key=lambda held: held.time)
            while order.held and (self._is_next(order.held[0]) or len(order.held) > self._max_held):
                yield from self._release_first()

    def stop_waiting(self) -> Iterator[Step]:
        """Give up on missing frames. A lone frame far ahead waits on, for another to bear it out."""
        while self.order.held and (not self._is_jump(self.order.held[0]) or self._jump_is_confirmed()):
            yield from self._release_first()

    def give_up_restart(self) -> Iterator[Step]:
        """The count goes on, so that a new clock is recognized even if its frames come slowly."""
        yield from self._give_up_behind()

    def drain(self) -> Iterator[Step]:
        """Decide on every frame, and start afresh."""
        yield from self._give_up_behind()
        while self.order.held:
            yield from self._release_first()
        self.order = Order()

    def _add_from_the_past(self, entry: Entry) -> Iterator[Step]:
        order = self.order
        if any(
            a.number < entry.number < b.number and a.time < entry.time < b.time
            for a, b in pairwise(order.released)
        ):
            yield self._late(entry)
            return
        if order.latest_behind and entry.time <= order.latest_behind.time:
            yield from self._give_up_behind()
            order.behind_in_a_row = 0
        order.behind.append(entry)
        order.latest_behind = entry
        order.behind_in_a_row += 1
        if order.behind_in_a_row >= RESTART_FRAMES:
            on_new_clock, order.behind = order.behind, []
            yield from self.drain()
            yield Restart()
            for each in on_new_clock:
                yield from self.add(each)

    def _give_up_behind(self) -> Iterator[Step]:
        behind, self.order.behind = self.order.behind, []
        yield from map(self._late, behind)

    def _late(self, entry: Entry) -> Reject:
        last = self.order.released[-1]
        detail = (
            f"frame {entry.number} at {entry.time} came after frame {last.number} at {last.time} was tracked"
        )
        if entry.time == last.time and entry.number != last.number and entry.time % 1 == 0:
            detail += "; are times rounded to whole seconds?"
        elif entry.time == last.time:
            detail += "; if it is another camera's part of that frame, give each part a camera"
        return Reject(entry, "late", detail)

    def _is_next(self, entry: Entry) -> bool:
        if not self.order.released:
            return True
        last, interval_s = self.order.released[-1], self.interval_s
        by_number = entry.number == last.number + 1
        if interval_s is None:
            return by_number and not self._is_jump(entry)
        return entry.time - last.time <= interval_s * (_NEXT_STEP_BY_NUMBER if by_number else _NEXT_STEP)

    def _is_jump(self, entry: Entry) -> bool:
        return entry.time - self.order.released[-1].time > max(_JUMP_S, _JUMP_STEP * (self.interval_s or 0))

    def _jump_is_confirmed(self) -> bool:
        return sum(held.offset > self.order.released[-1].offset for held in self.order.held) > 1

    def _release_first(self) -> Iterator[Step]:
        order = self.order
        entry = order.held.pop(0)
        overtaken = [held for held in order.held if held.offset < entry.offset]
        event: Literal["reordered", "gap", "renumbered"] | None = None
        if order.released and entry.number < order.released[-1].number:
            event = "renumbered"
        elif order.released and not self._is_next(entry) and self.interval_s is not None:
            event = "gap"
        order.released = [*order.released[1 - _REMEMBERED_FRAMES :], entry]
        wild = [held for held in overtaken if self._is_wild(held)]
        yield Release(entry, "reordered" if len(overtaken) > len(wild) else event)
        for held in wild:
            order.held.remove(held)
            detail = f"frame {held.number} is at {held.time}, but the feed goes on from {entry.time}"
            yield Reject(held, "wild_time", detail)

    def _is_wild(self, held: Entry) -> bool:
        """Whether the frames that arrived after this one, with earlier times, show its time to be wrong."""
        latest = self.order.released[-self._max_held :]
        overtaken_by_all = all(entry.offset > held.offset for entry in latest)
        return held.number < latest[-1].number or (overtaken_by_all and self._is_jump(held))
