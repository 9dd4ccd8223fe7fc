"""Rough velocities of one camera's detections, with which they are moved to another camera's moment.

Cameras are joined before anything is tracked, so the tracker's velocities are not at hand. A detection gets
one if it goes on from two earlier ones in a straight line. Places and velocities are `x + 1j * y`, in metres.
"""

import numpy as np
from scipy.spatial import cKDTree

from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.data.places import Complexes, as_pairs

# A vehicle as it was last detected. `support` counts the detections that have borne its velocity out.
_GUESS = np.dtype([("place", complex), ("velocity", complex), ("time", float), ("support", int)])
FASTEST_MPS = 45.0
# A forecast may be off by the noise of three detections, and by this much acceleration.
_NOISE_M, _ACCELERATION_MPS2 = 3.0, 2.0
# Each detection in a guess's support, up to so many, outweighs this much of its miss.
_MAX_SUPPORT, _SUPPORT_M = 3, 1.0
# A new detection may be any of this many nearest ones of the frame before.
_ORIGINS = 8
# A vehicle is remembered over misses for this long, and noise is averaged over about this long.
REMEMBERED_S, _SMOOTHED_S = 3.0, 0.5


def neighbours(places: Complexes, among: Complexes, count: int, reach_m: float) -> tuple[Ints, Ints]:
    """The rows in `places` and in `among` of each place's `count` nearest within reach, nearest first."""
    distance_m, other = cKDTree(as_pairs(among)).query(as_pairs(places), count, distance_upper_bound=reach_m)
    found = np.isfinite(distance_m)
    return np.nonzero(found)[0], other[found]


def first_of_each(groups: Ints, order_by: Floats) -> Ints:
    """For each group, in rising order, its row with the lowest value."""
    order = np.lexsort((order_by, groups))
    return order[np.diff(groups[order], prepend=-1) != 0]


class Velocities:
    """Follows the frames of one camera."""

    def __init__(self) -> None:
        self._guesses: Records = np.empty(0, _GUESS)
        self._places, self._time = np.empty(0, complex), -np.inf

    def of(self, places: Complexes, time: float) -> Complexes:
        """The velocity of each detection of the next frame, or NaN."""
        step_s = time - self._time
        if not 0 < step_s <= REMEMBERED_S:
            self._guesses, self._places, step_s = self._guesses[:0], self._places[:0], 1.0
        old = self._guesses
        forecast = old["place"] + old["velocity"] * (time - old["time"])
        row, guess = neighbours(places, forecast, 4, _NOISE_M + _ACCELERATION_MPS2 * step_s**2 / 2)
        miss = places[row] - forecast[guess]
        cost = np.abs(miss) - _SUPPORT_M * old["support"][guess]
        best = first_of_each(guess, cost)
        best = best[first_of_each(row[best], cost[best])]
        row, guess = row[best], guess[best]
        followed = old[guess]
        followed["velocity"] += miss[best] / np.maximum(time - followed["time"], _SMOOTHED_S)
        followed["place"], followed["time"] = places[row], time
        followed["support"] = np.minimum(followed["support"] + 1, _MAX_SUPPORT)

        missed = np.delete(old, guess)
        missed = missed[(missed["support"] > 1) & (time - missed["time"] < REMEMBERED_S)]
        settled = followed["support"] > 1
        doubtful = np.delete(places, row[settled])
        origins = self._places[~np.isin(self._places, old["place"][guess[settled]])]
        head, tail = neighbours(doubtful, origins, _ORIGINS, FASTEST_MPS * step_s)
        begun = np.zeros(len(head), _GUESS)
        begun["place"], begun["time"] = doubtful[head], time
        begun["velocity"] = (doubtful[head] - origins[tail]) / step_s
        self._guesses, self._places, self._time = np.concatenate([followed, missed, begun]), places, time
        velocity = np.full(len(places), np.nan, complex)
        velocity[row] = followed["velocity"]
        return velocity
