"""VIAME's CSV: id, image or time, frame, box corners, confidence, length, then pairs of class and score."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from spaam_core.formats.dialects.headerless import Glimpse, are_corners, glimpse, is_remark, number_in
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.delimited import split_records
from spaam_core.formats.table.reading import Reading

_ROLES = ("id", "time", "frame", "left", "top", "right", "bottom", "score")
_FIRST_PAIR = 9


def surely_is(head: str, seen: Glimpse | None) -> bool:
    if re.search(r"(?i)1:\s*Detection or Track-id", head[:2000]):
        return True
    if seen is None or seen.above or seen.width < _FIRST_PAIR + 2:
        return False
    named = bool(np.isnan(seen.values[:, [1, _FIRST_PAIR]]).all())
    return named and seen.are_whole(0, 2) and are_corners(seen.values[:, 3:7])


def read(blocks: Iterator[str], file: str, reading: Reading) -> Iterator[Batch]:
    first = next(blocks, "")
    seen = glimpse(first)
    separator, above = (seen.separator, seen.above) if seen else (",", first.split("\n"))
    stated = re.search(r"(?i)metadata.*\bfps:\s*(\d+(?:\.\d+)?)", "\n".join(above))
    fps = float(stated[1]) if stated else 0.0
    # For a video, the second column is the time into it.
    timed = bool(seen and re.search(r"\d\d:\d\d:\d\d(\.\d+)?\"?\s*" + re.escape(separator), seen.first_row))
    roles = [reading.id_role, "time" if timed or fps else "", *_ROLES[2:], "class"]
    line = 1
    for block in chain([first], blocks):
        records = {}
        for index, cells in split_records(block, separator, _FIRST_PAIR, (file, line), reading.skipped):
            row = line + index
            if row <= len(above) or not "".join(cells).strip() or is_remark(cells[0]):
                continue
            if len(cells) < _FIRST_PAIR:
                reading.skipped.add(
                    f"{file}, line {row}: it has {len(cells)} cells, but VIAME CSV has {_FIRST_PAIR} or more"
                )
                continue
            if fps and not timed:
                cells[1] = repr(number_in(cells[2]) / fps)
            records[row] = [*cells[: len(_ROLES)], _likeliest(cells[_FIRST_PAIR:])]
        batch = Batch.of_texts(file, roles, records)
        headers = batch.headers | {"left": "left (px)"}
        yield replace(batch, headers=headers, decimal_comma=separator == ";", format="viame")
        line += block.count("\n")


def _likeliest(cells: list[str]) -> str:
    """The pairs end where attributes such as `(poly)` begin."""
    best, highest = "", -np.inf
    for name, score in zip(cells[::2], cells[1::2], strict=False):
        if name.startswith("("):
            break
        if number_in(score) > highest:
            best, highest = name, number_in(score)
    return best
