"""The road terms of the default cost. They are bounded, since vehicles leave maps and maps are wrong."""

import math

from spaam_core.data.arrays import Records
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.reach import searched_m, travel_m
from spaam_core.roads.snapping import MAX_SNAPS, NO_EDGE, Snaps
from spaam_core.runtime.kernels import inlined, scan

_LANE_M = 3.4
# A drive may be this much longer than the straight line, as round a corner.
_DETOUR = 1.5
_DETOUR_M = 20.0
_ON_ROAD = 0.3


@scan
def note_roads(edges: Records, snaps: Snaps, sites: Records, roadside: Records, slack_m: float) -> None:
    for row in range(len(sites)):
        side = roadside[row]
        sites[row].on_road = 0.0
        for k in range(MAX_SNAPS):
            side.edge[k], side.along_m[k], side.on_road[k] = snaps.edge[row, k], snaps.along_m[row, k], 0.0
            side.dx[k], side.dy[k] = snaps.direction[row, k, 0], snaps.direction[row, k, 1]
            if side.edge[k] != NO_EDGE:
                beyond_m = max(snaps.distance_m[row, k] - 0.5 * _LANE_M * edges[side.edge[k]].lanes, 0.0)
                side.on_road[k] = 1.0 / (1.0 + (beyond_m / slack_m) ** 4)
                sites[row].on_road = max(sites[row].on_road, side.on_road[k])


@inlined
def agreement(edges: Records, side: Records, dx: float, dy: float, noise: float) -> float:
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
def within_reach(network: RoadNetwork, a: Records, b: Records, squared_m: float) -> bool:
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
