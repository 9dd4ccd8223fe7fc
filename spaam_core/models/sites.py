"""What the default cost knows of each detection, packed so that one read from memory fetches it."""

from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints
from spaam_core.roads.snapping import MAX_SNAPS
from spaam_core.runtime.kernels import inlined

SITE = np.dtype(
    [
        # Place and time after registration.
        ("x", np.float64),
        ("y", np.float64),
        ("t", np.float64),
        ("look", np.int64),  # counts the frames with detections: an empty frame says nothing of a vehicle
        ("crowd", np.int64),  # the directions in which it has close neighbours, a bit each
        ("flow", np.int32),  # slot in the flow table
        ("clutter", np.float32),  # log of false detections per m² here
        ("strays", np.float32),  # untracked detections near it in its frame
        ("birth", np.float32),  # the cost of a track that starts here
        ("twin", np.float32),  # how much it looks like a second detection of its neighbour, per m²
        ("twin_offset", np.int32),  # rows to that neighbour
        ("shadow", np.float32),  # 0 to 1: that it follows the neighbour too closely to be another vehicle
        ("step", np.float32),  # the cost of the link into it, or `birth`
        ("restless", np.float32),  # without a successor: the chance that it should have one
        ("on_road", np.float32),  # 0 to 1
    ],
    align=True,
)

# The roads near a detection, nearest first.
ROADSIDE = np.dtype(
    [
        ("edge", np.int32, MAX_SNAPS),
        ("along_m", np.float32, MAX_SNAPS),
        ("on_road", np.float32, MAX_SNAPS),
        ("dx", np.float32, MAX_SNAPS),
        ("dy", np.float32, MAX_SNAPS),
    ],
    align=True,
)


class Links(NamedTuple):
    """The incumbent tracks, for the models that learn from them."""

    predecessor: Ints
    successor: Ints
    confidence: Floats
    motion: Floats


@inlined
def in_track(links: Links, row: int) -> bool:
    """Whether the row's chain has three detections or more."""
    after = links.successor[row]
    return links.motion[row, 0] + (after != NONE) + (after != NONE and links.successor[after] != NONE) >= 3
