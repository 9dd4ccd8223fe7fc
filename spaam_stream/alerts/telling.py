"""From findings to events: the rules' filters, the counts, and each event's id."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Mapping

import msgspec
import shapely

from spaam_core.data.plane import Plane
from spaam_stream.alerts.boundaries import Boundaries
from spaam_stream.alerts.counts import Tally
from spaam_stream.alerts.visits import Findings
from spaam_stream.messages.events import Direction, Event

_DIRECTIONS: tuple[Direction, ...] = ("right_to_left", "left_to_right")
_encode = msgspec.json.Encoder().encode


class Teller:
    def __init__(
        self, feed: str, run: int, plane: Plane, boundaries: Boundaries, tallies: Mapping[float, Tally]
    ) -> None:
        self._feed, self._run, self._plane = feed, run, plane
        self._boundaries, self._rules, self._tallies = boundaries, boundaries.rules, tallies

    def tell(self, classes: Iterable[str], findings: Iterable[Findings]) -> list[Event]:
        """The findings that pass their rules' filters. `classes` are in the order of their labels."""
        events, names, feed, lonlat = [], list(classes), self._feed, self._plane.lonlat
        for kind, rule_of, vehicles, times, places, confidences, rightward in findings:
            if not len(rule_of):
                continue
            ways = [None] * len(times) if rightward is None else [_DIRECTIONS[r] for r in rightward.tolist()]
            columns = (rule_of, times.round(3), *self._plane.from_metres(places).T, confidences)
            own = (vehicles[name] for name in ("track_id", "speed", "label"))
            is_counted = kind in ("enter", "cross")
            for way, number, time, first, second, confidence, track_id, speed, label in zip(
                ways, *(column.tolist() for column in (*columns, *own)), strict=True
            ):
                rule, name = self._rules[number], names[label]
                if confidence < rule.min_confidence or (rule.classes and name.casefold() not in rule.classes):
                    continue
                if is_counted and "count" in rule.events:
                    self._tallies[rule.count_s].add(rule.name, way or "", time, confidence)
                if kind in rule.events:
                    event = Event(
                        id=_id(feed, rule.name, kind, track_id, time, way),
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
                        track_class=name or None,
                        duration_s=rule.stop_s
                        if kind == "stop"
                        else rule.dwell_s
                        if kind == "dwell"
                        else None,
                    )
                    events.append(event)
        return events

    def counts(self, until: float) -> Iterator[Event]:
        """Of the intervals that are over by then."""
        axes = ("lon", "lat") if self._plane.lonlat else ("x", "y")
        for length_s, tally in self._tallies.items():
            for end, interval in tally.close(until):
                own = [k for k, r in enumerate(self._rules) if r.count_s == length_s and "count" in r.events]
                middles = shapely.get_coordinates(shapely.centroid(self._boundaries.shapes[own]))
                for number, position in zip(own, self._plane.from_metres(middles).tolist(), strict=True):
                    name, time = self._rules[number].name, round(end, 3)
                    for way in _DIRECTIONS if self._boundaries.is_line[number] else (None,):
                        count, total = interval.counts.get(name, {}).get(way or "", (0, 0))
                        yield Event(
                            id=_id(self._feed, name, "count", self._run, time, way),
                            feed=self._feed,
                            kind="count",
                            rule=name,
                            time=time,
                            **dict(zip(axes, position, strict=True)),
                            confidence=round(total / count / 1000, 3) if count else 1.0,
                            direction=way,
                            duration_s=round(interval.watched_s, 3),
                            count=count,
                        )


def _id(*identity: object) -> str:
    return hashlib.blake2b(_encode(identity), digest_size=12).hexdigest()
