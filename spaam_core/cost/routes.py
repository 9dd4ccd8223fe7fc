"""Routes: an unseen vehicle goes on along the road, through its junctions.

The motion model expects a straight line or an arc, so a track breaks where its road turns sharply, above all
under cover. With a map, the distance driven is known whichever way the road goes, and so is the new heading.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Records
from spaam_core.motion.coasting import distance_driven
from spaam_core.motion.filter import MAX_SEEN, NO_FEATURES, Motion, Spread
from spaam_core.motion.tracks import CONFIRMED, Tracks
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.reach import between_m
from spaam_core.roads.snapping import MAX_SNAPS
from spaam_core.runtime.parts import inlined


class RouteParameters(NamedTuple):
    share: float = 0.02  # per m of a road's width: the chance of one way through the junctions of a long gap
    junction_m: float = 30.0  # a drive of this length has half of that chance, since short ones seldom turn
    unneeded: float = 1e-3  # per m²: no route competes with a link of this density, so none is sought
    on_road: float = 0.2  # a road that suits either end less is not tried
    slack: float = 9.0  # m², of a drive's length, since vehicles cut the map's corners
    heading: float = 0.25  # radians, the standard deviation of the heading about the road's
    detour: float = 2.0  # a drive that is longer than this many straight lines is not tried


class Routes(NamedTuple):
    parameters: RouteParameters
    network: RoadNetwork
    roadside: Records  # the roads near each row, from `roads.py`

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        (density, after), m, given = outcome, link.m, self.parameters
        if (
            density > given.unneeded
            or len(self.network.edges) == 0
            or not link.directed
            or m.seen <= CONFIRMED
        ):
            return outcome
        fit, drive_m, ux, uy = _best_route(self, tracks, link)
        if fit == 0.0:
            return outcome
        lengthwise, speed, along = distance_driven(tracks.dynamics, m, drive_m, given.slack, link.dt)
        routed = given.share * drive_m**2 / (drive_m**2 + given.junction_m**2) * fit * lengthwise
        routed *= min(self.roadside[link.tail].trust, self.roadside[link.head].trust)
        if routed > density:
            across = Spread(tracks.dynamics.noise, 0.0, (given.heading * speed) ** 2 + 1.0, 0.5)
            seen = min(m.seen + 1.0, MAX_SEEN)
            after = Motion(seen, 0.0, 0.0, speed * ux, speed * uy, ux, uy, along, across, NO_FEATURES)
        return density + routed, after


class RoutesTerm(Term):
    """Adds to a link's density that of a drive along the map's roads."""

    parameters = RouteParameters()

    def kernel(self) -> Routes:
        return Routes(self.parameters, self.network, self.buffer["roadside"])


@inlined
def _best_route(routes: Routes, tracks: Tracks, link: Link) -> tuple[float, float, float, float]:
    """How well the best route suits both ends, from 0 to 1; its length; and its heading at the head."""
    a, b, m, given = routes.roadside[link.tail], routes.roadside[link.head], link.m, routes.parameters
    edges, after = routes.network.edges, tracks.successor[link.head]
    if after == NONE:  # Only what follows the head tells which way it drives.
        return 0.0, 0.0, 0.0, 0.0
    onward_x = tracks.detections[after].x - tracks.detections[link.head].x
    onward_y = tracks.detections[after].y - tracks.detections[link.head].y
    onward_m = math.sqrt(onward_x**2 + onward_y**2) + 1e-9
    longest_m = given.detour * math.sqrt(link.dx**2 + link.dy**2)
    best = fit = drive_m = ux = uy = 0.0
    for i in range(MAX_SNAPS):
        leaves = m.ux * a.dx[i] + m.uy * a.dy[i]
        if a.on_road[i] * leaves**2 < given.on_road or (leaves < 0.0 and edges[a.edge[i]].oneway):
            continue
        for j in range(MAX_SNAPS):
            arrives = (onward_x * b.dx[j] + onward_y * b.dy[j]) / onward_m
            if b.on_road[j] * arrives**2 < given.on_road or (arrives < 0.0 and edges[b.edge[j]].oneway):
                continue
            length_m = _drive_m(
                routes.network, a.edge[i], a.along_m[i], leaves, b.edge[j], b.along_m[j], arrives
            )
            suits = a.on_road[i] * leaves**2 * b.on_road[j] * arrives**2
            if length_m < longest_m and suits / (length_m + 1.0) > best:
                best, fit, drive_m = suits / (length_m + 1.0), suits, length_m
                ux, uy = math.copysign(1.0, arrives) * b.dx[j], math.copysign(1.0, arrives) * b.dy[j]
    return fit, drive_m, ux, uy


@inlined
def _drive_m(
    network: RoadNetwork,
    edge_a: int,
    along_a: float,
    leaves: float,
    edge_b: int,
    along_b: float,
    arrives: float,
) -> float:
    """The shortest drive from a to b. The signs of `leaves` and `arrives` give its way along each edge."""
    a, b = network.edges[edge_a], network.edges[edge_b]
    if edge_a == edge_b:
        onward = leaves * arrives > 0.0 and leaves * (along_b - along_a) > 0.0
        return abs(along_b - along_a) + 0.0 if onward else np.inf
    out_m = a.length_m - along_a if leaves > 0.0 else along_a
    in_m = along_b if arrives > 0.0 else b.length_m - along_b
    return (
        out_m
        + in_m
        + between_m(network, a.end if leaves > 0.0 else a.start, b.start if arrives > 0.0 else b.end)
    )
