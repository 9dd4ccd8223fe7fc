"""Early events, from provisional positions, and the verdict on each. It knows nothing of Kafka."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import NamedTuple, cast

import numpy as np
from msgspec import structs

from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Points
from spaam_core.tracks.runs import begins_run
from spaam_stream.alerts import state
from spaam_stream.alerts.engine import Watch
from spaam_stream.alerts.feeds import Watches
from spaam_stream.alerts.rules import EARLY_KINDS, Rule
from spaam_stream.messages.events import EarlyEvent, Event
from spaam_stream.messages.results import Positions, SegmentBatch

# A new track's first step gives events only if its link is this likely. Most others join two false alarms.
_MIN_CONFIDENCE = 0.5
# The final event of the same track may lie, or become known, so much later than the early one.
_SAME_TRACK_S = 3.0
# One of another track is the same vehicle under a revised id if it is this near.
_SAME_VEHICLE_S, _SAME_VEHICLE_M = 1.0, 5.0
# Provisional positions never say that a track has ended, but none that moves is missed for this long.
_ENDED_S = 15.0
# A service that restarts repeats provisional positions, of less than this.
_REPEATED_S = 30.0
# No verdict is awaited for longer, by the feed's clock or by this machine's.
PATIENCE_S = 300.0


class _Open(NamedTuple):
    event: EarlyEvent
    frame_time: float  # of the frame that showed it
    offset: int  # It is in the log at or after this.
    opened_at: float


@dataclass
class _Feed:
    watch: Watch | None = None
    rules: Sequence[Rule] = ()
    first_time: float = math.inf
    final_time: float = -math.inf
    is_closed: bool = False
    heard_at: float = field(default_factory=time.monotonic)
    open: dict[str, _Open] = field(default_factory=dict)  # by id, oldest first
    # While provisional positions are a run ahead of the segments: the open events of the run before.
    earlier: set[str] | None = None


class EarlyEvents:
    """For the rules of `watches` that ask. Each event that `add` gives is later confirmed or withdrawn."""

    def __init__(self, watches: Watches) -> None:
        self._watches = watches
        self._feeds: dict[str, _Feed] = {}

    def has_segments_of(self, feed: str) -> bool:
        """Whether this feed's final events are found here."""
        return self._feeds.get(feed, _Feed()).final_time > -math.inf

    def oldest_offset(self, default: int) -> int:
        """From where the log must be read to find every open event."""
        firsts = (next(iter(feed.open.values())) for feed in self._feeds.values() if feed.open)
        return min((each.offset for each in firsts), default=default)

    def add(self, positions: Positions, offset: int = 0) -> list[EarlyEvent]:
        """The early events of one frame. They are to be logged at `offset` or later."""
        feed = self._feeds.setdefault(positions.feed, _Feed())
        feed.heard_at = time.monotonic()
        watch = self._watch_for(feed, positions)
        if watch is None:
            return []
        found = cast(list[EarlyEvent], watch.add(_with_first_points(positions, watch), [positions.time]))
        watch.end_tracks(watch.vehicles["track_id"][watch.vehicles["seen"] < watch.clock.watched - _ENDED_S])
        # What is final already cannot be early, and no verdict would come in time while segments stay away.
        if not feed.final_time < positions.time < max(feed.final_time, feed.first_time) + PATIENCE_S:
            return []
        found = [event for event in found if event.id not in feed.open]
        self.note(found, positions.time, offset)
        return found

    def note(self, events: Iterable[EarlyEvent], frame_time: float, offset: int) -> None:
        """Open the early ones among these, and close those with a verdict. It replays the log, too."""
        now = time.monotonic()
        for event in events:
            own = self._feeds.setdefault(event.feed, _Feed()).open
            if event.status == "early":
                own[event.id] = _Open(event, frame_time, offset, now)
            else:
                own.pop(event.id, None)

    def settle(self, batch: SegmentBatch, finals: Sequence[Event]) -> tuple[list[Event], list[EarlyEvent]]:
        """The batch's final events, each naming the early one that it confirms, and the verdicts."""
        feed = self._feeds.setdefault(batch.feed, _Feed())
        if batch.frame_times:
            feed.final_time = max(batch.frame_times)
        feed.is_closed, feed.heard_at = bool(batch.closed), time.monotonic()
        alike = defaultdict(list)
        for each in feed.open.values():
            if each.event.time <= feed.final_time + _SAME_TRACK_S:
                alike[each.event.rule, each.event.kind, each.event.direction].append(each)
        named, verdicts = list(finals), []
        for gap_s in (self._gap_on_its_track_s, self._gap_on_another_track_s) if alike else ():
            for row, final in enumerate(named):
                rivals = () if final.early_id else alike.get((final.rule, final.kind, final.direction), ())
                gaps = [
                    (gap_s(feed, each, final), each.event.id) for each in rivals if each.event.id in feed.open
                ]
                if gaps and min(gaps)[0] < math.inf:
                    early = feed.open.pop(min(gaps)[1]).event
                    named[row] = structs.replace(final, early_id=early.id)
                    verdicts.append(structs.replace(early, status="confirmed", track_id=final.track_id))
        until = math.inf if batch.closed else feed.final_time - (0.0 if batch.silent else _SAME_TRACK_S)
        due = [each for each in feed.open.values() if each.frame_time <= until]
        earlier, feed.earlier = feed.earlier, None
        if earlier is not None and feed.watch and (batch.closed or feed.final_time > feed.watch.clock.now):
            # This batch is still of the run before, so it says nothing of the new one.
            due = [each for each in due if each.event.id in earlier]
            feed.final_time, feed.is_closed = -math.inf, False
            feed.earlier = None if batch.closed else earlier
        return named, verdicts + _withdraw(feed, due)

    def expire(self) -> list[EarlyEvent]:
        """Withdraw the events whose segments have stayed away for `PATIENCE_S`, and forget such feeds."""
        verdicts, since = [], time.monotonic() - PATIENCE_S
        for feed in self._feeds.values():
            overdue = takewhile(lambda each: each.opened_at < since, feed.open.values())
            verdicts += _withdraw(feed, list(overdue))
        self._feeds = {
            name: each for name, each in self._feeds.items() if each.open or each.heard_at >= since
        }
        return verdicts

    def _watch_for(self, feed: _Feed, positions: Positions) -> Watch | None:
        """None if the frame is a repeat, or comes before any point."""
        name, watch, rules = positions.feed, feed.watch, self._watches.rules
        if len(positions.points) and _begins_run(feed, positions):
            feed.earlier = None if feed.is_closed else set(feed.open)
            watch, feed.final_time, feed.is_closed = None, -math.inf, False
        if watch and positions.time <= watch.clock.now:
            return None
        wait_s = self._watches.wait_s(name)
        if watch is None and len(positions.points):
            watch = Watch.starting_with(positions.points, (), positions.lonlat, name, _early(rules), wait_s)
            feed.first_time = positions.time
        elif watch and rules is not feed.rules:
            watch = cast(Watch, state.resume(state.save(watch), name, _early(rules), wait_s))
        elif watch and feed.is_closed and positions.time > feed.final_time:
            feed.first_time, feed.is_closed = positions.time, False
        feed.watch, feed.rules = watch, rules
        if watch:
            watch.reporter.event_type = EarlyEvent
            # Only final points tell which tracks may be a watched vehicle.
            watch.follows = False
            if final := self._watches.by_feed.get(name):
                watch.reporter.watched = final.reporter.watched
        return watch

    def _gap_on_its_track_s(self, feed: _Feed, early: _Open, final: Event) -> float:
        """At a boundary a vehicle may stand for long, and then the two events' times can be far apart."""
        gap_s = abs(early.event.time - final.time)
        fits = gap_s <= _SAME_TRACK_S or early.frame_time <= feed.final_time
        return gap_s if early.event.track_id == final.track_id and fits else math.inf

    def _gap_on_another_track_s(self, feed: _Feed, early: _Open, final: Event) -> float:
        gap_s = abs(early.event.time - final.time)
        if gap_s > _SAME_VEHICLE_S:
            return math.inf
        places = np.array([early.event.position, final.position])
        apart_m = math.dist(*Plane.around(places[0], final.lon is not None).to_metres(places))
        return gap_s if apart_m <= _SAME_VEHICLE_M else math.inf


def _begins_run(feed: _Feed, positions: Positions) -> bool:
    if feed.watch is None:
        return feed.is_closed
    repeat_s = 0.0 if feed.is_closed else _REPEATED_S
    return begins_run(
        feed.watch.clock.now, feed.watch.plane.lonlat, positions.time, positions.lonlat, repeat_s
    )


def _with_first_points(positions: Positions, watch: Watch) -> Points:
    """A track shows from its second detection on. Its velocity tells where it was a frame before."""
    points, gap_s = positions.points, positions.time - watch.clock.now
    new = points[
        ~np.isin(points.track_id, watch.vehicles["track_id"]) & (points.confidence >= _MIN_CONFIDENCE)
    ]
    if not len(new) or not 0 < gap_s <= _ENDED_S:
        return points
    earlier = watch.plane.from_metres(watch.plane.to_metres(new.position) - gap_s * new.velocity)
    return Points.concatenate(
        [replace(new, time=np.full(len(new), watch.clock.now), position=earlier), points]
    )


def _early(rules: Sequence[Rule]) -> list[Rule]:
    """Those that ask for early events, without all that they ask besides."""
    return [
        replace(rule, events=rule.events & EARLY_KINDS, origins=(), stop_s=math.inf, dwell_s=math.inf)
        for rule in rules
        if rule.early
    ]


def _withdraw(feed: _Feed, events: Sequence[_Open]) -> list[EarlyEvent]:
    return [structs.replace(feed.open.pop(each.event.id).event, status="withdrawn") for each in events]
