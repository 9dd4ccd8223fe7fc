"""Tells a frozen picture from vehicles that stand: traffic that was moving is all where it last was."""

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.sensor.jumps import CROWD, MOVING_MPS, Voters, nearest_squares

# A detector gives the same answer to the same picture, to within rounding.
_SAME_M = 1e-3
# Boxes in whole pixels repeat anyway while the vehicles, taken together, move less than this in a frame.
_LEAST_TRAVEL_M = 0.5
# A vehicle's own repeats are sought among so many of its last detections.
_RECENT = 12
# Fewer vehicles than a crowd may all stop at once, and count only if they could not have at this rate.
_BRAKING_MPS2 = 6.0
# If the frozen picture is encoded anew, its detections scatter. This share of at least so many vehicles
# must then have made less than _STUCK of their usual step, and that step must stand out of the noise.
_MOST, _LEAST_STUCK, _STUCK, _MAX_STUCK_M, _STEP_SIGMAS = 0.8, 3, 0.35, 1.5, 1.5


def is_frozen(
    buffer: Buffer, voters: Voters, first: int, corners: Floats | None, interval_s: float, noise_m: float
) -> bool:
    """Whether the new frame, the rows from `first` on, shows the picture that the `voters` were last in.

    `corners` are the upper left pixels of the rows' boxes.
    """
    given = buffer["given"]
    moving = voters.speed > MOVING_MPS
    if moving.sum() < CROWD:
        # The filter lags behind a vehicle that brakes hard, so its last step must have been fast too.
        last_m = np.hypot(*(given[voters.rows] - given[buffer["predecessor"][voters.rows]]).T)
        moving = np.minimum(voters.speed, last_m / interval_s) > MOVING_MPS + _BRAKING_MPS2 * interval_s
    rows, steps_m = voters.rows[moving], voters.speed[moving] * interval_s
    if steps_m.sum() < _LEAST_TRAVEL_M or 2 * _repeats_alone(buffer, voters.rows)[moving].sum() >= len(rows):
        return False
    apart_m = _apart(given[rows], given[first:])
    if (apart_m < _SAME_M).all():
        return True
    # Navigation may go on while the picture does not. A camera that follows one vehicle looks the same.
    many = len(rows) >= _LEAST_STUCK
    if (
        many
        and corners is not None
        and corners[rows].any()
        and not _apart(corners[rows], corners[first:]).any()
    ):
        return True
    telling = steps_m > _STEP_SIGMAS * noise_m
    near_m = np.minimum(_STUCK * steps_m, _MAX_STUCK_M)
    if (stuck := (apart_m < near_m)[telling].sum()) < max(_MOST * telling.sum(), _LEAST_STUCK):
        return False
    # In a platoon, each vehicle may have come to where the one before it was. Then each has gone on, too.
    ahead = given[rows] + voters.velocity[moving] * interval_s
    return bool((_apart(ahead, given[first:]) < near_m)[telling].sum() < 0.5 * stuck)


def _repeats_alone(buffer: Buffer, tails: Ints) -> Flags:
    """Which have lately stayed in place while others moved, as those do that take frames to cross a pixel."""
    chains = [tails]
    for _ in range(_RECENT):
        chains.append(np.where(chains[-1] == NONE, NONE, buffer["predecessor"][chains[-1]]))
    rows = np.array(chains)
    known = rows[1:] != NONE
    same = np.abs(np.diff(buffer["given"][rows], axis=0)).max(axis=2) < _SAME_M
    frames = buffer["frame"][rows[:-1]]
    return np.asarray((same & known & np.isin(frames, frames[known & ~same])).any(axis=0))


def _apart(places: Floats, positions: Floats) -> Floats:
    return np.sqrt(nearest_squares(places.astype(float), np.ascontiguousarray(positions, float)))
