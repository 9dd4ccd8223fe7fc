"""The live feeds: their last minutes from memory, and what lies before from an archive."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import shapely

from spaam_core.data.arrays import Floats
from spaam_core.data.effort import FULL_EFFORT
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points, Segments
from spaam_stream.alerts import Rule
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import Sighting
from spaam_stream.messages.types import Closure
from spaam_stream.viewer import queries
from spaam_stream.viewer.archived import ArchiveReader, Holding
from spaam_stream.viewer.journal import MAX_FEEDS, Journal
from spaam_stream.viewer.life import Life
from spaam_stream.viewer.marks import HISTORY_S, MAX_SPAN_S, Marks, packet, roads_packet
from spaam_stream.viewer.queries import Passage
from spaam_stream.viewer.run import Run

MAX_MARKS = 6_000_000
# Of an archived feed, enough to tell where it lies.
_SAMPLE_S = 10.0

# The map of a feed, given its name and whether it is in lon/lat.
RoadsOf = Callable[[str, bool], RoadMap | None]


class LiveFeeds:
    """A source that a few threads fill while the server's threads read it.

    `notice` is shown on the page: what the viewer waits for, or what is wrong with its input.
    """

    live = True

    def __init__(
        self, roads_of: RoadsOf = lambda feed, lonlat: None, archive: ArchiveReader | None = None
    ) -> None:
        self.notice = ""
        self.journal = Journal()
        self._roads_of, self._archive = roads_of, archive
        self._feeds: dict[str, Run] = {}
        self._lock = threading.Lock()

    def add_provisional(
        self, name: str, points: Points, lonlat: bool, effort: int = FULL_EFFORT, seen: Sighting | None = None
    ) -> None:
        """The positions of one frame. With `seen`, a feed shows even if none of its detections is linked."""
        places = points.position if len(points) or seen is None else seen.positions
        with self._lock:
            feed = self._feeds.get(name)
            if len(places) or (seen and feed and not feed.starts_anew(seen.time, lonlat)):
                frame_time = seen.time if seen else float(points.time[0])
                if feed is None or feed.starts_anew(frame_time, lonlat):
                    former, feed = feed, self._begin(name, places, lonlat)
                    feed.former_run_open = former is not None and former.closed is None
                if frame_time > feed.newest:
                    feed.provisional_time, feed.closed = frame_time, None
                    feed.add(feed.sheet.marks(points, final=False), False, frame_time)
                    self._shed()
                if seen and (not feed.sightings or seen.time > feed.sightings[-1].time):
                    feed.add_sighting(seen)
            if feed is not None:
                feed.heard_at, feed.effort = time.monotonic(), effort

    def add_final(self, name: str, segments: Segments, lonlat: bool, closed: Closure | None = None) -> None:
        points = segments.points
        latest = float(points.time.max(initial=-math.inf))
        with self._lock:
            feed = self._feeds.get(name)
            if feed and feed.former_run_open and not (len(points) and feed.could_own(latest, lonlat)):
                feed.former_run_open = closed is None
                return
            if len(points) and (
                feed is None or feed.archived or feed.lonlat != lonlat or latest < feed.final_time - HISTORY_S
            ):
                feed = self._begin(name, points.position, lonlat)
            if feed is None or feed.archived:
                return
            feed.final_time, feed.closed, feed.former_run_open = max(feed.final_time, latest), closed, False
            if len(segments):
                now = feed.final_time if len(points) else feed.newest
                feed.add(feed.sheet.final_marks(segments, now), True, now)
                self._shed()

    def feeds(self) -> set[str]:
        with self._lock:
            return set(self._feeds)

    def overview(self) -> dict[str, Any]:
        holdings = self._archive.holdings() if self._archive else {}
        for name, holding in holdings.items():
            self._recall(name, holding)
        with self._lock:
            feeds = [{"name": name, **feed.health()} for name, feed in sorted(self._feeds.items())]
        for feed in feeds:
            if (held := holdings.get(feed["name"])) and held.lonlat == feed["lonlat"]:
                feed["start"] = min(feed["start"], held.start)
        notice = self.notice or (self._archive.problem if self._archive else "")
        return {"archive": self._archive is not None, "notice": notice, "feeds": feeds}

    def projection(self, feed: str) -> Projection:
        return self._feeds[feed].sheet.projection

    def roads(self, feed: str) -> bytes:
        projection = self.projection(feed)
        return roads_packet(self._roads_of(feed, projection.lonlat), projection)

    def marks(self, feed: str, after: float, until: float) -> bytes:
        """The last minute's batches that are numbered after `after`, up to `until`. The header's `cursor` is
        the next `after`."""
        with self._lock:
            run = self._feeds[feed]
            since = run.newest - HISTORY_S
            rows = [] if after else run.waiting_at(since)
            rows += [b.marks.rows for b in run.batches if after < b.number <= until and b.time > since]
            header = {
                "generation": run.generation,
                "cursor": min(run.added, until),
                "newest": run.newest,
                "final_time": run.final_time,
            }
        return packet(header, *rows)

    def past(self, feed: str, after: float, until: float) -> bytes:
        with self._lock:
            run = self._feeds[feed]
            until = min(until, after + MAX_SPAN_S, run.newest)
            held = [batch.marks.rows for batch in run.batches if batch.time > after and batch.first <= until]
            waiting = run.waiting_at(after) if until - after > HISTORY_S else []
            edge = min((batch.first for batch in run.batches if batch.final), default=math.inf)
        # The archive goes first, since its points are final and the page takes a track's in order.
        parts = []
        if after < edge and (holding := self._holding(feed, run)):
            points = holding.history.points(after, min(until, edge))
            parts.append(
                run.sheet.marks(points[(points.time > after) & (points.time < edge)], final=True).rows
            )
        parts += [rows[(rows["time"] > after) & (rows["time"] <= until)] for rows in held]
        return packet({"until": until}, *waiting, *parts)

    def life(self, feed: str, track_id: int) -> Life | None:
        run, held = self._held(feed)
        own = Marks.concatenate(
            [marks[at] for marks in held if (at := marks.rows["track_id"] == track_id).any()]
        )
        recent = Life.remembered(own, run.sheet)
        if self._archive is None or (recent and recent.final and recent.from_start):
            return recent
        journey = self._archive.journey(feed, run.lonlat, track_id)
        return Life.joined(journey, recent) if journey else recent

    def detected(self, feed: str, detection_id: str, near: float) -> Points:
        run, held = self._held(feed)
        found = queries.detections(held, run.sheet, detection_id, near)
        if (not len(found) or near < run.oldest) and (holding := self._holding(feed, run)):
            older = holding.history.detected(detection_id, near, queries.MAX_FOUND)
            return older if len(older) else found
        return found

    def passed(self, feed: str, area: shapely.Geometry, start: float, end: float) -> Iterator[Passage]:
        run, held = self._held(feed)
        if (holding := self._holding(feed, run)) and start <= run.oldest:
            for journey in holding.history.passed(area, start, end):
                yield Passage.of(journey.points, journey.passed_at or 0.0)
        yield from queries.passages(Marks.concatenate(held), run.sheet, area, start, end)

    def sighting(self, feed: str, time: float) -> Sighting | None:
        with self._lock:
            return next((seen for seen in reversed(self._feeds[feed].sightings) if seen.time <= time), None)

    def events(self, feed: str, rules: Sequence[Rule]) -> Sequence[Event]:
        """Without those that lie ahead, which are of an earlier run with another clock."""
        latest = self._feeds[feed].newest + HISTORY_S
        return [event for event in self.journal.events(feed) if event.time <= latest]

    def _held(self, feed: str) -> tuple[Run, list[Marks]]:
        with self._lock:
            return self._feeds[feed], [batch.marks for batch in self._feeds[feed].batches]

    def _holding(self, feed: str, run: Run) -> Holding | None:
        return self._archive.holding(feed, run.lonlat) if self._archive else None

    def _recall(self, name: str, holding: Holding) -> None:
        """List a feed that only the archive knows."""
        if name not in self._feeds and len(self._feeds) < MAX_FEEDS:
            for near in (holding.end - _SAMPLE_S, holding.start):
                if len(places := holding.history.points(near, near + _SAMPLE_S).position):
                    run = Run(places, holding.lonlat)
                    run.archived, run.closed = True, "end"
                    with self._lock:
                        self._feeds.setdefault(name, run)
                    break
        if (known := self._feeds.get(name)) and known.archived:
            known.final_time = holding.end

    def _begin(self, name: str, positions: Floats, lonlat: bool) -> Run:
        self._feeds[name] = Run(positions, lonlat)
        if len(self._feeds) > MAX_FEEDS:
            del self._feeds[min(self._feeds, key=lambda other: self._feeds[other].heard_at)]
        return self._feeds[name]

    def _shed(self) -> None:
        while sum(feed.size for feed in self._feeds.values()) > MAX_MARKS:
            max(self._feeds.values(), key=lambda feed: feed.size).drop_oldest()
