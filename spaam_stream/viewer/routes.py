"""The answer to each of the page's questions. `static/types.js` describes them."""

import io
import math
import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np
import shapely

from spaam_core.data.errors import InputError
from spaam_core.formats.backgrounds import Background
from spaam_stream.alerts import Rule
from spaam_stream.places.shapes import features_of
from spaam_stream.viewer.marks import sighting_packet
from spaam_stream.viewer.rulebook import Changes, Rulebook, described
from spaam_stream.viewer.source import Source

JSON, BINARY = "application/json", "application/octet-stream"
MAX_PASSAGES = 500
MAX_LISTED_EVENTS = 200
_EVENTS_AHEAD = 8
_TIME = attrgetter("time")
_TILE_PX = 256
# A tile is 2**level metres wide.
_LEVELS = range(0, 21)

Query = dict[str, str]


class _Area(msgspec.Struct):
    geometry: dict[str, Any]
    start: float = -math.inf
    end: float = math.inf


class Routes:
    def __init__(self, source: Source, rules: Rulebook, background: Background | None) -> None:
        self._source, self._rules, self._background = source, rules, background
        self._gets: dict[str, Callable[[Query], Any]] = {
            "overview": self._overview,
            "roads": lambda query: source.roads(query["feed"]),
            "marks": lambda query: source.marks(query["feed"], _number(query, "after", 0), _until(query)),
            "past": lambda query: source.past(query["feed"], _number(query, "after", 0), _until(query)),
            "sighting": self._sighting,
            "tile": self._tile,
            "track": self._track,
            "download": self._download,
            "search": self._search,
            "events": self._events,
            "dead-letters": self._dead_letters,
            "rules": lambda query: self._told(query["feed"], rules.rules()),
        }
        self._posts: dict[str, Callable[[Query, bytes], Any]] = {
            "rules": self._change,
            "passed": self._passed,
        }

    def answer(self, route: str, query: Query, body: bytes | None) -> tuple[str, bytes]:
        """The type and the content. Track ids go as text, since they have more bits than a page's numbers."""
        found = self._gets[route](query) if body is None else self._posts[route](query, body)
        return (BINARY, found) if isinstance(found, bytes) else (JSON, msgspec.json.encode(found))

    def _overview(self, query: Query) -> dict[str, Any]:
        background = self._background and self._background.name
        own = {"live": self._source.live, "rules_version": self._rules.version, "background": background}
        return self._source.overview() | own

    def _sighting(self, query: Query) -> bytes:
        return sighting_packet(self._source.sighting(query["feed"], _until(query)), "detections" in query)

    def _tile(self, query: Query) -> bytes:
        level, column, row = (int(query[name]) for name in ("level", "column", "row"))
        if self._background is None or level not in _LEVELS:
            raise KeyError(level)
        plane = self._source.projection(query["feed"])
        corners = (
            np.array([(0, 1), (0, 0), (1, 0), (1, 1)], float) + np.array([column, row], float)
        ) * 2**level
        picture = self._background.render(plane.from_metres(corners), plane.lonlat, (_TILE_PX, _TILE_PX))
        if picture.getbbox() is None:
            return b""
        picture.save(encoded := io.BytesIO(), "PNG", compress_level=1)
        return encoded.getvalue()

    def _track(self, query: Query) -> dict[str, Any] | None:
        life = self._source.life(query["feed"], int(query["id"]))
        return life.described(self._source.projection(query["feed"])) if life else None

    def _download(self, query: Query) -> bytes:
        if (life := self._source.life(query["feed"], int(query["id"]))) is None:
            raise KeyError(query["id"])
        return life.as_file(self._source.projection(query["feed"]).lonlat, query.get("format", "csv"))

    def _search(self, query: Query) -> list[dict[str, Any]]:
        """Streets and coordinates are the page's own to find."""
        feed, text, found = query["feed"], query["text"].strip(), []
        number = re.fullmatch(r"(?:track\s*|#)?(-?\d{1,19})", text, re.IGNORECASE | re.ASCII)
        if number and (life := self._source.life(feed, int(number[1]))):
            first, last = life.points.time[[0, -1]].tolist()
            found.append({"kind": "track", "track_id": str(int(number[1])), "first": first, "last": last})
        if text:
            points = self._source.detected(feed, text, _number(query, "near", 0))
            found += [
                {"kind": "detection", "track_id": str(track_id), "first": time, "last": time}
                for track_id, time in zip(points.track_id.tolist(), points.time.tolist(), strict=True)
            ]
        return found

    def _passed(self, query: Query, body: bytes) -> dict[str, Any]:
        asked = msgspec.json.decode(body, type=_Area)
        shape = next(features_of([{"geometry": asked.geometry}], "the area")).shape
        if shape is None or shapely.get_dimensions(shape.geometry) != 2:
            raise InputError("an area needs three corners or more")
        found: dict[int, Any] = {}
        for passage in self._source.passed(query["feed"], shape.geometry, asked.start, asked.end):
            found.setdefault(passage.track_id, passage._asdict() | {"track_id": str(passage.track_id)})
            if len(found) > MAX_PASSAGES:
                break
        tracks = sorted(list(found.values())[:MAX_PASSAGES], key=lambda each: each["time"])
        return {"tracks": tracks, "more": len(found) > MAX_PASSAGES}

    def _events(self, query: Query) -> dict[str, Any]:
        """Those around a time, most of them before it. The latest comes first."""
        problem, rule, kind = (
            self._source.journal.problems.get("events", ""),
            query.get("rule"),
            query.get("kind"),
        )
        try:
            events = self._source.events(query["feed"], self._rules.rules())
        except InputError as error:
            events, problem = [], str(error)
        chosen = sorted((e for e in events if rule in (None, e.rule) and kind in (None, e.kind)), key=_TIME)
        end = bisect_right(chosen, _number(query, "near", math.inf), key=_TIME) + _EVENTS_AHEAD
        latest = [
            msgspec.structs.asdict(event)
            | {
                "position": event.position,
                "track_id": None if event.track_id is None else str(event.track_id),
            }
            for event in reversed(chosen[:end][-MAX_LISTED_EVENTS:])
        ]
        return {"latest": latest, "rules": sorted({event.rule for event in events}), "problem": problem}

    def _dead_letters(self, query: Query) -> dict[str, Any]:
        return self._source.journal.dead_letters(query.get("feed"), self._source.feeds())

    def _change(self, query: Query, body: bytes) -> dict[str, Any]:
        lonlat = self._source.projection(query["feed"]).lonlat
        document, rules = self._rules.change(msgspec.json.decode(body, type=Changes), lonlat)
        return self._told(query["feed"], rules) | {"document": document}

    def _told(self, feed: str, rules: Sequence[Rule]) -> dict[str, Any]:
        lonlat, book = self._source.projection(feed).lonlat, self._rules
        live = self._source.live
        own = [described(rule, lonlat) for rule in rules if not (live and rule.feeds) or feed in rule.feeds]
        file = book.path and book.path.name
        return {"rules": own, "file": file, "editable": book.editable, "problem": book.problem}


def _number(query: Query, name: str, default: float) -> float:
    if math.isnan(number := float(query.get(name, default))):
        raise ValueError(name)
    return number


def _until(query: Query) -> float:
    return _number(query, "until", math.inf)
