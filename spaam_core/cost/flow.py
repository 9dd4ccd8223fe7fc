"""Traffic flow, learnt from the feed: the ways in which vehicles cross each square of ground.

In dense traffic a chain through different cars is as smooth as the truth, but it has the wrong speed for
its place. The flow also stands in for a missing map.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Floats, Ints, Records, record
from spaam_core.ground.cells import Cells, claim, keeping, listed, locate, make_cells, with_room
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

SIDE_M = 10.0
STREAMS = 3
# For each stream of traffic through a square: its weight, and its mean velocity, mean squared velocity
# along that mean, and mean squared velocity across it.
FLOW = record(**dict.fromkeys(("weight", "vx", "vy", "along", "across"), (np.float32, STREAMS)))

# A link joins a stream within about 40 degrees of it.
_SAME_STREAM_COSINE = 0.77
# Slower links have no direction, and a stream forgets at this weight.
_MIN_SPEED_MPS = 1.5
_MAX_WEIGHT = 60.0
# Squares that one link may teach.
SQUARES_PER_LINK = 3


class Flow(NamedTuple):
    squares: Records
    slot: Ints  # of each row's square
    prior: float = 7.0  # how many passing vehicles make it half trusted
    floor: float = 0.2  # what is left of a link that defies it
    first_floor: float = 0.05  # the same for a track's first link, which has no other guide
    slack: float = 1.1  # times the noise of a velocity from two detections

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if not link.directed:
            return outcome
        (density, after), dt = outcome, link.dt
        noise = 2.0 * tracks.dynamics.noise / (dt * dt) * self.slack
        square = self.squares[self.slot[link.head]]
        weight, usual, likeness = consult(square, link.dx / dt, link.dy / dt, noise)
        trust = weight / (weight + self.prior)
        if link.m.seen < 2.0:
            return density * (1.0 - (1.0 - self.first_floor) * trust) + trust * usual / (dt * dt), after
        return density * (1.0 - trust * (1.0 - self.floor) * (1.0 - likeness)), after


class FlowTerm(Term):
    def start(self) -> None:
        self.buffer.add_column("flow", np.int32)
        self.flow = make_cells(SIDE_M, FLOW)

    def kernel(self) -> Flow:
        return Flow(self.flow.records, self.buffer["flow"])

    def rate(self, first: int, end: int, rates: Floats) -> None:
        locate(self.flow, self.buffer["detection"][first:end], self.buffer["flow"][first:end])

    def learn(self, first: int, end: int, fades: bool) -> None:
        before, self.flow = self.flow, with_room(self.flow, SQUARES_PER_LINK * (end - first))
        _learn(self.flow, self.scans.tracks, first, end)
        if fades:
            self.flow.records["weight"] /= 2
            self.flow = keeping(self.flow, self.flow.records["weight"].max(axis=1) > 0.5)
        if self.flow is not before:
            locate(self.flow, self.buffer["detection"], self.buffer["flow"])

    def remember(self, memory: Arrays) -> None:
        """Each stream's weight, velocity and variances. Thin ones too: quiet streets have no other."""
        memory["flow_squares"], _, memory["flow_streams"] = listed(self.flow, STREAMS)

    def recall(self, memory: Arrays) -> None:
        if "flow_squares" in memory:
            keys, first, square = np.unique(memory["flow_squares"], return_index=True, return_inverse=True)
            streams = np.zeros((len(keys), 5, STREAMS), np.float32)
            streams[square, :, np.arange(len(square)) - first[square]] = memory["flow_streams"]
            self.flow = make_cells(SIDE_M, FLOW, keys, streams.reshape(-1).view(FLOW))


@lean
def _learn(flow: Cells, tracks: Tracks, first: int, end: int) -> None:
    """Add the links into these rows, if they lie within a track, are sure, and skip at most one frame."""
    detections, motion, predecessor, successor, confidence = tracks[:5]
    for row in range(first, end):
        before = predecessor[row]
        if before == NONE or successor[row] == NONE or motion[row].seen < 3 or confidence[row] < 0.5:
            continue
        a, b = detections[before], detections[row]
        dx, dy, dt = b.x - a.x, b.y - a.y, b.t - a.t
        length_m = math.sqrt(dx * dx + dy * dy)
        stands = motion[row].vx ** 2 + motion[row].vy ** 2 < 1.0
        if b.scan - a.scan > 2 or length_m < _MIN_SPEED_MPS * dt or stands:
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
