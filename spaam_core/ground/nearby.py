"""Finds the detections of a scan that lie near a place."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.ground.cells import scatter
from spaam_core.runtime.kernels import kernel
from spaam_core.runtime.parts import inlined

# A search within a metre or two then reads one square or a few.
_SIDE_M = 6.0


class Nearby(NamedTuple):
    """The rows from `first` on, hashed by scan and by square of ground into chains."""

    scan: int  # in which to search
    first: int
    latest: Ints  # the last row in each bucket
    earlier: Ints  # for each row, counted from `first`, the one before it in its bucket


@kernel
def index_rows(detections: Records, first: int) -> Nearby:
    buckets = 64
    while buckets < 2 * (len(detections) - first):
        buckets *= 2
    latest, earlier = np.full(buckets, NONE, np.int32), np.empty(len(detections) - first, np.int32)
    for row in range(first, len(detections)):
        here = detections[row]
        index = Nearby(here.scan, first, latest, earlier)
        bucket = _bucket(index, math.floor(here.x / _SIDE_M), math.floor(here.y / _SIDE_M))
        earlier[row - first], latest[bucket] = latest[bucket], row
    return Nearby(detections[-1].scan, first, latest, earlier)


@inlined
def nearest(
    index: Nearby, detections: Records, x: float, y: float, reach_m: float, bids: Floats
) -> tuple[int, float]:
    """The nearest row within reach, or NONE, and its squared distance.

    A row counts only if that is below its entry in `bids`, which starts at row `first`.
    """
    best, least = NONE, reach_m * reach_m
    for line in range(math.floor((y - reach_m) / _SIDE_M), math.floor((y + reach_m) / _SIDE_M) + 1):
        for column in range(math.floor((x - reach_m) / _SIDE_M), math.floor((x + reach_m) / _SIDE_M) + 1):
            row = index.latest[_bucket(index, column, line)]
            while row != NONE:
                squared = (detections[row].x - x) ** 2 + (detections[row].y - y) ** 2
                if squared < min(least, bids[row - index.first]) and detections[row].scan == index.scan:
                    best, least = row, squared
                row = index.earlier[row - index.first]
    return best, least


@inlined
def _bucket(index: Nearby, column: int, line: int) -> int:
    return (scatter(line + (index.scan << 24)) + column) & (len(index.latest) - 1)


@inlined
def is_flanked(index: Nearby, detections: Records, row: int, reach_m: float, bids: Floats) -> bool:
    """Whether two other rows that count lie within reach of this one. `bids` is put back as it was."""
    here, own = detections[row], bids[row - index.first]
    scan = Nearby(here.scan, index.first, index.latest, index.earlier)
    bids[row - index.first], second = 0.0, NONE
    other, _ = nearest(scan, detections, here.x, here.y, reach_m, bids)
    if other != NONE:
        kept, bids[other - index.first] = bids[other - index.first], 0.0
        second, _ = nearest(scan, detections, here.x, here.y, reach_m, bids)
        bids[other - index.first] = kept
    bids[row - index.first] = own
    return second != NONE
