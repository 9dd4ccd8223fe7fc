"""How many vehicles entered a zone or crossed a line in each interval of the feed's clock."""

import math
from collections.abc import Iterator, Mapping

from msgspec import Struct, field

# A crossing is known only at the vehicle's next point, so an interval stays open for this much longer.
GRACE_S = 3.0


class Interval(Struct):
    """What is known of one interval so far. Each dictionary is by the rule's name."""

    watched_s: float = 0.0
    # For each group, as `group_of` names it: how many, and the sum of their confidence in thousandths.
    counts: dict[str, dict[str, tuple[int, int]]] = field(default_factory=dict)
    # The watched time that had passed when the rule began to count.
    missed_s: dict[str, float] = field(default_factory=dict)
    # The vehicles of each class in the zone at the interval's end. None until then.
    inside: dict[str, dict[str, int]] | None = None


class Tally(Struct):
    """The open intervals of one length, by their number. One that was never watched is never reported."""

    length_s: float
    open: dict[int, Interval] = field(default_factory=dict)
    # `Rule.counting` of each rule that is counted. None in a state that does not say.
    rules: dict[str, int] | None = None

    def use(self, rules: Mapping[str, int]) -> None:
        """Go on with these rules. One that is new or has changed counts from now."""
        for name, counting in rules.items():
            if self.rules is not None and self.rules.get(name) != counting:
                self.begin(name)
        self.rules = dict(rules)

    def begin(self, rule: str) -> None:
        """The rule has seen nothing of the open intervals so far."""
        for interval in self.open.values():
            interval.counts.pop(rule, None)
            interval.missed_s[rule] = interval.watched_s

    def watch(self, since: float, until: float) -> None:
        """Add a stretch of watched time."""
        for number in range(math.floor(since / self.length_s), math.floor(until / self.length_s) + 1):
            overlap_s = min(until, (number + 1) * self.length_s) - max(since, number * self.length_s)
            self.open.setdefault(number, Interval()).watched_s += overlap_s

    def add(self, rule: str, group: str, time: float, confidence: float) -> None:
        """Count a vehicle. One that comes too late for its own interval counts in the next that is open."""
        own = math.floor(time / self.length_s)
        if own not in self.open:
            own = min((each for each in self.open if each > own), default=own)
            self.open.setdefault(own, Interval())
        counts = self.open[own].counts.setdefault(rule, {})
        count, total = counts.get(group, (0, 0))
        counts[group] = count + 1, total + round(1000 * confidence)

    def over_by(self, until: float) -> list[tuple[float, Interval]]:
        """The open intervals that are over by then, each with its end."""
        ends = (((number + 1) * self.length_s, self.open[number]) for number in sorted(self.open))
        return [(end, interval) for end, interval in ends if end <= until]

    def close(self, until: float) -> Iterator[tuple[float, Interval]]:
        """The same, but they are open no longer."""
        for end, interval in self.over_by(until):
            del self.open[round(end / self.length_s) - 1]
            yield end, interval


def group_of(way: str | None, track_class: str) -> str:
    """The key of a count. `way` is a direction, or the rule that a trip came from."""
    return f"{way or ''}\0{track_class}" if track_class else way or ""
