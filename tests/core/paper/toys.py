"""Small scenes whose answers are known. Frames are a second apart."""

import numpy as np

from spaam_core import RoadMap, TrackerSettings
from spaam_core.buffer.graph import NONE, LinkGraph
from spaam_core.data.projection import Projection
from spaam_core.paper.block import Block
from spaam_core.roads.network import build_network


def roads(*lines, oneway=True, lanes=2):
    """Straight roads that do not connect. With no lines there is no map."""
    count = len(lines)
    road_map = RoadMap(
        np.array(lines, float).reshape(-1, 2),
        np.arange(2 * count),
        2 * np.arange(count + 1),
        np.full(count, oneway),
        np.full(count, lanes),
        np.full(count, np.nan),
        lonlat=False,
    )
    return build_network(road_map, Projection((0.0, 0.0), lonlat=False))


def drive(start, velocity, frames):
    return {frame: tuple(np.add(start, np.multiply(velocity, frame))) for frame in frames}


def graph_of(*tracks, linked=True):
    """Each track maps frames to positions."""
    rows = sorted((frame, number, *at) for number, track in enumerate(tracks) for frame, at in track.items())
    table = np.array(rows, float)
    predecessor, successor = np.full((2, len(rows)), NONE, np.int32)
    for number in range(len(tracks) if linked else 0):
        own = np.flatnonzero(table[:, 1] == number)
        successor[own[:-1]], predecessor[own[1:]] = own[1:], own[:-1]
    frame = table[:, 0].astype(np.int64)
    return LinkGraph(table[:, 2:].copy(), frame * 1.0, frame, predecessor, successor, np.ones(len(rows)), 0)


def block_of(*tracks, linked=True, network=None, **settings):
    return Block(graph_of(*tracks, linked=linked), network or roads(), TrackerSettings(**settings))
