"""Reads a table of any supported format, in batches of bounded size."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa

from spaam_core.errors import InputError
from spaam_core.formats.arrow import from_numpy
from spaam_core.formats.batch import Batch
from spaam_core.formats.columns import Roles, match_columns
from spaam_core.formats.delimited import Layout, read_delimited
from spaam_core.formats.records import read_records
from spaam_core.formats.source import FilePath, extension_of, name_of, open_source, peek
from spaam_core.formats.text import text_blocks

_PARQUET_BATCH_ROWS = 1 << 16
_MOT_NAMES = ["frame", "id", "bb_left", "bb_top", "bb_width", "bb_height", "confidence", "x", "y", "z"]
_MOT_ROW = re.compile(r"\s*\d[\d.e+]*(?:(?: *(,) *|[ \t]+)-?[\d.]+(?:e[-+]?\d+)?){5,9}[, \t]*$", re.MULTILINE)


def read_table(
    path: FilePath, roles: Roles, format: str | None = None, encoding: str | None = None
) -> Iterator[Batch]:
    """Batches without blank rows. The content tells the format unless `format` does."""
    file = name_of(path)
    with open_source(path) as stream:
        if format == "parquet" or peek(stream, 4) == b"PAR1":
            batches = _read_parquet(stream, file, roles)
        else:
            blocks = text_blocks(stream, file, encoding)
            first = next(blocks, "")
            format = format or _text_format(first, extension_of(path))
            read = {"jsonl": read_records, "mot": _read_mot}.get(format, read_delimited)
            batches = read(chain([first], blocks), file, roles)
        for batch in batches:
            yield _without_blank_rows(batch)


def _without_blank_rows(batch: Batch) -> Batch:
    blank = np.full(len(batch), bool(batch.cells))
    for role in batch.cells:
        if blank.any():
            blank &= batch.blank(role)
    return batch.select(~blank)


def _text_format(head: str, extension: str) -> str:
    if re.match(r"\s*(?:(?:```|//).*\s*)*(?:\{|\[\s*[{\]])", head):
        return "jsonl"
    # A table that has lost its header is all numbers too, so a .csv file is never taken for MOTChallenge.
    return "mot" if extension not in (".csv", ".tsv") and _MOT_ROW.match(head) else "csv"


def _read_parquet(stream: IO[bytes], file: str, roles: Roles) -> Iterator[Batch]:
    import pyarrow.parquet

    try:
        parquet = pyarrow.parquet.ParquetFile(stream)
        names = parquet.schema_arrow.names
        headers = {role: names[place] for role, place in match_columns(names, roles, file).items()}
        parts = parquet.iter_batches(_PARQUET_BATCH_ROWS, columns=list(headers.values()), use_threads=False)
        row = 1
        for part in (
            parts if parquet.metadata.num_rows else [pa.RecordBatch.from_pylist([], parquet.schema_arrow)]
        ):
            cells = {role: _simple(part.column(name)) for role, name in headers.items()}
            yield Batch(file, cells, headers, names, row + np.arange(part.num_rows), "row")
            row += part.num_rows
    except pa.ArrowException as error:
        raise InputError(f"{file} is not a whole Parquet file: {error}") from error


def _simple(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    is_text = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
    return column.cast(pa.string()) if is_text else column


def _read_mot(blocks: Iterator[str], file: str, roles: Roles) -> Iterator[Batch]:
    """A position is the centre of its box, or the world x and y where the box is all -1."""
    first = next(blocks, "")
    row = _MOT_ROW.match(first)
    if not row and first.strip():
        raise InputError(f"{file} is not MOTChallenge text, whose rows are {','.join(_MOT_NAMES)}")
    separator = "," if not row or row[1] else "\t" if "\t" in row[0] else " "
    names = _MOT_NAMES[: len(re.findall(r"[^,\s]+", row[0]))] if row else _MOT_NAMES
    own = {name: [name] for name in names}
    id_role = "track_id" if "track_id" in roles else "detection_id"
    for raw in read_delimited(chain([first], blocks), file, own, Layout(separator, names, 0)):
        batch = _without_blank_rows(raw)
        left, top, width, height = map(batch.numbers, _MOT_NAMES[2:6])
        x, y = left + width / 2, top + height / 2
        if "y" in batch:
            x, y = np.where(width < 0, (batch.numbers("x"), batch.numbers("y")), (x, y))
        cells = {"frame": batch.cells["frame"], "x": from_numpy(x), "y": from_numpy(y)}
        if id_role == "track_id" or (batch.numbers("id") != -1).any():
            cells[id_role] = batch.cells["id"]
        if "z" in batch:
            cells["confidence"] = batch.cells["confidence"]
        yield replace(batch, cells=cells, headers={role: role for role in cells})
