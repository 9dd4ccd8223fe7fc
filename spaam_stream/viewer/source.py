"""What the page can ask of the tracks that it shows."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import shapely

from spaam_core.data.projection import Projection
from spaam_core.data.tracks import Points
from spaam_stream.alerts import Rule
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import Sighting
from spaam_stream.viewer.journal import Journal
from spaam_stream.viewer.life import Life
from spaam_stream.viewer.queries import Passage


class Source(Protocol):
    """A method that takes a feed raises KeyError for an unknown one. Times are on the feed's clock."""

    live: bool
    journal: Journal

    def feeds(self) -> set[str]: ...

    def overview(self) -> dict[str, Any]: ...

    def projection(self, feed: str) -> Projection: ...

    def roads(self, feed: str) -> bytes: ...

    def marks(self, feed: str, after: float, until: float) -> bytes:
        """What is new since the cursor `after`."""

    def past(self, feed: str, after: float, until: float) -> bytes:
        """The marks of the times after `after`, up to and with the header's `until`."""

    def life(self, feed: str, track_id: int) -> Life | None: ...

    def detected(self, feed: str, detection_id: str, near: float) -> Points: ...

    def passed(self, feed: str, area: shapely.Geometry, start: float, end: float) -> Iterator[Passage]:
        """A track may come more than once, and then first with its earlier time."""

    def sighting(self, feed: str, time: float) -> Sighting | None:
        """The last frame up to that time, on the feed's plane."""

    def events(self, feed: str, rules: Sequence[Rule]) -> Sequence[Event]:
        """`rules` are for a source that finds its events itself."""
