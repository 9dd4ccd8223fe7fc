"""What the buffer knows of each row's box, and the geometry of boxes. All is in the detector's own units."""

import numpy as np

from spaam_core.data.arrays import Records, record
from spaam_core.runtime.parts import inlined

# Sides are in the order left, top, right, bottom: the low side of an axis is `axis`, and its high `axis + 2`.
BOX = record(
    camera=np.int32,  # counted from 1; 0 if the row has no box
    given=(np.float32, 4),
    whole=(np.float32, 4),  # with the vehicle's other parts, and with what is cut off
    placed=(np.float32, 4),  # the box that the row's position is that of
    size=(np.float32, 2),  # of the whole vehicle, along its track
    pace=(np.float32, 2),  # of its middle, in a second
    cut=(np.int32, 2),  # on each axis: -1 if the low side is cut off, 1 if the high one is
    cut_at=(np.float32, 2),  # where the cut began
)
# A side lies on the image's edge within this share of the box's length.
AT_EDGE = 0.03
Sides = tuple[float, float, float, float]


@inlined
def sides_of(sides: Records) -> Sides:
    return float(sides[0]), float(sides[1]), float(sides[2]), float(sides[3])


@inlined
def extent(sides: Sides, axis: int) -> float:
    return sides[axis + 2] - sides[axis]


@inlined
def middle(sides: Sides, axis: int) -> float:
    return 0.5 * (sides[axis] + sides[axis + 2])


@inlined
def area(sides: Sides) -> float:
    return extent(sides, 0) * extent(sides, 1)


@inlined
def overlap(a: Sides, b: Sides) -> float:
    """The area that two boxes share."""
    return max(min(a[2], b[2]) - max(a[0], b[0]), 0.0) * max(min(a[3], b[3]) - max(a[1], b[1]), 0.0)


@inlined
def forecast(box: Records, after_s: float) -> Sides:
    """Where the whole vehicle will be."""
    whole = sides_of(box.whole)
    x, y = middle(whole, 0) + box.pace[0] * after_s, middle(whole, 1) + box.pace[1] * after_s
    return x - 0.5 * box.size[0], y - 0.5 * box.size[1], x + 0.5 * box.size[0], y + 0.5 * box.size[1]
