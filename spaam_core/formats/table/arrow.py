"""Columns between numpy and Arrow, through the buffers that they share.

`pyarrow.array` and `Array.to_numpy` import pandas wherever it is installed, which slows every start, and they
take numpy's text one Python object at a time. Where neither matters, call pyarrow itself.
"""

from contextlib import suppress
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spaam_core.data.arrays import TEXT, Flags, Texts

# Text of up to so many bytes is converted in bulk, padded to one width.
_MAX_WIDTH = 64


def from_numpy(values: NDArray[Any], missing: Flags | None = None) -> pa.Array:
    """Numbers, flags or text as an Arrow array, with nulls where `missing` is true."""
    if values.dtype.kind in "TUO":
        column = _from_texts(values)
    else:
        data = (
            np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
        )
        column = _from_buffer(pa.from_numpy_dtype(values.dtype), len(values), data)
    if missing is None or not missing.any():
        return column
    return pc.if_else(from_numpy(missing), pa.nulls(len(column), column.type), column)


def to_numpy(column: pa.Array) -> NDArray[Any]:
    """Flags, whole numbers or floats, which may share the column's memory. A missing number is NaN."""
    if pa.types.is_boolean(column.type):
        return to_numpy(column.cast(pa.int8())).astype(bool)
    kind = np.dtype(f"{'f' if pa.types.is_floating(column.type) else 'i'}{column.type.byte_width}")
    if not len(column):
        return np.empty(0, kind)
    values = np.frombuffer(column.buffers()[1], kind, len(column), column.offset * kind.itemsize)
    return np.where(to_numpy(column.is_null()), np.nan, values) if column.null_count else values


def to_texts(column: pa.Array) -> Texts:
    """A column of text as numpy's. The padding is NUL, so text that holds one goes the slow way."""
    if column.type == pa.string() and len(column) and not column.null_count:
        width = pc.max(pc.binary_length(column)).as_py()
        if 0 < width <= _MAX_WIDTH and b"\0" not in joined_bytes(column):
            padded = joined_bytes(pc.ascii_rpad(column, width, "\0"))
            return cast(Texts, np.frombuffer(padded, f"S{width}").astype(TEXT))
    return cast(Texts, np.array(column.to_pylist(), dtype=TEXT))


def text(value: str) -> pa.Scalar:
    """One text, as an argument of pyarrow's compute functions."""
    return _from_buffer(pa.binary(len(value.encode())), 1, value.encode()).cast(pa.string())[0]


def joined_bytes(column: pa.Array) -> bytes:
    """All the cells of a text column, end to end."""
    if not len(column):
        return b""
    offsets = np.frombuffer(column.buffers()[1], np.int32)
    return column.buffers()[2][offsets[column.offset] : offsets[column.offset + len(column)]].to_pybytes()


def _from_texts(values: NDArray[Any]) -> pa.Array:
    if values.dtype.kind != "O" and (width := int(np.strings.str_len(values).max(initial=1))) <= _MAX_WIDTH:
        with suppress(UnicodeEncodeError):
            padded = values.astype(f"S{width}")
            if (padded.astype(TEXT) == values).all():  # A NUL at the end would be lost with the padding.
                cells = _from_buffer(pa.binary(width), len(values), padded)
                return pc.ascii_rtrim(cells.cast(pa.string()), "\0")
    return pa.array(values.tolist(), pa.string())


def _from_buffer(kind: pa.DataType, length: int, data: Any) -> pa.Array:
    return pa.Array.from_buffers(kind, length, [None, pa.py_buffer(data)])
