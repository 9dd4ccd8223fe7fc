"""The five methods of the paper. All start from the online tracker's links."""

import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from spaam_core.association.method import Method
from spaam_core.buffer.graph import LinkGraph
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.effort import FULL_EFFORT, Work
from spaam_core.data.settings import TrackerSettings
from spaam_core.paper.adjacency import Pairs
from spaam_core.paper.block import Block
from spaam_core.paper.confidence import MixtureConfidence
from spaam_core.paper.marginal import marginal_confidence
from spaam_core.paper.model import LinkModel, read_model
from spaam_core.paper.online import link_frame
from spaam_core.paper.search import draw_dissolved, icm_sweep, spaam_iteration
from spaam_core.paper.windows import total_cost
from spaam_core.roads.network import RoadNetwork

# The paper's runs of MDA-ICM took 13 to 23 sweeps.
_MAX_SWEEPS = 24


class Online:
    """Frame-to-frame links, never revised."""

    def __init__(
        self, settings: TrackerSettings, network: RoadNetwork, model: LinkModel | None = None
    ) -> None:
        self.settings, self.network = model.weighing(settings) if model else settings, network

    def link(self, graph: LinkGraph, first_new: int, work: Work) -> None:
        with work.stage("link"):
            link_frame(graph, first_new, self.network, self.settings, work)

    def link_all(self, graph: LinkGraph, work: Work) -> None:
        """Link a whole sequence, as if its frames came one by one."""
        for first, end in pairwise(np.searchsorted(graph.frame, np.arange(graph.frame[-1] + 2))):
            self.link(LinkGraph._make([*(column[:end] for column in graph[:-1]), 0]), int(first), work)


class Iterative(Online):
    """A method that improves the online links, one iteration at a time."""

    def reestimate(
        self, graph: LinkGraph, rng: np.random.Generator, effort: int, work: Work, pinned: Flags | None = None
    ) -> None:
        if effort == 0 or graph.first_open == len(graph.time):
            return
        with work.stage("snap"):
            block = Block(graph, self.network, self.settings, pinned)
        before = graph.successor.copy()
        for _ in self.iterate(block, rng, effort / FULL_EFFORT, work):
            pass
        work.links_changed += int((graph.successor != before).sum())
        with work.stage("confidence"):
            links = block.open_links()
            graph.confidence[block.may_change] = 1.0
            graph.confidence[links.heads] = self.confidence(block, links, rng)

    def iterate(self, block: Block, rng: np.random.Generator, share: float, work: Work) -> Iterator[int]:
        """Do this share of the full work. Yields the window size after each iteration."""
        raise NotImplementedError

    def confidence(self, block: Block, links: Pairs, rng: np.random.Generator) -> Floats:
        return marginal_confidence(block, links)

    def _window_sizes(self, share: float) -> range:
        sizes = range(self.settings.min_window, self.settings.max_window + 1)
        return sizes[: math.ceil(share * len(sizes))]


class MdaIcm(Iterative):
    def iterate(self, block: Block, rng: np.random.Generator, share: float, work: Work) -> Iterator[int]:
        size = self.settings.max_window
        cost = total_cost(block, size)
        for _ in range(math.ceil(share**2 * _MAX_SWEEPS)):
            before = block.links.copy()
            icm_sweep(block, size, work)
            previous, cost = cost, total_cost(block, size)
            if cost >= previous:  # Each step is priced in its own window, so the total needs watching.
                block.links.predecessor[:], block.links.successor[:] = before
                return
            yield size


class SpaamMinus(Iterative):
    def iterate(self, block: Block, rng: np.random.Generator, share: float, work: Work) -> Iterator[int]:
        size = self._window_sizes(share)[-1]
        spaam_iteration(block, size, block.open_links(), work)
        yield size


class SpaamM(Iterative):
    def iterate(self, block: Block, rng: np.random.Generator, share: float, work: Work) -> Iterator[int]:
        for size in self._window_sizes(share):
            with work.stage("confidence"):
                links = block.open_links()
                dissolved = draw_dissolved(block, links, self.confidence(block, links, rng), size, rng)
            spaam_iteration(block, size, dissolved, work)
            yield size


class SpaamEm(SpaamM):
    def __init__(
        self, settings: TrackerSettings, network: RoadNetwork, model: LinkModel | None = None
    ) -> None:
        super().__init__(settings, network, model)
        self.mixture = MixtureConfidence(settings, len(network.edges) > 0, model)

    def confidence(self, block: Block, links: Pairs, rng: np.random.Generator) -> Floats:
        return self.mixture(block, links, rng)


_METHODS = {
    "online": Online,
    "mda-icm": MdaIcm,
    "spaam-m": SpaamM,
    "spaam-em": SpaamEm,
    "spaam-minus": SpaamMinus,
}


def make_method(settings: TrackerSettings, network: RoadNetwork) -> Online:
    """The method that `settings.method` names. `network` has no edges when there is no map."""
    uses_model = settings.paper_model and settings.method != "online"
    model = read_model(Path(settings.paper_model)) if uses_model else None
    return _METHODS[settings.method](settings, network, model)


class PaperMethod(Method):
    """Drives one of them over the buffer. It re-estimates the whole block at once, and keeps no state."""

    def __init__(self, buffer: Buffer, network: RoadNetwork, settings: TrackerSettings) -> None:
        self.buffer, self._method, self._seed = buffer, make_method(settings, network), settings.seed

    def link(self, first_new: int, work: Work) -> None:
        self._method.link(self.buffer.graph, first_new, work)

    def conclude(self, end_row: int, effort: int, work: Work) -> None:
        if end_row > self.buffer.first_open and isinstance(self._method, Iterative):
            rng = np.random.default_rng([self._seed, self.buffer.frames_received])
            self._method.reestimate(self.buffer.graph, rng, effort, work, self.buffer["pinned"] == 1)
