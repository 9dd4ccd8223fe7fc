"""Roads from OpenStreetMap data: XML, PBF and Overpass JSON."""

import math
from array import array
from collections.abc import Iterable, Mapping
from typing import Any
from xml.parsers import expat

import numpy as np

from spaam_core.data.errors import InputError
from spaam_core.data.roadmap import RoadMap
from spaam_core.formats.maps.assemble import assemble
from spaam_core.formats.maps.tags import DRIVABLE, Rules, is_open, rules_of, street_name


class _Extract:
    """Nodes and drivable ways, in any order: Overpass often lists the ways first."""

    def __init__(self) -> None:
        self._node_ids, self._places, self._references = array("q"), array("d"), array("q")
        self._lengths: list[int] = []
        self._rules: list[Rules] = []
        self._names: list[str] = []
        self._way_ids: set[Any] = set()

    def add_node(self, node_id: Any, lon: Any, lat: Any) -> None:
        if not (abs(float(lon)) <= 180 and abs(float(lat)) <= 90):
            raise ValueError(f"node {node_id} at lon {lon}, lat {lat} is not on Earth")
        self._node_ids.append(int(node_id))
        self._places.extend((float(lon), float(lat)))

    def add_way(self, way_id: Any, node_ids: list[Any], given: Mapping[str, Any]) -> None:
        tags = {key: str(value).strip().lower() for key, value in given.items()}
        if tags.get("highway") in DRIVABLE and is_open(tags) and way_id not in self._way_ids:
            if way_id is not None:
                self._way_ids.add(way_id)
            self._references.extend(map(int, node_ids))
            self._lengths.append(len(node_ids))
            self._rules.append(rules_of(tags))
            self._names.append(street_name(given))

    def roads(self, name: str) -> RoadMap:
        if self._references and not self._node_ids:
            raise InputError(
                f"{name} has ways but none of their nodes; end the Overpass query with `(._;>;); out;`"
            )
        known, first = np.unique(np.array(self._node_ids, np.int64), return_index=True)
        places = np.array(self._places).reshape(-1, 2)[first]
        references = np.array(self._references, np.int64)
        row = np.minimum(np.searchsorted(known, references), len(known) - 1)
        vertices = np.where((known[row] == references)[:, None], places[row], math.nan)
        return assemble(vertices, references, self._lengths, self._rules, lonlat=True, names=self._names)


class _XmlHandler:
    def __init__(self) -> None:
        self.extract = _Extract()
        self.root = ""
        self._way: dict[str, str] | None = None
        self._node_ids: list[str] = []
        self._tags: dict[str, str] = {}

    def start(self, element: str, attributes: dict[str, str]) -> None:
        self.root = self.root or element
        is_gone = attributes.get("action") == "delete" or attributes.get("visible") == "false"
        if is_gone and element in ("node", "way"):
            return
        if element == "node" and "lon" in attributes:
            self.extract.add_node(attributes["id"], attributes["lon"], attributes["lat"])
        elif element == "way":
            self._way, self._node_ids, self._tags = attributes, [], {}
        elif element == "nd" and self._way is not None:
            self._node_ids.append(attributes["ref"])
            if "lon" in attributes:
                self.extract.add_node(attributes["ref"], attributes["lon"], attributes["lat"])
        elif element == "tag" and self._way is not None:
            self._tags[attributes["k"]] = attributes["v"]

    def end(self, element: str) -> None:
        if element == "way" and self._way is not None:
            self.extract.add_way(self._way.get("id"), self._node_ids, self._tags)
            self._way = None


def read_xml(blocks: Iterable[str], name: str) -> RoadMap:
    """libosmium is not used here: it takes neither UTF-16, nor ways before nodes, nor JOSM's negative ids."""
    handler = _XmlHandler()
    parser = expat.ParserCreate("utf-8")
    parser.StartElementHandler, parser.EndElementHandler = handler.start, handler.end
    try:
        for block in blocks:
            parser.Parse(block if handler.root else block.lstrip())
        parser.Parse("", True)
    except InputError:  # The file itself is refused, whatever it holds.
        raise
    except expat.ExpatError as error:
        raise InputError(f"{name} is not valid XML: {error}") from error
    except (KeyError, ValueError, OverflowError) as error:
        raise InputError(f"{name}, line {parser.CurrentLineNumber}: {_fault(error)}") from error
    if handler.root != "osm":
        raise InputError(f"{name} is <{handler.root}> XML, not OpenStreetMap's <osm>; convert it to GeoJSON")
    return handler.extract.roads(name)


def read_overpass(elements: list[Any], name: str) -> RoadMap:
    extract = _Extract()
    for index, element in enumerate(elements):
        try:
            kind = element["type"].strip().lower()
            if kind == "node":
                extract.add_node(element["id"], element["lon"], element["lat"])
            elif kind == "way":
                extract.add_way(element.get("id"), element["nodes"], element.get("tags") or {})
                for node_id, place in zip(element["nodes"], element.get("geometry", ()), strict=False):
                    if place:
                        extract.add_node(node_id, place["lon"], place["lat"])
        except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{name}, elements[{index}]: {_fault(error)}") from error
    return extract.roads(name)


def read_pbf(data: bytes, name: str) -> RoadMap:
    import osmium

    extract = _Extract()
    try:
        ways: Any = (
            osmium.FileProcessor(osmium.io.FileBuffer(data, "pbf"), osmium.osm.NODE | osmium.osm.WAY)
            .with_locations()
            .with_filter(osmium.filter.EntityFilter(osmium.osm.WAY))
            .with_filter(osmium.filter.TagFilter(*(("highway", kind) for kind in DRIVABLE)))
        )
        for way in ways:
            nodes = list(way.nodes)
            extract.add_way(way.id, [node.ref for node in nodes], dict(way.tags))
            for node in nodes:
                if node.location.valid():
                    extract.add_node(node.ref, node.lon, node.lat)
    except RuntimeError as error:
        raise InputError(f"{name} is damaged or cut short: {error}") from error
    return extract.roads(name)


def _fault(error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"{error} is missing"
    return f"this is not OpenStreetMap data ({error})"
