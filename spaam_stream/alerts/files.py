"""Events from tracks that are all at hand, and files of events."""

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import shapely
from msgspec import structs

from spaam_core.data.errors import InputError
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points
from spaam_core.formats.files.atomic import atomic_output, is_stream, naming_failures
from spaam_core.formats.files.source import FilePath, extension_of
from spaam_core.formats.tracks.encoders import csv_lines
from spaam_core.formats.tracks.read import coordinates_of, on_ground
from spaam_core.tracks.following import without_interpolated
from spaam_core.tracks.table import TrackTable, axes, rounded
from spaam_stream.alerts.engine import Watch
from spaam_stream.alerts.rules import Rule
from spaam_stream.messages.events import Event
from spaam_stream.places.shapes import extent_around

_FORMATS = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".geojson": "geojson"}
# Tracks are ended after each stretch of so long, much as in a live feed.
_STRETCH_S = 4.0

log = logging.getLogger(__name__)


def find_events(
    points: Points,
    rules: Iterable[Rule],
    *,
    lonlat: bool = False,
    feed: str = "",
    max_stop_s: float = TrackerSettings.max_stop_s,
) -> list[Event]:
    """The events that these tracks would give as the live feed `feed`, in order of time.

    `max_stop_s` is the tracker's: how long a vehicle that is last seen stopping is taken to stay there.
    """
    return _events_on_ground(TrackTable(points, lonlat), list(rules), feed, max_stop_s)


def events_of(
    table: TrackTable, rules: Iterable[Rule], feed: str = "", max_stop_s: float = TrackerSettings.max_stop_s
) -> list[Event]:
    """As `find_events`, with all that a file says: its units, its frames and its alternatives.

    The rules are in the file's own coordinates, and so are the events.
    """
    coordinates, ground, placed = coordinates_of(table), on_ground(table), []
    extent = extent_around(ground.points.position)
    for rule in rules:
        shape, doubt = rule.shape.among(coordinates, extent) if rule.shape else (None, "")
        placed.append(replace(rule, shape=shape))
        if doubt:
            log.warning("the rule %r: %s", rule.name, doubt)
    events = _events_on_ground(ground, placed, feed, max_stop_s)
    if not events or table.lonlat or not (table.crs or table.pixel_size_m):
        return events
    places = rounded(coordinates.to_file(np.array([event.position for event in events])), 2).tolist()
    return [
        structs.replace(e, lon=None, lat=None, x=x, y=y) for e, (x, y) in zip(events, places, strict=True)
    ]


def _events_on_ground(table: TrackTable, rules: list[Rule], feed: str, max_stop_s: float) -> list[Event]:
    points = without_interpolated(table.points)
    usable = np.isfinite(points.position).all(axis=1)
    if len(points) and not usable.any():
        raise InputError("the tracks have no positions; they need lon and lat, or x and y")
    points = points[np.flatnonzero(usable)[np.argsort(points.time[usable], kind="stable")]]
    if not len(points):
        return []
    watch = Watch.starting_with(points, table.frame_times, table.lonlat, feed, rules, max_stop_s)
    _check_fit(watch, rules, points)
    is_last = np.zeros(len(points), np.bool_)
    is_last[len(points) - 1 - np.unique(points.track_id[::-1], return_index=True)[1]] = True
    left_view = np.array([track_id for track_id, why in table.ends.items() if why == "left"], np.int64)
    frames, rivals = np.sort(table.frame_times), table.alternatives
    starts = np.flatnonzero(np.diff(points.time // _STRETCH_S, prepend=-np.inf)).tolist()
    bounds = [-np.inf, *points.time[starts[1:]].tolist(), np.inf]
    events = []
    for rows, (since, until) in zip(map(slice, starts, [*starts[1:], None]), pairwise(bounds), strict=True):
        own_frames = frames[frames.searchsorted(since) : frames.searchsorted(until)].tolist()
        events += watch.add(points[rows], own_frames, rivals[(since <= rivals.time) & (rivals.time < until)])
        ended = points.track_id[rows][is_last[rows]]
        watch.end_tracks(ended, np.intersect1d(ended, left_view))
    for warning in watch.warnings():
        log.warning("%s", warning)
    return sorted(events + watch.close(), key=lambda event: event.time)


def _check_fit(watch: Watch, rules: list[Rule], points: Points) -> None:
    for name, cause in watch.misfits.items():
        raise InputError(f"the rule {name!r} does not fit the tracks: {cause}")
    if others := len(rules) - len(watch.rules):
        log.warning(
            "%d of the rules are for other feeds; --feed names the one that these tracks are of", others
        )
    if absent := {each for rule in watch.rules for each in rule.tracks} - set(points.track_id.tolist()):
        log.warning("the rules watch the track %d, which is not among these tracks", min(absent))
    extent = extent_around(watch.plane.to_metres(points.position))
    if watch.rules and not shapely.intersects(watch.boundaries.shapes, extent).any():
        log.warning("no rule lies where the tracks are; are its coordinates swapped, or of another place?")


def event_format(path: FilePath) -> str:
    """The format that a file of events has by its name. Raises `InputError` if there is none."""
    format = _FORMATS.get(extension_of(path), "csv" if is_stream(path) else None)
    if format is None or os.fspath(path).lower().endswith((".bz2", ".xz")):
        raise InputError(f"cannot tell how to write {os.fspath(path)}; end it with .csv, .jsonl or .geojson")
    return format


def write_events(path: FilePath, events: Sequence[Event], *, lonlat: bool) -> None:
    """CSV, JSON Lines of the messages, or GeoJSON points, by the extension."""
    format = event_format(path)
    if format == "geojson" and not lonlat:
        raise InputError(
            f"cannot write {os.fspath(path)}: GeoJSON holds lon/lat, but the tracks are in x and y"
        )
    with atomic_output(path) as stream, naming_failures(path):
        if format == "jsonl":
            stream.write(msgspec.json.Encoder().encode_lines(events))
        elif format == "geojson":
            features = [
                {"type": "Feature", "geometry": {"type": "Point", "coordinates": e.position}, "properties": e}
                for e in events
            ]
            stream.write(msgspec.json.encode({"type": "FeatureCollection", "features": features}) + b"\n")
        else:
            columns = _columns(events, lonlat)
            stream.write(csv_lines([pa.array([name]) for name in columns]))
            stream.write(csv_lines([pa.array(values) for values in columns.values()]))


def _columns(events: Sequence[Event], lonlat: bool) -> dict[str, list[Any]]:
    """Those up to `count` are always there, and later ones only if an event has them."""
    fields, unused = Event.__struct_fields__, ("version", *axes(not lonlat))
    columns = {}
    for name in (name for name in fields if name not in unused):
        values = [getattr(event, name) for event in events]
        if name in ("properties", "attributes"):
            for key in dict.fromkeys(key for own in values for key in own or ()):
                columns[f"{name}.{key}"] = [_cell((own or {}).get(key)) for own in values]
        elif fields.index(name) <= fields.index("count") or any(each is not None for each in values):
            columns[name] = values
    return columns


def _cell(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else msgspec.json.encode(value).decode()
