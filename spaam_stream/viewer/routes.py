"""The answer to each of the page's questions. `static/types.js` describes them."""

import io
import math
import re
import time
from bisect import bisect_right
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
import shapely

from spaam_core.data.errors import InputError
from spaam_core.formats.backgrounds import Background
from spaam_stream.alerts.rules import PROPERTIES
from spaam_stream.places.shapes import features_of
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.marks import classes_of, sighting_packet
from spaam_stream.viewer.recording import Recording
from spaam_stream.viewer.rulebook import Changes, Edition, Rulebook, described, encoded
from spaam_stream.viewer.scene import Scene

JSON, BINARY = "application/json", "application/octet-stream"
MAX_PASSAGES = 500
MAX_LISTED_EVENTS = 200
_EVENTS_AHEAD = 8
_TIME = attrgetter("time")
_TILE_PX = 256
# A tile is 2**level metres wide.
_LEVELS = range(0, 21)

Query = dict[str, str]
# A method of either that takes a feed raises KeyError for an unknown one.
Source = LiveFeeds | Recording


class _Area(msgspec.Struct):
    geometry: dict[str, Any]
    start: float = -math.inf
    end: float = math.inf


class Routes:
    def __init__(self, source: Source, rules: Rulebook, background: Background | None) -> None:
        self._source, self._rules, self._background = source, rules, background
        self._instance = time.time()
        self._gets: dict[str, Callable[[Query], Any]] = {
            "overview": self._overview,
            "roads": lambda query: source.roads(query["feed"]),
            "marks": lambda query: self._scene(query).marks(_number(query, "after", 0), _until(query)),
            "past": lambda query: self._scene(query).past(_number(query, "after", 0), _until(query)),
            "sighting": self._sighting,
            "tile": self._tile,
            "track": lambda query: self._scene(query).life(int(query["id"])),
            "branches": lambda query: list(self._scene(query).branches(int(query["id"]), _near(query))),
            "download": lambda query: self._scene(query).download(
                int(query["id"]), query.get("format", "csv")
            ),
            "search": self._search,
            "events": self._events,
            "dead-letters": lambda query: source.dead_letters(query.get("feed")),
            "rules": self._rules_of,
        }
        self._posts: dict[str, Callable[[Query, bytes], Any]] = {
            "rules": self._rules_of,
            "rules-file": lambda query, body: encoded(self._edition(query, body).document),
            "events": self._events,
            "passed": self._passed,
        }

    def answer(self, route: str, query: Query, body: bytes | None) -> tuple[str, bytes]:
        """The type and the content. Track ids go as text, since they have more bits than a page's numbers."""
        found = self._gets[route](query) if body is None else self._posts[route](query, body)
        return (BINARY, found) if isinstance(found, bytes) else (JSON, msgspec.json.encode(found))

    def _scene(self, query: Query) -> Scene:
        return self._source.scene(query["feed"])

    def _overview(self, query: Query) -> dict[str, Any]:
        background = self._background and self._background.name
        own = {"live": self._source.live, "rules_version": self._rules.version, "background": background}
        return self._source.overview() | own | {"instance": self._instance}

    def _sighting(self, query: Query) -> bytes:
        return sighting_packet(self._scene(query).sighting(_until(query)), "detections" in query)

    def _tile(self, query: Query) -> bytes:
        level, column, row = (int(query[name]) for name in ("level", "column", "row"))
        if self._background is None or level not in _LEVELS:
            raise KeyError(level)
        plane = self._scene(query).sheet.projection
        corners = (
            np.array([(0, 1), (0, 0), (1, 0), (1, 1)], float) + np.array([column, row], float)
        ) * 2**level
        picture = self._background.render(plane.from_metres(corners), plane.lonlat, (_TILE_PX, _TILE_PX))
        if picture.getbbox() is None:
            return b""
        picture.save(png := io.BytesIO(), "PNG", compress_level=1)
        return png.getvalue()

    def _search(self, query: Query) -> list[dict[str, Any]]:
        """Streets and coordinates are the page's own to find."""
        scene, text, found = self._scene(query), query["text"].strip(), []
        number = re.fullmatch(r"(?:track\s*|#)?(-?\d{1,19})", text, re.IGNORECASE | re.ASCII)
        if number and (life := scene.life(int(number[1]))):
            first, last = life["time"][0], life["time"][-1]
            found.append({"kind": "track", "track_id": str(int(number[1])), "first": first, "last": last})
        if text:
            points = scene.detected(text, _number(query, "near", 0))
            found += [
                {"kind": "detection", "track_id": str(track_id), "first": at, "last": at}
                for track_id, at in zip(points.track_id.tolist(), points.time.tolist(), strict=True)
            ]
        return found

    def _passed(self, query: Query, body: bytes) -> dict[str, Any]:
        asked = msgspec.json.decode(body, type=_Area)
        shape = next(features_of([{"geometry": asked.geometry}], "the area")).shape
        if shape is None or shapely.get_dimensions(shape.geometry) != 2:
            raise InputError("an area needs three corners or more")
        found: dict[int, Any] = {}
        for journey, provisional in self._scene(query).passed(shape.geometry, asked.start, asked.end):
            told = {"track_id": str(journey.track_id), "time": journey.passed_at, "provisional": provisional}
            found.setdefault(
                journey.track_id, told | {"track_class": "".join(classes_of(journey.points[-1:]))}
            )
            if len(found) > MAX_PASSAGES:
                break
        tracks = sorted(list(found.values())[:MAX_PASSAGES], key=lambda each: each["time"])
        return {"tracks": tracks, "more": len(found) > MAX_PASSAGES}

    def _events(self, query: Query, body: bytes = b"") -> dict[str, Any]:
        """Those around a time, most of them before it. The latest comes first."""
        try:
            events, problem = self._source.events(
                query["feed"], self._edition(query, body).rules, _near(query)
            )
        except InputError as error:
            events, problem = [], str(error)
        rule, kind = query.get("rule"), query.get("kind")
        chosen = sorted((e for e in events if rule in (None, e.rule) and kind in (None, e.kind)), key=_TIME)
        end = bisect_right(chosen, _near(query), key=_TIME) + _EVENTS_AHEAD
        latest = [
            {"status": "confirmed" if event.early_id else None}
            | msgspec.structs.asdict(event)
            | {
                "position": event.position,
                "track_id": None if event.track_id is None else str(event.track_id),
            }
            for event in reversed(chosen[:end][-MAX_LISTED_EVENTS:])
        ]
        return {"latest": latest, "rules": sorted({event.rule for event in events}), "problem": problem}

    def _edition(self, query: Query, body: bytes) -> Edition:
        """The rules, with the changes that a page has sent along."""
        if not body:
            return self._rules.edition()
        return self._rules.change(msgspec.json.decode(body, type=Changes), self._scene(query))

    def _rules_of(self, query: Query, body: bytes = b"") -> dict[str, Any]:
        book, scene, edition = self._rules, self._scene(query), self._edition(query, body)
        feed = query["feed"] if self._source.live else None
        own = [described(entry, scene) for entry in edition.entries if entry.applies_to(feed)]
        facts = {"file": book.path and book.path.name, "editable": book.editable, "problem": book.problem}
        return {"rules": own, "fields": PROPERTIES, **facts} | (
            {"document": edition.document} if body else {}
        )


def _number(query: Query, name: str, default: float) -> float:
    if math.isnan(number := float(query.get(name, default))):
        raise ValueError(name)
    return number


def _near(query: Query) -> float:
    return _number(query, "near", math.inf)


def _until(query: Query) -> float:
    return _number(query, "until", math.inf)
