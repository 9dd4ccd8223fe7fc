"""All that a search knows of a cost.

A track costs the `start_cost` of its first detection, a `link_cost` for each further one, and an `end_cost`.
A cost is a named tuple with these three methods, and kernels call them through the functions below. The state
that passes from one to the next is the cost's own: a filter for the default, a count for the paper's.
"""

from typing import Any

from spaam_core.data.arrays import Arrays, Floats, Ints
from spaam_core.runtime.parts import dispatched, inlined

# Kernels that call a cost hold copies of its code, and their cache must know where that comes from.
IMPLEMENTED_IN = "spaam_core.cost"

Cost = Any
# The columns of a detection's rates: false and all detections per m², and the share that starts a track.
RATES = CLUTTER, DENSITY, BIRTHS = 0, 1, 2


@dispatched
def start_cost(cost: Cost, tracks: Any, row: int) -> tuple[float, Any]:
    """The cost of starting a track at this row, and its state there."""
    return cost.start_cost(tracks, row)


@dispatched
def link_cost(cost: Cost, tracks: Any, state: Any, tail: int, head: int) -> tuple[float, Any]:
    """The cost of a link, given the state at its tail, and the state at its head."""
    return cost.link_cost(tracks, state, tail, head)


@dispatched
def end_cost(cost: Cost, tracks: Any, state: Any, row: int) -> float:
    """The cost of no detection following this row, given the state there."""
    return cost.end_cost(tracks, state, row)


@inlined
def track_cost(cost: Cost, tracks: Any, rows: Ints) -> float:
    """The cost of the track through these rows."""
    total, state = start_cost(cost, tracks, rows[0])
    for k in range(1, len(rows)):
        paid, state = link_cost(cost, tracks, state, rows[k - 1], rows[k])
        total += paid
    return total + end_cost(cost, tracks, state, rows[-1])


class CostModel:
    """Keeps a cost in step with a feed. Methods take a range of the buffer's rows."""

    def kernel(self) -> Any:
        """The named tuple that kernels are given."""

    def turnover(self) -> float:
        """The share of the feed's tracked detections after which a vehicle leaves."""
        return 0.0

    def admit(self, first: int) -> None:
        """Describe a new frame's rows."""

    def review(self, first: int, end: int) -> None:
        """Describe rows again, now that they have links. Threads call it for different frames at once."""

    def rate(self, first: int, end: int, rates: Floats) -> None:
        """Change the rates of these rows, which price clutter and births. Threads call it too."""

    def learn(self, first: int, end: int, fades: bool) -> None:
        """Learn from settled rows, beside other models. If it `fades`, halve what is known of the ground."""

    def conclude(self, first: int, end: int) -> None:
        """These rows are about to become final."""

    def remember(self, memory: Arrays) -> None:
        """Add what a snapshot keeps."""

    def recall(self, memory: Arrays) -> None:
        """Resume from the final rows, and from a memory, which may lack this model's part."""
