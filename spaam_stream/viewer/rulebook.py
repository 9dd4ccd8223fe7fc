"""The rules file, which the page shows, and adds to or removes from."""

import json
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import shapely
from msgspec import Struct

from spaam_core.data.errors import InputError
from spaam_core.formats.files.atomic import atomic_output, naming_failures
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_stream.alerts import Rule, parse_rules, read_rules
from spaam_stream.places.shapes import features_of, read_documents


class Changes(Struct, frozen=True):
    """GeoJSON features in a feed's coordinates, and names. Without `save` they are only tried."""

    add: list[dict[str, Any]] = []
    remove: list[str] = []
    save: bool = False


class Rulebook:
    """The file is read again when it changes. `problem` says why the latest version cannot be used."""

    def __init__(self, path: Path | None = None, *, editable: bool = False) -> None:
        self.path, self.editable, self.problem = path, editable, ""
        self._lock = threading.RLock()
        if path and editable and not path.exists():
            _write(path, _collection([]))
        self._version, self._rules = self._stamp(), read_rules(path) if path else []

    def rules(self) -> Sequence[Rule]:
        """The same object until they change."""
        with self._lock:
            if self.path and (version := self._stamp()) != self._version:
                self._version = version
                try:
                    self._rules, self.problem = read_rules(self.path), ""
                except (InputError, OSError) as error:
                    self.problem = f"These are the last rules that could be read. {error}"
            return self._rules

    @property
    def version(self) -> str:
        self.rules()
        return str(self._version)

    def change(self, changes: Changes, lonlat: bool) -> tuple[dict[str, Any], Sequence[Rule]]:
        """The file as it is with these changes, and its rules. All else in it stays as it was."""
        if changes.save and not self.editable:
            raise InputError("this viewer may not write the rules; start it with --rules FILE --edit-rules")
        with self._lock:
            document = _as_collection(read_documents(self.path) if self.path else [])
            name = self.path.name if self.path else "the rules"
            old = parse_rules(document, name)
            crs = _crs_of(document) if lonlat else None
            pairs = zip(document["features"], old, strict=True)
            kept = [feature for feature, rule in pairs if rule.name not in changes.remove]
            document["features"] = kept + [_in_crs(feature, crs) for feature in changes.add]
            rules = parse_rules(document, name)
            if changes.save and self.path:
                _write(self.path, document)
            return document, rules

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self.path.stat() if self.path else None
        except OSError:
            return None
        return (status.st_mtime_ns, status.st_size, status.st_ino) if status else None


def described(rule: Rule, lonlat: bool) -> dict[str, Any]:
    """Its outlines are in the feed's coordinates: a polygon's rings, or a line's parts."""
    told = {"name": rule.name, "events": sorted(rule.events), "line": bool(rule.is_line), "outlines": []}
    if rule.shape is None:
        return told | {"problem": ""}
    try:
        parts = shapely.get_parts(rule.shape.for_feed(lonlat))
    except InputError as error:
        return told | {"problem": f"It does not fit this feed: {error}"}
    outlines = parts if rule.is_line else shapely.get_rings(parts)
    return told | {"problem": "", "outlines": [shapely.get_coordinates(each).tolist() for each in outlines]}


def _collection(features: list[Any]) -> dict[str, Any]:
    return {"type": "FeatureCollection", "features": features}


def _as_collection(documents: list[Any]) -> dict[str, Any]:
    if len(documents) == 1 and isinstance(documents[0], dict) and "features" in documents[0]:
        return documents[0]
    parts = (each.get("features", [each]) if isinstance(each, dict) else each for each in documents)
    named = next(({"crs": each["crs"]} for each in documents if isinstance(each, dict) and "crs" in each), {})
    return _collection([feature for part in parts if isinstance(part, list) for feature in part]) | named


def _crs_of(document: dict[str, Any]) -> str | None:
    probe = document | {"features": [{"type": "Point", "coordinates": [0, 0]}]}
    shape = next(features_of([probe], "the rules")).shape
    return shape.crs if shape else None


def _in_crs(feature: dict[str, Any], crs: str | None) -> dict[str, Any]:
    if crs is None or (shape := next(features_of([feature], "the new rule")).shape) is None:
        return feature
    moved = shapely.transform(shape.geometry, Coordinates(crs=crs).to_file)
    return feature | {"geometry": json.loads(shapely.to_geojson(moved))}


def _write(path: Path, document: dict[str, Any]) -> None:
    with atomic_output(path) as stream, naming_failures(path):
        stream.write(
            json.dumps(document, indent=1, ensure_ascii=False).encode(errors="backslashreplace") + b"\n"
        )
