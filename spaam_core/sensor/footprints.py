"""The ground that each recent scan saw, where frames say so. Outside it, a missing detection is no miss."""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.runtime.parts import inlined

_SCANS = 256
# This is twice the cameras that a feed may have. More areas count as the rectangle around them all.
_MAX_AREAS = 1024


class Sight(NamedTuple):
    """A ring, by scan. A point lies in an area if `a x + b y + c` is positive for its four sides."""

    sides: Floats  # (scan, area, side, 3)
    areas: Ints  # -1 where all was seen
    times: Floats
    newest: int  # the last scan that had a footprint


class Footprints:
    def __init__(self) -> None:
        self.sight = Sight(np.zeros((_SCANS, 0, 4, 3)), np.full(_SCANS, -1), np.zeros(_SCANS), -1)

    def admit(self, scan: int, time: float, corners: Floats | None) -> None:
        """`corners` are those of each area, in metres."""
        sight, slot = self.sight, scan % _SCANS
        sight.areas[slot], sight.times[slot] = -1, time
        if corners is None:
            return
        if len(corners) > _MAX_AREAS:
            (west, south), (east, north) = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
            corners = np.array([[(west, south), (east, south), (east, north), (west, north)]])
        room = ((0, 0), (0, max(len(corners) - sight.sides.shape[1], 0)), (0, 0), (0, 0))
        sight = self.sight = sight._replace(
            sides=np.pad(sight.sides, room) if room[1][1] else sight.sides, newest=scan
        )
        # In any order: a convex area's corners lie in turn around their mean.
        around = corners - corners.mean(axis=1, keepdims=True)
        order = np.argsort(np.arctan2(around[..., 1], around[..., 0]), axis=1)
        corners = np.take_along_axis(corners, order[..., None], axis=1)
        inward = (np.roll(corners, -1, axis=1) - corners)[..., ::-1] * (-1, 1)
        sight.sides[slot, : len(corners)] = np.dstack([inward, -(inward * corners).sum(axis=2)])
        sight.areas[slot] = len(corners)


@inlined
def scans_outside(sight: Sight, last: Records, vx: float, vy: float, scans: int) -> int:
    """In how many of the scans after a detection a vehicle of this velocity was out of view."""
    count = 0
    for scan in range(max(last.scan, sight.newest - _SCANS) + 1, min(last.scan + scans, sight.newest) + 1):
        dt = sight.times[scan % _SCANS] - last.t
        count += not _sees(sight, scan, last.x + vx * dt, last.y + vy * dt)
    return count


@inlined
def is_new_ground(sight: Sight, here: Records) -> bool:
    return 0 <= sight.newest - here.scan + 1 < _SCANS and not _sees(sight, here.scan - 1, here.x, here.y)


@inlined
def _sees(sight: Sight, scan: int, x: float, y: float) -> bool:
    for area in range(sight.areas[scan % _SCANS]):
        sides, inside = sight.sides[scan % _SCANS, area], True
        for side in range(4):
            inside = inside and sides[side, 0] * x + sides[side, 1] * y + sides[side, 2] > 0.0
        if inside:
            return True
    return sight.areas[scan % _SCANS] < 0
