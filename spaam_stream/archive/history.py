"""Questions about past tracks, over an archive or a tracks file."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np
import shapely

from spaam_core.data.arrays import Ints
from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Points
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.table.arrow import to_numpy
from spaam_stream.archive import geoparquet, layout
from spaam_stream.archive.journeys import Journey, first_time_in
from spaam_stream.archive.sources import ALWAYS, ArchivedFeed, Source, TracksFile, connect, feed_folders
from spaam_stream.messages.topics import no_such
from spaam_stream.places.plane import Plane
from spaam_stream.places.shapes import Shape, read_area

# A track that passed unseen is found if it has points so near in space and time, or was waiting since.
_REACH_M = 300.0
_GAP_S = 10.0
_WAIT_S = 120.0
_TRACKS_AT_ONCE = 1000

# The tracks with a step whose box, in space and time, meets the query's. Only names of ours are put in.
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

Area: TypeAlias = shapely.Geometry | Shape | FilePath


class History:
    """The tracks of one feed of an archive, or of a file in any track format.

    `feed` may be left out if the archive has only one. An archive may be read while it is written, and by
    several threads. Times are seconds on the feed's clock, and places are in the feed's coordinates.
    """

    def __init__(self, path: FilePath, feed: str | None = None) -> None:
        self._root, self._feed, self._database = Path(path), feed, connect()
        self._file = None if self._root.is_dir() else TracksFile(self._root, self._database)
        if self._file is None and layout.read_marker(self._root) is None:
            raise InputError(f"{path} is no archive; give the folder that `spaam archive` writes to")

    def feeds(self) -> list[str]:
        """Those that the archive has now. A file has none."""
        return sorted(feed_folders(self._root))

    @property
    def lonlat(self) -> bool:
        return self._sources()[-1].lonlat

    def span(self) -> tuple[float, float] | None:
        """Times between which all points lie, if there are any."""
        spans = [span for source in self._sources() if (span := source.span())]
        return (min(first for first, _ in spans), max(last for _, last in spans)) if spans else None

    def points(self, start: float = -math.inf, end: float = math.inf) -> Points:
        """All points from `start` to `end`, by time and track."""
        sql = "SELECT * FROM points WHERE time BETWEEN $start AND $end ORDER BY time, track_id"
        source = self._sources()[-1]
        table = source.query(sql, {"start": start, "end": end}, (start, end), None)
        return Points.empty() if table is None else geoparquet.points_of(table, source.lonlat)

    def track(self, track_id: int) -> Journey | None:
        """One track, whole."""
        ids = np.array([track_id] if abs(track_id) < 2**63 else [], np.int64)
        return next((each for source in reversed(self._sources()) for each in _journeys(source, ids)), None)

    def detected(self, detection_id: str, near: float = 0.0, limit: int = 10) -> Points:
        """The points of a detection id, which many frames may use: those nearest in time to `near` first."""
        sql = "SELECT * FROM points WHERE detection_id = $id ORDER BY abs(time - $near) LIMIT $limit"
        source = self._sources()[-1]
        table = source.query(sql, {"id": detection_id, "near": near, "limit": limit}, ALWAYS, None)
        return Points.empty() if table is None else geoparquet.points_of(table, source.lonlat)

    def passed(
        self,
        place: Area | Sequence[float] | None = None,
        start: float = -math.inf,
        end: float = math.inf,
        *,
        radius_m: float = 15.0,
    ) -> Iterator[Journey]:
        """The tracks that were at a place at some time from `start` to `end`: each whole, the oldest first.

        `place` is a position, which stands for all within `radius_m`; or a polygon, a line or a GeoJSON file.
        Without it, anywhere will do.
        """
        if not start <= end:
            raise InputError(f"the span is from {start} to {end}; it must not end before it starts")
        if not 0 < radius_m < math.inf:
            raise InputError(f"the radius is {radius_m}; it must be a positive number of metres")
        sources = self._sources()
        sources = [source for source in sources if source.lonlat == sources[-1].lonlat]
        area, plane = _area_of(place, radius_m, sources[-1].lonlat)
        return (each for source in sources for each in _passed(source, area, plane, start, end))

    def _sources(self) -> Sequence[Source]:
        if self._file is not None:
            return [self._file]
        folders = feed_folders(self._root)
        if self._feed is None and len(folders) != 1:
            names = ", ".join(map(repr, sorted(folders)))
            raise InputError(
                f"{self._root} has " + (f"the feeds {names}; name one" if names else "no tracks yet")
            )
        folder = next(iter(folders.values())) if self._feed is None else folders.get(self._feed)
        if not (sources := folder and ArchivedFeed.all_in(folder, self._database)):
            raise InputError(f"{self._root} has {no_such('feed', self._feed or '', folders)}")
        return sources


def _area_of(
    place: Area | Sequence[float] | None, radius_m: float, lonlat: bool
) -> tuple[shapely.Geometry, Plane]:
    if place is None:
        return shapely.box(-1e12, -1e12, 1e12, 1e12), Plane(lonlat)
    if isinstance(place, str | os.PathLike):
        place = read_area(place)
    elif not isinstance(place, shapely.Geometry | Shape):
        if len(place) != 2 or not np.isfinite(place).all():
            raise InputError(f"the place is {place!r}; a position is two numbers")
        place = shapely.Point(place)
    try:
        geometry = (place if isinstance(place, Shape) else Shape(place)).for_feed(lonlat)
    except InputError as error:
        raise InputError(f"the place does not fit the tracks: {error}") from None
    plane = Plane.around(shapely.get_coordinates(geometry)[0], lonlat)
    area = plane.place(geometry)
    area = area.buffer(radius_m, 32) if shapely.get_dimensions(area) == 0 else area
    shapely.prepare(area)
    return area, plane


def _passed(
    source: Source, area: shapely.Geometry, plane: Plane, start: float, end: float
) -> Iterator[Journey]:
    values = {"start": start, "end": end, "since": start - _WAIT_S, "until": end + _GAP_S, "wait": _WAIT_S}
    for prefix, reach_m in (("", 0.0), ("far_", _REACH_M)):
        values |= {prefix + side: limit for side, limit in plane.box_around(area, reach_m).items()}
    x, y = geoparquet.axes(source.lonlat)
    table = source.query(_CANDIDATES.format(x=x, y=y), values, (values["since"], values["until"]), None)
    ids = np.empty(0, np.int64) if table is None else to_numpy(table["track_id"].combine_chunks())
    for first in range(0, len(ids), _TRACKS_AT_ONCE):
        for journey in _journeys(source, ids[first : first + _TRACKS_AT_ONCE]):
            if (time := first_time_in(area, plane, journey.points, start, end)) is not None:
                yield replace(journey, passed_at=time)


def _journeys(source: Source, ids: Ints) -> list[Journey]:
    # As literals, which DuckDB holds against each row group's range. They are whole numbers.
    listed = ", ".join(map(str, ids.tolist()))
    sql = f"SELECT * FROM points WHERE track_id IN ({listed}) ORDER BY track_id, time"
    table = source.query(sql, {}, ALWAYS, ids) if len(ids) else None
    if table is None or not len(table):
        return []
    points = geoparquet.points_of(table, source.lonlat)
    ids, starts = np.unique(points.track_id, return_index=True)
    tracks = [points[start:end] for start, end in pairwise([*starts, len(points)])]
    reasons = source.end_reasons(ids, min(track.time[-1] for track in tracks))
    return [
        Journey(k, own, source.lonlat, reasons.get(k, ""))
        for k, own in zip(ids.tolist(), tracks, strict=True)
    ]
