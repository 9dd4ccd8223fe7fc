"""What OpenStreetMap tags, or GeoJSON properties of the same names, say about a road."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

Tags = Mapping[str, str]

_MAIN_ROADS = ("motorway", "trunk", "primary", "secondary", "tertiary")
DRIVABLE = frozenset(
    (
        *_MAIN_ROADS,
        *(f"{kind}_link" for kind in _MAIN_ROADS),
        *("unclassified", "residential", "living_street", "service", "road", "busway"),
    )
)
# OSM's transport modes, each from the most specific key to the most general. The first that is there counts.
_MOTOR = ("motor_vehicle", "vehicle")
_CAR = ("motorcar", *_MOTOR)
_OTHER_MODES = (("bus", "psv"), ("taxi", "psv"), ("hgv",), ("goods",), ("motorcycle",))
_NO = ("no", "false", "0", "n", "f")
_YES = ("yes", "true", "1", "y")
_AGAINST = ("-1", "reverse")
_BOTH_WAYS = (*_NO, "reversible", "alternating")
_MPS_PER_UNIT = {"mph": 0.44704, "knots": 0.514444, "m/s": 1.0, "": 1 / 3.6}
# The widest toll plazas have about this many. More is a slip of the keyboard.
_MAX_LANES = 50
# OSM's key, those of road inventories, and last the road's number.
_NAME_KEYS = ("name", "fullname", "street", "street_name", "ref")
_MAX_NAME = 255  # as in OSM


class Rules(NamedTuple):
    direction: int  # 1 along the vertices, -1 against them, 0 both ways
    lanes: int
    max_speed_mps: float


def rules_of(tags: Tags) -> Rules:
    direction = _direction(tags)
    return Rules(direction, _lanes(tags, direction), _max_speed_mps(tags))


def street_name(properties: Mapping[str, Any]) -> str:
    """As it is spelt, so from the properties before they are put in lower case."""
    given = {key.strip().lower(): value for key, value in properties.items()}
    for value in map(given.get, _NAME_KEYS):
        parts = value if isinstance(value, list) else [value]  # OSMnx lists the names of merged ways
        name = " / ".join(str(part).strip() for part in parts if type(part) in (str, int))
        if name not in ("", "nan", "NULL"):
            return name[:_MAX_NAME].encode(errors="replace").decode()
    return ""


def is_open(tags: Tags) -> bool:
    """Whether any motor traffic uses the way. Private roads and bus lanes are seen from the air too."""
    if tags.get("area") in _YES:
        return False
    if _first(tags, (*_CAR, "access")) != "no":
        return True
    # A ban on cars alone leaves the way to the others, unless they are banned in turn.
    return any(_first(tags, (*keys, *_MOTOR, "access")) != "no" for keys in _OTHER_MODES)


def level_of(tags: Tags) -> int:
    """0 on the ground, more on bridges, less in tunnels."""
    layer = re.match(r"[-+]?\d{1,2}", tags.get("layer", ""))
    if layer and int(layer[0]):
        return int(layer[0])
    return (tags.get("bridge", "no") not in _NO) - (tags.get("tunnel", "no") not in _NO)


def _first(tags: Tags, keys: tuple[str, ...]) -> str | None:
    return next((tags[key] for key in keys if tags.get(key)), None)


def _direction(tags: Tags) -> int:
    oneway = _first(tags, (*(f"oneway:{mode}" for mode in _CAR), "oneway"))
    if oneway in _YES:
        return 1
    if oneway in _AGAINST:
        return -1
    if oneway in _BOTH_WAYS:
        return 0
    circles = tags.get("junction") in ("roundabout", "circular")
    return int(circles or tags.get("highway") == "motorway")


def _lanes(tags: Tags, direction: int) -> int:
    def count(key: str) -> int:
        return math.ceil(max((n for n in _numbers(tags.get(key, "")) if n <= _MAX_LANES), default=0))

    if total := count("lanes"):
        return total
    if direction == 0:
        return (count("lanes:forward") or 1) + (count("lanes:backward") or 1) + count("lanes:both_ways")
    stated = count("lanes:forward" if direction == 1 else "lanes:backward")
    return stated or (2 if tags.get("highway") in ("motorway", "trunk") else 1)


def _max_speed_mps(tags: Tags) -> float:
    """The highest limit given. Words such as `none`, `walk` or `DE:urban` give none."""
    speeds = []
    for key in ("maxspeed", "maxspeed:forward", "maxspeed:backward"):
        for text in re.split("[;|]", tags.get(key, "")):  # Each value has its own unit.
            unit = next(unit for unit in _MPS_PER_UNIT if unit in text)
            speeds += [number * _MPS_PER_UNIT[unit] for number in _numbers(text)]
    return max(speeds, default=math.nan)


@lru_cache(1024)
def _numbers(text: str) -> tuple[float, ...]:
    """The positive numbers of a value such as `2;3` or `30 mph`."""
    found = map(float, re.findall(r"(?<![-\d.])\d+(?:\.\d+)?", text)) if text else ()
    return tuple(number for number in found if number > 0)
