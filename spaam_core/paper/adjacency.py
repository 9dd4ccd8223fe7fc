"""The detections that may follow a detection: the road-reachable set of equation 11, of bounded size."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.paper.evidence import Evidence
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.reach import searched_m, travel_m
from spaam_core.roads.snapping import NO_EDGE
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

# Frames are stacked this far apart in one k-d tree, and a query looks half as far.
_FRAME_SPACING_M = 1e5


class Pairs(NamedTuple):
    """Possible links, each from a tail to a later head."""

    tails: Ints
    heads: Ints

    def where(self, wanted: Flags | Ints) -> "Pairs":
        return Pairs(self.tails[wanted], self.heads[wanted])


class HeadIndex:
    """Finds the heads of a given frame that lie nearest to a place."""

    def __init__(self, position: Floats, frame: Ints, heads: Ints) -> None:
        self._heads = heads
        stacked = np.column_stack([position[heads], frame[heads] * _FRAME_SPACING_M])
        self._tree = KDTree(stacked, balanced_tree=False, compact_nodes=False)

    def nearest(self, tails: Ints, place: Floats, frame: Ints, count: int, within_m: float = np.inf) -> Pairs:
        stacked = np.column_stack([place, frame * _FRAME_SPACING_M])
        within_m = min(within_m, _FRAME_SPACING_M / 2)
        found = self._tree.query(stacked, range(1, count + 1), distance_upper_bound=within_m)[1]
        asker, rank = np.nonzero(found < len(self._heads))
        return Pairs(tails[asker], self._heads[found[asker, rank]])


def reachable(network: RoadNetwork, evidence: Evidence, pairs: Pairs, max_speed_mps: float) -> Flags:
    """Whether each link can be driven in its time: by road, or straight if either end is off the map."""
    budget_m = max_speed_mps * (evidence.time[pairs.heads] - evidence.time[pairs.tails])
    step = evidence.position[pairs.heads] - evidence.position[pairs.tails]
    possible = np.hypot(step[:, 0], step[:, 1]) <= budget_m
    if len(network.edges):
        _check_roads(network, evidence, pairs, budget_m, possible)
    return possible


@lean
def _check_roads(
    network: RoadNetwork, evidence: Evidence, pairs: Pairs, budget_m: Floats, possible: Flags
) -> None:
    for k in range(len(possible)):
        tail, head = pairs.tails[k], pairs.heads[k]
        if possible[k] and evidence.edge[tail, 0] != NO_EDGE and evidence.edge[head, 0] != NO_EDGE:
            possible[k] = _drivable(network, evidence, tail, head, budget_m[k])


@inlined
def _drivable(network: RoadNetwork, evidence: Evidence, tail: int, head: int, budget_m: float) -> bool:
    for one in range(evidence.edge.shape[1]):
        edge_a, along_a = evidence.edge[tail, one], evidence.along_m[tail, one]
        if edge_a == NO_EDGE:
            break
        if searched_m(network, edge_a, along_a) <= budget_m:
            return True
        for other in range(evidence.edge.shape[1]):
            edge_b, along_b = evidence.edge[head, other], evidence.along_m[head, other]
            if edge_b != NO_EDGE and travel_m(network, edge_a, along_a, edge_b, along_b) <= budget_m:
                return True
    return False
