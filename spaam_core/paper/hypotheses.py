"""The hypothesis tracks of a set of windows: chains of pieces, joined through open links.

A piece is a run of kept links inside one window. From each piece a beam search adds one piece at a time,
so that a jam or a burst of clutter costs linear time.
"""

from typing import NamedTuple

import numpy as np

from spaam_core.association.interface import track_cost
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.paper.cost import Chain, PaperCost, Weights
from spaam_core.paper.evidence import Evidence, Links
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined

# Hypotheses kept for each first piece and number of pieces. All first links fit, as they are hard to rank.
_FIRST_BEAM = 18
_BEAM = 4
# Of those, the best few go to the solver. More are no more accurate, and in a jam they take it minutes.
CHAINS_PER_PIECE = 2
_PIECES_AT_ONCE = 2048


class Graph(NamedTuple):
    """The open links out of row `k` lead to `followers[start[k]:start[k + 1]]`."""

    links: Links  # those that are kept
    window: Ints  # of each row
    frames: Ints  # in each row's window
    start: Ints
    followers: Ints
    incumbent: Links  # open links that together are one solution


class Hypotheses(NamedTuple):
    rows: Ints  # (n, longest) detections in order, padded with NONE
    length: Ints
    cost: Floats
    apart: Floats  # the cost of the same pieces, unjoined
    incumbent: Flags


def list_hypotheses(evidence: Evidence, weights: Weights, graph: Graph, pieces: Ints) -> Hypotheses:
    """The pieces, given in order by their first rows, the incumbent tracks, and the best other chains."""
    longest = int(graph.frames[pieces].max())
    size = min(len(pieces), _PIECES_AT_ONCE) * (2 + _FIRST_BEAM + _BEAM * longest)
    rows, length = np.empty((size, longest), np.int32), np.empty(size, np.int64)
    table = Hypotheses(rows, length, np.empty(size), np.empty(size), np.empty(size, np.bool_))
    cost = PaperCost(evidence, weights, Chain.for_window(longest, weights), longest, weights.neighbours)
    parts, alone = [], np.zeros(len(graph.window))
    for grow in (False, True):  # The first round prices every piece, which the second needs.
        for first in range(0, len(pieces), _PIECES_AT_ONCE):
            batch = pieces[first : first + _PIECES_AT_ONCE]
            count = _search(cost, graph, batch, alone, grow, table)
            if grow:
                parts.append(_useful(Hypotheses._make(column[:count] for column in table), graph))
    return Hypotheses(*map(np.concatenate, zip(*parts, strict=True)))


def _useful(listed: Hypotheses, graph: Graph) -> Hypotheses:
    last = listed.rows[np.arange(len(listed.length)), listed.length - 1]
    whole = listed.incumbent & (graph.incumbent.successor[last] == NONE)
    loss, piece = listed.cost - listed.apart, listed.rows[:, 0]
    order = np.lexsort((loss, piece))  # The pieces are in order already.
    best = order[np.arange(len(order)) - np.searchsorted(piece, piece) < CHAINS_PER_PIECE]
    keep = whole | (np.diff(piece, prepend=NONE) != 0)
    keep[best[loss[best] < 0]] = True
    rows, length, cost, apart, _ = (column[keep] for column in listed)
    rows[np.arange(rows.shape[1]) >= length[:, None]] = NONE
    return Hypotheses(rows, length, cost, apart, whole[keep])


@lean
def _search(cost: PaperCost, graph: Graph, pieces: Ints, alone: Floats, grow: bool, table: Hypotheses) -> int:
    """Fill the table, where `incumbent` marks every beginning of an incumbent track. Returns its length."""
    count = 0
    for piece in pieces:
        own = PaperCost(cost.evidence, cost.weights, cost.chain, graph.frames[piece], cost.context)
        table.length[count], table.incumbent[count] = 0, graph.incumbent.predecessor[piece] == NONE
        _append(graph, table, count, piece)
        alone[piece] = track_cost(own, graph.links, table.rows[count, : table.length[count]])
        table.cost[count] = table.apart[count] = alone[piece]
        parents, count, width = count, count + 1, _FIRST_BEAM
        while grow and parents < count:
            children = count
            for parent in range(parents, children):
                tail = table.rows[parent, table.length[parent] - 1]
                for head in graph.followers[graph.start[tail] : graph.start[tail + 1]]:
                    _copy(table, parent, count)
                    _append(graph, table, count, head)
                    table.apart[count] += alone[head]
                    table.incumbent[count] &= graph.incumbent.successor[tail] == head
                    table.cost[count] = track_cost(own, graph.links, table.rows[count, : table.length[count]])
                    if table.incumbent[count] or cost.chain.at_best[0] < table.apart[count]:
                        count = _admit(table, children, count, width)
            parents, width = children, _BEAM
    return count


@inlined
def _append(graph: Graph, table: Hypotheses, at: int, piece: int) -> None:
    row = piece
    while row != NONE and graph.window[row] == graph.window[piece]:
        table.rows[at, table.length[at]] = row
        table.length[at] += 1
        row = graph.links.successor[row]


@inlined
def _admit(table: Hypotheses, first: int, newest: int, width: int) -> int:
    """Take the newest hypothesis into the beam. If that is full, the one that gains least leaves it."""
    if newest - first < width:
        return newest + 1
    worst, worst_loss = newest, -np.inf
    for at in range(first, newest + 1):
        if not table.incumbent[at] and table.cost[at] - table.apart[at] >= worst_loss:
            worst, worst_loss = at, table.cost[at] - table.apart[at]
    _copy(table, newest, worst)
    return newest


@inlined
def _copy(table: Hypotheses, source: int, target: int) -> None:
    for k in range(table.length[source]):
        table.rows[target, k] = table.rows[source, k]
    table.length[target], table.incumbent[target] = table.length[source], table.incumbent[source]
    table.cost[target], table.apart[target] = table.cost[source], table.apart[source]
