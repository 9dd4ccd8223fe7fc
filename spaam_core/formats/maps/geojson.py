"""Roads from GeoJSON lines."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.data.frames import MAX_COORDINATE_M
from spaam_core.data.roadmap import RoadMap
from spaam_core.formats.maps.assemble import assemble
from spaam_core.formats.maps.tags import DRIVABLE, Tags, is_open, level_of, rules_of, street_name

# A GeoJSON file may use road classes of its own, so only what is known not to be a road is left out.
_NOT_DRIVABLE = re.compile(
    "footway|path|cycleway|pedestrian|steps|bridleway|corridor|platform|elevator|track|raceway|via_ferrata"
    "|construction|proposed|planned|abandoned|disused|razed|rest_area|services|bus_stop|bus_guideway|escape"
)
_OTHER_LINES = ("railway", "waterway", "power", "barrier", "boundary", "natural", "aeroway", "building")
# In road inventories, `route` is a road's own number. These values are OSM's.
_OTHER_ROUTES = re.compile(
    "ferry|train|railway|light_rail|subway|tram|bicycle|mtb|foot|hiking|horse|piste|ski|canoe|power|pipeline"
)
_NOT_LINES = ("point", "multipoint", "polygon", "multipolygon")
_KEY_SPELLINGS = {"one_way": "oneway", "max_speed": "maxspeed", "fclass": "highway"}
_GEOFABRIK_ONEWAY = {"f": "yes", "t": "-1", "b": "no"}
# Vertices that agree to this many decimals are one: a centimetre in degrees.
_DECIMALS = 7


def read_geojson(documents: list[Any], name: str) -> RoadMap:
    numbers, lengths, rules, levels, names = array("d"), [], [], [], []
    for index, feature in enumerate(_features(documents, name)):
        try:
            properties = _unpacked(feature.get("properties") or {})
            tags = _tags(properties)
            if _is_road(tags):
                for positions in _lines(feature.get("geometry", feature)):
                    numbers.extend([float(number) for position in positions for number in position[:2]])
                    lengths.append(len(positions))
                    rules.append(rules_of(tags))
                    levels.append(level_of(tags))
                    names.append(street_name(properties))
        except (AttributeError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{name}, features[{index}] is not a usable GeoJSON feature: {error}") from error
    vertices: Floats = np.array(numbers).reshape(-1, 2)
    if len(wild := np.flatnonzero(~(np.abs(vertices) <= MAX_COORDINATE_M).all(axis=1))):
        raise InputError(f"{name}: the position {vertices[wild[0]].tolist()} is no place on Earth")
    line = np.repeat(np.arange(len(lengths)), lengths)
    node = _nodes(vertices, line, np.array(levels, np.int64)[line])
    if (np.abs(vertices) <= (360, 90)).all():
        return assemble(vertices, node, lengths, rules, None, names)
    return replace(assemble(vertices, node, lengths, rules, False, names), crs=_named_crs(documents[0]))


def _features(documents: list[Any], name: str) -> Iterator[Any]:
    for document in documents:
        features = document.get("features", [document]) if isinstance(document, dict) else document
        if not isinstance(features, list):
            raise InputError(f"{name} is JSON, but neither GeoJSON with features nor an Overpass reply")
        yield from features


def _unpacked(properties: dict[str, Any]) -> dict[str, Any]:
    """With those that osmtogeojson and ogr2ogr put inside one of them."""
    if isinstance(nested := properties.get("tags"), dict):
        properties = properties | nested
    if isinstance(packed := properties.get("other_tags"), str):
        properties = properties | dict(re.findall(r'"([^"]*)"=>"([^"]*)"', packed))
    return properties


def _tags(properties: dict[str, Any]) -> Tags:
    """Properties as OSM tags, from the forms that OSMnx and Geofabrik write."""
    tags = {}
    for key, value in properties.items():
        text = ";".join(map(str, value)) if isinstance(value, list) else str(value)
        text = text.strip().lower().removesuffix(".0")
        if value is not None and text not in ("", "nan"):
            key = key.strip().lower()
            tags[_KEY_SPELLINGS.get(key, key)] = text
    if "fclass" in properties and tags.get("oneway") in _GEOFABRIK_ONEWAY:
        tags["oneway"] = _GEOFABRIK_ONEWAY[tags["oneway"]]
    return tags


def _is_road(tags: Tags) -> bool:
    if "highway" not in tags:
        other = any(key in tags for key in _OTHER_LINES) or _OTHER_ROUTES.fullmatch(tags.get("route", ""))
        return is_open(tags) and not other
    kinds = tags["highway"].split(";")
    return is_open(tags) and any(kind in DRIVABLE or not _NOT_DRIVABLE.match(kind) for kind in kinds)


def _lines(geometry: dict[str, Any] | None) -> Iterator[list[list[Any]]]:
    if geometry is None:
        return
    kind = str(geometry.get("type")).strip().lower()
    if kind == "geometrycollection":
        for part in geometry.get("geometries", ()):
            yield from _lines(part)
    elif kind in ("linestring", "multilinestring"):
        if not isinstance(coordinates := geometry.get("coordinates"), list):
            raise ValueError("its line has no list of coordinates")
        for line in filter(None, [coordinates] if kind == "linestring" else coordinates):
            if not all(isinstance(position, list) and len(position) >= 2 for position in line):
                raise ValueError("each position of a line must be a list of two or three numbers")
            yield line
    elif kind not in _NOT_LINES:
        raise ValueError(f"its geometry's type is {geometry.get('type')!r}; a road is a LineString")


def _nodes(vertices: Floats, line: Ints, level: Ints) -> Ints:
    """Lines join at shared vertices, except where each of two levels runs on by itself: a flyover."""
    rounded = np.round(vertices, _DECIMALS)
    if (np.abs(rounded) <= (180, 90)).all():
        rounded[rounded[:, 0] == -180, 0] = 180  # RFC 7946 cuts lines at the antimeridian
    spot = np.unique(rounded[:, 0] + 1j * rounded[:, 1], return_inverse=True)[1]
    if not level.any():
        return spot
    decks, deck = np.unique(spot + 1j * level, return_inverse=True)
    step = np.flatnonzero((line[1:] == line[:-1]) & (spot[1:] != spot[:-1]))
    arms = np.unique(np.r_[deck[step], deck[step + 1]] * len(spot) + np.r_[spot[step + 1], spot[step]])
    arm_count = np.bincount(arms // len(spot), minlength=len(decks))
    # A level that would otherwise end here, as a bridge does at its abutment, joins the busiest one.
    order = np.lexsort((np.abs(decks.imag), -arm_count, decks.real))
    busiest = order[np.diff(decks.real[order], prepend=-1) != 0]
    return np.where(arm_count[deck] >= 2, deck, busiest[spot])


def _named_crs(document: Any) -> str | None:
    """The `crs` member, which GIS programs still write."""
    try:
        return str(document["crs"]["properties"]["name"])
    except (KeyError, TypeError):
        return None
