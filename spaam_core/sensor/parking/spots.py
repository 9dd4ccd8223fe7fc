"""What the layer keeps of each spot."""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Ints, Records, record
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.parts import inlined

# The values of a detection's `parked`: linked by this layer, or only marked by it and linked by the search.
# A track that has not been seen to move is searched as any other, but nothing is learnt from it either.
LOCKED, IDLE, UNMOVED = 1, -1, -2
SPOT = record(
    x=np.float64,  # where the car stands, less the shift that all spots share
    y=np.float64,
    count=np.float32,  # the detections that tell of that
    calm=np.int32,  # the scans since traffic was last near
)

# A track is taken for parked after no fewer detections.
LEAST_DETECTIONS = 4
# One detection in a thousand lies further from its spot.
GATE_SIGMAS = 3.7
# A spot is locked after so many calm scans, and given up after as many empty ones.
PATIENCE_SCANS = 3
# In a car park, a car has two others this close. In a queue it has one at most.
FLANK_M = 3.9
# A filtered speed above this is no noise.
MOVING_MPS = 1.2


class Layer(NamedTuple):
    spots: Records
    offsets: Floats  # from each parked row to its spot; NaN for any other
    company: Ints  # 1 for a row near a spot, and for that spot's
    stale: Ints  # rows whose state must be filtered again
    shift_x: float
    shift_y: float
    noise: float  # m², of a parked car's detection on each axis


@inlined
def mark(tracks: Tracks, layer: Layer, row: int, spot: Records) -> None:
    """Note that a row is the car on this spot."""
    here = tracks.detections[row]
    here.parked = LOCKED if here.parked == LOCKED else IDLE
    layer.offsets[row, 0], layer.offsets[row, 1] = (
        spot.x + layer.shift_x - here.x,
        spot.y + layer.shift_y - here.y,
    )
