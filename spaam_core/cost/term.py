"""What a term of the cost may do. It overrides only those methods of `CostModel` that it needs.

Its tuned numbers are the named tuple `parameters`, and its `kernel` is a named tuple of those and its tables.
That may have two `@inlined` methods. Each takes the value that the terms before it made, and changes it:

- `link(tracks, link, outcome)`: the density per m² of a link's head, and the vehicle's state there.
- `end(tracks, absence, chance)`: the chance that no detection has followed so far.
"""

from typing import Any, NamedTuple

import numpy as np

from spaam_core.association.interface import CostModel
from spaam_core.data.arrays import Flags, Floats
from spaam_core.motion.filter import Motion
from spaam_core.roads.network import RoadNetwork
from spaam_core.runtime.kernels import SameType
from spaam_core.sensor.scans import Scans

Outcome = tuple[float, Motion]


class Link(NamedTuple):
    """A link to be priced, from the row `tail` to the row `head`, which lies `dx, dy, dt` from it."""

    m: Motion  # at the tail
    tail: int
    head: int
    dx: float
    dy: float
    dt: float
    scans: int
    in_time: bool  # within `max_gap_s`, not counting outages
    directed: bool  # in time, and a track's first link or one long enough to have a direction


class Absence(NamedTuple):
    """A track that has had no detection since a row."""

    row: int  # of the last detection
    m: Motion


class Term(CostModel):
    """One part of the default cost, for the feed of `scans` on the roads of `network`."""

    parameters: Any = None

    def __init__(self, scans: Scans, network: RoadNetwork) -> None:
        self.scans, self.buffer, self.network = scans, scans.buffer, network
        self.typed = SameType()  # for a large `kernel` that the term passes to kernels of its own
        self.start()

    def start(self) -> None:
        """Add its columns to the buffer, and make its tables."""

    def moving(self, first: int, end: int | None = None) -> Flags:
        """Which of these rows are not parked cars. Terms learn from those alone."""
        return np.equal(self.buffer["detection"]["parked"][first:end], 0)


def renewed(sample: Floats, new: Floats, size: int) -> Floats:
    """A sample of the latest rows, of at most this size. One batch replaces no more than half of it."""
    return np.concatenate([sample, new[:: 1 + 2 * len(new) // size]])[-size:]
