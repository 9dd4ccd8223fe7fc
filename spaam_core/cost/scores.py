"""Scores: a detection is likelier clutter if clutter often has its score, on whatever scale that is."""

import numpy as np

from spaam_core.association.interface import CLUTTER
from spaam_core.cost.term import Term
from spaam_core.data.arrays import Arrays, Floats

_SAMPLE = 1000
_BINS = 8
# Each bin counts this many detections of both kinds more, so that a few say little.
_PRIOR = 4.0
# Chance alone seldom gives a larger chi-square between the two kinds.
_CHANCE = 18.0


class ScoresTerm(Term):
    def start(self) -> None:
        self.samples: Arrays = {"tracked": np.empty(0), "untracked": np.empty(0)}
        self._scores = self._odds = np.empty(0)

    def rate(self, first: int, end: int, rates: Floats) -> None:
        if len(self._scores) and first >= self.buffer.first_open:
            odds = np.interp(self.buffer.attribute("score", first, end), self._scores, self._odds)
            rates[:, CLUTTER] *= np.nan_to_num(odds, nan=1.0)

    def learn(self, first: int, end: int, fades: bool) -> None:
        if not any("score" in held.frame.attributes for held in self.buffer.frames):
            return
        scores = self.buffer.attribute("score", first, end)
        linked = (self.buffer["predecessor"][first:end] >= 0) | (self.buffer["successor"][first:end] >= 0)
        for kind, rows in (("tracked", linked), ("untracked", ~linked)):
            new = scores[rows & ~np.isnan(scores)]
            self.samples[kind] = np.append(self.samples[kind], new[:: 1 + 3 * len(new) // _SAMPLE])[-_SAMPLE:]
        self._compare()

    def remember(self, memory: Arrays) -> None:
        memory |= {f"scores_{kind}": sample.astype(np.float32) for kind, sample in self.samples.items()}

    def recall(self, memory: Arrays) -> None:
        self.samples = {
            kind: memory.get(f"scores_{kind}", np.empty(0)).astype(float) for kind in self.samples
        }
        self._compare()

    def _compare(self) -> None:
        if min(map(len, self.samples.values())):
            self._scores = np.unique(
                np.quantile(np.concatenate([*self.samples.values()]), (np.arange(_BINS) + 0.5) / _BINS)
            )
            edges = (self._scores[1:] + self._scores[:-1]) / 2
            true, false = (
                np.bincount(np.searchsorted(edges, each), minlength=len(edges) + 1)
                for each in self.samples.values()
            )
            expected = (true + 1) / (true + 1).sum() * false.sum()
            surprise = ((false - expected) ** 2 / (expected + 1)).sum() / (1 + false.sum() / true.sum())
            trust = 1.0 - min(_CHANCE / (surprise + 1e-9), 1.0) ** 2
            self._odds = np.clip((false + _PRIOR) / (expected + _PRIOR), 0.1, 10.0) ** trust
