"""Between the tracker's columns and the segment and provisional messages."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import msgspec
import numpy as np

from spaam_core.data.arrays import TEXT, Arrays, Floats
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame
from spaam_core.data.tracks import Points, Segments
from spaam_stream.messages.results import Positions, SegmentBatch, Sighting
from spaam_stream.messages.types import (
    DetectionColumns,
    FinalPointColumns,
    PointColumns,
    ProvisionalMessage,
    ProvisionalPointColumns,
    SegmentColumns,
    SegmentsMessage,
    decode_message,
)

# Under the 1 MiB that brokers and consumers take by default, before compression.
MAX_MESSAGE_BYTES = 900_000
# With ids of usual length, these many points fit a message at the first try.
_FINAL_POINTS = 5_000
_PROVISIONAL_POINTS = 10_000

_HEADS = ("track_id", "sequence", "ends", "end_reason", "waiting_since")
_encode = msgspec.json.Encoder().encode


def encode_segments(batch: SegmentBatch) -> list[bytes]:
    """One or more messages. No segment is split, and only the last message says `closed` and the time."""
    rows = max(len(batch.segments.points), len(batch.segments))
    return _in_parts(partial(_segments_part, batch), -(-rows // _FINAL_POINTS), len(batch.segments))


def encode_provisional(
    feed: str, frame: Frame, points: Points, lonlat: bool, effort: int, sensor: Mapping[str, float] = {}
) -> list[bytes]:
    seen = Sighting.of(frame, points, sensor)
    axes, decimals = (("lon", "lat"), 7) if lonlat else (("x", "y"), 2)

    def encode_part(rows: slice, part: int, parts: int) -> bytes:
        some = points[len(points) * part // parts : len(points) * (part + 1) // parts]
        raw = dict(zip(axes, _columns(_rounded(seen.positions[rows], decimals)), strict=True))
        # Rounded to about a centimetre: half the bytes, and these are first guesses.
        columns = ProvisionalPointColumns(
            track_id=some.track_id.tolist(),
            detection_id=some.detection_id.tolist(),
            confidence=_rounded(some.confidence, 3).tolist(),
            attributes=_encode_attributes(some.attributes),
            **_motion(_rounded(some.position, decimals), _rounded(some.velocity, 2), lonlat),
        )
        return _encode(
            ProvisionalMessage(
                feed=feed,
                frame=frame.number,
                time=frame.time,
                part=part,
                parts=parts,
                detections=len(frame),
                effort=effort,
                points=columns,
                raw=DetectionColumns(**raw, linked=seen.linked[rows].tolist()),
                footprint=[] if part else _rounded(seen.footprint, decimals).tolist(),
                sensor={} if part else dict(seen.sensor),
            )
        )

    rows = max(len(frame), len(points))
    return _in_parts(encode_part, -(-rows // _PROVISIONAL_POINTS), rows)


def decode_segments(value: bytes) -> SegmentBatch:
    return _batch(decode_message(value, SegmentsMessage))


class Joiner:
    """Puts together again the batches that took several messages."""

    def __init__(self) -> None:
        self._begun: dict[str, list[Segments]] = {}

    @property
    def is_waiting(self) -> bool:
        return bool(self._begun)

    def add(self, value: bytes) -> SegmentBatch | None:
        """The whole batch, once this is its last message."""
        message = decode_message(value, SegmentsMessage)
        batch = _batch(message)
        parts = [*self._begun.pop(batch.feed, []), batch.segments]
        if message.part < message.parts - 1:
            self._begun[batch.feed] = parts
            return None
        if len(parts) == 1:
            return batch
        heads = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _HEADS}
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)]))
        points = Points.concatenate(part.points for part in parts)
        return replace(batch, segments=Segments(**heads, offsets=offsets, points=points))


def _batch(message: SegmentsMessage) -> SegmentBatch:
    heads, columns = message.segments, message.points
    optional = filter(None, (heads.end_reason, heads.waiting_since))
    _require_length(len(heads.track_id), heads.sequence, heads.ends, heads.point_count, *optional)
    _require_length(sum(heads.point_count), columns.frame, columns.time)
    if min(heads.point_count, default=0) < 0:
        raise InputError("a message has a negative point_count")
    track_id, counts = np.array(heads.track_id, np.int64), np.array(heads.point_count, np.int64)
    segments = Segments(
        track_id,
        np.array(heads.sequence, np.int64),
        np.array(heads.ends, np.bool_),
        np.concatenate([[0], np.cumsum(counts)]),
        _points(columns, np.repeat(track_id, counts), columns.frame, columns.time),
        np.array(heads.end_reason, dtype=TEXT),
        np.array(heads.waiting_since, np.float64),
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
    )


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


def _in_parts(encode_part: Callable[[slice, int, int], bytes], parts: int, rows: int) -> list[bytes]:
    parts = max(1, min(parts, rows))
    while True:
        values = [
            encode_part(slice(rows * part // parts, rows * (part + 1) // parts), part, parts)
            for part in range(parts)
        ]
        if parts >= rows or max(map(len, values)) <= MAX_MESSAGE_BYTES:
            return values
        parts = min(2 * parts, rows)


def _segments_part(batch: SegmentBatch, rows: slice, part: int, parts: int) -> bytes:
    segments = batch.segments
    offsets = segments.offsets[rows.start : rows.stop + 1]
    points = segments.points[offsets[0] : offsets[-1]]
    is_last = part == parts - 1
    return _encode(
        SegmentsMessage(
            feed=batch.feed,
            closed=batch.closed if is_last else None,
            input_partition=batch.input_partition,
            input_offset=batch.input_offset,
            part=part,
            parts=parts,
            final_time=batch.final_time if is_last else None,
            frame_times=list(batch.frame_times) if is_last else [],
            segments=SegmentColumns(
                track_id=segments.track_id[rows].tolist(),
                sequence=segments.sequence[rows].tolist(),
                starts=(segments.sequence[rows] == 0).tolist(),
                ends=segments.ends[rows].tolist(),
                point_count=np.diff(offsets).tolist(),
                end_reason=segments.end_reason[rows].tolist(),
                waiting_since=segments.waiting_since[rows].tolist(),  # NaN is written as null.
            ),
            points=FinalPointColumns(
                frame=points.frame.tolist(),
                time=points.time.tolist(),
                detection_id=points.detection_id.tolist(),
                confidence=points.confidence.tolist(),
                interpolated=points.interpolated.tolist(),
                attributes=_encode_attributes(points.attributes),
                **_motion(points.position, points.velocity, batch.lonlat),
            ),
        )
    )


def _encode_attributes(attributes: Arrays) -> Any:
    """As in a tracks file. Appearance features are for the tracker alone, and would be most of the bytes."""
    return {
        name: (_rounded(values, 4) if values.dtype.kind == "f" else values).tolist()
        for name, values in attributes.items()
        if not name.startswith("feature_")
    } or msgspec.UNSET


def _decode_attribute(values: list[Any]) -> np.ndarray:
    if str in set(map(type, values)):
        return np.array(["" if value is None else value for value in values], dtype=TEXT)
    return np.array(values, np.float64)


def _require_length(count: int, *columns: Any) -> None:
    if any(column is None or len(column) != count for column in columns):
        raise InputError(f"a message lacks a column, or has one that does not have {count} entries")


def _rounded(values: Floats, decimals: int) -> Floats:
    return values.astype(np.float64, copy=False).round(decimals)


def _motion(position: Floats, velocity: Floats, lonlat: bool) -> dict[str, Any]:
    names = ("lon", "lat", "vx", "vy") if lonlat else ("x", "y", "vx", "vy")
    return dict(zip(names, _columns(position, velocity), strict=True))


def _columns(*pairs: Floats) -> Iterator[list[float]]:
    for pair in pairs:
        yield from pair.T.tolist()


def _points(columns: PointColumns, track_id: Any, frame: Any, time: Any) -> Points:
    position = (columns.x, columns.y) if columns.lon is None else (columns.lon, columns.lat)
    attributes = columns.attributes or {}
    others = columns.detection_id, columns.vx, columns.vy, columns.confidence, *attributes.values()
    _require_length(len(track_id), *position, *others)
    ids: Any = np.array(columns.detection_id, dtype=TEXT)
    return Points(
        np.asarray(track_id, np.int64),
        np.asarray(frame, np.int64),
        np.asarray(time, np.float64),
        ids,
        np.array(position, np.float64).T.copy(),
        np.array((columns.vx, columns.vy), np.float64).T.copy(),
        np.array(columns.confidence, np.float64),
        {name: _decode_attribute(values) for name, values in attributes.items() if values},
    )
