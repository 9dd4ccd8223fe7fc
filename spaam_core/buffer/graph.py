"""Detections and their links: all that publishing and the paper's methods need."""

from typing import NamedTuple

from spaam_core.data.arrays import Floats, Ints

NONE = -1

# How many published detections of each live track stay in the graph, as context for its next links.
CONTEXT_DETECTIONS = 3
# At video rates, smoothing needs more: those of this span of time, up to this many.
CONTEXT_S, MAX_CONTEXT = 1.25, 64


class LinkGraph(NamedTuple):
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
