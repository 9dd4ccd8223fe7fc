"""A folder of YOLO labels: a file for each image, and in it a line for each box, in shares of the image.

A line is the class and a shape, then perhaps the confidence and a track's id, as in Ultralytics'
`Results.save_txt`. The shape is a box's centre, width and height; or that and keypoints; or the vertices of
an outline, of which an oriented box has four. Only the numbers tell which, so the first lines decide for all.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.dialects.headerless import is_remark
from spaam_core.formats.files.names import TIME_STAMP, split_number
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.files.text import read_text
from spaam_core.formats.table.batch import ROWS_PER_FILE, Batch
from spaam_core.formats.table.reading import Reading

_ROLES = ("frame", "class", "x", "y", "width", "height", "score")
_BATCH_ROWS = 1 << 15
_SAMPLE_LINES = 1000
# An outline's first edge is not so many times longer than its next, or than its distance from the corner.
_NEARER = 3.0
_WHOLE = re.compile(r"-?\d+([.,]0*)?")

Line = tuple[int, int, list[str]]  # the index of its file, its number there, and its cells


class _Layout(NamedTuple):
    """What the lines of a folder hold after the class."""

    has_ids: bool
    has_outlines: bool = True
    keypoint_size: int = 0  # the numbers of each: 2, or 3 with its visibility

    def box_and_score(self, cells: list[str]) -> list[str]:
        """The centre, the size and the score or "". `ValueError` if these cells are no shape."""
        if len(cells) < 4:
            raise ValueError
        if self.has_ids and len(cells) > 4 and _WHOLE.fullmatch(cells[-1]):
            cells = cells[:-1]
        if self.keypoint_size:
            return [*cells[:4], cells[-1] if (len(cells) - 4) % self.keypoint_size == 1 else ""]
        if len(cells) < 6 or not self.has_outlines:
            return [*cells, ""][:5]
        score, numbers = cells[-1] if len(cells) % 2 else "", _numbers(cells[: len(cells) // 2 * 2])
        low, high = numbers.reshape(-1, 2).min(axis=0), numbers.reshape(-1, 2).max(axis=0)
        return [*map(repr, np.r_[(low + high) / 2, high - low].tolist()), score]


def read(folder: FilePath, reading: Reading) -> Iterator[Batch]:
    if reading.of_tracks or reading.format not in (None, "yolo"):
        raise InputError(f"{name_of(folder)} is a folder; give a file")
    files = _label_files(Path(folder))
    names = [str(path) for path in files.values()]
    frames, lines = list(files), _lines(list(files.values()), reading.encoding)
    first = list(islice(lines, _SAMPLE_LINES))
    # A video may begin with many frames in which nothing was detected.
    while first and not any(cells for *_, cells in first[-_SAMPLE_LINES:]) and (more := next(lines, None)):
        first += [more, *islice(lines, _SAMPLE_LINES - 1)]
    layout, lines = _layout([cells[1:] for *_, cells in first if len(cells) > 4]), chain(first, lines)
    while chunk := list(islice(lines, _BATCH_ROWS)):
        records = {}
        for index, line, cells in chunk:
            try:
                label = [cells[0], *layout.box_and_score(cells[1:])] if cells else [""] * 6
                records[index * ROWS_PER_FILE + line] = [str(frames[index]), *label]
            except ValueError:
                reading.skipped.add(
                    f"{names[index]}, line {line}: {' '.join(cells)[:60]!r} is no YOLO label, which is a "
                    "class, then x, y, width and height or an outline, and perhaps a confidence"
                )
        roles = _ROLES if any(record[-1] for record in records.values()) else _ROLES[:-1]
        batch = Batch.of_texts(name_of(folder), roles, records)
        yield replace(batch, decimal_comma=True, format="yolo", files=names)


def _layout(shapes: list[list[str]]) -> _Layout:
    """By the majority of these lines, which are without their classes."""
    shapes = [cells for cells in shapes if len(cells) > 4]
    # A share or a confidence is never above 1, and is not a whole number on every line.
    whole = [float(cells[-1].replace(",", ".")) for cells in shapes if _WHOLE.fullmatch(cells[-1])]
    has_ids = len(whole) == len(shapes) or max(whole, default=0) > 1
    sample = []
    for cells in shapes:
        with suppress(ValueError):
            sample += [_numbers(cells)] * (len(cells) - has_ids >= 6)
    if 2 * sum(map(_begins_with_box, sample)) <= len(sample):
        return _Layout(has_ids)
    # With the wrong size, visibilities are taken for coordinates, which then lie outside the box.
    explained = {size: sum(size * _inside(numbers, size).sum() for numbers in sample) for size in (3, 2)}
    size = max(explained, key=explained.__getitem__)
    return _Layout(has_ids, False, size if explained[size] >= len(sample) else 0)


def _begins_with_box(numbers: Floats) -> bool:
    """As an outline's second vertex, a box's size would lie far from the first vertex."""
    centre, size, third = numbers[:2], numbers[2:4], numbers[4:6]
    reach = min(size.max(), np.abs(third - centre).max() if _inside(numbers, 2)[0] else np.inf)
    return bool(np.abs(size - centre).max() > _NEARER * reach)


def _inside(numbers: Floats, size: int) -> Flags:
    """Which keypoints of so many numbers each lie in or near their box, or are unseen, which is at 0, 0."""
    points = numbers[4 : len(numbers) - (len(numbers) - 4) % size].reshape(-1, size)[:, :2]
    return np.asarray((np.abs(points - numbers[:2]) <= numbers[2:4]).all(axis=1) | ~points.any(axis=1))


def _numbers(cells: list[str]) -> Floats:
    return np.array([cell.replace(",", ".") for cell in cells], float)


def _label_files(folder: Path) -> dict[int, Path]:
    """By frame number, in its order."""
    if not folder.is_dir():
        raise InputError(f"{folder} is no folder; YOLO's labels are a folder with a .txt file for each frame")
    if (folder / "labels").is_dir():
        folder = folder / "labels"
    try:
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".txt")
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    files: dict[int, Path] = {}
    clip = None
    for path in paths:
        if path.name.startswith(".") or path.stem.lower() in ("classes", "labels", "readme"):
            continue
        if (parts := split_number(path.name)) is None:
            raise InputError(f"{path} has no frame number in its name, as clip_17.txt has; move it away")
        clip = clip or (parts[0].casefold(), path)
        if parts[0].casefold() != clip[0] or parts[1] in files:
            other = files.get(parts[1], clip[1])
            raise InputError(f"{other} and {path} are not frames of one video; give each video a folder")
        files[parts[1]] = path
    if not files:
        raise InputError(f"{folder} holds no YOLO label files, such as clip_17.txt")
    files = dict(sorted(files.items()))
    stamped = [(found[0], path) for path in files.values() if (found := TIME_STAMP.search(path.name))]
    for (stamp, path), (next_stamp, other) in pairwise(stamped):
        if next_stamp < stamp:
            raise InputError(
                f"{other} has a later number than {path}, but an earlier time; give each flight a folder"
            )
    return files


def _lines(paths: list[Path], encoding: str | None) -> Iterator[Line]:
    """A file without labels gives one line without cells, which marks an empty frame."""
    for index, path in enumerate(paths):
        found = []
        for line, text in enumerate(read_text(path, encoding).split("\n"), 1):
            cells = text.replace(";", " ").split()
            cells = text.rstrip(",").split(",") if len(cells) == 1 else [cell.rstrip(",") for cell in cells]
            if "".join(cells) and not is_remark(text):
                found.append((index, line, cells))
        yield from found or [(index, 1, [])]
