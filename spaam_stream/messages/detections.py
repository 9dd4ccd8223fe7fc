"""The detections of a frame message: points or boxes, on the ground or in pixels, with their attributes."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Raw, Struct

from spaam_core.data.arrays import TEXT, Arrays, Flags, Floats, Texts
from spaam_core.data.columns import kept_name
from spaam_core.data.errors import InputError
from spaam_core.georeference.boxes import Boxes, sides_among
from spaam_core.georeference.fields import Described, view_of
from spaam_core.georeference.views import View
from spaam_stream.messages import arrow
from spaam_stream.messages.frames import ABSENT, MAX_TEXT, UNREADABLE, Envelope, Refusal

MAX_FEATURES = 256
MAX_KEPT = 32
_SIDES = {"x1": "left", "y1": "top", "x2": "right", "y2": "bottom"}
_NUMBERS = ("score", "left", "top", "width", "height", *_SIDES)
_TEXTS = ("class", "camera")

Columns = dict[str, Any]  # each a list of anything, or an array of numbers
Read = tuple[Floats, list[Any], bool | None, Columns]  # positions, ids, whether they are lon and lat


class RawDetections(NamedTuple):
    """On the ground, and otherwise as they were sent. A missing position is NaN, and a missing id None."""

    positions: Floats
    ids: list[Any]
    lonlat: bool | None  # None if there are no positions to tell by
    attributes: Arrays
    geometry: Described
    in_sky: Flags  # the pixels beyond the horizon
    unread: list[str]  # the optional fields in which a value is taken as missing, since it is of no use


class _Row(Struct, gc=False):
    id: str | int | None = None
    lon: float | None = None
    lat: float | None = None
    x: float | None = None
    y: float | None = None


class _UsualRow(_Row, gc=False, forbid_unknown_fields=True):
    score: float | None = None


def read_detections(envelope: Envelope, max_detections: int) -> RawDetections:
    try:
        others = {name: msgspec.json.decode(value) for name, value in envelope.others.items()}
    except (*UNREADABLE, RecursionError) as error:
        raise Refusal("bad_message", f"one of {', '.join(envelope.others)} cannot be read: {error}") from None
    kept = others.get("keep", [])
    if not isinstance(kept, list) or len(kept) > MAX_KEPT or not all(_is_name(name) for name in kept):
        raise Refusal(
            "bad_message", f"keep is {repr(kept)[:80]}; it must list up to {MAX_KEPT} names of fields"
        )
    try:
        positions, ids, lonlat, columns = _read_body(envelope, kept)
    except (*UNREADABLE, RecursionError) as error:
        wanted = "columns must be an object of lists" if envelope.columnar else "detections must be a list"
        raise Refusal("bad_message", f"{wanted}: {error}") from None
    if len(ids) > max_detections:
        raise Refusal("too_many_detections", f"the frame has {len(ids)}; max_detections is {max_detections}")
    attributes, unread = _attributes(columns, kept)
    if envelope.camera:
        attributes["camera"] = np.full(len(ids), envelope.camera, TEXT)
    geometry = _geometry(others, bool(lonlat), len(ids)) if others else Described(View())
    view = geometry.view
    sides: Arrays = {
        name: attributes.pop(name)
        for name in ("left", "top", "right", "bottom", "width", "height")
        if name in attributes
    }
    if names := sides_among(sides):
        boxes = Boxes.of(names, sides.__getitem__)
        attributes |= boxes.attributes
        if lonlat is None:
            positions, lonlat = np.where(boxes.size >= 0, boxes.centre, np.nan), False
    elif "width" in sides and "height" in sides:
        size = np.column_stack((sides["width"], sides["height"]))
        drawn = Boxes.around(positions, size).attributes
        attributes |= (
            drawn if view.matrix is not None else {name: drawn[name] for name in ("width", "height")}
        )
    in_sky = np.zeros(len(ids), bool)
    if view.matrix is not None:
        pixels, positions, lonlat = positions, view.to_ground(positions), view.plane is not None
        in_sky = np.isfinite(pixels).all(axis=1) & np.isnan(positions[:, 0])
    return RawDetections(positions, ids, lonlat, attributes, geometry, in_sky, unread)


def _geometry(fields: dict[str, Any], lonlat: bool, count: int) -> Described:
    try:
        return view_of(fields, lonlat)
    except InputError as error:
        # Without detections, nothing tells whether these fields place pixels or come with lon and lat.
        if not count and not fields.keys() & {"homography", "world_file", "control_points"}:
            with suppress(InputError):
                return view_of(fields, lonlat=True)
        raise Refusal("wrong_coordinates", str(error)) from None


def _read_body(envelope: Envelope, kept: list[str]) -> Read:
    assert envelope.body is not None
    if isinstance(envelope.body, dict):
        return _read_columns(_ArrowColumns(envelope.body), kept)
    if envelope.columnar:
        return _read_columns(_JsonColumns(envelope.body), kept)
    return _read_rows(envelope.body, kept)


def _read_rows(body: Raw, kept: list[str]) -> Read:
    rows: list[Any]
    try:
        rows = msgspec.json.decode(body, type=list[_UsualRow], strict=False)
        scores = _floats([row.score for row in rows])
        columns: Columns = {} if np.isnan(scores).all() else {"score": scores}
    except UNREADABLE:
        rows, whole = _each(body, _Row, _Row), _each(body, dict[str, Any], dict)
        columns = {name: [row.get(name) for row in whole] for name in _wanted(set().union(*whole), kept)}
    ids = [row.id for row in rows]
    degrees = _pairs([row.lon for row in rows], [row.lat for row in rows])
    in_degrees = int(np.isfinite(degrees[:, 0]).sum())
    if 2 * in_degrees > len(rows):
        return degrees, ids, True, columns
    metres = _pairs([row.x for row in rows], [row.y for row in rows])
    in_metres = int(np.isfinite(metres[:, 0]).sum())
    if in_degrees > in_metres:
        return degrees, ids, True, columns
    return metres, ids, False if in_metres else None, columns


class _JsonColumns(dict[str, Raw]):
    def __init__(self, body: Raw) -> None:
        columns = msgspec.json.decode(body, type=dict[str, Raw])
        super().__init__({name: raw for name, raw in columns.items() if raw != ABSENT})

    def coordinates(self, name: str) -> Any:
        return _each(self[name], float | None, lambda: None)

    def ids(self) -> list[Any]:
        return _each(self["id"], str | int | None, lambda: None)

    def optional(self, name: str) -> Any:
        return _each(self[name], Any, lambda: ...)


class _ArrowColumns(dict[str, Any]):
    def coordinates(self, name: str) -> Any:
        try:
            return arrow.read_numbers(self[name])
        except arrow.BadArrow as error:
            raise Refusal("bad_message", f"the column {name} cannot be read: {error}") from None

    def ids(self) -> list[Any]:
        try:
            labels = arrow.read_labels(self["id"], MAX_TEXT)
            return msgspec.convert(labels, list[str | int | None], strict=False)
        except (arrow.BadArrow, msgspec.ValidationError) as error:
            raise Refusal("bad_message", f"the column id must hold text or whole numbers: {error}") from None

    def optional(self, name: str) -> Any:
        return arrow.read_numbers(self[name]) if _is_number(name) else arrow.read_labels(self[name], MAX_TEXT)


def _read_columns(given: _JsonColumns | _ArrowColumns, kept: list[str]) -> Read:
    lonlat = True if "lon" in given else False if "x" in given else None
    axes = ("lon", "lat") if lonlat else ("x", "y")
    if lonlat is None and sides_among({_SIDES.get(name, name) for name in given}):
        first = second = [None] * len(given.coordinates("x1" if "x1" in given else "left"))
    elif all(axis in given for axis in axes):
        first, second = map(given.coordinates, axes)
    else:
        raise Refusal("bad_message", "columns must hold lon and lat, or x and y, or x1, y1, x2 and y2")
    ids = given.ids() if "id" in given else [None] * len(first)
    if not len(first) == len(second) == len(ids):
        raise Refusal("bad_message", f"columns have {len(first)}, {len(second)} and {len(ids)} entries")
    columns = {}
    for name in _wanted(given, kept):
        columns[name] = [...] * len(ids)  # which is no value of any kind
        with suppress(*UNREADABLE, arrow.BadArrow):
            if len(values := given.optional(name)) == len(ids):
                columns[name] = values
    return _pairs(first, second), ids, lonlat, columns


def _wanted(names: Iterable[str], kept: list[str]) -> list[str]:
    features = sorted(name for name in names if name.startswith("feature_") and _is_name(name))
    if len(features) > MAX_FEATURES:
        raise Refusal("bad_message", f"detections have {len(features)} features; the most is {MAX_FEATURES}")
    return [name for name in dict.fromkeys((*_NUMBERS, *_TEXTS, *features, *kept)) if name in names]


def _attributes(columns: Columns, kept: list[str]) -> tuple[Arrays, list[str]]:
    attributes: Arrays = {}
    unread = []
    for name, values in columns.items():
        column: Any
        if isinstance(values, np.ndarray):
            attributes[_SIDES.get(name, name)] = np.where(np.isinf(values), np.nan, values)
            lost = bool(np.isinf(values).any())
        elif _is_number(name):
            column = attributes[_SIDES.get(name, name)] = _numbers(values)
            lost = int(np.isnan(column).sum()) > values.count(None)
        else:
            column = attributes[name if name in _TEXTS else kept_name(name)] = _texts(values)
            lost = int((column == "").sum()) > values.count(None) + values.count("")
        unread += [name] * lost
    return attributes, unread


def _is_number(name: str) -> bool:
    return name in _NUMBERS or name.startswith("feature_")


def _numbers(values: list[Any]) -> Floats:
    def number(value: Any) -> float | None:
        with suppress(msgspec.ValidationError):
            return msgspec.convert(value, float, strict=False)
        return None

    try:
        found = np.array(msgspec.convert(values, list[float | None], strict=False), np.float64)
    except msgspec.ValidationError:
        found = np.array(list(map(number, values)), np.float64)
    return np.where(np.isfinite(found), found, np.nan)


def _texts(values: list[Any]) -> Texts:
    texts = [
        value
        if type(value) is str
        else str(value).removesuffix(".0").lower()
        if isinstance(value, int | float)
        else ""
        for value in values
    ]
    return np.array([text if len(text) <= MAX_TEXT else "" for text in texts], TEXT)


def _is_name(name: Any) -> bool:
    return isinstance(name, str) and 0 < len(name) <= MAX_TEXT


def _each(body: Raw, kind: Any, blank: Callable[[], Any]) -> list[Any]:
    """A list, with a blank for each entry of the wrong kind."""
    with suppress(*UNREADABLE):
        return msgspec.json.decode(body, type=list[kind], strict=False)
    decode = msgspec.json.Decoder(kind, strict=False).decode
    entries = msgspec.json.decode(body, type=list[Raw])
    for place, entry in enumerate(entries):
        try:
            entries[place] = decode(entry)
        except UNREADABLE:
            entries[place] = blank()
    return entries


def _pairs(first: Any, second: Any) -> Floats:
    return np.column_stack((_floats(first), _floats(second)))


def _floats(values: Any) -> Floats:
    """None becomes NaN."""
    return values if isinstance(values, np.ndarray) else np.fromiter(values, np.float64, len(values))
