"""Reads tracks, from spaam or from another tracker, and ground truth."""

from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np
import pyarrow.compute as pc

from spaam_core.data import mistakes
from spaam_core.data.arrays import TEXT, Arrays, Floats, Ints, Texts
from spaam_core.data.tracks import Points
from spaam_core.formats.detections.positions import axes_of
from spaam_core.formats.encoders import FORMULA
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.table.arrow import to_texts
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import TRACK_ROLES
from spaam_core.formats.table.read import read_table
from spaam_core.formats.table.reading import BadRows, Reading
from spaam_core.georeference.boxes import Boxes, sides_among

_TEXTS = ("class", "track_class", "camera")


@dataclass(frozen=True, eq=False)
class TrackTable:
    """A file's rows. What it has no column for is NaN or empty, except time, which is then the frame."""

    points: Points
    lonlat: bool = False
    name: str = "the tracks"


def read_tracks(path: FilePath, *, truth: bool = False) -> TrackTable:
    """Read any format that `write_tracks` writes. `vehicle_id` or `id` may stand for `track_id`.

    Track ids that are not all whole numbers are numbered in alphabetical order. With `truth`, the rows
    that the file marks as ignored are left out.
    """
    parts, labels = [], [Points.empty().detection_id]
    axes: set[str] = set()
    header = "frame,track_id,x,y, or if this is MOTChallenge text, end its name in .txt"
    for batch in read_table(path, Reading(TRACK_ROLES, truth=truth, header=header)):
        if truth and "ignored" in batch:
            batch = batch.select(~batch.matches("ignored", r"(?i)^(1([.,]0*)?|true|yes|y|x)$"))
        for role in ("track_id", "frame"):
            if role not in batch and batch.all_headers:
                raise batch.lacks(f"{role} column", "Tracks and truth need frame, and track_id or vehicle_id")
        if len(batch):
            batch.require("track_id", ~batch.blank("track_id"), "each row must name its track or vehicle")
            labels.append(to_texts(batch.ids("track_id")))
            parts.append(_points(batch))
        axes.update(axes_of(batch))
    points = Points.concatenate(parts)
    points.track_id[:] = _numbered(cast(Texts, np.concatenate(labels)))
    # MOTChallenge text has no header to say so.
    return TrackTable(points, "lon" in axes or mistakes.looks_like_degrees(points.position), name_of(path))


def _points(batch: Batch) -> Points:
    frame = batch.whole_numbers("frame")
    time: Floats = frame.astype(np.float64)
    if "time" in batch:
        time = batch.dates("time") if batch.holds_dates("time") else batch.numbers("time")
    ids: Texts = np.full(len(batch), "", TEXT)
    if "detection_id" in batch:
        ids = _unescaped(batch, "detection_id")
    axes = axes_of(batch) or ("x", "y")
    if len(axes) == 2:
        position = np.column_stack([batch.optional_numbers(role) for role in axes])
    else:
        position = Boxes.of(axes, batch.optional_numbers).centre
    heading = np.radians(batch.optional_numbers("heading"))
    velocity = batch.optional_numbers("speed")[:, None] * np.column_stack((np.sin(heading), np.cos(heading)))
    confidence = batch.optional_numbers("confidence")
    return Points(frame, frame, time, ids, position, velocity, confidence, _attributes(batch))


def _attributes(batch: Batch) -> Arrays:
    found: Arrays = {role: _unescaped(batch, role) for role in _TEXTS if role in batch}
    with suppress(BadRows):  # Columns of these names may hold something else in another tool's file.
        if "score" in batch:
            found["score"] = batch.optional_numbers("score")
        if sides := sides_among(batch):
            found |= Boxes.of(sides, batch.optional_numbers).attributes
        elif "width" in batch and "height" in batch:
            found |= {role: batch.optional_numbers(role) for role in ("width", "height")}
    return found


def _unescaped(batch: Batch, role: str) -> Texts:
    return to_texts(pc.replace_substring_regex(batch.ids(role), f"^'({FORMULA})", r"\1"))


def _numbered(labels: Texts) -> Ints:
    try:
        numbers = labels.astype(np.int64)
        if (numbers.astype(TEXT) == labels).all():  # 007 and 7 are two tracks
            return numbers
    except (ValueError, OverflowError):
        pass
    return np.unique(labels, return_inverse=True)[1]
