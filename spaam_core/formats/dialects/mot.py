"""MOTChallenge text and its variants: frame, id, left, top, width and height, then four more or fewer.

Some tools add further columns, such as features, which are not read.

| Columns 7 to 10                              | Written by                                  |
| -------------------------------------------- | ------------------------------------------- |
| score, and world x, y, z or -1               | MOTChallenge detections and results, MOT15  |
| 0 to ignore the row, class, visibility       | Truth since MOT16; UAVDT and VISO are alike |
| score or 0 to ignore, class, cut, occlusion  | VisDrone                                    |
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from spaam_core.data.errors import InputError
from spaam_core.formats.dialects.headerless import Glimpse, are_corners, glimpse, mostly
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.reading import Reading

COLUMNS = "frame,id,left,top,width,height"
_MIN_WIDTH, _FULL_WIDTH = 6, 10
_TRUTH_WIDTH = 9
_VISDRONE_CLASSES = range(12)  # 0 is a region to ignore
_MAX_ASPECT = 10.0
_ENOUGH_ROWS = 20


def could_be(seen: Glimpse) -> bool:
    return seen.width >= _MIN_WIDTH and seen.are_whole(0, 1)


def surely_is(seen: Glimpse) -> bool:
    """Whether the columns hold ids and boxes, and would not make as much sense in another order."""
    if not could_be(seen):
        return False
    values = seen.values
    if seen.width > _FULL_WIDTH + 1 and not mostly(values[:, 8:_FULL_WIDTH] == -1):
        return False
    ids, sizes = values[:, 1], values[:, 4:6]
    if not mostly(ids == -1) and not _are_ids(values[:, :2]):
        return False
    if mostly((sizes == -1).all(axis=1)):
        return seen.width >= _FULL_WIDTH
    boxes = (sizes > 0).all(axis=1)
    if not mostly(boxes) or not 1 / _MAX_ASPECT < np.median(sizes[boxes, 0] / sizes[boxes, 1]) < _MAX_ASPECT:
        return False
    return not are_corners(values[:, 2:6]) and (mostly(ids == -1) or not are_corners(values[:, 1:5]))


def read(blocks: Iterator[str], file: str, reading: Reading) -> Iterator[Batch]:
    first = next(blocks, "")
    if (seen := glimpse(first)) is None or seen.width < _MIN_WIDTH:
        raise InputError(f"{file} is not MOTChallenge text, whose rows begin with {COLUMNS}")
    visdrone = reading.format == "visdrone" or (reading.format is None and _is_visdrone(seen))
    roles = _roles(seen, reading, visdrone)
    for batch in seen.read(chain([first], blocks), file, reading, roles):
        if visdrone and "class" in batch and not reading.of_tracks:
            region = _zero(batch, "class")
            if reading.format is None and "score" in batch:  # Other tools count their classes from 0.
                region &= _zero(batch, "score")
            batch = batch.select(~region)
        if "confidence" in batch and (reading.truth or seen.width == _TRUTH_WIDTH):
            batch = batch.select(~_zero(batch, "confidence"))
        yield replace(batch, format="visdrone" if visdrone else "mot")


def _roles(seen: Glimpse, reading: Reading, visdrone: bool) -> list[str]:
    values = seen.values
    named = reading.of_tracks or not mostly(values[:, 1] == -1)
    roles = ["frame", reading.id_role if named else "", "left", "top", "width", "height", "", "", ""]
    # UAVDT's detection truth has three codes here, of which the last, the class, counts from 1 to 3.
    if seen.width == _TRUTH_WIDTH and seen.are_whole(6) and np.nanmax(values[:, [6, 8]]) > 1:
        return roles
    if seen.width > 6 and not mostly(values[:, 6] == -1):
        roles[6] = "confidence" if reading.of_tracks else "score"
    if seen.width >= _FULL_WIDTH and mostly(values[:, 4] < 0):
        roles[2:6], roles[7:9] = [""] * 4, ["x", "y"]
    elif visdrone or (seen.width > 7 and _are_classes(seen)):
        roles[7] = "class"
    return roles


def _are_ids(keys: np.ndarray) -> bool:
    """Those of tracks come again in other frames, and those of detections count up."""
    ids = np.unique(keys[:, 1])
    if len(np.unique(keys, axis=0)) < 0.9 * len(keys):
        return False
    counted = np.median(np.diff(ids)) == 1 if len(ids) > 1 else True
    return bool(len(keys) < _ENOUGH_ROWS or counted or 2 * len(ids) <= len(keys) or np.ptp(keys[:, 0]) == 0)


def _are_classes(seen: Glimpse) -> bool:
    """As against a world position."""
    has_no_world = seen.width < _FULL_WIDTH or mostly(seen.values[:, 8] == -1)
    return has_no_world and seen.are_whole(7) and mostly(seen.values[:, 7] >= 0)


def _is_visdrone(seen: Glimpse) -> bool:
    if seen.width != _FULL_WIDTH or not (kinds := seen.values[:, 7]).any():
        return False
    return mostly(np.isin(kinds, _VISDRONE_CLASSES) & np.isin(seen.values[:, 8:], (0, 1, 2)).all(axis=1))


def _zero(batch: Batch, role: str) -> np.ndarray:
    return batch.matches(role, r"^0*[.,]?0+([eE].*)?$")
