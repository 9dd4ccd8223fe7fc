"""Track points and roads in the compact form that the page draws. `static/wire.js` reads it."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points
from spaam_core.tracks import stops
from spaam_stream.messages.results import Sighting
from spaam_stream.monitoring.metrics import DOUBTFUL_CONFIDENCE

# The longest trail that the page offers.
HISTORY_S = 60.0
# The page asks for a trail's length and a little ahead; a longer span is cut, which bounds the answer.
MAX_SPAN_S = 3 * HISTORY_S

_BOUNDS_SAMPLE = 5000  # points enough to tell a scene's extent
_UNKNOWN = 255  # the confidence in a file that has none
_MAX_CLASSES = 255

# A row flagged END is no point: it says that its track has no more of them. The page itself uses 8.
# At a STILL point the vehicle stands. After a WAITING one it does so unseen, if no point follows.
FINAL, DOUBTFUL, END, STILL, WAITING = 1, 2, 4, 16, 32
ROW = np.dtype(
    [
        ("track_id", "<i8"),
        ("time", "<f8"),
        ("x_m", "<f4"),
        ("y_m", "<f4"),
        ("speed_dmps", "<u2"),
        ("heading_deg", "<u2"),
        ("confidence_percent", "u1"),
        ("flags", "u1"),
        ("class", "u1"),
    ]
)
Rows = NDArray[np.void]


def end_rows(track_id: Ints, time: Floats | float) -> Rows:
    rows = np.zeros(len(track_id), ROW)
    rows["track_id"], rows["time"], rows["flags"] = track_id, time, FINAL | END
    return rows


class Sheet:
    """What one feed's marks are drawn on: its plane, and a number for each of its classes."""

    def __init__(self, positions: Floats, lonlat: bool) -> None:
        self.projection = Projection.around(positions, lonlat)
        self._classes = {"": 0}

    def facts(self) -> dict[str, Any]:
        plane = self.projection
        return {"lonlat": plane.lonlat, "origin": plane.origin, "classes": list(self._classes)}

    def rows(self, points: Points, *, final: bool) -> Rows:
        """One for each point, by track and time."""
        points = points.by_track()
        places = self.projection.to_metres(points.position)
        rows = np.zeros(len(points), ROW)
        rows["track_id"], rows["time"] = points.track_id, points.time
        rows["x_m"], rows["y_m"] = places.T
        rows["speed_dmps"] = np.round(np.nan_to_num(points.speed) * 10).clip(0, 2**16 - 1)
        rows["heading_deg"] = np.round(np.nan_to_num(points.heading)) % 360
        rows["confidence_percent"] = np.nan_to_num(np.round(points.confidence.clip(0, 1) * 100), nan=_UNKNOWN)
        rows["flags"] = FINAL * final + DOUBTFUL * (points.confidence < DOUBTFUL_CONFIDENCE)
        rows["flags"] |= np.uint8(STILL) * stops.is_still(points.speed)
        rows["flags"] |= np.uint8(WAITING) * _waits(points, places)
        if names := classes_of(points):
            for name in dict.fromkeys(names):
                if len(self._classes) < _MAX_CLASSES:
                    self._classes.setdefault(name, len(self._classes))
            rows["class"] = [self._classes.get(name, 0) for name in names]
        return rows

    def placed(self, seen: Sighting) -> Sighting:
        to_metres = self.projection.to_metres
        footprint = to_metres(seen.footprint.reshape(-1, 2)).reshape(-1, 4, 2)
        return seen._replace(positions=to_metres(seen.positions).astype("<f4"), footprint=footprint)


def _waits(points: Points, places_m: Floats) -> Flags:
    """Whether the vehicle stands after each point. After its latest, that is a guess."""
    speed, goes_on = points.speed, np.roll(points.track_id, -1) == points.track_id
    goes_on[-1:] = False
    gap_s = np.roll(points.time, -1) - points.time
    step_m = np.hypot(*(np.roll(places_m, -1, axis=0) - places_m).T)
    gap_before_s = np.where(np.roll(goes_on, 1), np.roll(gap_s, 1), np.inf)
    guess = stops.may_wait(speed, np.roll(speed, 1), gap_before_s)
    return np.where(goes_on, stops.stays(stops.is_still(speed), step_m, gap_s, step_m), guess)


def classes_of(points: Points) -> list[str]:
    """One for each point, or none at all."""
    column = points.attributes.get("track_class", points.attributes.get("class"))
    return [] if column is None else [str(name) if name == name else "" for name in column.tolist()]


def packet(header: dict[str, Any], *bodies: NDArray[Any]) -> bytes:
    """The length of a JSON header, the header padded to four bytes, then the arrays' bytes."""
    text = msgspec.json.encode(header)
    text += b" " * (-len(text) % 4)
    return b"".join([len(text).to_bytes(4, "little"), text, *(body.tobytes() for body in bodies)])


def roads_packet(roads: RoadMap | None, projection: Projection) -> bytes:
    """Vertices, offsets and lanes. A map in the other kind of coordinates is left out, with a word why."""
    if roads is None:
        return packet({"roads": 0, "vertices": 0})
    if roads.lonlat not in (None, projection.lonlat):
        kinds = ("metres", "lon/lat")
        problem = (
            f"The map is in {kinds[not projection.lonlat]} and the tracks in {kinds[projection.lonlat]}."
        )
        return packet({"roads": 0, "vertices": 0, "problem": problem})
    return packet(
        {"roads": len(roads), "vertices": len(roads.vertices), "names": roads.names},
        projection.to_metres(roads.vertices).astype("<f4"),
        roads.offsets.astype("<u4"),
        roads.lanes.clip(1, 255).astype("u1"),
    )


def sighting_packet(seen: Sighting | None, with_detections: bool) -> bytes:
    """Of one that is placed on the sheet: the tracked detections, then the others."""
    if seen is None:
        return packet({"time": None, "footprint": [], "tracked": 0, "untracked": 0})
    tracked = int(seen.linked.sum())
    header = {"time": seen.time, "tracked": tracked, "untracked": len(seen.linked) - tracked}
    bodies = (seen.positions[seen.linked], seen.positions[~seen.linked]) if with_detections else ()
    return packet(header | {"footprint": seen.footprint.reshape(-1, 8).round(1).tolist()}, *bodies)


def bounds_m(parts: Sequence[Rows]) -> list[float] | None:
    """Left, bottom, right and top of nearly all the points, so that a stray one does not shrink the view."""
    step = 1 + sum(map(len, parts)) // _BOUNDS_SAMPLE
    rows = np.concatenate([np.zeros(0, ROW), *(part[::step] for part in parts)])
    return extent_of(np.column_stack([rows["x_m"], rows["y_m"]]).astype(float)[rows["flags"] & END == 0])


def extent_of(places: Floats) -> list[float] | None:
    return np.percentile(places, [0.2, 99.8], axis=0).ravel().tolist() if len(places) else None
