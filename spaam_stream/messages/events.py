"""The messages that `spaam alerts` sends. Their fields are released: add to them, never change them."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from spaam_stream.messages.forms import decode_message

Kind = Literal[
    "enter", "leave", "cross", "stop", "dwell", "speeding", "count", "start", "trip", "feed_lost", "feed_back"
]
Status = Literal["early", "confirmed", "withdrawn"]
Direction = Literal["left_to_right", "right_to_left"]


class Event(Struct, kw_only=True, frozen=True):
    """What a vehicle did at a rule's zone or line, or how many did. Either lon and lat or x and y are set.

    Read events with isolation.level=read_committed.
    """

    version: Literal[1] = 1
    id: Annotated[str, Meta(description="The same whenever the same tracks and rule give this event.")]
    feed: str
    kind: Kind
    rule: Annotated[str, Meta(description="The rule's name.")]
    track_id: Annotated[int | None, Meta(description="Null in a count, and in a feed's events.")] = None
    time: Annotated[float, Meta(description="Seconds, on the feed's clock. Of a count, its interval's end.")]
    lon: float | None = None
    lat: float | None = None
    x: float | None = None
    y: float | None = None
    confidence: Annotated[
        float, Meta(ge=0, le=1, description="Of the weakest link that it rests on. Of a count, the mean.")
    ]
    direction: Annotated[
        Direction | None, Meta(description="At a line, as seen from its first vertex towards its last.")
    ] = None
    speed: Annotated[float | None, Meta(description="Metres a second.")] = None
    track_class: str | None = None
    duration_s: Annotated[
        float | None,
        Meta(description="Of a stop, dwelling, trip or outage. Of a count, the time that was watched."),
    ] = None
    count: int | None = None
    inside: Annotated[int | None, Meta(description="Of a zone's count: the vehicles in it at the end.")] = (
        None
    )
    from_rule: Annotated[str | None, Meta(description="Of a trip or a count of trips: where it began.")] = (
        None
    )
    early_id: Annotated[str | None, Meta(description="The early event that this one confirms.")] = None
    watched_id: Annotated[int | None, Meta(description="The entry of the rule's tracks that it follows.")] = (
        None
    )
    watched_probability: Annotated[
        float | None, Meta(description="The chance that this track is still that vehicle.")
    ] = None
    properties: Annotated[dict[str, Any] | None, Meta(description="The rule's own further properties.")] = (
        None
    )
    attributes: Annotated[
        dict[str, float | str] | None,
        Meta(description="The latest value of each of the track's kept columns."),
    ] = None

    def __hash__(self) -> int:
        return hash(self.id)

    @property
    def position(self) -> tuple[float, float]:
        """(lon, lat) or (x, y)."""
        first, second = (self.x, self.y) if self.lon is None else (self.lon, self.lat)
        return first or 0.0, second or 0.0


class EarlyEvent(Event, kw_only=True, frozen=True):
    """An event from provisional positions. It comes twice with one id: as early, then with its verdict."""

    status: Status = "early"

    def __hash__(self) -> int:
        return hash(self.id)


class EarlyMessage(Struct, kw_only=True):
    """Early events of one feed, and verdicts on earlier ones. Read with isolation.level=read_committed."""

    version: Literal[1] = 1
    feed: str
    frame_time: Annotated[
        float | None, Meta(description="Of the frame that showed them. Null for verdicts.")
    ] = None
    events: list[EarlyEvent]


def decode_event(value: bytes) -> Event:
    return decode_message(value, Event)


def decode_early(value: bytes) -> list[EarlyEvent]:
    return decode_message(value, EarlyMessage).events
