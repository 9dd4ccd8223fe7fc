"""A folder of YOLO labels: a file for each image, and in it a line for each box, in shares of the image.

A line is the class, then the centre, width and height or an oriented box's four corners, then perhaps the
confidence and a track's id, as in Ultralytics' `Results.save_txt`.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from spaam_core.data.errors import InputError
from spaam_core.formats.dialects.headerless import is_remark
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.files.text import read_text
from spaam_core.formats.table.batch import ROWS_PER_FILE, Batch
from spaam_core.formats.table.reading import Reading

_ROLES = ("frame", "class", "x", "y", "width", "height", "score")
_PLAIN, _ORIENTED = (5, 6, 7), (9, 10, 11)
_BATCH_ROWS = 1 << 15


def split_number(stem: str) -> tuple[str, int] | None:
    """What stands before the last number of a name, and that number."""
    found = re.fullmatch(r"(.*?)(\d+)\D*", re.sub(r"\.[A-Za-z]\w*$", "", stem))
    return (found[1], int(found[2])) if found else None


def read(folder: FilePath, reading: Reading) -> Iterator[Batch]:
    if reading.of_tracks or reading.format not in (None, "yolo"):
        raise InputError(f"{name_of(folder)} is a folder; give a file")
    files = _label_files(Path(folder))
    names = [str(path) for path in files.values()]
    records: list[list[str]] = []
    rows: list[int] = []
    scored = None
    for index, (frame, path) in enumerate(files.items()):
        for line, cells in _lines(path, reading):
            records.append([str(frame), *cells])
            rows.append(index * ROWS_PER_FILE + line)
        if len(records) >= _BATCH_ROWS or index == len(files) - 1:
            columns = {
                role: pa.array(cells, pa.string())
                for role, cells in zip(_ROLES, zip(*records, strict=True), strict=True)
            }
            if scored is None:  # Without confidences, a tracker's ids stand in their place.
                scored = any(not re.fullmatch(r"\d*", record[-1]) for record in records)
            batch = Batch(
                name_of(folder), columns, {role: role for role in columns}, list(columns), np.array(rows)
            )
            batch = batch.only({role: role for role in columns if scored or role != "score"})
            yield replace(batch, format="yolo", files=names, decimal_comma=True)
            records, rows = [], []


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
    return dict(sorted(files.items()))


def _lines(path: Path, reading: Reading) -> list[tuple[int, list[str]]]:
    """Class, centre, size and score. A file without boxes gives one blank row, which marks an empty frame."""
    found = []
    for line, text in enumerate(read_text(path, reading.encoding).split("\n"), 1):
        cells = text.replace(";", " ").split()
        cells = text.split(",") if len(cells) == 1 else [cell.rstrip(",") for cell in cells]
        if not "".join(cells) or is_remark(text):
            continue
        if len(cells) in _ORIENTED:
            cells = [cells[0], *_upright(cells[1:9]), *cells[9:]]
        if len(cells) in _PLAIN:
            found.append((line, [*cells, ""][:6]))
        else:
            reading.skipped.add(
                f"{path}, line {line}: {text[:60]!r} is no YOLO box, which is class, x, y, width, height "
                "and perhaps a confidence"
            )
    return found or [(1, [""] * 6)]


def _upright(corners: list[str]) -> list[str]:
    """The centre and size of the box around an oriented one. Nothing if these are no numbers."""
    try:
        points = np.array(corners, float).reshape(4, 2)
    except ValueError:
        return []
    low, high = points.min(axis=0), points.max(axis=0)
    return [repr(value) for value in np.r_[(low + high) / 2, high - low].tolist()]
