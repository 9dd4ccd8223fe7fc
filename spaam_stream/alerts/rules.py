"""Rules: GeoJSON features whose properties say which events they give."""

import logging
import math
import re
import zlib
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any, get_args

import shapely

from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of
from spaam_stream.messages.events import Kind
from spaam_stream.places.shapes import Feature, Shape, features_of, read_documents

MAX_RULES = 10_000
_MAX_NAME = 200
_RANGES = {
    "stop_s": (1, 86_400),
    "dwell_s": (1, 86_400),
    "count_s": (1, 86_400),
    "max_speed_mps": (0.1, 200),
    "max_speed_kmh": (0.1, 720),
    "min_confidence": (0, 1),
    "margin_m": (0, 100),
}
_PROPERTIES = ("name", "events", "classes", "feeds", *_RANGES)
_ASKED_BY = {"stop": "stop_s", "dwell": "dwell_s", "speeding": "max_speed_mps", "count": "count_s"}
# For a rule without a geometry, with a line and with a polygon: what it always gives, and what it may.
_KINDS = {
    None: ("a rule without a geometry", (), ("stop", "speeding")),
    1: ("a line", ("cross",), ("speeding", "count")),
    2: ("a polygon", ("enter", "leave"), ("stop", "dwell", "speeding", "count")),
}

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A zone, a line or, without a `shape`, everywhere. Empty `classes` or `feeds` stand for all."""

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

    @cached_property
    def identity(self) -> tuple[str, int]:
        """Changes when it is renamed or redrawn."""
        drawn = shapely.to_wkb(self.shape.geometry, byte_order=1) if self.shape else b""
        return self.name, zlib.crc32(drawn)

    @property
    def is_line(self) -> bool:
        return self.shape is not None and shapely.get_dimensions(self.shape.geometry) == 1


def read_rules(path: FilePath) -> list[Rule]:
    """The rules of a GeoJSON file. `InputError` names the feature and the property that cannot be used."""
    return _rules_of(read_documents(path), name_of(path))


def parse_rules(document: Any, name: str = "the rules") -> list[Rule]:
    """The same for GeoJSON that has been parsed. `name` is what messages call it."""
    return _rules_of([document], name)


def _rules_of(documents: list[Any], name: str) -> list[Rule]:
    rules: dict[str, Rule] = {}
    for feature in features_of(documents, name):
        try:
            rule = _rule(feature)
        except ValueError as error:
            raise InputError(f"{feature.where}: {error}") from None
        if rule.name in rules:
            raise InputError(f"{feature.where}: an earlier rule is named {rule.name!r} too; rename one")
        if len(rules) == MAX_RULES:
            raise InputError(f"{name} has over {MAX_RULES:,} rules, which is the most that can be used")
        rules[rule.name] = rule
    return list(rules.values())


def _rule(feature: Feature) -> Rule:
    given = _given(feature)
    name = given.get("name")
    if isinstance(name, bool) or not isinstance(name, str | int | float):
        found = "it has no name" if name is None else f"its name is {name!r:.60}"
        raise ValueError(f"{found}; give it a property `name` with text")
    name = str(name).strip()
    if len(name) > _MAX_NAME or re.search("[\ud800-\udfff]", name):
        raise ValueError(f"its name, {name!r:.60}, must be Unicode text of at most {_MAX_NAME} characters")
    numbers = {key: _number(key, given[key]) for key in _RANGES if key in given}
    if "max_speed_kmh" in numbers:
        if "max_speed_mps" in numbers:
            raise ValueError("it has both max_speed_kmh and max_speed_mps; give one")
        numbers["max_speed_mps"] = numbers.pop("max_speed_kmh") / 3.6
    return Rule(
        name=name,
        shape=feature.shape,
        events=_events(feature.shape, numbers, {each.lower() for each in _words("events", given)}),
        classes=frozenset(each.casefold() for each in _words("classes", given)),
        feeds=frozenset(_words("feeds", given)),
        **numbers,
    )


def _given(feature: Feature) -> dict[str, Any]:
    """A layer's table gives every feature every column, so an empty cell says nothing."""
    given = {}
    for key, value in feature.properties.items():
        plain = re.sub(r"[\s-]+", "_", key.strip().lower())
        if value is None or value == [] or (isinstance(value, str) and value.strip() in ("", "NULL")):
            continue
        if plain in _PROPERTIES:
            given[plain] = value
        elif close := get_close_matches(plain, _PROPERTIES, n=1, cutoff=0.75):
            log.warning("%s: the property %r is not used; did you mean %s?", feature.where, key, close[0])
    return given


def _number(key: str, value: Any) -> float:
    lowest, highest = _RANGES[key]
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not lowest <= number <= highest:
        raise ValueError(f"{key} is {value!r:.60}; it must be a number from {lowest} to {highest}")
    return number


def _words(key: str, given: dict[str, Any]) -> list[str]:
    value = given.get(key, [])
    words = (
        re.split("[,;]", value) if isinstance(value, str) else value if isinstance(value, list) else [value]
    )
    if not all(type(word) in (str, int) for word in words):
        raise ValueError(f"{key} is {value!r:.60}; it must be a list of names, or names with commas between")
    return [str(word).strip() for word in words if str(word).strip()]


def _events(shape: Shape | None, numbers: dict[str, float], chosen: set[str]) -> frozenset[str]:
    dimensions = None if shape is None else int(shapely.get_dimensions(shape.geometry))
    if dimensions not in _KINDS:
        raise ValueError("it is a point; a rule is a polygon or a line, so draw a buffer around it")
    noun, always, possible = _KINDS[dimensions]
    asked = {kind for kind, key in _ASKED_BY.items() if key in numbers}
    for kind in sorted(asked | chosen):
        if kind not in get_args(Kind):
            raise ValueError(f"events holds {kind!r:.60}; it may hold {', '.join((*always, *possible))}")
        if kind not in (*always, *possible):
            raise ValueError(f"{noun} gives no {kind} events; it can give {', '.join((*always, *possible))}")
        if kind not in (*always, *asked):
            raise ValueError(f"events holds {kind}, which needs the property {_ASKED_BY[kind]}")
    if not (always or asked):
        raise ValueError("it has no geometry; draw one, or give stop_s or max_speed_mps to watch everywhere")
    return frozenset(chosen or {*always, *asked})
