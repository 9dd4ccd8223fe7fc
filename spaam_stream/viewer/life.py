"""One track from its first point to its last, as the page tells it and as a file."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.projection import Projection
from spaam_core.data.tracks import Points
from spaam_core.formats import write_tracks
from spaam_core.tracks.journeys import Journey
from spaam_stream.monitoring.metrics import DOUBTFUL_CONFIDENCE
from spaam_stream.viewer.marks import END, FINAL, START, WAITING, Marks, Sheet, classes_of

# Detectors lose a vehicle that stands, so a stop is also a gap that it did not drive far in.
_STANDING_MPS = 1.0
_GAP_S, _ACROSS_GAP_MPS = 4.0, 2.5
_SHORTEST_STOP_S = 5.0


@dataclass(frozen=True, eq=False)
class Life:
    """The first `final` of the points are final. `end_reason` is None until it ends, and "" if unknown."""

    points: Points
    final: int
    from_start: bool
    end_reason: str | None
    waiting: bool = False

    @staticmethod
    def remembered(marks: Marks, sheet: Sheet) -> "Life | None":
        ends, own = marks[marks.flagged(END)], marks[~marks.flagged(END)]
        final = own.flagged(FINAL)
        keep = final | (own.rows["time"] > own.rows["time"][final].max(initial=-np.inf)) & (not len(ends))
        own = own[keep]
        own = own[np.unique(own.rows["time"], return_index=True)[1]]
        if not len(own):
            return None
        count = int(own.flagged(FINAL).sum())
        reason = str(ends.label[0]) if len(ends) else None
        waiting = reason is None and bool(own.flagged(WAITING)[-1])
        return Life(sheet.points(own), count, bool(own.flagged(START)[0]) or not count, reason, waiting)

    @staticmethod
    def joined(archived: Journey, recent: "Life | None") -> "Life":
        old, reason = archived.points, archived.end_reason or None
        if recent is None:
            return Life(old, len(old), True, reason)
        later = recent.points.time > old.time[-1]
        points = Points.concatenate([old, recent.points[later]])
        final = len(old) + int(later[: recent.final].sum())
        return Life(points, final, True, reason or recent.end_reason, recent.waiting)

    def described(self, projection: Projection) -> dict[str, Any]:
        points = self.points
        path = projection.to_metres(points.position)
        steps_m = np.hypot(*np.diff(path, axis=0).T)
        return {
            "time": points.time.tolist(),
            "path": path.round(2).ravel().tolist(),
            "speed_mps": np.nan_to_num(points.speed).round(1).tolist(),
            "heading_deg": (np.nan_to_num(points.heading).round() % 360).tolist(),
            "confidence": points.confidence.round(2).tolist(),
            "detection_id": points.detection_id.tolist(),
            "doubtful": np.flatnonzero(points.confidence < DOUBTFUL_CONFIDENCE).tolist(),
            "stops": _stops(points.time, steps_m, points.speed),
            "class": next(filter(None, reversed(classes_of(points))), ""),
            "distance_m": float(steps_m.sum()),
            "final": self.final,
            "from_start": self.from_start,
            "end_reason": self.end_reason,
            "waiting": self.waiting,
        }

    def as_file(self, lonlat: bool, format: str) -> bytes:
        """Its final points, as `spaam track` writes them."""
        if format not in ("csv", "geojson"):
            raise InputError(f"the format is {format!r}; it must be csv or geojson")
        if not self.final:
            raise InputError("this track has no final points yet")
        with TemporaryDirectory() as folder:
            write_tracks(path := Path(folder, f"track.{format}"), self.points[: self.final], lonlat=lonlat)
            return path.read_bytes()


def _stops(times: Floats, steps_m: Floats, speeds: Floats) -> list[list[int]]:
    """The first and last point of each."""
    spans = np.diff(times)
    slow = np.maximum(speeds[1:], speeds[:-1]) < _STANDING_MPS
    stands = np.where(spans > _GAP_S, steps_m < _ACROSS_GAP_MPS * spans, slow)
    runs = np.flatnonzero(np.diff(stands, prepend=False, append=False)).reshape(-1, 2)
    return runs[times[runs[:, 1]] - times[runs[:, 0]] >= _SHORTEST_STOP_S].tolist()
