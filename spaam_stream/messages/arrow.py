"""The binary form of a message: an Arrow IPC stream of one record batch, which holds its columns.

Its other fields, its head, are a JSON object in the schema's metadata. A frame may have them as columns
instead, since some writers, such as Polars, cannot set metadata.
"""

import struct
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.formats import SECONDS_PER_UNIT
from spaam_core.formats.table.arrow import from_numpy, to_numpy, to_texts
from spaam_core.formats.table.box_cells import listed_as_text

_HEADER = ("content-type", b"application/vnd.apache.arrow.stream")
_HEAD_KEY = b"spaam"
_PLAIN_HEAD = ("version", "feed", "frame", "time", "end", "camera", "cameras")
_MAX_BOX_TEXT = 200
# No UTF-8 holds these bytes, so no JSON begins with them.
_MARKER = b"\xff\xff\xff\xff"
_END = _MARKER + bytes(4)
# The places of the fields that lead to `compression` in Arrow's Message.fbs, by the kind of message.
_TO_COMPRESSION = {"record batch": (2, 3), "dictionary": (2, 1, 3)}


class BadArrow(ValueError):
    """It says what is wrong with the stream, or with one of its columns."""


def is_arrow(value: bytes) -> bool:
    return value.startswith(_MARKER)


def headers_of(value: bytes | None) -> list[tuple[str, bytes]]:
    """For the Kafka record that carries a message."""
    return [_HEADER] if value and is_arrow(value) else []


def pack(head: bytes, columns: Mapping[str, pa.Array]) -> bytes:
    batch = pa.RecordBatch.from_arrays(list(columns.values()), list(columns), metadata={_HEAD_KEY: head})
    return b"".join((batch.schema.serialize(), batch.serialize(), _END))


def unpack(value: bytes) -> tuple[bytes, dict[str, pa.Array]]:
    """The head, which is empty if the metadata has none, and the columns, which are not checked yet."""
    if not value.endswith(_END):
        raise BadArrow("it is cut short, or its writer was not closed")
    try:
        _check_batches(value)
        table = pa.ipc.open_stream(value, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
        columns = {
            name: column.chunk(0) if column.num_chunks else pa.nulls(0)
            for name, column in zip(table.schema.names, table.columns, strict=True)
        }
    except (pa.ArrowException, OSError, UnicodeDecodeError, struct.error) as error:
        raise BadArrow(str(error)) from None
    except KeyError:
        raise BadArrow("a column has a type for which pyarrow has no array") from None
    if any(len(column) != table.num_rows for column in columns.values()):
        raise BadArrow("its columns differ in length")
    return (table.schema.metadata or {}).get(_HEAD_KEY, b""), columns


def head_in_columns(columns: dict[str, pa.Array], max_length: int) -> tuple[bytes, dict[str, pa.Array]]:
    """The head of a frame whose rows all repeat it, and its other columns.

    The column `spaam` has the head as JSON, or else each plain field has a column. One row of nulls beside
    them is an empty frame.
    """
    key, length = _HEAD_KEY.decode(), max(map(len, columns.values()), default=0)
    names = [key] if key in columns else [name for name in _PLAIN_HEAD if name in columns]
    if not length or not (key in columns or "feed" in columns):
        raise BadArrow(
            f"its schema's metadata must have the key {key}, with a JSON object; "
            "or else it needs the columns feed, frame and time, and a row"
        )
    if "camera" in names and "cameras" not in names:  # Each detection may then name a camera of its own.
        names.remove("camera")
    head = {}
    for name in names:
        column = columns[name]
        if pa.types.is_timestamp(column.type):
            _validate(column)
            ticks = column.cast(pa.int64()).cast(pa.float64(), safe=False)
            column = pc.divide(ticks, round(1 / SECONDS_PER_UNIT[column.type.unit]))
        # The JSON may be long, so only its first row is read.
        values = read_labels(column[:1], 2**31 - 2) if name == key else read_labels(column, max_length)
        if not pa.types.is_null(values.type) and len(values.unique()) > 1:
            raise BadArrow(f"its rows differ in {name}; a message holds one frame")
        head[name] = values[0].as_py()
    rest = {name: column for name, column in columns.items() if name not in names}
    if length == 1 and all(column.null_count for column in rest.values()):
        rest = {name: column[:0] for name, column in rest.items()}
    return str(head[key]).encode() if key in head else msgspec.json.encode(head), rest


def _check_batches(value: bytes) -> None:
    """Before any is read, since a compressed one could expand to any size."""
    batches = 0
    for message in pa.ipc.MessageReader.open_stream(value):
        if (path := _TO_COMPRESSION.get(message.type)) and _has_field(message.metadata, path):
            raise BadArrow("its buffers are compressed; leave compression to Kafka")
        if (batches := batches + (message.type == "record batch")) > 1:
            raise BadArrow("it has several record batches; combine them into one")


def _has_field(flatbuffer: pa.Buffer, path: tuple[int, ...]) -> bool:
    def read(kind: str, place: int) -> int:
        return struct.unpack_from(kind, flatbuffer, place)[0]

    table = read("<I", 0)
    for field in path:
        index, slot = table - read("<i", table), 4 + 2 * field
        if slot >= read("<H", index) or not (offset := read("<H", index + slot)):
            return False
        table += offset + read("<I", table + offset)
    return True


def as_table(columns: Mapping[str, Any]) -> pa.Array:
    """One cell that lists a struct for each row, so that tables of different lengths fit in one batch."""
    rows = _as_structs(columns)
    return pa.ListArray.from_arrays(from_numpy(np.array([0, len(rows)], np.int32)), rows)


def _as_structs(columns: Mapping[str, Any]) -> pa.Array:
    arrays = [_as_structs(each) if isinstance(each, dict) else as_column(each) for each in columns.values()]
    return pa.StructArray.from_arrays(arrays, list(columns))


def as_column(values: np.ndarray) -> pa.Array:
    if values.dtype.kind == "f":
        return from_numpy(values.astype(np.float64), np.isnan(values))
    return from_numpy(values.astype(np.int64) if values.dtype.kind == "i" else values)


def read_table(cell: pa.Array) -> dict[str, Any]:
    """The columns that `as_table` was given. Those of any other type are left out."""
    if not pa.types.is_list(cell.type) or not pa.types.is_struct(cell.type.value_type):
        return {}
    _validate(cell)
    return _read_structs(cell.flatten())


def _read_structs(rows: pa.Array) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for field, column in zip(rows.type, rows.flatten(), strict=True):
        if pa.types.is_struct(field.type):
            columns[field.name] = _read_structs(column)
        elif field.type == pa.string() and not column.null_count:
            columns[field.name] = to_texts(column)
        elif field.type == pa.float64() or (field.type in (pa.int64(), pa.bool_()) and not column.null_count):
            columns[field.name] = to_numpy(column).copy()
    return columns


def read_numbers(column: pa.Array) -> pa.Array:
    """A column that must hold numbers, checked. A NaN becomes a null."""
    if not any(test(column.type) for test in (pa.types.is_floating, pa.types.is_integer, pa.types.is_null)):
        raise BadArrow(f"it has the type {column.type}, and not one of numbers")
    _validate(column)
    if not pa.types.is_floating(column.type):
        return column.cast(pa.float64(), safe=False)
    return from_numpy(values := to_numpy(column), np.isnan(values))


def read_boxes(column: pa.Array) -> pa.Array:
    """A column with a list of numbers, or its text, in each cell, checked and as text."""
    _validate(column, full=pa.types.is_nested(column.type))
    # Views of lists could all share one long list.
    is_view = pa.types.is_list_view(column.type) or pa.types.is_large_list_view(column.type)
    is_list = pa.types.is_nested(column.type) and not is_view
    return read_labels(listed_as_text(column) if is_list else column, _MAX_BOX_TEXT)


def read_labels(column: pa.Array, max_length: int) -> pa.Array:
    """Text, numbers or flags, checked. Rows may share a long text, so it is cut to one character too many."""
    labels = _bounded(column, max_length + 1)
    return labels.cast(pa.string()) if labels.type == pa.large_string() else labels


def _bounded(column: pa.Array, length: int) -> pa.Array:
    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        values = _bounded(column.dictionary, length)
        _validate(column)
        return values.take(column.indices)
    if types.is_string_view(kind):
        _validate(column, full=False)
        sizes = np.frombuffer(column.buffers()[1] or b"", np.uint32, 4 * len(column))[::4]
        if sizes.sum(dtype=np.int64) > column.get_total_buffer_size() + 4 * length * len(column):
            raise BadArrow("its text is too long")
        _validate(column)
        column = column.cast(pa.large_string())
    if column.type in (pa.string(), pa.large_string()):
        _validate(column)
        return pc.utf8_slice_codeunits(column, 0, length)
    if not any(test(kind) for test in (types.is_integer, types.is_floating, types.is_boolean, types.is_null)):
        raise BadArrow(f"it has the type {kind}, and not one of text or numbers")
    _validate(column)
    return column


def _validate(column: pa.Array, full: bool = True) -> None:
    try:
        column.validate(full=full)
    except pa.ArrowException as error:
        raise BadArrow(str(error)) from None
