"""Split detections: one vehicle, most often a long one, that is detected twice.

A second detection is clutter that lies close to a vehicle. When it comes frame after frame it moves as
smoothly as the vehicle, so it is recognised by keeping closer to an older track than any vehicle could.
"""

import math

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Ints, Records
from spaam_core.models.headway import note_neighbours
from spaam_core.models.sites import Links, in_track
from spaam_core.runtime.kernels import inlined, scan

# Two detections of one vehicle lie about this far apart, on each axis.
_TWIN_M = 2.6
_REACH_M = 9.0
# A track is followed this far each way to see which of two is the older.
_SENIORITY = 12
_MAX_NEIGHBOURS = 32


@scan
def find_twins(sites: Records) -> None:
    """Note each detection's nearest close neighbour in its frame. Rows run along x, within strips."""
    for row in range(len(sites)):
        a = sites[row]
        a.twin, a.twin_offset, a.shadow, a.crowd = 0.0, 0, 0.0, 0
    for row in range(len(sites)):
        a = sites[row]
        for other in range(row + 1, min(row + _MAX_NEIGHBOURS, len(sites))):
            b = sites[other]
            if not 0.0 <= b.x - a.x < _REACH_M:
                break
            squared_m = (a.x - b.x) ** 2 + (a.y - b.y) ** 2
            if squared_m < _REACH_M**2:
                note_neighbours(a, b)
                density = math.exp(-0.5 * squared_m / _TWIN_M**2) / (2.0 * math.pi * _TWIN_M**2)
                if density > a.twin:
                    a.twin, a.twin_offset = density, other - row
                if density > b.twin:
                    b.twin, b.twin_offset = density, row - other


@inlined
def is_close(site: Records) -> bool:
    """Whether it has a neighbour within about 6 m."""
    return site.twin > 0.0017


@scan
def find_shadows(sites: Records, links: Links, first: int, end: int, width_m: float, length_s: float) -> None:
    """Set, from 0 to 1, how much each row looks like a second detection of an older track's vehicle."""
    for row in range(first, end):
        site = sites[row]
        other = row + site.twin_offset
        if other == row or not first <= other < end:
            continue
        site.shadow = 0.0
        mine, theirs = _seniority(links, row), _seniority(links, other)
        if theirs < 3 or mine > theirs or (mine == theirs and row < other):
            continue
        vx, vy = _velocity(sites, links, other)
        speed = math.sqrt(vx * vx + vy * vy) + 1e-6
        dx, dy = site.x - sites[other].x, site.y - sites[other].y
        ahead, aside = (dx * vx + dy * vy) / speed, (dy * vx - dx * vy) / speed
        apart = (ahead / (3.0 + length_s * speed)) ** 2 + (aside / width_m) ** 2
        if mine > 1:
            own_vx, own_vy = _velocity(sites, links, row)
            apart += ((own_vx - vx) ** 2 + (own_vy - vy) ** 2) / 25.0
        site.shadow = 1.0 / (1.0 + apart**4)


@inlined
def _seniority(links: Links, row: int) -> int:
    count = 1
    for chain in (links.predecessor, links.successor):
        other = chain[row]
        for _ in range(_SENIORITY):
            if other == NONE:
                break
            count += 1
            if links.predecessor[other] == NONE:  # where the buffer ends, the track may not
                count += int(links.motion[other, 0]) - 1
            other = chain[other]
    return count


@inlined
def _velocity(sites: Records, links: Links, row: int) -> tuple[float, float]:
    before, after = links.predecessor[row], links.successor[row]
    a, b = sites[row if before == NONE else before], sites[row if after == NONE else after]
    dt = b.t - a.t + 1e-9
    return (b.x - a.x) / dt, (b.y - a.y) / dt


@scan
def find_queues(sites: Records, links: Links, first: int, end: int, may_stand: Ints) -> None:
    """Mark the rows that have a tracked neighbour a vehicle's distance away, as in a queue."""
    for row in range(first, end):
        other = row + sites[row].twin_offset
        may_stand[row] = other != row and first <= other < end and in_track(links, other)
