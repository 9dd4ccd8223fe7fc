"""Turns the lines that a reader found into a `RoadMap`."""

from collections.abc import Sequence

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.roadmap import RoadMap
from spaam_core.formats.maps.tags import Rules


def assemble(
    vertices: Floats,
    node: Ints,
    lengths: Sequence[int],
    rules: Sequence[Rules],
    lonlat: bool | None,
    names: Sequence[str] = (),
) -> RoadMap:
    """Line `k` has the next `lengths[k]` vertices.

    A vertex that is NaN lies outside the extract. The line is cut there, since joining the vertices on
    either side would invent a road.
    """
    direction, lanes, max_speed_mps = np.array(rules, dtype=np.float64).reshape(-1, 3).T
    line = np.repeat(np.arange(len(lengths)), lengths)
    place = np.arange(len(line))
    order = np.lexsort((np.where(direction[line] < 0, -place, place), line))
    vertices, node = vertices[order], node[order]

    missing = np.isnan(vertices).any(axis=1)
    starts = np.diff(line, prepend=-1) != 0
    road = np.cumsum(starts | missing)
    kept = ~missing & (starts | (node != np.roll(node, 1)))
    kept &= np.bincount(road, weights=kept)[road] >= 2

    first = np.flatnonzero(np.diff(road[kept], prepend=-1))
    source = line[kept][first]
    return RoadMap(
        vertices=vertices[kept],
        node=np.unique(node[kept], return_inverse=True)[1],
        offsets=np.append(first, kept.sum()),
        oneway=direction[source] != 0,
        lanes=lanes[source].astype(np.int64),
        max_speed_mps=max_speed_mps[source],
        lonlat=lonlat,
        names=tuple(names[k] for k in source.tolist()) if any(names) else (),
    )
