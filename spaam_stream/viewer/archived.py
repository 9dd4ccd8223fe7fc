"""The viewer's way into an archive, which may be empty as yet, or lack a feed."""

import math
import time
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from spaam_core.data.errors import InputError
from spaam_core.tracks.journeys import Journey
from spaam_stream.archive.history import History

# The archive is written every ten seconds or so, and the page asks far more often.
FRESH_S = 5.0


class Holding(NamedTuple):
    history: History
    lonlat: bool
    start: float
    end: float


class ArchiveReader:
    """`problem` says why the last look failed, if it did."""

    def __init__(self, folder: Path, only: str | None = None) -> None:
        self.problem = ""
        self._folder, self._only, self._whole = folder, only, History(folder)
        self._holdings: dict[str, Holding] = {}
        self._looked_at = -math.inf
        self._journey = lru_cache(64)(self._read_journey)

    def holdings(self) -> dict[str, Holding]:
        if time.monotonic() - self._looked_at > FRESH_S:
            self._looked_at = time.monotonic()
            try:
                self._holdings, self.problem = self._look(), ""
            except (InputError, OSError) as error:
                self.problem = f"The archive cannot be read: {error}"
        return self._holdings

    def holding(self, feed: str, lonlat: bool) -> Holding | None:
        found = self.holdings().get(feed)
        return found if found and found.lonlat == lonlat else None

    def journey(self, feed: str, lonlat: bool, track_id: int) -> Journey | None:
        holding = self.holding(feed, lonlat)
        journey = holding and self._journey(holding, track_id)
        return journey if journey and journey.lonlat == lonlat else None

    @staticmethod
    def _read_journey(holding: Holding, track_id: int) -> Journey | None:
        return holding.history.track(track_id)

    def _look(self) -> dict[str, Holding]:
        holdings = {}
        for feed in self._whole.feeds():
            if self._only in (None, feed):
                known = self._holdings.get(feed)
                history = known.history if known else History(self._folder, feed)
                try:
                    if span := history.span():
                        holdings[feed] = Holding(history, history.lonlat, *span)
                except InputError:  # Its folder is made before its first file.
                    continue
        return holdings
