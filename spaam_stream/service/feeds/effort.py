"""Lowers a feed's effort while it is behind, and raises it when it has caught up."""

import math
from collections import deque
from itertools import pairwise

from spaam_core.data.effort import FULL_EFFORT
from spaam_stream.service.feeds.ordering import Entry

# A feed whose clock runs more than this much faster than its frames arrive is a replay.
_MAX_LIVE_SPEED = 2.0
_PACE_FRAMES = 20
_MIN_PACE_FRAMES = 5
# Shares of max_delay_s. Down quickly, up slowly and only from well below the limit, so that it does not flap.
_STEP_DOWN_AFTER = 0.5
_STEP_UP_AFTER = 1.0
_CAUGHT_UP = 0.2


class EffortControl:
    def __init__(self, reduce_effort: str, max_delay_s: float) -> None:
        self.level = FULL_EFFORT
        self._mode, self._max_delay_s = reduce_effort, max_delay_s
        self._recent: deque[Entry] = deque(maxlen=_PACE_FRAMES)
        self._changed_at = self._last_behind_at = -math.inf

    def update(self, entry: Entry, waited_s: float, still_arriving: bool, now: float) -> int:
        """The effort for a frame that has waited so long for its turn."""
        if entry.camera is None or all(held.number != entry.number for held in self._recent):
            self._recent.append(entry)
        if waited_s > _CAUGHT_UP * self._max_delay_s:
            self._last_behind_at = now
        if self._mode == "never" or (self._mode == "live" and not (still_arriving and self._at_live_pace())):
            self.level = FULL_EFFORT
        elif waited_s > self._max_delay_s:
            if now - self._changed_at >= _STEP_DOWN_AFTER * self._max_delay_s:
                self.level, self._changed_at = max(self.level - 1, 0), now
        elif now - max(self._changed_at, self._last_behind_at) >= _STEP_UP_AFTER * self._max_delay_s:
            self.level, self._changed_at = min(self.level + 1, FULL_EFFORT), now
        return self.level

    def _at_live_pace(self) -> bool:
        steps = sorted((b.stamp_s - a.stamp_s, b.time - a.time) for a, b in pairwise(self._recent))
        if len(steps) < _MIN_PACE_FRAMES:
            return False
        # Without the longest pause, as one stall would make a fast replay look live, and by the usual
        # interval, as one wild time would make a live feed look fast.
        usual_s = sorted(feed_s for _, feed_s in steps)[len(steps) // 2]
        return usual_s * (len(steps) - 1) <= _MAX_LIVE_SPEED * sum(wall_s for wall_s, _ in steps[:-1])
