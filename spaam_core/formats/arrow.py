"""Columns between numpy and Arrow.

pyarrow's own conversions import pandas wherever it is installed, which costs half a second at every start.
"""

from typing import Any, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from spaam_core.data.arrays import TEXT, Flags, Texts


def from_numpy(values: NDArray[Any], missing: Flags | None = None) -> pa.Array:
    if missing is not None and missing.any():
        full, valid = from_numpy(values), np.packbits(~missing, bitorder="little")
        return pa.Array.from_buffers(full.type, len(full), [pa.py_buffer(valid), *full.buffers()[1:]])
    if values.dtype.kind in "TUO":
        return _from_texts(values.tolist())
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
    return cast(Texts, np.array(column.to_pylist(), dtype=TEXT))


def text(value: str) -> pa.Scalar:
    return _from_texts([value])[0]


def joined_bytes(column: pa.Array) -> bytes:
    """All the cells of a text column, end to end."""
    if not len(column):
        return b""
    offsets = np.frombuffer(column.buffers()[1], np.int32)
    return column.buffers()[2][offsets[column.offset] : offsets[column.offset + len(column)]].to_pybytes()


def _from_texts(cells: list[str]) -> pa.Array:
    whole = "".join(cells)
    lengths = map(len, cells if whole.isascii() else map(str.encode, cells))
    offsets = np.zeros(len(cells) + 1, np.int32)
    np.cumsum(np.fromiter(lengths, np.int32, len(cells)), out=offsets[1:])
    return pa.StringArray.from_buffers(len(cells), pa.py_buffer(offsets), pa.py_buffer(whole.encode()))
