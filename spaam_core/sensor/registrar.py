"""Keeps the buffered frames registered to one another. `jumps.py` and `registration.py` estimate."""

import math
from collections import deque
from dataclasses import astuple, replace

import numpy as np

from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Arrays, Floats, Ints
from spaam_core.sensor.estimates import SensorEstimates
from spaam_core.sensor.faults import Faults
from spaam_core.sensor.freezes import is_frozen
from spaam_core.sensor.jumps import Jump, Vote, Voters, voters_among
from spaam_core.sensor.knocks import LARGE_M, Inherited, start_of_slide
from spaam_core.sensor.registration import find_stretches, fit_jitter, measure_noise, remainder
from spaam_core.sensor.warps import Warps

# This share of a jump that is mere jitter is corrected at once. The rest anchors the frames to the feed's own
# coordinates, since each correction is measured against frames that were corrected before.
_JITTER_GAIN = 0.85
# A sensor is shaky if its jitter has this share of the noise's variance. Every frame then gets a vote.
_SHAKY = 0.7
# After an outage of more than this, forecasts are too rough to vote.
_OUTAGE_S = 1.0
# So many tracks do not all lose their vehicles in one frame by chance.
_MANY_VOTERS = 4
# Frames stay at least this far apart in time.
_APART_S = 1e-4
# A fit moves a frame's time by at most this share of the way to its neighbour's.
_MAX_TIME_STEP = 0.3
# The errors that are expected of any frame: its shift, and its time as a share of the interval.
_JITTER_M, _SKEW_SHARE = 0.5, 0.05
# A move counts from this share of the noise's variance, and a change of time as a move at this speed.
_NOTICED, _USUAL_MPS = 0.1, 10.0


class Registrar:
    """An error is a frame's shift in x and y, and how much later than its timestamp it was taken."""

    def __init__(self, buffer: Buffer, sensor: SensorEstimates, faults: Faults) -> None:
        self._buffer, self._sensor, self._faults = buffer, sensor, faults
        buffer.add_column("given", np.float64, 2)  # each position before any correction
        buffer.add_column("upset", np.float32, 2)  # what an upset that was going on has taken off it
        self.warps = Warps(buffer, sensor)
        self._inherited = Inherited()
        self._past: deque[tuple[int, Inherited]] = deque()  # what each open frame inherited, by its ordinal
        self._jitter: dict[int, Floats] = {}  # what has been corrected beyond that, by scan
        self._fitted = 0
        self._voters = voters_among(buffer, 0, 0)
        self.frozen = self._was_in_place = False

    @property
    def shift(self) -> Floats:
        """What is taken off the positions of every new frame, in metres."""
        return _pair(self._inherited.passing + self._inherited.held)

    def is_frozen(self, first: int, corners: Floats | None) -> bool:
        """Whether a new frame, the rows from `first` on, repeats the last scan. Ask this before `admit`."""
        buffer, sensor = self._buffer, self._sensor
        buffer["given"][first:] = buffer["position"][first:] - buffer["steadied"][first:]
        previous = int(np.searchsorted(buffer["frame"], buffer["frame"][first - 1])) if first else 0
        self._voters = voters_among(buffer, previous, first)
        frozen = is_frozen(
            buffer, self._voters, first, corners, sensor.interval_s.value, sensor.noise.value**0.5
        )
        if frozen and not self.frozen:
            self._faults.note("freeze")
        self.frozen = frozen
        return frozen

    def admit(self, first: int) -> float:
        """Correct a new frame well enough to be linked. Returns the time of any frames lost before it."""
        buffer, sensor = self._buffer, self._sensor
        detections, interval_s = buffer["detection"], sensor.interval_s.value
        buffer["warp"][first:] = 0.0
        self._past.append((buffer.frames[-1].ordinal, replace(self._inherited)))
        while self._past[0][0] < buffer.frames[0].ordinal:
            self._past.popleft()
        self._inherited.advance(buffer.now, interval_s, self._faults)
        buffer["upset"][first:] = _pair(self._inherited.net)
        # The frame before may have been moved to a later time.
        overlap_s = max(detections[first - 1]["t"] + _APART_S - detections[first]["t"], 0.0) if first else 0.0
        self._correct(first, len(detections), np.append(self.shift, overlap_s))
        if not first or not self._follows_on(first):
            return 0.0
        if self.warps.active:
            self.warps.admit(first)
        jump = self._vote(first)
        if jump is None or (self.warps.active and not jump.lost_s and math.hypot(*jump.shift) < LARGE_M):
            return 0.0
        if jump.lost_s:
            self._faults.note("lost_frames")
            self._inherited.lost_s += jump.lost_s
            self._antedate(first, jump.lost_s)
        else:
            self._correct(first, len(detections), self._book(first, self._voters, jump))
        if self.warps.active:
            self.warps.admit(first)
        return jump.lost_s

    def memory(self) -> Arrays:
        """What the first open frame inherited, since a restored tracker takes the open frames again."""
        opening = self._buffer.frames_received - len(self._buffer.frames)
        then = next((state for ordinal, state in self._past if ordinal >= opening), self._inherited)
        final = slice(self._buffer.first_open)
        return {
            "jump": _pair(then.passing),
            "inherited": np.array(astuple(then), complex),
            "lost_since_s": np.array([self._inherited.lost_s - then.lost_s]),
            "corrected": (self._buffer["given"][final] - self._buffer["position"][final]).astype(np.float32),
        }

    def recall(self, memory: Arrays) -> None:
        """Resume from a `memory`, which may be an older one or another method's."""
        self._buffer["given"][:] = self._buffer["position"] + memory.get("corrected", 0.0)
        self._buffer["upset"][:] = 0.0
        self._inherited = Inherited(complex(*memory.get("jump", (0.0, 0.0))))
        if "inherited" in memory:
            saved = memory["inherited"]
            self._inherited = Inherited(*saved[:3].tolist(), *saved[3:].real.tolist())
            self._antedate(len(self._buffer), -float(memory["lost_since_s"][0]))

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

    def _follows_on(self, first: int) -> bool:
        """Whether the rows before a new frame are of the scan before it, with no outage between."""
        before, now = self._buffer["detection"][first - 1 : first + 1]
        outage_s = now["t"] - before["t"] - (now["watched"] - before["watched"])
        return bool(before["scan"] + 1 == now["scan"] and outage_s <= _OUTAGE_S)

    def _vote(self, first: int) -> Jump | None:
        buffer, sensor = self._buffer, self._sensor
        step_s = float(buffer["time"][first] - buffer["time"][first - 1])
        vote = Vote(self._voters, buffer["position"][first:], step_s, sensor.noise.value)
        shaky = sensor.jitter.value > _SHAKY * sensor.noise.value and not self.warps.active
        jump = vote.find_jump(sensor.interval_s.value, shaky, bool(self._inherited.net))
        many = min(len(self._voters.rows), len(buffer) - first) >= _MANY_VOTERS
        if jump is None and vote.astray and many and self._was_in_place and not self.warps.active:
            self._faults.note("unexplained_jump")
        self._was_in_place = many and vote.in_place
        return jump

    def _book(self, first: int, voters: Voters, jump: Jump) -> Floats:
        """Enter a jump as inherited or as jitter, and return the correction to make."""
        buffer, inherited, interval_s = self._buffer, self._inherited, self._sensor.interval_s.value
        scan, error = int(buffer["detection"][first]["scan"]), np.append(jump.shift, jump.late_s)
        jitter_m = math.sqrt(self._sensor.jitter.value)
        measured = self._sensor.jitter != SensorEstimates().jitter  # Until it is, any jump may be jitter.
        if not (
            measured and inherited.takes(complex(*jump.shift), jump.sure, buffer.now, interval_s, jitter_m)
        ):
            self._jitter[scan] = _JITTER_GAIN * error
            return self._jitter[scan]
        self._jitter[scan] = np.array([0.0, 0.0, jump.late_s])
        if inherited.may_end_slide:
            began_s = start_of_slide(buffer, voters.rows, complex(*jump.shift), interval_s)
            if began_s is not None:
                self._take_back(first, began_s, -jump.shift / (buffer["time"][first] - began_s))
                error[:2] -= _pair(inherited.net)
                inherited.slid_back()
        buffer["upset"][first:] = _pair(inherited.net)
        return error

    def _take_back(self, first: int, began_s: float, velocity: Floats) -> None:
        """Take a slide of this velocity out of the open rows before `first`."""
        buffer = self._buffer
        rows = slice(max(int(np.searchsorted(buffer["time"], began_s, "right")), buffer.first_open), first)
        buffer["position"][rows] -= (buffer["time"][rows, None] - began_s) * velocity - buffer["upset"][rows]
        buffer["upset"][rows] = 0.0
        buffer["detection"]["x"][rows], buffer["detection"]["y"][rows] = buffer["position"][rows].T
        buffer["motion"]["vx"][rows] -= velocity[0]
        buffer["motion"]["vy"][rows] -= velocity[1]

    def _antedate(self, end: int, by_s: float) -> None:
        """Make room for lost frames by moving the past back, so that the present keeps the feed's clock."""
        buffer, detections = self._buffer, self._buffer["detection"]
        for times in (buffer["time"], buffer["horizon"], detections["t"], detections["watched"]):
            times[:end] -= by_s

    def _correct(self, first: int, end: int, error: Floats) -> None:
        position, time = self._buffer["position"][first:end], self._buffer["time"][first:end]
        position -= error[:2]
        time += error[2]
        detections = self._buffer["detection"][first:end]
        detections["x"], detections["y"], detections["t"] = position[:, 0], position[:, 1], time


def _pair(shift: complex) -> Floats:
    return np.array([shift.real, shift.imag])
