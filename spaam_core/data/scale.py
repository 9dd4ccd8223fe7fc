"""Judges the scale of a scene by its traffic, whose sizes, spacing and speeds vary little between places."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.projection import Projection
from spaam_core.data.tracks import Points

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

CAR_M = 4.6
_ENOUGH_POINTS = 30_000
_MIN_SAMPLES = 50

# The longer side of a box: from the smallest car to a bus.
_SHORTEST_M, _LONGEST_M = 2.8, 13.0
# People and bicycles may outnumber the cars, so this share of plausible boxes bears the scale out.
_PLAUSIBLE_SHARE = 0.2
# Boxes are of one kind if so many lie within this factor of their median.
_ALIKE_SHARE, _ALIKE_FACTOR = 0.6, 1.35
# A longer box is a lorry, a bus or a tram, at any scale.
_MAX_CAR_ASPECT = 3.5
_NO_CARS = re.compile(
    "pe(rs|op|d)|rid|bi[ck]|cycl|moto|scoot|tru[cn]|lorr|bus|tra[im]|coach|semi|boat|ship|plane"
)

# The speed of the faster vehicles: in a creeping jam, in town, and on an empty motorway.
_SLOWEST_MPS, _USUAL_MPS, _FASTEST_MPS = 2.0, 15.0, 42.0
# A track travels if it ends this share of its path from its start. Noise around a parked car does not.
_STRAIGHTNESS, _MIN_TRACK_POINTS, _MIN_TRACKS = 0.7, 5, 3
# So many vehicles at once, this far from their nearest neighbours, are a car park or a jam, to scale.
_MIN_CROWD, _PARKED_M = 10, 2.0

# Vehicles pass each other a lane apart, or farther. Noise takes some of that from the closest twentieth.
_NARROWEST_M = 2.35
_ABREAST_M = 8.0
_PARALLEL = 0.95  # the cosine of 18 degrees
# Two boxes of one vehicle keep its velocity, whereas passing vehicles differ by this share of theirs.
_PASSING = 0.3


class Doubt(NamedTuple):
    cause: str
    factor: float | None = None  # by which distances would have to grow, if the evidence agrees on one


def car_lengths(widths: Floats, heights: Floats, classes: Sequence[str | None]) -> Floats:
    """The longer sides of those boxes that neither their shape nor their class shows to be no cars."""
    longer, shorter = np.maximum(widths, heights), np.minimum(widths, heights)
    others = np.array([_NO_CARS.search((name or "").casefold()) is not None for name in classes], bool)
    return longer[~others & (shorter > 0) & (longer < np.inf) & (longer <= _MAX_CAR_ASPECT * shorter)]


def usual_length(lengths: Floats) -> float | None:
    """The median, unless the boxes are of several kinds, of which any could be the cars."""
    if not len(lengths):
        return None
    median = float(np.median(lengths))
    return (
        median if (np.abs(np.log(lengths / median)) < np.log(_ALIKE_FACTOR)).mean() >= _ALIKE_SHARE else None
    )


class ScaleCheck:
    """Gathers the first points of a run, which must be in metres."""

    def __init__(self) -> None:
        self._parts: list[Points] = []
        self._count = 0

    @property
    def has_enough(self) -> bool:
        return self._count >= _ENOUGH_POINTS

    def add(self, points: Points) -> None:
        if not self.has_enough and len(points):
            self._parts.append(points)
            self._count += len(points)

    def doubt(self, lonlat: bool, from_pixels: bool, lengths_m: Floats | None = None) -> Doubt | None:
        """What speaks against the scale, unless more bears it out. `lengths_m` is from `car_lengths`."""
        points = Points.concatenate(self._parts).by_track()
        metres = points.position
        if len(points):
            metres = Projection.around(metres, lonlat).to_metres(metres)
        travels, speeds = _travelling(points, metres)
        speed = (
            float(np.percentile(speeds, 90))
            if len(speeds) >= _MIN_TRACKS and travels.sum() >= _MIN_SAMPLES
            else None
        )
        boxed = lengths_m is not None and len(lengths_m) > 0
        if lengths_m is not None and boxed and (doubt := _doubt_lengths(lengths_m, speed)):
            return doubt
        if speed is None:
            return None
        # The tracker follows nothing much faster, so this speed says too little for a guess.
        if np.median(speeds) > _FASTEST_MPS:
            return Doubt(f"most vehicles go at over {_FASTEST_MPS:g} m/s")
        if boxed:
            return None
        if speed < _SLOWEST_MPS:
            return _doubt_slowness(points.time, metres, speed)
        # Noise and merged tracks hide the closest vehicles, so their spacing gives no factor.
        if from_pixels and 2 * speed < _FASTEST_MPS:
            spacings_m = _spacings_m(points[travels], metres[travels])
            if len(spacings_m) >= _MIN_SAMPLES and (near_m := np.percentile(spacings_m, 5)) < _NARROWEST_M:
                return Doubt(f"vehicles pass side by side {near_m:.1f} m apart, where a lane is 3.5 m wide")
        return None


def _doubt_lengths(lengths_m: Floats, speed_mps: float | None) -> Doubt | None:
    if ((lengths_m >= _SHORTEST_M) & (lengths_m <= _LONGEST_M)).mean() >= _PLAUSIBLE_SHARE:
        return None
    cause = f"most boxes are {np.median(lengths_m):.1f} m long, where a car is about 4.5 m"
    if (usual_m := usual_length(lengths_m)) is None:
        return Doubt(cause)
    # Small boxes that would have to go faster than any traffic are a motion detector's, or are no cars.
    too_fast = usual_m < CAR_M and speed_mps is not None and speed_mps * CAR_M / usual_m > _FASTEST_MPS
    return None if too_fast else Doubt(cause, CAR_M / usual_m)


def _travelling(points: Points, metres: Floats) -> tuple[Flags, Floats]:
    """Which points are of tracks that travel, and the speed that each of those tracks reaches for a while."""
    starts = np.flatnonzero(np.diff(points.track_id)) + 1
    travels, speeds = np.zeros(len(points), bool), []
    for rows in np.split(np.arange(len(points)), starts):
        if len(rows) >= _MIN_TRACK_POINTS:
            path_m = np.hypot(*np.diff(metres[rows], axis=0).T).sum()
            if np.hypot(*(metres[rows[-1]] - metres[rows[0]])) > _STRAIGHTNESS * path_m:
                travels[rows] = True
                speeds.append(np.sort(np.hypot(*points.velocity[rows].T))[-1 - len(rows) // 10])
    return travels, np.array(speeds)


def _at_their_times(times: Floats, metres: Floats, apart_m: float) -> "cKDTree":
    """A tree in which the points of different frames are `apart_m` from each other, or more."""
    from scipy.spatial import cKDTree

    return cKDTree(np.c_[metres, np.unique(times, return_inverse=True)[1] * apart_m])


def _doubt_slowness(times: Floats, metres: Floats, speed_mps: float) -> Doubt | None:
    cause = f"the faster vehicles go at {speed_mps:.2g} m/s, where town traffic reaches about 15 m/s"
    if len(times) < _MIN_CROWD * len(np.unique(times)):
        return Doubt(cause, _USUAL_MPS / speed_mps)
    # A crowd may be slow at any scale. Only if its vehicles would overlap is the scale wrong too.
    tree = _at_their_times(times, metres, 2 * _PARKED_M)
    return Doubt(cause) if np.percentile(tree.query(tree.data, 2)[0][:, 1], 25) < _PARKED_M else None


def _spacings_m(points: Points, metres: Floats) -> Floats:
    """How far apart moving vehicles are as they pass each other."""
    moving = points.speed > _SLOWEST_MPS
    points, metres = points[moving], metres[moving]
    one, other = (
        _at_their_times(points.time, metres, 2 * _ABREAST_M).query_pairs(_ABREAST_M, output_type="ndarray").T
    )
    course, apart = points.velocity / points.speed[:, None], metres[other] - metres[one]
    along = np.abs((apart * course[one]).sum(axis=1))
    across = np.abs(apart[:, 0] * course[one, 1] - apart[:, 1] * course[one, 0])
    parallel = np.abs((course[one] * course[other]).sum(axis=1)) > _PARALLEL
    passing = np.hypot(*(points.velocity[one] - points.velocity[other]).T) > _PASSING * points.speed[one]
    return across[parallel & passing & (along < across)]
