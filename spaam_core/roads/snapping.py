"""The roads near each detection. There are several at junctions, bridges and dual carriageways."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.roads.grid import SNAP_RADIUS_M, Grid, bucket_of
from spaam_core.roads.network import RoadNetwork
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

MAX_SNAPS = 4
NO_EDGE = -1


class Snaps(NamedTuple):
    """For each position, its nearest point on each of the nearest edges, nearest first."""

    edge: Ints  # (n, MAX_SNAPS) int32, or NO_EDGE
    along_m: Floats  # float32 like all below; from the edge's start
    offset_m: Floats  # sideways, positive to the left of `direction`
    distance_m: Floats  # infinite for NO_EDGE
    direction: Floats  # (n, MAX_SNAPS, 2), unit, from the edge's start towards its end


def snap(network: RoadNetwork, positions: Floats) -> Snaps:
    shape = (len(positions), MAX_SNAPS)
    edge, distance_m = np.full(shape, NO_EDGE, np.int32), np.full(shape, np.inf, np.float32)
    along_m, offset_m = np.zeros((2, *shape), np.float32)
    snaps = Snaps(edge, along_m, offset_m, distance_m, np.zeros((*shape, 2), np.float32))
    if len(network.segments):
        _snap_all(network.segments, network.grid, np.ascontiguousarray(positions, np.float64), snaps)
    return snaps


@lean
def _snap_all(segments: Records, grid: Grid, positions: Floats, snaps: Snaps) -> None:
    for row in range(len(positions)):
        x, y = positions[row, 0], positions[row, 1]
        bucket = bucket_of(grid, math.floor(x / grid.cell_m), math.floor(y / grid.cell_m))
        # Until the last loop, `edge` holds segments and `distance_m` holds squares.
        for entry in range(grid.start[bucket], grid.start[bucket + 1]):
            index = grid.segments[entry]
            squared = _foot(segments, index, x, y)[1]
            if squared <= SNAP_RADIUS_M**2 and squared < snaps.distance_m[row, MAX_SNAPS - 1]:
                _rank(segments, snaps, row, index, squared)
        for k in range(MAX_SNAPS):
            index = snaps.edge[row, k]
            if index == NO_EDGE:
                break
            segment = segments[index]
            along_m, squared = _foot(segments, index, x, y)
            snaps.edge[row, k] = segment["edge"]
            snaps.along_m[row, k] = segment["along_m"] + along_m
            snaps.offset_m[row, k] = (y - segment["y"]) * segment["dx"] - (x - segment["x"]) * segment["dy"]
            snaps.distance_m[row, k] = math.sqrt(squared)
            snaps.direction[row, k, 0], snaps.direction[row, k, 1] = segment["dx"], segment["dy"]


@inlined
def _foot(segments: Records, index: int, x: float, y: float) -> tuple[float, float]:
    """How far along a segment its nearest point lies, and the squared distance."""
    segment = segments[index]
    east, north = x - segment["x"], y - segment["y"]
    ahead_m = east * segment["dx"] + north * segment["dy"]
    offset_m = north * segment["dx"] - east * segment["dy"]
    along_m = min(max(ahead_m, 0.0), segment["length_m"])
    return along_m, offset_m**2 + (ahead_m - along_m) ** 2


@inlined
def _rank(segments: Records, snaps: Snaps, row: int, index: int, squared: float) -> None:
    """Put a segment in its place, instead of a farther one of the same edge or else of the farthest."""
    slot = 0
    while slot < MAX_SNAPS - 1 and snaps.edge[row, slot] != NO_EDGE:
        if segments[snaps.edge[row, slot]]["edge"] == segments[index]["edge"]:
            break
        slot += 1
    if squared >= snaps.distance_m[row, slot]:
        return
    while slot > 0 and snaps.distance_m[row, slot - 1] > squared:
        snaps.edge[row, slot] = snaps.edge[row, slot - 1]
        snaps.distance_m[row, slot] = snaps.distance_m[row, slot - 1]
        slot -= 1
    snaps.edge[row, slot], snaps.distance_m[row, slot] = index, squared
