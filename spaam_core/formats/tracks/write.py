"""Writes tracks to a file, whole or not at all."""

import logging
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from types import TracebackType
from typing import Self

import numpy as np
import pyarrow as pa

from spaam_core.data.arrays import Arrays
from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Alternatives, Points, Segments
from spaam_core.formats import TRACK_FORMATS
from spaam_core.formats.files.atomic import atomic_output, is_stream, naming_failures
from spaam_core.formats.files.source import FilePath, extension_of
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.table.arrow import from_numpy, to_numpy
from spaam_core.formats.table.spool import Spool, concatenate
from spaam_core.formats.tracks import notes
from spaam_core.formats.tracks.encoders import Csv, Encoder, GeoJson, JsonLines, Parquet
from spaam_core.formats.tracks.layout import table_of, with_dates, written_attributes
from spaam_core.formats.tracks.other_tools import Kw18, Mot
from spaam_core.tracks.table import rounded

_ENCODERS: dict[str, type[Encoder]] = {
    "csv": Csv,
    "jsonl": JsonLines,
    "geojson": GeoJson,
    "mot": Mot,
    "parquet": Parquet,
    "kw18": Kw18,
}
_EXTENSIONS = {f".{name}": name for name in TRACK_FORMATS} | {
    ".ndjson": "jsonl",
    ".txt": "mot",
    ".pq": "parquet",
}
# Rows encoded at a time, which is also a Parquet row group.
_BATCH_ROWS = 1 << 16
# Ids count detections, so this many neighbouring ids are a few frames' new tracks.
_IDS_PER_GROUP = 1 << 12
# Readers of Parquet refuse metadata of over 100 MB, and an alternative takes under 25 bytes there.
_MAX_ALTERNATIVES = 4_000_000

log = logging.getLogger(__name__)


def track_format(path: FilePath, format: str | None = None, iso_time: bool = False) -> str:
    """The format that was asked for, or else the one that the extension names."""
    if format is None:
        format = _EXTENSIONS.get(extension_of(path), "csv" if is_stream(path) else None)
    if format not in TRACK_FORMATS or os.fspath(path).lower().endswith((".bz2", ".xz")):
        raise InputError(
            f"cannot tell how to write {os.fspath(path)}; end its name with .csv, .jsonl, .geojson, .txt "
            f"(MOTChallenge), .kw18 or .parquet, or give --format as one of {', '.join(TRACK_FORMATS)}"
        )
    if iso_time and format in ("mot", "kw18"):
        raise InputError(
            f"{format} has no place for ISO times; leave out --iso-time, or choose another format"
        )
    return format


class TrackWriter:
    """A context manager that takes points as they are finalized, in bounded memory.

    Rows wait on disk and are written by time and then by track, so the file does not depend on how the
    points were split into calls. Only a pipe gets its rows at once. `coordinates`, from `Detections`,
    turns positions back into those of the input. `interpolated` adds the column of that name.
    `attributes` has the further columns, which by default are those of the first points. `in_order`
    promises that each call's points are later than all before, so that a thread can write them meanwhile.
    `frame_times` are of all frames, with or without points, and `first_frame` is the lowest of their numbers.
    """

    def __init__(
        self,
        path: FilePath,
        *,
        lonlat: bool = False,
        format: str | None = None,
        interpolated: bool = False,
        coordinates: Coordinates | None = None,
        attributes: Arrays | None = None,
        iso_time: bool = False,
        in_order: bool = False,
        frame_times: Iterable[float] = (),
        first_frame: int = 1,
    ) -> None:
        self._path, self._format, self._interpolated = (
            path,
            track_format(path, format, iso_time),
            interpolated,
        )
        self._coordinates = coordinates or Coordinates(lonlat)
        self._attributes = None if attributes is None else written_attributes(attributes)
        self._iso_time = iso_time
        self._encoder: Encoder | None = None
        self._by_track = self._format in ("geojson", "kw18")
        if self._format == "geojson":
            if not self._coordinates.lonlat:
                raise InputError(
                    f"cannot write {os.fspath(path)}: GeoJSON holds lon/lat, but the tracks are in x and y. "
                    "Give the detections' CRS with --crs, or choose another format"
                )
            self._coordinates = Coordinates(lonlat=True)
        own = self._coordinates
        self._about = notes.Notes(notes.VERSION, own.crs, own.metres_per_unit if own.in_pixels else None)
        self._frame_times, self._first_frame = frame_times, first_frame
        self._ends: dict[str, list[int]] = {}
        self._alternatives: list[Alternatives] = []
        self._at_once = is_stream(path) and not self._by_track
        # Parquet's row groups would depend on the calls.
        self._in_order = in_order and not self._by_track and self._format != "parquet"
        self._waiting: list[Points] = []
        self._waiting_rows = 0
        self._writing: Future[None] | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._stream = stack.enter_context(atomic_output(self._path))
            self._spool = Spool(
                None if is_stream(self._path) else os.path.dirname(os.path.realpath(self._path))
            )
            stack.callback(self._spool.close)
            self._thread = stack.enter_context(ThreadPoolExecutor(1, "writer"))
            stack.push(self._finish)
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stack.__exit__(kind, error, trace)

    def write(self, points: Points | Segments) -> None:
        """Of segments, GeoJSON and Parquet also keep why tracks ended, and Parquet the alternatives."""
        if isinstance(points, Segments):
            self._note(points)
            points = points.points
        with naming_failures(self._path):
            if self._at_once and len(points):
                self._encode(self._table(points))
                self._stream.flush()
            elif self._in_order and len(points):
                self._waiting.append(points)
                self._waiting_rows += len(points)
                if self._waiting_rows >= _BATCH_ROWS:
                    self._hand_over()
            elif len(points):
                keys = points.track_id // _IDS_PER_GROUP if self._by_track else points.time
                self._spool.add(keys, self._table(points))

    def _note(self, segments: Segments) -> None:
        if self._format in ("geojson", "parquet"):
            for row in np.flatnonzero(segments.end_reason != ""):
                self._ends.setdefault(segments.end_reason[row], []).append(int(segments.track_id[row]))
        if self._format == "parquet":
            self._alternatives.append(segments.alternatives)

    def _complete_notes(self) -> None:
        rows = Alternatives.concatenate(self._alternatives)
        if len(rows) > _MAX_ALTERNATIVES:
            log.warning("%s keeps only the likeliest %d alternatives", self._path, _MAX_ALTERNATIVES)
            rows = rows[np.argsort(-rows.probability)[:_MAX_ALTERNATIVES]]
        self._about.alternatives = notes.packed(replace(rows, probability=rounded(rows.probability, 3)))
        self._about.frame_times = [float(time) for time in self._frame_times]
        self._about.ends = {reason: sorted(ids) for reason, ids in sorted(self._ends.items())}

    def _await_writing(self) -> None:
        if self._writing:
            self._writing.result()

    def _hand_over(self) -> None:
        self._await_writing()
        if parts := self._waiting:
            self._writing = self._thread.submit(lambda: self._encode(self._table(Points.concatenate(parts))))
            self._waiting, self._waiting_rows = [], 0

    def _finish(self, kind: type[BaseException] | None, *_: object) -> None:
        with naming_failures(self._path):
            if kind is None:
                self._hand_over()
                self._await_writing()
            for rows in self._batches() if kind is None else ():
                self._encode(rows)
            if kind is None and self._encoder is None:
                self._encode(self._table(Points.empty()))
            # Parquet would otherwise write when it is collected.
            if self._encoder and (kind is None or self._format == "parquet"):
                self._complete_notes()
                self._encoder.finish()

    def _batches(self) -> Iterator[pa.RecordBatch]:
        waiting: list[pa.RecordBatch] = []
        count = 0
        for group in self._spool.groups():
            waiting.append(group)
            count += len(group)
            if count >= _BATCH_ROWS:
                yield concatenate(waiting)
                waiting, count = [], 0
        if waiting:
            yield concatenate(waiting)

    def _encode(self, rows: pa.RecordBatch) -> None:
        track_id, time = to_numpy(rows["track_id"]), to_numpy(rows["time"])
        if self._iso_time:
            rows = with_dates(rows, time, as_text=self._format != "parquet")
        if self._format == "mot":
            rows = self._counting_from_one(rows)
        if self._encoder is None:
            self._encoder = _ENCODERS[self._format](self._stream, rows.schema, self._coordinates, self._about)
        if len(rows):
            order = np.lexsort((time, track_id) if self._by_track else (track_id, time))
            self._encoder.write(rows.take(from_numpy(order)))

    def _counting_from_one(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        frame = to_numpy(rows["frame"])
        if self._encoder is None:
            self._first_frame = int(frame.min(initial=min(self._first_frame, 1)))
            if self._first_frame < 1:
                log.warning("MOTChallenge counts from 1, so frame %d is written as 1", self._first_frame)
        return rows.set_column(1, "frame", from_numpy(frame + 1 - self._first_frame))

    def _table(self, points: Points) -> pa.RecordBatch:
        if self._attributes is None:
            self._attributes = written_attributes(points.attributes)
        return table_of(points, self._coordinates, self._interpolated, self._attributes)


def write_tracks(
    path: FilePath,
    points: Points,
    *,
    lonlat: bool = False,
    format: str | None = None,
    interpolated: bool | None = None,
    iso_time: bool = False,
) -> None:
    """Write CSV, JSON Lines, GeoJSON, MOTChallenge text, kw18 or Parquet, by `format` or by extension.

    The column `interpolated` is there if some points are and others not, unless the argument says otherwise.
    """
    if interpolated is None:
        interpolated = 0 < int(points.interpolated.sum()) < len(points)
    with TrackWriter(
        path, lonlat=lonlat, format=format, interpolated=interpolated, iso_time=iso_time
    ) as writer:
        writer.write(points)
