"""Turns the cells of a detections file into frame numbers, seconds, positions and attributes."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.data.arrays import Flags, Floats
from spaam_core.formats import SECONDS_PER_UNIT
from spaam_core.formats.detections.attributes import AttributeReader
from spaam_core.formats.detections.clips import Clips
from spaam_core.formats.detections.options import Options
from spaam_core.formats.detections.positions import RENAME, PositionReader
from spaam_core.formats.geometry.placement import Placement
from spaam_core.formats.table.arrow import from_numpy
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import unit_of

COLUMNS = ("frame", "time", "id", "x", "y")


class RowReader:
    """Settles what a file's columns mean from its first batch, and reads every batch that way."""

    def __init__(self, first: Batch, options: Options, placement: Placement) -> None:
        self.format, self.headers, self.residual = first.format, first.headers, placement.residual
        known = {"", *first.headers.values(), *first.cells}
        self.ignored = [name for name in first.all_headers if name not in known]
        self.attributes = AttributeReader(options)
        self.positions = PositionReader(first, options, placement, self.attributes)
        self.attributes.check(first)
        self.clips = Clips()
        self.numbered = "frame" in first
        self._fps = fps = options.fps
        self._clock = "time" if "time" in first else "date"
        if fps is not None and not self.numbered:
            raise first.lacks("frame column, which --fps needs", RENAME)
        if fps is None and self._clock not in first:
            advice = "Give the frame rate with --fps" + ", or use --column time=NAME" * bool(self.ignored)
            raise first.lacks("time column", advice, "fps" if self.numbered else "")
        unit = options.time_unit or unit_of(first.headers.get(self._clock, ""))
        self._dated = fps is None and first.holds_dates(self._clock)
        self._per_second = round(1 / SECONDS_PER_UNIT.get(unit or "s", 1.0))
        self.guessed_seconds = not (fps or options.time_unit or self._dated) and self._per_second == 1
        self._needed = [*["frame"] * self.numbered, *[self._clock] * (fps is None)]

    def read(self, batch: Batch) -> pa.RecordBatch:
        """`COLUMNS` and the attributes.

        x is NaN in a row that only marks an empty frame, and infinite in one that a filter took out.
        """
        for role in self._needed:
            batch.require(role, np.full(len(batch), role in batch), f"{role} is missing")
        frames = batch.whole_numbers("frame") if self.numbered else np.zeros(len(batch), np.int64)
        times: Floats
        if self._fps is not None:
            times = frames / self._fps
        else:
            times = batch.dates(self._clock) if self._dated else batch.numbers(self._clock) / self._per_second
        ids = pa.nulls(len(batch), pa.string())
        if "detection_id" in batch:
            ids = pc.if_else(from_numpy(batch.blank("detection_id")), ids, batch.ids("detection_id"))
        batch = self.positions.with_views(batch, frames if self.numbered else None)
        placed = self._placed(batch)
        used = placed & self.attributes.wanted(batch)
        found, boxes = self.positions.read(
            batch.select(used), frames[used] if self.numbered else None, times[used]
        )
        columns = {"frame": from_numpy(frames), "time": from_numpy(times), "id": ids}
        for name, values in ({"x": found[:, 0], "y": found[:, 1]} | boxes).items():
            spread = np.where(placed, np.inf, np.nan)
            spread[used] = values
            columns[name] = from_numpy(spread)
        columns |= self.attributes.read(batch)
        self.clips.note(batch, frames.astype(float) if self.numbered else times)
        return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))

    def _placed(self, batch: Batch) -> Flags:
        placed = np.zeros(len(batch), bool)
        for role in (*self.positions.axes, "detection_id"):
            if role in batch and not placed.all():
                placed |= ~batch.blank(role)
        self.positions.note_unplaced(batch.select(~placed))
        return placed
