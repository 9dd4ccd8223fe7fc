"""Gaps, ends and births: how often vehicles vanish and appear, in this feed and in each place and heading.

A vehicle that vanishes was missed, has gone under cover, or has left. Where the view ends, most leave and
most that appear are new, so that joining the two gains nothing. Where it goes on, few do.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.association.interface import BIRTHS
from spaam_core.buffer.graph import NONE
from spaam_core.cost.term import Absence, Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Floats, Ints, Records
from spaam_core.ground.cells import Cells, claim, faded, locate, with_room
from spaam_core.ground.view import HEADINGS, goes_on, heading, places_from, remember_places
from spaam_core.motion.filter import load
from spaam_core.motion.tracks import CONFIRMED, ESTABLISHED, Tracks, chain_reaches, slowness
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.estimates import Average
from spaam_core.sensor.footprints import Sight, is_new_ground, scans_outside

# Gaps longer than this many scans are all alike.
_MAX_SCANS = 1024
_SCANS = np.arange(_MAX_SCANS + 1.0)


class GapParameters(NamedTuple):
    """A share is of tracked detections: that a vehicle vanishes after one, or appears with it."""

    first_share: float = 0.01  # of ends and of births, until the feed has shown its own
    first_hidden: float = 0.004  # the same for vehicles that vanish where the view goes on
    first_weight: float = 100.0  # how many detections the first share is worth
    hidden_weight: float = 500.0  # the same for cover, which is rarer; also the returns that are remembered
    memory: float = 20_000.0  # the feed's shares follow this many detections
    least_share: float = 0.0015  # of ends and of births, so that neither is ever ruled out
    most_share: float = 0.02  # the most, or broken tracks would make further breaks cheap
    prior: float = 4.0  # the feed's shares count as so many detections in each place
    own_events: float = 0.9  # taken off a place's count, so that a track's own end does not excuse itself
    floor: float = 0.3  # of the feed's shares, that is left in any place
    inner: float = 0.01  # the share of vehicles that leave or enter where the view goes on
    slow_edge: float = 0.7  # and of the slow ones that do where it seems to end
    young_ends: float = 0.004  # the most for a young track, lest clutter make tracks where the view ends
    bridges: float = 4e-4  # the least share of fast vehicles that hide, whatever the detector
    least_cover: float = 0.15  # times the miss rate to the power 1.5: a good detector must show its cover
    unlinked: float = 1.5  # for each return from cover that is linked, so many are taken to happen
    most_returns: float = 0.6  # the largest share of hidden vehicles that is expected back
    cover_s: float = 10.2  # the scale of the time under cover, until the feed has shown its own
    least_cover_s: float = 7.5  # its least, since a short one would hide the longer gaps that raise it
    cover_weight: float = 10.0  # how many returns the first scale is worth
    rare_misses: float = 0.002  # a run of misses that is rarer than this counts as vanishing
    moving_mps: float = 1.5  # a slower link across a gap is a stop, which `stops.py` prices
    new_at_start: float = 0.7  # the share of vehicles that are new in a feed's first scan
    new_in_view: float = 0.05  # the same after an outage, and on ground that has just come into view
    new_decay: float = 0.2  # what is left of either in the next scan, for the vehicles that were missed


# The time under cover has a Lomax distribution of this shape, whose scale is taken as so many times the mean.
_SHAPE = 3


class Gaps(NamedTuple):
    parameters: GapParameters
    places: Records
    slot: Ints  # of each row's place
    sight: Sight
    missed: Floats  # by scans since a detection: the chance that misses alone last longer
    covered: Floats  # the same for cover
    # The feed's shares of detections after which a vehicle leaves or hides, and that start a track.
    ends: float
    covers: float
    births: float
    returns: float  # of the vehicles that hide, the share that comes back
    most_missed: int  # a gap of more scans is no run of misses

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if link.scans == 1 and link.m.seen >= 2.0:
            return outcome[0] * (1.0 - self.missed[1]), outcome[1]
        tail, place = tracks.detections[link.tail], self.places[self.slot[link.tail]]
        unseen = scans_outside(self.sight, tail, link.dx / link.dt, link.dy / link.dt, link.scans - 1)
        scans = min(link.scans - unseen, _MAX_SCANS)
        chance = self.missed[scans - 1] - self.missed[scans]
        if link.m.seen < 2.0:  # The birth was priced before its heading was known.
            way = heading(link.dx, link.dy)
            chance *= _share(self, place.entered[way], place.visits[way], self.births) / _births(self, place)
        else:
            cover = _cover(self, place, heading(link.m.ux, link.m.uy))
            cover += self.parameters.bridges * (1.0 - slowness(tracks, link.m))
            chance += cover * (self.covered[scans - 1] - self.covered[scans])
        return outcome[0] * chance, outcome[1]

    @inlined
    def end(self, tracks: Tracks, absence: Absence, chance: float) -> float:
        last, m = tracks.detections[absence.row], absence.m
        scans = tracks.newest_scan - last.scan
        if scans == 0:
            return 1.0
        scans = min(scans - scans_outside(self.sight, last, m.vx, m.vy, scans), _MAX_SCANS)
        place, way = self.places[self.slot[absence.row]], heading(m.ux, m.uy)
        leaves = _share(self, place.left[way], place.visits[way], self.ends)
        leaves = leaves if m.seen >= ESTABLISHED else min(leaves, self.parameters.young_ends)
        return chance + leaves + self.missed[scans] + _cover(self, place, way) * self.covered[scans]


class GapsTerm(Term):
    """Scales a link by the chance of its gap, and gives the chances of an end and of a birth."""

    parameters = GapParameters()

    def start(self) -> None:
        given = self.parameters
        self.buffer.add_column("place", np.int32)
        self.places = places_from({})
        self.means = {
            "vanished": Average(given.first_share, given.first_weight),
            "appeared": Average(given.first_share, given.first_weight),
            "hid": Average(given.first_hidden, given.hidden_weight),
            "returned": Average(0.0, given.hidden_weight),
            "cover_s": Average(given.cover_s / _SHAPE, given.cover_weight),
        }
        self._lasting, self._most_missed = np.ones((2, _MAX_SCANS + 1)), 2

    @property
    def cover_s(self) -> float:
        """The scale of the time that this feed's vehicles spend under cover."""
        return max(_SHAPE * self.means["cover_s"].value, self.parameters.least_cover_s)

    def kernel(self) -> Gaps:
        given = self.parameters
        vanished, appeared, hid, returned, _ = (mean.value for mean in self.means.values())
        missed, covered = self._lasting
        covers = max(given.unlinked * returned, given.least_cover * math.sqrt(missed[1] ** 3))
        ends = min(max(vanished - returned, given.least_share), given.most_share)
        births = min(max(appeared, given.least_share), given.most_share)
        returns = min(covers / (hid + 1e-9), given.most_returns)
        tables = self.places.records, self.buffer["place"], self.scans.footprints.sight, missed, covered
        return self.typed(Gaps(given, *tables, ends, covers, births, returns, self._most_missed))

    def admit(self, first: int) -> None:
        miss_rate = self.scans.tracks.miss_rate
        lasts = 1.0 / (1.0 + _SCANS * (self.scans.sensor.interval_s.value / self.cover_s))
        missed = np.exp(np.maximum(_SCANS * math.log(miss_rate), math.log(1e-90)))
        self._lasting = np.array([missed, lasts * lasts * lasts])
        self._most_missed = 2 + sum(miss_rate**run > self.parameters.rare_misses for run in (2, CONFIRMED))

    def rate(self, first: int, end: int, rates: Floats) -> None:
        detections, slots = self.buffer["detection"][first:end], self.buffer["place"][first:end]
        locate(self.places, detections, slots)
        _rate(self.kernel(), detections, slots, self.scans.fresh, self.scans.resumed, rates)

    def learn(self, first: int, end: int, fades: bool) -> None:
        before, self.places = self.places, with_room(self.places, end - first)
        feed = max(self.scans.fresh, self.scans.resumed), self.scans.sensor.blindness
        visits, *events = _count(self.kernel(), self.places, self.scans.tracks, first, end, *feed)
        for name, count in zip(("vanished", "appeared", "hid"), events, strict=True):
            self.means[name].add(count, visits, self.parameters.memory)
        self.places = faded(self.places, "visits") if fades else self.places
        if self.places is not before:
            locate(self.places, self.buffer["detection"], self.buffer["place"])

    def conclude(self, first: int, end: int) -> None:
        visits, returned, hidden_s = _count_returns(self.kernel(), self.scans.tracks, first, end)
        self.means["returned"].add(returned, visits, self.parameters.memory)
        self.means["cover_s"].add(hidden_s, returned, self.parameters.hidden_weight)

    def remember(self, memory: Arrays) -> None:
        remember_places(self.places, memory)
        memory |= {f"gap_{name}": mean.saved() for name, mean in self.means.items()}

    def recall(self, memory: Arrays) -> None:
        self.places = places_from(memory)
        for name, mean in self.means.items():
            mean.recall(memory.get(f"gap_{name}"))
        self.admit(0)


@inlined
def hiding(gaps: Gaps, place: Records, way: int) -> float:
    """The share of this place's detections after which a vehicle of this heading has gone under cover."""
    return _share(gaps, place.hid[way], place.visits[way], 0.0)


@inlined
def _share(gaps: Gaps, events: float, visits: float, usual: float) -> float:
    """A place's share of events, shrunk towards the feed's `usual` one."""
    given = gaps.parameters
    counted = max(events - given.own_events, 0.0) + given.prior * usual
    return counted / (visits + given.prior) + given.floor * usual


@inlined
def _births(gaps: Gaps, place: Records) -> float:
    events = visits = 0.0
    for way in range(HEADINGS):
        events += place.entered[way]
        visits += place.visits[way]
    return _share(gaps, events, visits, gaps.births)


@inlined
def _cover(gaps: Gaps, place: Records, way: int) -> float:
    return gaps.covers + gaps.returns * hiding(gaps, place, way)


@lean
def _rate(gaps: Gaps, detections: Records, slots: Ints, fresh: int, resumed: int, rates: Floats) -> None:
    """Set the share of births. `fresh` is the feed's first scan, and `resumed` the first after an outage."""
    given = gaps.parameters
    for row in range(len(rates)):
        here = detections[row]
        share = _births(gaps, gaps.places[slots[row]]) + given.new_in_view * is_new_ground(gaps.sight, here)
        for scan, new in ((fresh, given.new_at_start), (resumed, given.new_in_view)):
            if 0 <= here.scan - scan < CONFIRMED:
                share += new * given.new_decay ** (here.scan - scan)
        rates[row, BIRTHS] = share


@lean
def _count(
    gaps: Gaps, places: Cells, tracks: Tracks, first: int, end: int, start: int, blindness: float
) -> tuple[float, float, float, float]:
    """Count the tracked rows, and those with which a vehicle vanished, appeared or hid, but not stopped."""
    given = gaps.parameters
    visits = vanished = appeared = hid = 0.0
    for row in range(first, end):
        here, before, after = tracks.detections[row], tracks.predecessor[row], tracks.successor[row]
        # The feed's start and end, and an outage, say nothing of a place.
        if here.scan + gaps.most_missed > tracks.newest_scan:
            break
        if here.parked or -gaps.most_missed <= here.scan - start < CONFIRMED:
            continue
        if not chain_reaches(tracks, row, ESTABLISHED):
            continue
        ends = after == NONE or tracks.detections[after].scan - here.scan > gaps.most_missed
        starts = before == NONE or here.scan - tracks.detections[before].scan > gaps.most_missed
        m = load(tracks.motion, after if starts and not ends else row)
        place, way = places.records[claim(places, here.x, here.y)], heading(m.ux, m.uy)
        moving = 1.0 - blindness * slowness(tracks, m)  # Where the view goes on, a slow one may only stop.
        place.visits[way] += 1.0
        visits += 1.0
        if ends and not scans_outside(gaps.sight, here, m.vx, m.vy, 1):
            inside = goes_on(places, here, m.ux, m.uy, 1.0)
            weight = moving if inside else max(moving, given.slow_edge)
            place.hid[way] += weight * inside
            place.left[way] += weight * (given.inner if inside or after != NONE else 1.0)
            vanished += weight
            hid += weight * inside
        if starts:
            inside = goes_on(places, here, m.ux, m.uy, -1.0)
            weight = moving if inside else max(moving, given.slow_edge)
            place.entered[way] += weight * (given.inner if inside or before != NONE else 1.0)
            appeared += weight * (before == NONE)
    return visits, vanished, appeared, hid


@lean
def _count_returns(gaps: Gaps, tracks: Tracks, first: int, end: int) -> tuple[float, float, float]:
    """Count the tracked rows and the returns from cover, and add up the time under it."""
    visits = returned = hidden_s = 0.0
    for row in range(first, end):
        here, last = tracks.detections[row], tracks.detections[tracks.predecessor[row]]
        if here.parked or tracks.motion[row].seen < CONFIRMED:
            continue
        visits += 1.0
        watched_s = here.watched - last.watched
        hid = here.scan - last.scan > gaps.most_missed and watched_s <= tracks.max_gap_s
        if hid and math.hypot(here.x - last.x, here.y - last.y) > gaps.parameters.moving_mps * (
            here.t - last.t
        ):
            returned += tracks.confidence[row]
            hidden_s += tracks.confidence[row] * (watched_s - gaps.most_missed * tracks.interval_s)
    return visits, returned, hidden_s
