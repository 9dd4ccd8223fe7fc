"""Decodes the detections of frame messages, for JSON Lines files and for the service alike.

It finds each field's role as a table's header would, and gives the fields as a table's cells.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa

from spaam_core.data.errors import InputError
from spaam_core.formats.files.limits import MAX_COLUMNS
from spaam_core.formats.table.columns import BOX_CELLS, KEPT, Roles, is_spare, match_columns

MAX_TEXT = 128  # characters of a field's name, and in the service of a class, a camera or a kept field
MAX_KEPT = 32
# The roles that the frame's own fields fill for all its detections. Its `lat` or `width` is the sensor's.
_OF_THE_FRAME = ("frame", "time", "date", "camera", "clip", "source")
# The fields of the message's schema keep their roles, whatever `keep` says. The first come back anyway.
_RETURNED = ("score", "class", "camera", "width", "height", "left", "top", "x1", "y1", "x2", "y2")
_DOCUMENTED = (*_RETURNED, "id", "x", "y", "lon", "lat")


class Fields(NamedTuple):
    """The fields of some detections. `values` are lists or Arrow arrays, and are by role, like `headers`."""

    length: int
    values: dict[str, Any]
    headers: dict[str, str]
    names: list[str]  # all that there are, with a role or not
    ragged: tuple[str, ...] = ()  # optional columns that are left out, since their length is wrong


def read_rows(rows: Sequence[Mapping[str, Any]], roles: Roles, kept: Sequence[str] = ()) -> Fields:
    """The fields of objects that are one detection each. Those named in `kept` are only carried."""
    names = _names_in(rows)
    for name in [name for name in names if name in ("box", "bbox")]:  # Ultralytics nests the corners.
        if any(isinstance(row.get(name), dict) for row in rows):
            rows = [{**row[name], **row} if isinstance(row.get(name), dict) else row for row in rows]
            names = [other for other in _names_in(rows) if other != name]
    fields = _by_role(names, lambda name: [row.get(name) for row in rows], roles, kept)
    return fields._replace(length=len(rows))


def read_message(message: Mapping[str, Any], roles: Roles) -> Fields:
    """The fields of a message's `detections` or `columns`. `InputError` says why there are none to read."""
    kept = message.get("keep")
    kept = [] if kept is None else kept
    if not isinstance(kept, list) or len(kept) > MAX_KEPT or not all(map(_is_name, kept)):
        raise InputError(f"keep is {kept!r:.80}; it must list up to {MAX_KEPT} names of fields")
    if message.get("columns") is not None:
        return _read_columns(message["columns"], roles, kept)
    if not isinstance(rows := message.get("detections"), list):
        raise InputError(f"detections must be a list, and is {rows!r:.60}")
    # What is no object gets an id and no position, which makes it a bad row.
    if set(map(type, rows)) - {dict}:
        rows = [row if isinstance(row, dict) else {"id": [row]} for row in rows]
    return read_rows(rows, roles, kept)


def with_frame(fields: Fields, message: Mapping[str, Any], roles: Roles) -> Fields:
    """With the message's own number, time and camera in each row. An empty frame gets one row for them."""
    length = max(fields.length, 1)
    # A `camera` that is no name, such as a lens's calibration, is somebody else's field.
    plain = {name: value for name, value in message.items() if isinstance(value, str | int | float)}
    own = read_rows([plain], {r: roles[r] for r in roles if r in _OF_THE_FRAME or r.startswith(KEPT)})
    values = dict(fields.values) if fields.length else {role: [None] for role in fields.values}
    for role, value in own.values.items():
        if role in _OF_THE_FRAME or role not in values:
            values[role] = value * length
    return Fields(length, values, fields.headers | own.headers, own.names + fields.names, fields.ragged)


def as_cells(role: str, values: list[Any]) -> pa.Array:
    """JSON values as a column: of numbers if they all are, and else of text. A class cannot be a list."""
    kinds = set(map(type, values)) - {type(None)}
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        if kinds <= {str}:
            return pa.array(values, pa.string())
        if kinds <= {int, float}:
            return pa.array(values, pa.int64() if kinds == {int} else pa.float64())
    absent = (type(None), list, dict) if role in ("class", "camera") else type(None)
    return pa.array([None if isinstance(value, absent) else _as_text(value) for value in values], pa.string())


def _as_text(value: Any) -> bytes:
    return str(value).lower().encode() if isinstance(value, bool) else str(value).encode(errors="replace")


def _read_columns(columns: Any, roles: Roles, kept: list[str]) -> Fields:
    if not isinstance(columns, dict):
        raise InputError(f"columns must be an object of lists, and is {columns!r:.60}")
    fields = _by_role([name for name in columns if columns[name] is not None], columns.get, roles, kept)
    lengths = {role: len(v) if isinstance(v, list | pa.Array) else -1 for role, v in fields.values.items()}
    needed = [role for role in lengths if not is_spare(role)]
    if not {"x", "lon"} & set(needed):
        needed += [role for role in lengths if role == "left" or role in BOX_CELLS]
    length = max((lengths[role] for role in needed), default=0)
    if length < 0 or any(lengths[role] != length for role in needed):
        found = (f"{fields.headers[r]} has {lengths[r] if lengths[r] >= 0 else 'no list'}" for r in needed)
        raise InputError(f"columns must be lists of one length, but {', '.join(found)}")
    values = {role: column for role, column in fields.values.items() if lengths[role] == length}
    ragged = tuple(fields.headers[role] for role in lengths if role not in values)
    return Fields(length, values, fields.headers, fields.names, ragged)


def _by_role(names: list[str], column: Callable[[str], Any], roles: Roles, kept: Sequence[str]) -> Fields:
    if len(names) > MAX_COLUMNS:
        raise InputError(f"the detections have {len(names):,} different fields; the most is {MAX_COLUMNS:,}")
    kept = [name for name in kept if name in names and name not in _RETURNED and name[:8] != "feature_"]
    free = [name for name in names if _is_name(name) and (name not in kept or name in _DOCUMENTED)]
    headers = {role: free[place] for role, place in match_columns(free, roles).items()}
    headers |= {KEPT + name: name for name in kept}
    return Fields(0, {role: column(name) for role, name in headers.items()}, headers, names)


def _names_in(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Those of the first row in its order, and then the others."""
    first = list(rows[0]) if rows else []
    return first + sorted(set().union(*rows).difference(first))


def _is_name(name: Any) -> bool:
    return isinstance(name, str) and 0 < len(name) <= MAX_TEXT
