"""What a term of the cost may do. It overrides only those methods of `CostModel` that it needs.

Its `kernel` is a named tuple of its constants and tables. That may have two `@inlined` methods, each of which
takes the value that the terms before it have made, and returns it changed:

- `link(tracks, link, outcome)`: the density per m² of a link's head, and the vehicle's state there.
- `end(tracks, absence, chance)`: the chance that no detection has followed so far.
"""

from typing import NamedTuple

from spaam_core.association.interface import CostModel
from spaam_core.motion.filter import Motion
from spaam_core.roads.network import RoadNetwork
from spaam_core.sensor.scans import Scans

Outcome = tuple[float, Motion]


class Link(NamedTuple):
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
    row: int  # of the last detection
    m: Motion


class Term(CostModel):
    def __init__(self, scans: Scans, network: RoadNetwork) -> None:
        self.scans, self.buffer, self.network = scans, scans.buffer, network
        self.start()

    def start(self) -> None:
        """Add its columns to the buffer, and make its tables."""
