"""How the tracker drives a method."""

import math

from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Arrays, Flags, Floats, Ints
from spaam_core.data.effort import Work
from spaam_core.data.tracks import Segments


class Method:
    """Links the rows of `buffer`. This base links nothing, and `work` counts what a call has done."""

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

    def with_alternatives(self, segments: Segments, rows: Ints, keep: Flags) -> Segments:
        """These segments, whose points are `rows`, with their alternatives. The rows to `keep` will stay."""
        return segments

    def awaits(self) -> float:
        """No track may be given up whose horizon lies after this, since an outage may yet extend it."""
        return math.inf

    def sensor(self) -> dict[str, float]:
        """What it has learnt of the sensor, by name."""
        return {}

    def memory(self) -> Arrays:
        """What it has learnt, and what it knows of the final rows, for a snapshot."""
        return {}

    def recall(self, memory: Arrays) -> None:
        """Resume from the buffer's final rows, and from a memory, which may be another method's."""
