"""Points as a table, and that table as a GeoParquet 1.1 file."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import IO

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from spaam_core.data.arrays import TEXT, Arrays
from spaam_core.data.attributes import concatenated
from spaam_core.data.columns import kept_name
from spaam_core.data.tracks import Points
from spaam_core.formats.table.arrow import from_numpy, text, to_numpy, to_texts
from spaam_core.tracks.runs import begins_run
from spaam_core.tracks.table import axes, columns_of, rounded
from spaam_stream.archive.layout import VERSION, Piece

# A track is read with the row group that holds it, so small groups make queries quick.
_GROUP_ROWS = 1 << 14
_OWN = (*columns_of(Points.empty(), lonlat=True), "x", "y", "vx", "vy")
# Columns cost time for every row, even where they are empty. So attributes beyond this many columns share
# one, as a JSON object for each point.
_MAX_COLUMNS = 64
_MORE = "more_attributes"
# Only the archive has these. An attribute of such a name is stored with the prefix, and read without it.
_RESERVED = ("geometry", "feed", "hour", _MORE, "")
_PREFIX, _FORMER_PREFIX = "input_", "attribute_"
_WKB_POINT = np.dtype([("order", "u1"), ("type", "<u4"), ("position", "<f8", 2)])


class Footer(msgspec.Struct):
    """`ends` gives, for each reason, the tracks that ended with it. An end often comes with no point.

    `clock` has the times of the first and the last frame of the file's messages, and `alternatives` are those
    of its points, `packed`. Older files of this version have neither.
    """

    feed: str
    ends: dict[str, list[int]]
    version: int = VERSION
    clock: tuple[float, float] | None = None
    alternatives: bytes = b""


def begins_another_run(before: Piece, after: Piece, footer_of: Callable[[Piece], Footer]) -> bool:
    """Whether a later file of the same kind of coordinates is of another run. Their names mostly tell."""
    if after.first_s >= before.last_s - 1 or after.overlaps(before):  # Names round outwards, to seconds.
        return False
    # Interpolated points go back in time too, but they are of tracks that were there before.
    earlier, later = footer_of(before).clock, footer_of(after).clock
    if earlier is None or later is None:
        return after.first_id > before.last_id
    return begins_run(earlier[1], before.lonlat, later[0], after.lonlat)


def table_of(points: Points, lonlat: bool) -> pa.Table:
    """The columns of a tracks file, with `vx` and `vy`."""
    columns = columns_of(points, lonlat) | dict(zip(("vx", "vy"), rounded(points.velocity, 2).T, strict=True))
    taken = {*_OWN, *_RESERVED}
    for name, values in points.attributes.items():
        while name.lower() in taken:  # SQL does not tell cases apart.
            name = _PREFIX + name
        taken.add(name.lower())
        columns[name] = values
    return pa.Table.from_arrays([_nullable(values) for values in columns.values()], list(columns))


def points_of(table: pa.Table, lonlat: bool) -> Points:
    """The rows of a table that `table_of` or `joined` gave, with attributes named as in a tracks file."""

    def column(name: str) -> np.ndarray:
        cells = table[name].combine_chunks()
        return to_texts(cells.fill_null(text(""))) if pa.types.is_string(cells.type) else to_numpy(cells)

    stored = {name: column(name) for name in table.column_names if name not in (*_OWN, _MORE)}
    if _MORE in table.column_names:
        cells: dict[str, dict[int, str | float]] = {}
        for row, cell in enumerate(table[_MORE].to_pylist()):
            for name, value in msgspec.json.decode(cell or "{}").items():
                cells.setdefault(name, {})[row] = value
        for name, own in cells.items():
            is_text = str in map(type, own.values())
            values = np.full(len(table), "", TEXT) if is_text else np.full(len(table), np.nan)
            values[list(own)] = list(own.values())
            _fill_in(stored, name, values)
    attributes: Arrays = {}
    for name, values in stored.items():
        _fill_in(attributes, _attribute_name(name), values)
    return Points(
        **{name: column(name) for name in ("track_id", "frame", "time", "detection_id")},
        position=np.column_stack([column(name) for name in axes(lonlat)]),
        velocity=np.column_stack([column("vx"), column("vy")]),
        confidence=column("confidence"),
        attributes=attributes,
    )


def _attribute_name(stored: str) -> str:
    for prefix in (_PREFIX, _FORMER_PREFIX):
        if stored.startswith(prefix) and (name := stored.removeprefix(prefix)).lower() in (*_OWN, *_RESERVED):
            return kept_name(name)
    return stored


def _fill_in(attributes: Arrays, name: str, values: np.ndarray) -> None:
    """Files may hold one attribute in different columns."""
    if name in attributes:
        first, second = np.split(
            concatenated([{name: attributes[name]}, {name: values}], [len(values)] * 2)[name], 2
        )
        values = np.where(first == "" if first.dtype == TEXT else np.isnan(first), second, first)
    attributes[name] = values


def joined(tables: Iterable[pa.Table]) -> pa.Table:
    """By track and time. A detector's column that holds text in any of them becomes text."""
    tables = list(tables)
    uses = Counter(name for table in tables for name in table.column_names if name != _MORE)
    if len(uses) > _MAX_COLUMNS:
        kept = {*_OWN, *(name for name, _ in uses.most_common(_MAX_COLUMNS))}
        tables = [_narrowed(table, kept) for table in tables]
    texts = {field.name for table in tables for field in table.schema if pa.types.is_string(field.type)}
    schemas = (
        pa.schema(f.with_type(pa.string()) if f.name in texts else f for f in t.schema) for t in tables
    )
    table = pa.concat_tables(map(pa.Table.cast, tables, schemas), promote_options="default")
    return table.sort_by([("track_id", "ascending"), ("time", "ascending")])


def _narrowed(table: pa.Table, kept: set[str]) -> pa.Table:
    if not (names := [name for name in table.column_names if name not in kept]) or names == [_MORE]:
        return table
    cells = []
    for row in table.select(names).to_pylist():
        more = msgspec.json.decode(row.pop(_MORE, None) or "{}")
        cells.append(msgspec.json.encode(more | {k: v for k, v in row.items() if v is not None}).decode())
    return table.drop_columns(names).append_column(_MORE, from_numpy(np.array(cells, TEXT)))


def write(stream: IO[bytes], table: pa.Table, lonlat: bool, footer: Footer) -> None:
    """With a `geometry` column, and the footer in the metadata."""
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


def read(piece: Piece) -> pa.Table:
    """The table that `write` was given."""
    with pq.ParquetFile(piece.path) as file:
        names = [name for name in file.schema_arrow.names if name != "geometry"]
        return file.read(names, use_threads=False).replace_schema_metadata()


def read_footer(piece: Piece) -> Footer:
    """The footer that `write` was given."""
    with pq.ParquetFile(piece.path) as file:
        return msgspec.json.decode(file.metadata.metadata[b"spaam"], type=Footer)


def _nullable(values: np.ndarray) -> pa.Array:
    cells = from_numpy(values)
    missing = values == "" if pa.types.is_string(cells.type) else values != values
    return (
        pc.if_else(from_numpy(missing), pa.nulls(len(cells), cells.type), cells) if missing.any() else cells
    )
