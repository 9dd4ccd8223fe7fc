"""Driving distance between two points on the roads."""

import numpy as np

from spaam_core.roads.network import RoadNetwork
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

# Noise makes a slow vehicle seem to roll backwards, on a one-way road too.
BACKWARD_SLACK_M = 5.0


@lean
def travel_m(network: RoadNetwork, edge_a: int, along_a: float, edge_b: int, along_b: float) -> float:
    """The shortest legal drive from a to b, or infinity if the search found none.

    A true distance below `searched_m(network, edge_a, along_a)` is returned exactly. So a larger result,
    infinity included, says only that b is at least `searched_m` away: `min(travel_m, searched_m)` is a
    lower bound, and is infinite only where b cannot be reached at all.
    """
    a, b = network.edges[edge_a], network.edges[edge_b]
    best_m = np.inf
    if edge_a == edge_b and _may_drive(a["oneway"], along_a - along_b):
        best_m = abs(along_b - along_a)
    for leave in range(1 + _may_drive(a["oneway"], along_a)):
        source, out_m = (a["start"], along_a) if leave else (a["end"], a["length_m"] - along_a)
        for enter in range(1 + _may_drive(b["oneway"], b["length_m"] - along_b)):
            target, in_m = (b["end"], b["length_m"] - along_b) if enter else (b["start"], along_b)
            if out_m + in_m < best_m:
                best_m = min(best_m, out_m + in_m + between_m(network, source, target))
    return best_m


@inlined
def searched_m(network: RoadNetwork, edge: int, along_m: float) -> float:
    """How far from this point all roads are known: 250 m or more, but less among very many junctions."""
    road = network.edges[edge]
    known_m = road["length_m"] - along_m + network.junctions[road["end"]]["searched_m"]
    if _may_drive(road["oneway"], along_m):
        known_m = min(known_m, along_m + network.junctions[road["start"]]["searched_m"])
    return known_m


@inlined
def _may_drive(oneway: bool, backward_m: float) -> bool:
    return not oneway or backward_m <= BACKWARD_SLACK_M


@inlined
def between_m(network: RoadNetwork, source: int, target: int) -> float:
    """The shortest drive between two junctions, or infinity if the search found none."""
    at, left = np.int64(network.junctions[source]["first"]), np.int64(network.junctions[source]["count"])
    while left > 1:  # A binary search whose steps need no branch.
        half = left >> 1
        at += half * (network.routes[at + half]["to"] <= target)
        left -= half
    route = network.routes[at]
    return route["length_m"] if route["to"] == target else np.inf
