"""What the detector is like, learnt from the feed: noise, detection rate, clutter and split detections."""

from dataclasses import dataclass

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Records
from spaam_core.motion.filter import load
from spaam_core.motion.tracks import Tracks, in_track, slowness
from spaam_core.runtime.kernels import lean

# No vehicle follows another within a few metres at this speed.
_FREE_FLOW_MPS = 8.0
# A vehicle in the next lane looks a little like a second detection, but seldom this much.
_SURE_DUPLICATE = 0.85
# The split density of a neighbour about 6 m away, the furthest that splits commonly lie.
CLOSE_SPLIT = 0.0017
# The median size of a unit normal error.
NORMAL_MEDIAN = 0.6745
# A detector sees standing vehicles if they give this share of the detections of slow ones.
_SEES_STOPS = 0.07
_MIN_NOISE = 0.2**2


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
        self.warp = Average(0.0, 0.3)  # m² on each axis, of what neighbours share beyond that
        self.miss_rate = Average(0.08, 50.0)
        self.clutter_share = Average(0.1, 50.0)  # of all detections
        self.split_share = Average(0.01, 100.0)  # of vehicles that are detected twice
        self.interval_s = Average(1.0, 0.0)
        self.standing = Average(0.02, 20.0)  # of the detections of slow vehicles, that stand

    @property
    def splits(self) -> float:
        """More clutter makes fewer tracks, which makes for more clutter; the bound breaks that circle."""
        return min(max(self.split_share.value, 0.0), 0.1)

    @property
    def near_scans(self) -> int:
        """The longest link that misses alone commonly make."""
        return 3 + (self.miss_rate.value > 0.06) + (self.miss_rate.value > 0.09)

    @property
    def blindness(self) -> float:
        """From 0 to 1, how sure it is that the detector loses vehicles that stop."""
        return 1.0 / (1.0 + (self.standing.value / _SEES_STOPS) ** 4)

    def summary(self) -> dict[str, float]:
        spreads = {"noise_m": self.noise, "jitter_m": self.jitter, "warp_m": self.warp}
        return {
            **{name: max(mean.value, 0.0) ** 0.5 for name, mean in spreads.items()},
            "detection_rate": 1.0 - self.miss_rate.value,
            "clutter_share": max(self.clutter_share.value, 0.0),
            "split_share": self.splits,
            "interval_s": self.interval_s.value,
        }

    def learn(self, tracks: Tracks, neighbours: Records, first: int, end: int, turning: bool) -> None:
        tracked, missed, linked, splits = _count(tracks, neighbours, first, end)
        self.standing.add(*_count_standing(tracks, first, end))
        self.miss_rate.add(missed, linked + missed)
        self.clutter_share.add(end - first - tracked - splits, end - first)
        # While the camera turns, parked cars seem to keep close at speed.
        self.split_share.add(0.0 if turning else splits, tracked)

    def learn_interval(self, interval_s: float) -> None:
        self.interval_s.add(interval_s, 1, memory=20)

    def learn_jitter(self, steps_m: Floats) -> None:
        """From the differences between the shifts of consecutive frames."""
        self.jitter.add(float(np.median(steps_m**2)) / (2 * NORMAL_MEDIAN**2), 1, memory=10)

    def learn_noise(self, variance: float, samples: int) -> None:
        self.noise.add(max(variance, _MIN_NOISE) * samples, samples)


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
        if tracks.motion[row].vx ** 2 + tracks.motion[row].vy ** 2 > _FREE_FLOW_MPS**2:
            splits += near.duplicate > _SURE_DUPLICATE
        scans = tracks.detections[row].scan - tracks.detections[before].scan
        if before != NONE and tracks.motion[row].seen >= 3 and scans <= 3:
            linked, missed = linked + 1, missed + scans - 1
    return tracked, missed, linked, splits


@lean
def _count_standing(tracks: Tracks, first: int, end: int) -> tuple[float, float]:
    standing = slow = 0.0
    for row in range(first, end):
        m = load(tracks.motion, row)
        if m.seen >= 4.0:
            standing, slow = standing + (m.vx * m.vx + m.vy * m.vy < 0.6**2), slow + slowness(tracks, m)
    return standing, slow
