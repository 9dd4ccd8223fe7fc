"""Finds the detections of one frame that lie near a place."""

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
    """The rows from `first` on, hashed by square of ground into chains."""

    first: int
    latest: Ints  # the last row in each bucket
    earlier: Ints  # for each row, counted from `first`, the one before it in its bucket


@kernel
def index_rows(detections: Records, first: int) -> Nearby:
    buckets = 64
    while buckets < 2 * (len(detections) - first):
        buckets *= 2
    index = Nearby(first, np.full(buckets, NONE, np.int32), np.empty(len(detections) - first, np.int32))
    for row in range(first, len(detections)):
        here = detections[row]
        bucket = _bucket(index, math.floor(here.x / _SIDE_M), math.floor(here.y / _SIDE_M))
        index.earlier[row - first], index.latest[bucket] = index.latest[bucket], row
    return index


@inlined
def nearest(
    index: Nearby, detections: Records, x: float, y: float, reach_m: float, bids: Floats, weight: float
) -> tuple[int, float]:
    """The nearest row within reach, or NONE, and its squared distance.

    A row counts only if that, times `weight`, is below its entry in `bids`, which starts at row `first`.
    """
    best, least = NONE, reach_m * reach_m
    for line in range(math.floor((y - reach_m) / _SIDE_M), math.floor((y + reach_m) / _SIDE_M) + 1):
        for column in range(math.floor((x - reach_m) / _SIDE_M), math.floor((x + reach_m) / _SIDE_M) + 1):
            row = index.latest[_bucket(index, column, line)]
            while row != NONE:
                squared = (detections[row].x - x) ** 2 + (detections[row].y - y) ** 2
                if squared < least and squared * weight < bids[row - index.first]:
                    best, least = row, squared
                row = index.earlier[row - index.first]
    return best, least


@inlined
def _bucket(index: Nearby, column: int, line: int) -> int:
    return (scatter(line) + column) & (len(index.latest) - 1)
