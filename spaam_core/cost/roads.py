"""Roads: distance, direction and reach. Each penalty is bounded: vehicles leave maps, and maps are wrong."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Ints, Records, record
from spaam_core.motion.coasting import coasts
from spaam_core.motion.filter import Motion, normal
from spaam_core.motion.tracks import CONFIRMED, ESTABLISHED, Tracks
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.reach import searched_m, travel_m
from spaam_core.roads.snapping import MAX_SNAPS, NO_EDGE, Snaps, snap
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined
from spaam_core.runtime.threads import MIN_ROWS, Workers
from spaam_core.sensor.estimates import Average

# The roads near a detection, nearest first. `on_road` runs from 0 to 1, and `on_any` is the most of it.
# `trust` is how far the map is believed there. At 0 the detection has no roads, and the term does nothing.
_NEAR = dict.fromkeys(("along_m", "offset_m", "on_road", "dx", "dy"), (np.float32, MAX_SNAPS))
_ROADSIDE = record(edge=(np.int32, MAX_SNAPS), **_NEAR, on_any=np.float32, trust=np.float32)


class RoadParameters(NamedTuple):
    floor: float = 0.05  # what is left of a link that leaves the roads, or that they cannot carry
    lane_m: float = 3.4  # the width of a lane
    slack_m: float = 1.8  # how far beyond its lanes a road is half believed
    heading: float = 0.35  # radians off a road's direction at which a move half follows it
    first_gain: float = 2.0  # what a road adds to a track's first link, since new vehicles are on roads
    detour: float = 1.5  # a drive may be this many times the straight line, as round a corner
    detour_m: float = 20.0  # and this much more
    on_road: float = 0.3  # no drive is sought from or to a detection that suits its nearest road less
    keeps_lane: float = 0.6  # the share of vehicles that are in the same lane after a long gap
    long_m: float = 40.0  # the length of a gap at which half of that counts
    narrowing: float = 0.3  # how much likelier a road is than open ground, for each such length
    side: float = 0.9  # what the wrong side of a two-way road takes off a link, if all keep to one side
    side_weight: float = 100.0  # at first, so many detections are taken to keep to neither


class Roads(NamedTuple):
    parameters: RoadParameters
    network: RoadNetwork
    roadside: Records
    keeps_left: float  # 1 if all traffic keeps left of the middle of two-way roads, and -1 if all keeps right

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if not link.directed or len(self.network.edges) == 0:
            return outcome
        a, b, noise = self.roadside[link.tail], self.roadside[link.head], tracks.dynamics.noise
        given, trust = self.parameters, min(a.trust, b.trust)
        if trust == 0.0:
            return outcome
        # A vehicle that is off the map already pays little for staying there.
        floor = max(given.floor, 0.5 * (1.0 - a.on_any))
        if coasts(tracks.dynamics, link.dt, link.scans) and link.m.seen >= CONFIRMED:
            factor = _over_long_gap(self, link, outcome[1], noise, floor)
        else:
            fit = _agreement(self, b, link.dx, link.dy, noise)
            if fit < 0.5:  # Round a corner, the move may follow the road that it has left.
                fit = max(fit, 0.5 * _agreement(self, a, link.dx, link.dy, noise))
            factor = (floor + (1.0 - floor) * fit) * (1.0 + given.first_gain * b.on_any * (link.m.seen < 2.0))
        if not _within_reach(self, a, b, link.dx**2 + link.dy**2):
            factor *= given.floor
        return outcome[0] * (1.0 + trust * (factor - 1.0)), outcome[1]


class RoadsTerm(Term):
    """Scales a link by how well it follows the map's roads. Without a map it does nothing."""

    parameters = RoadParameters()

    def start(self) -> None:
        self.buffer.add_column("roadside", _ROADSIDE)
        self.keeps_left = Average(0.0, self.parameters.side_weight)

    def kernel(self) -> Roads:
        return self.typed(
            Roads(self.parameters, self.network, self.buffer["roadside"], self.keeps_left.value)
        )

    def learn(self, first: int, end: int, fades: bool) -> None:
        if len(self.network.edges):
            self.keeps_left.add(*_count_sides(self.kernel(), self.scans.tracks, first, end))

    def remember(self, memory: Arrays) -> None:
        memory["road_side"] = self.keeps_left.saved()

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
        roadside["trust"][rows] = on_map["trust"][rows] * (self.buffer["detection"]["parked"][rows] <= 0)
        roadside["edge"][rows], roadside["on_road"][rows], roadside["on_any"][rows] = NO_EDGE, 0.0, 0.0
        rows = rows[roadside["trust"][rows] > 0]
        places = self.buffer["position"].take(rows, axis=0) + on_map["shift"][rows]
        _note_roads(self.parameters, self.network.edges, snap(self.network, places), rows, roadside)

    def recall(self, memory: Arrays) -> None:
        self.keeps_left.recall(memory.get("road_side"))
        self.admit(0)


@lean
def _note_roads(given: RoadParameters, edges: Records, snaps: Snaps, rows: Ints, roadside: Records) -> None:
    for row in range(len(rows)):
        side = roadside[rows[row]]
        for k in range(MAX_SNAPS):
            side.edge[k], side.along_m[k], side.on_road[k] = snaps.edge[row, k], snaps.along_m[row, k], 0.0
            side.dx[k], side.dy[k] = snaps.direction[row, k, 0], snaps.direction[row, k, 1]
            side.offset_m[k] = snaps.offset_m[row, k]
            if side.edge[k] != NO_EDGE:
                beyond_m = max(snaps.distance_m[row, k] - 0.5 * given.lane_m * edges[side.edge[k]].lanes, 0.0)
                side.on_road[k] = 1.0 / (1.0 + (beyond_m**2 / given.slack_m**2) ** 2)
                side.on_any = max(side.on_any, side.on_road[k])


@lean
def _count_sides(roads: Roads, tracks: Tracks, first: int, end: int) -> tuple[float, float]:
    """How many more vehicles drive left of a two-way road's middle than right, and how many there are."""
    lead = count = 0.0
    for row in range(first, end):
        side, m = roads.roadside[row], tracks.motion[row]
        if m.seen >= ESTABLISHED and side.on_road[0] > 0.5 and not roads.network.edges[side.edge[0]].oneway:
            lead += math.copysign(1.0, side.offset_m[0] * (m.ux * side.dx[0] + m.uy * side.dy[0]))
            count += 1.0
    return lead, count


@inlined
def _side_factor(roads: Roads, left_m: float) -> float:
    """From 0 to 1, how well a place this far left of a two-way road's middle suits the feed's traffic."""
    astray = min(
        max(-math.copysign(1.0, roads.keeps_left) * left_m / roads.parameters.slack_m + 0.5, 0.0), 1.0
    )
    return 1.0 - roads.parameters.side * roads.keeps_left**2 * astray


@inlined
def _over_long_gap(roads: Roads, link: Link, after: Motion, noise: float, floor: float) -> float:
    """The straight line says little of the road's direction here, but a vehicle tends to keep its lane."""
    given, squared_m = roads.parameters, link.dx**2 + link.dy**2
    was_on, was_left_m = _lane(roads, roads.roadside[link.tail], link.m)
    is_on, left_m = _lane(roads, roads.roadside[link.head], after)
    kept = given.keeps_lane * was_on * is_on * squared_m / (squared_m + given.long_m**2)
    lane = 1.0 - kept + kept * 2.0 * given.lane_m * normal(left_m - was_left_m, 2.0 * noise + 0.5)
    narrowing = 1.0 + given.narrowing * was_on * is_on * math.sqrt(squared_m) / given.long_m
    return (floor + (1.0 - floor) * is_on) * lane * narrowing


@inlined
def _lane(roads: Roads, side: Records, m: Motion) -> tuple[float, float]:
    """How well the best of the roads here suits a heading, and how far left of its middle the vehicle is."""
    best = left_m = 0.0
    for k in range(MAX_SNAPS):
        cosine = m.ux * side.dx[k] + m.uy * side.dy[k]
        if side.edge[k] != NO_EDGE:
            suits = cosine if roads.network.edges[side.edge[k]].oneway else abs(cosine)
            fit = side.on_road[k] * min(max(0.5 + suits, 0.0), 1.0)
            if fit > best + roads.parameters.floor:  # Of two that suit about as well, the nearer counts.
                best, left_m = fit, math.copysign(1.0, cosine) * side.offset_m[k]
    return best, left_m


@inlined
def _agreement(roads: Roads, side: Records, dx: float, dy: float, noise: float) -> float:
    """From 0 to 1, how well a move that starts or ends here follows one of the roads."""
    best, squared_m = 0.0, dx * dx + dy * dy
    # Two standard deviations of the difference of two detections, and what a bend adds.
    spread = 2.0**2 * 2.0 * noise + roads.parameters.heading**2 * squared_m
    for k in range(MAX_SNAPS):
        if side.edge[k] == NO_EDGE:
            break
        ahead, oneway = dx * side.dx[k] + dy * side.dy[k], roads.network.edges[side.edge[k]].oneway
        astray = squared_m - (ahead * ahead if ahead > 0 or not oneway else 0.0)
        fit = side.on_road[k] / (1.0 + (astray / spread) ** 2)
        if not oneway:
            fit *= _side_factor(roads, math.copysign(1.0, ahead) * side.offset_m[k])
        best = max(best, fit)
    return best


@inlined
def _within_reach(roads: Roads, a: Records, b: Records, squared_m: float) -> bool:
    """False if both ends lie on roads and no drive between them is about as short as the straight line."""
    given, network = roads.parameters, roads.network
    if a.edge[0] == b.edge[0] or min(a.on_road[0], b.on_road[0]) < given.on_road:
        return True
    limit_m = given.detour * math.sqrt(squared_m) + given.detour_m
    for i in range(MAX_SNAPS):
        for j in range(MAX_SNAPS):
            if min(a.on_road[i], b.on_road[j]) >= given.floor:
                drive_m = travel_m(network, a.edge[i], a.along_m[i], b.edge[j], b.along_m[j])
                if drive_m <= limit_m or searched_m(network, a.edge[i], a.along_m[i]) <= limit_m:
                    return True
    return False
