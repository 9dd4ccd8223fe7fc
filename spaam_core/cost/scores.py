"""Scores: a detection is likelier clutter if clutter often has its score, on whatever scale that is."""

from typing import NamedTuple

import numpy as np

from spaam_core.association.interface import CLUTTER
from spaam_core.cost.term import Term, renewed
from spaam_core.data.arrays import Arrays, Floats


class ScoreParameters(NamedTuple):
    sample: int = 1000  # the latest scores that are kept, of tracked and of untracked detections
    bins: int = 8  # of equal counts, in which the two are compared
    prior: float = 4.0  # each bin counts this many detections of both kinds more, so that a few say little
    chance: float = 18.0  # chance alone seldom gives a larger chi-square between the two kinds
    most_odds: float = 10.0  # a score changes the clutter by no larger factor


class ScoresTerm(Term):
    """Scales the density of clutter at each row by the likelihood ratio of its score."""

    parameters = ScoreParameters()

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
            new = scores[rows & ~np.isnan(scores) & self.moving(first, end)]
            self.samples[kind] = renewed(self.samples[kind], new, self.parameters.sample)
        self._compare()

    def remember(self, memory: Arrays) -> None:
        memory |= {f"scores_{kind}": sample.astype(np.float32) for kind, sample in self.samples.items()}

    def recall(self, memory: Arrays) -> None:
        self.samples = {
            kind: memory.get(f"scores_{kind}", np.empty(0)).astype(float) for kind in self.samples
        }
        self._compare()

    def _compare(self) -> None:
        """Find the odds of clutter in each bin, trusted as far as a chi-square test tells the kinds apart."""
        given, (tracked, untracked) = self.parameters, self.samples.values()
        if not (len(tracked) and len(untracked)):
            return
        middles = (np.arange(given.bins) + 0.5) / given.bins
        self._scores = np.unique(np.quantile(np.append(tracked, untracked), middles))
        edges = (self._scores[1:] + self._scores[:-1]) / 2
        true = np.bincount(np.searchsorted(edges, tracked), minlength=len(self._scores))
        false = np.bincount(np.searchsorted(edges, untracked), minlength=len(self._scores))
        expected = (true + 1) / (true + 1).sum() * false.sum()
        surprise = ((false - expected) ** 2 / (expected + 1)).sum() / (1 + false.sum() / true.sum())
        trust = 1.0 - min(given.chance / (surprise + 1e-9), 1.0) ** 2
        odds = (false + given.prior) / (expected + given.prior)
        self._odds = np.clip(odds, 1.0 / given.most_odds, given.most_odds) ** trust
