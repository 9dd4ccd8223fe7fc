"""One feed's events. They depend on its points and rules, and not on how the points were split into calls."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from spaam_core.data.arrays import Arrays, Floats, Ints, Records
from spaam_core.data.columns import ATTRIBUTES
from spaam_core.data.errors import InputError
from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Alternatives, Points
from spaam_core.tracks.watched import Clock
from spaam_stream.alerts import vehicles as fleet
from spaam_stream.alerts.boundaries import Boundaries
from spaam_stream.alerts.counts import GRACE_S
from spaam_stream.alerts.reporting import Reporter
from spaam_stream.alerts.rules import Rule
from spaam_stream.alerts.standing import StandingEvidence
from spaam_stream.alerts.trips import Trips
from spaam_stream.alerts.visits import Findings, Visits
from spaam_stream.messages.events import Event

# Of the frames before a run's first point, those of so long a time are counted as watched.
LEAD_IN_S = 3600.0
# A moving vehicle that has been missed for longer is no longer counted as inside a zone.
_PRESENT_S = 3.0
# A new track is taken to be a parked vehicle driving off if that is likelier than not.
_LIKELY = 0.5
_NO_ALTERNATIVES = Alternatives.empty()


class Watch:
    """One unbroken run of a feed, held against the rules. `run` tells it from the feed's other runs.

    `misfits` has the rules that cannot be used on this feed, and why. `lost_at` is the time of the last
    frame while the feed is lost. `follows` says that the chances of watched vehicles are worked out here.
    """

    def __init__(
        self, feed: str, rules: Iterable[Rule], plane: Plane, clock: Clock, run: int, max_stop_s: float
    ) -> None:
        self.feed, self.plane, self.clock, self.run, self._max_stop_s = feed, plane, clock, run, max_stop_s
        self.lost_at: float | None = None
        self.follows = True
        self.rules: list[Rule] = []
        self.misfits: dict[str, str] = {}
        shapes = []
        for rule in (rule for rule in rules if not rule.feeds or feed in rule.feeds):
            try:
                shapes.append(Boundaries.place(rule, plane))
                self.rules.append(rule)
            except InputError as error:
                self.misfits[rule.name] = str(error)
        self.boundaries = Boundaries(self.rules, shapes)
        self.vehicles = np.zeros(0, fleet.VEHICLE)
        self.visits = Visits(self.boundaries)
        self.trips = Trips(self.rules)
        self.standing = StandingEvidence()
        self.reporter = Reporter(feed, run, plane, self.boundaries)
        self.adopt_rules()

    @classmethod
    def starting_with(
        cls,
        points: Points,
        frame_times: Sequence[float],
        lonlat: bool,
        feed: str,
        rules: Iterable[Rule],
        max_stop_s: float,
    ) -> "Watch":
        """For the run whose first points and frames these are. They are still to be added."""
        first = np.lexsort((points.track_id, points.time))[0]
        plane, time = Plane.around(points.position[first], lonlat), float(points.time[first])
        start = min([time, *(each for each in frame_times if each >= time - LEAD_IN_S)])
        return cls(feed, rules, plane, Clock(start), int(points.track_id[first]), max_stop_s)

    def adopt_rules(self) -> None:
        """Fit the counts and the watched vehicles, which may have been restored, to the rules."""
        self.reporter.watched.use({each for rule in self.rules for each in rule.tracks}, self.vehicles)
        for length_s, tally in self.reporter.tallies.items():
            tally.use(
                {r.name: r.counting for r in self.rules if r.count_s == length_s and "count" in r.events}
            )

    def occupancy(self) -> dict[str, int]:
        """How many vehicles are in each zone."""
        counts = np.bincount(self._inside(self.clock.watched)[0], minlength=len(self.rules)).tolist()
        zones = zip(self.rules, counts, self.boundaries.is_line, strict=True)
        return {rule.name: count for rule, count, is_line in zones if not is_line}

    def warnings(self) -> Iterator[str]:
        """Why rules may give no events, going by the tracks so far."""
        classes = sorted({name.casefold() for name in self.reporter.labels} - {""})
        if unmet := [rule for rule in self.rules if rule.classes and rule.classes.isdisjoint(classes)]:
            held = f"the classes {', '.join(classes):.200}" if classes else "no classes"
            asked = ", ".join(sorted(unmet[0].classes))
            yield f"the rule {unmet[0].name!r} asks for the classes {asked}, but the tracks have {held}"
        for rule in self.rules if self.standing.loses_standing else ():
            if self._max_stop_s < max(each for each in (rule.stop_s, rule.dwell_s, 0) if each < math.inf):
                yield (
                    f"the rule {rule.name!r} cannot fire for a vehicle that stands unseen, since it waits "
                    f"longer than max_stop_s, {self._max_stop_s:g} s; raise that here and in the tracker"
                )
                break

    def add(
        self, points: Points, frame_times: Sequence[float] = (), alternatives: Alternatives = _NO_ALTERNATIVES
    ) -> list[Event]:
        """Take the points of whole frames. `frame_times` are of all those frames, with or without points."""
        # Messages round the probabilities, and a file must give the same events.
        alternatives = replace(alternatives, probability=alternatives.probability.round(3))
        rows, sightings = fleet.sightings_of(points, self.plane, self.reporter.labels)
        kept = {
            name: column[rows]
            for name, column in points.attributes.items()
            if name not in ATTRIBUTES and not name.startswith("feature_")
        }
        times = np.union1d(sightings["time"], [each for each in frame_times if each >= self.clock.now])
        ends = np.searchsorted(sightings["time"], times, side="right").tolist()
        events: list[Event] = []
        for time, start, end in zip(times.tolist(), [0, *ends], ends, strict=False):
            events += self._reach(time, sightings["speed"][start:end], every_frame=len(frame_times) > 0)
            rivals = alternatives[alternatives.time == time] if len(alternatives) else alternatives
            events += self._frame(
                time, sightings[start:end], rivals, {k: v[start:end] for k, v in kept.items()}
            )
        return events

    def end_tracks(self, track_ids: Ints, left_view: Ints | None = None) -> None:
        """One that was waiting still waits out `max_stop_s`, since a file does not say when it ended."""
        self.vehicles["ended"] |= np.isin(self.vehicles["track_id"], track_ids)
        if left_view is not None:
            self.vehicles["waits"][np.isin(self.vehicles["track_id"], left_view)] = False
        self._forget()

    def lose(self) -> list[Event]:
        """The feed has fallen silent, so the intervals that are over need not wait for late crossings."""
        return [*self.reporter.counts(self.clock.now), *self._lost(self.clock.now)]

    def close(self) -> list[Event]:
        """The counts of all open intervals, of which the last is cut short."""
        self._take_census(math.inf, self.clock.watched)
        return list(self.reporter.counts(math.inf))

    def _lost(self, time: float) -> Iterator[Event]:
        if self.lost_at is None:
            self.lost_at = time
            yield from self.reporter.feed_events("feed_lost", time)

    def _reach(self, time: float, speeds: Floats, every_frame: bool) -> Iterator[Event]:
        """Move the clock on to a frame. It gives the events of time passing."""
        clock, last_time, last_watched = self.clock, self.clock.now, self.clock.watched
        since = clock.reach(time, speeds, every_frame=every_frame)
        if since > last_time:
            yield from self._lost(last_time)
        for tally in self.reporter.tallies.values():
            tally.watch(since, clock.now)
        self._take_census(clock.now, last_watched if since > last_time else math.inf)
        yield from self.reporter.counts(clock.now - GRACE_S)
        if self.lost_at is not None and clock.now == time:
            outage_s = round(time - self.lost_at, 3) if time > self.lost_at else None
            self.lost_at = None
            yield from self.reporter.feed_events("feed_back", time, outage_s)

    def _take_census(self, until: float, watched: float) -> None:
        """Note who was inside at the end of each interval that is over, or else when last `watched`."""
        for tally in self.reporter.tallies.values():
            for end, interval in tally.over_by(until):
                if interval.inside is None:
                    at = watched if watched < math.inf else end - self.clock.blind_s
                    interval.inside = self.reporter.census(*self._inside(at))

    def _inside(self, watched: float) -> tuple[Ints, Records]:
        """Each zone once for each vehicle that is in it at that time, and those vehicles."""
        visits = fleet.rows_at(self.visits.table, self.visits.table["inside"])
        own = self.vehicles.take(np.searchsorted(self.vehicles["track_id"], visits["track_id"]))
        is_there = self._present_until(own) > watched
        return visits["rule"][is_there], own.compress(is_there)

    def _frame(self, time: float, sightings: Records, rivals: Alternatives, kept: Arrays) -> Iterator[Event]:
        clock, report = self.clock, self.reporter.events
        rows, known = fleet.rows_of(self.vehicles["track_id"], sightings["track_id"])
        new = fleet.first_seen(sightings.compress(~known), time - clock.blind_s)
        places, rows = rows[~known], rows[known]
        later = self.vehicles["time"][rows] < time
        rows = rows[later]
        before = self.vehicles.take(rows)
        after = fleet.seen_again(before, sightings.compress(known).compress(later), time - clock.blind_s)
        self.standing.learn(before, after)
        for each in (new, after):
            each["waits"] &= self.standing.loses_standing
        # First what happened while they were unseen, then their steps, then what their new points prove.
        self.vehicles["waits"][rows] |= fleet.stood_between(before, after)
        yield from report(self._due())
        if len(sightings):
            self._keep(sightings["track_id"], kept)
            if self.follows and self.reporter.watched.candidates:
                self.reporter.watched.step(time, sightings, rivals)
            findings = list(self.visits.step(before, after, clock))
            yield from report([*findings, *self.trips.step(findings, after)])
            self.vehicles.put(rows, after)
            if len(new):
                self.vehicles = fleet.inserted(self.vehicles, places, new)
                self.visits.begin_inside(new)
                self._note_parking(new, rivals)
            yield from report(self._due())
        self._forget()

    def _keep(self, track_ids: Ints, kept: Arrays) -> None:
        """Note the latest value of each kept column. Numbers are rounded as in messages and files."""
        columns = [(each.round(4) if each.dtype.kind == "f" else each).tolist() for each in kept.values()]
        for track_id, *values in zip(track_ids.tolist(), *columns, strict=True) if kept else ():
            if given := {k: v for k, v in zip(kept, values, strict=True) if v == v and v != ""}:
                self.reporter.kept[track_id] = self.reporter.kept.get(track_id, {}) | given

    def _note_parking(self, new: Records, rivals: Alternatives) -> None:
        """A new track that continues a vehicle which stood unseen has stood for that long itself."""
        rivals = rivals[np.isin(rivals.track_id, new["track_id"])]
        for k in np.argsort(rivals.probability, kind="stable").tolist():
            track_id, gap_s = int(rivals.track_id[k]), float(rivals.time[k] - rivals.from_time[k])
            last = self.vehicles[
                (self.vehicles["track_id"] == rivals.from_track_id[k]) & self.vehicles["waits"]
            ]
            # The tracker offers so long a gap only for a vehicle that parked.
            if gap_s >= self._max_stop_s or fleet.stood_between(last, new[new["track_id"] == track_id]).any():
                who = self.reporter.watched.who
                believes = [rivals.probability[k] >= _LIKELY or who(track_id, r.tracks) for r in self.rules]
                self.visits.note_standing(track_id, np.array(list(map(bool, believes)), np.bool_), gap_s)

    def _due(self) -> Iterator[Findings]:
        vehicles = self.vehicles
        patience = np.where(vehicles["ended"], vehicles["seen"] + self._max_stop_s, np.inf)
        until = np.where(vehicles["waits"], np.minimum(self.clock.watched, patience), vehicles["seen"])
        return self.visits.due(vehicles, until, self.clock)

    def _present_until(self, vehicles: Records) -> Floats:
        return vehicles["seen"] + np.where(vehicles["waits"], self._max_stop_s, _PRESENT_S)

    def _forget(self) -> None:
        gone = self.vehicles["ended"] & (self._present_until(self.vehicles) <= self.clock.watched)
        if gone.any():
            self.trips.forget(self.vehicles["track_id"][gone])
            for track_id in self.vehicles["track_id"][gone].tolist():
                self.reporter.kept.pop(track_id, None)
            self.vehicles = self.vehicles.compress(~gone)
            self.visits.keep_only(self.vehicles["track_id"])
