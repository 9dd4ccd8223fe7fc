"""Where the view ends: for each square and heading, how often vehicles vanish or appear.

A vehicle that vanishes where traffic has been seen further on has most likely gone under cover. One that
vanishes where none has, has left.
"""

import math

import numpy as np

from spaam_core.data.arrays import Arrays, Records, record
from spaam_core.ground.cells import Cells, find, listed, make_cells
from spaam_core.runtime.parts import inlined

HEADINGS = 4
_SIDE_M = 20.0
# Counts of tracked detections: all of them, those after which a vehicle hid or left, and the first ones.
_COUNTS = ("visits", "hid", "left", "entered")
_PLACE = record(**dict.fromkeys(_COUNTS, (np.float32, HEADINGS)))
# Traffic beyond a place is sought from this near to this far, which spans a bridge or a row of trees.
_NEAR_M, _FAR_M = 30.0, 70.0
_RAYS, _RAY_ANGLE = 3, 0.3  # on each side of the heading, and in radians apart: a road may turn under cover


def places_from(memory: Arrays) -> Cells:
    """An empty table, unless the memory holds one."""
    if "view_squares" not in memory:
        return make_cells(_SIDE_M, _PLACE)
    keys, square = np.unique(memory["view_squares"], return_inverse=True)
    counts = np.zeros((len(keys), len(_COUNTS), HEADINGS), np.float32)
    counts[square, :, memory["view_headings"]] = memory["view_counts"]
    return make_cells(_SIDE_M, _PLACE, keys, counts.reshape(-1).view(_PLACE))


def remember_places(places: Cells, memory: Arrays) -> None:
    """Add the table to a snapshot's memory."""
    memory["view_squares"], way, memory["view_counts"] = listed(places, HEADINGS)
    memory["view_headings"] = way.astype(np.uint8)


@inlined
def heading(dx: float, dy: float) -> int:
    """The nearest of the four headings along the axes."""
    return (1 if abs(dy) > abs(dx) else 0) + (2 if dx + dy < 0.0 else 0)


@inlined
def goes_on(places: Cells, here: Records, ux: float, uy: float, sense: float) -> bool:
    """Whether traffic has been seen some way ahead of the heading `ux, uy`, driving away from here.

    With a `sense` of -1 it looks behind, for traffic that drives towards here.
    """
    own, bearing = find(places, here.x, here.y), math.atan2(uy, ux)
    for ray in range(-_RAYS, _RAYS + 1):
        dx, dy = math.cos(bearing + ray * _RAY_ANGLE), math.sin(bearing + ray * _RAY_ANGLE)
        away_m = _NEAR_M
        while away_m <= _FAR_M:
            slot = find(places, here.x + sense * away_m * dx, here.y + sense * away_m * dy)
            if slot != own and places.records[slot].visits[heading(dx, dy)] > 0:
                return True
            away_m += _SIDE_M / 2
    return False
