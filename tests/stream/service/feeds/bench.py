"""A feed without Kafka."""

import json
import zlib

from spaam_core import Points, TrackerSettings
from spaam_stream.messages.frames import open_envelope
from spaam_stream.monitoring.metrics import Metrics
from spaam_stream.service.feeds.feed import Feed, Message
from spaam_stream.service.feeds.ordering import Entry
from spaam_stream.service.feeds.place import Maps, Setup
from spaam_stream.settings.sections import ServiceSettings
from tests.stream.support import LAG_S, message


class Bench:
    """A feed, and a list for its input topic."""

    def __init__(self, roads=None, **limits):
        self.log, self.provisional, self.metrics = [], [], Metrics()
        self._setup = Setup(TrackerSettings(lag_s=LAG_S), roads and Maps(roads, roads))
        self._limits = ServiceSettings(**limits)
        self.feed = self.new_feed(0)

    def new_feed(self, next_track_id):
        return Feed("north", self._setup, self._limits, self.metrics, self, next_track_id)

    def load(self, entry):
        return self.log[entry.offset]

    def send_provisional(self, values, entry):
        self.provisional.append(entry.number)

    def append(self, each):
        value = json.dumps(message(each) if isinstance(each, int) else each).encode()
        envelope = open_envelope(value, 2**25, 200_000)
        self.log.append(Message(value, envelope))
        return Entry.of(envelope, len(self.log) - 1, zlib.crc32(value), 0.0)

    def send(self, *messages, end=True):
        for each in messages:
            self.feed.receive(self.append(each))
        if end:
            self.feed.close("end")
        return self

    @property
    def points(self):
        return Points.concatenate(final.segments.points for final in self.feed.output.finals)

    @property
    def reasons(self):
        return [rejection.refusal.reason for rejection in self.feed.output.rejections]

    @property
    def closings(self):
        return [final.closed for final in self.feed.output.finals if final.closed]

    def events(self, event):
        return self.metrics.registry.get_sample_value("spaam_feed_events_total", {"event": event})
