"""The latest events and dead letters of each feed, in bounded memory."""

import threading
from collections import Counter, deque
from typing import Any, Generic, TypeVar

from spaam_stream.messages.events import Event
from spaam_stream.messages.types import DeadLetter

MAX_FEEDS = 256
MAX_EVENTS = 2000
MAX_DEAD_LETTERS = 50
_MAX_QUOTE = 300

T = TypeVar("T")


class _Latest(Generic[T]):
    def __init__(self, each: int) -> None:
        self._each, self._lock = each, threading.Lock()
        self._by_feed: dict[str | None, deque[T]] = {}
        self.totals: Counter[str | None] = Counter()

    def add(self, feed: str | None, item: T) -> None:
        with self._lock:
            # Put in again, so that the first is always the one that has been quiet longest.
            self._by_feed[feed] = self._by_feed.pop(feed, deque(maxlen=self._each))
            self._by_feed[feed].append(item)
            self.totals[feed] += 1
            if len(self._by_feed) > MAX_FEEDS:
                quiet = next(iter(self._by_feed))
                del self._by_feed[quiet], self.totals[quiet]

    def feeds(self) -> list[str | None]:
        with self._lock:
            return list(self._by_feed)

    def of(self, feed: str | None) -> list[T]:
        with self._lock:
            return list(self._by_feed.get(feed, ()))


class Journal:
    """`problems` says, for "events" and "dead_letters", why they cannot be read."""

    def __init__(self) -> None:
        self.problems: dict[str, str] = {}
        self._events: _Latest[Event] = _Latest(MAX_EVENTS)
        self._letters: _Latest[dict[str, Any]] = _Latest(MAX_DEAD_LETTERS)

    def add_event(self, event: Event) -> None:
        self._events.add(event.feed, event)

    def add_dead_letter(self, letter: DeadLetter) -> None:
        told = {name: getattr(letter, name) for name in ("feed", "reason", "detail", "partition", "offset")}
        self._letters.add(letter.feed, told | {"value": (letter.value or "")[:_MAX_QUOTE]})

    def events(self, feed: str) -> list[Event]:
        return self._events.of(feed)

    def dead_letters(self, feed: str | None, known: set[str]) -> dict[str, Any]:
        """The feed's, and those that no other page would show: of no feed, or of one that has no tracks."""
        feeds = [name for name in self._letters.feeds() if name != feed and name not in known]
        feeds += [] if feed is None else [feed]
        letters = [letter for name in feeds for letter in self._letters.of(name)]
        return {
            "total": sum(self._letters.totals[name] for name in feeds),
            "latest": letters[::-1][:MAX_DEAD_LETTERS],
            "problem": self.problems.get("dead_letters", ""),
        }
