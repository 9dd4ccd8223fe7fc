"""Finished tracks as one table, with all that is needed to read it rightly."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spaam_core.data.arrays import Arrays, Floats
from spaam_core.data.tracks import Alternatives, Points


@dataclass(frozen=True, eq=False)
class TrackTable:
    """A file's rows. What it has no column for is NaN or empty, except time.

    Unless it is `timed`, time is the frame.
    Positions are lon and lat if `lonlat` is set. Otherwise they are in the coordinate system `crs`, or pixels
    of `pixel_size_m`, or else metres. `frame_times` are those of all frames, with or without points, and so
    say what time was watched. `ends` has the reason for which each track ended. Those two and `alternatives`
    are empty where the format cannot hold them. `name` is what messages call the table.
    """

    points: Points
    lonlat: bool = False
    name: str = "the tracks"
    crs: str | None = None
    pixel_size_m: float | None = None
    frame_times: tuple[float, ...] = ()
    alternatives: Alternatives = field(default_factory=Alternatives.empty)
    ends: Mapping[int, str] = field(default_factory=dict)
    timed: bool = True


def rounded(values: Floats, decimals: int) -> Floats:
    """To so many decimals. Adding zero turns -0.0 into 0.0."""
    return values.astype(np.float64).round(decimals) + 0.0


def columns_of(points: Points, lonlat: bool) -> Arrays:
    """The columns that tracks files and the archive begin with, to about a centimetre.

    Velocity is rounded before speed and heading, so that a file can be written from the archive to the digit.
    """
    position: Any = rounded(points.position, 7 if lonlat else 2)
    points = replace(points, velocity=rounded(points.velocity, 2))
    return {
        "track_id": points.track_id.astype(np.int64),
        "frame": points.frame.astype(np.int64),
        "time": points.time.astype(np.float64),
        "detection_id": points.detection_id,
        **dict(zip(axes(lonlat), position.T, strict=True)),
        "speed": rounded(points.speed, 2),
        "heading": rounded(points.heading, 1) % 360,
        "confidence": rounded(points.confidence, 3),
    }


def axes(lonlat: bool) -> tuple[str, str]:
    """The names of a position's two columns."""
    return ("lon", "lat") if lonlat else ("x", "y")
