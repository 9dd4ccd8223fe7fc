"""What is still to be sent. Each track waits with only its latest point, so a slow link costs no memory."""

import logging
import math
import threading
from collections import OrderedDict, deque
from functools import lru_cache

import numpy as np
import shapely

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Points
from spaam_stream.cot.marks import Mark
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import Positions, SegmentBatch

_MAX_EVENTS = 10_000

Key = tuple[str, int]
log = logging.getLogger(__name__)


class Outbox:
    """`area` is in lon/lat. With `strict`, a feed in x and y is an error; otherwise it is passed over."""

    def __init__(self, area: shapely.Geometry | None = None, *, strict: bool = False) -> None:
        self.changed = threading.Condition()
        self.dropped_events = 0
        self._area, self._strict = area, strict
        shapely.prepare(area)
        self._live: dict[Key, Mark] = {}
        self._unconfirmed: set[Key] = set()  # Only provisional positions have shown these tracks.
        self._provisional_feeds: set[str] = set()
        self._shown: set[Key] = set()
        self._marks: OrderedDict[Key, Mark] = OrderedDict()
        self._events: deque[Event] = deque(maxlen=_MAX_EVENTS)
        self._turn_of_events = False

    def __len__(self) -> int:
        return len(self._marks) + len(self._events)

    def add_event(self, event: Event) -> None:
        if self._is_placed(event.feed, event.lon is not None) and self._within(np.array([event.position]))[0]:
            with self.changed:
                self.dropped_events += len(self._events) == _MAX_EVENTS
                self._events.append(event)
                self.changed.notify()

    def add_positions(self, positions: Positions) -> None:
        """A frame's provisional positions. A track that no segment bears out is removed again."""
        with self.changed:
            self._provisional_feeds.add(positions.feed)
            keys = {(positions.feed, track_id) for track_id in positions.points.track_id.tolist()}
            new = keys - self._live.keys()
            self._move(positions.feed, positions.points, positions.lonlat)
            self._unconfirmed |= new & self._live.keys()

    def add_segments(self, batch: SegmentBatch) -> None:
        """Final points move the tracks, unless provisional ones do. Ended tracks are removed."""
        feed, segments = batch.feed, batch.segments
        last = segments.points[segments.offsets[1:][np.diff(segments.offsets) > 0] - 1]
        final_time = math.inf if batch.final_time is None else batch.final_time
        with self.changed:
            if feed not in self._provisional_feeds:
                self._move(feed, last, batch.lonlat)
            for track_id in segments.track_id[np.isfinite(segments.waiting_since)].tolist():
                if (mark := self._live.get((feed, track_id))) and mark.time <= final_time:
                    self._marks[feed, track_id] = mark._replace(waiting=True)
            self._unconfirmed -= {(feed, track_id) for track_id in segments.track_id.tolist()}
            gone = [(feed, track_id) for track_id in segments.track_id[segments.ends].tolist()]
            if batch.final_time is not None:
                gone += [
                    key for key in self._unconfirmed if key[0] == feed and self._live[key].time <= final_time
                ]
            for key in [key for key in self._live if key[0] == feed] if batch.closed else gone:
                self._drop(key)
            self.changed.notify()

    def take(self, timeout_s: float) -> Mark | Event | None:
        """The one that has waited longest. Tracks and events take turns, so that neither starves."""
        with self.changed:
            if not self.changed.wait_for(self.__len__, timeout_s):
                return None
            self._turn_of_events = not self._turn_of_events
            if self._events and (self._turn_of_events or not self._marks):
                return self._events.popleft()
            key, mark = self._marks.popitem(last=False)
            (self._shown.discard if mark.gone else self._shown.add)(key)
            return mark

    def _move(self, feed: str, points: Points, lonlat: bool) -> None:
        if not len(points) or not self._is_placed(feed, lonlat):
            return
        classes = points.attributes.get("track_class", np.full(len(points), ""))
        motion = (points.time, points.position, points.speed, points.heading)
        columns = (points.track_id, *motion, points.confidence, classes, self._within(points.position))
        for *row, is_within in zip(*(column.tolist() for column in columns), strict=True):
            mark = Mark(feed, *row)
            key = feed, mark.track_id
            if is_within:
                self._live[key] = self._marks[key] = mark
            else:
                self._drop(key)
        self.changed.notify()

    def _drop(self, key: Key) -> None:
        """A viewer that was never told of a track need not hear of its end."""
        self._unconfirmed.discard(key)
        if (mark := self._live.pop(key, None)) and key in self._shown:
            self._marks[key] = mark._replace(gone=True)
        elif mark:
            self._marks.pop(key, None)

    def _within(self, positions: Floats) -> Flags:
        if self._area is None:
            return np.ones(len(positions), np.bool_)
        return shapely.intersects_xy(self._area, (positions[:, 0] + 180) % 360 - 180, positions[:, 1])

    def _is_placed(self, feed: str, lonlat: bool) -> bool:
        if not lonlat and self._strict:
            raise InputError(f"the feed {feed!r} is in x and y, but Cursor-on-Target needs lon and lat")
        if not lonlat:
            _warn_once(feed)
        return lonlat


@lru_cache(maxsize=1000)
def _warn_once(feed: str) -> None:
    log.warning("a feed in x and y is not sent; Cursor-on-Target needs lon and lat", extra={"feed": feed})
