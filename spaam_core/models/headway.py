"""Fast vehicles keep their distance.

In a queue, a chain that steps one car along at each frame is smoother than the cars themselves, which
stop and start. What gives it away is its speed, with neighbours a car's length ahead and behind.
"""

import math

from spaam_core.data.arrays import Records
from spaam_core.runtime.kernels import inlined

# A detection's `crowd` has a bit for each of this many directions: whether a neighbour lies that way.
_SECTORS = 32
_ALL_SECTORS = (1 << _SECTORS) - 1
# A nearer neighbour is in the next lane, or is the same vehicle.
_CAR_LENGTH_M = 4.5
# Below the first speed any headway will do; at the second, one of a car's length is fully against a link.
_CRAWL_MPS = 3.5
_CRUISE_MPS = 6.5


@inlined
def note_neighbours(a: Records, b: Records) -> None:
    """For two detections of one frame, less than two cars' lengths apart."""
    dx, dy = b.x - a.x, b.y - a.y
    if dx * dx + dy * dy > _CAR_LENGTH_M**2:
        sector = _sector(dx, dy)
        a.crowd |= _around(sector)
        b.crowd |= _around(sector + _SECTORS // 2)


@inlined
def crowding(a: Records, b: Records, dt: float) -> float:
    """From 0 to 4: the close neighbours ahead of and behind a link's two ends, if it is too fast for them."""
    dx, dy = b.x - a.x, b.y - a.y
    if a.crowd == 0 or b.crowd == 0 or dx * dx + dy * dy < (_CRAWL_MPS * dt) ** 2:
        return 0.0
    ahead = _sector(dx, dy)
    behind = (ahead + _SECTORS // 2) % _SECTORS
    count = (
        (a.crowd >> ahead & 1) + (a.crowd >> behind & 1) + (b.crowd >> ahead & 1) + (b.crowd >> behind & 1)
    )
    return count * min((math.sqrt(dx * dx + dy * dy) / dt - _CRAWL_MPS) / (_CRUISE_MPS - _CRAWL_MPS), 1.0)


@inlined
def _sector(dx: float, dy: float) -> int:
    return int(math.atan2(dy, dx) / (2.0 * math.pi) * _SECTORS + _SECTORS + 0.5) % _SECTORS


@inlined
def _around(sector: int) -> int:
    """The bits of a sector and of the two beside it."""
    bits = 7 << (sector + _SECTORS - 1) % _SECTORS
    return (bits | bits >> _SECTORS) & _ALL_SECTORS
