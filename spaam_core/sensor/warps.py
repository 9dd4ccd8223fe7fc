"""Corrects the errors that differ across a frame: rotation, scale, shear, and those of a mosaic's cameras.

They show as third differences that neighbouring tracks share. Until the feed shows such, nothing is done.
"""

from itertools import pairwise

import numpy as np
from scipy.spatial import cKDTree

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Floats, Ints, Records, pairs
from spaam_core.runtime.kernels import kernel
from spaam_core.sensor.estimates import NORMAL_MEDIAN, SensorEstimates
from spaam_core.sensor.fields import fit_field

# Warps are corrected from this share of the noise's variance. So many differences in a frame measure them,
# with full weight from the next, and the estimate remembers so many such measurements.
_OF_NOISE, _LEAST_STEPS, _FULL_STEPS, _MEMORY = 0.3, 8, 100, 4
# A track of so many detections forecasts for this many intervals, and is matched to so many detections.
_SETTLED, _INTERVALS, _CANDIDATES = 3, 2.5, 6
# The variance of a forecast's error, and of a detection's from its track: times the noise's, plus m².
_FORECAST, _OFF_TRACK = (2.0, 0.3), (1.5, 0.1)
# The weight with which a track's vehicle was missed, beside a perfect match of 1.
_MISSED = 0.02
# The median of a squared error in the plane, and the square from which one counts half, in variances.
_MEDIAN_SQUARE, _OUTLIER = 1.39, 9.0
# A row is judged by neighbours in its track that lie within so many scans and seconds. Two on one side, or
# across a miss, count this much.
_SPAN_SCANS, _SPAN_S, _UNEVEN = 3, 8.0, 0.7


class Warps:
    # Each frame is measured against corrected ones, so errors would add up if all of a fit were corrected.
    # These are the shares for a frame between others, for a new one, and for the newest when it is refitted.
    gain, first_gain, end_gain = 0.96, 0.72, 0.82
    least = 0.25  # m², of warps that are worth correcting
    sweeps = 2
    # Matching starts this many times wider than the usual warp, for the rim, and narrows in each round.
    spread, rounds, anneal = 10.0, 7, 0.45

    def __init__(self, buffer: Buffer, sensor: SensorEstimates) -> None:
        self._buffer, self._sensor = buffer, sensor
        buffer.add_column("warp", np.float32, 2)  # what has been taken off each row

    @property
    def active(self) -> bool:
        return self._sensor.warp.value > max(self.least, _OF_NOISE * self._sensor.noise.value)

    def measure(self, frame: Ints, residual: Floats) -> None:
        """From third differences without the correction of warps, in which neighbours stand in turn."""
        if len(steps := np.diff(residual, axis=0)[np.diff(frame) == 0]) >= _LEAST_STEPS:
            whole, own = ((float(np.median(np.abs(each))) / NORMAL_MEDIAN) ** 2 for each in (residual, steps))
            weight = min(len(steps) / _FULL_STEPS, 1.0)
            self._sensor.warp.add(weight * (whole - own / 2), weight, _MEMORY)

    def admit(self, first: int) -> None:
        """Correct a new frame by the tracks' forecasts, matching them softly to the detections near them."""
        buffer, now = self._buffer, self._buffer["detection"][first]
        recent = int(np.searchsorted(buffer["detection"]["scan"], now["scan"] - 1))
        motion, dt = buffer["motion"][recent:first], now["t"] - buffer["time"][recent:first]
        voters = (motion["seen"] >= _SETTLED) & (dt < _INTERVALS * self._sensor.interval_s.value)
        forecast = (
            buffer["position"][recent:first]
            + pairs(motion, "x", "y")
            + pairs(motion, "vx", "vy") * dt[:, None]
        )[voters]
        given = buffer["position"][first:] + buffer["warp"][first:]
        tree, field, spread = cKDTree(given), np.zeros_like(given), self.spread * self._sensor.warp.value
        sharp = _FORECAST[0] * self._sensor.noise.value + _FORECAST[1]
        near = tree.query(forecast, range(1, min(_CANDIDATES, len(given)) + 1))[1]
        for _ in range(self.rounds):
            errors, weights = _match(given, field, forecast, near, spread + sharp)
            left = weights @ ((errors - field) ** 2).sum(axis=1) / (2 * weights.sum() + 1e-9)
            field = self._fit(first, given, errors, weights, max(left, 0.5 * sharp))
            spread *= self.anneal
        self._apply(first, field)

    def relax(self, first: int) -> None:
        """Let a share of the newest frame's correction go, now that it is linked."""
        self._apply(first, self.first_gain * self._buffer["warp"][first:])

    def refit(self, starts: Ints) -> None:
        """Correct the frames that begin at these rows again, each by the detections linked to its own."""
        buffer, variance = self._buffer, _OFF_TRACK[0] * self._sensor.noise.value + _OFF_TRACK[1]
        for sweep in range(self.sweeps):
            for first, end in list(pairwise(starts.tolist()))[:: 1 if sweep % 2 else -1]:
                gain = self.end_gain if end == len(buffer) else self.gain
                field = buffer["warp"][first:end].astype(np.float64) / gain
                errors, weights = _off_track(
                    buffer["detection"], buffer["predecessor"], buffer["successor"], first, end
                )
                errors += buffer["warp"][first:end]
                squares = ((errors - field) ** 2).sum(axis=1)
                if weights.sum() >= 3:
                    left = max(
                        float(np.median((weights * squares)[weights > 0])) / _MEDIAN_SQUARE, 0.5 * variance
                    )
                    weights /= 1.0 + (weights * squares / (_OUTLIER * left)) ** 2
                    self._apply(
                        first,
                        gain * self._fit(first, buffer["position"][first:end], errors, weights, left),
                    )

    def _fit(self, first: int, places: Floats, errors: Floats, weights: Floats, variance: float) -> Floats:
        """Each camera is fitted on its own, where detections name theirs."""
        buffer, field = self._buffer, np.zeros_like(errors)
        cameras = buffer.frames[buffer["frame"][first] - buffer.frames[0].ordinal].frame.attributes.get(
            "camera"
        )
        camera = np.zeros(len(places), int) if cameras is None else np.unique(cameras, return_inverse=True)[1]
        for rows in np.split(np.argsort(camera, kind="stable"), np.bincount(camera).cumsum()[:-1]):
            field[rows] = fit_field(
                places[rows], errors[rows], weights[rows], variance, 2.0 * self._sensor.warp.value
            )
        return field

    def _apply(self, first: int, field: Floats) -> None:
        rows, buffer = slice(first, first + len(field)), self._buffer
        position = buffer["position"][rows]
        position += buffer["warp"][rows]
        buffer["warp"][rows] = field
        position -= buffer["warp"][rows]
        buffer["detection"]["x"][rows], buffer["detection"]["y"][rows] = position.T


@kernel
def _match(
    given: Floats, field: Floats, forecast: Floats, near: Ints, variance: float
) -> tuple[Floats, Floats]:
    """Each detection's expected offset from the forecasts near it, and the chance that one is its own."""
    errors, weights, fits = np.zeros_like(given), np.zeros(len(given)), np.empty(near.shape[1])
    for track in range(len(forecast)):
        for k, row in enumerate(near[track]):
            dx, dy = (
                given[row, 0] - field[row, 0] - forecast[track, 0],
                given[row, 1] - field[row, 1] - forecast[track, 1],
            )
            fits[k] = np.exp(-0.5 * (dx * dx + dy * dy) / variance)
        total = fits.sum() + _MISSED
        for k, row in enumerate(near[track]):
            weights[row] += fits[k] / total
            for axis in range(2):
                errors[row, axis] += fits[k] / total * (given[row, axis] - forecast[track, axis])
    for row in range(len(given)):
        for axis in range(2):
            errors[row, axis] /= weights[row] + 1e-12
        weights[row] = min(weights[row], 1.0)
    return errors, weights


@kernel
def _off_track(
    detections: Records, predecessor: Ints, successor: Ints, first: int, end: int
) -> tuple[Floats, Floats]:
    """How far each row lies off the line through the two nearest in its track, and the weight of that."""
    errors, weights = np.zeros((end - first, 2)), np.zeros(end - first)
    for row in range(first, end):
        before, after = predecessor[row], successor[row]
        if before == NONE and after != NONE:
            before = successor[after]
        elif after == NONE and before != NONE:
            after = predecessor[before]
        a, b, here = detections[before], detections[after], detections[row]
        span = abs(a.scan - here.scan) + abs(b.scan - here.scan)
        if before != NONE and after != NONE and span <= _SPAN_SCANS and abs(b.t - a.t) < _SPAN_S:
            share = (here.t - a.t) / (b.t - a.t)
            errors[row - first, 0] = here.x - a.x - share * (b.x - a.x)
            errors[row - first, 1] = here.y - a.y - share * (b.y - a.y)
            weights[row - first] = (
                1.5 / (1.0 + share**2 + (1.0 - share) ** 2) * (1.0 if span == 2 else _UNEVEN)
            )
    return errors, weights
