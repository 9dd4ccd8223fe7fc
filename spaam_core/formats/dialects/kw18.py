"""KWIVER's kw18: 18 columns or more, with each point in a tracking plane, in the image and in the world.

The columns are those of `write_object_track_set_kw18.cxx` in KWIVER. Tools fill in only some of the places.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from spaam_core.data import mistakes
from spaam_core.data.arrays import Flags
from spaam_core.data.errors import InputError
from spaam_core.formats.dialects.headerless import Glimpse, glimpse, mostly
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.reading import Reading

HEADER = (
    "# 1:Track-id 2:Track-length 3:Frame-number 4-5:Tracking-plane-loc(x,y) 6-7:velocity(x,y) "
    "8-9:Image-loc(x,y) 10-13:Img-bbox(TL_x,TL_y,BR_x,BR_y) 14:Area 15-17:World-loc({}) 18:timestamp "
    "19:track-confidence"
)
_FRAME, _TIME, _CONFIDENCE = 2, 17, 18
_PLANE, _IMAGE, _BOX, _WORLD = slice(3, 5), slice(7, 9), slice(9, 13), slice(14, 16)
_WIDTHS = range(18, 22)
# So few rows with a place do not make it the place of the file.
_STRAY_SHARE = 0.1
# A vehicle moves less than this from one frame to the next.
_NEIGHBOUR_M = 30.0

log = logging.getLogger(__name__)


def surely_is(seen: Glimpse) -> bool:
    if seen.width not in _WIDTHS:
        return False
    if "track-length" in "".join(seen.above).casefold():
        return True
    box = seen.values[:, _BOX]
    is_bare = seen.separator in " \t" and not seen.above
    return is_bare and seen.are_whole(0, 1, 2) and mostly((box[:, 2:] >= box[:, :2]).all(axis=1))


def read(blocks: Iterator[str], file: str, reading: Reading) -> Iterator[Batch]:
    first = next(blocks, "")
    if (seen := glimpse(first)) is None and "Track-length" in first:
        return
    if seen is None or seen.width < _WIDTHS[0]:
        raise InputError(f"{file} is not kw18, whose rows have {_WIDTHS[0]} numbers or more")
    roles, in_pixels = _roles(seen, reading)
    where, unplaced = "", 0
    for batch in seen.read(chain([first], blocks), file, reading, roles):
        if not in_pixels and ("lon" in roles or not _names_world(seen)):
            if (absent := _without_place(batch, ("lon", "lat") if "lon" in roles else ("x", "y"))).any():
                where = where or batch.where(int(absent.argmax()))
                unplaced += int(absent.sum())
            batch = batch.select(~absent)
        units = {role: f"{role} (px)" for role in ("x", "left") if role in batch and in_pixels}
        yield replace(batch, format="kw18", headers=batch.headers | units)
    if unplaced:
        log.warning("%s has no place on the ground; %d such rows are left out", where, unplaced)


def _without_place(batch: Batch, axes: tuple[str, str]) -> Flags:
    """The rows with a placeholder. In metres, a vehicle that passes the origin has rows near it too."""
    if not all(role in batch for role in axes):
        return np.zeros(len(batch), bool)
    points = np.column_stack([batch.usable_numbers(role)[0] for role in axes])
    absent = mistakes.are_placeholders(points)
    if "x" in axes:
        for value in np.unique(points[absent, 0]):
            if (np.abs(points[~absent] - value).max(axis=1) < _NEIGHBOUR_M).any():
                absent &= points[:, 0] != value
    return absent


def _roles(seen: Glimpse, reading: Reading) -> tuple[list[str], bool]:
    """Also whether the position is in pixels. The world is best, then the tracking plane, then the image."""
    values, roles = seen.values, [""] * seen.width
    if reading.of_tracks or not mostly(values[:, 0] == -1):
        roles[0] = reading.id_role
    optional = {_FRAME: "frame", _TIME: "time"}
    if seen.width == _CONFIDENCE + 1:  # with 20 columns, these are the kinds of object and activity
        optional[_CONFIDENCE] = "confidence" if reading.of_tracks else "score"
    for column, role in optional.items():
        roles[column] = "" if (values[:, column] == -1).all() else role
    if roles[_FRAME] and np.array_equal(values[:, _TIME], values[:, _FRAME]) and not _names_world(seen):
        roles[_TIME] = ""  # KWIVER has written the frame number for want of a time
    box = values[:, _BOX]
    if boxed := bool((box[:, 2:] > box[:, :2]).any()):
        roles[_BOX] = "left", "top", "right", "bottom"
    slack_px = max(1.0, float(np.nanmedian(box[:, 2:] - box[:, :2])) / 2)
    for place in () if reading.pixels else (_WORLD, _PLANE):
        placed = values[~mistakes.are_placeholders(values[:, place])]
        points = placed[:, place]
        if len(placed) <= _STRAY_SHARE * len(values):
            continue
        # A tracker that works in the image writes its filtered pixel here.
        if np.nanmedian(np.abs(points - placed[:, _IMAGE]).max(axis=1)) > slack_px:
            said = "longitude" in "".join(seen.above).casefold() and (np.abs(points) <= (360, 90)).all()
            lonlat = place == _WORLD and (said or mistakes.looks_like_degrees(points))
            roles[place] = ("lon", "lat") if lonlat else ("x", "y")
            return roles, False
    if not boxed or reading.of_tracks:
        roles[_IMAGE if values[:, _IMAGE].any() else _PLANE] = "x", "y"
    return roles, True


def _names_world(seen: Glimpse) -> bool:
    """As spaam's header does, whose times are real even at one frame a second."""
    return any(line.startswith(HEADER.partition("{")[0]) for line in seen.above)
