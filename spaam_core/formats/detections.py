"""Reads a file of detections and gives it back frame by frame."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.data import mistakes
from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame
from spaam_core.data.roadmap import RoadMap
from spaam_core.formats import DETECTION_FORMATS, SECONDS_PER_UNIT
from spaam_core.formats.arrow import from_numpy, to_numpy, to_texts
from spaam_core.formats.atomic import naming_failures
from spaam_core.formats.columns import DETECTION_ROLES, with_choices
from spaam_core.formats.coordinates import Coordinates
from spaam_core.formats.rows import RowReader
from spaam_core.formats.source import FilePath, name_of
from spaam_core.formats.spool import Spool
from spaam_core.formats.tables import read_table

# Enough positions to judge their units and a map's coverage.
_SAMPLE_SIZE = 2000


class Detections:
    """A checked file of detections, held on disk. `read_detections` makes one; `len` counts its frames."""

    def __init__(self, file: str, spool: Spool, coordinates: Coordinates, numbered: bool) -> None:
        self.coordinates = coordinates
        self._file, self._spool, self._numbered = file, spool, numbered
        self._times: list[float] = []
        self.detection_count = 0
        self._sample = self._survey()

    @property
    def lonlat(self) -> bool:
        """Whether the frames hold lon/lat, as they do for a file in any CRS, or metres."""
        return self.coordinates.lonlat

    @property
    def times(self) -> Floats:
        """Of the frames, in seconds."""
        return np.array(self._times)

    def __len__(self) -> int:
        return len(self._times)

    def frames(self) -> Iterator[Frame]:
        """In time order. Each is ordered by id, or else by position, so the order of rows has no effect."""
        for index, rows in enumerate(self._spool.groups()):
            number = self._number(index, rows)
            rows = _present(rows)
            positions = _positions(rows)
            if rows["id"].null_count == len(rows):
                order = np.lexsort(positions.T)
                yield Frame(number, self._times[index], positions[order], order)
            else:
                ids = _ids(rows)
                order = _id_order(ids)
                yield Frame(
                    number, self._times[index], positions[order], to_texts(ids.take(from_numpy(order)))
                )

    def read_roads(self, path: FilePath) -> RoadMap:
        """A map in the coordinates of these frames. It is refused if it does not cover them."""
        return self.coordinates.read_roads(path, self._sample, self._file)

    def _number(self, index: int, rows: pa.RecordBatch) -> int:
        return rows["frame"][0].as_py() if self._numbered else index

    def _survey(self) -> Floats:
        """Checks each frame as a whole before any is tracked or sent, and draws a sample of positions."""
        random = np.random.default_rng(0)
        sample: Floats = np.empty((0, 2))
        draws = np.empty(0)
        previous, latest = 0, -math.inf
        for index, rows in enumerate(self._spool.groups()):
            number, times = self._number(index, rows), to_numpy(rows["time"])
            if times.min() <= latest:
                raise InputError(
                    f"{self._file}: frame {number} is at time {times.min()}, but frame {previous} is at "
                    f"{latest}; time must rise with the frame number. To ignore these times, give --fps"
                )
            previous, latest = number, times.max()
            self._times.append(float(times.min()))
            rows = _present(rows)
            self._check_ids(number, rows)
            self.detection_count += len(rows)
            draws = np.append(draws, random.random(len(rows)))
            kept = np.argpartition(draws, min(_SAMPLE_SIZE, len(draws)) - 1)[:_SAMPLE_SIZE]
            sample, draws = np.concatenate((sample, _positions(rows)))[kept], draws[kept]
        return sample

    def _check_ids(self, number: int, rows: pa.RecordBatch) -> None:
        if rows["id"].null_count < len(rows) and len((ids := _ids(rows)).unique()) < len(rows):
            counts = ids.value_counts()
            repeated = counts[int(np.argmax(to_numpy(counts.field("counts"))))]["values"].as_py()
            raise InputError(
                f"{self._file}: frame {number} has the detection id {repeated!r} more than once; "
                "give each detection of a frame its own id, or leave the column out"
            )


def read_detections(
    path: FilePath,
    *,
    format: str | None = None,
    fps: float | None = None,
    time_unit: str | None = None,
    pixel_size_m: float | None = None,
    crs: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> Detections:
    """Read CSV, TSV, JSON Lines, MOTChallenge text or Parquet. The path `-` is standard input.

    `fps` gives each frame the time `frame / fps`. `columns` names the column of a role, as in
    `{"time": "gps_clock"}`. `docs/files.md` has the rest.
    """
    _check_options(format, fps, time_unit)
    file, spool, columns = name_of(path), Spool(), columns or {}
    reader = None
    for batch in filter(len, read_table(path, with_choices(DETECTION_ROLES, columns), format, encoding)):
        for role in columns.keys() - batch.cells.keys():
            raise batch.lacks(f"column {columns[role]!r}", f"Name one of them as {role}")
        reader = reader or RowReader(batch, fps, time_unit, pixel_size_m, crs)
        rows = reader.read(batch)
        with naming_failures("a temporary file (TMPDIR chooses the folder)"):
            spool.add(to_numpy(rows["frame" if reader.numbered else "time"]), rows)
    if reader is None:
        raise InputError(f"{file} is empty: it holds no detections")
    detections = Detections(file, spool, reader.coordinates, reader.numbered)
    try:
        if crs is None and pixel_size_m is None:
            mistakes.check_positions(detections._sample, detections.lonlat)
        if reader.guessed_seconds:
            mistakes.check_times(detections.times)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    return detections


def _check_options(format: str | None, fps: float | None, time_unit: str | None) -> None:
    if format is not None and format not in DETECTION_FORMATS:
        raise InputError(f"the format is {format!r}; it must be one of {', '.join(DETECTION_FORMATS)}")
    if time_unit is not None and time_unit not in SECONDS_PER_UNIT:
        raise InputError(f"the time unit is {time_unit!r}; it must be one of {', '.join(SECONDS_PER_UNIT)}")
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"fps is {fps}; it must be a positive number of frames a second")


def _present(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Without the rows that only mark a frame as empty."""
    placed = ~np.isnan(to_numpy(rows["x"]))
    return rows if placed.all() else rows.filter(from_numpy(placed))


def _positions(rows: pa.RecordBatch) -> Floats:
    return np.column_stack((to_numpy(rows["x"]), to_numpy(rows["y"])))


def _ids(rows: pa.RecordBatch) -> pa.Array:
    """A detection that has no id gets its place in the frame."""
    ids = rows["id"]
    return pc.coalesce(ids, from_numpy(np.arange(len(ids))).cast(pa.string())) if ids.null_count else ids


def _id_order(ids: pa.Array) -> np.ndarray:
    """Shorter ids first, so that 9 comes before 10."""
    keys = pa.RecordBatch.from_arrays([pc.binary_length(ids), ids], ["length", "id"])
    return to_numpy(pc.sort_indices(keys, [("length", "ascending"), ("id", "ascending")]))
