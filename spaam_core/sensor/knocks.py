"""Decides which jumps of the picture last, so that the following frames inherit their correction.

Each jump is measured against frames that were corrected before, so errors would add up without bound if all
were inherited. Jitter is therefore not inherited at all. Jumps that come out of a calm are, and together make
an *upset*. What is left when it is over was a knock; a stale matrix slides away and leaves nothing.
Shifts are complex numbers here, x + iy in metres.
"""

import math
from dataclasses import dataclass

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Ints
from spaam_core.sensor.faults import Faults

# An upset begins with a jump of this many times the usual jitter, and of LARGE_M unless its vote was sure.
_JITTERS, LARGE_M = 5.0, 6.0
# Under more jitter than this, a sure vote may be the errors of the frames before, and is no sign of a knock.
_STEADY_M = 0.7
# It is over after a calm of this long and this many frames. One that goes on for longer is a moving camera.
_CALM_S, _CALM_FRAMES, _MAX_UPSET_S = 3.5, 4, 10.0
# A smaller shift, such as a lane's width less the noise, is not worth keeping or reporting.
_KNOCK_M = 2.0
# A knock fades with this time constant, since it may have been the feed's own registration coming right.
# Knocks add up to no more than _MAX_HELD_M, lest a registration that drifts and snaps back be carried away.
_KNOCK_FADES_S, _MAX_HELD_M = 900.0, 20.0
# Any other inherited shift is let go at this share a second, and at most at this share a frame.
_RELEASE_PER_S, _MAX_RELEASE = 0.075, 0.06
# One shift undoes another if at most this share is left.
_UNDONE = 0.35
# A slide takes at least this many frames. The velocity before it is taken over this long.
_SLIDE_FRAMES, _BEFORE_SLIDE_S = 3, 1.0
# Of the starts that explain a slide within this share as well as the best, the latest is right.
_AS_WELL = 0.05
# This bounds the search if a wrong clock makes the frames seem very dense.
_MAX_FRAMES_PER_S = 120.0


@dataclass
class Inherited:
    """The correction that each new frame starts with, and the upset that may be going on."""

    passing: complex = 0j  # which is soon let go
    held: complex = 0j  # from knocks
    before: complex = 0j  # what `passing` was when the upset began
    began_s: float = math.nan  # NaN in a calm
    last_jump_s: float = -math.inf
    jumps: float = 0  # in this upset
    furthest_m: float = 0.0  # that this upset has gone
    sure: float = 0  # 1 if its first vote was
    lost_s: float = 0.0  # the time of all the frames that were lost

    @property
    def net(self) -> complex:
        """The sum of this upset's jumps."""
        return 0j if math.isnan(self.began_s) else self.passing - self.before

    def advance(self, now_s: float, interval_s: float, faults: Faults) -> None:
        """Go on to the next frame: end the upset if it is over, and let the corrections fade."""
        if self._is_calm(now_s, interval_s) and not math.isnan(self.began_s):
            self._end_upset(faults)
        if not now_s - self.began_s <= max(_MAX_UPSET_S, 3 * _CALM_FRAMES * interval_s):
            self.began_s = math.nan
            self.passing *= 1.0 - min(_RELEASE_PER_S * interval_s, _MAX_RELEASE)
        self.held *= math.exp(-interval_s / _KNOCK_FADES_S)

    def takes(self, shift: complex, sure: bool, now_s: float, interval_s: float, jitter_m: float) -> bool:
        """Whether this jump is inherited, and no mere jitter."""
        sure = sure and jitter_m < _STEADY_M
        telling = abs(shift) > max(_JITTERS * jitter_m, 0.0 if sure else LARGE_M)
        undoes = abs(self.passing + shift) < _UNDONE * abs(self.passing)
        if math.isnan(self.began_s) and telling and (undoes or self._is_calm(now_s, interval_s)):
            self.before, self.began_s, self.sure = self.passing, now_s, sure
            self.jumps = self.furthest_m = 0
        if abs(shift) > 0.5 * _JITTERS * jitter_m:
            self.last_jump_s = now_s
        if math.isnan(self.began_s) or not (sure or telling or abs(self.net + shift) < abs(self.net)):
            return False
        self.passing += shift
        self.jumps += 1
        self.furthest_m = max(self.furthest_m, abs(self.net))
        return True

    @property
    def may_end_slide(self) -> bool:
        """Whether the upset has left enough that a part of a slide may have gone unnoticed."""
        return abs(self.net) > 0.5 * _KNOCK_M

    def slid_back(self) -> None:
        """This upset has only undone a slide that went unnoticed, so nothing of it is inherited."""
        self.passing, self.jumps = self.before, _SLIDE_FRAMES

    def _is_calm(self, now_s: float, interval_s: float) -> bool:
        return now_s - self.last_jump_s > max(_CALM_S, (_CALM_FRAMES + 0.5) * interval_s)

    def _end_upset(self, faults: Faults) -> None:
        net, self.began_s = self.net, math.nan
        if abs(net) < _UNDONE * self.furthest_m:
            if self.jumps >= _SLIDE_FRAMES and self.furthest_m > _KNOCK_M and self.sure:
                faults.note("stale_matrix")
        elif self.sure and abs(net) > _KNOCK_M and abs(self.passing) > abs(self.before):
            faults.note("knock")
            total = self.held + net
            self.held = total * min(1.0, max(_MAX_HELD_M, abs(net)) / (abs(total) + 1e-9))
            self.passing = self.before + total - self.held


def start_of_slide(buffer: Buffer, tails: Ints, shift: complex, interval_s: float) -> float | None:
    """When the tracks that end in `tails` began to slide together, if `shift` has just put them back.

    A slide of less than the noise in each frame passes the vote, and shows only in hindsight.
    """
    rate = min(1.0 / interval_s, _MAX_FRAMES_PER_S)
    lead = max(round(_BEFORE_SLIDE_S * rate), 2)
    chains, predecessor = [tails], np.append(buffer["predecessor"], NONE)
    for _ in range(round(_MAX_UPSET_S * rate) + lead):
        chains.append(predecessor[chains[-1]])
    rows = np.array(chains)
    rows = rows[(rows != NONE).sum(axis=1) >= 2]
    if len(rows) <= _SLIDE_FRAMES + lead:
        return None
    place = (buffer["position"][rows] + buffer["upset"][rows]) @ (1.0, 1j)
    time = np.where(rows != NONE, buffer["time"][rows], np.nan)
    starts, earlier = slice(_SLIDE_FRAMES, -lead), slice(_SLIDE_FRAMES + lead, None)
    with np.errstate(invalid="ignore"):
        velocity = (place[starts] - place[earlier]) / (time[starts] - time[earlier])
        span_s = time[0] - time[starts]
        slid = ((place[0] - place[starts]) / span_s - velocity) * (span_s + interval_s)
        slid[np.isnan(span_s + velocity)] = complex(np.nan, np.nan)
    left = np.abs(np.nanmedian(slid.real, axis=1) + 1j * np.nanmedian(slid.imag, axis=1) + shift) / abs(shift)
    if left.min() > _UNDONE:
        return None
    return float(np.nanmedian(time[starts][np.argmax(left <= left.min() + _AS_WELL)]))
