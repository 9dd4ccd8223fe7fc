"""From findings to events: the rules' filters, the counts, and each event's id."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any

import msgspec
import shapely

from spaam_core.data.arrays import Ints, Records
from spaam_core.data.plane import Plane
from spaam_core.tracks.table import axes
from spaam_stream.alerts.boundaries import Boundaries
from spaam_stream.alerts.counts import Interval, Tally, group_of
from spaam_stream.alerts.rules import Rule
from spaam_stream.alerts.visits import Findings
from spaam_stream.alerts.watched import Watched
from spaam_stream.messages.events import Direction, Event, Kind

_DIRECTIONS: tuple[Direction, ...] = ("right_to_left", "left_to_right")
_encode = msgspec.json.Encoder().encode


class Reporter:
    """Makes the events of one run of a feed. `run` tells its counts from those of the feed's other runs.

    `labels` numbers the classes, and `kept` has each track's kept columns.
    """

    def __init__(self, feed: str, run: int, plane: Plane, boundaries: Boundaries) -> None:
        self.event_type = Event
        self.labels = {"": 0}
        self.kept: dict[int, dict[str, float | str]] = {}
        self.watched = Watched()
        self.tallies = {r.count_s: Tally(r.count_s) for r in boundaries.rules if "count" in r.events}
        self._feed, self._run, self._plane, self._rules = feed, run, plane, boundaries.rules
        self._is_line = boundaries.is_line.tolist()
        middles = shapely.get_coordinates(shapely.centroid(boundaries.shapes))
        self._middles = plane.from_metres(middles).tolist()

    def events(self, findings: Iterable[Findings]) -> list[Event]:
        """The findings that pass their rules' filters. They are counted too."""
        events, names, feed, lonlat = [], list(self.labels), self._feed, self._plane.lonlat
        is_early = self.event_type is not Event
        for found in (found for found in findings if len(found.rule)):
            kind, rightward, durations = found.kind, found.rightward, found.duration_s
            columns = (found.rule, found.time.round(3), *self._plane.from_metres(found.place).T)
            own = (found.vehicles[name] for name in ("track_id", "speed", "label"))
            for way, duration_s, number, time, first, second, confidence, track_id, speed, label in zip(
                repeat(None) if rightward is None else [_DIRECTIONS[each] for each in rightward.tolist()],
                repeat(None) if durations is None else durations.round(3).tolist(),
                *(column.tolist() for column in (*columns, found.confidence, *own)),
                strict=False,
            ):
                rule, track_class = self._rules[number], names[label]
                if confidence < rule.min_confidence or not self._concerns(rule, track_id, track_class):
                    continue
                if "count" in rule.events and kind in (("trip",) if rule.origins else ("enter", "cross")):
                    group = group_of(found.origin or way, track_class * rule.by_class)
                    self.tallies[rule.count_s].add(rule.name, group, time, confidence)
                if kind in rule.events:
                    who = self.watched.who(track_id, rule.tracks) if rule.tracks else None
                    event = self.event_type(
                        id=_id(feed, rule.name, kind, track_id, time, way, early=is_early),
                        feed=feed,
                        kind=kind,
                        rule=rule.name,
                        track_id=track_id,
                        time=time,
                        lon=first if lonlat else None,
                        lat=second if lonlat else None,
                        x=None if lonlat else first,
                        y=None if lonlat else second,
                        confidence=confidence,
                        direction=way,
                        speed=0.0 if kind == "stop" else None if math.isnan(speed) else speed,
                        track_class=track_class or None,
                        duration_s=duration_s,
                        from_rule=found.origin,
                        watched_id=who[0] if who else None,
                        watched_probability=who[1] if who else None,
                        properties=rule.properties,
                        attributes=self.kept.get(track_id),
                    )
                    events.append(event)
        return events

    def feed_events(self, kind: Kind, time: float, duration_s: float | None = None) -> Iterator[Event]:
        """A `feed_lost` or `feed_back` for each rule that asks for it."""
        for number, rule in enumerate(self._rules):
            if kind in rule.events:
                yield self._at_middle(number, kind, time, confidence=1.0, duration_s=duration_s)

    def census(self, rule_of: Ints, vehicles: Records) -> dict[str, dict[str, int]]:
        """`Interval.inside`, from a row for each vehicle in each zone."""
        inside, names = defaultdict[str, Counter[str]](Counter), list(self.labels)
        columns = rule_of, vehicles["track_id"], vehicles["label"]
        for number, track_id, label in zip(*(column.tolist() for column in columns), strict=True):
            rule = self._rules[number]
            if "count" in rule.events and self._concerns(rule, track_id, names[label]):
                inside[rule.name][names[label] * rule.by_class] += 1
        return {name: dict(counts) for name, counts in inside.items()}

    def counts(self, until: float) -> Iterator[Event]:
        """The counts of the intervals that are over by then."""
        for length_s, tally in self.tallies.items():
            for end, interval in tally.close(until):
                for number, rule in enumerate(self._rules):
                    if rule.count_s == length_s and "count" in rule.events:
                        yield from self._counts_of(number, end, interval)

    def _counts_of(self, number: int, end: float, interval: Interval) -> Iterator[Event]:
        """One for each origin or direction, and for each class that was met if the rule splits by class."""
        rule = self._rules[number]
        counts, inside = interval.counts.get(rule.name, {}), (interval.inside or {}).get(rule.name, {})
        watched_s = interval.watched_s - interval.missed_s.get(rule.name, 0.0)
        if watched_s <= 0 and not counts:
            return
        classes = {group.partition("\0")[2] for group in counts} | inside.keys()
        has_inside = interval.inside is not None and not (self._is_line[number] or rule.origins)
        for way in rule.origins or (_DIRECTIONS if self._is_line[number] else (None,)):
            for track_class in sorted(classes) or [""]:
                count, total = counts.get(group_of(way, track_class), (0, 0))
                yield self._at_middle(
                    number,
                    "count",
                    end,
                    *((way, track_class) if track_class else (way,)),
                    confidence=round(total / count / 1000, 3) if count else 1.0,
                    direction=None if rule.origins else way,
                    from_rule=way if rule.origins else None,
                    track_class=track_class or None,
                    duration_s=round(watched_s, 3),
                    count=count,
                    inside=inside.get(track_class, 0) if has_inside else None,
                )

    def _at_middle(self, number: int, kind: Kind, time: float, *group: object, **fields: Any) -> Event:
        """An event of a whole rule. `group` tells it from the others of its kind and time."""
        rule, time = self._rules[number], round(time, 3)
        fields |= zip(axes(self._plane.lonlat), self._middles[number], strict=True)
        fields |= {"rule": rule.name, "properties": rule.properties}
        own_id = _id(self._feed, rule.name, kind, self._run, time, *group)
        return Event(id=own_id, feed=self._feed, kind=kind, time=time, **fields)

    def _concerns(self, rule: Rule, track_id: int, track_class: str) -> bool:
        if rule.classes and track_class.casefold() not in rule.classes:
            return False
        who = self.watched.who(track_id, rule.tracks) if rule.tracks else (track_id, 1.0)
        return who is not None and who[1] >= rule.min_confidence


def _id(*identity: object, early: bool = False) -> str:
    """An early event's id is never that of a final one."""
    return hashlib.blake2b(_encode(identity), digest_size=12, person=b"early" * early).hexdigest()
