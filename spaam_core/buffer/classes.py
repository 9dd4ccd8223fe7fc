"""Settles each track's class by a running majority vote (Boyer and Moore), in constant memory."""

import numpy as np

from spaam_core.buffer.graph import NONE, LinkGraph
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import TEXT, Ints, Texts
from spaam_core.runtime.kernels import kernel


def settled_classes(buffer: Buffer, rows: Ints) -> Texts:
    """The class of each row's track. The detections that are not final yet vote too."""
    return np.array(list(buffer.classes), TEXT)[_vote(buffer.graph, buffer["class"], buffer["vote"])[rows]]


@kernel
def _vote(graph: LinkGraph, label: Ints, vote: Ints) -> Ints:
    """`vote` is the leader up to each row, and its lead. Returns the leader where each row's chain ends."""
    for row in range(graph.first_open, len(label)):
        before = graph.predecessor[row]
        leader, lead = (0, 0) if before == NONE else (vote[before, 0] + 0, vote[before, 1] + 0)
        if label[row]:
            leader = label[row] + 0 if lead == 0 else leader
            lead += 1 if label[row] == leader else -1
        vote[row, 0], vote[row, 1] = leader, lead
    settled = np.empty(len(label), np.int32)
    for row in range(len(label) - 1, -1, -1):
        settled[row] = vote[row, 0] if graph.successor[row] == NONE else settled[graph.successor[row]]
    return settled
