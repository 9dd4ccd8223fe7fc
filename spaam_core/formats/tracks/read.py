"""Reads tracks, from spaam or from another tracker, and ground truth."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.data import mistakes
from spaam_core.data.arrays import TEXT, Arrays, Floats, Ints, Texts
from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Alternatives, Points
from spaam_core.formats import SECONDS_PER_UNIT
from spaam_core.formats.detections.positions import axes_of
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.table.arrow import to_texts
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import KEPT, TRACK_ROLES
from spaam_core.formats.table.read import read_table
from spaam_core.formats.table.reading import BadRows, Reading
from spaam_core.formats.tracks.encoders import FORMULA
from spaam_core.formats.tracks.notes import read_notes, unpacked
from spaam_core.georeference.boxes import Boxes, sides_among
from spaam_core.tracks.doubts import doubts_about
from spaam_core.tracks.table import TrackTable as TrackTable

_TEXTS = ("class", "track_class", "camera")
# Other trackers give this id to every detection that is in no confirmed track.
_NO_TRACK = "-1"
# KWIVER writes microseconds. No sensor's frames are so many seconds apart.
_MICROSECOND_STEP = 1000.0

log = logging.getLogger(__name__)


def read_tracks(
    path: FilePath,
    *,
    truth: bool = False,
    crs: str | None = None,
    pixel_size_m: float | None = None,
    fps: float | None = None,
    time_unit: str | None = None,
) -> TrackTable:
    """Read any format that `write_tracks` writes. `vehicle_id` or `id` may stand for `track_id`.

    Track ids that are not all whole numbers are numbered in alphabetical order, and rows with the id -1 are
    left out. With `truth`, so are those that the file marks as ignored. `crs` or `pixel_size_m` says what x
    and y are, and `time_unit` what the times are; `fps` gives each frame the time `frame / fps`.
    """
    if (fps is not None and not 0 < fps < math.inf) or time_unit not in (None, *SECONDS_PER_UNIT):
        raise InputError(f"fps must be positive, and the time unit one of {', '.join(SECONDS_PER_UNIT)}")
    name, format, has_dates, timed = name_of(path), "", False, True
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
            format, has_dates = batch.format, "time" in batch and batch.holds_dates("time")
            timed = "time" in batch or fps is not None
        axes.update(axes_of(batch))
    points, label = Points.concatenate(parts), cast(Texts, np.concatenate(labels))
    if (loose := label == _NO_TRACK).any():
        if loose.all():
            raise InputError(f"{name}: every row has the id -1, so these are detections; track them first")
        log.warning("%s: %d rows have the id -1, which is no track, and are left out", name, loose.sum())
        points, label = points[~loose], label[~loose]
    points.track_id[:] = _numbered(label)
    # MOTChallenge text has no header to say so.
    lonlat = "lon" in axes or (not pixel_size_m and mistakes.looks_like_degrees(points.position))
    table = _with_notes(TrackTable(points, lonlat, name, timed=timed), path, crs, pixel_size_m)
    if format == "kw18" and time_unit is None and _in_microseconds(points):
        time_unit = "us"
    if fps:
        time = points.frame / fps
    else:
        time = points.time / round(1 / SECONDS_PER_UNIT["s" if has_dates else time_unit or "s"])
    if np.array_equal(time, points.time):
        return table
    return replace(
        table, points=replace(points, time=time), frame_times=(), alternatives=Alternatives.empty()
    )


def _with_notes(table: TrackTable, path: FilePath, crs: str | None, pixel_size_m: float | None) -> TrackTable:
    notes = read_notes(path)
    if table.lonlat and pixel_size_m:
        log.warning("%s is in lon/lat, so --pixel-size does not apply to it", table.name)
    if table.lonlat or not (crs or pixel_size_m):
        crs, pixel_size_m = notes.crs, notes.pixel_size_m
    elif (said := notes.crs or notes.pixel_size_m) and said != (crs or pixel_size_m):
        log.warning("%s gives its own units as %s, but %s is taken", table.name, said, crs or pixel_size_m)
    return replace(
        table,
        crs=crs,
        pixel_size_m=pixel_size_m,
        frame_times=tuple(notes.frame_times),
        alternatives=unpacked(notes.alternatives),
        ends={track_id: reason for reason, ids in notes.ends.items() for track_id in ids},
    )


def _in_microseconds(points: Points) -> bool:
    is_late = points.time.max() > mistakes.MAX_EPOCH_S
    return bool(is_late or np.ptp(points.time) > _MICROSECOND_STEP * max(int(np.ptp(points.frame)), 1))


def coordinates_of(table: TrackTable) -> Coordinates:
    """What converts between the table's own positions and those that `on_ground` gives."""
    return Coordinates(table.lonlat, table.crs, table.pixel_size_m)


def on_ground(table: TrackTable) -> TrackTable:
    """The same tracks in metres, or in lon/lat if they have a CRS. Warns if their units seem wrong."""
    coordinates, position = coordinates_of(table), table.points.position.copy()
    placed = np.flatnonzero(np.isfinite(position).all(axis=1))
    position[placed] = coordinates.to_tracker(position[placed])
    points = replace(table.points, position=position)
    if not table.timed:
        log.warning("%s has no times, so its frames are taken to be a second apart; give --fps", table.name)
    for doubt in doubts_about(points[placed], coordinates.lonlat, coordinates.metres_per_unit):
        log.warning("%s: %s", table.name, doubt)
    return replace(table, points=points, lonlat=coordinates.lonlat, crs=None, pixel_size_m=None)


def _points(batch: Batch) -> Points:
    frame = batch.whole_numbers("frame")
    time: Floats = frame.astype(np.float64)
    if "time" in batch:
        time = batch.dates("time") if batch.holds_dates("time") else batch.numbers("time")
    ids: Texts = np.full(len(batch), "", TEXT)
    if "detection_id" in batch:
        ids = _unescaped(batch.ids("detection_id"))
    axes = axes_of(batch) or ("x", "y")
    if len(axes) == 2:
        position = np.column_stack([batch.optional_numbers(role) for role in axes])
    else:
        position = Boxes.of(axes, batch.optional_numbers).centre.round(9)
    speed, heading, confidence = (_if_known(batch, role) for role in ("speed", "heading", "confidence"))
    velocity = speed[:, None] * np.column_stack((np.sin(np.radians(heading)), np.cos(np.radians(heading))))
    return Points(frame, frame, time, ids, position, velocity, confidence, _attributes(batch))


def _if_known(batch: Batch, role: str) -> Floats:
    """A cell may be NaN, as spaam writes it for tracks that came without this column."""
    try:
        return batch.optional_numbers(role)
    except BadRows:
        values, known = np.full(len(batch), np.nan), ~batch.matches(role, "(?i)^-?nan$")
        values[known] = batch.select(known).optional_numbers(role)
        return values


def _attributes(batch: Batch) -> Arrays:
    found: Arrays = {role: _unescaped(batch.ids(role)) for role in _TEXTS if role in batch}
    with suppress(BadRows):  # Columns of these names may hold something else in another tool's file.
        if "score" in batch:
            found["score"] = batch.optional_numbers("score")
        if sides := sides_among(batch):
            found |= Boxes.of(sides, batch.optional_numbers).attributes
        elif "width" in batch and "height" in batch:
            found |= {role: batch.optional_numbers(role) for role in ("width", "height")}
    for role, cells in batch.cells.items():
        if role.startswith(KEPT) and pa.types.is_floating(cells.type):
            found[role.removeprefix(KEPT)] = batch.optional_numbers(role)
        elif role.startswith(KEPT) and pa.types.is_string(cells.type):
            found[role.removeprefix(KEPT)] = _unescaped(batch.texts(role))
    return found


def _unescaped(cells: pa.Array) -> Texts:
    return to_texts(pc.replace_substring_regex(cells, f"^'({FORMULA})", r"\1"))


def _numbered(labels: Texts) -> Ints:
    try:
        numbers = labels.astype(np.int64)
        if (numbers.astype(TEXT) == labels).all():  # 007 and 7 are two tracks
            return numbers
    except (ValueError, OverflowError):
        pass
    return np.unique(labels, return_inverse=True)[1]
