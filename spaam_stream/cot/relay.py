"""From Kafka to a TAK server, at a bounded rate. It is for displays: nothing is kept across a restart."""

import logging
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from spaam_core.data.errors import SpaamError
from spaam_stream.cot.link import Link
from spaam_stream.cot.marks import Mark, event_xml, track_xml
from spaam_stream.cot.outbox import Outbox
from spaam_stream.kafka.background import in_background
from spaam_stream.kafka.group.owner import back_off
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import SegmentBatch

_WAKE_S = 0.2
# A late wake-up is made up for, up to so much.
_BURST_S = 0.05
_EVENT_STALE_S = 300.0
_WARN_EVERY_S = 60.0

log = logging.getLogger(__name__)


class Relay:
    """`rate` is in messages a second. A track's mark lasts `stale_s`, and `max_stop_s` more if it waits."""

    def __init__(self, link: Link, outbox: Outbox, *, rate: float, stale_s: float, max_stop_s: float) -> None:
        self.sent = 0
        self._link, self._outbox = link, outbox
        self._rate, self._stale_s, self._max_stop_s = rate, stale_s, max_stop_s
        self._warned_at = -_WARN_EVERY_S

    def run(self, batches: Iterable[SegmentBatch], events: Iterable[Event], stop: threading.Event) -> None:
        """Until `stop` is set, or both have ended and all is sent. Only the first connection must succeed."""
        try:
            self._link.open()
        except OSError as error:
            raise SpaamError(f"cannot connect to {self._link.url}: {error}") from None
        outbox, due_at = self._outbox, time.monotonic()
        readers = [
            in_background(_pump(batches, outbox.add_segments)),
            in_background(_pump(events, outbox.add_event)),
        ]
        try:
            while not stop.wait(max(0.0, due_at - time.monotonic())):
                ended = [reader.result() for reader in readers if reader.done()]  # It raises their errors.
                if len(ended) == len(readers) and not len(outbox):
                    return
                item = outbox.take(_WAKE_S)
                self._send(item, stop)
                if item is not None:
                    due_at = max(due_at, time.monotonic() - _BURST_S) + 1 / self._rate
        finally:
            self._link.close()

    def _send(self, item: Mark | Event | None, stop: threading.Event) -> None:
        for attempt, wait_s in enumerate(back_off()):
            try:
                if item is None:
                    return self._link.listen()
                self._link.send(self._encode(item))
                self.sent += 1
                return None
            except OSError as error:
                self._link.close()
                if attempt % 12 == 0:
                    log.warning(
                        "the link failed; retrying", extra={"to": self._link.url, "cause": str(error)}
                    )
            if stop.wait(wait_s):
                break
        return None

    def _encode(self, item: Mark | Event) -> bytes:
        if isinstance(item, Event):
            return event_xml(item, time.time(), _EVENT_STALE_S)
        round_s = len(self._outbox) / self._rate
        if round_s > self._stale_s / 2 and time.monotonic() - self._warned_at > _WARN_EVERY_S:
            self._warned_at = time.monotonic()
            about = {"round_s": round(round_s), "dropped_events": self._outbox.dropped_events}
            log.warning("tracks wait long for their turn; raise --rate or narrow --area", extra=about)
        # It must not go stale before its next turn.
        return track_xml(item, time.time(), max(self._stale_s, 2 * round_s) + self._max_stop_s * item.waiting)


def _pump(source: Iterable[Any], add: Callable[[Any], None]) -> Callable[[], None]:
    def run() -> None:
        for item in source:
            add(item)

    return run
