"""Columns between numpy and Arrow.

pyarrow's own conversions import pandas wherever it is installed, which costs half a second at every start.
"""

from typing import Any, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spaam_core.data.arrays import TEXT, Flags, Ints, Texts

# Text of up to so many bytes is converted in bulk.
_MAX_WIDTH = 64


def from_numpy(values: NDArray[Any], missing: Flags | None = None) -> pa.Array:
    if missing is not None and missing.any():
        full, valid = from_numpy(values), np.packbits(~missing, bitorder="little")
        return pa.Array.from_buffers(full.type, len(full), [pa.py_buffer(valid), *full.buffers()[1:]])
    if values.dtype.kind in "TUO":
        return _from_ascii(values) or _from_texts(values.tolist())
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(data)])


def to_numpy(column: pa.Array) -> NDArray[Any]:
    """Flags, whole numbers or floats. A missing float is NaN."""
    if pa.types.is_boolean(column.type):
        return to_numpy(column.cast(pa.int8())).astype(bool)
    kind = np.dtype(f"{'f' if pa.types.is_floating(column.type) else 'i'}{column.type.byte_width}")
    if not len(column):
        return np.empty(0, kind)
    values = np.frombuffer(column.buffers()[1], kind, len(column), column.offset * kind.itemsize)
    return np.where(to_numpy(column.is_null()), np.nan, values) if column.null_count else values


def to_texts(column: pa.Array) -> Texts:
    """Through bytes of one width where that loses nothing, since numpy is slow to take Python's text."""
    if column.type == pa.string() and len(column) and not column.null_count:
        offsets = np.frombuffer(column.buffers()[1], np.int32, len(column) + 1, 4 * column.offset)
        lengths, data = np.diff(offsets), np.frombuffer(joined_bytes(column), np.uint8)
        if 0 < (width := int(lengths.max())) <= _MAX_WIDTH and data.all():
            cells = np.zeros((len(column), width), np.uint8)
            cells.reshape(-1)[_filled(lengths, width)] = data
            return cast(Texts, cells.view(f"S{width}")[:, 0].astype(TEXT))
    return cast(Texts, np.array(column.to_pylist(), dtype=TEXT))


def text(value: str) -> pa.Scalar:
    return _from_texts([value])[0]


def joined_bytes(column: pa.Array) -> bytes:
    """All the cells of a text column, end to end."""
    if not len(column):
        return b""
    offsets = np.frombuffer(column.buffers()[1], np.int32)
    return column.buffers()[2][offsets[column.offset] : offsets[column.offset + len(column)]].to_pybytes()


def _from_ascii(values: NDArray[Any]) -> pa.Array | None:
    """The quick way, for short ASCII. Bytes of one width lose a NUL at the end, so they are compared."""
    if values.dtype.kind != "T":
        return None
    lengths = np.strings.str_len(values)
    if (width := int(lengths.max(initial=1))) > _MAX_WIDTH:
        return None
    try:
        cells = values.astype(f"S{width}")
    except UnicodeEncodeError:
        return None
    if (cells.astype(TEXT) != values).any():
        return None
    return _from_bytes(lengths, cells.view(np.uint8)[_filled(lengths, width)])


def _filled(lengths: Ints, width: int) -> Flags:
    """Which bytes of cells of one width are text."""
    return np.tri(width + 1, width, -1, dtype=bool).take(lengths, axis=0).reshape(-1)


def _from_texts(cells: list[str]) -> pa.Array:
    whole = "".join(cells)
    lengths = map(len, cells if whole.isascii() else map(str.encode, cells))
    return _from_bytes(np.fromiter(lengths, np.int32, len(cells)), whole.encode())


def _from_bytes(lengths: Ints, data: Any) -> pa.Array:
    offsets = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=offsets[1:])
    return pa.StringArray.from_buffers(len(lengths), pa.py_buffer(offsets), pa.py_buffer(data))
