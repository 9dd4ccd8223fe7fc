"""The detections of a frame message: points or boxes, on the ground or in pixels, with their attributes."""

import re
from contextlib import suppress
from functools import lru_cache
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Raw

from spaam_core.data.arrays import TEXT, Arrays, Flags, Floats
from spaam_core.data.columns import kept_name
from spaam_core.data.errors import InputError
from spaam_core.data.mistakes import COARSE_DEGREES
from spaam_core.formats.messages import MAX_TEXT, Fields, as_cells, read_message
from spaam_core.formats.table.arrow import from_numpy, to_numpy, to_texts
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.box_cells import with_box_columns
from spaam_core.formats.table.columns import BOX_CELLS, CLIP_ROLES, DETECTION_ROLES, KEPT, TWIN, unit_of
from spaam_core.georeference.boxes import Boxes, boxes_beside, sides_among, standing_pixels
from spaam_core.georeference.fields import stray_geometry, view_of
from spaam_core.georeference.terrain import Terrain
from spaam_core.georeference.views import View
from spaam_stream.messages import arrow
from spaam_stream.messages.frames import UNREADABLE, Envelope, Refusal

MAX_FEATURES = 256
# The envelope has the frame's own fields. A detection's `id` wins over other names for it.
_ROLES = {
    role: ("id", *names) if role == "detection_id" else names
    for role, names in DETECTION_ROLES.items()
    if role not in ("frame", "time", "date", *CLIP_ROLES)
}
_AXES = {True: ("lon", "lat"), False: ("x", "y")}
_NO_METRES = ("px", "ft", "km")
_SIDES = ("left", "top", "right", "bottom", "width", "height")
# The usual fields of a row, with the types under which it is decoded straight into columns.
_USUAL: dict[str, Any] = {"id": Any, "class": Any, "camera": Any}
_USUAL |= dict.fromkeys(("lon", "lat", "x", "y", "x1", "y1", "x2", "y2", "score", *_SIDES), float)
_FIRST_ROW = re.compile(rb"\[\s*(\{[^{}]{1,2000}\})")


class RawDetections(NamedTuple):
    """On the ground, and otherwise as they were sent. A missing position is NaN, and a missing id None."""

    positions: Floats
    ids: list[Any]
    lonlat: bool | None  # None if there are no positions to tell by
    attributes: Arrays
    view: View
    misses_m: Floats | None  # of its control points
    in_sky: Flags  # the pixels beyond the horizon
    unread: list[str]  # the optional fields in which a value is taken as missing, since it is of no use
    doubts: list[str]  # what may be wrong with the positions


def read_detections(envelope: Envelope, max_detections: int, terrain: Terrain | None = None) -> RawDetections:
    """The detections of a message that is a frame. `Refusal` says why none of them can be used."""
    others = {name: _parsed(value, name) for name, value in envelope.others.items()}
    try:
        fields = read_message(_body(envelope) | {"keep": others.get("keep")}, _ROLES)
    except InputError as error:
        raise Refusal("bad_message", str(error)) from None
    if fields.length > max_detections:
        raise Refusal(
            "too_many_detections", f"the frame has {fields.length}; max_detections is {max_detections}"
        )
    if (features := sum(role.startswith("feature_") for role in fields.values)) > MAX_FEATURES:
        raise Refusal("bad_message", f"detections have {features} features; the most is {MAX_FEATURES}")
    batch, unread = _batch(fields)
    positions, lonlat = _points(batch, envelope.columnar)
    ids, attributes = _ids(fields), _attributes(batch, unread)
    if envelope.camera:
        attributes["camera"] = np.full(len(ids), envelope.camera, TEXT)
    sides: Arrays = {name: attributes.pop(name) for name in _SIDES if name in attributes}
    if lonlat is None and (names := sides_among(sides)):
        boxes = Boxes.of(names, sides.__getitem__)
        positions, lonlat = np.where(boxes.size >= 0, boxes.centre, np.nan), False
    try:
        view, misses_m, doubt = view_of(others, bool(lonlat) if ids else None, terrain)
        attributes |= boxes_beside(positions, sides, sides.__getitem__, view.matrix is not None)
        pixels = positions
        if view.matrix is not None:
            lonlat, doubt = view.plane is not None, view.doubt(pixels)
            positions = view.to_ground(standing_pixels(pixels, attributes, view, view.box_anchor))
        elif not lonlat:
            doubt = doubt or stray_geometry(fields.names)
            if unit_of(name := batch.headers.get("x") or batch.headers.get("left", "")) in _NO_METRES:
                raise InputError(f"{name} is not in metres; send a homography with it, or metres")
    except InputError as error:
        raise Refusal("wrong_coordinates", str(error)) from None
    in_sky = np.isfinite(pixels[:, 0] + pixels[:, 1]) & np.isnan(positions[:, 0])
    doubts = [doubt] if doubt and ids else []
    if batch.has_coarse_degrees:
        doubts.append(COARSE_DEGREES)
    return RawDetections(positions, ids, lonlat, attributes, view, misses_m, in_sky, unread, doubts)


def _body(envelope: Envelope) -> dict[str, Any]:
    """The message's `detections` or `columns`. Rows of the usual fields need no dict each, which is slow."""
    body: Any = envelope.body
    if isinstance(body, dict):
        return {"columns": body}
    if not envelope.columnar and (first := _FIRST_ROW.match(memoryview(body))):
        with suppress(*UNREADABLE, RecursionError):
            names = tuple(msgspec.json.decode(first[1]))
            if _USUAL.keys() >= set(names) and {"lon", "x", "x1", "left"} & set(names):
                rows = _row_decoder(names).decode(body)
                return {"columns": {name: _column(rows, name) for name in names}}
    key = "columns" if envelope.columnar else "detections"
    return {key: _parsed(body, key, lenient_depth=2)}


@lru_cache(32)
def _row_decoder(names: tuple[str, ...]) -> msgspec.json.Decoder:
    fields = [(name, _USUAL[name]) for name in names]
    row: Any = msgspec.defstruct("Row", fields, gc=False, forbid_unknown_fields=True)
    return msgspec.json.Decoder(list[row])


def _column(rows: list[Any], name: str) -> list[Any] | pa.Array:
    values = map(attrgetter(name), rows)
    return from_numpy(np.fromiter(values, float, len(rows))) if _USUAL[name] is float else list(values)


def _parsed(text: Any, name: str, lenient_depth: int = 0) -> Any:
    """Within `lenient_depth` levels, a value that cannot be read, such as 1e999, costs only itself."""
    try:
        return msgspec.json.decode(text)
    except (*UNREADABLE, RecursionError) as error:
        if not lenient_depth:
            raise Refusal("bad_message", f"{name} cannot be read: {error}") from None

    def part(text: Raw) -> Any:
        with suppress(Refusal, *UNREADABLE):
            return _parsed(text, name, lenient_depth - 1)
        return []  # which is no value of any field

    parts = msgspec.json.decode(text, type=list[Raw] | dict[str, Raw])
    return list(map(part, parts)) if isinstance(parts, list) else {key: part(parts[key]) for key in parts}


def _batch(fields: Fields) -> tuple[Batch, list[str]]:
    """All fields but the ids as cells, and the names of those in which values are of no use."""
    cells, unread = {}, list(fields.ragged)
    for role, values in fields.values.items():
        name = fields.headers[role]
        if role == "detection_id" or role.startswith(TWIN):
            continue
        if isinstance(values, list):
            cells[role] = as_cells(role, values)
            unread += [name] * (_is_text(role) and cells[role].null_count > values.count(None))
            continue
        try:
            if role in BOX_CELLS:
                cells[role] = arrow.read_boxes(values)
            elif _is_text(role):
                cells[role] = arrow.read_labels(values, MAX_TEXT)
            else:
                cells[role] = arrow.read_numbers(values)
        except arrow.BadArrow as error:
            if role in (*_AXES[True], *_AXES[False], "left"):
                raise Refusal("bad_message", f"the column {name} cannot be read: {error}") from None
            cells[role] = pa.nulls(fields.length, pa.string())
            unread.append(name)
    return with_box_columns(Batch("", cells, fields.headers, fields.names, np.arange(fields.length))), unread


def _points(batch: Batch, columnar: bool) -> tuple[Floats, bool | None]:
    """The kind of position that most detections have, and whether it is lon and lat, or None."""
    kinds = [lonlat for lonlat, axes in _AXES.items() if all(role in batch for role in axes)]
    if not kinds and columnar and not sides_among(batch) and (len(batch) or "box" not in batch):
        raise Refusal("bad_message", "columns must hold lon and lat, or x and y, or x1, y1, x2 and y2")
    # Beside a position under the schema's own names, a `latitude` or a `cx` is somebody else's field.
    if any(batch.headers.get(role) in ("lon", "x", "x1", "left") for role in ("lon", "x", "left")):
        kinds = [lonlat for lonlat in kinds if batch.headers[_AXES[lonlat][0]] == _AXES[lonlat][0]]
    found = {kind: np.column_stack([batch.usable_numbers(role)[0] for role in _AXES[kind]]) for kind in kinds}
    counts = {kind: int(np.isfinite(positions[:, 0]).sum()) for kind, positions in found.items()}
    if any(counts.values()) or (columnar and kinds):
        lonlat = max(kinds, key=counts.__getitem__)
        return found[lonlat], lonlat
    return np.full((len(batch), 2), np.nan), None


def _ids(fields: Fields) -> list[Any]:
    ids = fields.values.get("detection_id", [None] * fields.length)
    if isinstance(ids, list):
        return ids
    try:
        labels = arrow.read_labels(ids, MAX_TEXT).to_pylist()
        return msgspec.convert(labels, list[str | int | None], strict=False)
    except (arrow.BadArrow, msgspec.ValidationError) as error:
        raise Refusal("bad_message", f"the column id must hold text or whole numbers: {error}") from None


def _attributes(batch: Batch, unread: list[str]) -> Arrays:
    """Adds to `unread` the fields in which a value is taken as missing."""
    attributes: Arrays = {}
    for role in batch.cells:
        name, lost = batch.headers[role], False
        if _is_text(role):
            is_kept = role.startswith(KEPT)
            cells = batch.texts(role) if is_kept else batch.ids(role)
            too_long = to_numpy(pc.utf8_length(cells)) > MAX_TEXT
            texts = attributes[kept_name(name) if is_kept else role] = to_texts(cells)
            texts[too_long], lost = "", bool(too_long.any())
        elif role == "score" or role in _SIDES or role.startswith("feature_"):
            values, complaint = batch.usable_numbers(role)
            attributes[name if name.startswith("feature_") else role], lost = values, bool(complaint)
        unread += [name] * (lost and name not in unread)
    unread.sort(key=batch.all_headers.index)
    return attributes


def _is_text(role: str) -> bool:
    return role in ("class", "camera") or role.startswith(KEPT)
