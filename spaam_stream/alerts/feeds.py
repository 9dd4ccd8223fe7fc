"""Events from the segments of any number of feeds. It knows nothing of Kafka."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from spaam_core.data.settings import TrackerSettings
from spaam_core.tracks.runs import begins_run
from spaam_stream.alerts import state
from spaam_stream.alerts.engine import LEAD_IN_S, Watch
from spaam_stream.alerts.rules import Rule
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.settings.config import Config

# After so much of a feed's time, it shows whether the rules suit its classes and its detector.
_ADVICE_AFTER_S = 60.0

log = logging.getLogger(__name__)


class Watches:
    """A watch for each feed that is open and has had a point. `config` gives each feed's `max_stop_s`."""

    def __init__(self, rules: Sequence[Rule], config: Config | None = None) -> None:
        self.rules = rules
        self.by_feed: dict[str, Watch] = {}
        self._waiting: dict[str, state.Waiting] = {}
        self._advice_at: dict[str, float] = {}
        self._config = config

    def add(self, batch: SegmentBatch) -> list[Event]:
        """The final events of a batch, which must be whole, and not one of its parts."""
        feed, segments, frame_times = batch.feed, batch.segments, list(batch.frame_times)
        points, watch = segments.points[~segments.points.interpolated], self.by_feed.get(feed)
        events = []
        if watch and len(points):
            first_time = min(frame_times, default=watch.clock.now)
            if begins_run(watch.clock.now, watch.plane.lonlat, first_time, batch.lonlat):
                events, watch = self._close(watch), None  # The message that closed the last run was lost.
        if watch is None:
            waiting = self._waiting.pop(feed, state.Waiting())
            frame_times = waiting.frame_times + frame_times
            if not len(points):
                recent = [time for time in frame_times if time >= frame_times[-1] - LEAD_IN_S]
                self._wait(feed, [] if batch.closed else recent, waiting.lost_at)
                return events
            watch = Watch.starting_with(
                points, frame_times, batch.lonlat, feed, self.rules, self.wait_s(feed)
            )
            watch.lost_at = waiting.lost_at
            self._keep(watch)
        # A tracks file has its speeds from rounded velocities.
        points = replace(points, velocity=points.velocity.round(2))
        events += watch.add(points, frame_times, segments.alternatives)
        watch.end_tracks(segments.track_id[segments.ends], segments.track_id[segments.end_reason == "left"])
        if batch.silent or batch.closed == "idle":
            events += watch.lose()
        if feed in self._advice_at and (batch.closed or watch.clock.watched >= self._advice_at[feed]):
            del self._advice_at[feed]
            for warning in watch.warnings():
                log.warning("%s", warning, extra={"feed": feed})
        return events + self._close(watch) if batch.closed else events

    def resume(self, feed: str, snapshot: bytes) -> None:
        """Go on from a `snapshot`. Raises `SnapshotError` if it is damaged or of a newer version."""
        resumed = state.resume(snapshot, feed, self.rules, self.wait_s(feed))
        if isinstance(resumed, Watch):
            self._keep(resumed)
        else:
            self._waiting[feed] = resumed

    def snapshot(self, feed: str) -> bytes | None:
        """The feed's state, or None if there is nothing to remember."""
        own = self.by_feed.get(feed) or self._waiting.get(feed)
        return state.save(own) if own else None

    def use(self, rules: Sequence[Rule]) -> None:
        """Go on with other rules."""
        self.rules = rules
        for feed, watch in list(self.by_feed.items()):
            self.resume(feed, state.save(watch))

    def wait_s(self, feed: str) -> float:
        """How long a vehicle of this feed may stand unseen."""
        return (self._config.feed(feed).tracker if self._config else TrackerSettings).max_stop_s

    def _close(self, watch: Watch) -> list[Event]:
        del self.by_feed[watch.feed]
        if any("feed_back" in rule.events for rule in watch.rules):
            self._wait(watch.feed, [], watch.lost_at)
        return watch.close()

    def _wait(self, feed: str, frame_times: list[float], lost_at: float | None) -> None:
        if frame_times or lost_at is not None:
            self._waiting[feed] = state.Waiting(frame_times=frame_times, lost_at=lost_at)

    def _keep(self, watch: Watch) -> None:
        for name, cause in list(watch.misfits.items())[:1]:
            about = {"feed": watch.feed, "count": len(watch.misfits), "rule": name, "cause": cause}
            log.error("rules do not fit the feed, and give no events for it", extra=about)
        self.by_feed[watch.feed] = watch
        unbound = [rule.name for rule in watch.rules if rule.tracks and not rule.feeds]
        if unbound and len(self.by_feed) > 1:
            log.warning("the rule %r names no feed, so its ids are of other vehicles in each", unbound[0])
        self._advice_at[watch.feed] = watch.clock.watched + _ADVICE_AFTER_S
