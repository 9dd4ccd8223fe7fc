"""The message that `spaam alerts` sends. Its fields are released: add to them, never change them."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from spaam_stream.messages.forms import decode_message

Kind = Literal["enter", "leave", "cross", "stop", "dwell", "speeding", "count"]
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
    track_id: Annotated[int | None, Meta(description="Null in a count.")] = None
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
        float | None, Meta(description="Of a stop or dwelling so far. Of a count, the time that was watched.")
    ] = None
    count: int | None = None

    @property
    def position(self) -> tuple[float, float]:
        """(lon, lat) or (x, y)."""
        first, second = (self.x, self.y) if self.lon is None else (self.lon, self.lat)
        return first or 0.0, second or 0.0


def decode_event(value: bytes) -> Event:
    return decode_message(value, Event)
