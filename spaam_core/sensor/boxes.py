"""The detector's boxes, in its pixels."""

import numpy as np

from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Arrays


class Boxes:
    """Keeps the buffer's column "box": left, top, width and height, or NaN."""

    def __init__(self, buffer: Buffer) -> None:
        self._buffer = buffer
        buffer.add_column("box", np.float64, 4)

    def read(self, first: int) -> None:
        """Take in the boxes of a new frame, the rows from `first` on."""
        given = self._buffer.frames[-1].frame.attributes
        for k, name in enumerate(("left", "top", "width", "height")):
            known = name in given and given[name].dtype.kind == "f"
            self._buffer["box"][first:, k] = given[name] if known else np.nan

    def admit(self, first: int) -> None:
        """Nothing is done with a frame's boxes once it is registered."""

    def memory(self) -> Arrays:
        """The boxes of the final rows, if there are any."""
        boxes = self._buffer["box"][: self._buffer.first_open]
        return {"boxes": boxes} if np.isfinite(boxes).any() else {}

    def recall(self, memory: Arrays) -> None:
        """Resume from a `memory`."""
        self._buffer["box"][:] = memory.get("boxes", np.nan)
