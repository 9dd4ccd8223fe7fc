"""Stops: a slow vehicle may go unseen, and come back just ahead, up to `max_stop_s` later."""

import math
from typing import NamedTuple

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import STOPPED
from spaam_core.cost.term import Absence, Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Ints
from spaam_core.motion.filter import bell, resumed
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import inlined, lean
from spaam_core.sensor.estimates import Average

_WAIT_SCALE_S = 8.0
_CREEP_M = 18.0
_PULL_AWAY_MPS = 2.2


class Stops(NamedTuple):
    share: float  # of slow vehicles that go unseen
    ahead_m: float = 2.7  # from the last detection before a stop to the first one after it
    spread_m: float = 1.5  # of that distance
    lane_change: float = 0.08  # the share that pulls away in another lane
    creep: float = 0.069  # the share that moves up the queue unseen

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        (density, after), m, dt, noise = outcome, link.m, link.dt, tracks.dynamics.noise
        if link.scans < 2 or m.seen < 3.0 or dt > tracks.max_stop_s:
            return outcome
        ex, ey = link.dx - m.x, link.dy - m.y
        ahead, aside = ex * m.ux + ey * m.uy - self.ahead_m, ey * m.ux - ex * m.uy
        lengthwise = (1.0 - self.creep) * _normal(ahead, self.spread_m**2 + 2.0 * noise)
        if ahead > 0.0:
            lengthwise += self.creep * 2.0 * _normal(ahead, _CREEP_M**2)
        lane = 2.0 * noise + 0.1 + 0.01 * ahead * ahead
        crosswise = (1.0 - self.lane_change) * _normal(aside, lane)
        crosswise += self.lane_change * _normal(aside, lane + 8.0)
        wait = tracks.interval_s / (2.7 * (dt + _WAIT_SCALE_S) * (1.0 + (dt / 60.0) ** 2)) * 1.5
        waiting = self.share * _slowness(tracks, m.vx * m.vx + m.vy * m.vy) * wait * lengthwise * crosswise
        if waiting > density:
            after = resumed(tracks.dynamics, m.seen, _PULL_AWAY_MPS * m.ux, _PULL_AWAY_MPS * m.uy, m.ux, m.uy)
        return density + waiting, after

    @inlined
    def end(self, tracks: Tracks, absence: Absence, chance: float) -> float:
        waited_s = min(tracks.newest_t - tracks.detections[absence.row].t, tracks.max_stop_s)
        root = math.sqrt(_WAIT_SCALE_S / (_WAIT_SCALE_S + waited_s))
        return chance + self.share * _slowness(tracks, absence.squared_speed) * root * root * root


class StopsTerm(Term):
    def start(self) -> None:
        self.share = Average(0.1, 100.0)

    def kernel(self) -> Stops:
        return Stops(self.share.value)

    def conclude(self, first: int, end: int) -> None:
        self.share.add(*_count(self.scans.tracks, first, end))
        _note_fates(self.scans.tracks, self.share.value, self.buffer["fate"], first, end)

    def remember(self, memory: Arrays) -> None:
        memory["sensor_stop_share"] = self.share.saved()

    def recall(self, memory: Arrays) -> None:
        self.share.recall(memory.get("sensor_stop_share"))


@lean
def _count(tracks: Tracks, first: int, end: int) -> tuple[float, float]:
    """How many slow vehicles went unseen for long, and how many there were."""
    vanished = slow = 0.0
    for row in range(first, end):
        if tracks.motion[row, 0] >= 4:
            weight = _slowness(tracks, tracks.motion[row, 3] ** 2 + tracks.motion[row, 4] ** 2)
            after, scan = tracks.successor[row], tracks.detections[row].scan
            slow += weight
            vanished += (weight > 0.2) * (after == NONE or tracks.detections[after].scan - scan > 3)
    return vanished, slow


@lean
def _note_fates(tracks: Tracks, share: float, fate: Ints, first: int, end: int) -> None:
    for row in range(first, end):
        after, scan = tracks.successor[row], tracks.detections[row].scan
        if tracks.motion[row, 0] >= 3 and (after == NONE or tracks.detections[after].scan - scan > 3):
            chance = share * _slowness(tracks, tracks.motion[row, 3] ** 2 + tracks.motion[row, 4] ** 2)
            fate[row] = STOPPED if chance > 0.02 else fate[row]


@inlined
def _slowness(tracks: Tracks, squared_speed: float) -> float:
    return 1.0 / (1.0 + (squared_speed / tracks.dynamics.stop_mps**2) ** 3)


@inlined
def _normal(error: float, variance: float) -> float:
    return bell(error * error / variance) / math.sqrt(variance)
