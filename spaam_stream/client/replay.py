"""Sends recorded frames as a live feed."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from kafka.errors import MessageSizeTooLargeError

from spaam_core import Frame, InputError
from spaam_core.georeference.cameras import Parts
from spaam_stream.kafka.connection import Connector, discard, explained
from spaam_stream.messages.arrow import headers_of
from spaam_stream.messages.frames import MAX_FEED_NAME, encode_end, encode_frame, is_feed_name

# The producer would otherwise queue a whole file in memory.
_MAX_UNCONFIRMED = 16


class Encoded(NamedTuple):
    """A message of the frame with this number and time. One without a time does not wait."""

    number: int
    time: float | None
    value: bytes


def require_feed_name(feed: str) -> None:
    if not is_feed_name(feed):
        raise InputError(f"the feed is {feed!r}; it must be 1 to {MAX_FEED_NAME} printable characters")


def replay(
    connector: Connector,
    feed: str,
    frames: Iterable[Frame | Parts],
    *,
    lonlat: bool,
    speed: float,
    end: bool = True,
) -> None:
    """`speed` 1 keeps the frames' own pace, and 0 does not wait. Returns when Kafka has them all."""
    messages = _messages(feed, frames, lonlat, connector.settings.message_format)
    send(connector, feed, chain(messages, [Encoded(0, None, encode_end(feed))] * end), speed)


def send(connector: Connector, feed: str, messages: Iterable[Encoded], speed: float) -> None:
    """Like `replay`, for messages that are encoded already."""
    require_feed_name(feed)
    topic, key = connector.topics.frames, feed.encode()
    connector.create_topics(topic)
    producer = connector.producer()
    unconfirmed: deque[Any] = deque()
    origin_s = None

    def confirm(all_but: int) -> None:
        while len(unconfirmed) > all_but or (unconfirmed and unconfirmed[0].is_done):
            unconfirmed.popleft().get()

    try:
        with explained():
            for number, time_s, value in messages:
                if time_s is None:  # A feed ends only once all of its frames are in.
                    confirm(0)
                elif speed:
                    origin_s = time.monotonic() - time_s / speed if origin_s is None else origin_s
                    time.sleep(max(0.0, origin_s + time_s / speed - time.monotonic()))
                try:
                    unconfirmed.append(producer.send(topic, value, key, headers_of(value)))
                    confirm(_MAX_UNCONFIRMED)
                except MessageSizeTooLargeError:
                    raise InputError(
                        f"frame {number}, of {len(value)} bytes, or one just before it is too large; "
                        f"raise max_message_bytes, and max.message.bytes of the topic {topic}"
                    ) from None
            confirm(0)
    finally:
        discard(producer)


def _messages(feed: str, frames: Iterable[Frame | Parts], lonlat: bool, form: str) -> Iterator[Encoded]:
    for item in frames:
        parts = item if isinstance(item, Parts) else Parts({"": item})
        whole = parts.frames.keys() == {""}
        count = max(parts.expected, len(parts.frames))
        for camera, frame in parts.frames.items():
            value = encode_frame(feed, frame, lonlat, None if whole else camera, count, form)
            yield Encoded(frame.number, frame.time, value)
