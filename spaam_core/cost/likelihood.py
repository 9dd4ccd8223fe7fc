"""The default track cost: minus the log of how much likelier its detections are as a vehicle than as clutter.

A detection on its own is clutter, and costs nothing.
"""

import math
from importlib import import_module
from typing import Any, NamedTuple

from spaam_core.association.interface import CostModel
from spaam_core.cost.lifetimes import Lifetimes
from spaam_core.cost.term import Absence, Link, Outcome
from spaam_core.motion.filter import Motion, first_sight
from spaam_core.motion.tracks import Tracks
from spaam_core.roads.network import RoadNetwork
from spaam_core.runtime.kernels import SameType
from spaam_core.runtime.parts import folded
from spaam_core.runtime.threads import MIN_ROWS, Workers
from spaam_core.sensor.scans import Scans

# The files of this folder that are terms, in the order in which they apply. `gaps.py` has `GapsTerm`.
TERMS = (
    "motion",
    "reversals",
    "roads",
    "flow",
    "headway",
    "routes",
    "pan",
    "gaps",
    "stops",
    "edges",
    "classes",
    "appearance",
    "clutter",
    "splits",
    "scores",
)

_IMPOSSIBLE = 1e-30
# A slower link has no direction that the noise would not explain.
_DIRECTED_MPS = 2.45
_link, _end = folded("link"), folded("end")


class Likelihood(NamedTuple):
    """Implements `association.interface.Cost`."""

    terms: tuple[Any, ...]

    def start_cost(self, tracks: Tracks, row: int) -> Outcome:
        return tracks.detections[row].birth, first_sight()

    def link_cost(self, tracks: Tracks, m: Motion, tail: int, head: int) -> Outcome:
        a, b = tracks.detections[tail], tracks.detections[head]
        dx, dy, dt = b.x - a.x, b.y - a.y, b.t - a.t
        in_time = b.watched - a.watched <= tracks.max_gap_s
        directed = in_time and (m.seen < 2.0 or dx * dx + dy * dy > (_DIRECTED_MPS * dt) ** 2)
        link = Link(m, tail, head, dx, dy, dt, b.scan - a.scan, in_time, directed)
        density, after = _link(self.terms, tracks, link, (0.0, m))
        if not density > 0.0:  # Nor may a NaN pass, which would spread to all that is learnt.
            return b.clutter - math.log(_IMPOSSIBLE), m
        return b.clutter - math.log(density + _IMPOSSIBLE), after

    def end_cost(self, tracks: Tracks, m: Motion, row: int) -> float:
        if m.seen < 2.0:
            return -tracks.detections[row].birth
        return -math.log(min(1.0, _end(self.terms, tracks, Absence(row, m), 0.0)))


def _in_turn(method: str) -> Any:
    return lambda self, *arguments: [getattr(term, method)(*arguments) for term in self.terms]


class LikelihoodModel(CostModel):
    """Passes each call to its terms in turn, and last to `Lifetimes`, which prices nothing."""

    def __init__(self, scans: Scans, network: RoadNetwork) -> None:
        kinds = (getattr(import_module(f"{__package__}.{name}"), f"{name.title()}Term") for name in TERMS)
        self.terms: list[Any] = [kind(scans, network) for kind in kinds]
        named = dict(zip(TERMS, self.terms, strict=True))
        self.terms.append(Lifetimes(scans, named["gaps"], named["stops"]))
        self._gaps = named["gaps"]
        self._threads, self._typed = scans.settings.workers, SameType()

    def kernel(self) -> Likelihood:
        return self._typed(Likelihood(tuple(kernel for term in self.terms if (kernel := term.kernel()))))

    def turnover(self) -> float:
        return float(self._gaps.kernel().ends)

    def learn(self, first: int, end: int, fades: bool) -> None:
        """Side by side if there is much to learn, since each term writes only its own tables."""
        workers = Workers(self._threads if end - first > MIN_ROWS else 1)
        workers.each(lambda k: self.terms[k].learn(first, end, fades), len(self.terms))

    admit, review, rate = map(_in_turn, ("admit", "review", "rate"))
    conclude, remember, recall = map(_in_turn, ("conclude", "remember", "recall"))
