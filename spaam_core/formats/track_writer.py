"""Writes tracks to a file, whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from types import TracebackType
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Points
from spaam_core.formats import TRACK_FORMATS
from spaam_core.formats.arrow import from_numpy, to_numpy
from spaam_core.formats.atomic import atomic_output, is_stream, naming_failures
from spaam_core.formats.coordinates import Coordinates
from spaam_core.formats.encoders import ENCODERS
from spaam_core.formats.source import FilePath, extension_of
from spaam_core.formats.spool import Spool, concatenate

_EXTENSIONS = {f".{name}": name for name in TRACK_FORMATS} | {
    ".ndjson": "jsonl",
    ".txt": "mot",
    ".pq": "parquet",
}
# Rows encoded at a time, which is also a Parquet row group.
_BATCH_ROWS = 1 << 16
# Ids count detections, so this many neighbouring ids are a few frames' new tracks.
_IDS_PER_GROUP = 1 << 12


def track_format(path: FilePath, format: str | None = None) -> str:
    """The format that was asked for, or else the one that the extension names."""
    if format is None:
        format = _EXTENSIONS.get(extension_of(path), "csv" if is_stream(path) else None)
    if format not in TRACK_FORMATS or os.fspath(path).lower().endswith((".bz2", ".xz")):
        raise InputError(
            f"cannot tell how to write {os.fspath(path)}; end its name with .csv, .jsonl, .geojson, .txt "
            f"(MOTChallenge) or .parquet, or give --format as one of {', '.join(TRACK_FORMATS)}"
        )
    return format


class TrackWriter:
    """A context manager that takes points as they are finalized, in bounded memory.

    Rows wait on disk and are written by time and then by track, so the file does not depend on how the
    points were split into calls. Only a pipe gets its rows at once. `coordinates`, from `Detections`,
    turns positions back into those of the input. `interpolated` adds the column of that name.
    """

    def __init__(
        self,
        path: FilePath,
        *,
        lonlat: bool = False,
        format: str | None = None,
        interpolated: bool = False,
        coordinates: Coordinates | None = None,
    ) -> None:
        self._path, self._format, self._interpolated = path, track_format(path, format), interpolated
        self._coordinates = coordinates or Coordinates(lonlat)
        self._by_track = self._format == "geojson"
        if self._by_track:
            if not self._coordinates.lonlat:
                raise InputError(
                    f"cannot write {os.fspath(path)}: GeoJSON holds lon/lat, but the tracks are in x and y. "
                    "Give the detections' CRS with --crs, or choose another format"
                )
            self._coordinates = Coordinates(lonlat=True)
        self._at_once = is_stream(path) and not self._by_track

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._stream = stack.enter_context(atomic_output(self._path))
            self._spool = Spool(
                None if is_stream(self._path) else os.path.dirname(os.path.realpath(self._path))
            )
            stack.callback(self._spool.close)
            schema = self._table(Points.empty()).schema
            self._encoder = ENCODERS[self._format](self._stream, schema, self._coordinates.metres_per_unit)
            stack.push(self._finish)
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stack.__exit__(kind, error, trace)

    def write(self, points: Points) -> None:
        with naming_failures(self._path):
            if self._at_once and len(points):
                self._encoder.write(self._sorted(self._table(points)))
                self._stream.flush()
            elif len(points):
                keys = points.track_id // _IDS_PER_GROUP if self._by_track else points.time
                self._spool.add(keys, self._table(points))

    def _finish(self, kind: type[BaseException] | None, *_: object) -> None:
        with naming_failures(self._path):
            for rows in self._batches() if kind is None else ():
                self._encoder.write(self._sorted(rows))
            if kind is None or self._format == "parquet":  # which would otherwise write when it is collected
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

    def _sorted(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        track_id, time = to_numpy(rows["track_id"]), to_numpy(rows["time"])
        return rows.take(from_numpy(np.lexsort((time, track_id) if self._by_track else (track_id, time))))

    def _table(self, points: Points) -> pa.RecordBatch:
        # Rounded as in the service's messages, so that a feed's export equals the tracked file: to about a
        # centimetre, and velocity before speed and heading. Adding zero turns -0.0 into 0.0.
        axes, decimals = (("lon", "lat"), 7) if self._coordinates.file_lonlat else (("x", "y"), 2)
        position = np.round(self._coordinates.to_file(points.position.astype(np.float64)), decimals) + 0.0
        points = replace(points, velocity=np.round(points.velocity.astype(np.float64), 2) + 0.0)
        columns: dict[str, Any] = {
            "track_id": points.track_id.astype(np.int64),
            "frame": points.frame.astype(np.int64),
            "time": points.time.astype(np.float64),
            "detection_id": points.detection_id,
            axes[0]: position[:, 0],
            axes[1]: position[:, 1],
            "speed": np.round(points.speed, 2),
            "heading": np.round(points.heading, 1) % 360,
            "confidence": np.round(points.confidence.astype(np.float64), 3),
        }
        arrays = {name: from_numpy(values) for name, values in columns.items()}
        filled = from_numpy(points.interpolated)
        arrays["detection_id"] = pc.if_else(
            filled, pa.nulls(len(points), pa.string()), arrays["detection_id"]
        )
        if self._interpolated:
            arrays["interpolated"] = filled
        return pa.RecordBatch.from_arrays(list(arrays.values()), list(arrays))


def write_tracks(
    path: FilePath,
    points: Points,
    *,
    lonlat: bool = False,
    format: str | None = None,
    interpolated: bool | None = None,
) -> None:
    """Write CSV, JSON Lines, GeoJSON, MOTChallenge text or Parquet, by `format` or by extension.

    The column `interpolated` is there if any point is, unless the argument says otherwise.
    """
    if interpolated is None:
        interpolated = bool(points.interpolated.any())
    with TrackWriter(path, lonlat=lonlat, format=format, interpolated=interpolated) as writer:
        writer.write(points)
