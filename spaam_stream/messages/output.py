"""Between the tracker's columns and the segment and provisional messages."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import msgspec
import numpy as np

from spaam_core.data.arrays import TEXT, Floats
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame
from spaam_core.data.tracks import Points, Segments
from spaam_stream.messages.results import Positions, SegmentBatch
from spaam_stream.messages.types import (
    VERSION,
    Closure,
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

M = TypeVar("M")
_encode = msgspec.json.Encoder().encode


def encode_segments(batch: SegmentBatch) -> list[bytes]:
    """One or more messages. No segment is split, and only the last message says `closed`."""
    rows = max(len(batch.segments.points), len(batch.segments))
    return _in_parts(partial(_segments_part, batch), -(-rows // _FINAL_POINTS), len(batch.segments))


def encode_provisional(feed: str, frame: Frame, points: Points, lonlat: bool, effort: int) -> list[bytes]:
    def encode_part(rows: slice, part: int, parts: int) -> bytes:
        some = points[rows]
        # Rounded to about a centimetre: half the bytes, and these are first guesses.
        columns = ProvisionalPointColumns(
            track_id=some.track_id.tolist(),
            detection_id=some.detection_id.tolist(),
            confidence=_rounded(some.confidence, 3).tolist(),
            **_motion(_rounded(some.position, 7 if lonlat else 2), _rounded(some.velocity, 2), lonlat),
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
            )
        )

    return _in_parts(encode_part, -(-len(points) // _PROVISIONAL_POINTS), len(points))


def decode_segments(value: bytes) -> SegmentBatch:
    message = _decode(value, SegmentsMessage)
    heads, columns = message.segments, message.points
    track_id, counts = np.array(heads.track_id, np.int64), np.array(heads.point_count, np.int64)
    segments = Segments(
        track_id,
        np.array(heads.sequence, np.int64),
        np.array(heads.ends, np.bool_),
        np.concatenate([[0], np.cumsum(counts)]),
        _points(columns, np.repeat(track_id, counts), columns.frame, columns.time),
    )
    lonlat = columns.lon is not None
    return SegmentBatch(
        message.feed, lonlat, segments, message.closed, message.input_partition, message.input_offset
    )


def decode_provisional(value: bytes) -> tuple[Positions, int, int]:
    """The positions of one message, which part of its frame it is, and of how many."""
    message = _decode(value, ProvisionalMessage)
    columns, count = message.points, len(message.points.track_id)
    points = _points(columns, columns.track_id, np.full(count, message.frame), np.full(count, message.time))
    lonlat = columns.lon is not None
    positions = Positions(
        message.feed, lonlat, message.frame, message.time, points, message.detections, message.effort
    )
    return positions, message.part, message.parts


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
    closed: Closure | None = batch.closed if part == parts - 1 else None
    return _encode(
        SegmentsMessage(
            feed=batch.feed,
            closed=closed,
            input_partition=batch.input_partition,
            input_offset=batch.input_offset,
            segments=SegmentColumns(
                track_id=segments.track_id[rows].tolist(),
                sequence=segments.sequence[rows].tolist(),
                starts=(segments.sequence[rows] == 0).tolist(),
                ends=segments.ends[rows].tolist(),
                point_count=np.diff(offsets).tolist(),
            ),
            points=FinalPointColumns(
                frame=points.frame.tolist(),
                time=points.time.tolist(),
                detection_id=points.detection_id.tolist(),
                confidence=points.confidence.tolist(),
                interpolated=points.interpolated.tolist(),
                **_motion(points.position, points.velocity, batch.lonlat),
            ),
        )
    )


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
    ids: Any = np.array(columns.detection_id, dtype=TEXT)
    return Points(
        np.asarray(track_id, np.int64),
        np.asarray(frame, np.int64),
        np.asarray(time, np.float64),
        ids,
        np.array(position, np.float64).T.copy(),
        np.array((columns.vx, columns.vy), np.float64).T.copy(),
        np.array(columns.confidence, np.float64),
    )


def _decode(value: bytes, kind: type[M]) -> M:
    try:
        return msgspec.json.decode(value, type=kind)
    except msgspec.DecodeError as error:
        raise InputError(
            f"a message is not a {kind.__name__} of version {VERSION} ({error}); "
            "if a newer service wrote it, upgrade spaam"
        ) from error
