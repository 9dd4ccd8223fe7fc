"""A record for each square of ground that has been used: the store behind what is learnt about places."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints, Records
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

SCATTER_RANGE = 1 << 31
EMPTY = np.iinfo(np.int64).min


class Cells(NamedTuple):
    """An open-addressing hash table. `records[slot]` belongs to the square whose key is `keys[slot]`."""

    side_m: float
    keys: Ints
    records: Records
    used: Ints  # one element, so that kernels can count


def make_cells(
    side_m: float, dtype: np.dtype, keys: Ints | None = None, records: Records = None, room: int = 0
) -> Cells:
    """A table that holds these records, and has room for more."""
    count = 0 if keys is None else len(keys)
    capacity = 1 << (2 * (count + room) + 63).bit_length()
    cells = Cells(side_m, np.full(capacity, EMPTY), np.zeros(capacity, dtype), np.array([count]))
    if keys is not None:
        slots = np.empty(count, np.int64)
        _claim_all(cells.keys, keys, slots)
        cells.records[slots] = records
    return cells


def with_room(cells: Cells, room: int) -> Cells:
    """The same table if `room` more squares fit in it, and otherwise a larger one, with new slots."""
    if cells.used[0] + room <= 0.7 * len(cells.keys):
        return cells
    return keeping(cells, cells.keys != EMPTY, room)


def keeping(cells: Cells, slots: Flags, room: int = 0) -> Cells:
    return make_cells(cells.side_m, cells.records.dtype, cells.keys[slots], cells.records[slots], room)


def faded(cells: Cells, name: str) -> Cells:
    """A table of counts at half their weight, without the squares in which little of `name` is left."""
    cells.records.view(np.float32)[:] /= 2
    return keeping(cells, cells.records[name].reshape(len(cells.keys), -1).sum(axis=1) > 0.5)


def listed(cells: Cells, ways: int) -> tuple[Ints, Ints, Floats]:
    """Of fields that have a number for each way: the key, way and fields wherever the first is set."""
    used = np.flatnonzero(cells.keys != EMPTY)
    values = cells.records.view(np.float32).reshape(len(cells.keys), -1).take(used, axis=0)
    square, way = np.divmod(np.flatnonzero(values[:, :ways] > 0), ways)
    places = (square * values.shape[1] + way)[:, None] + np.arange(0, values.shape[1], ways)
    return cells.keys[used[square]], way, np.clip(values.take(places), -6e4, 6e4).astype(np.float16)


@inlined
def find(cells: Cells, x: float, y: float) -> int:
    """The slot of the square at this place. Where there is none, it is a free slot, which holds zeros."""
    return _probe(cells.keys, _key(cells, x, y))


@lean
def locate(cells: Cells, detections: Records, slots: Ints) -> None:
    for row in range(len(slots)):
        slots[row] = find(cells, detections[row].x, detections[row].y)


@inlined
def claim(cells: Cells, x: float, y: float) -> int:
    """Like `find`, but the square is added if it is new. Call `with_room` first."""
    key = _key(cells, x, y)
    slot = _probe(cells.keys, key)
    if cells.keys[slot] == EMPTY:
        cells.keys[slot] = key
        cells.used[0] += 1
    return slot


@inlined
def scatter(key: int) -> int:
    """A well-mixed hash, from 0 up to `SCATTER_RANGE`."""
    key = (int(key) ^ (int(key) >> 29)) * 0x2545F4914F6CDD1D
    return (key >> 32) & (SCATTER_RANGE - 1)


@inlined
def _key(cells: Cells, x: float, y: float) -> int:
    return (math.floor(y / cells.side_m) << 32) + math.floor(x / cells.side_m)


@inlined
def _probe(keys: Ints, key: int) -> int:
    # Runs of eight squares share a hash, so that a road's squares lie together in memory.
    mask = len(keys) - 1
    slot = (scatter(key >> 3) + (key & 7)) & mask
    while keys[slot] != key and keys[slot] != EMPTY:
        slot = (slot + 1) & mask
    return slot


@lean
def _claim_all(table: Ints, keys: Ints, slots: Ints) -> None:
    for k in range(len(keys)):
        slots[k] = _probe(table, keys[k])
        table[slots[k]] = keys[k]
