"""The track formats. Each encoder writes batches of the table that `TrackWriter` lays out."""

import math
from itertools import pairwise
from typing import IO, Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.table.arrow import from_numpy, joined_bytes, text
from spaam_core.formats.tracks import notes
from spaam_core.formats.tracks.notes import Notes

# What a spreadsheet would run. Apostrophes in front count too, so that the escape can be undone.
FORMULA = r"['\s]*[=+\-@\t\r]"
_PLAIN_NUMBER = r"^[-+]?\d+(\.\d+)?$"


class Encoder:
    """Writes rows of this `schema` to `stream`. `about` has the units at once, and the rest by the finish."""

    def __init__(self, stream: IO[bytes], schema: pa.Schema, coordinates: Coordinates, about: Notes) -> None:
        self._stream, self._schema, self._coordinates, self._about = stream, schema, coordinates, about
        self._start()

    def _start(self) -> None:
        """Write what comes before the rows."""

    def write(self, rows: pa.RecordBatch) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Write what comes after the rows."""


class Csv(Encoder):
    def _start(self) -> None:
        self._stream.write(csv_lines([from_numpy(np.array([name])) for name in self._schema.names]))

    def write(self, rows: pa.RecordBatch) -> None:
        self._stream.write(csv_lines(rows.columns))


class JsonLines(Encoder):
    def _start(self) -> None:
        names = {f"field{place}": name for place, name in enumerate(self._schema.names)}
        self._record = msgspec.defstruct("Point", list(names), rename=names, gc=False)

    def write(self, rows: pa.RecordBatch) -> None:
        records = map(self._record, *(column.to_pylist() for column in rows.columns))
        self._stream.write(msgspec.json.Encoder().encode_lines(list(records)))


class Parquet(Encoder):
    def _start(self) -> None:
        import pyarrow.parquet

        self._writer = pyarrow.parquet.ParquetWriter(self._stream, self._schema, compression="zstd")

    def write(self, rows: pa.RecordBatch) -> None:
        self._writer.write_batch(rows)

    def finish(self) -> None:
        self._writer.add_key_value_metadata({notes.PARQUET_KEY: msgspec.json.encode(self._about)})
        self._writer.close()


class GeoJson(Encoder):
    """A feature for each track. It must be given whole tracks, each in time order."""

    def _start(self) -> None:
        self._stream.write(notes.GEOJSON_START)
        self._separator = b""

    def write(self, rows: pa.RecordBatch) -> None:
        columns = rows.to_pydict()
        track_ids = columns.pop("track_id")
        positions = list(zip(columns.pop("lon"), columns.pop("lat"), strict=True))
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(track_ids)) + 1), len(rows)]):
            values = {name: column[start:stop] for name, column in columns.items()}
            feature = {
                "type": "Feature",
                "id": track_ids[start],
                "geometry": _geometry(positions[start:stop]),
                "properties": {"track_id": track_ids[start], **values},
            }
            self._stream.write(self._separator + msgspec.json.encode(feature))
            self._separator = b",\n"

    def finish(self) -> None:
        self._stream.write(b"\n" + notes.GEOJSON_END + msgspec.json.encode(self._about) + b"}\n")


def csv_lines(columns: list[pa.Array], separator: str = ",") -> bytes:
    """Rows of CSV in which no text can act as a formula, and only cells that need it are quoted."""
    cells = [
        _safe(column) if pa.types.is_string(column.type) else column.cast(pa.string()) for column in columns
    ]
    lines = pc.binary_join_element_wise(*cells, text(separator), null_handling="replace")
    return joined_bytes(pc.binary_join_element_wise(lines, text(""), text("\n")))


def _safe(cells: pa.Array) -> pa.Array:
    if pc.all(pc.ascii_is_alnum(cells)).as_py():
        return cells
    runs = pc.and_not(
        pc.match_substring_regex(cells, f"^{FORMULA}"), pc.match_substring_regex(cells, _PLAIN_NUMBER)
    )
    cells = pc.if_else(runs, pc.binary_join_element_wise(text("'"), cells, text("")), cells)
    # Semicolons and tabs are quoted too, since spreadsheets in many countries start a new cell there.
    quoted = pc.binary_join_element_wise(
        text('"'), pc.replace_substring(cells, '"', '""'), text('"'), text("")
    )
    return pc.if_else(pc.match_substring_regex(cells, r'[",;\t\r\n]'), quoted, cells)


def _geometry(positions: list[tuple[float, float]]) -> dict[str, Any]:
    """A line, cut where it crosses the antimeridian (RFC 7946, section 3.1.9)."""
    if len(positions) == 1:
        return {"type": "Point", "coordinates": positions[0]}
    parts = [[positions[0]]]
    for (lon, lat), after in pairwise(positions):
        if abs(after[0] - lon) > 180:
            edge = math.copysign(180.0, lon)
            share = (edge - lon) / (after[0] + 2 * edge - lon or 1.0)
            crossing = round(lat + share * (after[1] - lat), 7)
            parts[-1].append((edge, crossing))
            parts.append([(-edge, crossing)])
        parts[-1].append(after)
    if len(parts) == 1:
        return {"type": "LineString", "coordinates": parts[0]}
    return {"type": "MultiLineString", "coordinates": parts}
