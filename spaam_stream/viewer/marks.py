"""Track points and roads in the compact form that the page draws. `static/wire.js` reads it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from spaam_core.data.arrays import TEXT, Flags, Floats, Ints, Texts
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points
from spaam_stream.monitoring.metrics import DOUBTFUL_CONFIDENCE

# The longest trail that the page offers, and so the feed time that a live view remembers.
HISTORY_S = 60.0

_BOUNDS_SAMPLE = 5000  # points enough to tell a scene's extent
_UNKNOWN = 255  # the confidence in a file that has none

FINAL, DOUBTFUL, END = 1, 2, 4
# A row flagged END is no point: it says that its track has no more of them.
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
    ]
)
Rows = NDArray[np.void]


@dataclass(frozen=True, eq=False)
class Marks:
    """Rows for the page, and the detection ids that it asks for one track at a time."""

    rows: Rows
    detection_id: Texts

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: slice | Ints | Flags) -> "Marks":
        return Marks(self.rows[chosen], self.detection_id[chosen])

    @staticmethod
    def of(points: Points, projection: Projection, *, final: bool) -> "Marks":
        rows = np.zeros(len(points), ROW)
        rows["track_id"], rows["time"] = points.track_id, points.time
        rows["x_m"], rows["y_m"] = projection.to_metres(points.position).T
        rows["speed_dmps"] = np.round(np.nan_to_num(points.speed) * 10).clip(0, 2**16 - 1)
        rows["heading_deg"] = np.round(np.nan_to_num(points.heading)) % 360
        rows["confidence_percent"] = np.nan_to_num(np.round(points.confidence.clip(0, 1) * 100), nan=_UNKNOWN)
        rows["flags"] = FINAL * final + DOUBTFUL * (points.confidence < DOUBTFUL_CONFIDENCE)
        return Marks(rows, points.detection_id)

    @staticmethod
    def ends(track_id: Ints, time: Floats | float) -> "Marks":
        rows = np.zeros(len(track_id), ROW)
        rows["track_id"], rows["time"], rows["flags"] = track_id, time, FINAL | END
        return Marks(rows, np.zeros(len(rows), TEXT))

    @staticmethod
    def concatenate(parts: Sequence["Marks"]) -> "Marks":
        rows = np.concatenate([np.zeros(0, ROW), *(part.rows for part in parts)])
        ids: Any = np.concatenate([np.zeros(0, TEXT), *(part.detection_id for part in parts)])
        return Marks(rows, ids)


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
        {"roads": len(roads), "vertices": len(roads.vertices)},
        projection.to_metres(roads.vertices).astype("<f4"),
        roads.offsets.astype("<u4"),
        roads.lanes.clip(1, 255).astype("u1"),
    )


def bounds_m(parts: Sequence[Rows]) -> list[float]:
    """Left, bottom, right and top of nearly all the points, so that a stray one does not shrink the view."""
    step = 1 + sum(map(len, parts)) // _BOUNDS_SAMPLE
    rows = np.concatenate([np.zeros(0, ROW), *(part[::step] for part in parts)])
    places = np.column_stack([rows["x_m"], rows["y_m"]])[rows["flags"] & END == 0]
    return np.percentile(places, [0.2, 99.8], axis=0).ravel().tolist() if len(places) else [0.0] * 4


def track_details(marks: Marks, projection: Projection, time: float) -> dict[str, Any] | None:
    """What the page tells of a track at `time`, from all its marks."""
    ended = marks.rows["flags"] & END != 0
    points = marks[~ended]
    if not len(points):
        return None
    # Where a time has both a final and a provisional point, the final one sorts first and is kept.
    points = points[np.lexsort((points.rows["flags"] & FINAL == 0, points.rows["time"]))]
    points = points[np.unique(points.rows["time"], return_index=True)[1]]
    rows = points.rows
    path = np.column_stack([rows["x_m"], rows["y_m"]]).astype(float)
    now = max(int(np.searchsorted(rows["time"], time, side="right")) - 1, 0)
    percent = int(rows["confidence_percent"][now])
    return {
        "time": float(rows["time"][now]),
        "position": projection.from_metres(path[now : now + 1])[0].tolist(),
        "speed_mps": int(rows["speed_dmps"][now]) / 10,
        "heading_deg": int(rows["heading_deg"][now]),
        "confidence": None if percent == _UNKNOWN else percent / 100,
        "detection_id": str(points.detection_id[now]),
        "final": bool(rows["flags"][now] & FINAL),
        "ended": bool(ended.any()) and now == len(rows) - 1,
        "points": len(rows),
        "duration_s": float(rows["time"][-1] - rows["time"][0]),
        "distance_m": float(np.hypot(*np.diff(path, axis=0).T).sum()),
        "doubtful_links": int(np.count_nonzero(rows["flags"] & DOUBTFUL)),
        "path": path.round(1).ravel().tolist(),
    }
