"""What is known of each detection before any linking: its place, its time and the roads beside it."""

from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.snapping import NO_EDGE, snap

# Farther than this from every centre line, a vehicle is off the map.
ON_ROAD_M = 12.0


class Evidence(NamedTuple):
    """One row per detection. The road columns hold its nearest roads, up to the first NO_EDGE.

    Only `near` roads put a detection on the map, but it may be on any: where the map is some metres off,
    the opposite carriageway is nearer than its own.
    """

    position: Floats
    time: Floats
    edge: Ints
    along_m: Floats
    lane_distance_m: Floats  # to the centre line, divided by the number of lanes
    direction: Floats
    oneway: Flags
    near: Flags  # within ON_ROAD_M


class Links(NamedTuple):
    predecessor: Ints
    successor: Ints

    def copy(self) -> "Links":
        return Links(self.predecessor.copy(), self.successor.copy())

    def join(self, tails: Ints, heads: Ints) -> None:
        self.successor[tails], self.predecessor[heads] = heads, tails

    def cut(self, tails: Ints) -> None:
        self.predecessor[self.successor[tails]] = NONE
        self.successor[tails] = NONE


def gather_evidence(network: RoadNetwork, position: Floats, time: Floats) -> Evidence:
    snaps = snap(network, position)
    near = snaps.distance_m <= ON_ROAD_M
    on_road = near[:, :1] & (snaps.edge != NO_EDGE)
    roads = network.edges[snaps.edge[on_road]]
    lane_distance_m, oneway = np.zeros_like(snaps.distance_m), np.zeros_like(on_road)
    lane_distance_m[on_road], oneway[on_road] = snaps.distance_m[on_road] / roads["lanes"], roads["oneway"]
    edge = np.where(on_road, snaps.edge, NO_EDGE)
    return Evidence(position, time, edge, snaps.along_m, lane_distance_m, snaps.direction, oneway, near)


def recent_velocity(position: Floats, time: Floats, predecessor: Ints, rows: Ints) -> tuple[Floats, Ints]:
    """The velocity over the two links that lead to each row, and how many of them exist. Zero without any."""
    earlier, known = rows, np.zeros(len(rows), np.int64)
    for _ in range(2):
        linked = predecessor[earlier] != NONE
        earlier, known = np.where(linked, predecessor[earlier], earlier), known + linked
    elapsed_s = np.where(known > 0, time[rows] - time[earlier], 1.0)
    return (position[rows] - position[earlier]) / elapsed_s[:, None], known
