"""Where the view ends: for each square and heading, how often vehicles vanish or appear.

A vehicle that vanishes where traffic has been seen further on has most likely gone under cover. One that
vanishes where none has, has left.
"""

import numpy as np

from spaam_core.data.arrays import Arrays, Records, record
from spaam_core.ground.cells import Cells, find, listed, make_cells
from spaam_core.runtime.parts import inlined

HEADINGS = 4
_SIDE_M = 20.0
# Counts of tracked detections: all of them, those after which a vehicle hid or left, and the first ones.
_COUNTS = ("visits", "hid", "left", "entered")
_PLACE = record(**dict.fromkeys(_COUNTS, (np.float32, HEADINGS)))
_AHEAD_M = (30.0, 40.0, 50.0, 60.0, 70.0)


def places_from(memory: Arrays) -> Cells:
    """An empty table, unless the memory holds one."""
    if "view_squares" not in memory:
        return make_cells(_SIDE_M, _PLACE)
    keys, square = np.unique(memory["view_squares"], return_inverse=True)
    counts = np.zeros((len(keys), len(_COUNTS), HEADINGS), np.float32)
    counts[square, :, memory["view_headings"]] = memory["view_counts"]
    return make_cells(_SIDE_M, _PLACE, keys, counts.reshape(-1).view(_PLACE))


def remember_places(places: Cells, memory: Arrays) -> None:
    memory["view_squares"], way, memory["view_counts"] = listed(places, HEADINGS)
    memory["view_headings"] = way.astype(np.uint8)


@inlined
def heading(dx: float, dy: float) -> int:
    return (1 if abs(dy) > abs(dx) else 0) + (2 if dx + dy < 0.0 else 0)


@inlined
def goes_on(places: Cells, here: Records, way: int, ux: float, uy: float) -> bool:
    """Whether traffic of this heading has been seen some way off, in about the direction `ux, uy`."""
    own = find(places, here.x, here.y)
    for ahead_m in _AHEAD_M:
        for side in (0.0, -0.25, 0.25):
            slot = find(places, here.x + ahead_m * (ux - side * uy), here.y + ahead_m * (uy + side * ux))
            if slot != own and places.records[slot].visits[way] > 0:
                return True
    return False
