"""Events from tracks that are all at hand, and files of events."""

import logging
import os
from collections.abc import Iterable, Sequence

import msgspec
import numpy as np
import pyarrow as pa
import shapely

from spaam_core.data.errors import InputError
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points
from spaam_core.formats.files.atomic import atomic_output, is_stream, naming_failures
from spaam_core.formats.files.source import FilePath, extension_of
from spaam_core.formats.tracks.encoders import csv_lines
from spaam_stream.alerts.engine import Watch
from spaam_stream.alerts.rules import Rule
from spaam_stream.messages.events import Event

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
    usable = np.isfinite(points.position).all(axis=1)
    if len(points) and not usable.any():
        raise InputError("the tracks have no positions; they need lon and lat, or x and y")
    if not points.interpolated.all():  # Other trackers' files name no detections at all.
        usable &= ~points.interpolated
    points = points[np.flatnonzero(usable)[np.argsort(points.time[usable], kind="stable")]]
    if not len(points):
        return []
    rules = list(rules)
    watch = Watch.starting_with(points, lonlat, feed, rules, max_stop_s)
    _check_fit(watch, rules, points)
    is_last = np.zeros(len(points), np.bool_)
    is_last[len(points) - 1 - np.unique(points.track_id[::-1], return_index=True)[1]] = True
    starts = np.flatnonzero(np.diff(points.time // _STRETCH_S, prepend=-np.inf)).tolist()
    events = []
    for rows in map(slice, starts, [*starts[1:], len(points)]):
        events += watch.add(points[rows])
        watch.end_tracks(points.track_id[rows][is_last[rows]])
    return sorted(events + watch.close(), key=lambda event: event.time)


def _check_fit(watch: Watch, rules: list[Rule], points: Points) -> None:
    for name, cause in watch.misfits.items():
        raise InputError(f"the rule {name!r} does not fit the tracks: {cause}")
    if others := len(rules) - len(watch.rules):
        log.warning(
            "%d of the rules are for other feeds; --feed names the one that these tracks are of", others
        )
    places = watch.plane.to_metres(points.position)
    extent = shapely.box(*places.min(axis=0) - 1, *places.max(axis=0) + 1)
    if watch.rules and not shapely.intersects(watch.boundaries.shapes, extent).any():
        log.warning("no rule lies where the tracks are; are its coordinates swapped, or of another place?")


def event_format(path: FilePath) -> str:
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
            unused = ("version", *(("x", "y") if lonlat else ("lon", "lat")))
            names = [name for name in Event.__struct_fields__[:17] if name not in unused]
            stream.write(",".join(names).encode() + b"\n")
            stream.write(csv_lines([pa.array([getattr(event, name) for event in events]) for name in names]))
