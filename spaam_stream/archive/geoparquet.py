"""Points as a table, and that table as a GeoParquet 1.1 file."""

from collections.abc import Iterable
from pathlib import Path
from typing import IO

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spaam_core.data.tracks import Points
from spaam_core.formats.table.arrow import from_numpy, text, to_numpy, to_texts
from spaam_stream.archive.layout import VERSION

# A track is read with the row group that holds it, so small groups make queries quick.
_GROUP_ROWS = 1 << 14
_OWN = [
    "track_id",
    "frame",
    "time",
    "detection_id",
    "lon",
    "lat",
    "x",
    "y",
    "speed",
    "heading",
    "confidence",
    "vx",
    "vy",
    "geometry",
    "feed",
    "hour",
]
# For a detector's column that has one of those names.
_PREFIX = "attribute_"
_WKB_POINT = np.dtype([("order", "u1"), ("type", "<u4"), ("position", "<f8", 2)])


class Footer(msgspec.Struct):
    """`ends` gives, for each reason, the tracks that ended with it. An end often comes with no point."""

    feed: str
    ends: dict[str, list[int]]
    version: int = VERSION


def axes(lonlat: bool) -> tuple[str, str]:
    return ("lon", "lat") if lonlat else ("x", "y")


def table_of(points: Points, lonlat: bool) -> pa.Table:
    """Rounded as in a tracks file. With `vx` and `vy`, such a file can be written from it to the digit."""
    position = points.position.astype(np.float64).round(7 if lonlat else 2) + 0.0
    velocity = points.velocity.astype(np.float64).round(2) + 0.0
    columns = {
        "track_id": points.track_id.astype(np.int64),
        "frame": points.frame.astype(np.int64),
        "time": points.time.astype(np.float64),
        "detection_id": points.detection_id,
        **dict(zip(axes(lonlat), position.T, strict=True)),
        "speed": np.hypot(*velocity.T).round(2),
        "heading": ((np.degrees(np.arctan2(*velocity.T)) + 360) % 360).round(1) % 360,
        "confidence": points.confidence.astype(np.float64).round(3),
        "vx": velocity[:, 0],
        "vy": velocity[:, 1],
    }
    taken = set(_OWN)
    for name, values in points.attributes.items():
        while name.lower() in taken or not name:  # SQL does not tell cases apart.
            name = _PREFIX + name
        taken.add(name.lower())
        columns[name] = values
    return pa.Table.from_arrays([_nullable(values) for values in columns.values()], list(columns))


def points_of(table: pa.Table, lonlat: bool) -> Points:
    def column(name: str) -> np.ndarray:
        cells = table[name].combine_chunks()
        return to_texts(cells.fill_null(text(""))) if pa.types.is_string(cells.type) else to_numpy(cells)

    return Points(
        **{name: column(name) for name in ("track_id", "frame", "time", "detection_id")},
        position=np.column_stack([column(name) for name in axes(lonlat)]),
        velocity=np.column_stack([column("vx"), column("vy")]),
        confidence=column("confidence"),
        attributes={name: column(name) for name in table.column_names if name not in _OWN},
    )


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    """By track and time. A detector's column that holds text in any of them becomes text."""
    tables = list(tables)
    texts = {field.name for table in tables for field in table.schema if pa.types.is_string(field.type)}
    schemas = (
        pa.schema(f.with_type(pa.string()) if f.name in texts else f for f in t.schema) for t in tables
    )
    table = pa.concat_tables(map(pa.Table.cast, tables, schemas), promote_options="default")
    return table.sort_by([("track_id", "ascending"), ("time", "ascending")])


def write(stream: IO[bytes], table: pa.Table, lonlat: bool, footer: Footer) -> None:
    wkb = np.empty(len(table), _WKB_POINT)
    wkb["order"] = wkb["type"] = 1
    wkb["position"] = np.column_stack([to_numpy(table[name].combine_chunks()) for name in axes(lonlat)])
    offsets = np.arange(len(table) + 1, dtype=np.int32) * _WKB_POINT.itemsize
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(wkb.view(np.uint8))]
    table = table.append_column("geometry", pa.Array.from_buffers(pa.binary(), len(table), buffers))
    # Without `crs` it is lon/lat on WGS 84, and null says that it is unknown.
    geometry = {"encoding": "WKB", "geometry_types": ["Point"]} | ({} if lonlat else {"crs": None})
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": geometry}}
    with pq.ParquetWriter(
        stream,
        table.schema,
        compression="zstd",
        use_dictionary=[name for name in table.column_names if name not in ("geometry", *axes(lonlat))],
        write_statistics=["track_id", "frame", "time", *axes(lonlat)],
        store_schema=False,
    ) as writer:
        writer.write_table(table, _GROUP_ROWS)
        writer.add_key_value_metadata({"geo": msgspec.json.encode(geo), "spaam": msgspec.json.encode(footer)})


def read(path: Path) -> pa.Table:
    with pq.ParquetFile(path) as file:
        names = [name for name in file.schema_arrow.names if name != "geometry"]
        return file.read(names, use_threads=False).replace_schema_metadata()


def read_footer(path: Path) -> Footer:
    with pq.ParquetFile(path) as file:
        return msgspec.json.decode(file.metadata.metadata[b"spaam"], type=Footer)


def _nullable(values: np.ndarray) -> pa.Array:
    cells = from_numpy(values)
    missing = values == "" if pa.types.is_string(cells.type) else values != values
    return (
        pc.if_else(from_numpy(missing), pa.nulls(len(cells), cells.type), cells) if missing.any() else cells
    )
