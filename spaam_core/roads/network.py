"""A road map in metres, cut at its junctions and indexed for the kernels."""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Ints, Records, record
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.roads.grid import Grid, build_grid
from spaam_core.roads.routes import build_routes

# The stretch of a road between two junctions. A one-way edge is driven from `start` to `end`.
EDGE = record(
    start=np.int32,
    end=np.int32,
    length_m=np.float32,
    max_speed_mps=np.float32,  # NaN where the map gives none
    lanes=np.int16,  # both directions together, at least 1
    oneway=np.bool_,
)
# A straight piece of an edge, from (x, y) in the unit direction (dx, dy). It begins `along_m` into the edge.
SEGMENT = record(
    x=np.float64,
    y=np.float64,
    dx=np.float32,
    dy=np.float32,
    length_m=np.float32,
    along_m=np.float32,
    edge=np.int32,
)


class RoadNetwork(NamedTuple):
    """Read a field as `edges[k]["oneway"]`, in kernels too. Without a map there are no edges."""

    edges: Records
    segments: Records
    junctions: Records
    routes: Records
    grid: Grid


def build_network(road_map: RoadMap | None, projection: Projection) -> RoadNetwork:
    edges, segments, junction_count = np.empty(0, EDGE), np.empty(0, SEGMENT), 0
    if road_map is not None and len(road_map.vertices):
        edges, segments, junction_count = _cut(road_map, projection.to_metres(road_map.vertices))
    return RoadNetwork(edges, segments, *build_routes(edges, junction_count), build_grid(segments))


def _cut(road_map: RoadMap, vertices_m: Floats) -> tuple[Records, Records, int]:
    road = np.repeat(np.arange(len(road_map)), np.diff(road_map.offsets))
    placed = np.isfinite(vertices_m.sum(axis=1))  # The far side of the Earth is not on the plane.
    tail = np.flatnonzero((road[:-1] == road[1:]) & placed[:-1] & placed[1:])
    if not len(tail):
        return np.empty(0, EDGE), np.empty(0, SEGMENT), 0
    shared = np.bincount(road_map.node)[road_map.node] > 1
    opens_edge = shared[tail] | (np.diff(tail, prepend=-2) > 1)
    first = np.flatnonzero(opens_edge)
    last = np.append(first[1:], len(tail)) - 1
    segments = _segments(vertices_m, tail, np.cumsum(opens_edge) - 1, first)

    nodes, ends = np.unique(road_map.node[np.append(tail[first], tail[last] + 1)], return_inverse=True)
    edges, parent = np.zeros(len(first), EDGE), road[tail[first]]
    edges["start"], edges["end"] = ends.reshape(2, -1)
    edges["length_m"] = segments["along_m"][last] + segments["length_m"][last]
    edges["max_speed_mps"] = road_map.max_speed_mps[parent]
    edges["lanes"] = np.clip(road_map.lanes[parent], 1, 127)
    edges["oneway"] = road_map.oneway[parent]
    return edges, segments[segments["length_m"] > 0], len(nodes)


def _segments(vertices_m: Floats, tail: Ints, edge: Ints, first_of_edge: Ints) -> Records:
    step = vertices_m[tail + 1] - vertices_m[tail]
    length_m = np.hypot(step[:, 0], step[:, 1])
    before_m = np.cumsum(length_m) - length_m
    segments = np.zeros(len(tail), SEGMENT)
    segments["x"], segments["y"] = vertices_m[tail].T
    segments["dx"], segments["dy"] = step.T / np.where(length_m > 0, length_m, 1.0)
    segments["length_m"], segments["edge"] = length_m, edge
    segments["along_m"] = before_m - before_m[first_of_edge][edge]
    return segments
