"""Classes: a vehicle keeps its class, as far as this detector's vehicles do."""

from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Floats, Ints
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.estimates import Average


class ClassParameters(NamedTuple):
    first_weight: float = 5.0  # at first, half of so many links are taken to draw their class anew
    least_redrawn: float = 0.02  # no detector's classes are trusted more than this allows
    least_share: float = 0.2  # a rarer class is taken to have this share, which bounds what a match earns
    fading: float = 0.98  # what is left of the counts of classes after each frame


class Classes(NamedTuple):
    number: Ints  # of each row's class; 0 without one
    share: Floats  # of each class among the detections
    redrawn: float  # the share of links whose head has a class at random

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if len(self.share) <= 2:
            return outcome
        a, b = self.number[link.tail], self.number[link.head]
        if a == 0 or b == 0:
            return outcome
        return outcome[0] * (self.redrawn + (a == b) * (1.0 - self.redrawn) / self.share[b]), outcome[1]


class ClassesTerm(Term):
    """Scales a link by how much likelier its head's class is for this vehicle than for any."""

    parameters = ClassParameters()

    def start(self) -> None:
        self.redrawn = Average(0.5, self.parameters.first_weight)
        self._counts, self._share = np.zeros(1), np.ones(1)

    def kernel(self) -> Classes:
        redrawn = min(max(self.redrawn.value, self.parameters.least_redrawn), 1.0)
        return Classes(self.buffer["class"], self._share, redrawn)

    def admit(self, first: int) -> None:
        if len(self.buffer.classes) > 2:
            counts = np.bincount(
                self.buffer["class"][first:][self.moving(first)], minlength=len(self.buffer.classes)
            )
            known = np.pad(self._counts, (0, len(counts) - len(self._counts)))
            self._counts = self.parameters.fading * known + counts
            self._share = np.maximum(
                self._counts / (self._counts[1:].sum() + 1e-9), self.parameters.least_share
            )

    def learn(self, first: int, end: int, fades: bool) -> None:
        if len(self._share) > 2:
            number, before = self.buffer["class"], self.buffer["predecessor"][first:end]
            a, b = number[before], number[first:end]
            known = (before >= 0) & (a > 0) & (b > 0) & self.moving(first, end)
            unlike = 1.0 - self._counts[a[known]] / (self._counts[1:].sum() + 1e-9)
            self.redrawn.add(float((a != b)[known].sum()), float(unlike.sum()))

    def remember(self, memory: Arrays) -> None:
        memory["class_redrawn"] = self.redrawn.saved()

    def recall(self, memory: Arrays) -> None:
        self.redrawn.recall(memory.get("class_redrawn"))
