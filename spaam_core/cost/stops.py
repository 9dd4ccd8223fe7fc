"""Stops: a slow vehicle may go unseen, and come back just ahead, up to `max_stop_s` later.

Cars leave a queue in the order in which they joined it, since none drives through one that stands. So a wait
is over once others have been seen on the spot. A vehicle of any speed may also wait under cover, and come out
on its far side.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.cost.term import Absence, Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Floats
from spaam_core.ground.cells import scatter
from spaam_core.motion.filter import anywhere_ahead, from_step, load, normal, resumed
from spaam_core.motion.tracks import CONFIRMED, Tracks, drove_lately, may_stop, may_wait_covered, slowness
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.estimates import Average


class StopParameters(NamedTuple):
    first_share: float = 0.1  # of slow vehicles that go unseen, until the feed has shown its own
    share_weight: float = 100.0  # how many detections that is worth
    gain: float = 2.0  # the share is counted over all slow vehicles, and those that vanish are the slowest
    slow: float = 0.2  # a vehicle of less slowness that vanishes is not counted as stopping
    ahead_m: float = 4.5  # from the last detection before a stop to the first after it, until learnt
    spread: float = 7.0  # m², the variance of that distance, until learnt
    first_weight: float = 3.0  # how many stops those two are worth
    memory: float = 300.0  # they follow this many stops
    measured_sigmas: float = 2.65  # a stop that is further off is not measured
    most_spread: float = 16.0  # m²: the spread sets what is measured, and could otherwise feed on itself
    core: float = 0.68  # the share of the spread that is left without creeping, which is priced apart
    creep: float = 0.04  # the share that moves up the queue unseen
    creep_m: float = 9.0  # the standard deviation of that move
    heading: float = 0.1  # radians, the standard deviation of a stopping vehicle's heading
    lane: float = 0.1  # m², of its sideways move within a lane
    lane_change: float = 0.04  # the share that pulls away in another lane
    lane_spread: float = 8.0  # m², of that move
    wait_s: float = 30.0  # the scale of a wait: about a red light
    pull_away_mps: float = 2.2  # the speed at the first detection after it
    overrun: float = 0.15  # what is left of a wait for each detection on its spot
    spot_length_m: float = 2.8  # half the length of that spot
    spot_width_m: float = 1.3  # and half its width
    in_outage: float = 0.2  # the share of vehicles that come to a stop in an outage
    outage_travel: float = 0.3  # the standard deviation of how far they get, as a share of a steady drive
    covered: float = 0.2  # the share of detections at the edge of cover after which a vehicle waits under it
    cover_m: float = 45.0  # it comes out within this distance
    cover_wait_s: float = 20.0  # half the mean of such a wait


class Stops(NamedTuple):
    parameters: StopParameters
    passed: Floats  # seconds after each row at which a first and a second detection lay on its spot
    share: float  # of slow vehicles that go unseen
    blindness: float  # the chance that the detector loses a vehicle that stands
    ahead_m: float  # from the last detection before a stop to the first one after it
    spread: float  # m², of that distance

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        (density, after), m, given = outcome, link.m, self.parameters
        watched_s = tracks.detections[link.head].watched - tracks.detections[link.tail].watched
        if (
            (link.scans < 2 and link.dt < watched_s + 1.0)
            or m.seen < CONFIRMED
            or watched_s > tracks.max_stop_s
        ):
            return outcome
        # The wait has the density of a half Student's t with two degrees of freedom.
        wait = tracks.interval_s * given.wait_s**2 / math.sqrt(given.wait_s**2 + link.dt**2) ** 3
        stopped = wait * _on_the_spot(self, tracks, link, link.dt - watched_s)
        if stopped > density:
            speed = given.pull_away_mps
            after = resumed(tracks.dynamics, m.seen, speed * m.ux, speed * m.uy, m.ux, m.uy)
        density += stopped
        if may_wait_covered(tracks, m, link.tail):
            # A gamma distribution's hazard rises, so the vehicle that has waited longest comes out first.
            age = watched_s / given.cover_wait_s
            wait = tracks.interval_s / given.cover_wait_s * age * math.exp(-age)
            covered = given.covered * wait * anywhere_ahead(m, link.dx, link.dy, given.cover_m)
            if covered > density:
                drive_s = math.hypot(link.dx, link.dy) / tracks.dynamics.coasting.usual_mps + 1.0
                doubt_mps = tracks.dynamics.unknown_mps
                after = from_step(tracks.dynamics, m.seen, link.dx, link.dy, drive_s, doubt_mps)
            density += covered
        return density, after

    @inlined
    def end(self, tracks: Tracks, absence: Absence, chance: float) -> float:
        last, given = tracks.detections[absence.row], self.parameters
        waited_s = min(tracks.newest_watched - last.watched, tracks.max_stop_s)
        stands = self.share * slowness(tracks, absence.m) * _undisturbed(self, absence.row, np.inf)
        if tracks.newest_t - last.t > tracks.newest_watched - last.watched + 1.0:
            stands += given.in_outage * self.blindness
        chance += stands * (1.0 - waited_s / math.sqrt(given.wait_s**2 + waited_s**2))
        if may_wait_covered(tracks, absence.m, absence.row):
            age = waited_s / given.cover_wait_s
            chance += given.covered * (1.0 + age) * math.exp(-age)
        return chance


class StopsTerm(Term):
    """Adds to a link's density that of a stop, and to an end's chance that the vehicle still waits."""

    parameters = StopParameters()

    def start(self) -> None:
        given = self.parameters
        self.buffer.add_column("passed", np.float32, 2)
        self.means = {
            "share": Average(given.first_share, given.share_weight),
            "ahead": Average(given.ahead_m, given.first_weight),
            "spread": Average(given.spread, given.first_weight),
        }

    def kernel(self) -> Stops:
        given = self.parameters
        share, ahead_m, spread = (mean.value for mean in self.means.values())
        # A detector that sees standing vehicles loses them only as it loses any.
        blindness = max(self.scans.sensor.blindness, self.scans.sensor.miss_rate.value)
        spread = given.core * min(max(spread, 1.0), given.most_spread)
        stops = Stops(
            given, self.buffer["passed"], given.gain * share * blindness, blindness, ahead_m, spread
        )
        return self.typed(stops)

    def admit(self, first: int) -> None:
        self.buffer["passed"][first:] = np.inf
        # Where standing vehicles are detected, a detection on the spot is most likely the vehicle itself.
        if self.scans.sensor.blindness > self.scans.sensor.miss_rate.value:
            _note_passes(self.scans.tracks, self.kernel(), first)

    def conclude(self, first: int, end: int) -> None:
        vanished, slow, count, ahead, squares = _measure(self.scans.tracks, self.kernel(), first, end)
        self.means["share"].add(vanished, slow)
        self.means["ahead"].add(ahead, count, self.parameters.memory)
        self.means["spread"].add(squares, count, self.parameters.memory)

    def remember(self, memory: Arrays) -> None:
        memory |= {f"sensor_stop_{name}": mean.saved() for name, mean in self.means.items()}
        memory["stop_passes"] = self.buffer["passed"][: self.buffer.first_open].astype(np.float16)

    def recall(self, memory: Arrays) -> None:
        for name, mean in self.means.items():
            mean.recall(memory.get(f"sensor_stop_{name}"))
        self.buffer["passed"][:] = memory.get("stop_passes", np.inf)


@inlined
def vanishes(tracks: Tracks, row: int) -> bool:
    """Whether the vehicle goes unseen after this row for longer than misses would explain."""
    after = tracks.successor[row]
    return after == NONE or tracks.detections[after].scan - tracks.detections[row].scan > CONFIRMED


@inlined
def _on_the_spot(stops: Stops, tracks: Tracks, link: Link, outage_s: float) -> float:
    """The chance of a stop, times the density (per m²) of pulling away at the link's head."""
    m, given = link.m, stops.parameters
    ex, ey = link.dx - m.x, link.dy - m.y
    ahead, aside = ex * m.ux + ey * m.uy - stops.ahead_m, ey * m.ux - ex * m.uy
    lengthwise = (
        (1.0 - given.creep) * normal(ahead, stops.spread) * _undisturbed(stops, link.tail, link.dt - 1.0)
    )
    lengthwise += given.creep * 2.0 * normal(ahead, given.creep_m**2) * (ahead > 0.0)
    lengthwise *= stops.share * slowness(tracks, m)
    if outage_s > 1.0 and ahead > 0.0:
        travel_m = given.outage_travel * (math.hypot(m.vx, m.vy) + given.pull_away_mps) * outage_s
        lengthwise += given.in_outage * stops.blindness * normal(ahead - 0.5 * travel_m, travel_m**2)
    lane = 2.0 * tracks.dynamics.noise + given.lane + (given.heading * ahead) ** 2
    crosswise = (1.0 - given.lane_change) * normal(aside, lane)
    crosswise += given.lane_change * normal(aside, lane + given.lane_spread)
    return lengthwise * crosswise


@inlined
def _undisturbed(stops: Stops, row: int, until_s: float) -> float:
    """What is left of a wait after this row, for the detections on its spot before this time."""
    overrun = stops.parameters.overrun
    first, second = stops.passed[row, 0] < until_s, stops.passed[row, 1] < until_s
    return (overrun if first else 1.0) * (overrun if second else 1.0)


@kernel
def _note_passes(tracks: Tracks, stops: Stops, first: int) -> None:
    """Note which of the spots on which vehicles may stand unseen hold one of the rows from `first` on."""
    passed, given = stops.passed, stops.parameters
    side_m, buckets = 2.0 * math.hypot(given.spot_length_m, given.spot_width_m), 2 * (len(passed) - first)
    latest, earlier = np.full(buckets, NONE, np.int32), np.empty(len(passed) - first, np.int32)
    for row in range(first, len(passed)):  # A chain of rows for each square of a hashed grid.
        here = tracks.detections[row]
        bucket = (scatter(math.floor(here.y / side_m)) + math.floor(here.x / side_m)) % buckets
        earlier[row - first], latest[bucket] = latest[bucket], row
    for row in range(first):
        waits = (tracks.horizon[row] > tracks.newest_t) & (tracks.successor[row] == NONE)
        last = tracks.detections[row]
        if not waits or last.parked or not may_stop(tracks, load(tracks.motion, row)):
            continue
        # For a second or so, a detection on the spot may be the vehicle's own.
        if passed[row, 1] < np.inf or tracks.newest_t - last.t <= 1.0 + 0.5 * tracks.interval_s:
            continue
        ux, uy = tracks.motion[row].ux, tracks.motion[row].uy
        x, y, taken = last.x + 0.5 * stops.ahead_m * ux, last.y + 0.5 * stops.ahead_m * uy, False
        line, column = math.floor(y / side_m - 0.5), math.floor(x / side_m - 0.5)
        for up, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
            other = latest[(scatter(line + up) + column + right) % buckets]
            while other != NONE and not taken:
                dx, dy = tracks.detections[other].x - x, tracks.detections[other].y - y
                taken = (
                    abs(dx * ux + dy * uy) < given.spot_length_m
                    and abs(dy * ux - dx * uy) < given.spot_width_m
                )
                other = earlier[other - first]
        if taken:
            passed[row, int(passed[row, 0] < np.inf)] = tracks.newest_t - last.t


@lean
def _measure(tracks: Tracks, stops: Stops, first: int, end: int) -> tuple[float, float, float, float, float]:
    """How many slow vehicles went unseen, and how many there were.

    Then the number of links across stops, and the sums of their lengths and of their squared errors.
    """
    given = stops.parameters
    vanished = slow = count = total = squares = 0.0
    for row in range(first, end):
        if tracks.detections[row].parked or tracks.motion[row].seen <= CONFIRMED:
            continue
        weight = slowness(tracks, load(tracks.motion, row)) * drove_lately(tracks, row)
        slow += weight
        vanished += weight > given.slow and vanishes(tracks, row)
        tail = tracks.predecessor[row]
        a, b = tracks.detections[tail], tracks.detections[row]
        waited = tail != NONE and b.watched - a.watched > tracks.dynamics.coast_missed_s
        if waited and may_stop(tracks, load(tracks.motion, tail)):
            ahead = (b.x - a.x) * tracks.motion[tail].ux + (b.y - a.y) * tracks.motion[tail].uy
            if (ahead - stops.ahead_m) ** 2 < given.measured_sigmas**2 * stops.spread:
                count += 1.0
                total += ahead
                squares += (ahead - stops.ahead_m) ** 2
    return vanished, slow, count, total, squares
