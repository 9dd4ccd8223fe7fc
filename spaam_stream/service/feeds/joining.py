"""Gathers the parts of each frame, one from each camera, before the frame is put in order."""

import time
from collections.abc import Iterator

from msgspec import Struct, field

from spaam_core.georeference.cameras import MAX_CAMERAS
from spaam_stream.service.feeds.ordering import Entry, Reject, Sequencer, Step

# A camera that has been silent for so much feed time is no longer waited for.
_FORGOTTEN_S = 30.0
# Parts of one number that are farther apart than this are of two runs of the counter.
_SAME_FRAME_S = 10.0


class Gathering(Struct):
    """What the joiner remembers. It is stored in snapshots."""

    frames: list[list[Entry]] = field(default_factory=list)  # in the order in which they were begun
    heard: dict[str, float] = field(default_factory=dict)  # each camera, and its latest time
    knows_cameras: bool = False  # whether a frame has gone on, by which time they have all had their chance


class Joiner:
    """A frame goes on when it is whole, or when it has waited for `max_held` frames or for too long."""

    def __init__(self, max_held: int, sequencer: Sequencer) -> None:
        self.gathering = Gathering()
        self._max_held, self._sequencer = max_held, sequencer
        # By the offset of each frame's first part. After a restore, the wait begins anew.
        self._begun_at: dict[int, float] = {}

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
        if rejection := self._rejection(entry):
            yield rejection
            return
        for parts in frames:
            if _belong_together(parts[0], entry) and _lacks(parts, entry) and len(parts) < MAX_CAMERAS:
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

    def _rejection(self, part: Entry) -> Reject | None:
        name = f"the part of camera {part.camera!r} in frame {part.number}"
        gone_on = [
            e
            for e in (*self._sequencer.order.released, *self._sequencer.waiting)
            if _belong_together(e, part)
        ]
        earlier = [*self.waiting, *(other for frame in gone_on for other in frame.messages)]
        if any(other.checksum == part.checksum and other.time == part.time for other in earlier):
            return Reject(part, "repeated", f"{name} has arrived before")
        if any(other.camera == part.camera and other.time == part.time for other in self.waiting):
            return Reject(part, "repeated", f"{name} has the time of another from that camera, {part.time}")
        # With its camera there already, it may be the start of a new clock, which is the sequencer's to tell.
        awaited = any(_belong_together(parts[0], part) for parts in self.gathering.frames)
        if gone_on and not awaited and all(_lacks(frame.messages, part) for frame in gone_on):
            return Reject(part, "late", f"{name} came after the wait for it had ended")
        return None

    def _expected(self, parts: list[Entry]) -> int:
        if stated := max(part.cameras for part in parts):
            return stated
        return sum(abs(parts[0].time - at_s) <= _FORGOTTEN_S for at_s in self.gathering.heard.values())

    def _is_whole(self, parts: list[Entry]) -> bool:
        known = self.gathering.knows_cameras or any(part.cameras for part in parts)
        return known and len(parts) >= self._expected(parts)

    def _release(self, count: int) -> Iterator[Step]:
        for _ in range(count):
            parts = self.gathering.frames.pop(0)
            self._begun_at.pop(parts[0].offset, None)
            first, released = min(parts, key=lambda part: part.time), self._sequencer.order.released
            stamp_s, expected = max(part.stamp_s for part in parts), max(self._expected(parts), len(parts))
            frame = Entry(
                parts[0].offset,
                first.number,
                first.time,
                first.checksum,
                stamp_s,
                None,
                expected,
                tuple(parts),
            )
            self.gathering.knows_cameras = True
            # One camera that sends its backlog must not pass for a feed whose clock has restarted.
            if released and frame.time <= released[-1].time and 2 * len(parts) <= len(released[-1].parts):
                yield Reject(
                    frame,
                    "late",
                    f"frame {frame.number} came from few cameras, after frame {released[-1].number}",
                )
            else:
                yield from self._sequencer.add(frame)
                heard = self.gathering.heard
                for camera in [
                    name for name, at_s in heard.items() if abs(frame.time - at_s) > 2 * _FORGOTTEN_S
                ]:
                    del heard[camera]


def _belong_together(one: Entry, other: Entry) -> bool:
    """By number, since the cameras' clocks may differ a little, or by time, since their counters may."""
    return one.time == other.time or (
        one.number == other.number and abs(one.time - other.time) < _SAME_FRAME_S
    )


def _lacks(parts: list[Entry] | tuple[Entry, ...], part: Entry) -> bool:
    return all(other.camera != part.camera for other in parts)
