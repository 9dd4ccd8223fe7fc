"""Reads a file of homographies: one for all frames, or one for each frame, time or camera."""

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.dialects.headerless import glimpse
from spaam_core.formats.files.jsontext import parse_json
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.files.text import read_text
from spaam_core.formats.geometry.keyed import KEY_ROLES, Key, Keyed, keyed_rows
from spaam_core.formats.table.read import read_table
from spaam_core.formats.table.reading import Reading
from spaam_core.georeference import homography

_CELLS = [f"h{row}{column}" for row in "123" for column in "123"]
_LAYOUTS = "nine numbers by rows, or on each line a frame number and then nine"
# Matrices are compared by where they take these pixels.
_PROBES = np.array([(0.0, 0.0), (1000, 0), (0, 1000), (1000, 1000)])
_SLACK_PX = 2.0
_LONE_STEP_PX = 300.0  # how far a camera is taken to move in a frame, if only one matrix is there to tell


class Matrices(Keyed[Floats]):
    def __init__(self, file: str, items: dict[Key, Floats]) -> None:
        super().__init__(file, "matrix", items, homography.between)
        self._adopted: set[str | None] = set()

    def of(self, wanted: Key) -> Floats:
        key = self.key(wanted)
        if key not in self.items and key.camera not in self._adopted and self._is_reference(key):
            self.items[key] = np.eye(3)
            self._adopted.add(key.camera)
        return super().of(wanted)

    def _is_reference(self, key: Key) -> bool:
        """Whether the matrices beside this frame are one step of the camera away from the identity."""
        frame, camera, _ = key
        frames = sorted(number for number, name, _ in self.items if name == camera and number is not None)
        if frame is None or not frames:
            return False
        moved = {number: homography.apply(self.items[Key(number, camera)], _PROBES) for number in frames}
        astray = {number: np.abs(probes - _PROBES).max() for number, probes in moved.items()}
        if frame > frames[0] and min(astray.values()) == 0:
            return False  # The reference has its own.
        steps = [np.abs(moved[b] - moved[a]).max() for a, b in pairwise(frames)]
        beside = [number for number in frames if number < frame][-1:] + [n for n in frames if n > frame][:1]
        return all(astray[number] <= 2 * max(steps, default=_LONE_STEP_PX) + _SLACK_PX for number in beside)


def read_matrices(path: FilePath) -> Matrices:
    file, text = name_of(path), read_text(path)
    body = re.sub(r"(?m)^\s*(#|//|```).*", "", text).strip()
    if body.startswith("{"):
        document = parse_json(text, file)
        if all(re.fullmatch(r"-?\d+", key) for key in document):
            return Matrices(
                file, {Key(int(k)): _checked(v, f"{file}, frame {k}") for k, v in document.items()}
            )
        return Matrices(file, {Key(): _checked(document.get("homography"), file)})
    if len(numbers := loose_numbers(body)) == 9:
        return Matrices(file, {Key(): _checked(numbers, file)})
    reading = Reading({**KEY_ROLES, **{cell: [cell] for cell in _CELLS}})
    if not re.search(r"(?i)\bh_?33\b", text):
        seen = glimpse(text)
        if seen is None or seen.width != 10:
            found = f"rows of {seen.width} cells" if seen else "no rows of numbers"
            raise InputError(f"{file} has {found}; a file of homographies holds {_LAYOUTS}")
        reading = replace(reading, names=["frame", *_CELLS])
    items: dict[Key, Floats] = {}
    for batch in read_table(path, reading):
        if not all(cell in batch for cell in _CELLS):
            raise batch.lacks("columns h11 to h33", f"A file of homographies holds {_LAYOUTS}")
        for key, where, values in keyed_rows(batch, _CELLS, items):
            items[key] = _checked(values, where)
    return Matrices(file, items)


def loose_numbers(text: str) -> list[float]:
    """A few numbers however they are laid out, brackets and all. Nothing if there is anything else."""
    if len(text) > 2000:
        return []
    lines = [
        line for line in text.replace("\N{MINUS SIGN}", "-").split("\n") if not re.match(r"\s*(#|```)", line)
    ]
    # Commas mark decimals where they stand between digits, once in a cell that something else separates.
    cells = re.split(r"[\s;|\"]+", "\n".join(lines).strip())
    if "." not in text and all(re.fullmatch(r"([-+]?\d+(,\d+)?([eE][-+]?\d+)?)?", cell) for cell in cells):
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        return [float(cell) for cell in re.split(r"[\s,\[\]()]+", " ".join(cells)) if cell]
    except ValueError:
        return []


def _checked(values: Any, where: str) -> Floats:
    try:
        return homography.checked(values)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except (TypeError, ValueError):
        raise InputError(
            f"{where}: {str(values)[:60]} is no homography, which is 3x3 numbers by rows"
        ) from None
