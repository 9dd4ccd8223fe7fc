"""What watched time is: a feed's clock less its outages. Nothing is concluded from time that nobody saw."""

from msgspec import Struct

from spaam_core.data.arrays import Floats
from spaam_core.tracks.stops import WAITING_MPS

# A silence is an outage only if it is longer than both of these.
_OUTAGE_S = 5.0
_OUTAGE_FRAMES = 3
# No sensor that vehicles can be followed with has longer gaps between its frames.
_SLOWEST_FRAMES_S = 30.0
# Where only the frames with points are known, a silence may be an empty road, for up to this long.
_QUIETEST_ROAD_S = 3600.0
# The usual interval grows by at most this factor a frame, so that one outage does not excuse the next.
_INTERVAL_GROWTH = 2.0
# So many vehicles do not all leave the view, or all stop, in one frame.
_MANY_MOVING = 3
_MANY = 10


class Clock(Struct):
    """Follows one run of a feed from the time `now`. `blind_s` adds up its outages so far."""

    now: float
    blind_s: float = 0.0
    interval_s: float = 0.0
    busy: bool = False  # whether the latest points were of traffic that cannot just vanish

    @property
    def watched(self) -> float:
        """The time by which stops and dwelling are measured."""
        return self.now - self.blind_s

    def reach(self, time: float, speeds: Floats, *, every_frame: bool) -> float:
        """Go on to a frame with points of these speeds. Returns the time since which the feed was watched.

        `every_frame` says that frames without points are told too. A CSV file of tracks does not have those.
        """
        gap_s = time - self.now
        if (gap_s <= 0 and self.interval_s) or (self.busy and not len(speeds)):
            return self.now
        is_long = gap_s > max(_OUTAGE_S, min(_OUTAGE_FRAMES * self.interval_s, _SLOWEST_FRAMES_S))
        is_outage = gap_s > _QUIETEST_ROAD_S or (is_long and (self.busy or every_frame))
        since = time if is_outage else self.now
        self.blind_s += since - self.now
        self.now = max(time, self.now)
        self.interval_s = min(max(gap_s, 0.0), max(_INTERVAL_GROWTH * self.interval_s, _OUTAGE_S))
        self.busy = len(speeds) >= _MANY or int((speeds > WAITING_MPS).sum()) >= _MANY_MOVING
        return since
