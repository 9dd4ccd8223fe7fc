"""The tracker's output, as columns."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from spaam_core.data.arrays import TEXT, Arrays, Flags, Floats, Ints, Texts
from spaam_core.data.attributes import concatenated

_COLUMNS = ("track_id", "frame", "time", "detection_id", "position", "velocity", "confidence")


@dataclass(frozen=True, eq=False)
class Points:
    """Track points, one row each.

    `position` is in the input's coordinates. `velocity` is in m/s along x and y, or east and north.
    `confidence` is the probability that the link from the track's previous detection is right, and 1 at
    a track's first point. An interpolated point has an empty `detection_id`. `attributes` are the detections'
    own, and with a `class` comes `track_class`: the one that most of the track's have had so far.
    """

    track_id: Ints
    frame: Ints
    time: Floats
    detection_id: Texts
    position: Floats
    velocity: Floats
    confidence: Floats
    attributes: Arrays = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.track_id)

    def __getitem__(self, rows: slice | Ints | Flags) -> "Points":
        attributes = {name: column[rows] for name, column in self.attributes.items()}
        return Points(**{name: getattr(self, name)[rows] for name in _COLUMNS}, attributes=attributes)

    @property
    def interpolated(self) -> Flags:
        return self.detection_id == ""

    @property
    def speed(self) -> Floats:
        """Metres a second."""
        return np.hypot(self.velocity[:, 0], self.velocity[:, 1])

    @property
    def heading(self) -> Floats:
        """Degrees clockwise from north (or from +y), from 0 up to 360."""
        return (np.degrees(np.arctan2(self.velocity[:, 0], self.velocity[:, 1])) + 360.0) % 360.0

    def by_track(self) -> "Points":
        """The same points, ordered by track and then by time."""
        return self[np.lexsort((self.time, self.track_id))]

    @staticmethod
    def empty() -> "Points":
        whole, real, pairs = np.empty(0, np.int64), np.empty(0), np.empty((0, 2))
        return Points(whole, whole, real, np.empty(0, TEXT), pairs, pairs, real)

    @staticmethod
    def concatenate(parts: Iterable["Points"]) -> "Points":
        tables = [Points.empty(), *parts]
        columns = {name: np.concatenate([getattr(table, name) for table in tables]) for name in _COLUMNS}
        attributes = concatenated([table.attributes for table in tables], [len(table) for table in tables])
        return Points(**columns, attributes=attributes)


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Links that were not taken, but may be true, one row each.

    The point of `track_id` at `time` may instead follow the point of `from_track_id` at `from_time`, which is
    earlier, with this `probability`. At a track's first point, these are the tracks that it may continue.
    Elsewhere they are the rivals of the link that was taken, whose own chance is the point's `confidence`.
    """

    track_id: Ints
    time: Floats
    from_track_id: Ints
    from_time: Floats
    probability: Floats

    def __len__(self) -> int:
        return len(self.track_id)

    def __getitem__(self, rows: slice | Ints | Flags) -> "Alternatives":
        return Alternatives(**{name: column[rows] for name, column in vars(self).items()})

    @staticmethod
    def empty() -> "Alternatives":
        whole, real = np.empty(0, np.int64), np.empty(0)
        return Alternatives(whole, real, whole, real, real)

    @staticmethod
    def concatenate(parts: Iterable["Alternatives"]) -> "Alternatives":
        tables = [vars(table) for table in (Alternatives.empty(), *parts)]
        return Alternatives(**{name: np.concatenate([table[name] for table in tables]) for name in tables[0]})


@dataclass(frozen=True, eq=False)
class Segments:
    """Final stretches of tracks, at most one per track.

    Segment `k` holds `points[offsets[k]:offsets[k + 1]]`, in time order. A track's `sequence` counts
    from 0, where it starts. A segment that `ends` its track may have no points: a vehicle that was last
    seen stopping is given up only after the longest wait.

    `end_reason` is "" where the track goes on, and otherwise "left" (the view), "lost", "stopped" (too long)
    or "closed" (the feed). `waiting_since` is when a track that stands after its segment stopped, or NaN.
    `alternatives` are those of these `points`, in any order.
    """

    track_id: Ints
    sequence: Ints
    ends: Flags
    offsets: Ints
    points: Points
    end_reason: Texts = field(default_factory=lambda: np.empty(0, TEXT))
    waiting_since: Floats = field(default_factory=lambda: np.empty(0))
    alternatives: Alternatives = field(default_factory=Alternatives.empty)

    def __post_init__(self) -> None:
        for name, nothing in (("end_reason", ""), ("waiting_since", np.nan)):
            if not len(given := getattr(self, name)):
                vars(self)[name] = np.full(len(self), nothing, given.dtype)

    def __len__(self) -> int:
        return len(self.track_id)

    @property
    def starts(self) -> Flags:
        return self.sequence == 0

    @staticmethod
    def empty() -> "Segments":
        none = np.empty(0, np.int64)
        return Segments(none, none, np.empty(0, np.bool_), np.zeros(1, np.int64), Points.empty())
