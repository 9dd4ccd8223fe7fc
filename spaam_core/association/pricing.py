"""Keeps each row's filtered state and prices up to date with its links and with what has been learnt."""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from spaam_core.association.interface import (
    BIRTHS,
    CLUTTER,
    DENSITY,
    RATES,
    Cost,
    CostModel,
    link_cost,
    start_cost,
)
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.motion.filter import load, save
from spaam_core.motion.tracks import Tracks, horizon
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.threads import MIN_ROWS, Workers
from spaam_core.sensor.scans import Scans


class Pricing:
    """Methods take a range of rows. A `birth_discount` is taken off the cost of each birth among them."""

    def __init__(self, scans: Scans, model: CostModel, workers: Workers) -> None:
        self._buffer, self._scans, self._model, self._workers = scans.buffer, scans, model, workers
        self._buffer.add_column("stale", np.int32)

    def admit(self, first: int, birth_discount: float) -> None:
        self._model.admit(first)
        self.price(first, len(self._buffer), birth_discount)
        self._buffer["stale"][first:] = 1
        self.refilter(self._buffer.first_open)  # A car that drives off brings its last rows back.

    def renew(self, first: int, end: int, birth_discount: float, least_doubt: float) -> None:
        """Price these rows by what is known now, and filter again the links with this much doubt."""
        spans = self._spans(first, end)
        self._workers.each(lambda k: self._model.review(*spans[k]), len(spans))
        self.price(first, end, birth_discount)
        if least_doubt <= 1.0:
            _mark_doubtful(self._scans.tracks, self._buffer["stale"], first, end, least_doubt)
            self.refilter(first)

    def price(self, first: int, end: int, birth_discount: float) -> None:
        detections, predecessor = self._buffer["detection"], self._buffer["predecessor"]

        def part(start: int, stop: int) -> None:
            self._model.rate(start, stop, rates := np.zeros((stop - start, len(RATES))))
            _set_prices(detections[start:stop], predecessor[start:stop], rates, birth_discount)

        self._workers.over_range(part, end, first, 2 * MIN_ROWS)

    def refilter(self, first: int) -> None:
        stale, frame = self._buffer["stale"], self._buffer["frame"]
        refilter = partial(_refilter, self._scans.tracks, self._model.kernel(), stale)
        for start, stop in self._spans(first, len(stale)):
            count = np.count_nonzero(stale[start:stop])
            if count > MIN_ROWS and frame[start] == frame[stop - 1]:  # No row depends on another.
                self._workers.over_range(refilter, stop, start, MIN_ROWS)
            elif count:
                refilter(start, stop)

    def _spans(self, first: int, end: int) -> list[tuple[int, int]]:
        """These rows, cut between frames into parts that are each worth a thread."""
        cuts = [first]
        for start in self._buffer.frame_starts().tolist() if end - first >= 2 * MIN_ROWS else ():
            if cuts[-1] + MIN_ROWS <= start <= end - MIN_ROWS:
                cuts.append(start)
        return list(pairwise([*cuts, end])) if first < end else []


@lean
def _set_prices(detections: Records, predecessor: Ints, rates: Floats, birth_discount: float) -> None:
    for row in range(len(detections)):
        here = detections[row]
        fit = here.step - here.clutter
        here.clutter = math.log(rates[row, CLUTTER])
        here.birth = here.clutter - math.log(rates[row, DENSITY] * rates[row, BIRTHS]) - birth_discount
        here.step = here.birth if predecessor[row] == NONE else here.clutter + fit


@lean
def _mark_doubtful(tracks: Tracks, stale: Ints, first: int, end: int, least_doubt: float) -> None:
    for row in range(first, end):
        before = tracks.predecessor[row]
        if before != NONE and tracks.detections[before].doubt >= least_doubt:
            stale[row] = 2


@lean
def _refilter(tracks: Tracks, cost: Cost, stale: Ints, first: int, end: int) -> None:
    """Filter again along the links. A row that is `stale` by k is renewed with the k - 1 rows after it."""
    for row in range(first, end):
        if stale[row] == 0:
            continue
        here, before, after = tracks.detections[row], tracks.predecessor[row], tracks.successor[row]
        if here.parked > 0:  # The layer of parked cars keeps their states.
            stale[row] = 0
            continue
        if before == NONE:
            here.step, m = start_cost(cost, tracks, row)
        else:
            here.step, m = link_cost(cost, tracks, load(tracks.motion, before), before, row)
        save(tracks.motion, row, m)
        tracks.horizon[row] = horizon(tracks, m, row)
        if stale[row] > 2:
            here.doubt = 1.0
        if after != NONE:
            stale[after] = max(stale[after], stale[row] - 1)
        stale[row] = 0
