"""A feed's clock, less its outages: nothing is concluded from time in which nobody was looking."""

from msgspec import Struct

from spaam_core.data.arrays import Floats
from spaam_stream.alerts.vehicles import WAITING_MPS

# A silence is an outage only if it is longer than both of these.
_OUTAGE_S = 5.0
_OUTAGE_FRAMES = 3
_ALWAYS_OUTAGE_S = 3600.0
# So many vehicles do not all leave the view, or all stop, in one frame.
_MANY_MOVING = 3
_MANY = 10


class Clock(Struct):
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

        `every_frame` says that frames without points are told too. A tracks file does not have those.
        """
        gap_s = time - self.now
        if (gap_s <= 0 and self.interval_s) or (self.busy and not len(speeds)):
            return self.now
        is_long = gap_s > max(_OUTAGE_S, _OUTAGE_FRAMES * self.interval_s)
        is_outage = gap_s > _ALWAYS_OUTAGE_S or (is_long and (self.busy or every_frame))
        since = time if is_outage else self.now
        self.blind_s += since - self.now
        self.now, self.interval_s = max(time, self.now), max(gap_s, 0.0)
        self.busy = len(speeds) >= _MANY or int((speeds > WAITING_MPS).sum()) >= _MANY_MOVING
        return since
