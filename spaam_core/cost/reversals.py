"""Reversals: a vehicle seldom turns round inside a gap, as one that leaves would to re-enter."""

import math
from typing import NamedTuple

from spaam_core.buffer.graph import NONE
from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.motion.tracks import LOOKAHEAD, Tracks
from spaam_core.runtime.parts import inlined


class Reversals(NamedTuple):
    floor: float = 0.02  # what is left of a link after which the track runs back

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        m, row = link.m, link.head
        if m.seen < 4.0 or link.scans == 1:
            return outcome
        for _ in range(LOOKAHEAD):  # A link or two may be noise, or wrong themselves.
            after = tracks.successor[row]
            here, then = tracks.detections[row], tracks.detections[after]
            back = (here.x - then.x) * m.ux + (here.y - then.y) * m.uy
            if after == NONE or back < 0.8 * math.hypot(then.x - here.x, then.y - here.y) + 1e-6:
                return outcome
            row = after
        return outcome[0] * self.floor, outcome[1]


class ReversalsTerm(Term):
    kernel = Reversals
