"""Says when too many links are likely to be wrong, and why, from what the tracker has learnt of its feed."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags
from spaam_core.data.tracks import Segments

# Feeds with under 1% of wrong links are estimated below this, and those with over 5% above it.
WRONG_LINKS_WARNING = 0.025
# Fewer links say too little of a feed.
_LEAST_LINKS = 100


class Cause(NamedTuple):
    figure: str  # its name in `Tracker.sensor`
    good: float  # a value that does no harm
    bad: float  # one that alone makes links doubtful
    words: str


_CAUSES = (
    Cause("interval_s", 0.5, 1.4, "frames are {:.1f} s apart, in which a car moves past its neighbours"),
    Cause("noise_m", 0.4, 0.9, "detections scatter by {:.1f} m, which is much against a lane's width"),
    Cause("detection_rate", 0.97, 0.82, "the detector finds only {:.0%} of the vehicles in each frame"),
    Cause("clutter_share", 0.05, 0.25, "{:.0%} of the detections are false, or fit no track"),
    Cause("split_share", 0.0, 0.025, "{:.0%} of the vehicles are detected twice"),
    Cause("jitter_m", 0.5, 2.0, "whole frames shift by {:.1f} m against each other"),
    Cause("warp_m", 0.0, 1.0, "parts of a frame shift by {:.1f} m against each other"),
    Cause("recent_lost_frames", 0.0, 0.5, "frames are missing, though their times show no gap"),
    Cause("recent_unexplained_jump", 0.0, 0.3, "the picture jumped in a way that could not be mended"),
)


def is_linked(segments: Segments) -> Flags:
    """For each of their points, whether it is a detection that follows another in its track."""
    linked = ~segments.points.interpolated
    linked[segments.offsets[:-1][segments.starts & (np.diff(segments.offsets) > 0)]] = False
    return linked


class WrongLinks:
    """The expected share of wrong links among those of the last `memory_s`, by their confidence."""

    def __init__(self, memory_s: float = math.inf) -> None:
        self._memory_s, self._time = memory_s, -math.inf
        self._links = self._wrong = 0.0

    def add(self, segments: Segments) -> None:
        """Count their links, but for those of parked cars, which would drown out the traffic's."""
        points = segments.points
        confidence = points.confidence[is_linked(segments) & (points.speed > 0)]
        if len(confidence):
            before, self._time = self._time, float(points.time.max())
            kept = (
                math.exp(-(self._time - before) / self._memory_s) if self._links > 3 * _LEAST_LINKS else 1.0
            )
            self._links = kept * self._links + len(confidence)
            self._wrong = kept * self._wrong + float((1.0 - confidence).sum())

    def summary(self) -> dict[str, float]:
        """The share by its public name, once there are enough links."""
        return {"wrong_link_share": self._wrong / self._links} if self._links >= _LEAST_LINKS else {}


def trouble(sensor: Mapping[str, float]) -> str | None:
    """A warning in whole sentences if `sensor`, as `Tracker.sensor` gives it, shows trouble, or else None."""
    if (share := sensor.get("wrong_link_share", 0.0)) < WRONG_LINKS_WARNING:
        return None
    excess = {
        cause.words.format(value): (value - cause.good) / (cause.bad - cause.good)
        for cause in _CAUSES
        if (value := sensor.get(cause.figure)) is not None
    }
    likely = [words for words in sorted(excess, key=excess.__getitem__, reverse=True) if excess[words] >= 1.0]
    why = f"Likely cause: {'; and '.join(likely[:2])}." if likely else "No single cause stands out."
    return f"About {share:.1%} of the links are likely to be wrong. {why}"
