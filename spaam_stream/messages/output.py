"""Between the tracker's columns and the segment and provisional messages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec
import numpy as np

from spaam_core.data.arrays import TEXT, Arrays, Floats
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame
from spaam_core.data.tracks import Alternatives, Points, Segments
from spaam_stream.messages.forms import decode_message, encode_message
from spaam_stream.messages.results import Positions, SegmentBatch, Sighting
from spaam_stream.messages.types import (
    AlternativeColumns,
    DetectionColumns,
    FinalPointColumns,
    PointColumns,
    ProvisionalMessage,
    ProvisionalPointColumns,
    SegmentColumns,
    SegmentsMessage,
)

# Under the 1 MiB that brokers and consumers take by default, before compression.
MAX_MESSAGE_BYTES = 900_000
# With ids of usual length, these many points fit a message at the first try.
_FINAL_POINTS = 5_000
_PROVISIONAL_POINTS = 10_000

_HEADS = ("track_id", "sequence", "ends", "end_reason", "waiting_since")


def encode_segments(batch: SegmentBatch, form: str = "json") -> list[bytes]:
    """One or more messages. No segment is split, and only the last message says `closed` and the time."""
    rows = max(len(batch.segments.points), len(batch.segments))
    return _in_parts(partial(_segments_part, batch), -(-rows // _FINAL_POINTS), len(batch.segments), form)


def encode_provisional(
    feed: str,
    frame: Frame,
    points: Points,
    lonlat: bool,
    effort: int,
    sensor: Mapping[str, float] = {},
    form: str = "json",
) -> list[bytes]:
    seen = Sighting.of(frame, points, sensor)
    decimals = 7 if lonlat else 2

    def message(rows: slice, part: int, parts: int) -> ProvisionalMessage:
        some = points[len(points) * part // parts : len(points) * (part + 1) // parts]
        raw = _axes(_rounded(seen.positions[rows], decimals), lonlat)
        raw["linked"] = seen.linked[rows]
        # Rounded to about a centimetre: half the bytes, and these are first guesses.
        position, velocity = _rounded(some.position, decimals), _rounded(some.velocity, 2)
        some = replace(some, position=position, velocity=velocity, confidence=_rounded(some.confidence, 3))
        columns = _point_columns(some, lonlat)
        columns["track_id"] = some.track_id
        return ProvisionalMessage(
            feed=feed,
            frame=frame.number,
            time=frame.time,
            part=part,
            parts=parts,
            detections=len(frame),
            effort=effort,
            points=ProvisionalPointColumns(**columns),
            raw=DetectionColumns(**raw),
            footprint=[] if part else _rounded(seen.footprint, decimals).tolist(),
            sensor={} if part else dict(seen.sensor),
        )

    rows = max(len(frame), len(points))
    return _in_parts(message, -(-rows // _PROVISIONAL_POINTS), rows, form)


def decode_segments(value: bytes) -> SegmentBatch:
    """The segments of one message, in JSON or Arrow. Raises `InputError` if it holds none."""
    return decode_part(value)[0]


def decode_part(value: bytes) -> tuple[SegmentBatch, int, int]:
    """The segments of one message, which part of its batch it is, and of how many."""
    message = decode_message(value, SegmentsMessage)
    return _batch(message), message.part, message.parts


def joined(batches: Sequence[SegmentBatch]) -> SegmentBatch:
    """The last of a batch's parts, with the segments of all."""
    if len(batches) == 1:
        return batches[0]
    parts = [batch.segments for batch in batches]
    heads = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _HEADS}
    offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)]))
    points = Points.concatenate(part.points for part in parts)
    rivals = Alternatives.concatenate(part.alternatives for part in parts)
    return replace(
        batches[-1], segments=Segments(**heads, offsets=offsets, points=points, alternatives=rivals)
    )


def _batch(message: SegmentsMessage) -> SegmentBatch:
    heads, columns = message.segments, message.points
    optional = [column for column in (heads.end_reason, heads.waiting_since) if len(column)]
    _require_length(len(heads.track_id), heads.sequence, heads.ends, heads.point_count, *optional)
    track_id, counts = np.array(heads.track_id, np.int64), np.array(heads.point_count, np.int64)
    _require_length(sum(counts.tolist()), columns.frame, columns.time)
    if (counts < 0).any():
        raise InputError("a message has a negative point_count")
    segments = Segments(
        track_id,
        np.array(heads.sequence, np.int64),
        np.array(heads.ends, np.bool_),
        np.concatenate([[0], np.cumsum(counts)]),
        _points(columns, np.repeat(track_id, counts), columns.frame, columns.time),
        np.array(heads.end_reason, dtype=TEXT),
        np.array(heads.waiting_since, np.float64),
        _alternatives(message),
    )
    lonlat = columns.lon is not None
    return SegmentBatch(
        message.feed,
        lonlat,
        segments,
        message.closed,
        message.input_partition,
        message.input_offset,
        message.final_time,
        tuple(message.frame_times),
        message.silent,
        message.registration or {},
    )


def _alternatives(message: SegmentsMessage) -> Alternatives:
    if (given := message.alternatives) is msgspec.UNSET:
        return Alternatives.empty()
    kinds = vars(Alternatives.empty()).items()
    columns = {name: np.asarray(getattr(given, name), like.dtype) for name, like in kinds}
    _require_length(len(given.track_id), *columns.values())
    return Alternatives(**columns)


def decode_provisional(value: bytes) -> tuple[Positions, int, int]:
    """The positions of one message, which part of its frame it is, and of how many."""
    message = decode_message(value, ProvisionalMessage)
    columns, count = message.points, len(message.points.track_id)
    points = _points(columns, columns.track_id, np.full(count, message.frame), np.full(count, message.time))
    lonlat = columns.lon is not None
    facts = message.detections, message.effort, _sighting(message)
    positions = Positions(message.feed, lonlat, message.frame, message.time, points, *facts)
    return positions, message.part, message.parts


def _sighting(message: ProvisionalMessage) -> Sighting | None:
    if (raw := message.raw) is msgspec.UNSET:
        return None
    position = (raw.x, raw.y) if raw.lon is None else (raw.lon, raw.lat)
    _require_length(len(raw.linked), *position)
    _require_length(4, *message.footprint)
    _require_length(2, *(corner for corners in message.footprint for corner in corners))
    footprint = np.array(message.footprint, np.float64).reshape(-1, 4, 2)
    linked = np.array(raw.linked, np.bool_)
    return Sighting(message.time, np.array(position, np.float64).T, linked, footprint, message.sensor)


def _in_parts(message: Callable[[slice, int, int], Any], parts: int, rows: int, form: str) -> list[bytes]:
    parts = max(1, min(parts, rows))
    while True:
        values = [
            encode_message(
                message(slice(rows * part // parts, rows * (part + 1) // parts), part, parts), form
            )
            for part in range(parts)
        ]
        if parts >= rows or max(map(len, values)) <= MAX_MESSAGE_BYTES:
            return values
        parts = min(2 * parts, rows)


def _segments_part(batch: SegmentBatch, rows: slice, part: int, parts: int) -> SegmentsMessage:
    segments = batch.segments
    offsets = segments.offsets[rows.start : rows.stop + 1]
    points = segments.points[offsets[0] : offsets[-1]]
    is_last = part == parts - 1
    heads: dict[str, Any] = {name: getattr(segments, name)[rows] for name in _HEADS}
    heads |= {"starts": heads["sequence"] == 0, "point_count": np.diff(offsets)}
    columns = _point_columns(points, batch.lonlat)
    columns |= {"frame": points.frame, "time": points.time, "interpolated": points.interpolated}
    rivals = segments.alternatives[np.isin(segments.alternatives.track_id, heads["track_id"])]
    rivals = replace(rivals, probability=_rounded(rivals.probability, 3).clip(0, 1))
    return SegmentsMessage(
        feed=batch.feed,
        closed=batch.closed if is_last else None,
        input_partition=batch.input_partition,
        input_offset=batch.input_offset,
        part=part,
        parts=parts,
        final_time=batch.final_time if is_last else None,
        frame_times=list(batch.frame_times) if is_last else [],
        segments=SegmentColumns(**heads),
        points=FinalPointColumns(**columns),
        alternatives=AlternativeColumns(**vars(rivals)) if len(rivals) else msgspec.UNSET,
        silent=batch.silent and is_last,
        registration=dict(batch.registration) or msgspec.UNSET,
    )


def _point_columns(points: Points, lonlat: bool) -> dict[str, Any]:
    return _axes(points.position, lonlat) | {
        "detection_id": points.detection_id,
        "vx": points.velocity[:, 0],
        "vy": points.velocity[:, 1],
        "confidence": points.confidence,
        "attributes": _encode_attributes(points.attributes),
    }


def _encode_attributes(attributes: Arrays) -> Any:
    """As in a tracks file. Appearance features are for the tracker alone, and would be most of the bytes."""
    return {
        name: _rounded(values, 4) if values.dtype.kind == "f" else values
        for name, values in attributes.items()
        if not name.startswith("feature_")
    } or msgspec.UNSET


def _decode_attribute(values: list[Any] | np.ndarray) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return values
    if str in set(map(type, values)):
        return np.array(["" if value is None else value for value in values], dtype=TEXT)
    return np.array(values, np.float64)


def _require_length(count: int, *columns: Any) -> None:
    if any(column is None or len(column) != count for column in columns):
        raise InputError(f"a message lacks a column, or has one that does not have {count} entries")


def _rounded(values: Floats, decimals: int) -> Floats:
    return values.astype(np.float64, copy=False).round(decimals)


def _axes(positions: Floats, lonlat: bool) -> dict[str, Any]:
    return dict(zip(("lon", "lat") if lonlat else ("x", "y"), positions.T, strict=True))


def _points(columns: PointColumns, track_id: Any, frame: Any, time: Any) -> Points:
    position = (columns.x, columns.y) if columns.lon is None else (columns.lon, columns.lat)
    attributes = columns.attributes or {}
    others = columns.detection_id, columns.vx, columns.vy, columns.confidence, *attributes.values()
    _require_length(len(track_id), *position, *others)
    ids: Any = np.asarray(columns.detection_id, dtype=TEXT)
    return Points(
        np.asarray(track_id, np.int64),
        np.asarray(frame, np.int64),
        np.asarray(time, np.float64),
        ids,
        np.array(position, np.float64).T.copy(),
        np.array((columns.vx, columns.vy), np.float64).T.copy(),
        np.array(columns.confidence, np.float64),
        {name: _decode_attribute(values) for name, values in attributes.items() if len(values)},
    )
