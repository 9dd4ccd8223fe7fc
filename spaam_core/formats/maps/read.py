"""Reads a road map of any supported format."""

import re
from dataclasses import replace
from itertools import chain

from spaam_core.data.errors import InputError
from spaam_core.data.roadmap import RoadMap
from spaam_core.formats.files.jsontext import parse_documents
from spaam_core.formats.files.limits import MAX_MAP_BYTES
from spaam_core.formats.files.source import FilePath, name_of, open_source, peek
from spaam_core.formats.files.text import text_blocks, whole_text
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.maps import geojson, osm


def read_roads(path: FilePath, *, to_lonlat: bool = False) -> RoadMap:
    """The drivable roads of a GeoJSON, OSM XML, OSM PBF or Overpass JSON file, compressed or not.

    The content tells the format. With `to_lonlat`, GeoJSON that names a projected CRS is converted. The
    result is for `Tracker` or `track`. A file that cannot be read, or has no roads, raises `InputError`.
    """
    name = name_of(path)
    with open_source(path, MAX_MAP_BYTES) as stream:
        if b"OSMHeader" in peek(stream, 20):
            roads = osm.read_pbf(stream.read(), name)
        else:
            blocks = text_blocks(stream, name)
            first = next(blocks, "")
            if first.lstrip().startswith("<"):
                roads = osm.read_xml(chain([first], blocks), name)
            else:
                roads = _read_json(whole_text(chain([first], blocks), name), name)
    if not len(roads):
        raise InputError(
            f"{name} holds no drivable roads; a map needs LineStrings or OSM highways, "
            "and those tagged as paths, railways, rivers or closed to cars are left out"
        )
    return in_lonlat(roads, name) if to_lonlat else roads


def in_lonlat(roads: RoadMap, name: str) -> RoadMap:
    """Converted if its file names a projected CRS, and else as it is."""
    if roads.crs is None:
        return roads
    try:
        return replace(
            roads, vertices=Coordinates(crs=roads.crs).to_tracker(roads.vertices), lonlat=True, crs=None
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def _read_json(text: str, name: str) -> RoadMap:
    if not re.search(r"^[ \t\x1e]*[\[{]", text, re.MULTILINE):
        found = "not a map" if text.strip() else "empty"
        raise InputError(f"{name} is {found}; give GeoJSON, OSM XML, OSM PBF or Overpass JSON")
    documents = parse_documents(text, name)
    reply = documents[0]
    if isinstance(reply, dict) and isinstance(reply.get("elements"), list):
        if "error" in str(reply.get("remark", "")):
            raise InputError(f"{name} is an unfinished Overpass reply ({reply['remark']}); fetch it again")
        return osm.read_overpass(reply["elements"], name)
    return geojson.read_geojson(documents, name)
