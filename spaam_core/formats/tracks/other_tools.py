"""Writes tracks for other tools: MOTChallenge text and kw18."""

import logging

import msgspec
import numpy as np
import pyarrow as pa

from spaam_core.data.arrays import Floats
from spaam_core.data.plane import METRES_PER_DEGREE
from spaam_core.formats.dialects import kw18
from spaam_core.formats.table.arrow import from_numpy, to_numpy
from spaam_core.formats.tracks.encoders import Encoder, csv_lines
from spaam_core.formats.tracks.notes import KW18_MARK

# MOTChallenge wants a box, so a detection that is a point gets a square about a car long.
_BOX_M = 4.0
# No track waits longer, so none needs its size after that.
_REMEMBERED_S = 3600.0

log = logging.getLogger(__name__)


class Mot(Encoder):
    """As TrackEval takes it, which reads the eighth column as a class and refuses any above 1."""

    def _start(self) -> None:
        self._boxed = "left" in self._schema.names
        # Whether a position is in the plane of the boxes, so that one can be drawn around it.
        self._upright = not self._boxed or ("x" in self._schema.names and not self._coordinates.warped)
        self._sizes: dict[int, tuple[float, Floats]] = {}
        self._left_out = 0

    def write(self, rows: pa.RecordBatch) -> None:
        boxes = _columns(rows, "left", "top", "width", "height")
        if self._upright:
            self._draw_missing(rows, boxes)
        else:
            present = ~np.isnan(boxes.sum(axis=1))
            self._left_out += int((~present).sum())
            rows, boxes = rows.filter(from_numpy(present)), boxes[present]
        unused = [from_numpy(np.full(len(rows), -1))] * 3
        box = map(from_numpy, boxes.T)
        self._stream.write(csv_lines([rows["frame"], rows["track_id"], *box, rows["confidence"], *unused]))

    def finish(self) -> None:
        if self._left_out:
            log.warning("%d points are left out, since they have no box in the image", self._left_out)

    def _draw_missing(self, rows: pa.RecordBatch, boxes: Floats) -> None:
        """A point between detections gets the size that its track had last."""
        if self._boxed and "interpolated" in self._schema.names and len(rows):
            times = to_numpy(rows["time"]).tolist()
            for track, time, size in zip(rows["track_id"].to_pylist(), times, boxes[:, 2:], strict=True):
                if not np.isnan(size[0]):
                    self._sizes[track] = time, size.copy()
                elif track in self._sizes:
                    size[:] = self._sizes[track][1]
            self._sizes = {
                key: held for key, held in self._sizes.items() if held[0] > times[-1] - _REMEMBERED_S
            }
        missing = np.isnan(boxes).any(axis=1)
        sizes = boxes[missing, 2:] if self._boxed else np.full((missing.sum(), 2), np.nan)
        in_degrees = "lon" in self._schema.names
        unit_m, decimals = (METRES_PER_DEGREE, 7) if in_degrees else (self._coordinates.metres_per_unit, 2)
        sizes[np.isnan(sizes)] = round(_BOX_M / unit_m, decimals)
        centres = _columns(rows, *rows.schema.names[4:6])[missing]
        boxes[missing] = np.c_[np.round(centres - sizes / 2, decimals + 1), sizes]


class Kw18(Encoder):
    """It must be given whole tracks, since each row has its track's length."""

    def _start(self) -> None:
        world = "longitude,latitude,0" if "lon" in self._schema.names else "x,y,z"
        has_units = self._about.crs or self._about.pixel_size_m
        units = KW18_MARK + msgspec.json.encode(self._about) if has_units else b""
        self._stream.write(kw18.HEADER.format(world).encode() + units + b"\n")

    def write(self, rows: pa.RecordBatch) -> None:
        _, track, lengths = np.unique(to_numpy(rows["track_id"]), return_inverse=True, return_counts=True)
        place = _columns(rows, *rows.schema.names[4:6])
        speed, heading = _columns(rows, "speed", "heading").T
        velocity = np.c_[np.sin(np.radians(heading)), np.cos(np.radians(heading))] * speed[:, None]
        corner, size = np.hsplit(np.nan_to_num(_columns(rows, "left", "top", "width", "height")), 2)
        size *= "left" in rows.schema.names
        image = place if self._coordinates.in_pixels else corner + size / 2
        rounded = np.c_[
            velocity / self._coordinates.metres_per_unit, image, corner, corner + size, size.prod(axis=1)
        ]
        numbers = np.c_[place, np.round(rounded, 3) + 0.0, place, np.zeros(len(rows))]
        columns = [rows["track_id"], from_numpy(lengths[track]), rows["frame"], *map(from_numpy, numbers.T)]
        self._stream.write(csv_lines([*columns, rows["time"], rows["confidence"]], " "))


def _columns(rows: pa.RecordBatch, *names: str) -> Floats:
    """NaN for one that is not there."""
    absent = np.full(len(rows), np.nan)
    return np.column_stack([to_numpy(rows[name]) if name in rows.schema.names else absent for name in names])
