"""Frame messages. The envelope is read at once, to route and order it, and the detections in their turn."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Raw, defstruct

from spaam_core.data.columns import ATTRIBUTES, kept_name
from spaam_core.data.frames import Frame
from spaam_core.data.mistakes import MAX_EPOCH_S
from spaam_core.formats.messages import MAX_TEXT
from spaam_core.formats.table.dates import seconds_of
from spaam_core.georeference.cameras import MAX_CAMERAS
from spaam_core.georeference.fields import FIELDS
from spaam_stream.messages import arrow
from spaam_stream.messages.forms import encode_json
from spaam_stream.messages.types import VERSION, Reason

MAX_FEED_NAME = 128
MAX_DEPTH = 32
ABSENT = Raw(b"null")
# Per allowed detection: room for unknown fields, yet a bound on the memory that decoding takes.
_MAX_VALUES = 16
_MAX_BRACKETS = 8
_SPARE_DETECTIONS = 1000

_ALL_BUT_MARKS = bytes(set(range(256)) - set(b"[]{},"))
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?')
# Not JSON, but what Python's json module and others write.
_NOT_A_NUMBER = re.compile(rb"(?<=[:,\[\s])(?:NaN|-?Infinity)(?=\s*+[,}\]])")
UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError)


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


# JSON that is still to be read, or Arrow's columns.
Body = Raw | dict[str, Any]


class Envelope(NamedTuple):
    feed: str
    end: bool
    number: int
    time: float
    body: Body | None  # None in a message that only ends its feed
    columnar: bool
    camera: str | None = None  # set in a message that is one part of a frame
    cameras: int = 0  # how many parts there are, if it says
    others: Mapping[str, Raw] = {}  # the fields that are read with the detections


_LATER = ("keep", *FIELDS)  # These are left unparsed until the detections are read.
_Fields: Any = defstruct(
    "_Fields",
    [("version", Any, VERSION), ("end", Any, False)]
    + [(name, Any, None) for name in ("feed", "frame", "time", "camera", "cameras")]
    + [(name, Raw, ABSENT) for name in ("detections", "columns", *_LATER)],
)


def encode_frame(
    feed: str, frame: Frame, lonlat: bool, camera: str | None = None, cameras: int = 0, form: str = "json"
) -> bytes:
    """In the columnar form. With `camera`, it is one of a frame's `cameras` parts."""
    columns = dict(zip(("lon", "lat") if lonlat else ("x", "y"), frame.positions.T, strict=True))
    columns["id"] = frame.ids
    message: dict[str, Any] = {"version": VERSION, "feed": feed, "frame": frame.number, "time": frame.time}
    for name, values in frame.attributes.items():
        if name not in ATTRIBUTES and not name.startswith("feature_"):
            message.setdefault("keep", []).append(name := kept_name(name))
        if name != "camera" or camera is None:
            columns[name] = values
    if camera is not None:
        message |= {"camera": camera, "cameras": cameras}
    if frame.footprint is not None:
        message["footprint"] = frame.footprint.tolist()
    if form == "json":
        return encode_json(message | {"columns": columns})
    return arrow.pack(encode_json(message), {name: arrow.as_column(each) for name, each in columns.items()})


def encode_end(feed: str) -> bytes:
    return msgspec.json.encode({"version": VERSION, "feed": feed, "end": True})


def is_feed_name(name: object) -> bool:
    return isinstance(name, str) and 0 < len(name) <= MAX_FEED_NAME and name.isprintable()


def open_envelope(value: bytes | None, max_bytes: int, max_detections: int) -> Envelope:
    if value is None:
        raise Refusal("tombstone", 'the message has no value; to end a feed, send {"feed": ..., "end": true}')
    if len(value) > max_bytes:
        raise Refusal("too_large", f"the message has {len(value)} bytes; max_message_bytes is {max_bytes}")
    head, columns = _unpack(value) if arrow.is_arrow(value) else (value, {})
    _check_shape(head, max_detections)
    fields = _read_fields(head)
    feed = fields.feed if is_feed_name(fields.feed) else None
    try:
        _check_size(columns, max_detections)
        return _checked(fields, columns)
    except Refusal as refusal:
        refusal.feed = feed
        raise


def _unpack(value: bytes) -> tuple[bytes, dict[str, Any]]:
    try:
        head, columns = arrow.unpack(value)
        return (head, columns) if head else arrow.head_in_columns(columns, MAX_TEXT)
    except arrow.BadArrow as error:
        raise Refusal("bad_message", f"the message cannot be read as an Arrow stream: {error}") from None


def _check_size(columns: dict[str, Any], max_detections: int) -> None:
    """A column may take no bytes, or share those of another."""
    if sum(map(len, columns.values())) > _MAX_VALUES * (max_detections + _SPARE_DETECTIONS):
        raise _too_many_values(max_detections)


def _too_many_values(max_detections: int) -> Refusal:
    detail = f"the message holds too many values; max_detections is {max_detections}"
    return Refusal("too_many_detections", detail)


def _check_shape(value: bytes, max_detections: int) -> None:
    """Judge by punctuation alone, before anything is built."""
    marks = value.translate(None, _ALL_BUT_MARKS)
    steps = marks.translate(_DEPTH_STEPS, b",")
    allowance = max_detections + _SPARE_DETECTIONS
    most = _MAX_BRACKETS * allowance
    if _depth(steps[:most]) > MAX_DEPTH and value.count(b'"') <= 2 * _MAX_VALUES * allowance:
        outside_strings = _STRING.sub(b"", value).translate(_DEPTH_STEPS, _ALL_BUT_MARKS + b",")
        if _depth(outside_strings[:most]) > MAX_DEPTH:
            raise Refusal("too_deep", f"lists and objects are nested more than {MAX_DEPTH} deep")
    if len(steps) > most or len(marks) - len(steps) > _MAX_VALUES * allowance:
        raise _too_many_values(max_detections)


def _depth(steps: bytes) -> int:
    return int(np.frombuffer(steps, np.int8).cumsum(dtype=np.int32).max(initial=0))


def _read_fields(value: bytes) -> _Fields:
    value = value.removeprefix(b"\xef\xbb\xbf")
    try:
        with suppress(*UNREADABLE):
            return msgspec.json.decode(value, type=_Fields)
        return msgspec.json.decode(_NOT_A_NUMBER.sub(b"null", value), type=_Fields)
    except RecursionError:
        raise Refusal("too_deep", f"lists and objects are nested more than {MAX_DEPTH} deep") from None
    except msgspec.ValidationError as error:
        raise Refusal("bad_message", f"the message must be one JSON object: {error}") from None
    except UNREADABLE as error:
        raise Refusal("bad_json", f"the message must be JSON in UTF-8, or an Arrow stream: {error}") from None


def _checked(fields: _Fields, columns: dict[str, Any]) -> Envelope:
    if type(fields.version) is int and fields.version > VERSION:
        raise Refusal("newer_version", f"version is {fields.version}; this service reads {VERSION}")
    if fields.version != VERSION:
        raise _wrong("version", fields.version, f"{VERSION}, or absent")
    if not is_feed_name(fields.feed):
        raise _wrong("feed", fields.feed, f"text of 1 to {MAX_FEED_NAME} printable characters")
    if fields.end is not None and not isinstance(fields.end, bool):
        raise _wrong("end", fields.end, "true or false")
    bodies: list[Body] = [body for body in (fields.detections, fields.columns) if body != ABSENT]
    bodies += [columns] if columns else []
    if fields.end and not bodies:
        return Envelope(fields.feed, True, 0, 0.0, None, False)
    if len(bodies) != 1:
        raise Refusal("bad_message", "a frame must have either detections or columns; an empty list will do")
    number, time = _number(fields.frame), _seconds(fields.time)
    others = {name: raw for name in _LATER if (raw := getattr(fields, name)) != ABSENT}
    columnar = bodies[0] is not fields.detections
    return Envelope(fields.feed, bool(fields.end), number, time, bodies[0], columnar, *_part(fields), others)


def _part(fields: _Fields) -> tuple[str | None, int]:
    """A `camera` that is no name, such as a lens's calibration, is somebody else's field."""
    if type(fields.camera) not in (str, int):
        return None, 0
    if len(camera := str(fields.camera)) > MAX_TEXT:
        raise _wrong("camera", camera, f"at most {MAX_TEXT} characters")
    is_count = type(fields.cameras) is int and 1 <= fields.cameras <= MAX_CAMERAS
    if fields.cameras is not None and not is_count:
        raise _wrong("cameras", fields.cameras, f"the number of the frame's parts, from 1 to {MAX_CAMERAS}")
    return camera, fields.cameras or 0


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
