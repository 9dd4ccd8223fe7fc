"""Names the clocks that shatter tracks although their times rise: those that round, and those that lag."""

from collections.abc import Iterable
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.frames import Frame
from spaam_core.data.projection import Projection

# Steps are compared with the mean of this many, which spans a burst and the pause after it.
_SPAN = 12
_MIN_STEPS = 6
# A step under this share of the mean is no jitter. Frames that come in pairs have one in two such.
_SHORT_STEP, _SHORT_SHARE = 0.3, 0.2
# Rounding to seconds moves a vehicle by metres only while frames are this close.
_MAX_ROUNDED_STEP_S = 4.0
_FRAMES_LOOKED_AT = 40
# A vehicle's places in one second are no farther apart than this, and no two vehicles as close as that.
_MAX_STRIDE_M, _CROWDED_M = 25.0, 1.5
_NEIGHBOURS, _MAX_MISS_M = 6, 1.5
# The share of detections that lead on into the next second was at most 0.035 in real scenes of one frame a
# second, and at least 0.08 where two frames were merged.
_LEADING_SHARE, _MIN_LEADING = 0.06, 6
# At a little over one frame a second, only some seconds hold two, and so twice the detections of the next.
_DOUBLED_SHARE, _MIN_DOUBLED = 0.12, 3


class Complaint(NamedTuple):
    cause: str
    fps: str


def uneven_times(numbers: Ints, times: Floats) -> Complaint | None:
    """For frames whose numbers are regular and whose times are not."""
    counted = np.diff(numbers)
    if len(counted) < _MIN_STEPS or (counted <= 0).any() or (np.diff(times) < 0).any():
        return None
    steps_s, span = np.diff(times) / counted, min(_SPAN, len(counted))
    usual_s = float(np.median((times[span:] - times[:-span]) / (numbers[span:] - numbers[:-span])))
    overall_s = (times[-1] - times[0]) / (numbers[-1] - numbers[0])
    if overall_s <= 0:
        return None
    # The whole span gives the finer rate, unless the recording paused in it.
    paused = np.diff(times).max() > 2 * _SPAN * usual_s > 0
    fps = f"{1 / (usual_s if paused else _slope(numbers, times)):.3g}"
    if (times == np.round(times)).all() and usual_s < _MAX_ROUNDED_STEP_S:
        floor_s = np.floor(usual_s)
        shares = [(steps_s == step_s).mean() for step_s in (floor_s, floor_s + 1)]
        if (steps_s == 0).any() or (min(shares) > 0.1 and sum(shares) > 0.9):
            return Complaint("times seem to be rounded to whole seconds", fps)
    short = steps_s < _SHORT_STEP * (usual_s if paused else overall_s)
    if short.mean() >= _SHORT_SHARE and short.mean() < 1 - 1 / (4 * _SPAN):
        cause = (
            f"frames come in bursts, {np.median(steps_s[short]):.2g} s apart and then "
            f"{steps_s[~short].mean():.2g} s, although their numbers are regular. They seem to be stamped "
            "on arrival, which shatters tracks"
        )
        return Complaint(cause, fps)
    return None


def merged_frames(times: Floats, frames: Iterable[Frame], lonlat: bool) -> str | None:
    """For frames that were made of equal times, if these are whole seconds that hold several looks each."""
    if len(times) < 2 or (times != np.round(times)).any() or np.median(np.diff(times)) != 1:
        return None
    seen = [frame for frame in islice(frames, _FRAMES_LOOKED_AT) if len(frame) > 1]
    if not seen:
        return None
    plane = Projection.around(seen[0].positions, lonlat)
    counts = np.zeros(4)
    for now, after in pairwise(seen):
        if after.time - now.time == 1:
            counts += _strings(plane.to_metres(now.positions), plane.to_metres(after.positions))
    total, crowded, accompanied, leading = counts
    sizes = np.array([len(frame) for frame in seen])
    ratios = np.array([sizes[1:-1] / sizes[:-2], sizes[1:-1] / sizes[2:]])
    doubled = ((np.abs(ratios - 2) < 0.3).all(axis=0) & (sizes[1:-1] > 4)).sum()
    if (
        2 * crowded > total
        or leading >= max(_MIN_LEADING, _LEADING_SHARE * accompanied)
        or doubled >= max(_MIN_DOUBLED, _DOUBLED_SHARE * len(sizes))
    ):
        return (
            "times are whole seconds, and vehicles appear more than once in each. The times seem to be "
            "rounded, which merges frames and shatters tracks"
        )
    return None


def _strings(now_m: Floats, after_m: Floats) -> tuple[int, int, int, int]:
    """Counts detections: all, those in a heap, those with a neighbour, and those that lead on.

    One leads on if the step from a neighbour, taken twice more, lands on detections of the next second.
    """
    from scipy.spatial import cKDTree

    now, after = cKDTree(now_m), cKDTree(after_m)
    apart_m, nearest = now.query(now_m, _NEIGHBOURS + 1, distance_upper_bound=_MAX_STRIDE_M)
    row, rank = np.nonzero(np.isfinite(apart_m[:, 1:]))
    last, before = now_m[row], now_m[nearest[row, rank + 1]]
    reach_m = np.minimum(0.4 * apart_m[row, rank + 1], _MAX_MISS_M)
    miss_m, first = after.query(2 * last - before)
    goes_on = (miss_m < reach_m) & (after.query(1.5 * after_m[first] - before / 2)[0] < reach_m)
    # Evenly spaced cars that each move up one place would fill the earlier places too.
    goes_on &= (now.query(2 * last - before)[0] > reach_m) & (after.query(last)[0] > reach_m)
    return len(now_m), int((apart_m[:, 2] < _CROWDED_M).sum()), len(set(row)), len(set(row[goes_on]))


def _slope(numbers: Ints, times: Floats) -> float:
    return float(np.polyfit(numbers - numbers[0], times - times[0], 1)[0])
