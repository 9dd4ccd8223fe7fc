"""Rules: GeoJSON features whose properties say which events they give."""

import logging
import math
import os
import re
import zlib
from collections.abc import Container
from contextlib import suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import msgspec
import shapely

from spaam_core.data.checks import Range, check_value
from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of
from spaam_stream.messages.events import Kind
from spaam_stream.places.shapes import Feature, Shape, features_of, read_documents


class Property(NamedTuple):
    """What a rule's property holds, what it means, and the range of a number."""

    kind: Literal["text", "number", "flag", "list"]
    help: str
    limits: Range | None = None


MAX_RULES = 10_000
_MAX_NAME = 200
# A rule's own properties are repeated in each of its events.
_MAX_OWN_BYTES = 4096
PROPERTIES = {
    "name": Property("text", "What its events call it."),
    "events": Property("list", "Give only these kinds."),
    "classes": Property("list", "Only tracks of these classes."),
    "feeds": Property("list", "Only these feeds."),
    "tracks": Property("list", "Only these vehicles, followed across breaks."),
    "from": Property("list", "Give a trip when a vehicle comes from one of these rules."),
    "stop_s": Property("number", "Give a stop after so many seconds.", (1, 86_400)),
    "dwell_s": Property("number", "Give a dwell after so many seconds inside.", (1, 86_400)),
    "count_s": Property("number", "Give a count for each interval of so many seconds.", (1, 86_400)),
    "max_speed_mps": Property("number", "Give speeding above this, in m/s.", (0.1, 200)),
    "max_speed_kmh": Property("number", "Give speeding above this, in km/h.", (0.1, 720)),
    "min_confidence": Property("number", "Leave out events below this confidence.", (0, 1)),
    "margin_m": Property("number", "A vehicle is clear of the boundary at so many metres.", (0, 100)),
    "early": Property("flag", "Also give events at once, from provisional positions."),
    "by_class": Property("flag", "Split the counts by class."),
}
_ASKED_BY = {
    "stop": "stop_s",
    "dwell": "dwell_s",
    "speeding": "max_speed_mps",
    "count": "count_s",
    "trip": "from",
}
_OF_FEEDS = ("feed_lost", "feed_back")
# For a rule without a geometry, with a line and with a polygon: what it always gives, and what it may.
KINDS = {
    None: ("a rule without a geometry", (), ("stop", "start", "speeding", *_OF_FEEDS)),
    1: ("a line", ("cross",), ("speeding", "count", "trip", *_OF_FEEDS)),
    2: ("a polygon", ("enter", "leave"), ("stop", "start", "dwell", "speeding", "count", "trip", *_OF_FEEDS)),
}
EARLY_KINDS = frozenset(("enter", "leave", "cross", "speeding"))
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
# Whoever writes such a property expects it to narrow the events.
_LIKE_A_FILTER = re.compile(
    r"(min|max|only|not|except|exclude|ignore|filter|active|enabled|disabled|speed|heading|direction|time"
    r"|hours|days|schedule|after|before|between|class|vehicles?|track|feed|confidence)(_.*|s)?"
    r"|.*_(s|kmh|mps|mph|only|filter)"
)

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A zone, a line or, without a `shape`, everywhere. The fields are those of `PROPERTIES`.

    Empty `classes`, `feeds` or `tracks` stand for all. `origins` is the property `from`, and `properties`
    are the rule's own further ones.
    """

    name: str
    shape: Shape | None
    events: frozenset[str]
    stop_s: float = math.inf
    dwell_s: float = math.inf
    count_s: float = math.inf
    max_speed_mps: float = math.inf
    min_confidence: float = 0.0
    margin_m: float = 3.0
    classes: frozenset[str] = frozenset()
    feeds: frozenset[str] = frozenset()
    tracks: frozenset[int] = frozenset()
    origins: tuple[str, ...] = ()
    early: bool = False
    by_class: bool = False
    properties: dict[str, Any] | None = field(default=None, hash=False)

    @cached_property
    def identity(self) -> tuple[str, int]:
        """Changes when it is renamed or redrawn."""
        drawn = shapely.to_wkb(self.shape.geometry, byte_order=1) if self.shape else b""
        return self.name, zlib.crc32(drawn)

    @cached_property
    def counting(self) -> int:
        """Changes when it comes to count other vehicles, or to split them otherwise."""
        filters = sorted(self.classes), sorted(self.tracks), self.min_confidence
        return zlib.crc32(repr((self.identity, filters, self.origins, self.by_class)).encode())

    @property
    def is_line(self) -> bool:
        """Whether it is a line, and not a zone or everywhere."""
        return self.shape is not None and shapely.get_dimensions(self.shape.geometry) == 1


class BadRule(NamedTuple):
    """A feature that cannot be used. Its `name` is empty if it has none."""

    name: str
    problem: str


def read_rules(path: FilePath) -> list[Rule]:
    """The rules of a GeoJSON file. `InputError` names the feature and the property that cannot be used."""
    return _all_good(rules_or_problems(read_documents(path), name_of(path)))


def parse_rules(document: Any, name: str = "the rules") -> list[Rule]:
    """The same for GeoJSON that has been parsed. `name` is what messages call it."""
    return _all_good(rules_or_problems([document], name))


def rules_or_problems(documents: list[Any], name: str) -> list[Rule | BadRule]:
    """An entry for each feature of these GeoJSON documents. Only a fault of the whole raises `InputError`."""
    features: list[Feature | BadRule] = []

    def note(error: InputError, properties: dict[str, Any]) -> None:
        features.append(BadRule(_name_among(properties), str(error)))

    for feature in features_of(documents, name, note):
        features.append(feature)
        if len(features) > MAX_RULES:
            raise InputError(f"{name} has over {MAX_RULES:,} rules, which is the most that can be used")
    names = {each.name if isinstance(each, BadRule) else _name_among(each.properties) for each in features}
    found: list[Rule | BadRule] = []
    taken = set()
    for each in features:
        try:
            rule = each if isinstance(each, BadRule) else _rule(each, names)
            if rule.name in taken and isinstance(rule, Rule):
                raise ValueError(f"an earlier rule is named {rule.name!r} too; rename one")
        except ValueError as error:
            assert isinstance(each, Feature)
            rule = BadRule(_name_among(each.properties), f"{each.where}: {error}")
        taken.add(rule.name)
        found.append(rule)
    return found


def stamp_of(path: FilePath | None) -> tuple[int, ...]:
    """What changes whenever a rules file is written or replaced. It is empty if there is no such file."""
    with suppress(OSError):
        status = os.stat(path or "")
        return status.st_ino, status.st_mtime_ns, status.st_size
    return ()


def plain_key(key: str) -> str:
    """A property's name as `PROPERTIES` has it: "Stop s" is stop_s."""
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def _all_good(found: list[Rule | BadRule]) -> list[Rule]:
    for each in found:
        if isinstance(each, BadRule):
            raise InputError(each.problem)
    return [each for each in found if isinstance(each, Rule)]


def _name_among(properties: dict[str, Any]) -> str:
    return next((str(value).strip() for key, value in properties.items() if plain_key(key) == "name"), "")


def _rule(feature: Feature, names: Container[str]) -> Rule:
    given, own = _given(feature, names)
    name = given.get("name")
    if isinstance(name, bool) or not isinstance(name, str | int | float):
        found = "it has no name" if name is None else f"its name is {name!r:.60}"
        raise ValueError(f"{found}; give it a property `name` with text")
    name = str(name).strip()
    if len(name) > _MAX_NAME or re.search("[\ud800-\udfff]", name):
        raise ValueError(f"its name, {name!r:.60}, must be Unicode text of at most {_MAX_NAME} characters")
    numbers: dict[str, Any] = {key: _number(key, given[key]) for key in given if PROPERTIES[key].limits}
    if "max_speed_kmh" in numbers:
        if "max_speed_mps" in numbers:
            raise ValueError("it has both max_speed_kmh and max_speed_mps; give one")
        numbers["max_speed_mps"] = numbers.pop("max_speed_kmh") / 3.6
    chosen = {each.lower() for each in _words("events", given.get("events", []))}
    events = _events(feature.shape, {*numbers, *given}, chosen)
    if given.get("early") and not events & EARLY_KINDS:
        log.warning("%s: early has no effect; it is for enter, leave, cross and speeding", feature.where)
    if given.get("by_class") and "count" not in events:
        log.warning("%s: by_class has no effect without a count", feature.where)
    return Rule(
        name=name,
        shape=feature.shape,
        events=events,
        classes=frozenset(each.casefold() for each in _words("classes", given.get("classes", []))),
        feeds=frozenset(_words("feeds", given.get("feeds", []))),
        tracks=given.get("tracks", frozenset()),
        origins=given.get("from", ()),
        early=given.get("early", False),
        by_class=given.get("by_class", False),
        properties=_carried(own, feature.where),
        **numbers,
    )


def _given(feature: Feature, names: Container[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The properties that mean something to spaam, and the rule's own."""
    given, own = {}, {}
    for key, value in feature.properties.items():
        plain, advice = plain_key(key), ""
        # A layer's table gives every feature every column, so an empty cell says nothing.
        if value is None or value == [] or (isinstance(value, str) and value.strip() in ("", "NULL")):
            continue
        if plain in PROPERTIES:
            try:
                given[plain] = _meaning(plain, value, feature, names)
                continue
            except ValueError as error:
                advice = str(error)
        elif close := get_close_matches(plain, PROPERTIES, n=1, cutoff=0.75):
            advice = f"did you mean {close[0]}?"
        elif _LIKE_A_FILTER.fullmatch(plain):
            advice = "the filters are classes, feeds, tracks and min_confidence"
        if advice:
            log.warning("%s: the property %r is only passed on; %s", feature.where, key, advice)
        own[key] = value
    return given, own


def _meaning(key: str, value: Any, feature: Feature, names: Container[str]) -> Any:
    """A layer may have columns of these common names for its own ends, which `ValueError` says."""
    if PROPERTIES[key].kind == "flag":
        if (flag := _FLAGS.get(str(value).strip().lower())) is None:
            raise ValueError(f"to take effect it must be true or false, not {value!r:.60}")
        return flag
    if key == "tracks":
        # A lone number is a railway's count of tracks in OpenStreetMap.
        is_list = isinstance(value, list) or (isinstance(value, str) and re.search(r"[,\[]", value))
        ids = _words(key, value.strip(" []") if isinstance(value, str) else value) if is_list else []
        if not ids or not all(re.fullmatch(r"-?\d{1,18}", each) for each in ids):
            raise ValueError(
                f"to watch vehicles it must be a list of track ids such as [7], not {value!r:.60}"
            )
        return frozenset(map(int, ids))
    if key == "from":
        origins = dict.fromkeys([value] if isinstance(value, str) and value in names else _words(key, value))
        unknown = ", ".join(repr(each) for each in origins if each not in names)
        if not feature.shape or not any(each in names for each in origins):
            raise ValueError(f"for trips, a line or a polygon must name other rules in it, not {value!r:.60}")
        if unknown:
            log.warning("%s: from holds %.200s, but no rule has such a name", feature.where, unknown)
        return tuple(each for each in origins if each in names)
    return value


def _carried(own: dict[str, Any], where: str) -> dict[str, Any] | None:
    """The rule's own properties, as its events' JSON will hold them."""
    with suppress(ValueError, TypeError, OverflowError, RecursionError):
        if len(text := msgspec.json.encode(own)) <= _MAX_OWN_BYTES:
            return msgspec.json.decode(text) or None
    log.warning("%s: its own properties are not passed on; they must be JSON of at most 4 kB", where)
    return None


def _number(key: str, value: Any) -> float:
    if isinstance(value, str):  # A layer's column may be text.
        with suppress(ValueError):
            value = float(value)
    check_value(key, value, float, PROPERTIES[key].limits)
    return float(value)


def _words(key: str, value: Any) -> list[str]:
    words = (
        re.split("[,;]", value) if isinstance(value, str) else value if isinstance(value, list) else [value]
    )
    words = [int(word) if isinstance(word, float) and word.is_integer() else word for word in words]
    if not all(type(word) in (str, int) for word in words):
        raise ValueError(f"{key} is {value!r:.60}; it must be a list of names, or names with commas between")
    return [str(word).strip() for word in words if str(word).strip()]


def _events(shape: Shape | None, keys: set[str], chosen: set[str]) -> frozenset[str]:
    """The kinds that a rule with these properties gives."""
    dimensions = None if shape is None else int(shapely.get_dimensions(shape.geometry))
    if dimensions not in KINDS:
        raise ValueError("it is a point; a rule is a polygon or a line, so draw a buffer around it")
    noun, always, possible = KINDS[dimensions]
    asked = {kind for kind, key in _ASKED_BY.items() if key in keys}
    for kind in sorted(asked | chosen):
        if kind not in get_args(Kind):
            raise ValueError(f"events holds {kind!r:.60}; it may hold {', '.join((*always, *possible))}")
        if kind not in (*always, *possible):
            raise ValueError(f"{noun} gives no {kind} events; it can give {', '.join((*always, *possible))}")
        if kind in _ASKED_BY and kind not in asked:
            raise ValueError(f"events holds {kind}, which needs the property {_ASKED_BY[kind]}")
    if shape is None and "tracks" in keys:
        asked.add("start")
    if not (always or asked or chosen):
        raise ValueError("it has no geometry; draw one, or give stop_s or max_speed_mps to watch everywhere")
    return frozenset(chosen or {*always, *asked})
