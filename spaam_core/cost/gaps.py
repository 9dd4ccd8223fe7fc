"""Gaps, ends and births: how often vehicles vanish and appear, in this feed and in each place and heading.

A vehicle that vanishes was missed, has gone under cover, or has left. Where the view ends, most leave and
most that appear are new, so that joining the two gains nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.association.interface import BIRTHS
from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import LEFT, LOST
from spaam_core.cost.term import Absence, Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Floats, Ints, Records
from spaam_core.ground.cells import Cells, claim, faded, locate, with_room
from spaam_core.ground.view import HEADINGS, goes_on, heading, places_from, remember_places
from spaam_core.motion.filter import load
from spaam_core.motion.tracks import Tracks, slowness
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.estimates import Average
from spaam_core.sensor.footprints import Sight, is_new_ground, scans_outside

# Gaps longer than this many scans are all alike.
_MAX_SCANS = 1024
# A slower link is a stop, which `stops.py` prices.
_STOP_MPS = 1.5
_MEMORY = 20_000
# The largest share of ends and of births in a feed. Broken tracks would make further breaks cheap.
_MOST = 0.02


class Gaps(NamedTuple):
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
    prior: float = 4.0  # how many detections the feed's shares are worth in one place
    chance: float = 0.9  # so many events in a place say nothing of it: a track's own is among them
    floor: float = 0.3  # of the feed's shares, that is left in any place
    inner: float = 0.05  # the share of vehicles that leave or enter where the view goes on
    slow_edge: float = 0.7  # and of the slow ones that do where it seems to end
    bridges: float = 4e-4  # the least share of fast vehicles that hide, whatever the detector
    young_ends: float = 0.004  # the most for a young track, lest clutter make tracks where the view ends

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
            cover = _cover(self, place, heading(link.m.ux, link.m.uy)) + self.bridges * (
                1.0 - slowness(tracks, link.m)
            )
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
        leaves = leaves if m.seen >= 5.0 else min(leaves, self.young_ends)
        return chance + leaves + self.missed[scans] + _cover(self, place, way) * self.covered[scans]


class GapsTerm(Term):
    # The shares of vehicles that are new at the feed's start, after an outage, and on ground new in view.
    at_start, after_outage, newly_seen = 0.7, 0.05, 0.05
    unlinked = 1.5  # for each return from cover that is linked, so many are taken to happen
    least_cover = (
        0.15  # times the miss rate to the power 1.5: a reliable detector must show that there is cover
    )
    least_cover_s = 2.5
    sought = 1.35  # a moving vehicle is sought for this many times the scale of its time under cover

    def start(self) -> None:
        self.buffer.add_column("place", np.int32)
        self.places = places_from({})
        self.means = {
            "vanished": Average(0.012, 100.0),
            "appeared": Average(0.008, 100.0),
            "hid": Average(0.004, 500.0),
            "returned": Average(0.0, 500.0),
            "cover_s": Average(3.4, 10.0),
        }
        self._lasting, self._most_missed = np.ones((2, _MAX_SCANS + 1)), 2

    def kernel(self) -> Gaps:
        vanished, appeared, hid, returned, _ = (mean.value for mean in self.means.values())
        missed, covered = self._lasting
        covers = max(self.unlinked * returned, self.least_cover * float(missed[1]) ** 1.5)
        ends, births = min(max(vanished - returned, 1e-3), _MOST), min(max(appeared, 2e-3), _MOST)
        tables = self.places.records, self.buffer["place"], self.scans.footprints.sight, missed, covered
        return Gaps(*tables, ends, covers, births, min(covers / (hid + 1e-4), 0.6), self._most_missed)

    def admit(self, first: int) -> None:
        scans, miss_rate = np.arange(_MAX_SCANS + 1.0), self.scans.tracks.miss_rate
        cover_s = 3.0 * max(self.means["cover_s"].value, self.least_cover_s)
        lasts = 1.0 / (1.0 + scans * self.scans.sensor.interval_s.value / cover_s)
        self._lasting = np.array(
            [np.exp(np.maximum(scans * math.log(miss_rate), -200)), lasts * lasts * lasts]
        )
        has_footprints = self.scans.footprints.sight.newest >= 0
        self.scans.cover_s = (
            np.inf if has_footprints else max(self.sought * cover_s, 5.0 * self.scans.sensor.interval_s.value)
        )
        self._most_missed = 2 + (miss_rate**2 > 0.002) + (miss_rate**3 > 0.002)

    def rate(self, first: int, end: int, rates: Floats) -> None:
        detections, slots = self.buffer["detection"][first:end], self.buffer["place"][first:end]
        locate(self.places, detections, slots)
        starts = (self.scans.fresh, self.at_start), (self.scans.resumed, self.after_outage)
        _rate(self.kernel(), detections, slots, starts, self.newly_seen, rates)

    def learn(self, first: int, end: int, fades: bool) -> None:
        before, self.places = self.places, with_room(self.places, end - first)
        feed = max(self.scans.fresh, self.scans.resumed), self.scans.sensor.blindness
        visits, *events = _count(self.kernel(), self.places, self.scans.tracks, first, end, *feed)
        for name, count in zip(("vanished", "appeared", "hid"), events, strict=True):
            self.means[name].add(count, visits, _MEMORY)
        self.places = faded(self.places, "visits") if fades else self.places
        rows = slice(0 if self.places is not before else first, None)
        locate(self.places, self.buffer["detection"][rows], self.buffer["place"][rows])

    def conclude(self, first: int, end: int) -> None:
        gaps, tracks = self.kernel(), self.scans.tracks
        visits, returned, hidden_s = _count_returns(
            gaps, self.places, tracks, self.buffer["fate"], first, end
        )
        self.means["returned"].add(returned, visits, _MEMORY)
        self.means["cover_s"].add(hidden_s, returned, 500)

    def remember(self, memory: Arrays) -> None:
        remember_places(self.places, memory)
        memory |= {f"gap_{name}": mean.saved() for name, mean in self.means.items()}

    def recall(self, memory: Arrays) -> None:
        self.places = places_from(memory)
        for name, mean in self.means.items():
            mean.recall(memory.get(f"gap_{name}"))
        self.admit(0)


@inlined
def _share(gaps: Gaps, events: float, visits: float, usual: float) -> float:
    return (max(events - gaps.chance, 0.0) + gaps.prior * usual) / (visits + gaps.prior) + gaps.floor * usual


@inlined
def _births(gaps: Gaps, place: Records) -> float:
    events = visits = 0.0
    for way in range(HEADINGS):
        events, visits = events + place.entered[way], visits + place.visits[way]
    return _share(gaps, events, visits, gaps.births)


@inlined
def _cover(gaps: Gaps, place: Records, way: int) -> float:
    return gaps.covers + gaps.returns * _share(gaps, place.hid[way], place.visits[way], 0.0)


@inlined
def _is_settled(tracks: Tracks, row: int) -> bool:
    """Whether the row's chain has five detections. Clutter makes shorter ones, which would breed more."""
    length = tracks.motion[row].seen
    while length < 5 and tracks.successor[row] != NONE:
        length, row = length + 1, tracks.successor[row]
    return length >= 5


@lean
def _rate(
    gaps: Gaps,
    detections: Records,
    slots: Ints,
    starts: tuple[tuple[int, float], ...],
    newly_seen: float,
    rates: Floats,
) -> None:
    """`starts` are scans from which on many vehicles are new, each with their share."""
    for row in range(len(rates)):
        here = detections[row]
        rates[row, BIRTHS] = _births(gaps, gaps.places[slots[row]]) + newly_seen * is_new_ground(
            gaps.sight, here
        )
        for scan, share in starts:
            if 0 <= here.scan - scan <= 2:
                rates[row, BIRTHS] += share * 0.2 ** (here.scan - scan)


@lean
def _count(
    gaps: Gaps, places: Cells, tracks: Tracks, first: int, end: int, start: int, blindness: float
) -> tuple[float, float, float, float]:
    """Count the tracked rows, and those with which a vehicle vanished, appeared or hid, but not stopped."""
    visits = vanished = appeared = hid = 0.0
    for row in range(first, end):
        here, before, after = tracks.detections[row], tracks.predecessor[row], tracks.successor[row]
        # The feed's start and end, and an outage, say nothing of a place.
        if here.scan + gaps.most_missed > tracks.newest_scan:
            break
        if not _is_settled(tracks, row) or -gaps.most_missed <= here.scan - start <= 2:
            continue
        ends = after == NONE or tracks.detections[after].scan - here.scan > gaps.most_missed
        starts = before == NONE or here.scan - tracks.detections[before].scan > gaps.most_missed
        m = load(tracks.motion, after if starts and not ends else row)
        place, way = places.records[claim(places, here.x, here.y)], heading(m.ux, m.uy)
        moving = 1.0 - blindness * slowness(tracks, m)  # Where the view goes on, a slow one may only stop.
        place.visits[way], visits = place.visits[way] + 1.0, visits + 1.0
        if ends and not scans_outside(gaps.sight, here, m.vx, m.vy, 1):
            inside = goes_on(places, here, way, m.ux, m.uy)
            weight = moving if inside else max(moving, gaps.slow_edge)
            place.hid[way] += weight * inside
            place.left[way] += weight * (gaps.inner if inside or after != NONE else 1.0)
            vanished, hid = vanished + weight, hid + weight * inside
        if starts:
            inside = goes_on(places, here, way, -m.ux, -m.uy)
            weight = moving if inside else max(moving, gaps.slow_edge)
            place.entered[way] += weight * (gaps.inner if inside or before != NONE else 1.0)
            appeared += weight * (before == NONE)
    return visits, vanished, appeared, hid


@lean
def _count_returns(
    gaps: Gaps, places: Cells, tracks: Tracks, fate: Ints, first: int, end: int
) -> tuple[float, float, float]:
    """Count the tracked rows, the returns from cover, and the time under it. Note which vehicles left."""
    visits = returned = hidden_s = 0.0
    for row in range(first, end):
        m, here, fate[row] = load(tracks.motion, row), tracks.detections[row], LOST
        if m.seen < 3.0:
            continue
        if tracks.successor[row] == NONE:
            outside = scans_outside(gaps.sight, here, m.vx, m.vy, min(tracks.newest_scan - here.scan, 2)) > 0
            fate[row] = (
                LEFT if outside or not goes_on(places, here, heading(m.ux, m.uy), m.ux, m.uy) else LOST
            )
        last, weight, visits = (
            tracks.detections[tracks.predecessor[row]],
            tracks.confidence[row],
            visits + 1.0,
        )
        if here.scan - last.scan > gaps.most_missed:
            weight *= math.hypot(here.x - last.x, here.y - last.y) > _STOP_MPS * (here.t - last.t)
            returned += weight
            hidden_s += weight * (here.watched - last.watched - gaps.most_missed * tracks.interval_s)
    return visits, returned, hidden_s
