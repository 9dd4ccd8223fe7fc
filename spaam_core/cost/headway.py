"""Fast vehicles keep their distance.

In a queue, a chain that steps one car along at each frame is smoother than the cars themselves, which
stop and start. What gives it away is its speed, with neighbours a car's length ahead and behind.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Ints, Records
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

# A detection's `crowd` has a bit for each of this many directions: whether a neighbour lies that way.
_SECTORS = 32
_ALL_SECTORS = (1 << _SECTORS) - 1
# Bounds the time that a jam can take.
_MAX_NEIGHBOURS = 32


class HeadwayParameters(NamedTuple):
    weight: float = 3.5  # each close neighbour beyond the first counts as this many standard deviations
    near_m: float = 4.5  # a nearer neighbour is in the next lane, or is the same vehicle
    far_m: float = 9.0  # a further one leaves room for any speed in town
    crawl_mps: float = 3.5  # below this speed any headway will do
    cruise_mps: float = 6.5  # at this speed a close neighbour counts in full


class Headway(NamedTuple):
    parameters: HeadwayParameters
    crowd: Ints

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        """Count the close neighbours ahead of and behind the link's ends, if it is too fast for them."""
        a, b, squared_m = self.crowd[link.tail], self.crowd[link.head], link.dx**2 + link.dy**2
        given = self.parameters
        if a == 0 or b == 0 or squared_m < (given.crawl_mps * link.dt) ** 2:
            return outcome
        ahead = _sector(link.dx, link.dy)
        behind = (ahead + _SECTORS // 2) % _SECTORS
        count = (a >> ahead & 1) + (a >> behind & 1) + (b >> ahead & 1) + (b >> behind & 1)
        haste = min(
            (math.sqrt(squared_m) / link.dt - given.crawl_mps) / (given.cruise_mps - given.crawl_mps), 1.0
        )
        return outcome[0] / (1.0 + (given.weight * max(count * haste - 1.0, 0.0)) ** 2), outcome[1]


class HeadwayTerm(Term):
    """Scales down a fast link whose ends have neighbours close ahead or behind."""

    parameters = HeadwayParameters()

    def start(self) -> None:
        self.buffer.add_column("crowd", np.int64)

    def kernel(self) -> Headway:
        return Headway(self.parameters, self.buffer["crowd"])

    def admit(self, first: int) -> None:
        self.buffer["crowd"][first:] = 0
        _find_crowds(self.parameters, self.buffer["detection"][first:], self.buffer["crowd"][first:])


@lean
def _find_crowds(given: HeadwayParameters, detections: Records, crowd: Ints) -> None:
    """Set the bits of one frame's rows, which run along x, within strips."""
    for row in range(len(detections)):
        for other in range(row + 1, min(row + _MAX_NEIGHBOURS, len(detections))):
            dx, dy = detections[other].x - detections[row].x, detections[other].y - detections[row].y
            if not 0.0 <= dx < given.far_m:
                break
            parked = detections[row].parked > 0 and detections[other].parked > 0
            if given.near_m**2 < dx * dx + dy * dy < given.far_m**2 and not parked:
                crowd[row] |= _around(_sector(dx, dy))
                crowd[other] |= _around(_sector(dx, dy) + _SECTORS // 2)


@inlined
def _sector(dx: float, dy: float) -> int:
    return int(math.atan2(dy, dx) / (2.0 * math.pi) * _SECTORS + _SECTORS + 0.5) % _SECTORS


@inlined
def _around(sector: int) -> int:
    """The bits of a sector and of the two beside it."""
    bits = (1 | 1 << 1 | 1 << 2) << (sector + _SECTORS - 1) % _SECTORS
    return (bits | bits >> _SECTORS) & _ALL_SECTORS
