"""Reversals: a vehicle seldom turns round unseen or at a crawl. Such a link likelier joins two vehicles."""

import math
from typing import NamedTuple

from spaam_core.buffer.graph import NONE
from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.motion.tracks import CONFIRMED, LOOKAHEAD, Tracks
from spaam_core.runtime.parts import inlined


class ReversalParameters(NamedTuple):
    floor: float = 0.02  # what is left of a link after which the track runs back
    cosine: float = 0.8  # a step runs back if it lies within this of the opposite heading
    slow_mps: float = 5.0  # below this speed the filter lets a vehicle turn round even without a gap

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        m, row = link.m, link.head
        if m.seen <= CONFIRMED or (link.scans == 1 and m.vx * m.vx + m.vy * m.vy >= self.slow_mps**2):
            return outcome
        for _ in range(LOOKAHEAD):  # A link or two may be noise, or wrong themselves.
            after = tracks.successor[row]
            here, then = tracks.detections[row], tracks.detections[after]
            back = (here.x - then.x) * m.ux + (here.y - then.y) * m.uy
            if after == NONE or back < self.cosine * math.hypot(then.x - here.x, then.y - here.y) + 1e-6:
                return outcome
            row = after
        return outcome[0] * self.floor, outcome[1]


class ReversalsTerm(Term):
    """Scales a slow link, or one across a gap, by whether the head's track runs on, or back."""

    parameters = ReversalParameters()

    def start(self) -> None:
        self._on_map = False

    def admit(self, first: int) -> None:
        self._on_map = bool(self.buffer["on_map"]["trust"][first:].any())

    def kernel(self) -> ReversalParameters:
        # Under a moving camera, slow vehicles do seem to turn round. A fitting map shows that it is still.
        return self.parameters if self._on_map else self.parameters._replace(slow_mps=0.0)
