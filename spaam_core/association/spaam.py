"""The default method: SPAAM on a sliding block.

A frame is linked as it arrives. Every few frames the newest links are re-estimated in growing windows, and
the models learn from the frames that have settled. The largest window runs just before frames become
final, when the most is known.
"""

from functools import partial

import numpy as np

from spaam_core.association.alternatives import OtherLinks
from spaam_core.association.confidence import (
    CALIBRATION,
    Rivals,
    calibrate,
    contenders,
    find_rivals,
    marginals,
    record,
)
from spaam_core.association.gating import index_heads
from spaam_core.association.hypotheses import adopt, as_program, joined, list_hypotheses
from spaam_core.association.interface import CostModel
from spaam_core.association.method import Method
from spaam_core.association.pieces import Window, cut
from spaam_core.association.pricing import Pricing
from spaam_core.association.program import solve
from spaam_core.association.provisional import judge_newest
from spaam_core.data.arrays import Arrays, Flags, Floats, Ints
from spaam_core.data.effort import FULL_EFFORT, Work
from spaam_core.data.tracks import Segments
from spaam_core.motion.tracks import SETTLED_DOUBT
from spaam_core.runtime.threads import Workers
from spaam_core.sensor.scans import MAX_OUTAGE_S, Scans

# The block slides by this many frames.
STRIDE = 4
# Frames of this age have been through all windows but the last, and the models learn from them.
SETTLED_AGE = 5
# Registration is fitted over this many frames before the fresh ones too, and the first few are held still.
_FIT_CONTEXT = 6
_FIT_ANCHORS = 2
# The largest of the growing windows ends this far back, so that it sees what follows its links.
_LATE_WINDOW_AGE = 2
# Taken off a birth's cost in the newest frames, before a track can have won it back.
_BIRTH_DISCOUNT = 2.4


class Spaam(Method):
    """Frames are counted in scans here: those with detections, from the feed's start."""

    def __init__(self, scans: Scans, model: CostModel) -> None:
        self.buffer, self.settings, self.scans, self.model = scans.buffer, scans.settings, scans, model
        self._workers = Workers(self.settings.workers)
        self._pricing = Pricing(scans, model, self._workers)
        self._others = OtherLinks(self.buffer)
        # The last scan that has been through each stage.
        self._learnt = self._priced = self._concluded = -1
        self._refined = -2  # At 2 frames a second, rounds then fall midway between batches of final frames.
        self._work = Work()
        self._starts = np.zeros(1, np.int64)
        self._oldest = 0

    def link(self, first_new: int, work: Work) -> None:
        if first_new == len(self.buffer):
            return
        with work.stage("admit"):
            if not self.scans.admit(first_new):
                return
            self._pricing.admit(first_new, _BIRTH_DISCOUNT)
        self._begin(work)
        self._reestimate(self.scans.newest - 1, self.scans.newest, dissolve=False)
        with work.stage("calibrate"):
            if moves := self.scans.registrar.warps.active:
                self.scans.registrar.warps.relax(first_new)
            self._pricing.renew(first_new, len(self.buffer), _BIRTH_DISCOUNT, 0.0 if moves else np.inf)

    def assess(self, first_new: int) -> Floats:
        return self.buffer["confidence"][first_new:]

    def refine(self, effort: int, work: Work, force: bool = False) -> None:
        newest = self.scans.newest
        fresh = newest - self._refined
        if fresh < (1 if force else STRIDE):
            return
        self._begin(work)
        self._refined = newest
        with work.stage("calibrate"):
            self._register(max(newest - fresh - _FIT_CONTEXT, self._oldest))
        sizes = self._window_sizes(effort)
        if sizes:
            self._judge(newest - fresh - 1, newest)
        for size in sizes:
            last = newest - _LATE_WINDOW_AGE * (len(sizes) > 2 and size == sizes[-1])
            for end in reversed(range(last, last - fresh, 1 - size)):
                # Every scan gets one chance to start tracks: the second newest must wait for the next round.
                initiating = range(end - size + 1, end - 1) if size == sizes[len(sizes) // 2] else range(0)
                if last != newest:
                    initiating = range(newest - fresh - 1, newest - fresh)
                self._reestimate(end - size + 1, end, initiating=initiating)
        self._learn(newest - SETTLED_AGE)

    def conclude(self, end_row: int, effort: int, work: Work) -> None:
        """Give the rows before `end_row` their last window and their confidence."""
        if end_row == self.buffer.first_open:
            return
        closing, newest = int(self.buffer["detection"]["scan"][end_row - 1]), self.scans.newest
        if closing + SETTLED_AGE > self._refined:
            self.refine(effort, work, force=True)
        self._begin(work)
        self._learn(closing)
        size = self.settings.max_window
        while self._concluded < closing:
            start = max(self._concluded, self._oldest - 1)
            last = min(start + size - 1, newest)
            done = min(start + STRIDE, closing if newest - closing < SETTLED_AGE + 2 * STRIDE else newest)
            with work.stage("calibrate"):
                self._pricing.renew(
                    self._row(max(start, self._priced) + 1), self._row(last + 1), 0.0, SETTLED_DOUBT
                )
                self._priced = last
            if effort == FULL_EFFORT:
                self._judge(start, last)
                self._reestimate(start, last)
            if rivals := self._judge(start, min(done + 1, newest)):
                self._others.note(rivals, self._row(done + 1))
            with work.stage("calibrate"):
                rows = self._row(start + 1), self._row(done + 1)
                calibrate(self.scans.tracks, CALIBRATION, self.model.turnover(), *rows)
                self.model.conclude(*rows)
            self._concluded = done
        self.scans.conclude(end_row)

    def with_alternatives(self, segments: Segments, rows: Ints, keep: Flags) -> Segments:
        return self._others.publish(segments, rows, keep)

    def awaits(self) -> float:
        in_outage = self.buffer.now - self.scans.newest_t <= MAX_OUTAGE_S
        return self.scans.newest_t if in_outage else np.inf

    def sensor(self) -> dict[str, float]:
        return self.scans.sensor.summary() | self.scans.faults.summary()

    def memory(self) -> Arrays:
        self.model.remember(memory := self.scans.memory())
        self._others.remember(memory)
        return memory

    def recall(self, memory: Arrays) -> None:
        self.scans.recall(memory)
        self.model.recall(memory)
        self._others.recall(memory)
        self._pricing.price(0, len(self.buffer), 0.0)
        self._refined = self._learnt = self._priced = self._concluded = self.scans.newest

    def _window_sizes(self, effort: int) -> range:
        """3, 5 and 7 frames by default; the middle one alone at effort 1, and none at 0."""
        lowest, highest = self.settings.min_window, self.settings.max_window
        sizes = range(lowest, max(highest, lowest + 1), 2)
        return sizes if effort > 1 else sizes[len(sizes) // 2 :][:effort]

    def _register(self, first: int) -> None:
        """Correct the frames from this scan on, and price their rows anew."""
        anchors = min(_FIT_ANCHORS, first - self._oldest)
        moved = self.scans.registrar.fit(self._starts[first - self._oldest :], anchors)
        self._pricing.renew(
            self._row(first + anchors), len(self.buffer), _BIRTH_DISCOUNT, 0.0 if moved else SETTLED_DOUBT
        )
        self._priced = min(self._priced, first + anchors - 1)

    def _learn(self, last: int) -> None:
        if last > self._learnt:
            with self._work.stage("calibrate"):
                first, end = self._row(self._learnt + 1), self._row(last + 1)
                self.model.learn(first, end, self.scans.learn(first, end, last - self._learnt))
            self._learnt = last

    def _reestimate(self, start: int, last: int, dissolve: bool = True, initiating: range = range(0)) -> None:
        """Dissolve links in the window of these scans, and choose the cheapest way to join the pieces."""
        if not (window := self._window(start, last, dissolve, initiating)):
            return
        work, tracks, cost = self._work, self.scans.tracks, self.model.kernel()
        with work.stage("dissolve"):
            pieces = cut(tracks, cost, window)
        if not (count := len(pieces.table)):
            return
        with work.stage("hypotheses"):
            heads = index_heads(tracks, pieces.heads, *self._scans(window))
            trees = self._workers.over_range(partial(list_hypotheses, tracks, cost, pieces, heads), count)
            program = as_program(nodes := joined(trees), count)
        with work.stage("solve"):
            chosen = solve(program, work, self.settings.solver_time_limit_s, self._workers)
        with work.stage("filter"):
            changed = adopt(tracks, pieces.table, program, chosen, self.buffer["stale"])
            self._pricing.refilter(window.first)
        if not dissolve:
            with work.stage("confidence"):
                judge_newest(tracks, pieces.table, nodes, window.first)
        work.links_dissolved += pieces.dissolved
        work.links_changed += changed if dissolve else 0

    def _judge(self, start: int, last: int) -> Rivals | None:
        """Set the confidence of the links in the window of these scans, and return their rivals."""
        if not (window := self._window(start, last, True)):
            return None
        with self._work.stage("confidence"):
            tracks, cost = self.scans.tracks, self.model.kernel()
            rivals, rows = contenders(tracks, window)
            heads = index_heads(tracks, rows, *self._scans(window))
            self._workers.over_range(partial(find_rivals, tracks, cost, heads, rivals), len(rivals.tails))
            record(tracks, rivals, marginals(rivals, window.first, len(self.buffer)))
        return rivals

    def _window(self, start: int, last: int, dissolve: bool, initiating: range = range(0)) -> Window | None:
        first, end = self._row(start + 1), self._row(last)
        if last < self._oldest or end == 0:
            return None
        seed = np.random.SeedSequence([self.settings.seed, self.scans.newest, last, last - start])
        reach = self._row(last + self.scans.sensor.near_scans)
        rows = self._row(initiating.start), self._row(initiating.stop)
        return Window(first, end, reach, int(seed.generate_state(1)[0]), dissolve, *rows)

    def _scans(self, window: Window) -> tuple[int, Ints]:
        """The first scan whose rows a window can link to, and the first row of it and of the others."""
        detections = self.buffer["detection"]
        starts = self._starts[(self._starts >= window.first) & (self._starts < window.reach)]
        return int(detections["scan"][window.first]), starts

    def _begin(self, work: Work) -> None:
        self._work = work
        self._starts = np.unique(self.buffer.frame_starts())
        self._oldest = self.scans.newest + 2 - len(self._starts)

    def _row(self, scan: int) -> int:
        """The first open row of this scan or a later one."""
        return int(self._starts[min(max(scan - self._oldest, 0), len(self._starts) - 1)])
