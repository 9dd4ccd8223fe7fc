"""Reads a table of any supported format, in batches of bounded size."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa

from spaam_core.data.errors import InputError
from spaam_core.formats.batch import Batch
from spaam_core.formats.columns import Roles, match_columns
from spaam_core.formats.delimited import read_delimited
from spaam_core.formats.mot import looks_like_mot, read_mot
from spaam_core.formats.records import read_records
from spaam_core.formats.source import FilePath, extension_of, name_of, open_source, peek
from spaam_core.formats.text import text_blocks

_PARQUET_BATCH_ROWS = 1 << 16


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
            read = {"jsonl": read_records, "mot": read_mot}.get(format, read_delimited)
            batches = read(chain([first], blocks), file, roles)
        for batch in batches:
            yield batch.without_blank_rows()


def _text_format(head: str, extension: str) -> str:
    if not head.strip() and extension not in (".csv", ".tsv"):
        return "jsonl"  # a format without a header, in which an empty file is a table without rows
    if re.match(r"\s*(?:(?:```|//).*\s*)*(?:\{|\[\s*[{\]])", head):
        return "jsonl"
    # A table that has lost its header is all numbers too, so a .csv file is never taken for MOTChallenge.
    return "mot" if extension not in (".csv", ".tsv") and looks_like_mot(head) else "csv"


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
