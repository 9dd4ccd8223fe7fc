"""Fills a live view from Kafka."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from spaam_core.data.errors import InputError, SpaamError
from spaam_stream.client.reader import Client, Start
from spaam_stream.kafka.connection import Connector
from spaam_stream.settings.sections import KafkaSettings
from spaam_stream.viewer.live import LiveFeeds

_RETRY_S = 2.0
_JOURNAL_RETRY_S = 5.0
# A reader that is still connecting cannot be interrupted, and is not worth waiting for.
_LEAVE_S = 1.0

_log = logging.getLogger(__name__)


@contextmanager
def following(
    kafka: KafkaSettings, feeds: LiveFeeds, start: Start = "latest", only: str | None = None
) -> Iterator[None]:
    """Read the output topics in the background. A failure is shown on the page, and is tried again."""
    client, connector, stop = Client(kafka), Connector(kafka), threading.Event()

    def read_final() -> None:
        nonlocal start
        for batch in client.batches(only, start=start):
            start = "latest"  # or a message that cannot be read would be met again on every try
            feeds.notice = ""
            feeds.add_final(batch.feed, batch.segments, batch.lonlat, batch.closed)

    def read_provisional() -> None:
        for frame in client.provisional(only):
            feeds.notice = ""
            feeds.add_provisional(frame.feed, frame.points, frame.lonlat, frame.effort, frame.sighting)

    def keep_journal(kind: str, read: Callable[..., Iterator[Any]], add: Callable[[Any], None]) -> None:
        """From the start, since what came before the viewer did explains the present. The map goes on
        without these topics, which a viewer's account may have no right to read."""
        begin = "earliest"
        while not stop.is_set():
            try:
                # Without `spaam alerts` there is no events topic, and the client would ask all the time.
                while not connector.partition_count(getattr(connector.topics, kind)):
                    if stop.wait(_JOURNAL_RETRY_S):
                        return
                for message in read(only, start=begin):
                    begin = "latest"
                    feeds.journal.problems.pop(kind, None)
                    add(message)
            except SpaamError as error:
                begin = "latest" if isinstance(error, InputError) else begin
                feeds.journal.problems[kind] = f"The last try to read them failed: {error}"
                stop.wait(_JOURNAL_RETRY_S)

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
    readers += [
        threading.Thread(target=keep_journal, args=job, name=job[0], daemon=True)
        for job in (
            ("events", client.events, feeds.journal.add_event),
            ("dead_letters", client.dead_letters, feeds.journal.add_dead_letter),
        )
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
