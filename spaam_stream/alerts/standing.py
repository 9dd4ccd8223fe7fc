"""Whether a feed's detector sees vehicles that stand. Most look for motion, and do not."""

from msgspec import Struct

from spaam_core.data.arrays import Records
from spaam_stream.alerts.vehicles import stood_between

# A detector of motion may hold a stopped vehicle for a few seconds, but not for so long.
_LONG_S = 10.0
# It sees standing vehicles once so many have stood in sight, and so many more for each that stood unseen.
_ENOUGH = 5
_ODDS = 4
# Counts are halved beyond this, so that a change of detector is learnt.
_MEMORY = 1000


class StandingEvidence(Struct):
    """How many vehicles have stood for long in sight, and how many unseen."""

    seen: int = 0
    unseen: int = 0

    @property
    def loses_standing(self) -> bool:
        """If it does not, a slow vehicle that vanishes is lost, and only its return shows that it stood."""
        return self.seen < _ENOUGH + _ODDS * self.unseen

    def learn(self, before: Records, after: Records) -> None:
        """From one frame's vehicles, each at its last point and at its new one."""
        is_long_gap = after["seen"] - before["seen"] >= _LONG_S
        was_long, is_long = (each["seen"] - each["rest_since"] >= _LONG_S for each in (before, after))
        self.seen += int((is_long & ~was_long & (after["seen"] - before["seen"] < _LONG_S / 4)).sum())
        self.unseen += int((is_long_gap & stood_between(before, after)).sum())
        if self.seen + self.unseen > _MEMORY:
            self.seen, self.unseen = self.seen // 2, self.unseen // 2
