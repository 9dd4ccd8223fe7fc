"""Judges the scale of a scene by its traffic, whose sizes, spacing and speeds vary little between places."""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.tracks import Points

CAR_M = 4.6
_ENOUGH_POINTS = 30_000
_MIN_SAMPLES = 50
_MOVING_MPS = 2.0
_ABREAST_M = 8.0
_PARALLEL = 0.95  # the cosine of 18 degrees


class _Cue(NamedTuple):
    lowest: float
    usual: float
    highest: float
    saying: str


# The median of a box's longer side.
_LENGTH_M = _Cue(2.8, CAR_M, 13.0, "most boxes are {:.1f} m long, where a car is about 4.5 m")
# The fifth percentile, which was 2.5 m or more in scenes of known scale: noise takes some of a lane's width.
_SPACING_M = _Cue(
    2.35, 3.5, np.inf, "vehicles pass side by side {:.1f} m apart, where a lane is about 3.5 m wide"
)
# The ninetieth percentile: between a creeping jam and an empty motorway.
_SPEED_MPS = _Cue(
    2.0, 15.0, 42.0, "the faster vehicles go at {:.2g} m/s, where town traffic reaches about 15 m/s"
)


class Doubt(NamedTuple):
    cause: str
    factor: float  # by which distances would have to grow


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

    def doubt(self, lonlat: bool, from_pixels: bool, length_m: float | None = None) -> Doubt | None:
        """`length_m` is the usual longer side of the detector's boxes, where that is known."""
        points = Points.concatenate(self._parts)
        cues = [(_LENGTH_M, length_m), (_SPEED_MPS, _percentile(points.speed, 90))]
        if from_pixels and length_m is None:  # the weakest cue, for where there is cause to doubt
            cues.append((_SPACING_M, _percentile(_spacings_m(points, lonlat), 5)))
        for cue, found in cues:
            if found and not cue.lowest <= found <= cue.highest:
                return Doubt(cue.saying.format(found), cue.usual / found)
        return None


def _percentile(values: Floats, percent: float) -> float | None:
    return float(np.percentile(values, percent)) if len(values) >= _MIN_SAMPLES else None


def _spacings_m(points: Points, lonlat: bool) -> Floats:
    """How far apart moving vehicles are while they are side by side."""
    from scipy.spatial import cKDTree

    from spaam_core.data.projection import Projection

    points = points[points.speed > _MOVING_MPS]
    if len(points) < _MIN_SAMPLES:
        return np.empty(0)
    metres = Projection.around(points.position, lonlat).to_metres(points.position)
    look = np.unique(points.time, return_inverse=True)[1] * 2 * _ABREAST_M
    one, other = cKDTree(np.c_[metres, look]).query_pairs(_ABREAST_M, output_type="ndarray").T
    course, apart = points.velocity / points.speed[:, None], metres[other] - metres[one]
    along = np.abs((apart * course[one]).sum(axis=1))
    across = np.abs(apart[:, 0] * course[one, 1] - apart[:, 1] * course[one, 0])
    return across[(np.abs((course[one] * course[other]).sum(axis=1)) > _PARALLEL) & (along < across)]
