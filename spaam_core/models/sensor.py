"""What the detector is like, learnt from the feed: noise, detection rate, clutter and split detections."""

import math
from dataclasses import dataclass

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Records
from spaam_core.models.sites import Links, in_track
from spaam_core.models.tuning import Tuning
from spaam_core.models.twins import is_close
from spaam_core.runtime.kernels import inlined, scan

# No vehicle follows another within a few metres at this speed.
_FREE_FLOW_MPS = 8.0
# A vehicle in the next lane looks a little like a second detection, but seldom this much.
_SURE_SHADOW = 0.85
# The median size of a unit normal error.
NORMAL_MEDIAN = 0.6745
_MIN_NOISE = 0.15**2
# Gaps longer than this many frames are all alike.
_MAX_LOOKS = 256


@dataclass
class Average:
    """A running mean that starts from a prior, and forgets once it has seen enough."""

    value: float
    weight: float

    def add(self, total: float, count: float, memory: float = 5000.0) -> None:
        if count > 0:
            self.value = (self.value * self.weight + total) / (self.weight + count)
            self.weight = min(self.weight + count, memory)


class Sensor:
    def __init__(self, tuning: Tuning) -> None:
        self.noise = Average(0.6**2, 10.0)  # m² on each axis
        self.jitter = Average(0.3**2, 2.0)  # m² on each axis, of a whole frame
        self.miss_rate = Average(0.08, 50.0)
        self.clutter_share = Average(0.1, 50.0)  # of all detections
        self.twin_share = Average(0.01, 100.0)  # of vehicles that are detected twice
        self.stop_share = Average(tuning.stop_share, 100.0)  # of slow vehicles that go unseen
        self.interval_s = Average(1.0, 0.0)

    def learn(self, sites: Records, links: Links, first: int, end: int) -> None:
        tracked, missed, linked, twins = _count(sites, links, first, end)
        self.miss_rate.add(missed, linked + missed)
        self.clutter_share.add(end - first - tracked - twins, end - first)
        self.twin_share.add(twins, tracked)

    def learn_stops(self, sites: Records, links: Links, first: int, end: int, stop_mps: float) -> None:
        self.stop_share.add(*_count_stops(sites, links, first, end, stop_mps))

    def learn_interval(self, interval_s: float) -> None:
        self.interval_s.add(interval_s, 1, memory=20)

    def learn_jitter(self, steps_m: Floats) -> None:
        """From the differences between the shifts of consecutive frames."""
        self.jitter.add(float(np.median(steps_m**2)) / (2 * NORMAL_MEDIAN**2), 1, memory=10)

    def learn_noise(self, variance: float, samples: int) -> None:
        self.noise.add(max(variance, _MIN_NOISE) * samples, samples)

    def gaps(self, tuning: Tuning) -> Floats:
        """By frames since a detection: the chance that the next comes then, and that it comes later."""
        looks = np.arange(_MAX_LOOKS + 1)
        miss = min(max(self.miss_rate.value, 0.003), 0.6)
        cover = math.exp(-self.interval_s.value / tuning.cover_s)
        later = (1.0 - tuning.cover_share) * miss**looks + tuning.cover_share * cover**looks
        return np.column_stack([-np.diff(later, prepend=1.0), later])


@scan
def _count(sites: Records, links: Links, first: int, end: int) -> tuple[int, int, int, float]:
    tracked = missed = linked = 0
    twins = 0.0
    for row in range(first, end):
        before = links.predecessor[row]
        if not in_track(links, row):
            # Clutter falls near a vehicle by chance too, and then about as often a little further off.
            if sites[row].twin_offset != 0 and in_track(links, row + sites[row].twin_offset):
                twins += 1.0 if is_close(sites[row]) else -1.2
            continue
        tracked += 1
        if links.motion[row, 3] ** 2 + links.motion[row, 4] ** 2 > _FREE_FLOW_MPS**2:
            twins += sites[row].shadow > _SURE_SHADOW
        if before != NONE and links.motion[row, 0] >= 3 and sites[row].look - sites[before].look <= 3:
            linked += 1
            missed += sites[row].look - sites[before].look - 1
    return tracked, missed, linked, twins


@scan
def _count_stops(sites: Records, links: Links, first: int, end: int, stop_mps: float) -> tuple[float, float]:
    """How many slow vehicles went unseen for long, and how many there were."""
    vanished = slow = 0.0
    for row in range(first, end):
        if links.motion[row, 0] >= 4:
            weight = slowness(links.motion[row, 3] ** 2 + links.motion[row, 4] ** 2, stop_mps)
            after = links.successor[row]
            slow += weight
            vanished += (weight > 0.2) * (after == NONE or sites[after].look - sites[row].look > 3)
    return vanished, slow


@inlined
def slowness(squared_speed: float, stop_mps: float) -> float:
    return 1.0 / (1.0 + (squared_speed / stop_mps**2) ** 3)
