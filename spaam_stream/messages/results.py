"""What the client yields."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.frames import Frame
from spaam_core.data.tracks import Points, Segments
from spaam_core.formats.table.arrow import from_numpy, to_numpy
from spaam_core.tracks.journeys import Point as Point
from spaam_core.tracks.journeys import point_list
from spaam_stream.messages.types import Closure


class Alternative(NamedTuple):
    """A track's point at `time` may instead follow that of `from_track_id` at `from_time`."""

    time: float
    from_track_id: int
    from_time: float
    probability: float


@dataclass(frozen=True, slots=True)
class Segment:
    """A final stretch of one track. One that ends its track, or says that it waits, may have no points.

    `end_reason` is "" while the track goes on, and then "left", "lost", "stopped" or "closed".
    `alternatives` are the rivals of its doubtful links, and the tracks that a new one may continue.
    """

    feed: str
    track_id: int
    sequence: int
    ends: bool
    points: list[Point]
    end_reason: str = ""
    waiting_since: float | None = None
    alternatives: list[Alternative] = field(default_factory=list)

    @property
    def starts(self) -> bool:
        return self.sequence == 0

    @property
    def continues(self) -> bool:
        return not self.starts and not self.ends


@dataclass(slots=True)
class Track:
    """A track so far. `new_points` are those that the latest segment added to `points`.

    `from_start` is false if reading began after the track did. `alternatives` are those of all `points`.
    """

    feed: str
    track_id: int
    lonlat: bool
    from_start: bool
    ended: bool = False
    points: list[Point] = field(default_factory=list)
    new_points: list[Point] = field(default_factory=list)
    end_reason: str = ""
    waiting_since: float | None = None
    track_class: str = ""
    alternatives: list[Alternative] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class SegmentBatch:
    """The segments of one message, as columns. Iterate over it for `Segment` objects.

    If `closed` is set, no track of the feed is live after this batch. `final_time` is the feed's clock: all
    up to it is final. `frame_times` are those of the frames that have just become so. Where segments that
    became final together take several messages, only the last has those three. `silent` says that no
    frame has come for the lag, so that all so far is final although tracks may yet go on. `registration` has
    the figures of the fit to the map, if there is one.
    """

    feed: str
    lonlat: bool
    segments: Segments
    closed: Closure | None
    input_partition: int
    input_offset: int
    final_time: float | None = None
    frame_times: tuple[float, ...] = ()
    silent: bool = False
    registration: Mapping[str, float] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Segment]:
        heads = self.segments
        points, offsets = point_list(heads.points), heads.offsets.tolist()
        rivals: dict[int, list[Alternative]] = {}
        for track_id, *row in zip(*(c.tolist() for c in vars(heads.alternatives).values()), strict=True):
            rivals.setdefault(track_id, []).append(Alternative(*row))
        columns = heads.track_id, heads.sequence, heads.ends, heads.end_reason, heads.waiting_since
        for k, (track_id, sequence, ends, reason, since) in enumerate(
            zip(*(c.tolist() for c in columns), strict=True)
        ):
            own = points[offsets[k] : offsets[k + 1]]
            since = None if math.isnan(since) else since
            yield Segment(self.feed, track_id, sequence, ends, own, reason, since, rivals.get(track_id, []))


class Sighting(NamedTuple):
    """One frame as the tracker got it: where each detection lay and whether it was linked, the ground that
    was seen (k quadrilaterals; none if unknown), and what the tracker has learnt of the sensor so far."""

    time: float
    positions: Floats
    linked: Flags
    footprint: Floats
    sensor: Mapping[str, float]

    @staticmethod
    def of(frame: Frame, points: Points, sensor: Mapping[str, float]) -> "Sighting":
        ids, used = frame.ids, points.detection_id
        if "camera" in frame.attributes and "camera" in points.attributes:  # Each has ids of its own.
            ids, used = frame.attributes["camera"] + "\n" + ids, points.attributes["camera"] + "\n" + used
        linked = to_numpy(pc.is_in(from_numpy(ids), from_numpy(used)))
        footprint = np.empty((0, 4, 2)) if frame.footprint is None else frame.footprint
        known = {name: float(value) for name, value in sensor.items() if math.isfinite(value)}
        return Sighting(frame.time, frame.positions, linked, footprint, known)


@dataclass(frozen=True, eq=False)
class Positions:
    """The provisional positions of one frame: a point for each of its `detections` that was linked."""

    feed: str
    lonlat: bool
    frame: int
    time: float
    points: Points
    detections: int
    effort: int
    sighting: Sighting | None = None  # None from a service that does not send it

    def followed_by(self, part: "Positions") -> "Positions":
        """With the next part of its frame."""
        own, more = self.sighting, part.sighting
        if own and more:
            positions = np.concatenate([own.positions, more.positions])
            own = own._replace(positions=positions, linked=np.concatenate([own.linked, more.linked]))
        return replace(self, points=Points.concatenate([self.points, part.points]), sighting=own)
