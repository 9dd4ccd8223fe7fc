"""Tables of numbers without a header: a look at their first rows, and reading them by given names."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import KEPT
from spaam_core.formats.table.delimited import SEPARATORS, Layout, first_lines, read_delimited, split_line
from spaam_core.formats.table.reading import Reading

_SAMPLE_LINES = 400


class Glimpse(NamedTuple):
    """Some rows from the start of a table. `values` is NaN for a cell that is no number."""

    separator: str
    above: list[str]  # the lines before the first row
    first_row: str
    values: Floats

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def are_whole(self, *columns: int) -> bool:
        return all(mostly(values == np.round(values)) for values in self.values[:, columns].T)

    def layout(self, names: Sequence[str]) -> Layout:
        return Layout(self.separator, [*names, *[""] * self.width][: self.width], len(self.above))

    def read(
        self, blocks: Iterator[str], file: str, reading: Reading, roles: Sequence[str]
    ) -> Iterator[Batch]:
        """`roles` has one for each column, or "" to skip it."""
        # The user may drop one of the format's columns, or keep it, but has no other to name.
        used = {role: [role] for role in roles if role and reading.roles.get(role) != []}
        kept = {role: names for role, names in reading.roles.items() if role.startswith(KEPT)}
        own = replace(reading, roles=used | kept)
        return read_delimited(blocks, file, own, self.layout(roles))


def glimpse(head: str) -> Glimpse | None:
    """None unless there are rows with at least two numbers."""
    lines = first_lines(head)
    latest = [line for line in lines if _may_be_row(line)][-5:]
    separator = max(
        SEPARATORS, key=lambda mark: sum(np.isfinite(_numbers(line, mark)).sum() for line in latest)
    )
    for start, line in enumerate(lines):
        if _may_be_row(line) and np.isfinite(_numbers(line, separator)).sum() >= 2:
            rest = [line for line in head.split("\n", 20 * _SAMPLE_LINES)[start : 20 * _SAMPLE_LINES] if line]
            chosen = rest[:_SAMPLE_LINES] + rest[_SAMPLE_LINES::20]
            rows = [_numbers(line, separator) for line in chosen if _may_be_row(line)]
            width = int(np.bincount([len(row) for row in rows]).argmax())
            full = np.array([row for row in rows if len(row) == width])
            return Glimpse(separator, lines[:start], line, full)
    return None


def read(blocks: Iterator[str], file: str, reading: Reading) -> Iterator[Batch]:
    """By `reading.names`, which replace a header if there is one. Further columns are skipped."""
    first, names = next(blocks, ""), ["" if name == "_" else name for name in reading.names or ()]
    if (seen := glimpse(first)) is None:
        raise InputError(f"{file} has no rows of numbers for --columns to name")
    if seen.width < len(names):
        raise InputError(
            f"{file} has rows of {seen.width} cells, such as {seen.first_row[:60]!r}, "
            f"but --columns names {len(names)}"
        )
    return read_delimited(chain([first], blocks), file, reading, seen.layout(names))


def mostly(holds: Flags | np.bool_) -> bool:
    """A few bad rows do not change what a file is. They are named when it is read."""
    return bool((~holds).sum() <= (holds.size + 7) // 10)


def are_corners(four: Floats) -> bool:
    """Whether these columns could be x1, y1, x2, y2."""
    return mostly((four[:, 2:] > four[:, :2]).all(axis=1))


def is_remark(line: str) -> bool:
    """A spreadsheet's `#N/A` or `#REF!` is none: it is a bad cell, and gets its error."""
    return re.match(r'[" ]*(```|#(?!N/A|[A-Z/0]+[!?]))', line) is not None


def _may_be_row(line: str) -> bool:
    return bool(line.strip(SEPARATORS)) and not is_remark(line)


def _numbers(line: str, separator: str) -> list[float]:
    return [number_in(cell) for cell in split_line(line.strip(" \ufeff").rstrip(SEPARATORS), separator)]


def number_in(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan
