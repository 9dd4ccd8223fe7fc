"""What the page can ask of the feeds that it shows."""

from collections.abc import Sequence
from typing import Any, Protocol

from spaam_stream.alerts import Rule
from spaam_stream.messages.events import Event
from spaam_stream.viewer.scene import Scene


class Source(Protocol):
    """A method that takes a feed raises KeyError for an unknown one. Times are on the feed's clock."""

    live: bool

    def overview(self) -> dict[str, Any]: ...

    def scene(self, feed: str) -> Scene: ...

    def roads(self, feed: str) -> bytes: ...

    def events(self, feed: str, rules: Sequence[Rule], near: float) -> tuple[Sequence[Event], str]:
        """At least those shortly before `near`, and why some are missing. A file finds its own by `rules`."""

    def dead_letters(self, feed: str | None) -> dict[str, Any]: ...
