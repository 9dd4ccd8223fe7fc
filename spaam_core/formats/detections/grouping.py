"""Makes frames of the rows that `RowReader` gives, and checks each as a whole."""

import math
from array import array

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.data import clocks, crowds
from spaam_core.data.arrays import TEXT, Arrays, Floats, Ints
from spaam_core.data.attributes import missing
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame
from spaam_core.data.plane import Plane
from spaam_core.data.scale import car_lengths
from spaam_core.formats.detections.rows import COLUMNS
from spaam_core.formats.table.arrow import from_numpy, text, to_numpy, to_texts
from spaam_core.formats.table.reading import Unstated
from spaam_core.formats.table.spool import Spool
from spaam_core.georeference.cameras import MAX_CAMERAS

# Enough positions to judge their units and a map's coverage.
_SAMPLE_SIZE = 2000
# Enough boxes to judge the scale, from enough frames.
_SAMPLE_BOXES, _BOXES_PER_FRAME = 20_000, 50


class Survey:
    """One pass over a file's frames, before any is tracked or sent.

    `numbers`, `times` and `counts` are by frame. `low` and `high` bound the positions, and `sample` has some.
    """

    def __init__(self, file: str, spool: Spool, numbered: bool, lonlat: bool) -> None:
        self.numbers: list[int] = []
        self.times: list[float] = []
        self.counts: list[int] = []
        self.attributes: Arrays = {}
        self.cameras: dict[str, tuple[int, int]] = {}  # the first and the last frame of each
        self.sample: Floats = np.empty((0, 2))
        self.low, self.high = np.full(2, np.inf), np.full(2, -np.inf)
        self.crowded: tuple[int, Floats] | None = None  # the first frame that is too dense, and where
        self._lengths = array("f")
        self._file, self._numbered = file, numbered
        random, draws = np.random.default_rng(0), np.empty(0)
        latest, disorder = -math.inf, ""
        for index, rows in enumerate(spool.groups()):
            number, times = rows["frame"][0].as_py() if numbered else index, to_numpy(rows["time"])
            if times.min() <= latest and not disorder:
                disorder = (
                    f"frame {number} is at time {times.min()}, but frame {self.numbers[-1]} is at {latest}"
                )
            latest = times.max()
            self.numbers.append(number)
            self.times.append(float(times.min()))
            self._note_columns(index, rows)
            rows = _detections(rows)
            self._check_ids(number, rows)
            self._note_boxes(rows)
            positions = _positions(rows)
            positions = positions if (used := np.isfinite(positions[:, 0])).all() else positions[used]
            self.counts.append(len(positions))
            if self.crowded is None and len(positions) > crowds.MAX_IN_SQUARE:
                beyond = crowds.beyond_crowd(Plane.around(positions[0], lonlat).to_metres(positions))
                self.crowded = (number, positions[beyond.argmax()]) if beyond.any() else None
            for axis in (0, 1) if len(positions) else ():
                self.low[axis] = min(self.low[axis], positions[:, axis].min())
                self.high[axis] = max(self.high[axis], positions[:, axis].max())
            new = random.random(len(positions))
            drawn = np.flatnonzero(new < (draws.max() if len(draws) == _SAMPLE_SIZE else 1))
            draws, positions = np.append(draws, new[drawn]), positions.take(drawn, axis=0)
            kept = np.argpartition(draws, min(_SAMPLE_SIZE, len(draws)) - 1)[:_SAMPLE_SIZE]
            self.sample, draws = np.concatenate((self.sample, positions)).take(kept, axis=0), draws[kept]
        if disorder:
            rounded = clocks.uneven_times(np.array(self.numbers), np.array(self.times))
            cause, rate = (f" ({rounded[0]})", f" {rounded[1]}") if rounded else ("", "")
            raise Unstated(
                f"{file}: {disorder}; time must rise with the frame number{cause}. To ignore these times, "
                f"give --fps{rate}",
                "fps",
            )

    @property
    def car_lengths(self) -> Floats:
        """The longer sides of a sample of the boxes that may be cars, in the file's unit."""
        return np.array(self._lengths, float)

    def cameras_in(self, rows: pa.RecordBatch) -> list[str]:
        """Those that have a row, if only one that marks their part as empty."""
        if "camera" not in rows.schema.names:
            return []
        return sorted(filter(None, rows["camera"].unique().to_pylist()))

    def cameras_at(self, index: int) -> int:
        """How many cameras have begun and not ended."""
        return sum(first <= index <= last for first, last in self.cameras.values())

    def _note_columns(self, index: int, rows: pa.RecordBatch) -> None:
        for column in rows.schema:
            if column.name not in COLUMNS and column.name not in self.attributes:
                self.attributes[column.name] = np.empty(0, TEXT if pa.types.is_string(column.type) else float)
        for name in self.cameras_in(rows):
            self.cameras[name] = self.cameras.get(name, (index,))[0], index
        if len(self.cameras) > MAX_CAMERAS:
            raise InputError(
                f"{self._file} names over {MAX_CAMERAS} cameras; if that column means something else, "
                "give --column camera=_"
            )

    def _note_boxes(self, rows: pa.RecordBatch) -> None:
        if "width" in rows.schema.names and len(self._lengths) < _SAMPLE_BOXES:
            rows = rows.take(from_numpy(np.arange(len(rows))[:: len(rows) // _BOXES_PER_FRAME + 1]))
            classes = rows["class"].to_pylist() if "class" in rows.schema.names else [""] * len(rows)
            self._lengths.extend(car_lengths(to_numpy(rows["width"]), to_numpy(rows["height"]), classes))

    def _check_ids(self, number: int, rows: pa.RecordBatch) -> None:
        if rows["id"].null_count == len(rows):
            return
        ids = keys = _ids(rows)
        if "camera" in rows.schema.names:
            keys = pc.binary_join_element_wise(rows["camera"], ids, text("\0"), null_handling="replace")
        if len(keys.unique()) < len(rows):
            values, counts = keys.value_counts().flatten()
            repeated = values[int(to_numpy(counts).argmax())].as_py().split("\0")[-1]
            merged = not self._numbered and self.times[-1].is_integer()
            raise InputError(
                f"{self._file}: frame {number} has the detection id {repeated!r} more than once; "
                "give each detection of a frame its own id, or leave the column out with --column id=_"
                + ". Times that were rounded to whole seconds would merge frames like this"
                * merged
            )


def frame_of(rows: pa.RecordBatch, number: int, time: float, columns: Arrays) -> Frame:
    """`columns` has the attributes that every frame of the file gets."""
    rows = _detections(rows)
    positions = _positions(rows)
    order = np.lexsort(positions.T) if rows["id"].null_count == len(rows) else _id_order(_ids(rows))
    order = order[np.isfinite(positions[order, 0])]
    picks = from_numpy(order)
    ids = order if rows["id"].null_count == len(rows) else to_texts(_ids(rows).take(picks))
    attributes = {}
    for name, like in columns.items():
        if name not in rows.schema.names:
            attributes[name] = missing(like, len(order))
        elif like.dtype == TEXT:
            attributes[name] = to_texts(pc.coalesce(rows[name].take(picks), text("")))
        else:
            attributes[name] = to_numpy(rows[name])[order]
    return Frame(number, time, positions.take(order, axis=0), ids, attributes=attributes)


def later_cameras(rows: pa.RecordBatch) -> dict[str, float]:
    """The time of each named camera whose rows are all later than the frame's first."""
    times = to_numpy(rows["time"])
    if (first := times.min()) == times.max():
        return {}
    order = np.argsort(-times)
    earliest = dict(zip(rows["camera"].take(order).to_pylist(), times[order].tolist(), strict=True))
    return {name: time for name, time in earliest.items() if name and time > first}


def _detections(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Without the rows that only mark a frame as empty. Those that were filtered out still take a place."""
    placed = ~np.isnan(to_numpy(rows["x"]))
    return rows if placed.all() else rows.filter(from_numpy(placed))


def _positions(rows: pa.RecordBatch) -> Floats:
    return np.column_stack((to_numpy(rows["x"]), to_numpy(rows["y"])))


def _ids(rows: pa.RecordBatch) -> pa.Array:
    """A detection that has no id gets its place in the frame."""
    ids = rows["id"]
    return pc.coalesce(ids, from_numpy(np.arange(len(ids))).cast(pa.string())) if ids.null_count else ids


def _id_order(ids: pa.Array) -> Ints:
    """Shorter ids first, so that 9 comes before 10."""
    keys = pa.RecordBatch.from_arrays([pc.binary_length(ids), ids], ["length", "id"])
    return to_numpy(pc.sort_indices(keys, [("length", "ascending"), ("id", "ascending")]))
