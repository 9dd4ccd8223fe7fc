"""Equation 12: the cheapest tracks in each of a set of disjoint windows, from one binary program."""

from typing import NamedTuple

import numpy as np

from spaam_core.association.program import Program, solve
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Ints
from spaam_core.data.effort import Work
from spaam_core.paper.adjacency import Pairs
from spaam_core.paper.block import Block
from spaam_core.paper.evidence import Links
from spaam_core.paper.hypotheses import Graph, Hypotheses, list_hypotheses


class Windows(NamedTuple):
    """Windows of `size` frames, one every `stride` frames, of which one begins at frame `origin`.

    With a `seam`, new links must cross it: it lies that many frames into each window.
    """

    origin: int
    size: int
    stride: int
    seam: int = 0

    def begin(self, frame: Ints) -> Ints:
        """The first frame of the latest window that begins at or before each frame."""
        return frame - (frame - self.origin) % self.stride

    def hold(self, tail_frame: Ints, head_frame: Ints) -> Flags:
        """Whether each link is one that these windows decide."""
        begin = self.begin(tail_frame)
        inside = head_frame < begin + self.size
        if self.seam:
            inside &= (tail_frame < begin + self.seam) & (begin + self.seam <= head_frame)
        return inside


def associate(block: Block, windows: Windows, before: Links, work: Work) -> None:
    """Link loose ends anew. The links that stood `before` they were dissolved are the incumbent."""
    with work.stage("hypotheses"):
        pairs, incumbent = _open_pairs(block, windows, before)
        if not len(pairs.tails):
            return
        graph = _graph(block, windows, pairs, incumbent)
        first = _piece_starts(graph)
        pieces = np.union1d(first[pairs.tails], pairs.heads)
        hypotheses = list_hypotheses(block.evidence, block.weights, graph, pieces)
    with work.stage("solve"):
        program = _program(hypotheses, pieces, len(first))
        tracks = hypotheses.rows[solve(program, work, block.settings.solver_time_limit_s)]
        linked = tracks[:, 1:] != NONE
        block.links.join(tracks[:, :-1][linked], tracks[:, 1:][linked])


def total_cost(block: Block, size: int) -> float:
    """Equation 4, summed over windows of `size` frames and averaged over where those begin."""
    total, nothing = 0.0, np.empty(0, np.int64)
    for origin in range(size):
        graph = _graph(block, Windows(origin, size, size), Pairs(nothing, nothing), Pairs(nothing, nothing))
        pieces = np.unique(_piece_starts(graph))
        total += list_hypotheses(block.evidence, block.weights, graph, pieces).cost.sum()
    return total / size


def _open_pairs(block: Block, windows: Windows, before: Links) -> tuple[Pairs, Pairs]:
    """Every link that may be made, and those among them that stood before."""
    is_tail, is_head = block.loose_ends()
    begin = windows.begin(block.frame)
    tails = np.flatnonzero(is_tail & (block.frame < begin + (windows.seam or windows.size)))
    inside = (begin + windows.seam <= block.frame) & (block.frame < begin + windows.size)
    heads = np.flatnonzero(is_head & inside)
    found = block.followers(tails, heads, (begin[tails] + windows.seam, begin[tails] + windows.size), before)
    old = Pairs(tails, before.successor[tails]).where(before.successor[tails] != NONE)
    old = old.where(is_head[old.heads] & windows.hold(block.frame[old.tails], block.frame[old.heads]))
    count = len(block.frame)
    keys = np.union1d(found.tails * count + found.heads, old.tails * count + old.heads)
    return Pairs(*np.divmod(keys, count)), old


def _graph(block: Block, windows: Windows, pairs: Pairs, incumbent: Pairs) -> Graph:
    count, begin = len(block.frame), windows.begin(block.frame)
    frames = np.minimum(begin + windows.size, block.frame_count) - np.maximum(begin, 0)
    # Each row between two windows gets a label of its own.
    window = np.where(block.frame < begin + windows.size, begin, block.frame_count + np.arange(count))
    start = np.append(0, np.cumsum(np.bincount(pairs.tails, minlength=count)))
    solution = Links(np.full(count, NONE, np.int32), np.full(count, NONE, np.int32))
    solution.join(*incumbent)
    return Graph(block.links, window, frames, start, pairs.heads, solution)


def _piece_starts(graph: Graph) -> Ints:
    """The first row of each row's piece, by pointer doubling."""
    earlier = graph.links.predecessor
    inside = (earlier != NONE) & (graph.window[earlier] == graph.window)
    first = np.where(inside, earlier, np.arange(len(earlier)))
    for _ in range(int(graph.frames.max()).bit_length()):
        first = first[first]
    return first


def _program(hypotheses: Hypotheses, pieces: Ints, row_count: int) -> Program:
    """Equation 1, with one constraint for each piece."""
    piece_of = np.full(row_count + 1, NONE, np.int32)  # The spare entry answers for the padding.
    piece_of[pieces] = np.arange(len(pieces))
    members = piece_of[hypotheses.rows]
    start = np.append(0, np.cumsum((members != NONE).sum(axis=1))).astype(np.int32)
    return Program(len(pieces), start, members[members != NONE], hypotheses.cost, hypotheses.incumbent)
