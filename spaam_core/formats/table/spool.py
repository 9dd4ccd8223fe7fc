"""Sorts rows into groups on disk, so that memory does not grow with the length of a file."""

import tempfile
import weakref
from array import array
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa

from spaam_core.data.arrays import Floats, Ints
from spaam_core.formats.table.arrow import from_numpy

# Small files never touch the disk.
_IN_MEMORY_BYTES = 1 << 22


class Spool:
    """Takes rows in any order and gives them back in groups of rising key, each in the order it came."""

    def __init__(self, folder: str | None = None) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=folder)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._keys = array("d")
        self._lengths = array("q")
        self._offsets = array("q", [0])
        self._schemas: list[pa.Schema] = []  # of each run, since JSON's records may differ in their fields

    def add(self, keys: Floats | Ints, rows: pa.RecordBatch) -> None:
        if not len(keys):
            return
        if (np.diff(keys) < 0).any():
            order = np.argsort(keys, kind="stable")
            keys, rows = keys[order], rows.take(from_numpy(order))
        schema = self._schemas[-1] if self._schemas and self._schemas[-1] == rows.schema else rows.schema
        self._file.seek(self._offsets[-1])
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(keys)) + 1), len(keys)]):
            self._file.write(rows.slice(start, stop - start).serialize())
            self._keys.append(keys[start])
            self._lengths.append(stop - start)
            self._schemas.append(schema)
            self._offsets.append(self._file.tell())

    def largest_group(self) -> tuple[float, int]:
        """Its key and its number of rows. Both are 0 if there is none."""
        keys, group = np.unique(self._keys or [0], return_inverse=True)
        lengths = np.bincount(group, self._lengths or [0])
        return float(keys[lengths.argmax()]), int(lengths.max())

    def groups(self) -> Iterator[pa.RecordBatch]:
        keys = np.array(self._keys)
        order = np.argsort(keys, kind="stable")
        for runs in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else ():
            yield concatenate([self._read(run) for run in runs])

    def _read(self, run: int) -> pa.RecordBatch:
        self._file.seek(self._offsets[run])
        data = self._file.read(self._offsets[run + 1] - self._offsets[run])
        return pa.ipc.read_record_batch(pa.py_buffer(data), self._schemas[run])


def concatenate(parts: list[pa.RecordBatch]) -> pa.RecordBatch:
    if len(parts) == 1:
        return parts[0]
    if all(part.schema == parts[0].schema for part in parts):
        table = pa.Table.from_batches(parts)
    else:
        table = pa.concat_tables([pa.Table.from_batches([part]) for part in parts], promote_options="default")
    return table.combine_chunks().to_batches()[0]
