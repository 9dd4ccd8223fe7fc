"""How the tracker drives a method, and the choice of one."""

from typing import Protocol

import numpy as np

from spaam_core.association.spaam import Spaam
from spaam_core.buffer.graph import Method
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Arrays, Floats
from spaam_core.data.effort import Work
from spaam_core.data.settings import TrackerSettings
from spaam_core.roads.network import RoadNetwork


class Engine(Protocol):
    def link(self, first_new: int, work: Work) -> None:
        """Link the newest frame, the rows from `first_new` on."""

    def assess(self, first_new: int) -> Floats:
        """The confidence of the links just made, for provisional positions. It changes nothing."""

    def refine(self, effort: int, work: Work) -> None:
        """Called after every frame, to improve the newest links when that is due."""

    def conclude(self, end_row: int, effort: int, work: Work) -> None:
        """The last word on the rows before `end_row`, which are about to become final."""

    def memory(self) -> Arrays:
        """What it has learnt, and what it knows of the final rows, for a snapshot."""

    def recall(self, memory: Arrays) -> None:
        """Resume from the buffer's final rows, and from a memory, which may be another method's."""


class _Stateless:
    """Drives one of the paper's methods, which need nothing but the trellis."""

    def __init__(self, buffer: Buffer, method: Method, seed: int) -> None:
        self._buffer, self._method, self._seed = buffer, method, seed

    def link(self, first_new: int, work: Work) -> None:
        self._method.link(self._buffer.trellis, first_new, work)

    def assess(self, first_new: int) -> Floats:
        return self._buffer["confidence"][first_new:]

    def refine(self, effort: int, work: Work) -> None:
        """They re-estimate the whole block at once, in `conclude`."""

    def conclude(self, end_row: int, effort: int, work: Work) -> None:
        if end_row > self._buffer.first_open:
            rng = np.random.default_rng([self._seed, self._buffer.frames_received])
            self._method.reestimate(self._buffer.trellis, rng, effort, work)

    def memory(self) -> Arrays:
        return {}

    def recall(self, memory: Arrays) -> None:
        """They have no use for one."""


def make_engine(buffer: Buffer, network: RoadNetwork, settings: TrackerSettings) -> Engine:
    if settings.method == "spaam":
        return Spaam(buffer, network, settings)
    from spaam_core.paper import make_method  # It loads scikit-learn, which takes a second.

    return _Stateless(buffer, make_method(settings, network), settings.seed)
