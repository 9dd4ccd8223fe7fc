"""Turns the cells of a detections file into frame numbers, seconds and the tracker's coordinates."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.data import mistakes
from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.frames import MAX_COORDINATE_M
from spaam_core.formats import SECONDS_PER_UNIT
from spaam_core.formats.arrow import from_numpy
from spaam_core.formats.batch import Batch
from spaam_core.formats.columns import unit_of
from spaam_core.formats.coordinates import Coordinates

_RENAME = "Rename the columns, or name them with --column, as in --column x=east_m"


class RowReader:
    """Settles what a file's columns mean from its first batch, and reads every batch that way."""

    def __init__(
        self,
        first: Batch,
        fps: float | None,
        time_unit: str | None,
        pixel_size_m: float | None,
        crs: str | None,
    ) -> None:
        converted = pixel_size_m is not None or crs is not None
        self._axes = axes_of(first, prefer_planar=converted)
        if not self._axes:
            raise first.lacks("columns x and y, or lon and lat", _RENAME)
        self.coordinates = Coordinates(self._axes[0] == "lon", crs, pixel_size_m)
        self._check_position_unit(first, pixel_size_m, converted)
        self.numbered = "frame" in first
        self._fps = fps
        self._clock = "time" if "time" in first else "date"
        if fps is not None and not self.numbered:
            raise first.lacks("frame column, which --fps needs", _RENAME)
        if fps is None and self._clock not in first:
            raise first.lacks("time column", "Give the frame rate with --fps, or use --column time=NAME")
        unit = time_unit or unit_of(first.headers.get(self._clock, ""))
        self._dated = fps is None and first.holds_dates(self._clock)
        self._per_second = round(1 / SECONDS_PER_UNIT.get(unit or "s", 1.0))
        self.guessed_seconds = fps is None and time_unit is None and not self._dated and self._per_second == 1
        self._needed = [*["frame"] * self.numbered, *[self._clock] * (fps is None)]

    def read(self, batch: Batch) -> pa.RecordBatch:
        """Columns `frame, time, id, x, y`. A row that only marks an empty frame has NaN for x and y."""
        for role in self._needed:
            if role not in batch:
                raise InputError(f"{batch.file}, {batch.row_word} {batch.rows[0]}: {role} is missing")
        frames = batch.whole_numbers("frame") if self.numbered else np.zeros(len(batch), np.int64)
        times: Floats
        if self._fps is not None:
            times = frames / self._fps
        else:
            times = batch.dates(self._clock) if self._dated else batch.numbers(self._clock) / self._per_second
        ids = pa.nulls(len(batch), pa.string())
        if "detection_id" in batch:
            ids = pc.if_else(from_numpy(batch.blank("detection_id")), ids, batch.ids("detection_id"))
        x, y = self._positions(batch).T
        columns = [from_numpy(frames), from_numpy(times), ids, from_numpy(x), from_numpy(y)]
        return pa.RecordBatch.from_arrays(columns, ["frame", "time", "id", "x", "y"])

    def _positions(self, batch: Batch) -> Floats:
        positions = np.full((len(batch), 2), np.nan)
        placed = np.zeros(len(batch), bool)
        for role in (*self._axes, "detection_id"):
            if role in batch and not placed.all():
                placed |= ~batch.blank(role)
        batch = batch.select(placed)
        if len(batch):
            if not all(role in batch for role in self._axes):
                raise InputError(f"{batch.file}, {batch.row_word} {batch.rows[0]}: the position is missing")
            found = np.column_stack([batch.numbers(role) for role in self._axes])
            self._check_range(batch, found)
            positions[placed] = self.coordinates.to_tracker(found)
        if self.coordinates.lonlat:
            positions[positions[:, 0] > 180, 0] -= 360  # longitudes from 0 to 360
        return positions

    def _check_range(self, batch: Batch, positions: Floats) -> None:
        lonlat = self.coordinates.file_lonlat
        limits = (360, 90) if lonlat else (MAX_COORDINATE_M, MAX_COORDINATE_M)
        for role, values, limit in zip(self._axes, positions.T, limits, strict=True):
            if not (good := np.abs(values) <= limit).all():
                cause = mistakes.why_not_lonlat(positions) if lonlat else "that is no place on Earth"
                batch.require(role, good, cause)

    def _check_position_unit(self, first: Batch, pixel_size_m: float | None, converted: bool) -> None:
        header = first.headers[self._axes[0]]
        if self._axes[0] == "lon" and pixel_size_m is not None:
            raise first.lacks("columns x and y, which --pixel-size needs", "Leave it out for lon and lat")
        if not converted and unit_of(header) in ("px", "ft", "km"):
            raise InputError(
                f"{first.file}: the column {header!r} is not in metres; give its scale with --pixel-size"
            )


def axes_of(batch: Batch, prefer_planar: bool = False) -> tuple[str, ...]:
    """The roles that hold the position, if any."""
    pairs = [("lon", "lat"), ("x", "y")][:: -1 if prefer_planar else 1]
    found = [pair for pair in pairs if pair[0] in batch and pair[1] in batch]
    filled = [pair for pair in found if not batch.blank(pair[0]).all()]
    return next(iter(filled or found), ())
