"""A hashed grid that lists the road segments near each place.

Only cells near a road take memory, so a far-flung map costs no more than a compact one. Cells that
share a bucket merely see each other's segments too.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Ints, Records
from spaam_core.runtime.kernels import kernel
from spaam_core.runtime.parts import inlined

# Half a wide carriageway, plus the error of a rough map and of a detection.
SNAP_RADIUS_M = 20.0

_CELL_M = 24.0
# Cells grow once a map is longer than this many of them, so that absurd segments cannot exhaust memory.
_CELLS_PER_SEGMENT = 8
_SPARE_CELLS = 100_000


class Grid(NamedTuple):
    """Bucket `k` lists `segments[start[k]:start[k + 1]]`, in rising order."""

    cell_m: float
    start: Ints
    segments: Ints


def build_grid(segments: Records) -> Grid:
    length_m = float(segments["length_m"].sum(dtype=np.float64))
    cell_m = max(_CELL_M, length_m / (_CELLS_PER_SEGMENT * len(segments) + _SPARE_CELLS))
    buckets = 1 << int(4 * (length_m / cell_m + len(segments))).bit_length()
    # Two sweeps make a counting sort: the first sizes the buckets, the second fills them.
    start = np.zeros(buckets + 2, np.int32)
    if not len(segments):
        return Grid(cell_m, start[:-1], np.empty(0, np.int32))
    _sweep(segments, Grid(cell_m, start[1:], np.empty(0, np.int32)))
    np.cumsum(start, out=start)
    grid = Grid(cell_m, start[:-1], np.empty(start[-1], np.int32))
    _sweep(segments, grid)
    return grid


@inlined
def bucket_of(grid: Grid, column: int, row: int) -> int:
    # Cells of one column are neighbours in memory, and columns are scattered by the golden ratio.
    return (((column * 0x61C8864680B583EB) >> 32) + row) & (len(grid.start) - 2)


@kernel
def _sweep(segments: Records, grid: Grid) -> None:
    """Advance the end of every bucket that a segment is near, and list it there if the grid has room."""
    for index in range(len(segments)):
        segment = segments[index]
        x, y, dx, dy = segment["x"], segment["y"], segment["dx"], segment["dy"]
        end_x = x + dx * np.float64(segment["length_m"])
        for column in _cells(grid.cell_m, x, end_x):
            near_m, far_m = 0.0, np.float64(segment["length_m"])
            if abs(dx) > 1e-9:  # Keep the stretch that passes this column.
                one = (column * grid.cell_m - SNAP_RADIUS_M - x) / dx
                other = ((column + 1) * grid.cell_m + SNAP_RADIUS_M - x) / dx
                near_m, far_m = max(near_m, min(one, other)), min(far_m, max(one, other))
            for row in _cells(grid.cell_m, y + dy * near_m, y + dy * far_m):
                end = bucket_of(grid, column, row) + 1
                if len(grid.segments):
                    grid.segments[grid.start[end]] = index
                grid.start[end] += 1


@inlined
def _cells(cell_m: float, one: float, other: float) -> range:
    lowest, highest = min(one, other) - SNAP_RADIUS_M, max(one, other) + SNAP_RADIUS_M
    return range(math.floor(lowest / cell_m), math.floor(highest / cell_m) + 1)
