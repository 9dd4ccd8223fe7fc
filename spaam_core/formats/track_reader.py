"""Reads tracks, from spaam or from another tracker, and ground truth."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pyarrow.compute as pc

from spaam_core.data import mistakes
from spaam_core.data.arrays import TEXT, Floats, Ints, Texts
from spaam_core.data.tracks import Points
from spaam_core.formats.arrow import to_texts
from spaam_core.formats.batch import Batch
from spaam_core.formats.columns import TRACK_ROLES
from spaam_core.formats.encoders import FORMULA
from spaam_core.formats.rows import axes_of
from spaam_core.formats.source import FilePath, name_of
from spaam_core.formats.tables import read_table


@dataclass(frozen=True, eq=False)
class TrackTable:
    """A file's rows. What it has no column for is NaN or empty, except time, which is then the frame."""

    points: Points
    lonlat: bool = False
    name: str = "the tracks"


def read_tracks(path: FilePath) -> TrackTable:
    """Read any format that `write_tracks` writes. `vehicle_id` or `id` may stand for `track_id`.

    Track ids that are not all whole numbers are numbered in alphabetical order.
    """
    parts, labels = [], [Points.empty().detection_id]
    axes: set[str] = set()
    for batch in read_table(path, TRACK_ROLES):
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
        ids = to_texts(pc.replace_substring_regex(batch.ids("detection_id"), f"^'({FORMULA})", r"\1"))
    position = np.column_stack([_optional(batch, role) for role in axes_of(batch) or ("x", "y")])
    heading = np.radians(_optional(batch, "heading"))
    velocity = _optional(batch, "speed")[:, None] * np.column_stack((np.sin(heading), np.cos(heading)))
    return Points(frame, frame, time, ids, position, velocity, _optional(batch, "confidence"))


def _optional(batch: Batch, role: str) -> Floats:
    values = np.full(len(batch), np.nan)
    if role in batch:
        given = ~batch.blank(role)
        values[given] = batch.select(given).numbers(role)
    return values


def _numbered(labels: Texts) -> Ints:
    try:
        numbers = labels.astype(np.int64)
        if (numbers.astype(TEXT) == labels).all():  # 007 and 7 are two tracks
            return numbers
    except (ValueError, OverflowError):
        pass
    return np.unique(labels, return_inverse=True)[1]
