"""Which vehicle is in which zone or at which line, and what follows from that.

A visit begins the moment that a vehicle's path touches a rule, so that an alert is not held back. It ends
only once the vehicle is clear of the rule by its margin, so that jitter in between gives no event. A vehicle
that touches a rule while it stands has not arrived until it drives off on the other side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints, Records
from spaam_core.tracks.watched import Clock
from spaam_stream.alerts.boundaries import Boundaries
from spaam_stream.alerts.vehicles import inserted, passing, rows_at, rows_of, stands_on, stood_between
from spaam_stream.messages.events import Kind

VISIT = np.dtype(
    [
        ("track_id", "<i8"),
        ("rule", "<i8"),
        ("since", "<f8"),
        ("confidence", "<f8"),  # of the weakest link since
        ("rightward", "?"),  # the direction in which a line was first crossed
        ("inside", "?"),  # or still on the side of the line that it crossed to
        ("turn_time", "<f8"),  # of the latest crossing
        ("turn_place", "<f8", 2),
        ("turn_confidence", "<f8"),
        ("told_rest", "<f8"),  # the start of the latest rest that gave a stop
        ("told_dwell", "?"),
        ("told_speeding", "?"),
        ("untold", "?"),  # It began while the vehicle stood, and has given no enter or cross yet.
        ("stood_s", "<f8"),  # how long the vehicle had stood when this track of it began
    ]
)


class Findings(NamedTuple):
    """Events of one kind, as columns, before the rules' filters."""

    kind: Kind
    rule: Ints
    vehicles: Records
    time: Floats
    place: Floats
    confidence: Floats
    rightward: Flags | None = None
    duration_s: Floats | None = None
    origin: str | None = None

    def rows(self, rows: list[int]) -> "Findings":
        """Only these."""
        return Findings(*(each[rows] if isinstance(each, np.ndarray) else each for each in self))  # type: ignore[arg-type]


class Visits:
    """`table` has a row for each vehicle and each rule that it is at."""

    def __init__(self, boundaries: Boundaries) -> None:
        self.table = np.zeros(0, VISIT)
        self._rules = boundaries

    def begin_inside(self, vehicles: Records, among: Flags | None = None) -> None:
        """Vehicles that are first seen inside a zone have not entered it. `among` chooses the rules."""
        row, rule = self._rules.zones_at(vehicles["place"])
        if among is not None:
            row, rule = row[among[rule]], rule[among[rule]]
        self._add(vehicles[row], rule, vehicles["seen"][row])

    def keep_only(self, track_ids: Ints) -> None:
        """Forget the visits of all but these tracks, which are sorted."""
        self.table = rows_at(self.table, rows_of(track_ids, self.table["track_id"])[1])

    def note_standing(self, track_id: int, among: Flags, stood_s: float) -> None:
        """For the rules `among`, a new track's vehicle has already stood for so long."""
        self.table["stood_s"][(self.table["track_id"] == track_id) & among[self.table["rule"]]] = stood_s

    def step(self, before: Records, after: Records, clock: Clock) -> Iterator[Findings]:
        """Move vehicles, which are in order of id, on to their next points."""
        yield from self._starts(before, after)
        yield from self._cross(before, after, clock)
        table = self.table
        row, moved = rows_of(after["track_id"], table["track_id"])
        visit, row = np.flatnonzero(moved), row[moved]
        table["confidence"][visit] = np.minimum(table["confidence"][visit], after["confidence"][row])
        yield from self._speeding(visit, before["speed"][row], after, row)
        loose = ~table["inside"][visit] | table["untold"][visit] | self._rules.is_line[table["rule"][visit]]
        visit, before, after = visit[loose], rows_at(before, row[loose]), rows_at(after, row[loose])
        clear = self._rules.is_clear(table["rule"][visit], after["place"])
        drives_off = table["untold"][visit] & (clear | ~stands_on(before, after))
        arrives = drives_off & table["inside"][visit]
        table["untold"][visit[arrives]] = False
        last = rows_at(table, visit[arrives])
        yield from self._arrivals(last, rows_at(after, arrives), last["turn_time"], last["turn_place"])
        ends = clear | (drives_off & ~arrives)
        yield from self._end(visit[ends], rows_at(after, ends), clock)

    def due(self, vehicles: Records, until: Floats, clock: Clock) -> Iterator[Findings]:
        """Stops and dwelling that have lasted long enough. Each vehicle is known to stay `until`."""
        table, rule = self.table, self.table["rule"]
        row = np.searchsorted(vehicles["track_id"], table["track_id"])
        until, rest = until[row], vehicles["rest_since"][row]
        due = rest + self._rules.stop_s[rule]
        if len(found := np.flatnonzero(table["inside"] & (due <= until) & (table["told_rest"] != rest))):
            table["told_rest"][found] = rest[found]
            own = vehicles[row[found]]
            time = due[found] + clock.blind_s
            where = own["rest_place"], own["rest_confidence"]
            yield Findings("stop", rule[found], own, time, *where, None, self._rules.stop_s[rule[found]])
        due = table["since"] + self._rules.dwell_s[rule]
        if len(found := np.flatnonzero(table["inside"] & (due <= until) & ~table["told_dwell"])):
            table["told_dwell"][found] = True
            yield self._dwelling(table[found], vehicles[row[found]], vehicles["place"][row[found]], clock)

    def _starts(self, before: Records, after: Records) -> Iterator[Findings]:
        """Vehicles that stood for long enough, and have now left the place."""
        table = self.table
        visit = np.flatnonzero(np.isfinite(self._rules.start_s)[table["rule"]])
        row, moved = rows_of(after["track_id"], table["track_id"][visit])
        visit, row = visit[moved], row[moved]
        leaves = after["rest_since"][row] != before["rest_since"][row]
        visit, before, after = visit[leaves], rows_at(before, row[leaves]), rows_at(after, row[leaves])
        has_stopped = table["told_rest"][visit] == before["rest_since"]
        until = np.where(stood_between(before, after), after["seen"], before["seen"])
        stood_s = until - before["rest_since"] + table["stood_s"][visit]
        table["stood_s"][visit] = 0.0
        needed_s = self._rules.start_s[table["rule"][visit]]
        own = table["inside"][visit] & (has_stopped | (stood_s >= needed_s))
        confidence = np.minimum(before["rest_confidence"], after["confidence"])
        columns = after["time"], before["rest_place"], confidence, None, np.maximum(stood_s, needed_s)
        yield Findings("start", table["rule"][visit], after, *columns).rows(np.flatnonzero(own).tolist())

    def _arrivals(
        self, visits: Records, vehicles: Records, time: Floats, place: Floats
    ) -> Iterator[Findings]:
        is_line = self._rules.is_line[visits["rule"]]
        for kind, own in (("enter", ~is_line), ("cross", is_line)):
            way = visits["rightward"][own] if kind == "cross" else None
            columns = time[own], place[own], visits["turn_confidence"][own], way
            yield Findings(kind, visits["rule"][own], rows_at(vehicles, own), *columns)  # type: ignore[arg-type]

    def _cross(self, before: Records, after: Records, clock: Clock) -> Iterator[Findings]:
        step, rule, share, rightward = self._rules.crossings(before["place"], after["place"])
        if not len(step):
            return
        visit, known = self._find(after["track_id"], step, rule)
        before, after, is_line = rows_at(before, step), rows_at(after, step), self._rules.is_line[rule]
        time, place = passing(before, after, share[:, 0])
        new = ~known
        visit[new] = len(self.table) + np.arange(new.sum())
        self._add(rows_at(after, new), rule[new], np.maximum(time - clock.blind_s, before["seen"])[new])
        table, confidence = self.table, after["confidence"]
        table["rightward"][visit[new]] = rightward[new, 0]
        table["untold"][visit[new]] = stands_on(before, after)[new]
        same_way = rightward[:, 1] == table["rightward"][visit]
        table["inside"][visit] = np.where(is_line, same_way, self._rules.holds(rule, after["place"]))
        table["turn_time"][visit], table["turn_place"][visit] = passing(before, after, share[:, 1])
        table["turn_confidence"][visit] = confidence
        told = new & ~table["untold"][visit]
        yield from self._arrivals(rows_at(table, visit[told]), rows_at(after, told), time[told], place[told])

    def _speeding(self, visit: Ints, earlier_mps: Floats, after: Records, row: Ints) -> Iterator[Findings]:
        """It takes two points in a row, since one wrong link can make one fast."""
        table = self.table
        fast = np.minimum(earlier_mps, after["speed"][row]) > self._rules.max_speed_mps[table["rule"][visit]]
        fast &= table["inside"][visit] & ~table["told_speeding"][visit]
        if fast.any():
            table["told_speeding"][visit[fast]] = True
            own, rule = rows_at(after, row[fast]), table["rule"][visit[fast]]
            yield Findings("speeding", rule, own, own["time"], own["place"], own["confidence"])

    def _end(self, visit: Ints, vehicles: Records, clock: Clock) -> Iterator[Findings]:
        if not len(visit):
            return
        stays = np.ones(len(self.table), np.bool_)
        stays[visit] = False
        ended, self.table = rows_at(self.table, visit), rows_at(self.table, stays)
        is_line = self._rules.is_line[ended["rule"]]
        due = ended["since"] + self._rules.dwell_s[ended["rule"]]
        dwelt = ~ended["told_dwell"] & (due <= ended["turn_time"] - clock.blind_s)
        yield self._dwelling(ended[dwelt], vehicles[dwelt], ended["turn_place"][dwelt], clock)
        told = ~ended["untold"]
        # A vehicle that went back over a line crosses it again, so that the two directions add up.
        for kind, own in (("leave", told & ~is_line), ("cross", told & is_line & ~ended["inside"])):
            last, way = rows_at(ended, own), ~ended["rightward"][own] if kind == "cross" else None
            turn = last["turn_time"], last["turn_place"], last["turn_confidence"]
            yield Findings(kind, last["rule"], rows_at(vehicles, own), *turn, way)  # type: ignore[arg-type]

    def _dwelling(self, visits: Records, vehicles: Records, place: Floats, clock: Clock) -> Findings:
        dwell_s = self._rules.dwell_s[visits["rule"]]
        time = visits["since"] + dwell_s + clock.blind_s
        return Findings("dwell", visits["rule"], vehicles, time, place, visits["confidence"], None, dwell_s)

    def _find(self, track_ids: Ints, row: Ints, rule: Ints) -> tuple[Ints, Flags]:
        """The visit of each of these vehicles to its rule, and whether there is one."""
        own_row, present = rows_of(track_ids, self.table["track_id"])
        keys = np.where(present, own_row * len(self._rules.rules) + self.table["rule"], -1)
        order = np.argsort(keys)
        place, found = rows_of(keys[order], row * len(self._rules.rules) + rule)
        place[found] = order[place[found]]
        return place, found

    def _add(self, vehicles: Records, rule: Ints, since: Floats) -> None:
        if len(rule):
            new = np.zeros(len(rule), VISIT)
            new["track_id"], new["confidence"] = vehicles["track_id"], vehicles["confidence"]
            new["rule"], new["since"], new["inside"], new["told_rest"] = rule, since, True, np.nan
            self.table = inserted(self.table, len(self.table), new)
