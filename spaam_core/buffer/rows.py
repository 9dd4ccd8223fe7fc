"""The rolling buffer: every detection that can still be linked, one row each, in frame order."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from spaam_core.buffer.graph import NONE, LinkGraph
from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.data.frames import MAX_COORDINATE_M, Frame
from spaam_core.data.projection import Projection
from spaam_core.runtime.threads import MIN_ROWS, Workers

# Rows are sorted in strips of this height, so that neighbours on the ground are neighbours in memory.
_STRIP_M = 128.0
# Beyond so many, a new class takes the number of one that no row has any more, so that memory stays bounded.
_LASTING_CLASSES = 1000

# The fates of a vehicle, and the reasons for which its track then ends.
LOST, LEFT, STOPPED = range(3)
END_REASONS = ("lost", "left", "stopped")


class Ledger(NamedTuple):
    """What publishing needs to know of each row. All but the first five are set as a row becomes final."""

    serial: Ints  # the running number of the detection in the feed
    horizon: Floats  # the latest time at which a successor can follow
    may_stand: Ints  # 1 if a detection that stays in this place can be a vehicle
    fate: Ints  # what most likely became of the vehicle, if no detection follows soon
    pinned: Ints  # 1 if the link into it may not change, since a published track needs it to be long enough
    origin: Floats  # the position of its chain's first row
    track_id: Ints  # the serial of its chain's first row
    length: Ints  # of its chain, up to this row
    sequence: Ints  # the number of its track's next segment; 0 while the chain is unpublished
    roof: Floats  # above 0 if its chain moves as a roof does, and is withheld
    still_since: Floats  # when its vehicle came to a stop; NaN while it moves
    still_offset: Floats  # from its position to where that stop began, or else to its published point


class OpenFrame(NamedTuple):
    """A frame that is not final yet. Its detections are in the order of its rows."""

    frame: Frame
    ordinal: int  # how many frames came before
    time: float  # since the feed began


class Buffer:
    """Named columns of one length. The rows before `first_open` are final, and kept only as context.

    Times are in seconds since `epoch`, and positions in the metres of `projection`.
    """

    def __init__(self, first_serial: int, epoch: float = 0.0) -> None:
        self.epoch = epoch
        self.now = self.final_until = -np.inf
        self.interval_s = 0.0
        self.projection: Projection | None = None
        self.frames: list[OpenFrame] = []
        self.frames_received = 0
        self.next_serial = first_serial
        self.first_open = 0
        self.classes = {"": 0}  # the number of each, for the column "class"
        self._size = 0
        self._columns: dict[str, NDArray[Any]] = {}
        self._in_use: dict[str, NDArray[Any]] = {}  # of each column
        self.add_column("position", np.float64, 2)
        self.add_column("origin", np.float32, 2)
        self.add_column("spot_offset", np.float32, 2)  # to where a parked car stands; NaN for any other row
        self.add_column("still_offset", np.float32, 2)
        self.add_column("roof", np.float32)
        for name in ("time", "confidence", "horizon", "still_since"):
            self.add_column(name, np.float64)
        for name in ("frame", "serial", "track_id", "length", "sequence"):
            self.add_column(name, np.int64)
        for name in ("predecessor", "successor", "may_stand", "fate", "pinned", "class"):
            self.add_column(name, np.int32)
        self.add_column("vote", np.int32, 2)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._in_use[name]

    def add_column(self, name: str, dtype: DTypeLike, *shape: int) -> None:
        """A column that moves with its rows. Its owner fills it for each new row."""
        capacity = len(self._columns.get("position", ()))
        self._columns[name] = np.zeros((capacity, *shape), dtype)
        self._resize(self._size)

    def _resize(self, size: int) -> None:
        self._size, self._in_use = size, {name: column[:size] for name, column in self._columns.items()}

    @property
    def graph(self) -> LinkGraph:
        position, time, frame = self["position"], self["time"], self["frame"]
        links = self["predecessor"], self["successor"], self["confidence"]
        return LinkGraph(position, time, frame, *links, self.first_open)

    @property
    def ledger(self) -> Ledger:
        return Ledger(*(self[name] for name in Ledger._fields))

    def frame_starts(self) -> Ints:
        """The first row of each open frame, and then the number of rows."""
        ordinals = np.arange(self.frames_received - len(self.frames), self.frames_received + 1)
        return np.searchsorted(self["frame"], ordinals)

    def append(self, frame: Frame, max_gap_s: float) -> int:
        """Add a frame's detections, unlinked, and return the first of their rows."""
        self.epoch = self.epoch if self.frames_received else frame.time
        metres = self.projection.to_metres(frame.positions) if self.projection else frame.positions
        # Only the point opposite the origin is off the plane.
        metres, time = np.clip(metres, -2 * MAX_COORDINATE_M, 2 * MAX_COORDINATE_M), frame.time - self.epoch
        self.interval_s, self.now = time - self.now if self.now > -np.inf else 0.0, time
        order, new = _in_strips(metres), self.grow(len(frame))
        self["position"][new] = metres.take(order, axis=0)
        self["time"][new] = time
        self["frame"][new] = self.frames_received
        self["horizon"][new] = time + max_gap_s
        self["spot_offset"][new], self["roof"][new] = np.nan, 0.0
        self["serial"][new] = self.next_serial + np.arange(len(frame))
        self["predecessor"][new] = self["successor"][new] = NONE
        self["confidence"][new] = self["may_stand"][new] = 1
        self["fate"][new] = self["pinned"][new] = self["vote"][new] = self["class"][new] = 0
        self.frames.append(OpenFrame(frame := frame.take(order), self.frames_received, time))
        if "class" in frame.attributes:
            self["class"][new] = self._class_numbers(frame.attributes["class"].tolist())
        self.frames_received += 1
        self.next_serial += len(frame)
        return new.start

    def _class_numbers(self, names: list[str]) -> list[int]:
        present = dict.fromkeys(names)
        if fresh := [name for name in present if name not in self.classes]:
            known = list(self.classes)
            in_use = np.r_[[self.classes.get(name, 0) for name in present], self["class"], self["vote"][:, 0]]
            for number in np.setdiff1d(np.arange(_LASTING_CLASSES, len(known)), in_use)[: len(fresh)]:
                known[number] = fresh.pop()
            self.classes = {name: number for number, name in enumerate(known + fresh)}
        return [self.classes[name] for name in names]

    def empty_newest(self) -> None:
        """Drop the detections of the frame that was just appended, before any is linked."""
        held = self.frames[-1]
        self.frames[-1] = held._replace(frame=held.frame.take(np.empty(0, np.int64)))
        self.next_serial -= len(held.frame)
        self._resize(self._size - len(held.frame))

    def attribute(self, name: str, first: int, end: int) -> Floats:
        """A numeric attribute of these open rows; NaN where it is missing, or no finite number."""
        values, starts = np.full(end - first, np.nan), self.frame_starts()
        since, until = np.searchsorted(starts, (first + 1, end))
        since = max(since - 1, 0)
        for held, start in zip(self.frames[since:until], starts[since:until].tolist(), strict=False):
            low, high, column = (
                max(first, start),
                min(end, start + len(held.frame)),
                held.frame.attributes.get(name),
            )
            if low < high and column is not None and column.dtype.kind == "f":
                values[low - first : high - first] = column[low - start : high - start]
        return np.where(np.abs(values) < 1e30, values, np.nan)

    def grow(self, count: int) -> slice:
        """Make room for more rows, which hold anything until they are filled."""
        new = slice(self._size, self._size + count)
        if new.stop > len(self._columns["position"]):
            for name, column in self._columns.items():
                self._columns[name] = np.zeros((new.stop + new.stop // 4, *column.shape[1:]), column.dtype)
                _as_bytes(self._columns[name])[: self._size] = _as_bytes(column)[: self._size]
        self._resize(new.stop)
        return new

    def close_frames(self, count: int, keep: Flags, workers: Workers) -> None:
        """Make the oldest frames final, and drop all final rows but those to `keep`."""
        kept = np.flatnonzero(keep)
        moved = np.full(self._size + 1, NONE, np.int32)  # the extra entry maps NONE to itself
        moved[kept] = np.arange(len(kept))
        moved[len(keep) : -1] = np.arange(len(kept), len(kept) + self._size - len(keep))
        for name in ("predecessor", "successor"):
            self[name][:] = moved[self[name]]
        columns = [_as_bytes(column) for column in self._columns.values()]

        def shift(k: int) -> None:
            column = columns[k]
            column[: len(kept)] = column.take(kept, axis=0)
            words, width = column.reshape(-1), column.shape[1]  # numpy moves a flat array in place
            rest = words[len(keep) * width : self._size * width]
            words[len(kept) * width :][: len(rest)] = rest

        (workers if len(keep) > 4 * MIN_ROWS else Workers()).each(shift, len(columns))
        self._resize(self._size - len(keep) + len(kept))
        self.first_open = len(kept)
        self.final_until = self.frames[count - 1].time if count else self.final_until
        del self.frames[:count]


def _in_strips(metres: Floats) -> Ints:
    """The order by strip, x and y. One key sorts far faster than three, and leaves few ties."""
    key = np.floor(metres[:, 1] / _STRIP_M) * (8.0 * MAX_COORDINATE_M) + metres[:, 0]
    order = np.argsort(key)
    if len(ties := np.flatnonzero(np.diff(key[order]) == 0)):
        rows = order[tied := np.union1d(ties, ties + 1)]
        order[tied] = rows[np.lexsort((rows, metres[rows, 1], metres[rows, 0], key[rows]))]
    return order


def _as_bytes(column: NDArray[Any]) -> Ints:
    """A row of 4-byte words for each row, since numpy copies records field by field."""
    words = column.dtype.itemsize * math.prod(column.shape[1:]) // 4
    return column.reshape(-1).view(np.int32).reshape(len(column), words)
