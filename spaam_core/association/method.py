"""How the tracker drives a method."""

import math

from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Arrays, Floats
from spaam_core.data.effort import Work


class Method:
    buffer: Buffer

    def link(self, first_new: int, work: Work) -> None:
        """Link the newest frame, the rows from `first_new` on."""

    def assess(self, first_new: int) -> Floats:
        """The confidence of the links just made, for provisional positions. It changes nothing."""
        return self.buffer["confidence"][first_new:]

    def refine(self, effort: int, work: Work) -> None:
        """Called after every frame, to improve the newest links when that is due."""

    def conclude(self, end_row: int, effort: int, work: Work) -> None:
        """The last word on the rows before `end_row`, which are about to become final."""

    def awaits(self) -> float:
        """No track may be given up whose horizon lies after this, since an outage may yet extend it."""
        return math.inf

    def sensor(self) -> dict[str, float]:
        return {}

    def memory(self) -> Arrays:
        """What it has learnt, and what it knows of the final rows, for a snapshot."""
        return {}

    def recall(self, memory: Arrays) -> None:
        """Resume from the buffer's final rows, and from a memory, which may be another method's."""
