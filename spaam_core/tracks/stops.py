"""What a stop is: a vehicle slows to `STILL_MPS`, and then stays within `RADIUS_M` of that place.

The tests below take numbers or arrays alike, and numba can compile them. So the tracker, which goes point by
point, and alerts, which go frame by frame, apply the very same ones.
"""

import math
from typing import Any

import numpy as np

from spaam_core.data.arrays import Floats, Ints

# A slow walk. The smoothed speed of a vehicle that stands is seldom higher.
STILL_MPS = 1.0
# A car's length, which is more than a standing vehicle's detections jitter.
RADIUS_M = 5.0
# Most detectors look for motion, so a vehicle that vanishes at less than this may be waiting there.
WAITING_MPS = 3.0
# So may one at less than twice that, if it was slowing down by this much.
_SLOWING_MPS2 = 1.0
# A vehicle that creeps just under `STILL_MPS` leaves the radius in half this time.
SHORTEST_S = 10.0


def is_still(speed_mps: Any) -> Any:
    """Whether a stop may begin at a point of this speed."""
    return speed_mps < STILL_MPS


def stood_between(step_m: Any, gap_s: Any) -> Any:
    """Whether a vehicle that went so far between two points, so long apart, stood in between."""
    return step_m < STILL_MPS * gap_s


def stays(rested: Any, step_m: Any, gap_s: Any, from_rest_m: Any) -> Any:
    """Whether a point belongs to the same stop as the point before it.

    `rested` says that the point before was in a stop. `from_rest_m` is the distance from where that stop
    began, or else from the point before.
    """
    return (rested | (step_m < STILL_MPS * gap_s)) & (from_rest_m <= RADIUS_M)


def may_wait(speed_mps: Any, speed_before_mps: Any, gap_s: Any) -> Any:
    """Whether a vehicle that is last seen at this speed, `gap_s` after that one, may stand there unseen."""
    slowing = speed_before_mps - speed_mps >= _SLOWING_MPS2 * gap_s
    return (speed_mps < WAITING_MPS) | (slowing & (speed_mps < 2 * WAITING_MPS))


def stops_of(time: Floats, places_m: Floats, speed_mps: Floats, shortest_s: float = SHORTEST_S) -> Ints:
    """The first and the last row of each stop of one track that lasted at least `shortest_s`.

    The arguments have a row for each point, in order of time. Give watched time to leave out outages.
    """
    times, places, speeds = time.tolist(), places_m.tolist(), speed_mps.tolist()
    began = [0] * len(times)  # the row at which each row's stop began, or else the row itself
    for row in range(1, len(times)):
        first = began[row - 1]
        rested = first < row - 1 or is_still(speeds[row - 1])
        step_m = math.dist(places[row], places[row - 1])
        from_rest_m = math.dist(places[row], places[first])
        began[row] = first if stays(rested, step_m, times[row] - times[row - 1], from_rest_m) else row
    firsts, counts = np.unique(np.array(began, np.int64), return_counts=True)
    rows = np.column_stack([firsts, firsts + counts - 1])
    return rows[(counts > 1) & (time[rows[:, 1]] - time[firsts] >= shortest_s)]
