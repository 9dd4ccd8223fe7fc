"""The messages that the service sends. Their fields are released: add to them, never change them."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

VERSION = 1

# Why all of a feed's tracks were ended at once.
Closure = Literal["end", "idle", "restart"]

Reason = Literal[
    "tombstone",
    "too_large",
    "bad_compression",
    "too_deep",
    "bad_json",
    "newer_version",
    "bad_message",
    "no_key",
    "too_many_feeds",
    "too_many_detections",
    "repeated",
    "late",
    "wild_time",
    "wrong_coordinates",
    "bad_detections",
    "tracker_failed",
]


def _about(description: str) -> Any:
    return Meta(description=description)


class PointColumns(Struct, kw_only=True, omit_defaults=True):
    """Lists of equal length, one entry per point. Either lon and lat or x and y are present."""

    detection_id: Annotated[list[str], _about("Empty for an interpolated point.")]
    lon: list[float] | None = None
    lat: list[float] | None = None
    x: list[float] | None = None
    y: list[float] | None = None
    vx: Annotated[list[float], _about("Metres a second eastward, or along x.")]
    vy: Annotated[list[float], _about("Metres a second northward, or along y.")]
    confidence: Annotated[
        list[Annotated[float, Meta(ge=0, le=1)]],
        _about("The probability that the link from the track's previous detection is right."),
    ]


class FinalPointColumns(PointColumns, kw_only=True):
    """The points of all segments, one segment after another. Either lon and lat or x and y are present."""

    frame: list[int]
    time: Annotated[list[float], _about("Seconds, on the feed's clock.")]
    interpolated: list[bool]


class ProvisionalPointColumns(PointColumns, kw_only=True):
    """One entry per linked detection. Either lon and lat or x and y are present."""

    track_id: list[int]


class SegmentColumns(Struct, kw_only=True):
    """One entry per segment in each list. Unless it starts or ends its track, it continues it."""

    track_id: list[int]
    sequence: Annotated[list[int], _about("Counts a track's segments from 0.")]
    starts: list[bool]
    ends: list[bool]
    point_count: Annotated[list[int], _about("Segment k owns the next point_count[k] points.")]


class SegmentsMessage(Struct, kw_only=True):
    """Finalized segments of one feed. Read them with isolation.level=read_committed."""

    version: Literal[1] = 1
    feed: str
    closed: Annotated[
        Closure | None, _about("If set, no track of the feed is live after this message, for this reason.")
    ] = None
    input_partition: Annotated[int, _about("The feed's partition of the frames topic.")]
    input_offset: Annotated[int, _about("The offset there of the last message that was read for the feed.")]
    segments: SegmentColumns
    points: FinalPointColumns


class ProvisionalMessage(Struct, kw_only=True):
    """The first links of one frame. They may be revised, lost or repeated."""

    version: Literal[1] = 1
    feed: str
    frame: int
    time: float
    part: Annotated[int, _about("A large frame is sent in parts, counted from 0.")]
    parts: int
    detections: Annotated[int, _about("In the whole frame, linked or not.")]
    effort: Annotated[int, _about("3 is full effort; less means that the service is overloaded.")]
    points: ProvisionalPointColumns


class DeadLetter(Struct, kw_only=True):
    """A message that could not be used, or not all of it."""

    version: Literal[1] = 1
    reason: Reason
    detail: Annotated[str, _about("What was found and what would work, for people.")]
    feed: str | None
    topic: str
    partition: int
    offset: int
    value: Annotated[str | None, _about("The message as text, or its beginning.")]
    truncated: bool
