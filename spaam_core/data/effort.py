"""An account of what the tracker did for one frame, for metrics and benchmarks."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

# Effort runs from 0, frame-to-frame links alone, to this.
FULL_EFFORT = 3

# `trivial` needed no solver; `lp` had an integral relaxation; `mip` needed branching.
# After `timeout` and `failed`, the parts that were not solved keep their incumbent tracks.
Outcome = Literal["trivial", "lp", "mip", "timeout", "failed"]


class Solve(NamedTuple):
    """The size and outcome of one binary program."""

    rows: int
    columns: int
    outcome: Outcome


@dataclass
class Work:
    stage_seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    links_dissolved: int = 0
    links_changed: int = 0
    solves: list[Solve] = field(default_factory=list)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. Stages do not nest, so their times add up."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.stage_seconds[name] += time.perf_counter() - started
