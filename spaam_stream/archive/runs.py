"""Reads the runs of an archived feed. DuckDB reads only those of a run's files that can matter to a query."""

import glob
import math
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import shapely

from spaam_core.data.arrays import TEXT, Ints
from spaam_core.data.errors import InputError, SpaamError
from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Alternatives, Points
from spaam_core.formats.table.arrow import to_numpy
from spaam_core.formats.tracks.notes import unpacked
from spaam_core.tracks.journeys import Journey
from spaam_core.tracks.queries import Tracks
from spaam_core.tracks.table import axes
from spaam_stream.archive import geoparquet, layout
from spaam_stream.archive.layout import Piece

T = TypeVar("T")

# A compaction may replace a file between the listing and the reading.
_ATTEMPTS = 5
# A track that passed unseen is found if it has points so near in space and time, or was waiting since.
_REACH_M = 300.0
_GAP_S = 10.0
_WAIT_S = 120.0

# Only names of ours are put in.
_CANDIDATES = """
SELECT track_id FROM (
    SELECT track_id, time, {x} AS x, {y} AS y,
        lead(time, 1, time + $wait) OVER track AS next_time,
        lead({x}, 1, {x}) OVER track AS next_x,
        lead({y}, 1, {y}) OVER track AS next_y
    FROM points
    WHERE time BETWEEN $since AND $until
        AND {x} BETWEEN $far_west AND $far_east AND {y} BETWEEN $far_south AND $far_north
    WINDOW track AS (PARTITION BY track_id ORDER BY time)
)
WHERE time <= $end AND next_time >= $start
    AND least(x, next_x) <= $east AND greatest(x, next_x) >= $west
    AND least(y, next_y) <= $north AND greatest(y, next_y) >= $south
GROUP BY track_id ORDER BY track_id
"""

# A file of one name never changes.
_footer = lru_cache(256)(geoparquet.read_footer)


def connect() -> Any:
    """A DuckDB database in memory, which any number of runs and threads may share."""
    try:
        import duckdb
    except ImportError:
        raise SpaamError("an archive needs DuckDB; install it with `pip install 'spaam[find]'`") from None
    options: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "temp_directory": f"{tempfile.gettempdir()}/spaam-{os.getpid()}",
    }
    database = duckdb.connect(config=options)
    database.execute("SET GLOBAL enable_geoparquet_conversion = false; SET enable_progress_bar = false")
    return database


class ArchivedRun(Tracks):
    """The `pieces` of one run, in the feed's `folder`."""

    def __init__(self, folder: Path, pieces: Sequence[Piece], database: Any) -> None:
        self.lonlat = pieces[0].lonlat
        self._folder, self._pieces, self._database = folder, pieces, database
        self.first_id = min((piece.first_id for piece in pieces if piece.rows), default=-1)
        self.last_id = max((piece.last_id for piece in pieces if piece.rows), default=-1)

    def span(self) -> tuple[float, float] | None:
        pieces = [piece for piece in self._pieces if piece.rows]
        return (min(p.first_s for p in pieces), max(p.last_s for p in pieces)) if pieces else None

    def between(self, start: float, end: float) -> Points:
        sql = "SELECT * FROM points WHERE time BETWEEN $start AND $end ORDER BY time, track_id"
        return self._points(self._query(sql, {"start": start, "end": end}, start, end))

    def detected(self, detection_id: str, near: float, limit: int) -> Points:
        sql = "SELECT * FROM points WHERE detection_id = $id ORDER BY abs(time - $near) LIMIT $limit"
        return self._points(self._query(sql, {"id": detection_id, "near": near, "limit": limit}))

    def alternatives(self, start: float, end: float) -> Alternatives:
        footers = self._patiently(lambda: [_footer(piece) for piece in self._holding(start, end)])
        rows = Alternatives.concatenate(unpacked(footer.alternatives) for footer in footers)
        return rows[(start <= rows.time) & (rows.time <= end)]

    def _points_of(self, ids: Ints, links_only: bool = False) -> Points:
        # As literals, which DuckDB holds against each row group's range. They are whole numbers.
        listed = ", ".join(map(str, ids.tolist())) or "NULL"
        columns = "track_id, time, confidence, detection_id IS NOT NULL AS detected" if links_only else "*"
        sql = f"SELECT {columns} FROM points WHERE track_id IN ({listed}) ORDER BY track_id, time"
        table = self._query(sql, {}, ids=ids)
        if table is None or not links_only:
            return self._points(table)
        track_id, time, confidence, detected = (to_numpy(each.combine_chunks()) for each in table.columns)
        nowhere, some_id = np.full((len(table), 2), np.nan), np.where(detected, "?", "").astype(TEXT)
        return Points(track_id, np.zeros_like(track_id), time, some_id, nowhere, nowhere, confidence)

    def _candidates(self, area: shapely.Geometry, plane: Plane, start: float, end: float) -> Ints:
        since, until = start - _WAIT_S, end + _GAP_S
        values = {"start": start, "end": end, "since": since, "until": until, "wait": _WAIT_S}
        for prefix, reach_m in (("", 0.0), ("far_", _REACH_M)):
            values |= {prefix + side: limit for side, limit in plane.box_around(area, reach_m).items()}
        x, y = axes(self.lonlat)
        table = self._query(_CANDIDATES.format(x=x, y=y), values, since, until)
        return np.empty(0, np.int64) if table is None else to_numpy(table["track_id"].combine_chunks())

    def _journeys(self, tracks: dict[int, Points]) -> list[Journey]:
        def end_reasons() -> dict[int, str]:
            reasons: dict[int, str] = {}
            since = min((points.time[-1] for points in tracks.values()), default=math.inf)
            for piece in self._holding(since, math.inf, np.array(list(tracks), np.int64)):
                for reason, ended in _footer(piece).ends.items():
                    reasons |= dict.fromkeys(tracks.keys() & ended, reason)
                if len(reasons) == len(tracks):
                    break
            return reasons

        ends = self._patiently(end_reasons)
        return [Journey(k, own, self.lonlat, ends.get(k, ""), ended=k in ends) for k, own in tracks.items()]

    def _points(self, table: pa.Table | None) -> Points:
        return Points.empty() if table is None else geoparquet.points_of(table, self.lonlat)

    def _query(
        self,
        sql: str,
        values: dict[str, Any],
        start: float = -math.inf,
        end: float = math.inf,
        ids: Ints | None = None,
    ) -> pa.Table | None:
        """`sql` reads the table `points`, and needs only those of this span and these sorted ids."""

        def run() -> pa.Table | None:
            files = [glob.escape(str(piece.path)) for piece in self._holding(start, end, ids) if piece.rows]
            points = "read_parquet($files, union_by_name = true, hive_partitioning = false)"
            if not files:
                return None
            with self._database.cursor() as cursor:
                whole = f"WITH points AS NOT MATERIALIZED (SELECT * EXCLUDE (geometry) FROM {points}) {sql}"
                return cursor.sql(whole, params=values | {"files": files}).to_arrow_table()

        return self._patiently(run)

    def _holding(self, start: float, end: float, ids: Ints | None = None) -> list[Piece]:
        pieces = [piece for piece in self._pieces if piece.first_s <= end and start <= piece.last_s]
        if ids is None:
            return pieces
        return [p for p in pieces if ids.searchsorted(p.first_id) < ids.searchsorted(p.last_id, "right")]

    def _patiently(self, run: Callable[[], T]) -> T:
        import duckdb

        attempts = 0
        while True:
            try:
                return run()
            except (duckdb.Error, OSError, pa.ArrowException) as error:
                attempts += 1
                own = self._pieces[-1]
                pieces = next((each for each in runs_in(self._folder) if any(map(own.overlaps, each))), [])
                if attempts == _ATTEMPTS or set(pieces) >= set(self._pieces):
                    raise InputError(f"cannot read the archive: {str(error).splitlines()[0]}") from None
                self._pieces = pieces


def runs_in(feed: Path) -> list[list[Piece]]:
    """The files of each run in a feed's folder, the oldest first.

    A topic that is made anew may give the same track ids again, so it begins a run too.
    """
    attempts = 0
    while True:
        try:
            return _runs_among(layout.pieces_of(feed))
        except (OSError, pa.ArrowException) as error:
            if (attempts := attempts + 1) == _ATTEMPTS:
                raise InputError(f"cannot read the archive: {error}") from None


def _runs_among(pieces: list[Piece]) -> list[list[Piece]]:
    runs: list[list[Piece]] = []
    latest: dict[tuple[str, bool], tuple[Piece, list[Piece]]] = {}  # of each topic and kind of coordinates
    for piece in pieces:
        key = piece.source.partition("_")[0], piece.lonlat
        before, run = latest.get(key, (piece, []))
        if not run or geoparquet.begins_another_run(before, piece, _footer):
            before, run = piece, []
            runs.append(run)
        run.append(piece)
        latest[key] = piece if piece.last_s >= before.last_s else before, run
    return sorted(runs, key=lambda run: max((piece.last_published_s, piece.last_offset) for piece in run))


def feed_folders(root: Path) -> dict[str, Path]:
    """The folder of each feed in an archive, by the feed's name."""
    feeds = {}
    for folder in layout.feeds_in(root):
        name = unquote(folder.name.removeprefix("feed="))
        if re.search("~[0-9a-f]{16}$", name):  # It may have been shortened.
            name = next((_footer(piece).feed for piece in layout.pieces_of(folder)), name)
        feeds[name] = folder
    return feeds
