"""Tells a text file's format from its first lines, or says what the candidates are."""

import re

import numpy as np

from spaam_core.data.errors import InputError
from spaam_core.formats.dialects import kw18, mot, viame
from spaam_core.formats.dialects.headerless import Glimpse, are_corners, glimpse, mostly
from spaam_core.formats.table.columns import count_known, plain
from spaam_core.formats.table.delimited import SEPARATORS, first_lines, split_line
from spaam_core.formats.table.reading import Reading

_TABLES = (".csv", ".tsv")


def format_of(head: str, file: str, extension: str, reading: Reading) -> str:
    """One of `DETECTION_FORMATS`, or "named" where the user has named the columns."""
    if reading.names is not None:
        return "named"
    if reading.format:
        return reading.format
    if not head.strip() and extension not in _TABLES:
        return "jsonl"  # a format without a header, in which an empty file is a table without rows
    if re.match(r"\s*(?:(?:```|//).*\s*)*(?:\{|\[\s*[{\]])", head):
        return "jsonl"
    if _names_columns(head, reading):
        return "csv"
    seen = glimpse(head)
    if viame.surely_is(head, seen):
        return "viame"
    if extension == ".kw18" or (seen and kw18.surely_is(seen)):
        return "kw18"
    if seen is None:
        return "csv"
    above = [split_line(line, seen.separator) for line in seen.above if not line.startswith("#")]
    full = [cells for cells in above if len(cells) >= seen.width and sum(map(bool, cells)) > 1]
    if not all(map(_is_mot_header, full)):
        return "csv"
    # A table that has lost its header is all numbers too, so a .csv file is never taken for MOTChallenge.
    if extension not in _TABLES and "detection_id" in reading.roles and mot.surely_is(seen):
        return "mot"
    raise InputError(
        f"{file} has no header, and rows such as {seen.first_row[:70]!r} {_advice(seen, reading)}"
    )


def _names_columns(head: str, reading: Reading) -> bool:
    for line in first_lines(head):
        if "track-id" in line.casefold() and re.match(r"\W*1\W*:", line):
            return False  # Kitware's formats number their columns in a remark
        if len(re.findall(r"[^\W\d_]+", line)) > 1:
            for separator in SEPARATORS:
                cells = split_line(line.lstrip("# "), separator)
                if count_known(cells, reading.roles) > 1 + (separator == " ") and not _is_mot_header(cells):
                    return True
    return False


def _is_mot_header(cells: list[str]) -> bool:
    return 6 <= len(cells) <= 10 and plain(cells[2]) == "bbleft" and plain(cells[-1]) in ("z", "bbheight")


def _advice(seen: Glimpse, reading: Reading) -> str:
    start = "do not say what they hold."
    if reading.header:
        return f"{start} Add one, such as {reading.header}"
    if seen.width in (5, 6, 7) and mostly((np.abs(seen.values[:, 1:5] - 0.5) <= 0.5).all(axis=1)):
        return f"{start} If they are the YOLO labels of one frame, give the folder that holds all frames"
    options = f"Name the columns, with _ for one to skip, as in --columns {_likely_columns(seen)}"
    if mot.could_be(seen):
        options += f", or give --input-format mot if they begin with {mot.COLUMNS}"
    return f"{start} {options}"


def _likely_columns(seen: Glimpse) -> str:
    values = seen.values
    first = "frame" if seen.are_whole(0) else "time"
    has_id = seen.width > 3 and seen.are_whole(1)
    if seen.width >= 6 and are_corners(values[:, 2:6]):
        names = [first, "_", "x1", "y1", "x2", "y2"]
    elif seen.width >= 5 and are_corners(values[:, 1:5]):
        names = [first, "x1", "y1", "x2", "y2"]
    else:
        names = [first, *["_"] * has_id, "x", "y"]
        if seen.width >= len(names) + 2 and mostly((values[:, len(names) : len(names) + 2] > 1).all(axis=1)):
            names += ["width", "height"]
    rest = values[:, len(names) :]
    if rest.shape[1] in (1, 2) and mostly(np.abs(rest[:, 0] - 0.5) <= 0.5):
        names += ["score", "class"][: rest.shape[1]]
    return ",".join(names)
