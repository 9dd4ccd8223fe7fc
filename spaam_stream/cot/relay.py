"""From Kafka to a TAK server, at a bounded rate. It is for displays: nothing is kept across a restart."""

import logging
import math
import ssl
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from msgspec import Struct

from spaam_core.data.errors import SpaamError
from spaam_stream.cot.link import Link
from spaam_stream.cot.marks import Mark, delete_xml, event_xml, track_xml
from spaam_stream.cot.outbox import Outbox
from spaam_stream.kafka.background import in_background
from spaam_stream.kafka.group.owner import back_off
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import Positions, SegmentBatch

_WAKE_S = 0.2
# A late wake-up is made up for, up to so much.
_BURST_S = 0.05
_EVENT_STALE_S = 300.0
_WARN_EVERY_S = 60.0

log = logging.getLogger(__name__)


class SensorReport(Struct):
    """As much of a provisional message as tells how noisy its feed is."""

    feed: str
    sensor: dict[str, float] = {}


@dataclass
class Relay:
    """`rate` is in messages a second. A track's mark lasts `stale_s`, and `max_stop_s` more if it waits.

    `placement_error_m` is how far the whole picture may lie off, which no feed can show.
    """

    link: Link
    outbox: Outbox
    rate: float
    stale_s: float
    max_stop_s: float
    placement_error_m: float | None = None

    def __post_init__(self) -> None:
        self.sent = 0
        self._warned_at = -_WARN_EVERY_S
        self._errors_m: dict[str, float] = {}

    def note_sensor(self, report: SensorReport) -> None:
        """From now on, the feed's messages have a circular error of one sigma."""
        if (noise_m := report.sensor.get("noise_m")) is not None:  # It is of each of the two axes.
            self._errors_m[report.feed] = math.hypot(noise_m, noise_m, self.placement_error_m or 0.0)

    def run(
        self,
        batches: Iterable[SegmentBatch],
        events: Iterable[Event],
        stop: threading.Event,
        provisional: Iterable[Positions] = (),
    ) -> None:
        """Until `stop` is set, or all three have ended and all is sent. The first connection must succeed."""
        try:
            self.link.open()
        except OSError as error:
            is_misnamed = isinstance(error, ssl.SSLCertVerificationError) and "mismatch" in str(error)
            advice = "; give its name, for TAK Server often takserver, with --server-name" * is_misnamed
            raise SpaamError(f"cannot connect to {self.link.url}: {error}{advice}") from None
        outbox, due_at = self.outbox, time.monotonic()
        readers = [
            in_background(_pump, batches, outbox.add_segments),
            in_background(_pump, events, outbox.add_event),
            in_background(_pump, provisional, outbox.add_positions),
        ]
        try:
            while not stop.wait(max(0.0, due_at - time.monotonic())):
                ended = [reader.result() for reader in readers if reader.done()]  # It raises their errors.
                if len(ended) == len(readers) and not len(outbox):
                    return
                item = outbox.take(_WAKE_S)
                messages = self._encode(item) if item else []
                for message in messages or (None,):
                    self._send(message, stop)
                due_at = max(due_at, time.monotonic() - _BURST_S) + len(messages) / self.rate
        finally:
            self.link.close()

    def _send(self, message: bytes | None, stop: threading.Event) -> None:
        """Without a message, it only sees that the link is alive."""
        for attempt, wait_s in enumerate(back_off()):
            try:
                if message is None:
                    self.link.listen()
                else:
                    self.link.send(message)
                    self.sent += 1
                return
            except OSError as error:
                self.link.close()
                if attempt % 12 == 0:
                    log.warning("the link failed; retrying", extra={"to": self.link.url, "cause": str(error)})
            if stop.wait(wait_s):
                return

    def _encode(self, item: Mark | Event) -> list[bytes]:
        now, error_m = time.time(), self._errors_m.get(item.feed, self.placement_error_m)
        if isinstance(item, Event):
            return [event_xml(item, now, _EVENT_STALE_S, error_m if item.track_id is not None else None)]
        if item.gone:
            return [track_xml(item, now, 0.0, error_m), delete_xml(item, now, self.stale_s)]
        round_s = len(self.outbox) / self.rate
        if round_s > self.stale_s / 2 and time.monotonic() - self._warned_at > _WARN_EVERY_S:
            self._warned_at = time.monotonic()
            about = {"round_s": round(round_s), "dropped_events": self.outbox.dropped_events}
            log.warning("tracks wait long for their turn; raise --rate or narrow --area", extra=about)
        # It must not go stale before its next turn.
        stale_s = max(self.stale_s, 2 * round_s) + self.max_stop_s * item.waiting
        return [track_xml(item, now, stale_s, error_m)]


def _pump(source: Iterable[Any], add: Callable[[Any], None]) -> None:
    for item in source:
        add(item)
