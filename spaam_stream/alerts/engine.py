"""One feed's events. They depend on its points and rules, and not on how the points were split into calls."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from spaam_core.data.arrays import Ints, Records
from spaam_core.data.errors import InputError
from spaam_core.data.plane import Plane
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points
from spaam_stream.alerts import vehicles as fleet
from spaam_stream.alerts.boundaries import Boundaries
from spaam_stream.alerts.clock import Clock
from spaam_stream.alerts.counts import GRACE_S, Tally
from spaam_stream.alerts.rules import Rule
from spaam_stream.alerts.sight import Sight
from spaam_stream.alerts.telling import Teller
from spaam_stream.alerts.visits import Findings, Visits
from spaam_stream.messages.events import Event

log = logging.getLogger(__name__)


class Watch:
    """One unbroken run of a feed, held against the rules. `run` tells it from the feed's other runs."""

    def __init__(
        self,
        feed: str,
        rules: Iterable[Rule],
        plane: Plane,
        clock: Clock,
        run: int,
        max_stop_s: float = TrackerSettings.max_stop_s,
    ) -> None:
        self.feed, self.plane, self.clock, self.run, self._max_stop_s = feed, plane, clock, run, max_stop_s
        self.rules: list[Rule] = []
        self.misfits: dict[str, str] = {}  # the rules that are in other coordinates than the feed, and why
        for rule in (rule for rule in rules if not rule.feeds or feed in rule.feeds):
            try:
                if rule.shape:
                    rule.shape.for_feed(plane.lonlat)
                self.rules.append(rule)
            except InputError as error:
                self.misfits[rule.name] = str(error)
        self.boundaries = Boundaries(self.rules, plane)
        self.vehicles = np.zeros(0, fleet.VEHICLE)
        self.visits = Visits(self.boundaries)
        self.sight = Sight()
        self.labels = {"": 0}
        self.tallies = {r.count_s: Tally(r.count_s) for r in self.rules if "count" in r.events}
        self._teller = Teller(feed, run, plane, self.boundaries, self.tallies)
        self._classes_checked = False

    @classmethod
    def starting_with(
        cls, points: Points, lonlat: bool, feed: str, rules: Iterable[Rule], max_stop_s: float
    ) -> "Watch":
        first = np.lexsort((points.track_id, points.time))[0]
        plane = Plane.around(points.position[first], lonlat)
        return cls(
            feed, rules, plane, Clock(float(points.time[first])), int(points.track_id[first]), max_stop_s
        )

    def occupancy(self) -> dict[str, int]:
        """How many vehicles are in each zone."""
        table = self.visits.table
        counts = np.bincount(table["rule"][table["inside"]], minlength=len(self.rules)).tolist()
        return {
            r.name: n
            for r, n, line in zip(self.rules, counts, self.boundaries.is_line, strict=True)
            if not line
        }

    def add(self, points: Points, frame_times: Sequence[float] = ()) -> list[Event]:
        """Take the points of whole frames. `frame_times` are of all those frames, with or without points."""
        sightings = self._sightings(points)
        times = np.union1d(sightings["time"], frame_times)
        ends = np.searchsorted(sightings["time"], times, side="right").tolist()
        events: list[Event] = []
        for time, start, end in zip(times.tolist(), [0, *ends], ends, strict=False):
            events += self._frame(time, sightings[start:end], every_frame=len(frame_times) > 0)
        return events

    def end_tracks(self, track_ids: Ints, left_view: Ints | None = None) -> None:
        """One that was waiting still waits out `max_stop_s`, since a file does not say when it ended."""
        self.vehicles["ended"] |= np.isin(self.vehicles["track_id"], track_ids)
        if left_view is not None:
            self.vehicles["waits"][np.isin(self.vehicles["track_id"], left_view)] = False
        self._forget(self.clock.watched)

    def close(self) -> list[Event]:
        """The counts of intervals that were over. A feed's end gives nothing else."""
        return list(self._teller.counts(self.clock.now))

    def _frame(self, time: float, sightings: Records, every_frame: bool) -> Iterator[Event]:
        clock = self.clock
        since = clock.reach(time, sightings["speed"], every_frame=every_frame)
        for tally in self.tallies.values():
            tally.watch(since, clock.now)
        yield from self._teller.counts(clock.now - GRACE_S)
        rows, known = fleet.rows_of(self.vehicles["track_id"], sightings["track_id"])
        new, places, rows = (
            fleet.first_seen(sightings.compress(~known), time - clock.blind_s),
            rows[~known],
            rows[known],
        )
        later = self.vehicles["time"][rows] < time
        rows = rows[later]
        before = self.vehicles.take(rows)
        after = fleet.seen_again(before, sightings.compress(known).compress(later), time - clock.blind_s)
        self.sight.learn(before, after)
        for each in (new, after):
            each["waits"] &= self.sight.loses_standing
        # First what happened while they were unseen, then their steps, then what their new points prove.
        self.vehicles["waits"][rows] |= fleet.stood_between(before, after)
        yield from self._teller.tell(self.labels, self._due())
        if len(sightings):
            yield from self._teller.tell(self.labels, self.visits.step(before, after, clock))
            self.vehicles.put(rows, after)
            if len(new):
                self.vehicles = fleet.inserted(self.vehicles, places, new)
                self.visits.begin_inside(new)
            yield from self._teller.tell(self.labels, self._due())
        self._forget(clock.watched)

    def _due(self) -> Iterator[Findings]:
        vehicles = self.vehicles
        patience = np.where(vehicles["ended"], vehicles["seen"] + self._max_stop_s, np.inf)
        until = np.where(vehicles["waits"], np.minimum(self.clock.watched, patience), vehicles["seen"])
        return self.visits.due(vehicles, until, self.clock)

    def _forget(self, watched: float) -> None:
        vehicles = self.vehicles
        gone = vehicles["ended"] & (~vehicles["waits"] | (vehicles["seen"] + self._max_stop_s <= watched))
        if gone.any():
            self.vehicles = vehicles.compress(~gone)
            self.visits.keep_only(self.vehicles["track_id"])

    def _sightings(self, points: Points) -> Records:
        """By time and track, and rounded as in a tracks file, so that the file gives the same events."""
        rows = np.lexsort((points.track_id, points.time))
        repeated = (np.diff(points.time[rows]) == 0) & (np.diff(points.track_id[rows]) == 0)
        rows = np.delete(rows, 1 + np.flatnonzero(repeated))
        sightings = np.zeros(len(rows), fleet.SIGHTING)
        sightings["track_id"], sightings["time"] = points.track_id[rows], points.time[rows]
        sightings["place"] = self.plane.to_metres(points.position[rows].round(7 if self.plane.lonlat else 2))
        sightings["speed"] = points.speed[rows].round(2)
        sightings["confidence"] = np.nan_to_num(points.confidence[rows], nan=1.0).clip(0, 1).round(3)
        classes = points.attributes.get("track_class", points.attributes.get("class"))
        if classes is not None:
            labels = self.labels
            sightings["label"] = [labels.setdefault(_text(c), len(labels)) for c in classes[rows].tolist()]
        elif len(rows) and not self._classes_checked and any(rule.classes for rule in self.rules):
            log.warning("the tracks have no classes, so rules that ask for classes give no events")
        self._classes_checked |= len(rows) > 0
        return sightings


def _text(value: str | float) -> str:
    """A detector's class may be a number."""
    return value if isinstance(value, str) else "" if math.isnan(value) else f"{value:g}"
