"""Classes: a vehicle keeps its class, as far as this detector's vehicles do."""

from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Arrays, Floats, Ints
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.estimates import Average


class Classes(NamedTuple):
    number: Ints  # of each row's class; 0 without one
    share: Floats  # of each class among the detections
    redrawn: float  # the share of links whose head has a class at random

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        if len(self.share) < 3:
            return outcome
        a, b = self.number[link.tail], self.number[link.head]
        if a == 0 or b == 0:
            return outcome
        return outcome[0] * (self.redrawn + (a == b) * (1.0 - self.redrawn) / self.share[b]), outcome[1]


class ClassesTerm(Term):
    def start(self) -> None:
        self.redrawn = Average(0.5, 5.0)
        self._counts, self._share = np.zeros(1), np.ones(1)

    def kernel(self) -> Classes:
        return Classes(self.buffer["class"], self._share, min(max(self.redrawn.value, 0.02), 1.0))

    def admit(self, first: int) -> None:
        if len(self.buffer.classes) > 2:
            counts = np.bincount(self.buffer["class"][first:], minlength=len(self.buffer.classes))
            self._counts = 0.98 * np.pad(self._counts, (0, len(counts) - len(self._counts))) + counts
            self._share = np.maximum(self._counts / (self._counts[1:].sum() + 1e-9), 0.2)

    def learn(self, first: int, end: int, fades: bool) -> None:
        if len(self._share) > 2:
            number, before = self.buffer["class"], self.buffer["predecessor"][first:end]
            a, b = number[before], number[first:end]
            known = (before >= 0) & (a > 0) & (b > 0)
            unlike = 1.0 - self._counts[a[known]] / (self._counts[1:].sum() + 1e-9)
            self.redrawn.add(float((a != b)[known].sum()), float(unlike.sum()))

    def remember(self, memory: Arrays) -> None:
        memory["class_redrawn"] = self.redrawn.saved()

    def recall(self, memory: Arrays) -> None:
        self.redrawn.recall(memory.get("class_redrawn"))
