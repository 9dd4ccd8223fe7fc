"""Roads: distance, direction and reach. Each penalty is bounded: vehicles leave maps, and maps are wrong."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Ints, Records, record
from spaam_core.motion.coasting import coasts
from spaam_core.motion.filter import Motion, normal
from spaam_core.motion.tracks import Tracks
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.reach import searched_m, travel_m
from spaam_core.roads.snapping import MAX_SNAPS, NO_EDGE, Snaps, snap
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined
from spaam_core.runtime.threads import MIN_ROWS, Workers

# The roads near a detection, nearest first. `on_road` runs from 0 to 1, and `on_any` is the most of it.
# `trust` is how far the map is believed there. At 0 the detection has no roads, and the term does nothing.
_NEAR = dict.fromkeys(("along_m", "offset_m", "on_road", "dx", "dy"), (np.float32, MAX_SNAPS))
_ROADSIDE = record(edge=(np.int32, MAX_SNAPS), **_NEAR, on_any=np.float32, trust=np.float32)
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
    keeps_lane: float = 0.6  # the share of vehicles that are in the same lane after a long gap
    narrowing: float = 0.3  # how much likelier a road is than open ground, for each 40 m of a long gap

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if not link.directed or len(self.network.edges) == 0:
            return outcome
        a, b, noise = self.roadside[link.tail], self.roadside[link.head], tracks.dynamics.noise
        trust = min(a.trust, b.trust)
        if trust == 0.0:
            return outcome
        if coasts(tracks.dynamics, link.dt, link.scans) and link.m.seen >= 3.0:
            factor = _over_long_gap(self, link, outcome[1], noise)
            return outcome[0] * (1.0 + trust * (factor - 1.0)), outcome[1]
        fit = _agreement(self.network.edges, b, link.dx, link.dy, noise)
        if fit < 0.9:
            fit = max(fit, 0.5 * _agreement(self.network.edges, a, link.dx, link.dy, noise))
        # A vehicle that is off the map already pays little for staying there.
        floor = max(self.floor, 0.5 * (1.0 - a.on_any))
        factor = (floor + (1.0 - floor) * fit) * (1.0 + 2.0 * b.on_any * (link.m.seen < 2.0))
        if not _within_reach(self.network, a, b, link.dx**2 + link.dy**2):
            factor *= self.reach_floor
        return outcome[0] * (1.0 + trust * (factor - 1.0)), outcome[1]


class RoadsTerm(Term):
    def start(self) -> None:
        self.buffer.add_column("roadside", _ROADSIDE)

    def kernel(self) -> Roads:
        return Roads(self.network, self.buffer["roadside"])

    def admit(self, first: int) -> None:
        Workers(self.scans.settings.workers).over_range(self._snap, len(self.buffer), first, MIN_ROWS)

    def review(self, first: int, end: int) -> None:
        if self.scans.registrar.warps.active:  # They may have moved by metres.
            self.buffer["on_map"]["changed"][first:end] = 1
        self._snap(first, end)

    def _snap(self, first: int, end: int) -> None:
        """Find the roads near those rows whose place on the map has changed. Parked cars need none."""
        on_map, roadside = self.buffer["on_map"], self.buffer["roadside"]
        if not len(self.network.edges) or not len(
            rows := first + np.flatnonzero(on_map["changed"][first:end])
        ):
            return
        on_map["changed"][rows] = 0
        roadside["trust"][rows] = on_map["trust"][rows] * (self.buffer["detection"]["parked"][rows] == 0)
        roadside["edge"][rows], roadside["on_road"][rows], roadside["on_any"][rows] = NO_EDGE, 0.0, 0.0
        rows = rows[roadside["trust"][rows] > 0]
        places = self.buffer["position"].take(rows, axis=0) + on_map["shift"][rows]
        _note_roads(self.network.edges, snap(self.network, places), rows, roadside)

    def recall(self, memory: Arrays) -> None:
        self.admit(0)


@lean
def _note_roads(edges: Records, snaps: Snaps, rows: Ints, roadside: Records) -> None:
    for row in range(len(rows)):
        side = roadside[rows[row]]
        for k in range(MAX_SNAPS):
            side.edge[k], side.along_m[k], side.on_road[k] = snaps.edge[row, k], snaps.along_m[row, k], 0.0
            side.dx[k], side.dy[k] = snaps.direction[row, k, 0], snaps.direction[row, k, 1]
            side.offset_m[k] = snaps.offset_m[row, k]
            if side.edge[k] != NO_EDGE:
                beyond_m = max(snaps.distance_m[row, k] - 0.5 * _LANE_M * edges[side.edge[k]].lanes, 0.0)
                side.on_road[k] = 1.0 / (1.0 + (beyond_m / _SLACK_M) ** 4)
                side.on_any = max(side.on_any, side.on_road[k])


@inlined
def _over_long_gap(roads: Roads, link: Link, after: Motion, noise: float) -> float:
    """The straight line says little of the road's direction here, but a vehicle tends to keep its lane."""
    a, b, squared_m = roads.roadside[link.tail], roads.roadside[link.head], link.dx**2 + link.dy**2
    (was_on, was_left_m), (is_on, left_m) = _lane(roads, a, link.m), _lane(roads, b, after)
    floor = max(roads.floor, 0.5 * (1.0 - a.on_any))
    kept = roads.keeps_lane * was_on * is_on * squared_m / (squared_m + 40.0**2)
    factor = (floor + (1.0 - floor) * is_on) * (
        1.0 - kept + kept * 2.0 * _LANE_M * normal(left_m - was_left_m, 2.0 * noise + 0.5)
    )
    factor *= 1.0 + roads.narrowing * was_on * is_on * math.sqrt(squared_m) / 40.0
    return factor * (1.0 if _within_reach(roads.network, a, b, squared_m) else roads.reach_floor)


@inlined
def _lane(roads: Roads, side: Records, m: Motion) -> tuple[float, float]:
    """How well the best of the roads here suits a heading, and how far left of its middle the vehicle is."""
    best = left_m = 0.0
    for k in range(MAX_SNAPS):
        cosine = m.ux * side.dx[k] + m.uy * side.dy[k]
        if side.edge[k] != NO_EDGE:
            suits = cosine if roads.network.edges[side.edge[k]].oneway else abs(cosine)
            fit = side.on_road[k] * min(max(0.4 + suits, 0.0), 1.0)
            if fit > best + 0.05:
                best, left_m = fit, math.copysign(1.0, cosine) * side.offset_m[k]
    return best, left_m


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
