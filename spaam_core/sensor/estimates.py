"""What the detector is like, learnt from the feed: noise, detection rate, clutter and split detections."""

import math
from dataclasses import dataclass

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Records
from spaam_core.motion.tracks import Tracks, in_track
from spaam_core.runtime.kernels import lean

# No vehicle follows another within a few metres at this speed.
_FREE_FLOW_MPS = 8.0
# A vehicle in the next lane scans a little like a second detection, but seldom this much.
_SURE_DUPLICATE = 0.85
# The split density of a neighbour about 6 m away, the furthest that splits commonly lie.
CLOSE_SPLIT = 0.0017
# The median size of a unit normal error.
NORMAL_MEDIAN = 0.6745
_MIN_NOISE = 0.15**2
# Gaps longer than this many frames are all alike.
_MAX_SCANS = 256
# Besides independent misses, a share of vehicles goes under cover for some seconds.
_COVER_SHARE, _COVER_S = 0.012, 3.4


@dataclass
class Average:
    """A running mean that starts from a prior, and forgets once it has seen enough."""

    value: float
    weight: float

    def add(self, total: float, count: float, memory: float = 5000.0) -> None:
        if count > 0:
            self.value = (self.value * self.weight + total) / (self.weight + count)
            self.weight = min(self.weight + count, memory)

    def saved(self) -> Floats:
        return np.array([self.value, self.weight])

    def recall(self, saved: Floats | None) -> None:
        self.value, self.weight = (self.value, self.weight) if saved is None else saved.tolist()


class SensorEstimates:
    def __init__(self) -> None:
        self.noise = Average(0.6**2, 10.0)  # m² on each axis
        self.jitter = Average(0.3**2, 2.0)  # m² on each axis, of a whole frame
        self.miss_rate = Average(0.08, 50.0)
        self.clutter_share = Average(0.1, 50.0)  # of all detections
        self.split_share = Average(0.01, 100.0)  # of vehicles that are detected twice
        self.interval_s = Average(1.0, 0.0)

    @property
    def splits(self) -> float:
        """More clutter makes fewer tracks, which makes for more clutter; the bound breaks that circle."""
        return min(max(self.split_share.value, 0.0), 0.1)

    def learn(self, tracks: Tracks, neighbours: Records, first: int, end: int) -> None:
        tracked, missed, linked, splits = _count(tracks, neighbours, first, end)
        self.miss_rate.add(missed, linked + missed)
        self.clutter_share.add(end - first - tracked - splits, end - first)
        self.split_share.add(splits, tracked)

    def learn_interval(self, interval_s: float) -> None:
        self.interval_s.add(interval_s, 1, memory=20)

    def learn_jitter(self, steps_m: Floats) -> None:
        """From the differences between the shifts of consecutive frames."""
        self.jitter.add(float(np.median(steps_m**2)) / (2 * NORMAL_MEDIAN**2), 1, memory=10)

    def learn_noise(self, variance: float, samples: int) -> None:
        self.noise.add(max(variance, _MIN_NOISE) * samples, samples)

    def gaps(self) -> Floats:
        """By frames since a detection: the chance that the next comes then, and that it comes later."""
        scans = np.arange(_MAX_SCANS + 1)
        miss = min(max(self.miss_rate.value, 0.003), 0.6)
        cover = math.exp(-self.interval_s.value / _COVER_S)
        later = (1.0 - _COVER_SHARE) * miss**scans + _COVER_SHARE * cover**scans
        return np.column_stack([-np.diff(later, prepend=1.0), later])


@lean
def _count(tracks: Tracks, neighbours: Records, first: int, end: int) -> tuple[int, int, int, float]:
    tracked = missed = linked = 0
    splits = 0.0
    for row in range(first, end):
        before, near = tracks.predecessor[row], neighbours[row]
        if not in_track(tracks, row):
            # Clutter falls near a vehicle by chance too, and then about as often a little further off.
            if near.offset != 0 and in_track(tracks, row + near.offset):
                splits += 1.0 if near.split > CLOSE_SPLIT else -1.2
            continue
        tracked += 1
        if tracks.motion[row, 3] ** 2 + tracks.motion[row, 4] ** 2 > _FREE_FLOW_MPS**2:
            splits += near.duplicate > _SURE_DUPLICATE
        scans = tracks.detections[row].scan - tracks.detections[before].scan
        if before != NONE and tracks.motion[row, 0] >= 3 and scans <= 3:
            linked, missed = linked + 1, missed + scans - 1
    return tracked, missed, linked, splits
