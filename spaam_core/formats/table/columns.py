"""Finds the columns that spaam needs among the names that people give them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache

from spaam_core.data.columns import kept_name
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
# Columns that a file may lack.
_OPTIONAL_NAMES = {
    "left": "left x1 xmin minx bbleft bboxleft boxleft xtl tlx",
    "top": "top y1 ymin miny bbtop bboxtop boxtop ytl tly",
    "right": "right x2 xmax maxx bbright bboxright boxright xbr brx",
    "bottom": "bottom y2 ymax maxy bbbottom bboxbottom boxbottom ybr bry",
    "width": "width w bbwidth bboxwidth boxwidth",
    "height": "height h bbheight bboxheight boxheight",
    "score": "score detectionscore conf confidence",
    "class": "class cls classid classname category categoryid label objectclass vehicleclass",
    "camera": "camera cameraid cam camid",
    "box": "bbox box boundingbox",
    "xyxy": "xyxy tlbr ltrb x1y1x2y2 bboxxyxy boxxyxy",
    "ltwh": "ltwh tlwh bboxltwh bboxtlwh",
    "cxcywh": "cxcywh",
    "clip": "feed video videoid videoname videofile videopath clip clipid clipname sequencename seqname "
    "recording recordingid flight flightid movie",
    "source": "sequence sequenceid seq seqid scene sceneid run runid session stream dataset source file "
    "filename filepath path image imagename imagepath",
}
_CORNERS = ("left", "top", "right", "bottom")
# The roles of a column that has a whole box in each cell, and those of its four numbers.
BOX_CELLS = {
    "xyxy": _CORNERS,
    "ltwh": ("left", "top", "width", "height"),
    "cxcywh": ("x", "y", "width", "height"),
    "box": _CORNERS,
}
# The roles that tell which recording a row is of: for certain, and perhaps.
CLIP_ROLES = ("clip", "source")
FEATURES = "feature_*"
KEPT = "kept:"  # starts the role of a column that is only carried
TWIN = "twin:"  # starts the role of a further column that could have another's role

_COMMON: Roles = {role: names.split() for role, names in (_NAMES | _OPTIONAL_NAMES).items()}
DETECTION_ROLES: Roles = {**_COMMON, FEATURES: ()}
TRACK_ROLES: Roles = {
    **{role: names for role, names in _COMMON.items() if role not in CLIP_ROLES},
    "score": ("score",),
    "track_class": ("trackclass",),
    "ignored": ("ignore", "ignored", "isignored"),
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


def words_of(name: str) -> list[str]:
    """In lower case: `time` and `ms` for `timeMs` and `Time (ms)`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+|\N{DEGREE SIGN}", spaced.casefold())


def unit_of(name: str) -> str | None:
    """`ms` for `time_ms`, `timeMs` and `Time (ms)`."""
    words = words_of(name)
    return _UNITS.get(words[-1]) if words else None


@lru_cache(maxsize=1024)
def plain(name: str) -> str:
    """`Frame No.` gives `frameno`, and `X [m]` gives `x`."""
    words = words_of(re.sub(r"\(.*\)|\[.*\]", "", name))
    return "".join(words[:-1] if len(words) > 1 and words[-1] in _UNITS else words)


def is_spare(role: str) -> bool:
    """Whether a row can be tracked without this cell."""
    role = role.split(":", 2)[2] if role.startswith(TWIN) else role
    return role in _OPTIONAL_NAMES or role.startswith((KEPT, "feature_"))


def match_columns(names: Sequence[str], roles: Roles) -> dict[str, int]:
    """The place in `names` of each role that is there."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        exact.setdefault(name.strip(), []).append(place)
        loose.setdefault(plain(name), []).append(place)
    found = {}
    for role, spellings in roles.items():
        for spelling in filter(None, spellings):
            if places := exact.get(spelling) or loose.get(spelling):
                found[role] = places[0]
                found |= {f"{TWIN}{place}:{role}": place for place in places[1:]}
                break
    if "track_id" in roles and {"track_id", "detection_id", "speed", "heading", "confidence"} <= set(names):
        # In a tracks file of spaam's own, every further column was carried from the detections.
        found |= {KEPT + name: place for place, name in enumerate(names) if name and kept_name(name) == name}
    if FEATURES in roles:
        for place, name in enumerate(names):
            words = words_of(name) if plain(name).startswith("feature") else []
            if len(words) > 1 and words[0] == "feature":
                found.setdefault("_".join(words), place)
    return found


def count_known(names: Sequence[str], roles: Roles) -> int:
    """How many roles these names fill."""
    present = set(map(plain, names)) - {""}
    telling = (known for role, known in roles.items() if not role.startswith(KEPT) and role not in CLIP_ROLES)
    return sum(not present.isdisjoint(known) for known in telling)


def with_choices(roles: Roles, choices: Mapping[str, str], kept: Sequence[str] = ()) -> Roles:
    """`roles`, but with the columns that the user has named. The name `_` leaves a role without one."""
    taken = {plain(name) for name in choices.values()}
    others = {role: [name for name in names if name not in taken] for role, names in roles.items()}
    named = {**choices, **{KEPT + name: name for name in kept}}
    return others | {role: [name, plain(name)] if name != "_" else [] for role, name in named.items()}


def role_called(name: str) -> str:
    """A role of detections, by its own name or that of a column, so that `x1` is `left`."""
    if name in _COMMON or re.fullmatch(r"feature_\w+", name):
        return name
    for role in match_columns([name], _COMMON):
        return role
    raise InputError(f"{name!r} is no role of a column; the roles are {', '.join(DETECTION_ROLES)}")
