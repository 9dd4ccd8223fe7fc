"""The messages that the service sends. Their fields are released: add to them, never change them.

Their columns are lists in JSON, and may be numpy arrays here.
"""

from typing import Annotated, Any, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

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
    attributes: (
        Annotated[
            dict[str, list[float | str | None]],
            _about(
                "The detections' other columns, and track_class. A missing number is null, and text empty."
            ),
        ]
        | UnsetType
    ) = UNSET


class FinalPointColumns(PointColumns, kw_only=True):
    """The points of all segments, one segment after another. Either lon and lat or x and y are present."""

    frame: list[int]
    time: Annotated[list[float], _about("Seconds, on the feed's clock.")]
    interpolated: list[bool]


class ProvisionalPointColumns(PointColumns, kw_only=True):
    """One entry per linked detection. Either lon and lat or x and y are present."""

    track_id: list[int]


class DetectionColumns(Struct, kw_only=True, omit_defaults=True):
    """The detections where the detector put them. Either lon and lat or x and y are present."""

    lon: list[float] | None = None
    lat: list[float] | None = None
    x: list[float] | None = None
    y: list[float] | None = None
    linked: Annotated[list[bool], _about("Whether it has a point in this frame.")]


class SegmentColumns(Struct, kw_only=True):
    """One entry per segment in each list. Unless it starts or ends its track, it continues it."""

    track_id: list[int]
    sequence: Annotated[list[int], _about("Counts a track's segments from 0.")]
    starts: list[bool]
    ends: list[bool]
    point_count: Annotated[list[int], _about("Segment k owns the next point_count[k] points.")]
    end_reason: Annotated[
        list[str],
        _about("Empty, or why the track ends: left (the view), lost, stopped (too long) or closed."),
    ] = []
    waiting_since: Annotated[
        list[float | None], _about("Null, or the time since which the vehicle stands unseen.")
    ] = []


class AlternativeColumns(Struct, kw_only=True):
    """Links that were not taken, but may be true. One entry per link in each list."""

    track_id: list[int]
    time: Annotated[list[float], _about("With track_id, it names a point of this message.")]
    from_track_id: list[int]
    from_time: Annotated[list[float], _about("With from_track_id, the earlier point that it may follow.")]
    probability: list[Annotated[float, Meta(ge=0, le=1)]]


class SegmentsMessage(Struct, kw_only=True):
    """Finalized segments of one feed. Read them with isolation.level=read_committed."""

    version: Literal[1] = 1
    feed: str
    closed: Annotated[
        Closure | None, _about("If set, no track of the feed is live after this message, for this reason.")
    ] = None
    input_partition: Annotated[int, _about("The feed's partition of the frames topic.")]
    input_offset: Annotated[int, _about("The offset there of the last message that was read for the feed.")]
    part: Annotated[int, _about("Segments that became final together may take several messages, from 0.")] = 0
    parts: int = 1
    final_time: Annotated[
        float | None,
        _about("The feed's clock: all up to this time is final. Null in all parts but the last."),
    ] = None
    frame_times: Annotated[
        list[float], _about("In the last part: of the frames that became final, with or without points.")
    ] = []
    segments: SegmentColumns
    points: FinalPointColumns
    alternatives: AlternativeColumns | UnsetType = UNSET
    silent: Annotated[
        bool, _about("No frame has come for the lag: all so far is final, and live tracks may yet go on.")
    ] = False
    registration: Annotated[
        dict[str, float] | UnsetType,
        _about("With a map: the correction onto it, its uncertainty, and whether points are moved by it."),
    ] = UNSET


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
    raw: DetectionColumns | UnsetType = UNSET
    footprint: Annotated[
        list[list[list[float]]], _about("In part 0: the ground seen, as quadrilaterals, if the frame says.")
    ] = []
    sensor: Annotated[
        dict[str, float],
        _about("In part 0: what the tracker has learnt of the sensor and its fit to the map."),
    ] = {}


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
