"""Questions about past tracks, over an archive or a tracks file."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import shapely

from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Points
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.tracks.read import coordinates_of, on_ground, read_tracks
from spaam_core.tracks.following import Answer
from spaam_core.tracks.journeys import Journey
from spaam_core.tracks.queries import Tracks
from spaam_core.tracks.store import Store
from spaam_core.tracks.table import rounded
from spaam_stream.archive import layout
from spaam_stream.archive.runs import ArchivedRun, connect, feed_folders, runs_in
from spaam_stream.messages.topics import no_such
from spaam_stream.places.shapes import Shape, read_area

Area: TypeAlias = shapely.Geometry | Shape | FilePath

log = logging.getLogger(__name__)


class History:
    """The tracks of one feed of an archive, or of a file in any track format.

    `feed` may be left out if the archive has only one. `run` keeps to one run, counted from 1. `units`
    are those of `read_tracks`, for a file that cannot give its own. An archive may be read while it is
    written, and by several threads. Times are seconds on the feed's clock, and places are in the coordinates
    of the feed or the file.
    """

    def __init__(self, path: FilePath, feed: str | None = None, run: int | None = None, **units: Any) -> None:
        self._root, self._feed, self._run = Path(path), feed, run
        self._file, self.coordinates = None, None
        if not self._root.is_dir():
            table = read_tracks(path, **units)
            self._file, self.coordinates = Store.of(on_ground(table)), coordinates_of(table)
        elif layout.read_marker(self._root) is None:
            raise InputError(f"{path} is no archive; give the folder that `spaam archive` writes to")
        elif units:
            raise InputError(f"{path} is an archive, which knows its units; give them only for a tracks file")
        else:
            self._database = connect()

    def feeds(self) -> list[str]:
        """Those that the archive has now. A file has none."""
        return sorted(feed_folders(self._root))

    def runs(self) -> Sequence[Tracks]:
        """The feed's runs, the oldest first, each in lon/lat or in metres."""
        runs = [self._file] if self._file else self._archived_runs()
        if self._run is not None and not 1 <= self._run <= len(runs):
            raise InputError(f"there is no run {self._run}; give one from 1 to {len(runs)}")
        return runs if self._run is None else [runs[self._run - 1]]

    @property
    def lonlat(self) -> bool:
        """Whether the latest run's places are lon and lat."""
        return self.coordinates.file_lonlat if self.coordinates else self.runs()[-1].lonlat

    def span(self) -> tuple[float, float] | None:
        """Times between which all points lie, if there are any."""
        spans = [span for run in self.runs() if (span := run.span())]
        return (min(first for first, _ in spans), max(last for _, last in spans)) if spans else None

    def points(self, start: float = -math.inf, end: float = math.inf) -> Points:
        """All points from `start` to `end`, by time and track, of the latest run that lasts then."""
        runs = [run for run in self.runs() if (span := run.span()) and span[0] <= end and start <= span[1]]
        if len(runs) > 1:
            log.warning("%d runs have points then, and the latest is taken; `run` chooses another", len(runs))
        return self._as_written(runs[-1].between(start, end)) if runs else Points.empty()

    def track(self, track_id: int) -> Journey | None:
        """One track, whole, or None if there is no such."""
        runs = self.runs()
        for index in reversed(range(len(runs))):
            if journey := runs[index].track(track_id):
                return self._told(journey, index)
        return None

    def detected(self, detection_id: str, near: float = 0.0, limit: int = 10) -> Points:
        """The points of a detection id, which many frames may use: those nearest in time to `near` first.

        They are of the latest run that has any.
        """
        found = (run.detected(detection_id, near, limit) for run in reversed(self.runs()))
        return self._as_written(next(filter(len, found), Points.empty()))

    def follow(self, track_id: int, time: float, to_time: float) -> list[Answer]:
        """The tracks that the vehicle of this one at `time` may be at `to_time`, which is earlier or later.

        Each answer has a `track_id`, a `probability` and a `path`, and the likeliest comes first. What is
        missing from 1 is the chance that it is none of them. An infinite `to_time` gives the tracks on which
        the journey ends, or begins. Raises `InputError` if there was no such track at `time`.
        """
        runs = self.runs()
        run = next((run for run in runs[:0:-1] if run.track(track_id)), runs[0])
        return run.follow(track_id, time, to_time)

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
        Without it, anywhere will do. Every run is searched whose coordinates the place can be in.
        """
        if not start <= end:
            raise InputError(f"the span is from {start} to {end}; it must not end before it starts")
        if not 0 < radius_m < math.inf:
            raise InputError(f"the radius is {radius_m}; it must be a positive number of metres")
        shape = None if place is None else _shape_of(place)
        if shape and self.coordinates:
            shape = shape.on_ground(self.coordinates)
        searches, misfits = [], []
        for index, run in enumerate(self.runs()):
            try:
                searches.append(
                    (index, run.passed(shape and shape.for_feed(run.lonlat), start, end, radius_m))
                )
            except InputError as error:
                misfits.append((index + 1, error))
        if not searches:
            raise InputError(f"the place does not fit the tracks: {misfits[-1][1]}")
        for misfit in misfits:
            log.warning("run %d is not searched, since the place does not fit it: %s", *misfit)
        return (self._told(journey, index) for index, journeys in searches for journey in journeys)

    def _told(self, journey: Journey, index: int) -> Journey:
        lonlat = self.coordinates.file_lonlat if self.coordinates else journey.lonlat
        points = self._as_written(journey.points)
        return replace(journey, points=points, lonlat=lonlat, run=self._run or index + 1)

    def _as_written(self, points: Points) -> Points:
        if self.coordinates is None:
            return points
        position = rounded(self.coordinates.to_file(points.position), 7 if self.lonlat else 2)
        return replace(points, position=position, velocity=rounded(points.velocity, 2))

    def _archived_runs(self) -> list[Tracks]:
        folders = feed_folders(self._root)
        if self._feed is None and len(folders) != 1:
            names = ", ".join(map(repr, sorted(folders)))
            raise InputError(
                f"{self._root} has " + (f"the feeds {names}; name one" if names else "no tracks yet")
            )
        folder = next(iter(folders.values())) if self._feed is None else folders.get(self._feed)
        if not folder or not (runs := runs_in(folder)):
            raise InputError(f"{self._root} has {no_such('feed', self._feed or '', folders)}")
        return [ArchivedRun(folder, pieces, self._database) for pieces in runs]


def _shape_of(place: Area | Sequence[float]) -> Shape:
    if isinstance(place, str | os.PathLike):
        return read_area(place)
    if isinstance(place, Shape | shapely.Geometry):
        return place if isinstance(place, Shape) else Shape(place)
    if len(place) != 2 or not np.isfinite(place).all():
        raise InputError(f"the place is {place!r}; a position is two numbers")
    return Shape(shapely.Point(place))
