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
from spaam_core.motion.tracks import CONFIRMED, Tracks
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

SIDE_M = 10.0
STREAMS = 3
# For each stream of traffic through a square: its weight, and its mean velocity, mean squared velocity
# along that mean, and mean squared velocity across it.
_FIELDS = ("weight", "vx", "vy", "along", "across")
FLOW = record(**dict.fromkeys(_FIELDS, (np.float32, STREAMS)))

# Squares that one link may teach.
SQUARES_PER_LINK = 3
# The degrees of freedom of a stream's Student's t, for which its power needs only two squarings.
_FREEDOM = 6.0


class FlowParameters(NamedTuple):
    prior: float = 7.0  # how many passing vehicles make a square half trusted
    floor: float = 0.2  # what is left of a link that defies the flow
    first_floor: float = 0.05  # the same for a track's first link, which has no other guide
    same_stream: float = 0.77  # a link joins a stream if their cosine is this: within about 40 degrees
    least_mps: float = 1.5  # slower links have no direction
    memory: float = 60.0  # a stream follows this many vehicles
    unknown_along: float = 9.0  # m²/s², the prior variance of a stream's speed, which counts as one vehicle
    unknown_share: float = 0.04  # times the squared speed, a further prior variance along and across it
    alike: float = 4.0  # a velocity at no less than the peak density over this suits a stream fully


class Flow(NamedTuple):
    parameters: FlowParameters
    squares: Records
    slot: Ints  # of each row's square

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if not link.directed:
            return outcome
        (density, after), dt, given = outcome, link.dt, self.parameters
        noise = 2.0 * tracks.dynamics.noise / (dt * dt)
        square = self.squares[self.slot[link.head]]
        weight, usual, likeness = consult(given, square, link.dx / dt, link.dy / dt, noise)
        trust = weight / (weight + given.prior)
        if link.m.seen < 2.0:
            return density * (1.0 - (1.0 - given.first_floor) * trust) + trust * usual / (dt * dt), after
        return density * (1.0 - trust * (1.0 - given.floor) * (1.0 - likeness)), after


class FlowTerm(Term):
    """Scales a link by how well its velocity suits the place, and guides a track's first link."""

    parameters = FlowParameters()

    def start(self) -> None:
        self.buffer.add_column("flow", np.int32)
        self.flow = make_cells(SIDE_M, FLOW)

    def kernel(self) -> Flow:
        return Flow(self.parameters, self.flow.records, self.buffer["flow"])

    def rate(self, first: int, end: int, rates: Floats) -> None:
        locate(self.flow, self.buffer["detection"][first:end], self.buffer["flow"][first:end])

    def learn(self, first: int, end: int, fades: bool) -> None:
        before, self.flow = self.flow, with_room(self.flow, SQUARES_PER_LINK * (end - first))
        _learn(self.parameters, self.flow, self.scans.tracks, first, end)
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
            streams = np.zeros((len(keys), len(_FIELDS), STREAMS), np.float32)
            streams[square, :, np.arange(len(square)) - first[square]] = memory["flow_streams"]
            self.flow = make_cells(SIDE_M, FLOW, keys, streams.reshape(-1).view(FLOW))


@lean
def _learn(given: FlowParameters, flow: Cells, tracks: Tracks, first: int, end: int) -> None:
    """Add the links into these rows, if they lie within a track, are sure, and skip at most one frame."""
    for row in range(first, end):
        before, m, confidence = tracks.predecessor[row], tracks.motion[row], tracks.confidence[row]
        if before == NONE or tracks.successor[row] == NONE or m.seen < CONFIRMED or confidence < 0.5:
            continue
        a, b = tracks.detections[before], tracks.detections[row]
        dx, dy, dt = b.x - a.x, b.y - a.y, b.t - a.t
        length_m = math.sqrt(dx * dx + dy * dy)
        if b.parked or b.scan - a.scan > 2 or length_m < given.least_mps * dt or m.vx**2 + m.vy**2 < 1.0:
            continue
        squares = min(math.ceil(length_m / SIDE_M), SQUARES_PER_LINK)
        weight = confidence * math.sqrt(min(length_m / (squares * SIDE_M), 1.0))
        for k in range(squares):
            back = k / squares
            square = flow.records[claim(flow, b.x - back * dx, b.y - back * dy)]
            _add(given, square, dx / dt, dy / dt, weight)


@inlined
def _add(given: FlowParameters, square: Records, vx: float, vy: float, weight: float) -> None:
    """Add a velocity to the stream that it suits. If it suits none, it wears down or replaces the weakest."""
    speed = math.sqrt(vx * vx + vy * vy)
    nearest, weakest, best = NONE, 0, given.same_stream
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
    square.weight[k] = min(square.weight[k] + weight, given.memory)


@inlined
def consult(
    given: FlowParameters, square: Records, vx: float, vy: float, noise: float
) -> tuple[float, float, float]:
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
        along = (
            square.along[k] + noise + unknown * (given.unknown_along + given.unknown_share * squared_speed)
        )
        across = square.across[k] + noise + unknown * (1.0 + given.unknown_share * squared_speed)
        root = 1.0 / (1.0 + (ahead / along + (ex * ex + ey * ey - ahead) / across) / _FREEDOM)
        bell = (root * root) * (root * root)
        total += weight
        density += weight * bell / math.sqrt(along * across)
        likeness = max(likeness, min(1.0, given.alike * bell) * min(weight, 1.0))
    return total, density / (2.0 * math.pi * total + 1e-9), likeness
