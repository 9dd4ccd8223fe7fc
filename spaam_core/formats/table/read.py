"""Reads a table of any supported format, in batches of bounded size."""

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.data.errors import InputError
from spaam_core.data.mistakes import COARSE_DEGREES
from spaam_core.formats.dialects import headerless, kw18, mot, viame, yolo
from spaam_core.formats.dialects.recognition import format_of
from spaam_core.formats.files.source import FilePath, check_size, extension_of, name_of, open_source, peek
from spaam_core.formats.files.text import text_blocks
from spaam_core.formats.table.arrow import to_numpy
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.box_cells import listed_as_text, with_box_columns
from spaam_core.formats.table.columns import CLIP_ROLES, TWIN, Roles, is_spare, match_columns
from spaam_core.formats.table.delimited import FIRST_CELL, TOTAL, read_delimited
from spaam_core.formats.table.reading import Reading
from spaam_core.formats.table.records import read_records

_BATCH_ROWS = 1 << 16
# A text of this length, such as a video's path, may well stand in every row.
_FREE_CELL_BYTES = 1024
_TEXT_READERS: dict[str, Callable[[Iterator[str], str, Reading], Iterator[Batch]]] = {
    "csv": read_delimited,
    "tsv": read_delimited,
    "jsonl": read_records,
    "coco": read_records,
    "mot": mot.read,
    "visdrone": mot.read,
    "kw18": kw18.read,
    "viame": viame.read,
    "named": headerless.read,
}
_IN_MEMORY = "the table"
# How KLV begins, and how often an MPEG transport stream has its mark, a G.
_KLV_KEY, _TRANSPORT_BYTES = b"\x06\x0e\x2b\x34", 188
_POINT, _COARSE = "doubtful point", "coarse degrees"

log = logging.getLogger(__name__)


def read_table(source: FilePath | pa.Table, reading: Reading) -> Iterator[Batch]:
    """Batches without blank rows or totals. The content tells the format unless `reading` does."""
    warned: set[str] = set()
    for batch in _batches(source, reading):
        batch = with_box_columns(_without_twins(_without_totals(batch, reading.id_role), warned))
        if _COARSE not in warned and batch.has_coarse_degrees:
            log.warning("%s: %s", batch.file, COARSE_DEGREES)
            warned.add(_COARSE)
        if _POINT not in warned and (cell := batch.doubtful_point()):
            problem = "the point is read as a decimal point; if it marks thousands, take it out"
            log.warning("%s", batch.complaint(*cell, problem))
            warned.add(_POINT)
        yield batch.without_blank_rows()


def table_name(source: FilePath | pa.Table) -> str:
    return _IN_MEMORY if isinstance(source, pa.Table) else name_of(source)


def _batches(source: FilePath | pa.Table, reading: Reading) -> Iterator[Batch]:
    if isinstance(source, pa.Table):
        yield from _arrow_batches(source.schema, source.to_batches(_BATCH_ROWS), _IN_MEMORY, reading.roles)
        return
    file = name_of(source)
    if reading.format == "yolo" or os.path.isdir(source):
        yield from yolo.read(source, reading)
        return
    with open_source(source) as stream:
        if reading.format == "parquet" or peek(stream, 4) == b"PAR1":
            yield from _read_parquet(stream, file, reading.roles)
        elif peek(stream, 4) == _KLV_KEY or peek(stream, 1000)[::_TRANSPORT_BYTES] == b"GGGGGG":
            raise InputError(f"{file} is MISB KLV or video; `spaam ingest -o` makes frames of its targets")
        else:
            blocks = text_blocks(stream, file, reading.encoding)
            first = next(blocks, "")
            read = _TEXT_READERS[format_of(first, file, extension_of(source), reading)]
            yield from read(chain([first], blocks), file, reading)


def _without_totals(batch: Batch, id_role: str) -> Batch:
    total = np.zeros(len(batch), bool)
    for role in filter(batch.__contains__, (FIRST_CELL, id_role)):
        column = batch.cells[role]
        if pa.types.is_string(column.type) and not pc.all(pc.ascii_is_decimal(column)).as_py():
            total |= batch.matches(role, TOTAL)
    if total.any():
        more = f", like {total.sum() - 1} more," if total.sum() > 1 else ""
        log.warning("%s%s is a total of other rows, and is left out", batch.where(int(total.argmax())), more)
    return batch.only({role: role for role in batch.cells if role != FIRST_CELL}).select(~total)


def _without_twins(batch: Batch, warned: set[str]) -> Batch:
    """A column may be there twice, as where pandas writes an index that is also a column."""
    for twin in [role for role in batch.cells if role.startswith(TWIN) and role not in warned]:
        role = twin.split(":", 2)[2]
        if not (same := to_numpy(pc.equal(batch.ids(role), batch.ids(twin)))).all():
            rivals = f"the columns {batch.headers[role]!r} and {batch.headers[twin]!r}"
            problem = f"{batch.where(int(same.argmin()))}: {rivals} could each be {role}, and differ"
            if not is_spare(role):
                raise InputError(f"{problem}; rename all but one")
            log.warning("%s; the first is taken", problem)
            warned.add(twin)
    return batch.only({role: role for role in batch.cells if not role.startswith(TWIN)})


def _read_parquet(stream: IO[bytes], file: str, roles: Roles) -> Iterator[Batch]:
    import pyarrow.parquet

    try:
        size, parquet = stream.seek(0, os.SEEK_END), pyarrow.parquet.ParquetFile(stream)
        schema, footer = parquet.schema_arrow, parquet.metadata
        wanted = {schema.names[place] for place in match_columns(schema.names, roles).values()}
        pages = sum(footer.row_group(group).total_byte_size for group in range(footer.num_row_groups))
        # A value that repeats takes no room in the file, so each row counts for a number's eight bytes.
        check_size(file, max(pages, 8 * footer.num_rows), size)
        texts = [name for name in wanted if schema.field(schema.names.index(name)).type == pa.string()]
        parquet = pyarrow.parquet.ParquetFile(stream, metadata=footer, read_dictionary=texts)
        parts = parquet.iter_batches(_BATCH_ROWS, columns=sorted(wanted), use_threads=False)
        for batch in _arrow_batches(schema, parts if parquet.metadata.num_rows else [], file, roles):
            yield replace(batch, format="parquet")
    except pa.ArrowException as error:
        raise InputError(f"{file} is not a whole Parquet file: {error}") from error


def _arrow_batches(
    schema: pa.Schema, parts: Iterator[pa.RecordBatch] | list[pa.RecordBatch], file: str, roles: Roles
) -> Iterator[Batch]:
    """At least one. A table in memory counts its rows from 0, as pandas and Polars do."""
    row = int(file != _IN_MEMORY)
    for part in parts or [pa.RecordBatch.from_pylist([], schema)]:
        places = match_columns(part.schema.names, roles)
        cells = {role: _simple(part.column(place), file) for role, place in places.items()}
        cells = {r: c for r, c in cells.items() if r not in CLIP_ROLES or not pa.types.is_nested(c.type)}
        headers = {role: part.schema.names[places[role]] for role in cells}
        yield Batch(file, cells, headers, schema.names, row + np.arange(part.num_rows), "row")
        row += part.num_rows


def _simple(column: pa.Array, file: str) -> pa.Array:
    """Any kind of text as plain text. A list of numbers, such as a box, becomes text too."""
    if pa.types.is_dictionary(column.type):
        values = _simple(column.dictionary, file)
        if values.type == pa.string():
            size = pc.sum(pc.binary_length(values).take(column.indices)).as_py() or 0
            check_size(file, size - _FREE_CELL_BYTES * len(column), values.nbytes)
        column = values.take(column.indices)
    is_text = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
    return column.cast(pa.string()) if is_text else listed_as_text(column)
