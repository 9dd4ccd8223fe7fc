"""Reads GeoJSON features as GIS programs save them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely.geometry import shape

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.frames import MAX_COORDINATE_M
from spaam_core.formats.files.jsontext import parse_documents
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.files.text import read_text
from spaam_core.formats.geometry.coordinates import Coordinates

_TYPES = ("point", "multipoint", "linestring", "multilinestring", "polygon", "multipolygon")
_DEGREES = re.compile(r"CRS:?84$|EPSG:+4326$", re.IGNORECASE)
# No shape that is meant in metres is as small as this, and few in degrees are larger.
_SMALLEST_M = 0.5


@dataclass(frozen=True)
class Shape:
    """A geometry as it was drawn: in lon/lat, in the coordinate system `crs`, or in a feed's x and y."""

    geometry: shapely.Geometry
    crs: str | None = None

    def on_ground(self, coordinates: Coordinates) -> "Shape":
        """From the coordinates of a tracks file into the metres or lon/lat that `on_ground` gives its tracks.

        For a file with a CRS, a shape may also be in lon/lat, or name a CRS of its own.
        """
        if coordinates.crs is not None:
            in_degrees = (np.abs(self.geometry.bounds) <= (360, 90, 360, 90)).all()
            return self if self.crs or in_degrees else Shape(self.geometry, coordinates.crs)
        return Shape(shapely.transform(self.geometry, coordinates.to_tracker), self.crs)

    def among(self, coordinates: Coordinates, extent: shapely.Geometry) -> tuple["Shape", str]:
        """As `on_ground`, for a rule of tracks that lie in `extent` on the ground; and a warning, or "".

        A rule for a file in pixels may have been stored in metres with y negated, as the console shows it.
        It then lies above the image, and its mirror image on the tracks.
        """
        placed = self.on_ground(coordinates)
        if not coordinates.in_pixels or placed.geometry.centroid.y >= min(extent.bounds[1], 0):
            return placed, ""
        mirrored = shapely.transform(self.geometry, lambda places: places * (1, -1))
        if not mirrored.intersects(extent):
            return placed, ""
        size = coordinates.metres_per_unit
        remedy = f"divide its x by {size:g} and its y by {-size:g}, or redraw it in the console"
        if placed.geometry.intersects(extent):
            return (
                placed,
                f"It is read as pixels, and lies mostly above the image. If it is in metres, {remedy}.",
            )
        return Shape(mirrored), f"It is read as metres, since its y is negative. To store pixels, {remedy}."

    def for_feed(self, lonlat: bool) -> shapely.Geometry:
        """In the coordinates of a feed. Raises `InputError` if it is clearly not meant for them."""
        west, south, east, north = self.geometry.bounds
        within_degrees = max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) <= 90
        if not lonlat:
            if within_degrees and 0 < max(east - west, north - south) < _SMALLEST_M:
                raise InputError("it is in lon/lat, but the tracks are in x and y; give both alike")
            return self.geometry
        if self.crs is not None:
            return shapely.transform(self.geometry, Coordinates(crs=self.crs).to_tracker)
        if not within_degrees:
            raise InputError(
                f"it reaches ({east:g}, {north:g}), but the tracks are in lon/lat; save it in EPSG:4326, "
                "or with its CRS"
            )
        return self.geometry


class Feature(NamedTuple):
    where: str  # what a message calls it
    properties: dict[str, Any]
    shape: Shape | None


def extent_around(places: Floats) -> shapely.Geometry:
    """The box around the places that are known, with a margin of 1. Without any, it is around the origin."""
    known = places[np.isfinite(places).all(axis=1)]
    known = known if len(known) else np.zeros((1, 2))
    return shapely.box(*known.min(axis=0) - 1, *known.max(axis=0) + 1)


def read_documents(path: FilePath) -> list[Any]:
    return parse_documents(read_text(path), name_of(path))


def features_of(
    documents: list[Any], name: str, on_error: Callable[[InputError, dict[str, Any]], None] | None = None
) -> Iterator[Feature]:
    """Each document is a collection, a feature or a bare geometry.

    A bad feature raises `InputError`, unless `on_error` is there to take that and the feature's properties.
    """
    number = 0
    for document in documents:
        features = document.get("features", [document]) if isinstance(document, dict) else document
        if not isinstance(features, list):
            raise InputError(f"{name} is not GeoJSON; it must hold a FeatureCollection")
        crs = _crs_of(document, name)
        for feature in features:
            number += 1
            properties = feature.get("properties") or {} if isinstance(feature, dict) else None
            try:
                yield _feature(feature, properties, crs, f"{name}, feature {number}")
            except InputError as error:
                if on_error is None:
                    raise
                on_error(error, properties if isinstance(properties, dict) else {})


def _feature(feature: Any, properties: Any, crs: str | None, where: str) -> Feature:
    if not isinstance(properties, dict):
        raise InputError(f"{where} is not a GeoJSON feature with properties")
    is_feature = "geometry" in feature or str(feature.get("type")).lower() == "feature"
    if is_feature and "geometry" not in feature:
        raise InputError(f"{where} has no member named geometry")
    geometry = feature["geometry"] if is_feature else feature
    return Feature(where, properties, None if geometry is None else Shape(_read(geometry, where), crs))


def read_area(area: FilePath) -> Shape:
    """A GeoJSON file's polygons together, or a box written as WEST,SOUTH,EAST,NORTH."""
    if isinstance(area, str) and re.fullmatch(r"[-+\d.eE\s]+(,[-+\d.eE\s]+)+", area):
        return Shape(_box(area))
    shapes = [each.shape for each in features_of(read_documents(area), name_of(area)) if each.shape]
    polygons = [each for each in shapes if shapely.get_dimensions(each.geometry) == 2]
    if not polygons:
        raise InputError(f"{name_of(area)} holds no polygon; an area needs one")
    return Shape(shapely.union_all([each.geometry for each in polygons]), polygons[0].crs)


def _box(text: str) -> shapely.Geometry:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        raise InputError(
            f"the area is {text!r}; it must be WEST,SOUTH,EAST,NORTH or a GeoJSON file"
        ) from None
    if west > 90 and east < -90 and south < north:  # RFC 7946, section 5.2
        return shapely.box(west, south, 180, north) | shapely.box(-180, south, east, north)
    if not (west < east and south < north and np.isfinite([west, south, east, north]).all()):
        raise InputError(f"the area is {text!r}; its west and south must be less than its east and north")
    return shapely.box(west, south, east, north)


def _crs_of(document: Any, name: str) -> str | None:
    """The member that RFC 7946 dropped, and that QGIS writes for a projected layer."""
    try:
        crs = str(document["crs"]["properties"]["name"]).strip()
    except (KeyError, TypeError):
        return None
    if _DEGREES.search(crs):
        return None
    try:
        Coordinates(crs=crs)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return crs


def _read(geometry: Any, where: str) -> shapely.Geometry:
    kind = geometry.get("type") if isinstance(geometry, dict) else geometry
    if str(kind).strip().lower() not in _TYPES or not isinstance(geometry, dict):
        raise InputError(f"{where}: its geometry is {kind!r:.60}; it must be a polygon or a line")
    try:
        with np.errstate(invalid="ignore"):
            read = shapely.force_2d(shape(geometry | {"type": str(kind).strip()}))
    except (TypeError, ValueError, KeyError, IndexError, OverflowError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{where}: its coordinates do not make a {kind} ({error})") from None
    parts = shapely.get_parts(read)
    if shapely.is_empty(np.append(parts, shapely.get_rings(parts))).any():
        raise InputError(f"{where}: its {kind} is empty, or has an empty ring or part")
    if not (np.abs(shapely.get_coordinates(read)) <= MAX_COORDINATE_M).all():
        raise InputError(f"{where}: one of its positions is no place on Earth")
    dimensions = shapely.get_dimensions(read)
    if dimensions == 2 and not read.is_valid:  # Outlines drawn by hand cross themselves, and overlap.
        parts = shapely.get_parts(shapely.make_valid(shapely.get_parts(read)))
        read = shapely.union_all([part for part in parts if part.area > 0])
    if read.is_empty or (dimensions == 1 and not read.length):
        raise InputError(f"{where}: its {kind} is empty, or has no extent")
    return read
