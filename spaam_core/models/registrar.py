"""Keeps the buffered frames registered to one another. `registration.py` has the estimators."""

import math

import numpy as np

from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Floats, Ints
from spaam_core.models.registration import find_jump, find_stretches, fit_jitter, measure_noise
from spaam_core.models.sensor import Sensor
from spaam_core.models.sites import Links
from spaam_core.models.tuning import Tuning

# Each correction is measured against frames that were corrected before, so errors would add up without
# bound. These three keep the frames anchored to the feed's own coordinates.
_JUMP_RELEASE = 0.06  # the share of a lasting jump that is let go each frame
_JITTER_GAIN = 0.85  # the share of any other jump that is corrected at once
_QUIET_LOOKS = 4  # a jump lasts only if it comes this long after the previous one
# A smaller jump is jitter, which the next frame does not inherit.
_LASTING_JUMP_M = 6.0
# A fit moves a frame's time by at most this share of the way to its neighbour's.
_MAX_TIME_STEP = 0.3


class Registrar:
    """An error is a frame's shift in x and y, and how much later than its timestamp it was taken."""

    def __init__(self, buffer: Buffer, sensor: Sensor, tuning: Tuning) -> None:
        self._buffer, self._sensor, self._tuning = buffer, sensor, tuning
        self.jump = np.zeros(2)  # what is left of the lasting jumps
        self._last_jump_look = 0
        self._jitter: dict[int, Floats] = {}  # what has been corrected beyond that, by look

    def admit(self, first: int) -> None:
        """Correct a new frame, the rows from `first` on, well enough for it to be linked."""
        sites, sensor = self._buffer["site"], self._sensor
        self.jump *= 1.0 - _JUMP_RELEASE
        # The frame before may have been moved to a later time.
        overlap_s = max(sites[first - 1]["t"] + 1e-4 - sites[first]["t"], 0.0) if first else 0.0
        self._correct(first, len(sites), np.append(self.jump, overlap_s))
        if not first or not self._tuning.registration or sites[first - 1]["look"] + 1 != sites[first]["look"]:
            return
        previous = int(np.searchsorted(self._buffer["frame"], self._buffer["frame"][first - 1]))
        shaky = sensor.jitter.value > 0.7 * sensor.noise.value
        error = np.array(find_jump(sites, self._buffer["motion"], previous, first, sensor.noise.value, shaky))
        if error.any():
            self._correct(first, len(sites), self._book(int(sites[first]["look"]), error))

    def fit(self, links: Links, starts: Ints, fixed: int) -> None:
        """Correct the frames that begin at rows `starts`, but for the first `fixed`; measure the noise."""
        sites, sensor, tuning = self._buffer["site"], self._sensor, self._tuning
        stretches = find_stretches(sites, links, starts)
        looks, times = sites["look"][starts[:-1]].tolist(), sites["t"][starts[:-1]]
        so_far = np.array([self._jitter.get(look, np.zeros(3)) for look in looks])
        change = np.zeros_like(so_far)
        if len(stretches.frame) and tuning.registration:
            shift_m = tuning.jitter_m + math.sqrt(sensor.jitter.value)
            prior = np.array([shift_m, shift_m, tuning.skew_share * sensor.interval_s.value])
            change = fit_jitter(stretches, so_far, prior, sensor.noise.value, fixed)
            room_s = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf))
            change[:, 2] = np.clip(change[:, 2], -_MAX_TIME_STEP * room_s, _MAX_TIME_STEP * room_s)
            change[0, 2] = max(change[0, 2], 0.0)  # It must stay after the final frames.
            for k in range(fixed, len(looks)):
                self._correct(starts[k], starts[k + 1], change[k])
            sensor.learn_jitter(np.diff((so_far + change)[:, :2], axis=0))
        self._jitter = dict(zip(looks, so_far + change, strict=True))
        if len(stretches.frame):
            sensor.learn_noise(measure_noise(stretches, change), len(stretches.frame) // 2)

    def _book(self, look: int, error: Floats) -> Floats:
        """Enter a jump as lasting or as jitter, and return the correction to make."""
        size_m = math.hypot(*error[:2])
        large = size_m > max(_LASTING_JUMP_M, 5.0 * math.sqrt(self._sensor.jitter.value))
        undoes = math.hypot(*(self.jump + error[:2])) < 0.5 * math.hypot(*self.jump)
        if large and (undoes or look - self._last_jump_look > _QUIET_LOOKS):
            self.jump += error[:2]
            self._jitter[look] = error * (0.0, 0.0, 1.0)
        else:
            error = self._jitter[look] = _JITTER_GAIN * error
        if size_m > 0.5 * _LASTING_JUMP_M:
            self._last_jump_look = look
        return error

    def _correct(self, first: int, end: int, error: Floats) -> None:
        position, time = self._buffer["position"][first:end], self._buffer["time"][first:end]
        position -= error[:2]
        time += error[2]
        sites = self._buffer["site"][first:end]
        sites["x"], sites["y"], sites["t"] = position[:, 0], position[:, 1], time
