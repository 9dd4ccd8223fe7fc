"""What the detector is like, learnt from the feed: noise, detection rate, clutter and split detections."""

from dataclasses import dataclass

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Records
from spaam_core.motion.filter import load
from spaam_core.motion.tracks import Tracks, drove_lately, in_track, slowness
from spaam_core.runtime.kernels import kernel, lean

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
# Under a detector that loses them, more than this share of the vehicles that slow down vanish each second.
_VANISH_PER_S = 0.08
_MIN_NOISE = 0.2**2
# More clutter makes fewer tracks, which makes for more clutter. This bound on the splits breaks that circle.
_MAX_SPLIT_SHARE = 0.1
# Clutter falls near a vehicle by chance too, and then this many times as often a little further off.
_CHANCE_SPLITS = 1.2
# A link commonly spans this many scans, and one more for each of these miss rates that the feed exceeds.
_NEAR_SCANS, _LONGER_AT = 3, (0.06, 0.09)
_STANDS_MPS = 0.6
# How many frames the estimates of the interval and of the jitter remember.
_INTERVAL_MEMORY, _JITTER_MEMORY = 20, 10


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
        self.standing = Average(0.02, 20.0)  # of the detections of vehicles that slow down, that stand
        self.vanishing = Average(0.15, 10.0)  # of those vehicles, in each second
        self.resting = Average(0.02, 20.0)  # of the detections of all that is slow, parked or not, that stand

    @property
    def splits(self) -> float:
        """The share of vehicles that are detected twice."""
        return min(max(self.split_share.value, 0.0), _MAX_SPLIT_SHARE)

    @property
    def near_scans(self) -> int:
        """The longest link that misses alone commonly make."""
        return _NEAR_SCANS + sum(self.miss_rate.value > rate for rate in _LONGER_AT)

    @property
    def blindness(self) -> float:
        """From 0 to 1, how sure it is that the detector loses vehicles that stop."""
        # Parked cars and jams prove that it sees them only while vehicles that slow down do not vanish.
        resting = self.resting.value if self.vanishing.value < _VANISH_PER_S else 0.0
        return 1.0 / (1.0 + (max(self.standing.value, resting) / _SEES_STOPS) ** 4)

    def summary(self) -> dict[str, float]:
        """The estimates by their public names, but for those that are still only their priors."""
        values = {
            "noise": ("noise_m", self.noise.value**0.5),
            "jitter": ("jitter_m", self.jitter.value**0.5),
            "warp": ("warp_m", max(self.warp.value, 0.0) ** 0.5),
            "miss_rate": ("detection_rate", 1.0 - self.miss_rate.value),
            "clutter_share": ("clutter_share", max(self.clutter_share.value, 0.0)),
            "split_share": ("split_share", self.splits),
            "interval_s": ("interval_s", self.interval_s.value),
        }
        priors = vars(SensorEstimates())
        return dict(named for name, named in values.items() if getattr(self, name) != priors[name])

    def learn(self, tracks: Tracks, neighbours: Records, first: int, end: int, turning: bool) -> None:
        """Learn from these rows, whose links have settled."""
        searched, tracked, missed, linked, splits = _count(tracks, neighbours, first, end)
        (standing, slowing, vanished), (resting, slow, _) = _count_standing(tracks, first, end)
        self.standing.add(standing, slowing)
        self.vanishing.add(vanished, slowing * tracks.interval_s)
        self.resting.add(resting, slow)
        self.miss_rate.add(missed, linked + missed)
        self.clutter_share.add(searched - tracked - splits, searched)
        # While the camera turns, parked cars seem to keep close at speed.
        self.split_share.add(0.0 if turning else splits, tracked)

    def learn_interval(self, interval_s: float) -> None:
        self.interval_s.add(interval_s, 1, _INTERVAL_MEMORY)

    def learn_jitter(self, steps_m: Floats) -> None:
        """From the differences between the shifts of consecutive frames."""
        self.jitter.add(float(np.median(steps_m**2)) / (2 * NORMAL_MEDIAN**2), 1, _JITTER_MEMORY)

    def learn_noise(self, variance: float, samples: int) -> None:
        self.noise.add(max(variance, _MIN_NOISE) * samples, samples)


@lean
def _count(tracks: Tracks, neighbours: Records, first: int, end: int) -> tuple[int, int, int, int, float]:
    searched = tracked = missed = linked = 0
    splits = 0.0
    for row in range(first, end):
        if tracks.detections[row].parked:
            continue
        searched += 1
        before, near = tracks.predecessor[row], neighbours[row]
        if not in_track(tracks, row):
            if near.offset != 0 and in_track(tracks, row + near.offset):
                splits += 1.0 if near.split > CLOSE_SPLIT else -_CHANCE_SPLITS
            continue
        tracked += 1
        if tracks.motion[row].vx ** 2 + tracks.motion[row].vy ** 2 > _FREE_FLOW_MPS**2:
            splits += near.duplicate > _SURE_DUPLICATE
        scans = tracks.detections[row].scan - tracks.detections[before].scan
        if before != NONE and tracks.motion[row].seen >= 3 and scans <= _NEAR_SCANS:
            linked, missed = linked + 1, missed + scans - 1
    return searched, tracked, missed, linked, splits


@kernel
def _count_standing(tracks: Tracks, first: int, end: int) -> Floats:
    """How many rows stand, are slow, and are slow and then unseen: of those that drove lately, and of all."""
    counts = np.zeros((2, 3))
    for row in range(first, end):
        here, m, after = tracks.detections[row], load(tracks.motion, row), tracks.successor[row]
        if m.seen >= 4.0:
            weight = slowness(tracks, m)
            unseen = after == NONE or tracks.detections[after].scan - here.scan > _NEAR_SCANS
            for group in range(0 if not here.parked and drove_lately(tracks, row) else 1, 2):
                counts[group, 0] += m.vx * m.vx + m.vy * m.vy < _STANDS_MPS**2
                counts[group, 1] += weight
                counts[group, 2] += weight * unseen
    return counts
