"""The viewer's way into an archive, which may be empty as yet, or lack a feed."""

import math
import time
from pathlib import Path
from typing import NamedTuple, cast

from spaam_core.data.errors import InputError
from spaam_core.tracks.queries import Tracks
from spaam_stream.archive.history import History
from spaam_stream.archive.runs import ArchivedRun

# The archive is written every ten seconds or so, and the page asks far more often.
FRESH_S = 5.0


class Holding(NamedTuple):
    """A feed's latest run. Earlier ones, with ids up to `former_id`, are never mixed in."""

    tracks: Tracks
    start: float
    end: float
    former_id: int


class ArchiveReader:
    """`problem` says why the last look failed, if it did."""

    def __init__(self, folder: Path, only: str | None = None) -> None:
        self.problem = ""
        self._folder, self._only, self._whole = folder, only, History(folder)
        self._holdings: dict[str, Holding] = {}
        self._looked_at = -math.inf
        self._histories: dict[str, History] = {}

    def holdings(self) -> dict[str, Holding]:
        if time.monotonic() - self._looked_at > FRESH_S:
            self._looked_at = time.monotonic()
            try:
                self._holdings, self.problem = self._look(), ""
            except (InputError, OSError) as error:
                self.problem = f"The archive cannot be read: {error}"
        return self._holdings

    def _look(self) -> dict[str, Holding]:
        holdings = {}
        for feed in self._whole.feeds():
            if self._only in (None, feed):
                if feed not in self._histories:
                    self._histories[feed] = History(self._folder, feed)
                try:
                    *earlier, latest = cast(list[ArchivedRun], self._histories[feed].runs())
                    # Ids begin again with a new topic, and then tell nothing.
                    former_id = (
                        earlier[-1].last_id if earlier and earlier[-1].last_id < latest.first_id else -1
                    )
                    if span := latest.span():
                        holdings[feed] = Holding(latest, *span, former_id)
                except InputError:  # Its folder is made before its first file.
                    continue
        return holdings
