"""Frame messages. The envelope is read at once, to route and order it, and the detections in their turn."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Raw, Struct

from spaam_core.data.arrays import Floats
from spaam_core.data.frames import Frame
from spaam_core.data.mistakes import MAX_EPOCH_S
from spaam_core.formats.dates import seconds_of
from spaam_stream.messages.types import VERSION, Reason

MAX_FEED_NAME = 128
MAX_DEPTH = 32
# Per allowed detection: room for unknown fields, yet a bound on the memory that decoding takes.
_MAX_VALUES = 16
_MAX_BRACKETS = 8

_ALL_BUT_MARKS = bytes(set(range(256)) - set(b"[]{},"))
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?')
# Not JSON, but what Python's json module and others write.
_NOT_A_NUMBER = re.compile(rb"(?<=[:,\[\s])(?:NaN|-?Infinity)(?=\s*+[,}\]])")
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError)


class Refusal(Exception):
    """A message cannot be used. It becomes a dead letter."""

    def __init__(self, reason: Reason, detail: str, feed: str | None = None) -> None:
        super().__init__(detail)
        self.reason, self.detail, self.feed = reason, detail, feed


@contextmanager
def refusing_the_unforeseen() -> Iterator[None]:
    """A message that breaks its reader would do so after every restart, and block its partition."""
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        raise Refusal("bad_message", f"it could not be read: {type(error).__name__}: {error}") from error


class Envelope(NamedTuple):
    feed: str
    end: bool
    number: int
    time: float
    body: Raw | None  # None in a message that only ends its feed
    columnar: bool


class RawDetections(NamedTuple):
    """As they were sent. A position that is missing or is no number is NaN; a missing id is None."""

    positions: Floats
    ids: list[Any]
    lonlat: bool | None  # None if there are no positions to tell by


class _Fields(Struct):
    version: Any = VERSION
    feed: Any = None
    end: Any = False
    frame: Any = None
    time: Any = None
    detections: Raw = Raw(b"null")
    columns: Raw = Raw(b"null")


class _Row(Struct, gc=False):
    id: str | int | None = None
    lon: float | None = None
    lat: float | None = None
    x: float | None = None
    y: float | None = None


class _Columns(Struct):
    id: Raw = Raw(b"null")
    lon: Raw = Raw(b"null")
    lat: Raw = Raw(b"null")
    x: Raw = Raw(b"null")
    y: Raw = Raw(b"null")


def encode_frame(feed: str, frame: Frame, lonlat: bool) -> bytes:
    """In the columnar form."""
    columns = dict(zip(("lon", "lat") if lonlat else ("x", "y"), frame.positions.T.tolist(), strict=True))
    columns["id"] = frame.ids.tolist()
    return msgspec.json.encode(
        {"version": VERSION, "feed": feed, "frame": frame.number, "time": frame.time, "columns": columns}
    )


def encode_end(feed: str) -> bytes:
    return msgspec.json.encode({"version": VERSION, "feed": feed, "end": True})


def is_feed_name(name: object) -> bool:
    return isinstance(name, str) and 0 < len(name) <= MAX_FEED_NAME and name.isprintable()


def open_envelope(value: bytes | None, max_bytes: int, max_detections: int) -> Envelope:
    if value is None:
        raise Refusal("tombstone", 'the message has no value; to end a feed, send {"feed": ..., "end": true}')
    if len(value) > max_bytes:
        raise Refusal("too_large", f"the message has {len(value)} bytes; max_message_bytes is {max_bytes}")
    _check_shape(value, max_detections)
    fields = _read_fields(value)
    feed = fields.feed if is_feed_name(fields.feed) else None
    try:
        return _checked(fields)
    except Refusal as refusal:
        refusal.feed = feed
        raise


def read_detections(envelope: Envelope, max_detections: int) -> RawDetections:
    assert envelope.body is not None
    try:
        found = _read_columns(envelope.body) if envelope.columnar else _read_rows(envelope.body)
    except (*_UNREADABLE, RecursionError) as error:
        wanted = "columns must be an object of lists" if envelope.columnar else "detections must be a list"
        raise Refusal("bad_message", f"{wanted}: {error}") from None
    if len(found.ids) > max_detections:
        raise Refusal(
            "too_many_detections", f"the frame has {len(found.ids)}; max_detections is {max_detections}"
        )
    return found


def _check_shape(value: bytes, max_detections: int) -> None:
    """Judge by punctuation alone, before anything is built."""
    marks = value.translate(None, _ALL_BUT_MARKS)
    steps = marks.translate(_DEPTH_STEPS, b",")
    allowance = max_detections + 1000
    most = _MAX_BRACKETS * allowance
    if _depth(steps[:most]) > MAX_DEPTH and value.count(b'"') <= 2 * _MAX_VALUES * allowance:
        outside_strings = _STRING.sub(b"", value).translate(_DEPTH_STEPS, _ALL_BUT_MARKS + b",")
        if _depth(outside_strings[:most]) > MAX_DEPTH:
            raise Refusal("too_deep", f"lists and objects are nested more than {MAX_DEPTH} deep")
    if len(steps) > most or len(marks) - len(steps) > _MAX_VALUES * allowance:
        raise Refusal(
            "too_many_detections", f"the message holds too many values; max_detections is {max_detections}"
        )


def _depth(steps: bytes) -> int:
    return int(np.frombuffer(steps, np.int8).cumsum(dtype=np.int32).max(initial=0))


def _read_fields(value: bytes) -> _Fields:
    value = value.removeprefix(b"\xef\xbb\xbf")
    try:
        with suppress(*_UNREADABLE):
            return msgspec.json.decode(value, type=_Fields)
        return msgspec.json.decode(_NOT_A_NUMBER.sub(b"null", value), type=_Fields)
    except RecursionError:
        raise Refusal("too_deep", f"lists and objects are nested more than {MAX_DEPTH} deep") from None
    except msgspec.ValidationError as error:
        raise Refusal("bad_message", f"the message must be one JSON object: {error}") from None
    except _UNREADABLE as error:
        raise Refusal("bad_json", f"the message must be JSON in UTF-8: {error}") from None


def _checked(fields: _Fields) -> Envelope:
    if type(fields.version) is int and fields.version > VERSION:
        raise Refusal("newer_version", f"version is {fields.version}; this service reads {VERSION}")
    if fields.version != VERSION:
        raise _wrong("version", fields.version, f"{VERSION}, or absent")
    if not is_feed_name(fields.feed):
        raise _wrong("feed", fields.feed, f"text of 1 to {MAX_FEED_NAME} printable characters")
    if fields.end is not None and not isinstance(fields.end, bool):
        raise _wrong("end", fields.end, "true or false")
    bodies = [body for body in (fields.detections, fields.columns) if body != Raw(b"null")]
    if fields.end and not bodies:
        return Envelope(fields.feed, True, 0, 0.0, None, False)
    if len(bodies) != 1:
        raise Refusal("bad_message", "a frame must have either detections or columns; an empty list will do")
    number, time = _number(fields.frame), _seconds(fields.time)
    return Envelope(fields.feed, bool(fields.end), number, time, bodies[0], bodies[0] is fields.columns)


def _number(frame: Any) -> int:
    with suppress(msgspec.ValidationError):
        if abs(number := msgspec.convert(frame, int, strict=False)) < 2**63:
            return number
    raise _wrong("frame", frame, "a whole number")


def _seconds(time: Any) -> float:
    try:
        seconds = msgspec.convert(time, float, strict=False)
    except msgspec.ValidationError:
        try:
            seconds = seconds_of(time[:100] if isinstance(time, str) else "")
        except (ValueError, OverflowError):
            raise _wrong("time", time, "seconds, or ISO 8601 such as 2026-05-01T12:00:00.5Z") from None
    if not abs(seconds) <= MAX_EPOCH_S:
        raise Refusal("wild_time", f"time is {seconds:.15g}; it must be in seconds, not milliseconds or less")
    return seconds


def _wrong(field: str, value: Any, wanted: str) -> Refusal:
    found = "missing" if value is None else repr(value)[:80]
    return Refusal("bad_message", f"{field} is {found}; it must be {wanted}")


def _read_rows(body: Raw) -> RawDetections:
    rows: list[_Row] = _each(body, _Row, _Row)
    ids = [row.id for row in rows]
    degrees = _pairs([row.lon for row in rows], [row.lat for row in rows])
    in_degrees = int(np.isfinite(degrees[:, 0]).sum())
    if 2 * in_degrees > len(rows):
        return RawDetections(degrees, ids, True)
    metres = _pairs([row.x for row in rows], [row.y for row in rows])
    in_metres = int(np.isfinite(metres[:, 0]).sum())
    if in_degrees > in_metres:
        return RawDetections(degrees, ids, True)
    return RawDetections(metres, ids, False if in_metres else None)


def _read_columns(body: Raw) -> RawDetections:
    columns, absent = msgspec.json.decode(body, type=_Columns), Raw(b"null")
    lonlat = columns.lon != absent
    axes = (columns.lon, columns.lat) if lonlat else (columns.x, columns.y)
    if absent in axes:
        raise Refusal("bad_message", "columns must hold lon and lat, or x and y")
    first, second = (_each(axis, float | None, lambda: None) for axis in axes)
    ids = [None] * len(first) if columns.id == absent else _each(columns.id, str | int | None, lambda: None)
    if not len(first) == len(second) == len(ids):
        raise Refusal("bad_message", f"columns have {len(first)}, {len(second)} and {len(ids)} entries")
    return RawDetections(_pairs(first, second), ids, lonlat)


def _each(body: Raw, kind: Any, blank: Callable[[], Any]) -> list[Any]:
    """A list, with a blank for each entry of the wrong kind."""
    with suppress(*_UNREADABLE):
        return msgspec.json.decode(body, type=list[kind], strict=False)
    decode = msgspec.json.Decoder(kind, strict=False).decode
    entries = msgspec.json.decode(body, type=list[Raw])
    for place, entry in enumerate(entries):
        try:
            entries[place] = decode(entry)
        except _UNREADABLE:
            entries[place] = blank()
    return entries


def _pairs(first: list[Any], second: list[Any]) -> Floats:
    return np.column_stack((np.array(first, np.float64), np.array(second, np.float64)))
