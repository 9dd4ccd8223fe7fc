"""Events from the segments of any number of feeds. It knows nothing of Kafka."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from spaam_core.data.settings import TrackerSettings
from spaam_stream.alerts import state
from spaam_stream.alerts.engine import Watch
from spaam_stream.alerts.rules import Rule
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.settings.config import Config

log = logging.getLogger(__name__)


class Watches:
    """A watch for each feed that is open."""

    def __init__(self, rules: Sequence[Rule], config: Config | None = None) -> None:
        self.rules = rules
        self.by_feed: dict[str, Watch] = {}
        self._config = config

    def add(self, batch: SegmentBatch) -> list[Event]:
        """The batch must be whole, and not one of its parts."""
        feed, segments = batch.feed, batch.segments
        points = segments.points[~segments.points.interpolated]
        watch = self.by_feed.get(feed)
        if len(points) and (watch is None or watch.plane.lonlat != batch.lonlat):
            watch = self._keep(
                Watch.starting_with(points, batch.lonlat, feed, self.rules, self._wait_s(feed))
            )
        if watch is None:
            return []
        # A tracks file has its speeds from rounded velocities.
        events = watch.add(replace(points, velocity=points.velocity.round(2)), batch.frame_times)
        watch.end_tracks(segments.track_id[segments.ends], segments.track_id[segments.end_reason == "left"])
        return events + self.by_feed.pop(feed).close() if batch.closed else events

    def resume(self, feed: str, snapshot: bytes) -> None:
        self._keep(state.resume(snapshot, feed, self.rules, self._wait_s(feed)))

    def snapshot(self, feed: str) -> bytes | None:
        return state.save(self.by_feed[feed]) if feed in self.by_feed else None

    def use(self, rules: Sequence[Rule]) -> None:
        """Go on with other rules."""
        self.rules = rules
        for feed, watch in list(self.by_feed.items()):
            self.resume(feed, state.save(watch))

    def _wait_s(self, feed: str) -> float:
        return (self._config.feed(feed).tracker if self._config else TrackerSettings).max_stop_s

    def _keep(self, watch: Watch) -> Watch:
        for name, cause in list(watch.misfits.items())[:1]:
            about = {"feed": watch.feed, "count": len(watch.misfits), "rule": name, "cause": cause}
            log.error("rules do not fit the feed, and give no events for it", extra=about)
        self.by_feed[watch.feed] = watch
        return watch
