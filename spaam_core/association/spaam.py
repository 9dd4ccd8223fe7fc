"""The default method: SPAAM on a sliding block, with the likelihood-ratio cost.

A frame is linked as it arrives. Every few frames the newest links are re-estimated in growing windows, and
the models learn from the frames that have settled. The largest window runs just before frames become
final, when the most is known.
"""

from functools import partial

import numpy as np

from spaam_core.association.gating import index_heads
from spaam_core.association.hypotheses import adopt, as_program, joined, list_hypotheses
from spaam_core.association.pieces import Window, cut
from spaam_core.association.program import solve
from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Arrays, Floats
from spaam_core.data.effort import FULL_EFFORT, Work
from spaam_core.data.settings import TrackerSettings
from spaam_core.models.confidence import Rivals, contenders, find_rivals, marginals, record
from spaam_core.models.likelihood import NEAR_LOOKS
from spaam_core.models.memory import memory_of, recall
from spaam_core.models.tuning import Tuning
from spaam_core.models.world import World
from spaam_core.roads.network import RoadNetwork

# The block slides by this many frames.
STRIDE = 4
# Frames of this age have been through all windows but the last, and the models learn from them.
SETTLED_AGE = 5
# Registration is fitted over this many frames before the fresh ones too, and the first few are held still.
_FIT_CONTEXT = 6
_FIT_ANCHORS = 2
# The largest of the growing windows ends this far back, so that it sees what follows its links.
_LATE_WINDOW_AGE = 2
# Benchmarks replace it to switch parts off.
TUNING = Tuning()


class Spaam:
    """Frames are counted in looks here: those with detections, from the feed's start."""

    def __init__(self, buffer: Buffer, network: RoadNetwork, settings: TrackerSettings) -> None:
        self.buffer, self.settings = buffer, settings
        self.world = World(buffer, network, settings, TUNING)
        self._workers = self.world.workers
        # The last look that has been through each stage.
        self._refined = self._learnt = self._concluded = -1
        self._work = Work()
        self._starts = np.zeros(1, np.int64)
        self._oldest = 0

    def link(self, first_new: int, work: Work) -> None:
        if first_new == len(self.buffer):
            return
        with work.stage("admit"):
            self.world.admit(first_new)
        self._begin(work)
        self._reestimate(self.world.newest_look - 1, self.world.newest_look, dissolve=False)
        with work.stage("calibrate"):
            self.world.renew(first_new, len(self.buffer), self.world.tuning.hope)

    def assess(self, first_new: int) -> Floats:
        confidence = np.ones(len(self.buffer) - first_new)
        if window := self._window(self.world.newest_look - 1, self.world.newest_look, False):
            with self._work.stage("confidence"):
                rivals, chance = self._weigh(window)
                linked = rivals.heads[:, 0] != NONE
                confidence[rivals.heads[linked, 0] - first_new] = chance[linked]
        return confidence

    def refine(self, effort: int, work: Work, force: bool = False) -> None:
        newest = self.world.newest_look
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
                self._reestimate(end - size + 1, end, stir=size == sizes[len(sizes) // 2])
        self._learn(newest - SETTLED_AGE)

    def conclude(self, end_row: int, effort: int, work: Work) -> None:
        """Give the rows before `end_row` their last window and their confidence."""
        if end_row == self.buffer.first_open:
            return
        closing, newest = int(self.buffer["site"]["look"][end_row - 1]), self.world.newest_look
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
                self.world.renew(self._row(start + 1), self._row(last + 1), 0.0)
            if effort == FULL_EFFORT:
                self._judge(start, last)
                self._reestimate(start, last)
            self._judge(start, min(done + 1, newest))
            with work.stage("calibrate"):
                self.world.conclude(self._row(start + 1), self._row(done + 1))
            self._concluded = done

    def memory(self) -> Arrays:
        return memory_of(self.world)

    def recall(self, memory: Arrays) -> None:
        recall(self.world, memory)
        self._refined = self._learnt = self._concluded = self.world.newest_look

    def _window_sizes(self, effort: int) -> range:
        """3, 5 and 7 frames by default; the middle one alone at effort 1, and none at 0."""
        lowest, highest = self.settings.min_window, self.settings.max_window
        sizes = range(lowest, max(highest, lowest + 1), 2)
        return sizes if effort > 1 else sizes[len(sizes) // 2 :][:effort]

    def _register(self, first: int) -> None:
        """Correct the frames from this look on, and price their rows anew."""
        anchors = min(_FIT_ANCHORS, first - self._oldest)
        self.world.registrar.fit(self.world.links, self._starts[first - self._oldest :], anchors)
        self.world.renew(self._row(first + anchors), len(self.buffer), self.world.tuning.hope)

    def _learn(self, last: int) -> None:
        if last > self._learnt:
            with self._work.stage("calibrate"):
                self.world.learn(self._row(self._learnt + 1), self._row(last + 1), last - self._learnt)
            self._learnt = last

    def _reestimate(self, start: int, last: int, dissolve: bool = True, stir: bool = False) -> None:
        """Dissolve links in the window of these looks, and choose the cheapest way to join the pieces."""
        window = self._window(start, last, dissolve, stir)
        if window is None:
            return
        work, scene = self._work, self.world.scene
        with work.stage("dissolve"):
            pieces = cut(scene, self.buffer["horizon"], window)
        if not len(pieces.table):
            return
        with work.stage("hypotheses"):
            heads = index_heads(scene, pieces.heads, *self._looks(window))
            trees = self._workers.over_range(
                lambda first, end: list_hypotheses(scene, pieces, heads, window.first, first, end),
                len(pieces.table),
            )
            program = as_program(joined(trees), len(pieces.table))
        with work.stage("solve"):
            chosen = solve(program, work, self.settings.solver_time_limit_s, self._workers)
        with work.stage("filter"):
            changed = adopt(scene, pieces.table, program, chosen, self.buffer["stale"])
            self.world.refilter(window.first)
        work.links_dissolved += pieces.dissolved
        work.links_changed += changed if dissolve else 0

    def _judge(self, start: int, last: int) -> None:
        """Set the confidence of the links in the window of these looks."""
        window = self._window(start, last, True)
        if window is None:
            return
        with self._work.stage("confidence"):
            record(self.world.scene, *self._weigh(window))

    def _weigh(self, window: Window) -> tuple[Rivals, Floats]:
        scene = self.world.scene
        rivals, rows = contenders(scene, self.buffer["horizon"], window)
        heads = index_heads(scene, rows, *self._looks(window))
        self._workers.over_range(partial(find_rivals, scene, heads, rivals), len(rivals.tails))
        return rivals, marginals(rivals, window.first, len(self.buffer))

    def _window(self, start: int, last: int, dissolve: bool, stir: bool = False) -> Window | None:
        first, end = self._row(start + 1), self._row(last)
        if last < self._oldest or end == 0:
            return None
        seed = np.random.SeedSequence([self.settings.seed, self.world.newest_look, last, last - start])
        return Window(
            first,
            end,
            self._row(last + NEAR_LOOKS),
            int(seed.generate_state(1)[0]),
            dissolve,
            self._row(start),
            self._row(last - 1) if stir else 0,
        )

    def _looks(self, window: Window) -> tuple[int, Floats]:
        """The first look whose rows a window can link to, and the times of it and the others."""
        sites = self.buffer["site"]
        starts = self._starts[(self._starts >= window.first) & (self._starts < window.reach)]
        return int(sites["look"][window.first]), sites["t"][starts]

    def _begin(self, work: Work) -> None:
        self._work = work
        self._starts = np.unique(self.buffer.frame_starts())
        self._oldest = self.world.newest_look + 2 - len(self._starts)

    def _row(self, look: int) -> int:
        """The first open row of this look or a later one."""
        return int(self._starts[min(max(look - self._oldest, 0), len(self._starts) - 1)])
