"""Reads CSV and its relatives: any usual separator, with titles, units and blank rows around the table."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from spaam_core.data.arrays import Ints
from spaam_core.data.errors import InputError
from spaam_core.formats.files.limits import MAX_COLUMNS, MAX_DOCUMENT_CHARACTERS
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import Roles, count_known, is_spare, match_columns, unit_of
from spaam_core.formats.table.reading import Reading, Skipped

SEPARATORS = ",;\t| "
# Titles and export details above a header are a few lines, not pages.
_MAX_PREAMBLE_LINES = 100
_REMARKS = ("#", "```")
# The role of a row's first cell, in which a spreadsheet labels its totals.
FIRST_CELL = "first cell"
TOTAL = r"(?i)^\s*((\S+ )?(sub-?)?totals?|sum|summe|gesamt|average|mean):?\s*$"


class Layout(NamedTuple):
    separator: str
    names: list[str]
    lines_before_data: int


def read_delimited(
    blocks: Iterator[str], file: str, reading: Reading, layout: Layout | None = None
) -> Iterator[Batch]:
    """At least one batch, which may have no rows."""
    first = next(blocks, "")
    layout = layout or _find_header(first, file, reading.roles, reading.header)
    if len(layout.names) > MAX_COLUMNS:
        raise InputError(f"{file} has over {MAX_COLUMNS:,} columns, which is the limit")
    places = match_columns(layout.names, reading.roles) | {FIRST_CELL: 0}
    headers = {role: layout.names[place] for role, place in places.items()}
    line = layout.lines_before_data + 1
    needed = 1 + max(place for role, place in places.items() if not is_spare(role))
    data = "".join(first.split("\n", layout.lines_before_data)[layout.lines_before_data :])
    for block in _whole_records(chain([data], blocks)):
        wanted = list(places.values())
        columns, rows = _parse_regular(block, layout, wanted) or _parse_ragged(
            block, layout, wanted, needed, (file, line), reading.skipped
        )
        cells = dict(zip(places, columns, strict=True))
        yield Batch(file, cells, headers, layout.names, rows + line, decimal_comma=layout.separator == ";")
        line += block.count("\n")


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line, up to one more than a table may have."""
    return [cell.strip() for cell in next(_reader([line], separator))[: MAX_COLUMNS + 1]]


def _reader(records: Iterable[str], separator: str) -> Iterator[list[str]]:
    # The module's own limit, which is one for the whole process, is too low for an outline in a cell.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_DOCUMENT_CHARACTERS))
    return csv.reader(records, delimiter=separator, skipinitialspace=True)


def split_records(
    block: str, separator: str, width: int, start_at: tuple[str, int], skipped: Skipped
) -> Iterator[tuple[int, list[str]]]:
    """The cells of each record, with the index of its line. `start_at` is the file and the block's line.

    A quoted cell may run over several lines, but not over a row of `width` cells. A quote that would is a
    stray one, and costs only its own line.
    """
    lines = block.replace("\ufeff", "").split("\n")
    rows, records, end = [], [], 0
    while (start := end) < len(lines):
        end += 1
        if lines[start].startswith("# "):  # A remark's quotes mean nothing.
            continue
        is_open = '"' in lines[start] and _ends_in_quotes(lines[start], separator)
        while is_open and end < len(lines) and not _is_row(lines[end], separator, width):
            is_open = _ends_in_quotes('"' + lines[end], separator)
            end += 1
        if is_open:
            skipped.add(f"{start_at[0]}, line {start_at[1] + start}: a quote is opened and never closed")
            end = start + 1
        else:
            rows.append(start)
            records.append("\n".join(lines[start:end]))
    return zip(rows, _reader(records, separator), strict=True)


def _ends_in_quotes(line: str, separator: str) -> bool:
    return next(_reader([line + "\n"], separator))[-1].endswith("\n")


def _is_row(line: str, separator: str, width: int) -> bool:
    """As against the rest of a quoted cell, which has no such numbers before the quote that closes it."""
    cells = line.partition('"')[0].split(separator, width)
    numbers = sum(re.fullmatch(r"\s*-?\d[\d.,]*\s*", cell) is not None for cell in cells)
    return line.count(separator) >= width - 1 and numbers >= 2


def first_lines(block: str) -> list[str]:
    return block.split("\n", _MAX_PREAMBLE_LINES)[:_MAX_PREAMBLE_LINES]


def _find_header(block: str, file: str, roles: Roles, example: str) -> Layout:
    """The line and separator that give the most known column names."""
    lines = first_lines(block)

    def merit(layout: Layout) -> tuple[int, int, int]:
        known = count_known(layout.names, roles)
        # A title in words may mention the columns, so spaces separate only where nothing else does.
        is_words = layout.separator == " "
        return (min(known, 2) - is_words, known, 0 if known else len(layout.names) * (not is_words))

    candidates = [
        Layout(separator, split_line(line.lstrip("# "), separator), number)
        for number, line in enumerate(lines, 1)
        for separator in SEPARATORS
        if separator in line.strip()
    ]
    if not candidates:
        found = "has no header row with several columns" if block.strip() else "is empty"
        raise InputError(f"{file} {found}; it needs a header such as {example or 'frame,time,x,y'}, and rows")
    header = max(candidates, key=merit)
    below = split_line("".join(lines[header.lines_before_data :][:1]), header.separator)
    if any(below) and not re.search(r"\d", "".join(below)):  # a row of units
        units = [*below, *[""] * len(header.names)]
        names = [
            f"{name} ({unit})" if unit_of(unit) else name
            for name, unit in zip(header.names, units, strict=False)
        ]
        return Layout(header.separator, names, header.lines_before_data + 1)
    return header


def _whole_records(blocks: Iterator[str]) -> Iterator[str]:
    """A record that a block leaves inside a quoted cell moves to the next block, once."""
    carried = ""
    for block in blocks:
        block = carried + block
        cut, is_open = len(block), block.count('"') % 2
        while is_open:
            start = block.rfind("\n", 0, cut - 1) + 1
            cut, is_open = start, (is_open + block.count('"', start, cut)) % 2
        cut = len(block) if carried and not cut else cut
        yield block[:cut]
        carried = block[cut:]
    if carried:
        yield carried


def _parse_regular(block: str, layout: Layout, wanted: list[int]) -> tuple[list[pa.Array], Ints] | None:
    """The quick way, for a block in which every line is one full row."""
    # Files that were joined with `cat` repeat their header, and perhaps their byte-order mark.
    marks = (*_REMARKS, f'{layout.separator} "', "\ufeff")
    if any(mark in block for mark in marks) or layout.separator.join(layout.names) in block:
        return None
    if layout.separator == " " and any(gap in f"\n{block}" for gap in ("  ", "\n ", " \n")):
        return None
    if '"' in block and _ends_in_quotes(block.rstrip("\n").rpartition("\n")[2], layout.separator):
        return None
    names = [str(place) for place in range(len(layout.names))]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 30),
            pyarrow.csv.ParseOptions(delimiter=layout.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != block.count("\n") + (not block.endswith("\n")):
        return None
    return [table.column(place).combine_chunks() for place in wanted], np.arange(table.num_rows)


def _parse_ragged(
    block: str, layout: Layout, wanted: list[int], needed: int, start_at: tuple[str, int], skipped: Skipped
) -> tuple[list[pa.Array], Ints]:
    file, first_line = start_at
    width = len(layout.names)
    records, rows = [], []
    for row, cells in split_records(block, layout.separator, width, start_at, skipped):
        if not "".join(cells).strip() or cells == layout.names or _is_remark(cells, width):
            continue
        if len(cells) < width and re.match(TOTAL, cells[0]):
            cells += [""] * (width - len(cells))
        if "".join(cells[width:]).strip() or len(cells) < needed:
            advice = "; quote cells that hold the separator" if len(cells) > width else ""
            found = layout.separator.join(cells)[:60]
            skipped.add(
                f"{file}, line {first_line + row}: {found!r} has {len(cells)} cells, not {width}{advice}"
            )
            continue
        records.append(cells)
        rows.append(row)
    columns = [
        pa.array([cells[place] if place < len(cells) else "" for cells in records], pa.string())
        for place in wanted
    ]
    return columns, np.array(rows, np.int64)


def _is_remark(cells: list[str], width: int) -> bool:
    """A full row that starts with `#` is data: the id `#7`, or a spreadsheet's `#N/A`."""
    return cells[0].startswith(_REMARKS) and (len(cells) != width or cells[0].startswith("# "))
