"""The points that a query runs over: the files of an archive that can matter, or a tracks file."""

import glob
import math
import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from spaam_core.data.arrays import Ints
from spaam_core.data.errors import InputError, SpaamError
from spaam_core.formats import read_tracks
from spaam_stream.archive import geoparquet, layout
from spaam_stream.archive.layout import Piece

# A compaction may replace a file between the listing and the reading.
_ATTEMPTS = 5
ALWAYS = (-math.inf, math.inf)


class Source(Protocol):
    """Points in which each track id means one track."""

    lonlat: bool

    def span(self) -> tuple[float, float] | None: ...

    def query(
        self, sql: str, values: dict[str, Any], span: tuple[float, float], ids: Ints | None
    ) -> pa.Table | None:
        """`sql` reads the table `points`, and needs only those of this span and these sorted ids."""

    def end_reasons(self, ids: Ints, since: float) -> dict[int, str]: ...


def connect() -> Any:
    try:
        import duckdb
    except ImportError:
        raise SpaamError("finding tracks needs DuckDB; install it with `pip install 'spaam[find]'`") from None
    options: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "temp_directory": f"{tempfile.gettempdir()}/spaam-{os.getpid()}",
    }
    database = duckdb.connect(config=options)
    database.execute("SET GLOBAL enable_geoparquet_conversion = false; SET enable_progress_bar = false")
    return database


class TracksFile:
    def __init__(self, path: Path, database: Any) -> None:
        tracks = read_tracks(path)
        if len(tracks.points) and np.isnan(tracks.points.position).all():
            raise InputError(f"{path} has no positions; tracks need lon and lat, or x and y")
        points = tracks.points[np.flatnonzero(np.isfinite(tracks.points.position).all(axis=1))]
        self.lonlat, self._database = tracks.lonlat, database
        self._table = geoparquet.table_of(points, self.lonlat)
        self._span = (float(points.time.min()), float(points.time.max())) if len(points) else None

    def span(self) -> tuple[float, float] | None:
        return self._span

    def query(
        self, sql: str, values: dict[str, Any], span: tuple[float, float], ids: Ints | None
    ) -> pa.Table:
        with self._database.cursor() as cursor:
            return cursor.register("points", self._table).sql(sql, params=values).to_arrow_table()

    def end_reasons(self, ids: Ints, since: float) -> dict[int, str]:
        return {}


class ArchivedFeed:
    """What one topic gave of a feed. A topic that is made anew may give the same track ids again."""

    def __init__(self, folder: Path, pieces: Sequence[Piece], database: Any) -> None:
        self.lonlat = pieces[0].lonlat
        self._folder, self._pieces, self._database, self._topic = folder, pieces, database, _topic(pieces[0])

    @classmethod
    def all_in(cls, folder: Path, database: Any) -> list["ArchivedFeed"]:
        """The oldest first."""
        topics: dict[tuple[str, bool], list[Piece]] = {}
        for piece in sorted(_pieces(folder), key=lambda piece: piece.first_published_s):
            topics.setdefault(_topic(piece), []).append(piece)
        return [cls(folder, pieces, database) for pieces in topics.values()]

    def span(self) -> tuple[float, float] | None:
        pieces = [piece for piece in self._pieces if piece.rows]
        return (min(p.first_s for p in pieces), max(p.last_s for p in pieces)) if pieces else None

    def query(
        self, sql: str, values: dict[str, Any], span: tuple[float, float], ids: Ints | None
    ) -> pa.Table | None:
        import duckdb

        def run() -> pa.Table | None:
            files = [glob.escape(str(piece.path)) for piece in self._holding(span, ids) if piece.rows]
            points = "read_parquet($files, union_by_name = true, hive_partitioning = false)"
            if not files:
                return None
            with self._database.cursor() as cursor:
                whole = f"WITH points AS NOT MATERIALIZED (SELECT * EXCLUDE (geometry) FROM {points}) {sql}"
                return cursor.sql(whole, params=values | {"files": files}).to_arrow_table()

        return self._patiently(run, duckdb.Error)

    def end_reasons(self, ids: Ints, since: float) -> dict[int, str]:
        def run() -> dict[int, str]:
            wanted, reasons = set(ids.tolist()), dict[int, str]()
            for piece in self._holding((since, math.inf), ids):
                for reason, ended in geoparquet.read_footer(piece.path).ends.items():
                    reasons |= dict.fromkeys(wanted.intersection(ended), reason)
                if len(reasons) == len(wanted):
                    break
            return reasons

        return self._patiently(run, (OSError, pa.ArrowException))

    def _holding(self, span: tuple[float, float], ids: Ints | None) -> list[Piece]:
        pieces = [piece for piece in self._pieces if piece.first_s <= span[1] and span[0] <= piece.last_s]
        if ids is None:
            return pieces
        return [p for p in pieces if ids.searchsorted(p.first_id) < ids.searchsorted(p.last_id, "right")]

    def _patiently(self, run: Any, failures: Any) -> Any:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                return run()
            except failures as error:
                pieces = [piece for piece in _pieces(self._folder) if _topic(piece) == self._topic]
                if not attempts_left or set(pieces) >= set(self._pieces):
                    raise InputError(f"cannot read the archive: {str(error).splitlines()[0]}") from None
                self._pieces = pieces


def feed_folders(root: Path) -> dict[str, Path]:
    feeds = {}
    for folder in layout.subfolders(root, "feed"):
        name = unquote(folder.name.removeprefix("feed="))
        if re.search("~[0-9a-f]{16}$", name):  # It may have been shortened.
            name = next((geoparquet.read_footer(piece.path).feed for piece in _pieces(folder)), name)
        feeds[name] = folder
    return feeds


def _pieces(feed: Path) -> list[Piece]:
    return [piece for hour in layout.subfolders(feed, "hour") for piece in layout.pieces_in(hour)[0]]


def _topic(piece: Piece) -> tuple[str, bool]:
    return piece.source.partition("_")[0], piece.lonlat
