"""Each feed's events and dead letters, in bounded memory."""

import math
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from spaam_stream.messages.events import EarlyEvent, Event
from spaam_stream.messages.types import DeadLetter

MAX_FEEDS = 256
# So many of a feed's latest events are held. Older ones are read from Kafka again, a page at a time.
MAX_EVENTS = 2000
PAGE_EVENTS = 500
_MAX_PAGES = 20_000
# An event of a new track comes no later than this after those of other tracks at its time.
_MOST_DELAY_S = 60.0
_MAX_GROUPS = 1000
_MAX_QUOTE = 300


class Bookmark(NamedTuple):
    """Where an event lies in its topic."""

    time: float
    partition: int
    offset: int


@dataclass
class _Events:
    final: deque[Event] = field(default_factory=lambda: deque(maxlen=MAX_EVENTS))
    early: OrderedDict[str, EarlyEvent] = field(default_factory=OrderedDict)
    pages: deque[Bookmark] = field(default_factory=lambda: deque(maxlen=_MAX_PAGES))
    count: int = 0
    latest_time: float = -math.inf
    highest_id: int = 0

    def is_of_a_later_run(self, event: Event) -> bool:
        """Ids rise from run to run, so a new track far in the past is on a new clock."""
        return (event.track_id or 0) > self.highest_id and event.time < self.latest_time - _MOST_DELAY_S


class Journal:
    """Several threads may use it.

    `reread` gives a feed's events from a bookmark on, at most `MAX_EVENTS` of them. Whoever fills the journal
    from Kafka sets it.
    """

    def __init__(self) -> None:
        self.reread: Callable[[str, Bookmark], Sequence[Event]] | None = None
        self._events: OrderedDict[str, _Events] = OrderedDict()
        self._letters: OrderedDict[tuple[str | None, str], dict[str, Any]] = OrderedDict()
        self._lock = threading.Lock()

    def add_event(self, event: Event, place: tuple[int, int] | None = None) -> None:
        """An early event's verdict takes its place. `place` is a final event's partition and offset."""
        with self._lock:
            own = _put(self._events, event.feed, self._events.get(event.feed) or _Events(), MAX_FEEDS)
            if isinstance(event, EarlyEvent):
                _put(own.early, event.id, event, MAX_EVENTS)
                return
            if own.is_of_a_later_run(event):
                own = self._events[event.feed] = _Events(early=own.early)
            own.latest_time = max(own.latest_time, event.time)
            own.highest_id = max(own.highest_id, event.track_id or 0)
            if place and own.count % PAGE_EVENTS == 0:
                own.pages.append(Bookmark(event.time, *place))
            own.final.append(event)
            own.count += 1

    def events(self, feed: str, near: float, former_id: int) -> tuple[list[Event], str]:
        """Some events from before `near` and a few from after it, and a note if those are not to be had.

        Tracks up to `former_id` are of an earlier run.
        """
        with self._lock:
            own = self._events.get(feed) or _Events()
            final, early, pages = list(own.final), list(own.early.values()), list(own.pages)
            is_whole = own.count == len(final)
        if is_whole or near >= final[PAGE_EVENTS].time:
            confirmed = {event.early_id for event in final}
            unconfirmed = [event for event in early if event.id not in confirmed]
            return _after_run(final, former_id) + _after_run(unconfirmed, former_id), ""
        if self.reread and pages:
            # Two pages back and one ahead, since events come only roughly in order of time.
            latest = max((index for index, page in enumerate(pages) if page.time <= near), default=0)
            final = list(self.reread(feed, pages[max(latest - 2, 0)]))
        if final and final[0].time <= near:
            return _after_run(final, former_id), ""
        return [], "No events are held from as early as this."

    def add_dead_letter(self, letter: DeadLetter, sent_at: float) -> None:
        """Like letters are counted, and the first is quoted. `sent_at` is in seconds since 1970."""
        key = letter.feed, letter.reason
        told = {name: getattr(letter, name) for name in ("feed", "reason", "detail", "partition", "offset")}
        with self._lock:
            group = self._letters.get(key) or told | {"value": (letter.value or "")[:_MAX_QUOTE], "count": 0}
            _put(self._letters, key, group | {"count": group["count"] + 1, "at": sent_at}, _MAX_GROUPS)

    def dead_letters(self, feed: str | None = None) -> list[dict[str, Any]]:
        """A group for each feed and reason: those of `feed` first, and then the most recent."""
        with self._lock:
            groups = [each | {"age_s": max(time.time() - each["at"], 0)} for each in self._letters.values()]
        return sorted(groups, key=lambda group: (group["feed"] != feed, group["age_s"]))


def _after_run(events: Sequence[Event], last_id: int) -> list[Event]:
    """Those after a run's own. Its last counts follow its last track's event, until time steps back."""
    former = [
        at for at, event in enumerate(events) if event.track_id is not None and event.track_id <= last_id
    ]
    first = max(former, default=-1) + 1
    while (
        0 < first < len(events)
        and events[first].track_id is None
        and events[first].time >= events[former[-1]].time
    ):
        first += 1
    return list(events[first:])


def _put(latest: OrderedDict[Any, Any], key: Any, value: Any, most: int) -> Any:
    """Store it, and forget the entry that has been quiet longest if there are too many."""
    latest[key] = value
    latest.move_to_end(key)
    if len(latest) > most:
        latest.popitem(last=False)
    return value
