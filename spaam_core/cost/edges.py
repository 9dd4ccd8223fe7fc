"""Edges: a vehicle whose box has slid out over the image's edge has left.

Without this, it is joined to whichever comes in over that edge seconds later, the more readily the less of
either box is seen.
"""

from typing import NamedTuple

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Ints
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.parts import inlined


class EdgesParameters(NamedTuple):
    returns: float = 0.001  # the share of such vehicles that is seen again after a longer gap
    flicker_s: float = 1.0  # a detector may lose and find a sliver of a vehicle within this time


class Edges(NamedTuple):
    leaving: Ints  # 1 for each row whose box the edge has cut short
    parameters: EdgesParameters

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if link.scans > 1 and link.dt > self.parameters.flicker_s and self.leaving[link.tail]:
            return outcome[0] * self.parameters.returns, outcome[1]
        return outcome


class EdgesTerm(Term):
    parameters = EdgesParameters()

    def kernel(self) -> Edges:
        return Edges(self.buffer["leaving"], self.parameters)
