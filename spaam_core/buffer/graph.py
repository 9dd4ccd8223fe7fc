"""Detections and their links, and what a tracking method must do with them."""

from typing import NamedTuple, Protocol

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.effort import Work

NONE = -1

# How many published detections of each live track stay in the trellis, as context for its next links.
CONTEXT_DETECTIONS = 3


class Trellis(NamedTuple):
    """The buffered detections, one row each, in frame order.

    Rows before `first_open` are published. Their `predecessor` is final, and so is a `successor` that is
    itself published. Every other link may change. A link may skip frames.
    """

    position: Floats  # (n, 2) float64, metres
    time: Floats  # float64, seconds since the feed began
    frame: Ints  # int64, counts the frames received, so it has no holes
    predecessor: Ints  # int32 row, or NONE
    successor: Ints  # int32 row, or NONE
    confidence: Floats  # float64, of the link into the row
    first_open: int


class Method(Protocol):
    """A way of linking detections. It changes the trellis's links and confidences in place."""

    def link(self, trellis: Trellis, first_new: int, work: Work) -> None:
        """Link the newest frame, the rows from `first_new` on, to what came before."""

    def reestimate(self, trellis: Trellis, rng: np.random.Generator, effort: int, work: Work) -> None:
        """Improve the open links. It is called before the oldest of them become final."""
