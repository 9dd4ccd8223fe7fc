"""How many vehicles entered a zone or crossed a line in each interval of the feed's clock."""

import math
from collections.abc import Iterator

from msgspec import Struct, field

# A crossing is known only at the vehicle's next point, so an interval stays open for this much longer.
GRACE_S = 3.0


class Interval(Struct):
    watched_s: float = 0.0
    # For each rule, and each direction or "": how many, and the sum of their confidence in thousandths.
    counts: dict[str, dict[str, tuple[int, int]]] = field(default_factory=dict)


class Tally(Struct):
    """The open intervals of one length, by their number. One that was never watched is never told."""

    length_s: float
    open: dict[int, Interval] = field(default_factory=dict)

    def watch(self, since: float, until: float) -> None:
        for number in range(math.floor(since / self.length_s), math.floor(until / self.length_s) + 1):
            overlap_s = min(until, (number + 1) * self.length_s) - max(since, number * self.length_s)
            self.open.setdefault(number, Interval()).watched_s += overlap_s

    def add(self, rule: str, direction: str, time: float, confidence: float) -> None:
        """One that comes too late for its own interval counts in the next that is open."""
        own = math.floor(time / self.length_s)
        if own not in self.open:
            own = min((each for each in self.open if each > own), default=own)
            self.open.setdefault(own, Interval())
        counts = self.open[own].counts.setdefault(rule, {})
        count, total = counts.get(direction, (0, 0))
        counts[direction] = count + 1, total + round(1000 * confidence)

    def close(self, until: float) -> Iterator[tuple[float, Interval]]:
        """The intervals that are over by then, each with its end."""
        for number in sorted(self.open):
            if (end := (number + 1) * self.length_s) <= until:
                interval = self.open.pop(number)
                if interval.watched_s > 0 or interval.counts:
                    yield end, interval
