"""Keeps the buffered frames registered to one another. `registration.py` has the estimators."""

import math

import numpy as np

from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Floats, Ints
from spaam_core.sensor.estimates import SensorEstimates
from spaam_core.sensor.registration import find_jump, find_stretches, fit_jitter, measure_noise, remainder
from spaam_core.sensor.warps import Warps

# Each correction is measured against frames that were corrected before, so errors would add up without
# bound. These three keep the frames anchored to the feed's own coordinates.
_JUMP_RELEASE = 0.06  # the share of a lasting jump that is let go each frame
_JITTER_GAIN = 0.85  # the share of any other jump that is corrected at once
_QUIET_SCANS = 4  # a jump lasts only if it comes this long after the previous one
# A smaller jump is jitter, which the next frame does not inherit.
_LASTING_JUMP_M = 6.0
# A fit moves a frame's time by at most this share of the way to its neighbour's.
_MAX_TIME_STEP = 0.3
# The errors that are expected of any frame: its shift, and its time as a share of the interval.
_JITTER_M, _SKEW_SHARE = 0.5, 0.05
# A move counts from this share of the noise's variance, and a change of time as a move at this speed.
_NOTICED, _USUAL_MPS = 0.1, 10.0


class Registrar:
    """An error is a frame's shift in x and y, and how much later than its timestamp it was taken."""

    def __init__(self, buffer: Buffer, sensor: SensorEstimates) -> None:
        self._buffer, self._sensor = buffer, sensor
        self.warps = Warps(buffer, sensor)
        self.jump = np.zeros(2)  # what is left of the lasting jumps
        self._last_jump_scan = self._fitted = 0
        self._jitter: dict[int, Floats] = {}  # what has been corrected beyond that, by scan

    def admit(self, first: int) -> None:
        """Correct a new frame, the rows from `first` on, well enough for it to be linked."""
        detections, sensor = self._buffer["detection"], self._sensor
        self._buffer["warp"][first:] = 0.0
        self.jump *= 1.0 - _JUMP_RELEASE
        # The frame before may have been moved to a later time.
        overlap_s = max(detections[first - 1]["t"] + 1e-4 - detections[first]["t"], 0.0) if first else 0.0
        self._correct(first, len(detections), np.append(self.jump, overlap_s))
        if (
            not first
            or detections[first - 1]["scan"] + 1 != detections[first]["scan"]
            or self._after_outage(first)
        ):
            return
        previous = int(np.searchsorted(self._buffer["frame"], self._buffer["frame"][first - 1]))
        noise, motion = sensor.noise.value, self._buffer["motion"]
        if self.warps.active:
            self.warps.admit(first)
        shaky = sensor.jitter.value > 0.7 * noise and not self.warps.active
        error = np.array(find_jump(detections, motion, previous, first, noise, shaky))
        if error.any() and not (self.warps.active and math.hypot(*error[:2]) < _LASTING_JUMP_M):
            self._correct(first, len(detections), self._book(int(detections[first]["scan"]), error))
            if self.warps.active:
                self.warps.admit(first)

    def fit(self, starts: Ints, fixed: int) -> bool:
        """Correct the frames that begin at rows `starts`, but for the first `fixed`; measure the noise.

        True if a frame that was fitted before has moved by a good part of the noise.
        """
        detections, sensor = self._buffer["detection"], self._sensor
        if was_warped := self.warps.active:
            self.warps.refit(starts[fixed:])
        stretches = find_stretches(detections, self._buffer["successor"], self._buffer["warp"], starts)
        scans, times = detections["scan"][starts[:-1]].tolist(), detections["t"][starts[:-1]]
        so_far = np.array([self._jitter.get(scan, np.zeros(3)) for scan in scans])
        change = np.zeros_like(so_far)
        if len(stretches.frame):
            shift_m = _JITTER_M + math.sqrt(sensor.jitter.value)
            prior = np.array([shift_m, shift_m, _SKEW_SHARE * sensor.interval_s.value])
            change = fit_jitter(stretches, so_far, prior, sensor.noise.value, fixed)
            room_s = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf))
            change[:, 2] = np.clip(change[:, 2], -_MAX_TIME_STEP * room_s, _MAX_TIME_STEP * room_s)
            change[0, 2] = max(change[0, 2], 0.0)  # It must stay after the final frames.
            for k in range(fixed, len(scans)):
                self._correct(starts[k], starts[k + 1], change[k])
            sensor.learn_jitter(np.diff((so_far + change)[:, :2], axis=0))
        self._jitter = dict(zip(scans, so_far + change, strict=True))
        if len(stretches.frame):
            left = remainder(stretches, change)
            self.warps.measure(stretches.frame, left + stretches.warp)
            if self.warps.active and not was_warped:  # The noise is measured once they are corrected.
                self.warps.refit(starts[fixed:])
                return True
            sensor.learn_noise(measure_noise(stretches, left), len(stretches.frame) // 2)
        refitted, self._fitted = np.array(scans) <= self._fitted, scans[-1]
        squares = change[refitted] ** 2 @ (1.0, 1.0, _USUAL_MPS**2)
        return was_warped or bool((squares > _NOTICED * sensor.noise.value).any())

    def _after_outage(self, first: int) -> bool:
        before, now = self._buffer["detection"][first - 1 : first + 1]
        return bool(now["t"] - before["t"] > now["watched"] - before["watched"] + 1.0)

    def _book(self, scan: int, error: Floats) -> Floats:
        """Enter a jump as lasting or as jitter, and return the correction to make."""
        size_m = math.hypot(*error[:2])
        large = size_m > max(_LASTING_JUMP_M, 5.0 * math.sqrt(self._sensor.jitter.value))
        undoes = math.hypot(*(self.jump + error[:2])) < 0.5 * math.hypot(*self.jump)
        if large and (undoes or scan - self._last_jump_scan > _QUIET_SCANS):
            self.jump += error[:2]
            self._jitter[scan] = error * (0.0, 0.0, 1.0)
        else:
            error = self._jitter[scan] = _JITTER_GAIN * error
        if size_m > 0.5 * _LASTING_JUMP_M:
            self._last_jump_scan = scan
        return error

    def _correct(self, first: int, end: int, error: Floats) -> None:
        position, time = self._buffer["position"][first:end], self._buffer["time"][first:end]
        position -= error[:2]
        time += error[2]
        detections = self._buffer["detection"][first:end]
        detections["x"], detections["y"], detections["t"] = position[:, 0], position[:, 1], time
