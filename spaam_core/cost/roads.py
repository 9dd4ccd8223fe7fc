"""Roads: distance, direction and reach. Each penalty is bounded: vehicles leave maps, and maps are wrong."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Records
from spaam_core.motion.tracks import Tracks
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.reach import searched_m, travel_m
from spaam_core.roads.snapping import MAX_SNAPS, NO_EDGE, Snaps, snap
from spaam_core.runtime.kernels import inlined, lean

# The roads near a detection, nearest first. `on_road` runs from 0 to 1, and `on_any` is the most of it.
_NEAR = [(name, np.float32, MAX_SNAPS) for name in ("along_m", "on_road", "dx", "dy")]
_ROADSIDE = np.dtype([("edge", np.int32, MAX_SNAPS), *_NEAR, ("on_any", np.float32)], align=True)
# How far beyond its lanes a road is half believed.
_SLACK_M = 1.8
_LANE_M = 3.4
# A drive may be this much longer than the straight line, as round a corner.
_DETOUR = 1.5
_DETOUR_M = 20.0
_ON_ROAD = 0.3


class Roads(NamedTuple):
    network: RoadNetwork
    roadside: Records
    floor: float = 0.06  # what is left of a link that leaves them
    reach_floor: float = 0.044  # and of one that they cannot carry

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if not link.directed or len(self.network.edges) == 0:
            return outcome
        a, b, noise = self.roadside[link.tail], self.roadside[link.head], tracks.dynamics.noise
        fit = _agreement(self.network.edges, b, link.dx, link.dy, noise)
        if fit < 0.9:
            fit = max(fit, 0.5 * _agreement(self.network.edges, a, link.dx, link.dy, noise))
        # A vehicle that is off the map already pays little for staying there.
        floor = max(self.floor, 0.5 * (1.0 - a.on_any))
        factor = (floor + (1.0 - floor) * fit) * (1.0 + 2.0 * b.on_any * (link.m.seen < 2.0))
        if not _within_reach(self.network, a, b, link.dx**2 + link.dy**2):
            factor *= self.reach_floor
        return outcome[0] * factor, outcome[1]


class RoadsTerm(Term):
    def start(self) -> None:
        self.buffer.add_column("roadside", _ROADSIDE)

    def kernel(self) -> Roads:
        return Roads(self.network, self.buffer["roadside"])

    def admit(self, first: int) -> None:
        snaps = snap(self.network, self.buffer["position"][first:])
        _note_roads(self.network.edges, snaps, self.buffer["roadside"][first:])

    def recall(self, memory: Arrays) -> None:
        self.admit(0)


@lean
def _note_roads(edges: Records, snaps: Snaps, roadside: Records) -> None:
    for row in range(len(roadside)):
        side = roadside[row]
        side.on_any = 0.0
        for k in range(MAX_SNAPS):
            side.edge[k], side.along_m[k], side.on_road[k] = snaps.edge[row, k], snaps.along_m[row, k], 0.0
            side.dx[k], side.dy[k] = snaps.direction[row, k, 0], snaps.direction[row, k, 1]
            if side.edge[k] != NO_EDGE:
                beyond_m = max(snaps.distance_m[row, k] - 0.5 * _LANE_M * edges[side.edge[k]].lanes, 0.0)
                side.on_road[k] = 1.0 / (1.0 + (beyond_m / _SLACK_M) ** 4)
                side.on_any = max(side.on_any, side.on_road[k])


@inlined
def _agreement(edges: Records, side: Records, dx: float, dy: float, noise: float) -> float:
    """From 0 to 1, how well a move that starts or ends here follows one of the roads."""
    best = 0.0
    spread = 4.0 * noise + 0.06 * (dx * dx + dy * dy)
    for k in range(MAX_SNAPS):
        if side.edge[k] == NO_EDGE:
            break
        ahead = dx * side.dx[k] + dy * side.dy[k]
        astray = dx * dx + dy * dy - (ahead * ahead if ahead > 0 or not edges[side.edge[k]].oneway else 0.0)
        best = max(best, side.on_road[k] / (1.0 + (astray / spread) ** 2 / 4.0))
    return best


@inlined
def _within_reach(network: RoadNetwork, a: Records, b: Records, squared_m: float) -> bool:
    """False if both ends lie on roads and no drive between them is about as short as the straight line."""
    if a.edge[0] == b.edge[0] or a.on_road[0] < _ON_ROAD or b.on_road[0] < _ON_ROAD:
        return True
    limit_m = _DETOUR * math.sqrt(squared_m) + _DETOUR_M
    for i in range(MAX_SNAPS):
        for j in range(MAX_SNAPS):
            if min(a.on_road[i], b.on_road[j]) >= 0.1 * _ON_ROAD:
                drive_m = travel_m(network, a.edge[i], a.along_m[i], b.edge[j], b.along_m[j])
                if drive_m <= limit_m or searched_m(network, a.edge[i], a.along_m[i]) <= limit_m:
                    return True
    return False
