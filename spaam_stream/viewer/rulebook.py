"""The rules file, which the page shows and edits."""

import fcntl
import hashlib
import json
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import shapely
from msgspec import Struct

from spaam_core.data.errors import InputError
from spaam_core.formats.files.atomic import atomic_output, naming_failures
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_stream.alerts.rules import PROPERTIES, BadRule, Rule, plain_key, rules_or_problems, stamp_of
from spaam_stream.places.shapes import features_of, read_documents
from spaam_stream.viewer.scene import Scene


class Edit(Struct, frozen=True):
    """A change to the rule `name`, or else a new rule. What it does not give stays as it is in the file.

    `seen` is the rule's version as the author saw it. A property that is null is removed, and `geometry` is
    in the page's coordinates.
    """

    name: str | None = None
    seen: str | None = None
    properties: dict[str, Any] = {}
    geometry: dict[str, Any] | None = None
    remove: bool = False


class Changes(Struct, frozen=True):
    """Without `save` they are only tried. `remove` and `add` are short for edits that come first."""

    edits: list[Edit] = []
    add: list[dict[str, Any]] = []
    remove: list[str] = []
    save: bool = False


class Entry(NamedTuple):
    """A feature of the file, and the rule that it makes, or why it makes none."""

    feature: Any
    rule: Rule | BadRule

    def applies_to(self, feed: str | None) -> bool:
        return (
            feed is None or isinstance(self.rule, BadRule) or not self.rule.feeds or feed in self.rule.feeds
        )


class Edition(NamedTuple):
    """The file as it is at one moment, or as it would be with some changes."""

    document: dict[str, Any]
    entries: list[Entry]
    rules: list[Rule]


class Rulebook:
    """The file is read again when it changes. `problem` says why the latest version cannot be used."""

    def __init__(self, path: Path | None = None, *, editable: bool = False) -> None:
        self.path, self.editable, self.problem = path, editable, ""
        self._lock = threading.RLock()
        if path and editable and not path.exists():
            with _locked(path):
                if not path.exists():
                    _write(path, _collection([]))
        self._version, self._edition = stamp_of(self.path), self._read()

    def edition(self) -> Edition:
        """The same object until the file changes."""
        with self._lock:
            if (version := stamp_of(self.path)) != self._version:
                self._version = version
                try:
                    self._edition, self.problem = self._read(), ""
                except (InputError, OSError) as error:
                    self.problem = f"These are the last rules that could be read. {error}"
            return self._edition

    def rules(self) -> Sequence[Rule]:
        return self.edition().rules

    @property
    def version(self) -> str:
        self.edition()
        return str(self._version)

    def change(self, changes: Changes, scene: Scene) -> Edition:
        """The file with these changes, drawn on `scene`. Raises `InputError` if one cannot be made."""
        if not changes.save:
            return self._edited(self.edition(), changes, scene)
        if not (self.editable and self.path):
            raise InputError("this viewer may not write the rules; start it with --rules FILE --edit-rules")
        with self._lock, _locked(self.path):
            version = stamp_of(self.path)
            edition = self._edited(self._read(), changes, scene)
            if stamp_of(self.path) != version:  # An editor or a GIS takes no lock.
                raise InputError(f"{self.path.name} was changed during the save; try again")
            _write(self.path, edition.document)
            return edition

    def _read(self) -> Edition:
        return self._parsed(_as_collection(read_documents(self.path) if self.path else []))

    def _parsed(self, document: dict[str, Any]) -> Edition:
        found = rules_or_problems([document], self.path.name if self.path else "the rules")
        rules = [rule for rule in found if isinstance(rule, Rule)]
        return Edition(document, list(map(Entry, document["features"], found)), rules)

    def _edited(self, edition: Edition, changes: Changes, scene: Scene) -> Edition:
        edits = [Edit(name, remove=True) for name in changes.remove]
        edits += [
            Edit(properties=each.get("properties") or {}, geometry=each.get("geometry"))
            for each in changes.add
        ]
        for edit in [*edits, *changes.edits]:
            features = list(edition.document["features"])
            if edit.name is None:
                features.append({"type": "Feature", "properties": {}, "geometry": None})
            at = -1 if edit.name is None else _find(edition, edit)
            if edit.remove:
                del features[at]
            else:
                features[at] = _patched(features[at], edit, _crs_of(edition.document), scene)
            before, edition = edition, self._parsed(edition.document | {"features": features})
            _check(edit, None if edit.remove else edition.entries[at].rule, before, edition)
        return edition


def described(entry: Entry, scene: Scene) -> dict[str, Any]:
    """A rule for the page. Its outlines are polygons' rings, so many to each as `rings` says, or lines."""
    rule = entry.rule
    own = {
        plain_key(key) if plain_key(key) in PROPERTIES else key: value
        for key, value in _properties(entry.feature).items()
    }
    told: dict[str, Any] = {"name": rule.name, "version": _version_of(entry), "properties": own}
    told |= {"events": [], "tracks": [], "line": False, "outlines": [], "problem": ""}
    if isinstance(rule, BadRule):
        return told | {"problem": f"It is not used. {rule.problem}"}
    told |= {"events": sorted(rule.events), "tracks": list(map(str, rule.tracks)), "line": bool(rule.is_line)}
    if rule.shape is None:
        return told
    try:
        geometry, told["problem"] = scene.shown(rule.shape)
    except InputError as error:
        return told | {"problem": f"It does not fit this feed: {error}"}
    parts = shapely.get_parts(geometry)
    outlines = [
        shapely.get_coordinates(each).tolist()
        for each in (parts if rule.is_line else shapely.get_rings(parts))
    ]
    return told | {"outlines": outlines, "rings": (1 + shapely.get_num_interior_rings(parts)).tolist()}


def encoded(document: dict[str, Any]) -> bytes:
    """As the file holds it."""
    return json.dumps(document, indent=1, ensure_ascii=False).encode(errors="backslashreplace") + b"\n"


def _version_of(entry: Entry) -> str:
    return hashlib.sha256(json.dumps(entry.feature, sort_keys=True).encode()).hexdigest()[:16]


def _find(edition: Edition, edit: Edit) -> int:
    named = {at: entry for at, entry in enumerate(edition.entries) if entry.rule.name == edit.name}
    for at, entry in named.items():
        if edit.seen in (None, _version_of(entry)):
            return at
    what = "changed" if named else "removed or renamed"
    raise InputError(f"Somebody else has {what} “{edit.name}”, so nothing was saved. Look at it again.")


def _check(edit: Edit, rule: Rule | BadRule | None, before: Edition, after: Edition) -> None:
    """An edit may leave a bad rule elsewhere in the file, but may not make one, or be without effect."""
    if isinstance(rule, BadRule):
        raise InputError(rule.problem)
    for key in PROPERTIES.keys() & edit.properties.keys() & ((rule and rule.properties) or {}).keys():
        raise InputError(f"{edit.properties[key]!r:.60} does not work as {key}. {PROPERTIES[key].help}")
    if sum(isinstance(e.rule, BadRule) for e in after.entries) > len(before.entries) - len(before.rules):
        raise InputError("Another rule has that name; choose a new one.")
    if rule is None or rule.name != edit.name:
        for other in (each for each in before.rules if edit.name in each.origins and each.name != edit.name):
            raise InputError(f"“{other.name}” counts trips from “{edit.name}”; change that rule first.")


def _properties(feature: Any) -> dict[str, Any]:
    own = feature.get("properties") if isinstance(feature, dict) else None
    return dict(own) if isinstance(own, dict) else {}


def _patched(feature: dict[str, Any], edit: Edit, crs: str | None, scene: Scene) -> dict[str, Any]:
    properties = _properties(feature)
    for key, value in edit.properties.items():
        # The file keeps its own spelling of a property, such as a GIS column's.
        key = next((own for own in properties if plain_key(own) == key and key in PROPERTIES), key)
        properties[key] = value
        if value is None:
            del properties[key]
    if edit.geometry is None or (shape := next(features_of([edit.geometry], "the rule")).shape) is None:
        return feature | {"properties": properties}
    to_file = Coordinates(crs=crs).to_file if crs and scene.lonlat else scene.written
    geometry = json.loads(shapely.to_geojson(shapely.transform(shape.geometry, to_file)))
    return feature | {"properties": properties, "geometry": geometry}


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Against other viewers. It is the folder that is locked, since a save replaces the file."""
    with naming_failures(path):
        folder = os.open(path.resolve().parent, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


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


def _write(path: Path, document: dict[str, Any]) -> None:
    with atomic_output(path) as stream, naming_failures(path):
        stream.write(encoded(document))
