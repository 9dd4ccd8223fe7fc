"""Reads MOTChallenge text: rows of six to ten numbers, without a header."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from spaam_core.data.errors import InputError
from spaam_core.formats.arrow import from_numpy
from spaam_core.formats.batch import Batch
from spaam_core.formats.columns import Roles, plain
from spaam_core.formats.delimited import SEPARATORS, Layout, first_lines, read_delimited, split_line

_NAMES = ["frame", "id", "bb_left", "bb_top", "bb_width", "bb_height", "confidence", "x", "y", "z"]
# Ground truth has nine columns, and in place of the confidence a 0 for rows that do not count.
_TRUTH_COLUMNS = 9
_FRAME_AND_ID = re.compile(r"\d[\d.eE+]* \W?\d\S*")


def looks_like_mot(head: str) -> bool:
    """Whether there are such rows, and no header above them that gives the columns other meanings."""
    if (layout := _layout(head)) is None:
        return False
    above = (split_line(line, layout.separator) for line in first_lines(head)[: layout.lines_before_data])
    return all(sum(map(bool, cells)) < 3 or plain(cells[2]) == "bbleft" for cells in above)


def read_mot(blocks: Iterator[str], file: str, roles: Roles) -> Iterator[Batch]:
    """A position is the centre of its box, or the world x and y where the box is all -1."""
    first = next(blocks, "")
    if (layout := _layout(first)) is None:
        raise InputError(f"{file} is not MOTChallenge text, whose rows are {','.join(_NAMES)}")
    id_role = "track_id" if "track_id" in roles else "detection_id"
    for raw in read_delimited(chain([first], blocks), file, {name: [name] for name in _NAMES}, layout):
        batch = raw.without_blank_rows()
        if id_role == "track_id" and len(layout.names) == _TRUTH_COLUMNS:
            batch = batch.select(batch.numbers("confidence") != 0)
        left, top, width, height = map(batch.numbers, _NAMES[2:6])
        x, y = left + width / 2, top + height / 2
        cells = {"frame": batch.cells["frame"]}
        if "z" in batch:
            x, y = np.where(width < 0, (batch.numbers("x"), batch.numbers("y")), (x, y))
            cells["confidence"] = batch.cells["confidence"]
        if id_role == "track_id" or (batch.numbers("id") != -1).any():
            cells[id_role] = batch.cells["id"]
        cells |= {"x": from_numpy(x), "y": from_numpy(y)}
        yield replace(batch, cells=cells, headers={role: role for role in cells})


def _layout(head: str) -> Layout | None:
    for number, line in enumerate(first_lines(head)):
        for separator in SEPARATORS:
            cells = split_line(line.rstrip(SEPARATORS), separator)
            if 6 <= len(cells) <= len(_NAMES) and _FRAME_AND_ID.fullmatch(f"{cells[0]} {cells[1]}"):
                return Layout(separator, _NAMES[: len(cells)], number)
    return None
