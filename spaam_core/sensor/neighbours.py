"""Split detections: one vehicle, most often a long one, that is detected twice.

A second detection is clutter that lies close to a vehicle. When it comes frame after frame it moves as
smoothly as the vehicle, so it is recognised by keeping closer to an older track than any vehicle could.
"""

import math

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Records, record
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

NEIGHBOUR = record(
    offset=np.int32,  # rows to the nearest close detection of its frame; 0 without one
    split=np.float32,  # the density per m² of a second detection of that neighbour here
    repeat=np.int32,  # 1 if an earlier row lies in the very same place
    duplicate=np.float32,  # 0 to 1: that it follows the neighbour too closely to be another vehicle
)
REACH_M = 9.0
MAX_NEIGHBOURS = 32
# Two detections of one vehicle lie about this far apart, on each axis.
_SPLIT_M = 2.6
_SAME_PLACE_M = 0.05
# How near a duplicate track keeps to its vehicle: across, and in time.
_DUPLICATE_M, _DUPLICATE_S = 2.5, 0.26
_FAR_APART = 6.0  # in squares of those
# A track is followed this far each way to see which of two is the older.
_SENIORITY = 12


@lean
def find_neighbours(detections: Records, neighbours: Records) -> None:
    """Note each detection's nearest close neighbour in its frame. Rows run along x, within strips."""
    for row in range(len(detections)):
        for other in range(row + 1, min(row + MAX_NEIGHBOURS, len(detections))):
            dx, dy = detections[other].x - detections[row].x, detections[other].y - detections[row].y
            if not 0.0 <= dx < REACH_M:
                break
            if dx * dx + dy * dy < REACH_M**2:
                density = math.exp(-0.5 * (dx * dx + dy * dy) / _SPLIT_M**2) / (2.0 * math.pi * _SPLIT_M**2)
                neighbours[other].repeat |= dx * dx + dy * dy < _SAME_PLACE_M**2
                for one, to in ((row, other), (other, row)):
                    if density > neighbours[one].split:
                        neighbours[one].split, neighbours[one].offset = density, to - one


@lean
def find_duplicates(tracks: Tracks, neighbours: Records, first: int, end: int) -> None:
    """Set, from 0 to 1, how much each row looks like a second detection of an older track's vehicle."""
    for row in range(first, end):
        here, other = tracks.detections[row], row + neighbours[row].offset
        if other == row or not first <= other < end:
            continue
        neighbours[row].duplicate = 0.0
        vx, vy = _velocity(tracks, other)
        speed = math.sqrt(vx * vx + vy * vy) + 1e-6
        dx, dy = here.x - tracks.detections[other].x, here.y - tracks.detections[other].y
        ahead, aside = (dx * vx + dy * vy) / speed, (dy * vx - dx * vy) / speed
        apart = (ahead / (3.0 + _DUPLICATE_S * speed)) ** 2 + (aside / _DUPLICATE_M) ** 2
        if tracks.predecessor[row] != NONE or tracks.successor[row] != NONE:
            own_vx, own_vy = _velocity(tracks, row)
            apart += ((own_vx - vx) ** 2 + (own_vy - vy) ** 2) / 25.0
        if apart < _FAR_APART:
            mine, theirs = _seniority(tracks, row), _seniority(tracks, other)
            if theirs >= 3 and (mine < theirs or (mine == theirs and row > other)):
                neighbours[row].duplicate = 1.0 / (1.0 + apart**4)


@inlined
def _seniority(tracks: Tracks, row: int) -> int:
    count = 1
    for chain in (tracks.predecessor, tracks.successor):
        other = chain[row]
        for _ in range(_SENIORITY):
            if other == NONE:
                break
            count += 1
            if tracks.predecessor[other] == NONE:  # where the buffer ends, the track may not
                count += int(tracks.motion[other].seen) - 1
            other = chain[other]
    return count


@inlined
def _velocity(tracks: Tracks, row: int) -> tuple[float, float]:
    before, after = tracks.predecessor[row], tracks.successor[row]
    a = tracks.detections[row if before == NONE else before]
    b = tracks.detections[row if after == NONE else after]
    dt = b.t - a.t + 1e-9
    return (b.x - a.x) / dt, (b.y - a.y) / dt
