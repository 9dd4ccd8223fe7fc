"""Fills a live view from Kafka."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from spaam_core.data.errors import SpaamError
from spaam_stream.client.reader import Client, Start
from spaam_stream.settings.sections import KafkaSettings
from spaam_stream.viewer.live import LiveFeeds

_RETRY_S = 2.0
# A reader that is still connecting cannot be interrupted, and is not worth waiting for.
_LEAVE_S = 1.0

_log = logging.getLogger(__name__)


@contextmanager
def following(
    kafka: KafkaSettings, feeds: LiveFeeds, start: Start = "latest", only: str | None = None
) -> Iterator[None]:
    """Read both output topics in the background. A failure becomes the page's notice, and is tried again."""
    client, stop = Client(kafka), threading.Event()

    def read_final() -> None:
        nonlocal start
        for batch in client.batches(only, start=start):
            start = "latest"  # or a message that cannot be read would be met again on every try
            feeds.notice = ""
            feeds.add_final(batch.feed, batch.segments, batch.lonlat, batch.closed)

    def read_provisional() -> None:
        for frame in client.provisional(only):
            feeds.notice = ""
            feeds.add_provisional(frame.feed, frame.points, frame.lonlat, frame.effort)

    def keep_reading(read: Callable[[], None]) -> None:
        while not stop.is_set():
            try:
                read()
            except SpaamError as error:
                notice = f"The last try to read the tracks failed: {error}"
                if notice != feeds.notice:
                    feeds.notice = notice
                    _log.warning("%s. Trying again.", error)
                stop.wait(_RETRY_S)

    readers = [
        threading.Thread(target=keep_reading, args=(read,), name=read.__name__, daemon=True)
        for read in (read_final, read_provisional)
    ]
    for reader in readers:
        reader.start()
    try:
        yield
    finally:
        stop.set()
        client.close()
        for reader in readers:
            reader.join(_LEAVE_S)
