"""Traffic flow, learnt from the feed: the ways in which vehicles cross each square of ground.

In dense traffic a chain through different cars is as smooth as the truth, but it has the wrong speed for
its place. The flow also stands in for a missing map.
"""

import math

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Records
from spaam_core.models.cells import Cells, claim, find
from spaam_core.models.sites import Links
from spaam_core.runtime.kernels import inlined, scan

SIDE_M = 10.0
STREAMS = 3
# For each stream of traffic through a square: its weight, and its mean velocity, mean squared velocity
# along that mean, and mean squared velocity across it.
FLOW = np.dtype(
    [(name, np.float32, STREAMS) for name in ("weight", "vx", "vy", "along", "across")], align=True
)

# A link joins a stream within about 40 degrees of it.
_SAME_STREAM_COSINE = 0.77
# Slower links have no direction, and a stream forgets at this weight.
_MIN_SPEED_MPS = 1.5
_MAX_WEIGHT = 60.0
# Squares that one link may teach.
SQUARES_PER_LINK = 3


@scan
def learn_flow(flow: Cells, sites: Records, links: Links, first: int, end: int) -> None:
    """Add the links into these rows, if they lie within a track, are sure, and skip at most one frame."""
    predecessor, successor, confidence, motion = links
    for row in range(first, end):
        before = predecessor[row]
        if before == NONE or successor[row] == NONE or motion[row, 0] < 3 or confidence[row] < 0.5:
            continue
        a, b = sites[before], sites[row]
        dx, dy, dt = b.x - a.x, b.y - a.y, b.t - a.t
        length_m = math.sqrt(dx * dx + dy * dy)
        if (
            b.look - a.look > 2
            or length_m < _MIN_SPEED_MPS * dt
            or motion[row, 3] ** 2 + motion[row, 4] ** 2 < 1.0
        ):
            continue
        squares = min(math.ceil(length_m / SIDE_M), SQUARES_PER_LINK)
        weight = confidence[row] * min(1.0, length_m / (squares * SIDE_M) + 0.2)
        for k in range(squares):
            back = k / squares
            _add(flow.records[claim(flow, b.x - back * dx, b.y - back * dy)], dx / dt, dy / dt, weight)


@inlined
def _add(square: Records, vx: float, vy: float, weight: float) -> None:
    speed = math.sqrt(vx * vx + vy * vy)
    nearest, weakest, best = NONE, 0, _SAME_STREAM_COSINE
    for k in range(STREAMS):
        if square.weight[k] < square.weight[weakest]:
            weakest = k
        norm = math.sqrt(square.vx[k] ** 2 + square.vy[k] ** 2) * speed
        if square.weight[k] > 0 and vx * square.vx[k] + vy * square.vy[k] > best * norm:
            nearest, best = k, (vx * square.vx[k] + vy * square.vy[k]) / norm
    if nearest == NONE:
        if square.weight[weakest] > 2.0 * weight:
            square.weight[weakest] -= weight
        else:
            square.weight[weakest], square.vx[weakest], square.vy[weakest] = weight, vx, vy
            square.along[weakest] = square.across[weakest] = 0.0
        return
    k = nearest
    share = weight / (square.weight[k] + weight)
    ex, ey = vx - square.vx[k], vy - square.vy[k]
    sideways = speed * speed * (1.0 - best * best)
    square.along[k] = (1.0 - share) * (square.along[k] + share * max(ex * ex + ey * ey - sideways, 0.0))
    square.across[k] = (1.0 - share) * (square.across[k] + share * sideways)
    square.vx[k] += share * ex
    square.vy[k] += share * ey
    square.weight[k] = min(square.weight[k] + weight, _MAX_WEIGHT)


@scan
def locate(flow: Cells, sites: Records, first: int, end: int) -> None:
    for row in range(first, end):
        sites[row].flow = find(flow, sites[row].x, sites[row].y)


@inlined
def consult(square: Records, vx: float, vy: float, noise: float) -> tuple[float, float, float]:
    """The flow's weight, and its density and likeness (0 to 1) at a velocity of this variance."""
    total = density = likeness = 0.0
    for k in range(STREAMS):
        weight = square.weight[k]
        if weight <= 0:
            continue
        squared_speed = square.vx[k] ** 2 + square.vy[k] ** 2
        ex, ey = vx - square.vx[k], vy - square.vy[k]
        ahead = (ex * square.vx[k] + ey * square.vy[k]) ** 2 / squared_speed
        # A stream of few vehicles has seen little of its own spread.
        unknown = 1.0 / (weight + 1.0)
        along = square.along[k] + noise + unknown * (9.0 + 0.05 * squared_speed)
        across = square.across[k] + noise + unknown * (1.0 + 0.03 * squared_speed)
        root = 1.0 / (1.0 + (ahead / along + (ex * ex + ey * ey - ahead) / across) / 6.0)
        bell = (root * root) * (root * root)
        total += weight
        density += weight * bell / math.sqrt(along * across)
        likeness = max(likeness, min(1.0, 4.0 * bell) * weight / (weight + 0.3))
    return total, density / (2.0 * math.pi * total + 1e-9), likeness
