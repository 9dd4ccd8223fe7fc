"""Sends recorded frames as a live feed."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from kafka.errors import MessageSizeTooLargeError

from spaam_core import Frame, InputError
from spaam_core.georeference.cameras import Parts
from spaam_stream.kafka.connection import Connector, discard, explained
from spaam_stream.messages.arrow import headers_of
from spaam_stream.messages.frames import MAX_FEED_NAME, encode_end, encode_frame, is_feed_name

# The producer would otherwise queue a whole file in memory.
_MAX_UNCONFIRMED = 16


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
    require_feed_name(feed)
    topic, key = connector.topics.frames, feed.encode()
    connector.create_topics(topic)
    producer = connector.producer()
    unconfirmed: deque[Any] = deque()
    origin_s = None
    try:
        with explained():
            for frame, value in _messages(feed, frames, lonlat, connector.settings.message_format):
                if speed:
                    origin_s = time.monotonic() - frame.time / speed if origin_s is None else origin_s
                    time.sleep(max(0.0, origin_s + frame.time / speed - time.monotonic()))
                try:
                    unconfirmed.append(producer.send(topic, value, key, headers_of(value)))
                    while len(unconfirmed) > _MAX_UNCONFIRMED or (unconfirmed and unconfirmed[0].is_done):
                        unconfirmed.popleft().get()
                except MessageSizeTooLargeError:
                    raise InputError(
                        f"frame {frame.number}, of {len(value)} bytes, or one just before it is too large; "
                        f"raise max_message_bytes, and max.message.bytes of the topic {topic}"
                    ) from None
            for sent in unconfirmed:
                sent.get()
            if end:
                producer.send(topic, encode_end(feed), key).get()
    finally:
        discard(producer)


def _messages(
    feed: str, frames: Iterable[Frame | Parts], lonlat: bool, form: str
) -> Iterator[tuple[Frame, bytes]]:
    for item in frames:
        parts = item if isinstance(item, Parts) else Parts({"": item})
        whole = parts.frames.keys() == {""}
        count = max(parts.expected, len(parts.frames))
        for camera, frame in parts.frames.items():
            yield frame, encode_frame(feed, frame, lonlat, None if whole else camera, count, form)
