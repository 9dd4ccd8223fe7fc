"""What a file gives once, or for each frame, time or camera."""

import logging
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.mistakes import MAX_EPOCH_S
from spaam_core.formats import SECONDS_PER_UNIT
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import DETECTION_ROLES, unit_of

KEY_ROLES = {
    **{role: DETECTION_ROLES[role] for role in ("frame", "camera", "date")},
    "time": (*DETECTION_ROLES["time"], "precisiontimestamp", "unixtimestamp"),
}
# Times that differ by less are one and the same, rounded in two ways.
_SAME_S = 1e-4
# A gap is bridged if it is no longer than so many seconds, or so many of the usual steps.
_MAX_GAP = 2.0
_MAX_GAP_STEPS = 3.5
# No aircraft reports so seldom, whereas 100 rows a second in milliseconds give 10.
_SELDOM_S = 5.0

T = TypeVar("T")
Blend = Callable[[T, T, float], T]  # what lies at this share of the way from one value to another

log = logging.getLogger(__name__)


class Key(NamedTuple):
    """What a row is for. A part that is None stands for any."""

    frame: int | None = None
    camera: str | None = None
    time: float | None = None

    def __str__(self) -> str:
        words = [f"camera {self.camera!r}"] * (self.camera is not None)
        if self.frame is not None or self.time is not None:
            words.insert(0, f"time {self.time:.15g}" if self.frame is None else f"frame {self.frame}")
        return " of ".join(words) or "all frames"


class Timeline(Generic[T]):
    """Values at some moments. With `blend`, it also has those in between, and up to one step beyond."""

    def __init__(self, blend: Blend[T] | None) -> None:
        self.moments: list[float] = []
        self._values: list[T] = []
        self._blend = blend

    def add(self, moment: float, value: T, keep: int | None = None) -> None:
        """With `keep`, the oldest make room. So do all after a clock that is set back."""
        if keep and self.moments and moment < self.moments[-1] - _MAX_GAP:
            self.moments, self._values = [], []
        place = bisect_left(self.moments, moment)
        same = slice(place, place + (self.moments[place : place + 1] == [moment]))
        self.moments[same] = [moment]
        self._values[same] = [value]
        if keep:
            del self.moments[:-keep], self._values[:-keep]

    def reaches(self, moment: float) -> bool:
        return bool(self.moments) and self.moments[-1] >= moment - _SAME_S

    def at(self, moment: float) -> T | None:
        """None in a long gap, or beyond the ends."""
        moments, values = self.moments, self._values
        place = bisect_left(moments, moment - _SAME_S)
        if place < len(moments) and moments[place] <= moment + _SAME_S:
            return values[place]
        if self._blend is None or len(moments) < 2:
            return None
        place = min(max(place, 1), len(moments) - 1)
        step = moments[place] - moments[place - 1]
        nearby = np.sort(np.diff(moments[max(place - 8, 0) : place + 8]))
        share = (moment - moments[place - 1]) / step
        if step > max(_MAX_GAP, _MAX_GAP_STEPS * nearby[(len(nearby) - 1) // 2]) or not -1 <= share <= 2:
            return None
        return self._blend(values[place - 1], values[place], share)


class Keyed(Generic[T]):
    """A file's items. It goes by frame if both it and the detections have frames, and otherwise by time."""

    # A log of a moving thing: frames between its rows are filled in, and one row does not hold for ever.
    is_log = False

    def __init__(self, file: str, noun: str, items: dict[Key, T], blend: Blend[T] | None = None) -> None:
        if not items:
            raise InputError(f"{file} is empty: it holds no {noun}")
        self.file = file
        self.noun = noun
        self._steps_checked = blend is None
        self.by_frame, self.by_camera, self.by_time = (part is not None for part in next(iter(items)))
        self.items = {key._replace(time=None): item for key, item in items.items()}
        if not self.by_frame and not self.is_log and len(self.items) == len(items):
            self.by_time = False  # The time of a camera's only row is when it was measured.
        self._times: dict[str | None, Timeline[T]] = defaultdict(lambda: Timeline(blend))
        self._frames: dict[str | None, Timeline[T]] = defaultdict(lambda: Timeline(blend))
        for (frame, camera, time), item in items.items():
            if time is not None:
                self._times[camera].add(time, item)
            if frame is not None and self.is_log:
                self._frames[camera].add(frame, item)

    def key(self, wanted: Key) -> Key:
        """The parts of a detection's key that this file goes by."""
        frame = wanted.frame if self.by_frame else None
        time = wanted.time if self.by_time and frame is None else None
        return Key(frame, wanted.camera if self.by_camera else None, time)

    def of(self, wanted: Key) -> T:
        key = self.key(wanted)
        if self.by_frame and key.frame is None and key.time is None:
            raise InputError(f"{self.file} goes by frame, but the detections have no frame column")
        if self.by_camera and not key.camera:
            raise InputError(f"{self.file} goes by camera, but the detection names none")
        if key.time is not None and not self._steps_checked:
            self._check_steps(np.diff(self._times[key.camera].moments))
        found = self.items.get(key) if key.time is None else self._times[key.camera].at(key.time)
        if found is None and key.frame is not None:
            found = self._frames[key.camera].at(key.frame)
        if found is None:
            raise InputError(f"{self.file} has no {self.noun} for {key}{self._held(key)}")
        return found

    def _check_steps(self, steps_s: Floats) -> None:
        self._steps_checked = True
        if len(steps_s) and (step_s := np.median(steps_s)) > _SELDOM_S:
            advice = "If its times are milliseconds, call the column time_ms"
            log.warning("%s has a row only every %g s, and is interpolated. %s", self.file, step_s, advice)

    def _held(self, key: Key) -> str:
        if key.time is not None and (times := self._times[key.camera].moments):
            if times[0] < key.time < times[-1]:
                return ", which falls between its rows"
            return (
                f"; it has times {times[0]:.15g} to {times[-1]:.15g}. If the detections are on another "
                "clock, give the seconds to add to it as --time-offset"
            )
        frames = [each.frame for each in self.items if each.frame is not None]
        return f"; it has frames {min(frames)} to {max(frames)}" if frames else ""


def keys_of(batch: Batch) -> list[Key]:
    blank = [None] * len(batch)
    frames = batch.whole_numbers("frame").tolist() if "frame" in batch else blank
    cameras = batch.ids("camera").to_pylist() if "camera" in batch else blank
    try:
        times = _seconds(batch).tolist() if "time" in batch else blank
    except InputError:
        if "frame" not in batch:
            raise
        times = blank  # A table that goes by frame does not need its times.
    if "frame" in batch:  # Rows of one frame are one key, whatever their times.
        firsts: dict[tuple, float | None] = {}
        times = [firsts.setdefault(row[:2], row[2]) for row in zip(frames, cameras, times, strict=True)]
    return list(map(Key, frames, cameras, times))


def keyed_rows(
    batch: Batch, roles: Sequence[str], taken: Container[Key]
) -> Iterator[tuple[Key, str, Floats]]:
    """Each row's key, its place in the file, and its numbers."""
    values = np.column_stack([batch.numbers(role) for role in roles])
    for row, key in enumerate(keys_of(batch)):
        if key in taken:
            raise second_row(batch.where(row), key)
        yield key, batch.where(row), values[row]


def second_row(where: str, key: Key) -> InputError:
    return InputError(
        f"{where}: this is a second row for {key}; tell rows apart by the columns frame, time and camera"
    )


def _seconds(batch: Batch) -> Floats:
    if batch.holds_dates("time"):
        return batch.dates("time")
    times = batch.numbers("time")
    if (unit := unit_of(batch.headers["time"])) in SECONDS_PER_UNIT:
        return times / round(1 / SECONDS_PER_UNIT[unit])
    while np.abs(times).max(initial=0) > MAX_EPOCH_S:
        times = times / 1000
    return times
