"""Finds the columns that spaam needs among the names that people give them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from spaam_core.data.errors import InputError

Roles = Mapping[str, Sequence[str]]


def _centre(axis: str) -> str:
    return " ".join(
        f"{word}{axis} {axis}{word}" for word in ("pos", "center", "centre", "centroid", "coord", "c")
    )


# For each role, its names in order of preference, as `plain` leaves them.
_NAMES = {
    "frame": "frame frameid framenumber frameno framenum framenr frameindex frameidx",
    "time": "time timestamp datetime timeutc utctime utc epoch unixtime epochtime frametime t ts seconds",
    "date": "date",
    "detection_id": "detectionid detid detection id",
    "lon": "lon longitude lng long",
    "lat": "lat latitude",
    "x": f"x easting east utmx positionx {_centre('x')}",
    "y": f"y northing north utmy positiony {_centre('y')}",
}
DETECTION_ROLES: Roles = {role: names.split() for role, names in _NAMES.items()}
TRACK_ROLES: Roles = {
    **DETECTION_ROLES,
    "detection_id": ("detectionid", "detid", "detection"),
    "track_id": ("trackid", "vehicleid", "objectid", "track", "vehicle", "particle", "id"),
    "speed": ("speed",),
    "heading": ("heading",),
    "confidence": ("confidence",),
}

_UNIT_SPELLINGS = {
    "s": "s sec secs seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us \N{GREEK SMALL LETTER MU}s usec micros microseconds",
    "ns": "ns nanos nanoseconds",
    "m": "m metres meters",
    "px": "px pix pixel pixels",
    "deg": "deg degrees dd wgs84 \N{DEGREE SIGN}",
    "ft": "ft feet",
    "km": "km",
}
_UNITS = {spelling: unit for unit, spellings in _UNIT_SPELLINGS.items() for spelling in spellings.split()}


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+|\N{DEGREE SIGN}", spaced.casefold())


def unit_of(name: str) -> str | None:
    """`ms` for `time_ms`, `timeMs` and `Time (ms)`."""
    words = _words(name)
    return _UNITS.get(words[-1]) if words else None


def plain(name: str) -> str:
    """`Frame No.` gives `frameno`, and `X [m]` gives `x`."""
    words = _words(re.sub(r"\(.*\)|\[.*\]", "", name))
    return "".join(words[:-1] if len(words) > 1 and words[-1] in _UNITS else words)


def match_columns(names: Sequence[str], roles: Roles, file: str) -> dict[str, int]:
    """The place in `names` of each role that is there."""
    plain_names = [plain(name) for name in names]
    found = {}
    for role, spellings in roles.items():
        for spelling in spellings:
            places = [place for place, name in enumerate(names) if name.strip() == spelling]
            places = places or [place for place, name in enumerate(plain_names) if name == spelling]
            if len(places) > 1:
                rivals = " and ".join(repr(names[place]) for place in places)
                raise InputError(f"{file}: the columns {rivals} could each be {role}; rename all but one")
            if places:
                found[role] = places[0]
                break
    return found


def with_choices(roles: Roles, choices: Mapping[str, str]) -> Roles:
    """`roles`, but with the columns that the user has named."""
    for role in choices.keys() - roles.keys():
        raise InputError(f"{role!r} is no role of a column; the roles are {', '.join(roles)}")
    taken = {plain(name) for name in choices.values()}
    others = {role: [name for name in names if name not in taken] for role, names in roles.items()}
    return others | {role: [name, plain(name)] for role, name in choices.items()}
