"""Split detections: one vehicle, most often a long one, that is detected twice.

A second detection is clutter that lies close to a vehicle. When it comes frame after frame it moves as
smoothly as the vehicle, so it is recognised by keeping closer to an older track than any vehicle could.
"""

import math

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Ints, Records, record
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined

NEIGHBOUR = record(
    offset=np.int32,  # rows to the nearest close detection of its frame; 0 without one
    split=np.float32,  # the density per m² of a second detection of that neighbour here
    repeat=np.int32,  # 1 if it is a PART, or another that stays lies in the very same place
    duplicate=np.float32,  # 0 to 1: that it follows the neighbour too closely to be another vehicle
)
# The value of a detection's `parked` that sets it aside as a part of another box, such as a lorry's cab.
PART = 2
REACH_M = 9.0
MAX_NEIGHBOURS = 32
# Two detections of one vehicle lie about this far apart, on each axis.
_SPLIT_M = 2.6
_SAME_PLACE_M = 0.05
# How near a duplicate track keeps to its vehicle: across, along (in metres and in time), and in velocity.
_ACROSS_M, _ALONG_M, _ALONG_S, _SAME_MPS = 2.5, 3.0, 0.26, 5.0
_FAR_APART = 6.0  # in squares of those
# A track is followed this far each way to see which of two is the older.
_SENIORITY = 12


@kernel
def find_neighbours(detections: Records, neighbours: Records) -> None:
    """Note each detection's nearest close neighbour in its frame. Parked cars neither have nor are any."""
    rows, xs, count = np.empty(len(detections), np.int64), np.empty(len(detections)), 0
    for row in range(len(detections)):
        rows[count], xs[count] = row, detections[row].x
        count += detections[row].parked == 0
        neighbours[row].repeat = detections[row].parked == PART
    _sweep(detections, neighbours, rows[np.argsort(xs[:count], kind="mergesort")])


@lean
def _sweep(detections: Records, neighbours: Records, rows: Ints) -> None:
    """Search each way along `rows`, which run by x, until no nearer one can come."""
    for k in range(len(rows)):
        here, near, least = detections[rows[k]], neighbours[rows[k]], REACH_M**2
        for step in (-1, 1):
            at = k + step
            while 0 <= at < len(rows) and not near.repeat:
                dx, dy = detections[rows[at]].x - here.x, detections[rows[at]].y - here.y
                if dx * dx >= least:
                    break
                if dx * dx + dy * dy < least:
                    least, near.offset = dx * dx + dy * dy, rows[at] - rows[k]
                    near.repeat = step < 0 and least < _SAME_PLACE_M**2
                at += step
        if near.offset != 0:
            near.split = math.exp(-0.5 * least / _SPLIT_M**2) / (2.0 * math.pi * _SPLIT_M**2)


@lean
def find_duplicates(tracks: Tracks, neighbours: Records, first: int, end: int) -> None:
    """Set, from 0 to 1, how much each row looks like a second detection of an older track's vehicle."""
    for row in range(first, end):
        here, other = tracks.detections[row], row + neighbours[row].offset
        if other == row or here.parked or not first <= other < end:
            continue
        neighbours[row].duplicate = 0.0
        vx, vy = _velocity(tracks, other)
        speed = math.sqrt(vx * vx + vy * vy) + 1e-6
        dx, dy = here.x - tracks.detections[other].x, here.y - tracks.detections[other].y
        ahead, aside = (dx * vx + dy * vy) / speed, (dy * vx - dx * vy) / speed
        apart = (ahead / (_ALONG_M + _ALONG_S * speed)) ** 2 + (aside / _ACROSS_M) ** 2
        if tracks.predecessor[row] != NONE or tracks.successor[row] != NONE:
            own_vx, own_vy = _velocity(tracks, row)
            apart += ((own_vx - vx) ** 2 + (own_vy - vy) ** 2) / _SAME_MPS**2
        if apart < _FAR_APART:
            mine, theirs = _seniority(tracks, row), _seniority(tracks, other)
            if theirs >= 3 and (mine < theirs or (mine == theirs and ahead < 0.0)):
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
