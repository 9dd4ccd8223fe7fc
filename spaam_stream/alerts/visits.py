"""Which vehicle is in which zone or at which line, and what follows from that.

A visit begins the moment that a vehicle's path touches a rule, so that an alert is not held back. It ends
only once the vehicle is clear of the rule by its margin, so that jitter in between gives no event.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints, Records
from spaam_stream.alerts.boundaries import Boundaries
from spaam_stream.alerts.clock import Clock
from spaam_stream.alerts.vehicles import inserted, passing, rows_at, rows_of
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


class Visits:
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
        self.table = rows_at(self.table, rows_of(track_ids, self.table["track_id"])[1])

    def step(self, before: Records, after: Records, clock: Clock) -> Iterator[Findings]:
        """Move vehicles, which are in order of id, on to their next points."""
        yield from self._cross(before, after, clock)
        row, moved = rows_of(after["track_id"], self.table["track_id"])
        visit, row = np.flatnonzero(moved), row[moved]
        weakest = np.minimum(self.table["confidence"][visit], after["confidence"][row])
        self.table["confidence"][visit] = weakest
        yield from self._speeding(visit, before["speed"][row], after, row)
        loose = ~self.table["inside"][visit] | self._rules.is_line[self.table["rule"][visit]]
        visit, row = visit[loose], row[loose]
        clear = self._rules.is_clear(self.table["rule"][visit], after["place"][row])
        yield from self._end(visit[clear], rows_at(after, row[clear]), clock)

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
            yield Findings("stop", rule[found], own, time, own["rest_place"], own["rest_confidence"])
        due = table["since"] + self._rules.dwell_s[rule]
        if len(found := np.flatnonzero(table["inside"] & (due <= until) & ~table["told_dwell"])):
            table["told_dwell"][found] = True
            yield self._dwelling(table[found], vehicles[row[found]], vehicles["place"][row[found]], clock)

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
        for kind, own in (("enter", new & ~is_line), ("cross", new & is_line)):
            way = rightward[own, 0] if kind == "cross" else None
            yield Findings(kind, rule[own], rows_at(after, own), time[own], place[own], confidence[own], way)  # type: ignore[arg-type]
        same_way = rightward[:, 1] == table["rightward"][visit]
        table["inside"][visit] = np.where(is_line, same_way, self._rules.holds(rule, after["place"]))
        table["turn_time"][visit], table["turn_place"][visit] = passing(before, after, share[:, 1])
        table["turn_confidence"][visit] = confidence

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
        # A vehicle that went back over a line crosses it again, so that the two directions add up.
        for kind, own in (("leave", ~is_line), ("cross", is_line & ~ended["inside"])):
            last, way = rows_at(ended, own), ~ended["rightward"][own] if kind == "cross" else None
            turn = last["turn_time"], last["turn_place"], last["turn_confidence"]
            yield Findings(kind, last["rule"], rows_at(vehicles, own), *turn, way)  # type: ignore[arg-type]

    def _dwelling(self, visits: Records, vehicles: Records, place: Floats, clock: Clock) -> Findings:
        time = visits["since"] + self._rules.dwell_s[visits["rule"]] + clock.blind_s
        return Findings("dwell", visits["rule"], vehicles, time, place, visits["confidence"])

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
