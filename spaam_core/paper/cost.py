"""The paper's track cost, equations 5 to 8.

    C = -exp(-(sum of (σm Γ + σd Rd + σθ Rθ)) / detections - σg dummies / frames)

As printed, a track with no detections at all would earn exp(-σg), so cutting tracks up pays. The split
guard takes that reward away. Two parts of an even track then earn less than the whole, in any window.

A track is handed over as a stretch of a `chain` of rows. The rows on either side of the stretch are
context: their velocities count as neighbours, but their own terms belong to another window.
"""  # noqa: RUF002

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.settings import PAPER_WEIGHTS, TrackerSettings
from spaam_core.paper.evidence import Evidence, Links
from spaam_core.paper.road_terms import against_road, road_terms
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

# Slower than this, a velocity is mostly noise: it has no direction, and counts as this fast.
STOPPED_MPS = 2.0
# One or two detections cannot move irregularly, so they would pass for a flawless track.
_UNPROVEN_SHARE = 0.3
# Keeps longer tracks ahead when the gap weight is 0.
_LEAST_PRESENCE = 1e-4
_Stretch = tuple[int, int]
FEATURES = ("speed_similarity", "direction_similarity", "road_distance", "road_direction")


class Weights(NamedTuple):
    motion: float
    road_distance: float
    road_direction: float
    gap: float
    neighbours: int
    split_guard: bool
    road_slack_m: float

    @staticmethod
    def of(settings: TrackerSettings) -> "Weights":
        weights = (float(getattr(settings, name)) for name in PAPER_WEIGHTS)
        neighbours, slack_m = int(settings.paper_neighbours), float(settings.paper_road_slack_m)
        return Weights._make((*weights, neighbours, settings.paper_split_guard, slack_m))


class Chain(NamedTuple):
    """Scratch space for one track. `velocity[k]` is the speed and unit direction from row k to row k + 1."""

    rows: Ints
    velocity: Floats
    at_best: Floats  # one element: the last track's cost if flawless detections filled its gaps

    @staticmethod
    def for_window(frames: int, weights: Weights) -> "Chain":
        size = frames + 2 * weights.neighbours
        return Chain(np.empty(size, np.int32), np.empty((size, 3)), np.empty(1))


class PaperCost(NamedTuple):
    """Implements `association.interface.Cost`. It is no sum over links, so a track pays all at its end.

    The state is the track's first place in the chain, and the place after its last so far.
    """

    evidence: Evidence
    weights: Weights
    chain: Chain
    frames: int  # in the window
    context: int  # how many linked rows on each side count as neighbours

    def start_cost(self, links: Links, row: int) -> tuple[float, _Stretch]:
        first = _load_past(self.chain, links, row, self.context)
        return 0.0, (first, first + 1)

    def link_cost(self, links: Links, state: _Stretch, tail: int, head: int) -> tuple[float, _Stretch]:
        self.chain.rows[state[1]] = head
        return 0.0, (state[0], state[1] + 1)

    def end_cost(self, links: Links, state: _Stretch, row: int) -> float:
        (first, end), weights, chain, frames = state, self.weights, self.chain, self.frames
        length, penalty = _load_future(self.evidence, chain, links, end, self.context), 0.0
        for k in range(first, end):
            row, heading = chain.rows[k], _heading(chain, k, end)
            distance, direction = road_terms(self.evidence, row, heading)
            if direction > 0.0:
                direction = against_road(self.evidence, row, chain.rows[k + 1], weights.road_slack_m)
            penalty += weights.road_distance * distance + weights.road_direction * direction
            if k < end - 1 and length > 2:
                magnitude, angle = _similarities(chain, k, length, weights.neighbours)
                penalty += weights.motion * (1.0 - (magnitude + angle) / 2.0)
        detections = end - first
        presence = math.exp(-weights.gap * (frames - detections) / frames)
        if weights.split_guard:
            presence = max(presence - math.exp(-weights.gap), _LEAST_PRESENCE * detections**2)
            presence *= 1.0 if length > 2 else _UNPROVEN_SHARE
        chain.at_best[0] = -math.exp(-penalty / frames)
        return -presence * math.exp(-penalty / detections)


@inlined
def _load_past(chain: Chain, links: Links, start: int, context: int) -> int:
    """Begin the chain with up to `context` linked rows and then `start`, whose place is returned."""
    first, row = 0, start
    while first < context and links.predecessor[row] != NONE:
        first, row = first + 1, links.predecessor[row]
    for k in range(first + 1):
        chain.rows[k], row = row, links.successor[row]
    return first


@inlined
def _load_future(evidence: Evidence, chain: Chain, links: Links, end: int, context: int) -> int:
    """End the chain with up to `context` linked rows, measure its velocities, and return its length."""
    length = end
    while length < end + context and links.successor[chain.rows[length - 1]] != NONE:
        chain.rows[length], length = links.successor[chain.rows[length - 1]], length + 1
    for k in range(length - 1):
        speed_mps, east, north = velocity(evidence, chain.rows[k], chain.rows[k + 1])
        chain.velocity[k, 0], chain.velocity[k, 1], chain.velocity[k, 2] = speed_mps, east, north
    return length


def link_features(evidence: Evidence, weights: Weights, links: Links, tails: Ints) -> Floats:
    """The FEATURES of the link out of each row. The similarities are NaN in a track of two detections."""
    pairs = np.column_stack([tails, links.successor[tails]]).astype(np.int32)
    features = np.full((len(tails), len(FEATURES)), np.nan)
    _describe(evidence, weights.neighbours, links, pairs, Chain.for_window(2, weights), features)
    return features


@lean
def _describe(
    evidence: Evidence, neighbours: int, links: Links, pairs: Ints, chain: Chain, out: Floats
) -> None:
    for k in range(len(pairs)):
        first = _load_past(chain, links, pairs[k, 0], neighbours)
        chain.rows[first + 1], end = pairs[k, 1], first + 2
        length = _load_future(evidence, chain, links, end, neighbours)
        if length > 2:
            out[k, 0], out[k, 1] = _similarities(chain, first, length, neighbours)
        out[k, 2], out[k, 3] = road_terms(evidence, pairs[k, 0], _heading(chain, first, end))


@inlined
def velocity(evidence: Evidence, tail: int, head: int) -> tuple[float, float, float]:
    """Speed and unit direction. A stopped vehicle has the direction (0, 0)."""
    east = evidence.position[head, 0] - evidence.position[tail, 0]
    north = evidence.position[head, 1] - evidence.position[tail, 1]
    distance_m = math.sqrt(east * east + north * north)
    speed_mps = distance_m / (evidence.time[head] - evidence.time[tail])
    if speed_mps <= STOPPED_MPS:
        return STOPPED_MPS, 0.0, 0.0
    return speed_mps, east / distance_m, north / distance_m


@inlined
def _heading(chain: Chain, k: int, end: int) -> tuple[float, float]:
    return (chain.velocity[k, 1], chain.velocity[k, 2]) if k < end - 1 else (0.0, 0.0)


@inlined
def _similarities(chain: Chain, k: int, length: int, neighbours: int) -> tuple[float, float]:
    """Γm and Γθ of link k, averaged over the neighbours that exist."""
    v = chain.velocity
    lowest, end = max(k - neighbours, 0), min(k + neighbours + 1, length - 1)
    magnitude = angle = 0.0
    for m in range(lowest, end):
        if m != k:
            magnitude += 2.0 * v[k, 0] * v[m, 0] / (v[k, 0] ** 2 + v[m, 0] ** 2)
            moving = min(v[k, 0], v[m, 0]) > STOPPED_MPS
            angle += v[k, 1] * v[m, 1] + v[k, 2] * v[m, 2] if moving else 1.0
    return magnitude / (end - lowest - 1), angle / (end - lowest - 1)
