"""Reads CSV and its relatives: any usual separator, with titles, units and blank rows around the table."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from spaam_core.data.arrays import Ints
from spaam_core.data.errors import InputError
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
    layout = layout or _find_header(first, file, reading.roles)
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
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []


def first_lines(block: str) -> list[str]:
    return block.split("\n", _MAX_PREAMBLE_LINES)[:_MAX_PREAMBLE_LINES]


def _find_header(block: str, file: str, roles: Roles) -> Layout:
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
        raise InputError(f"{file} {found}; it needs a header such as frame,time,x,y, and rows")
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
    marks = (*_REMARKS, f'{layout.separator} "', "\ufeff")
    if any(mark in block for mark in marks) or _repeats_header(block, layout):
        return None
    if layout.separator == " " and (
        block.startswith(" ") or any(gap in block for gap in ("  ", "\n ", " \n"))
    ):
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


def _repeats_header(block: str, layout: Layout) -> bool:
    """As files joined with `cat` do."""
    return layout.separator.join(layout.names) in block


def _parse_ragged(
    block: str, layout: Layout, wanted: list[int], needed: int, start_at: tuple[str, int], skipped: Skipped
) -> tuple[list[pa.Array], Ints]:
    file, first_line = start_at
    width = len(layout.names)
    lines = io.StringIO(block.replace("\ufeff", ""))
    reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True)
    records, rows = [], []
    start = 0
    try:
        for cells in reader:
            row, start = start, reader.line_num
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
        if records and "\n" in records[-1][-1] and block.count('"') % 2:
            raise InputError(f"{file}, line {first_line + rows[-1]}: a quote is opened and never closed")
    except csv.Error as error:
        raise InputError(f"{file}, line {first_line + start}: {error}; is a quote left open?") from error
    columns = [
        pa.array([cells[place] if place < len(cells) else "" for cells in records], pa.string())
        for place in wanted
    ]
    return columns, np.array(rows, np.int64)


def _is_remark(cells: list[str], width: int) -> bool:
    """A full row that starts with `#` is data: the id `#7`, or a spreadsheet's `#N/A`."""
    return cells[0].startswith(_REMARKS) and (len(cells) != width or cells[0].startswith("# "))
