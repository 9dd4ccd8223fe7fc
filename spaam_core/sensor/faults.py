"""Counts the ways in which the picture has misbehaved, and warns of them."""

import logging
import math

log = logging.getLogger(__name__)

# Each kind of fault, and what a user is told of it.
KINDS = {
    "knock": "the picture jumped and stayed there, as when a camera is knocked. The jump is taken out of the "
    "positions, less and less over the next half hour; check the way to the ground",
    "freeze": "the picture froze. Its repeated frames are left out",
    "stale_matrix": "the picture slid away and sprang back, as when a stabilizer repeats a matrix. "
    "The slide is taken out of the positions",
    "lost_frames": "frames are missing, though the times show no gap. Tracks and speeds allow for them, but "
    "the times from here on are too early; give each frame the time at which it was taken",
    "unexplained_jump": "nearly every vehicle left its track at once, and no shift or lost frame explains "
    "it. Ids may change here; check for a cut in the video, a zoom or a wrong matrix",
}
_RECENT_S = 60.0


class Faults:
    """`counts` says how often each of KINDS has come since the tracker was made or restored."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys(KINDS, 0)
        self._last_s = dict.fromkeys(KINDS, -math.inf)
        self._now_s, self._frame_number = 0.0, 0

    def at_frame(self, number: int, time_s: float) -> None:
        """Say which frame the next notes are about."""
        self._frame_number, self._now_s = number, time_s

    def note(self, kind: str) -> None:
        """Count a fault. The first is logged, then the tenth, the hundredth and so on."""
        self.counts[kind] += 1
        self._last_s[kind] = self._now_s
        if math.log10(self.counts[kind]).is_integer():
            log.warning("by frame %d, %s (%d so far)", self._frame_number, KINDS[kind], self.counts[kind])

    def summary(self) -> dict[str, float]:
        """A 1 for each kind that has come in the last minute of feed time, as `recent_knock` and so on."""
        since_s = self._now_s - _RECENT_S
        return {f"recent_{kind}": 1.0 for kind, last_s in self._last_s.items() if last_s >= since_s}
