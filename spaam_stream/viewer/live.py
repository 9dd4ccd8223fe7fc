"""The live feeds: their last minutes from memory, and what lies before from an archive."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.effort import FULL_EFFORT
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points, Segments
from spaam_core.tracks.runs import begins_run
from spaam_stream.alerts import Rule
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import Sighting
from spaam_stream.messages.types import Closure
from spaam_stream.viewer.archived import ArchiveReader, Holding
from spaam_stream.viewer.backlog import Backlog
from spaam_stream.viewer.journal import MAX_FEEDS, Journal
from spaam_stream.viewer.marks import HISTORY_S, roads_packet
from spaam_stream.viewer.run import Run

MAX_POINTS = 3_000_000
# A service that keeps up takes a frame sooner than this, even if it waits for one that is out of order.
BEHIND_AFTER_S = 5.0
# A feed without positions is being refused if it had a dead letter so recently.
_REFUSED_WITHIN_S = 10.0
# Of an archived feed, enough to tell where it lies.
_SAMPLE_S = 10.0

# The map of a feed, given its name and whether it is in lon/lat.
RoadsOf = Callable[[str, bool], RoadMap | None]


class LiveFeeds:
    """A source that a few threads fill while the server's threads read it.

    `notice` is shown on the page. `problems` tells why topics cannot be read, by their kind, or "kafka".
    """

    live = True

    def __init__(
        self, roads_of: RoadsOf = lambda feed, lonlat: None, archive: ArchiveReader | None = None
    ) -> None:
        self.notice = ""
        self.problems: Callable[[], Mapping[str, str]] = dict
        self.journal, self.backlog = Journal(), Backlog()
        self._roads_of, self._archive = roads_of, archive
        self._feeds: dict[str, Run] = {}
        self._lock = threading.Lock()

    def add_provisional(
        self, name: str, points: Points, lonlat: bool, effort: int = FULL_EFFORT, seen: Sighting | None = None
    ) -> None:
        """The positions of one frame. With `seen`, a feed shows even if it has no points or detections."""
        places = points.position if len(points) or seen is None else seen.positions
        with self._lock:
            feed = self._feeds.get(name)
            if len(places) or seen:
                frame_time = seen.time if seen else float(points.time[0])
                if feed and not len(places):  # An empty frame shows no place, nor its kind of coordinates.
                    places, lonlat = feed.places, feed.lonlat
                if feed is None or feed.starts_anew(frame_time, lonlat) or (len(places) and not feed.placed):
                    is_open = feed is not None and feed.placed and feed.closed is None
                    feed = self._begin(name, places, lonlat)
                    feed.former_run_open = is_open
                if frame_time > feed.newest:
                    feed.add_provisional(points, frame_time)
                    self._shed()
                if seen and (not feed.sightings or seen.time > feed.sightings[-1].time):
                    feed.add_sighting(seen)
            if feed is not None:
                feed.heard_at, feed.effort = time.monotonic(), effort

    def add_final(self, name: str, segments: Segments, lonlat: bool, closed: Closure | None = None) -> None:
        """Segments that became final together, and why the feed was closed after them, if it was."""
        points = segments.points
        latest = float(points.time.max(initial=-math.inf))
        with self._lock:
            feed = self._feeds.get(name)
            if feed and feed.former_run_open and not (len(points) and feed.could_own(latest, lonlat)):
                feed.former_run_open = closed is None
                feed.former_id = int(segments.track_id.max(initial=feed.former_id))
                return
            if len(points) and (
                feed is None or not feed.placed or feed.starts_anew(latest, lonlat, final=True)
            ):
                feed = self._begin(name, points.position, lonlat)
            if feed is None or feed.only_archived:
                return
            if latest > feed.newest:  # The last frames of a silent sensor become final long after they came.
                feed.heard_at = time.monotonic()
            feed.final_time, feed.closed, feed.former_run_open = max(feed.final_time, latest), closed, False
            if len(segments):
                feed.add_final(segments, feed.final_time if len(points) else feed.newest)
                self._shed()

    def overview(self) -> dict[str, Any]:
        holdings = self._archive.holdings() if self._archive else {}
        for name, holding in holdings.items():
            self._recall(name, holding)
        waits_s = {name: wait for name, wait in self.backlog.waits_s().items() if wait > BEHIND_AFTER_S}
        letters = (each for each in self.journal.dead_letters() if each["age_s"] < _REFUSED_WITHIN_S)
        refused = {each["feed"] for each in letters if each["reason"] != "bad_detections"}
        with self._lock:
            for name in waits_s.keys() - self._feeds.keys():
                self._begin(name, np.empty((0, 2)), False)
            runs = sorted(self._feeds.items())
        feeds = []
        for name, run in runs:
            feeds.append(feed := {"name": name, **run.health()})
            # An archive that reaches further than the feed has not got to this run yet.
            held = holdings.get(name)
            if held and run.placed and not begins_run(held.end, held.tracks.lonlat, run.newest, run.lonlat):
                run.archived, feed["start"] = held.tracks, min(feed["start"], held.start)
                if run.only_archived or held.former_id < run.highest_id:
                    run.former_id = max(run.former_id, held.former_id)
            else:
                run.archived = None
            if name in waits_s:
                feed |= {"state": "behind", "waiting_s": waits_s[name]}
            elif name in refused and feed["state"] != "live":
                feed["state"] = "refused"
        problems = self.problems()
        notices = [self.notice, *map(problems.get, ("kafka", "segments", "provisional"))]
        if len(runs) >= MAX_FEEDS:
            notices.append(f"Only the {MAX_FEEDS} feeds that were heard last are held; --feed picks one.")
        return {
            "archive": self._archive is not None,
            "notice": "\n".join(filter(None, [*notices, self._archive.problem if self._archive else ""])),
            "kafka_away": "kafka" in problems,
            "frames_problem": problems.get("frames", ""),
            "feeds": feeds,
        }

    def scene(self, feed: str) -> Run:
        return self._feeds[feed]

    def roads(self, feed: str) -> bytes:
        run = self._feeds[feed]
        return roads_packet(self._roads_of(feed, run.lonlat) if run.placed else None, run.sheet.projection)

    def events(self, feed: str, rules: Sequence[Rule], near: float) -> tuple[Sequence[Event], str]:
        """Without those that lie ahead, which are of an earlier run with another clock."""
        latest = self._feeds[feed].newest + HISTORY_S
        events, note = self.journal.events(feed, near, self._feeds[feed].former_id)
        return [event for event in events if event.time <= latest], self.problems().get("events") or note

    def dead_letters(self, feed: str | None) -> dict[str, Any]:
        """The groups of all feeds. The total is of this feed's alone, if one is named."""
        groups = self.journal.dead_letters(feed)
        total = sum(group["count"] for group in groups if feed in (None, group["feed"]))
        return {"total": total, "latest": groups, "problem": self.problems().get("dead_letters", "")}

    def _recall(self, name: str, held: Holding) -> None:
        """List a feed that only the archive knows, and follow the archive until the feed is heard."""
        known = self._feeds.get(name)
        if (
            known
            and known.only_archived
            and not begins_run(known.newest, known.lonlat, held.end, held.tracks.lonlat)
        ):
            known.final_time = held.end
        elif (known.only_archived or not known.placed) if known else len(self._feeds) < MAX_FEEDS:
            for near in (held.end - _SAMPLE_S, held.start):
                if len(places := held.tracks.between(near, near + _SAMPLE_S).position):
                    run = Run(places, held.tracks.lonlat)
                    run.only_archived, run.closed, run.final_time = True, "end", held.end
                    with self._lock:
                        if self._feeds.get(name) is known:
                            self._feeds[name] = run
                    break

    def _begin(self, name: str, positions: Floats, lonlat: bool) -> Run:
        former, run = self._feeds.get(name), Run(positions, lonlat)
        if former:
            run.former_id = max(former.former_id, former.highest_id)
        self._feeds[name] = run
        if len(self._feeds) > MAX_FEEDS:
            del self._feeds[min(self._feeds, key=lambda other: self._feeds[other].heard_at)]
        return run

    def _shed(self) -> None:
        while sum(feed.size for feed in self._feeds.values()) > MAX_POINTS:
            max(self._feeds.values(), key=lambda feed: feed.size).drop_oldest()
