"""Stops: a slow vehicle may go unseen, and come back just ahead, up to `max_stop_s` later.

Cars leave a queue in the order in which they joined it, since none drives through one that stands. So a wait
is over once others have been seen on the spot.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import STOPPED
from spaam_core.cost.term import Absence, Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Floats, Ints
from spaam_core.motion.filter import load, normal, resumed
from spaam_core.motion.tracks import Tracks, may_stop, slowness
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.estimates import Average

_WAIT_SCALE_S = 8.0
# A slow vehicle that is unseen for more scans has likely stopped.
_MOST_MISSED = 3
# m². Stops are measured within a multiple of their spread, which could otherwise feed on itself.
_MAX_SPREAD = 16.0
# Half the length and half the width of the spot on which a vehicle stands.
_SPOT_M = 2.8, 1.3


class Stops(NamedTuple):
    passed: Floats  # seconds after each row at which a first and a second detection lay on its spot
    share: float  # of slow vehicles that go unseen
    blindness: float
    ahead_m: float  # from the last detection before a stop to the first one after it
    spread: float  # m², of that distance
    lane_change: float = 0.08  # the share that pulls away in another lane
    creep: float = 0.04  # the share that moves up the queue unseen
    creep_m: float = 9.0
    pull_away_mps: float = 2.2
    overrun: float = 0.15  # what is left of a wait for each detection on its spot
    in_outage: float = 0.2  # the share of vehicles that come to a stop in an outage

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        (density, after), m, dt, noise = outcome, link.m, link.dt, tracks.dynamics.noise
        watched_s = tracks.detections[link.head].watched - tracks.detections[link.tail].watched
        if (link.scans < 2 and dt < watched_s + 1.0) or m.seen < 3.0 or watched_s > tracks.max_stop_s:
            return outcome
        ex, ey = link.dx - m.x, link.dy - m.y
        ahead, aside = ex * m.ux + ey * m.uy - self.ahead_m, ey * m.ux - ex * m.uy
        near = (1.0 - self.creep) * normal(ahead, self.spread) * _undisturbed(self, link.tail, dt - 1.0)
        lengthwise = near + self.creep * 2.0 * normal(ahead, self.creep_m**2) * (ahead > 0.0)
        lengthwise *= self.share * slowness(tracks, m)
        if dt > watched_s + 1.0 and ahead > 0.0:
            reach_m = (math.sqrt(m.vx * m.vx + m.vy * m.vy) + 3.0) * (dt - watched_s)
            lengthwise += (
                self.in_outage * self.blindness * normal(ahead - 0.2 * reach_m, (0.3 * reach_m) ** 2)
            )
        lane = 2.0 * noise + 0.1 + 0.01 * ahead * ahead
        crosswise = (1.0 - self.lane_change) * normal(aside, lane)
        crosswise += self.lane_change * normal(aside, lane + 8.0)
        wait = tracks.interval_s / (1.8 * (watched_s + _WAIT_SCALE_S) * (1.0 + (dt / 60.0) ** 2))
        if wait * lengthwise * crosswise > density:
            speed = self.pull_away_mps
            after = resumed(tracks.dynamics, m.seen, speed * m.ux, speed * m.uy, m.ux, m.uy)
        return density + wait * lengthwise * crosswise, after

    @inlined
    def end(self, tracks: Tracks, absence: Absence, chance: float) -> float:
        last = tracks.detections[absence.row]
        waited_s = min(tracks.newest_watched - last.watched, tracks.max_stop_s)
        root = math.sqrt(_WAIT_SCALE_S / (_WAIT_SCALE_S + waited_s))
        stands = self.share * slowness(tracks, absence.m) * _undisturbed(self, absence.row, np.inf)
        if tracks.newest_t - last.t > waited_s + 1.0:
            stands += self.in_outage * self.blindness
        return chance + stands * root * root * root


class StopsTerm(Term):
    # The share is counted for all slow vehicles, and those that vanish are the slowest of them.
    gain = 2.0
    # The learnt spread includes creeping, which is priced apart.
    core = 0.55

    def start(self) -> None:
        self.buffer.add_column("passed", np.float32, 2)
        self.means = {"share": Average(0.1, 100.0), "ahead": Average(4.5, 3.0), "spread": Average(7.0, 3.0)}

    def kernel(self) -> Stops:
        share, ahead_m, spread = (mean.value for mean in self.means.values())
        # A detector that sees standing vehicles loses them only as it loses any.
        blindness = max(self.scans.sensor.blindness, self.scans.sensor.miss_rate.value)
        return Stops(
            self.buffer["passed"],
            self.gain * share * blindness,
            blindness,
            ahead_m,
            self.core * min(spread, _MAX_SPREAD) + 0.5,
        )

    def admit(self, first: int) -> None:
        self.buffer["passed"][first:] = np.inf
        if self.scans.sensor.blindness > 0.1:
            _note_passes(self.scans.tracks, self.buffer["passed"], first, 0.5 * self.means["ahead"].value)

    def conclude(self, first: int, end: int) -> None:
        tracks, stops = self.scans.tracks, self.kernel()
        self.means["share"].add(*_count(tracks, stops, self.buffer["fate"], first, end))
        count, ahead, squares = _measure(tracks, stops, first, end)
        self.means["ahead"].add(ahead, count, 300)
        self.means["spread"].add(squares, count, 300)

    def remember(self, memory: Arrays) -> None:
        memory |= {f"sensor_stop_{name}": mean.saved() for name, mean in self.means.items()}
        memory["stop_passes"] = self.buffer["passed"][: self.buffer.first_open].astype(np.float16)

    def recall(self, memory: Arrays) -> None:
        for name, mean in self.means.items():
            mean.recall(memory.get(f"sensor_stop_{name}"))
        self.buffer["passed"][:] = memory.get("stop_passes", np.inf)


@inlined
def _undisturbed(stops: Stops, row: int, until_s: float) -> float:
    first, second = stops.passed[row, 0] < until_s, stops.passed[row, 1] < until_s
    return (stops.overrun if first else 1.0) * (stops.overrun if second else 1.0)


@inlined
def _vanishes(tracks: Tracks, row: int) -> bool:
    after = tracks.successor[row]
    return after == NONE or tracks.detections[after].scan - tracks.detections[row].scan > _MOST_MISSED


@kernel
def _note_passes(tracks: Tracks, passed: Floats, first: int, ahead_m: float) -> None:
    """Note which of the spots on which vehicles may stand unseen hold one of the rows from `first` on."""
    side_m, mask = 2.0 * _SPOT_M[0] + 1.0, 65535
    latest, earlier = np.full(mask + 1, NONE, np.int32), np.empty(len(passed) - first, np.int32)
    for row in range(first, len(passed)):  # A chain of rows for each square.
        here = tracks.detections[row]
        bucket = (math.floor(here.x / side_m) + 977 * math.floor(here.y / side_m)) & mask
        earlier[row - first], latest[bucket] = latest[bucket], row
    for row in range(first):
        waits = (tracks.horizon[row] > tracks.newest_t) & (tracks.successor[row] == NONE)
        last = tracks.detections[row]
        if not (waits and may_stop(tracks, load(tracks.motion, row))):
            continue
        if passed[row, 1] < np.inf or tracks.newest_t - last.t < 1.5:
            continue
        ux, uy = tracks.motion[row].ux, tracks.motion[row].uy
        x, y, taken = last.x + ahead_m * ux, last.y + ahead_m * uy, False
        for k in range(4):
            other = latest[
                (math.floor(x / side_m - 0.5) + k % 2 + 977 * (math.floor(y / side_m - 0.5) + k // 2)) & mask
            ]
            while other != NONE and not taken:
                dx, dy = tracks.detections[other].x - x, tracks.detections[other].y - y
                taken = abs(dx * ux + dy * uy) < _SPOT_M[0] and abs(dy * ux - dx * uy) < _SPOT_M[1]
                other = earlier[other - first]
        if taken:
            passed[row, int(passed[row, 0] < np.inf)] = tracks.newest_t - last.t


@lean
def _count(tracks: Tracks, stops: Stops, fate: Ints, first: int, end: int) -> tuple[float, float]:
    """How many slow vehicles went unseen for long, and how many there were. Note those that likely wait."""
    vanished = slow = 0.0
    for row in range(first, end):
        if tracks.motion[row].seen >= 4:
            weight = slowness(tracks, load(tracks.motion, row))
            slow += weight
            if weight > 0.2 and _vanishes(tracks, row):
                vanished += 1.0
                fate[row] = STOPPED if stops.share * weight > 0.04 and stops.blindness > 0.5 else fate[row]
    return vanished, slow


@lean
def _measure(tracks: Tracks, stops: Stops, first: int, end: int) -> tuple[float, float, float]:
    """The weight of the links across stops, and the sums of their lengths and of their squared errors."""
    count = total = squares = 0.0
    for row in range(first, end):
        tail = tracks.predecessor[row]
        a, b = tracks.detections[tail], tracks.detections[row]
        if tail != NONE and b.watched - a.watched > 4.0 and may_stop(tracks, load(tracks.motion, tail)):
            ahead = (b.x - a.x) * tracks.motion[tail].ux + (b.y - a.y) * tracks.motion[tail].uy
            if (ahead - stops.ahead_m) ** 2 < 7.0 * stops.spread:
                count, total, squares = count + 1.0, total + ahead, squares + (ahead - stops.ahead_m) ** 2
    return count, total, squares
