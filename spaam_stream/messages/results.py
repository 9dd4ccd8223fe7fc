"""What the client yields."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from spaam_core.data.tracks import Points, Segments
from spaam_stream.messages.types import Closure


class Point(NamedTuple):
    """`position` is (lon, lat) or (x, y). `velocity` is in m/s, east and north or along x and y."""

    frame: int
    time: float
    position: tuple[float, float]
    velocity: tuple[float, float]
    detection_id: str
    confidence: float
    interpolated: bool

    @property
    def speed(self) -> float:
        return (self.velocity[0] ** 2 + self.velocity[1] ** 2) ** 0.5


@dataclass(frozen=True, slots=True)
class Segment:
    """A final stretch of one track. One that ends its track may have no points."""

    feed: str
    track_id: int
    sequence: int
    ends: bool
    points: list[Point]

    @property
    def starts(self) -> bool:
        return self.sequence == 0

    @property
    def continues(self) -> bool:
        return not self.starts and not self.ends


@dataclass(slots=True)
class Track:
    """A track so far. `new_points` are those that the latest segment added to `points`.

    `from_start` is false if reading began after the track did.
    """

    feed: str
    track_id: int
    lonlat: bool
    from_start: bool
    ended: bool = False
    points: list[Point] = field(default_factory=list)
    new_points: list[Point] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class SegmentBatch:
    """The segments of one message, as columns. Iterate over it for `Segment` objects.

    If `closed` is set, no track of the feed is live after this batch.
    """

    feed: str
    lonlat: bool
    segments: Segments
    closed: Closure | None
    input_partition: int
    input_offset: int

    def __iter__(self) -> Iterator[Segment]:
        heads, columns = self.segments, self.segments.points
        points = list(
            map(
                Point,
                columns.frame.tolist(),
                columns.time.tolist(),
                zip(*columns.position.T.tolist(), strict=True),
                zip(*columns.velocity.T.tolist(), strict=True),
                columns.detection_id.tolist(),
                columns.confidence.tolist(),
                columns.interpolated.tolist(),
            )
        )
        offsets = heads.offsets.tolist()
        rows = zip(heads.track_id.tolist(), heads.sequence.tolist(), heads.ends.tolist(), strict=True)
        for k, (track_id, sequence, ends) in enumerate(rows):
            yield Segment(self.feed, track_id, sequence, ends, points[offsets[k] : offsets[k + 1]])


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
