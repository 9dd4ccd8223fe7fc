"""One iteration of each search: Algorithm 1, and the sweep of MDA-ICM."""

from collections.abc import Iterator

import numpy as np

from spaam_core.buffer.graph import CONTEXT_DETECTIONS
from spaam_core.data.arrays import Floats
from spaam_core.data.effort import Work
from spaam_core.paper.adjacency import Pairs
from spaam_core.paper.block import Block
from spaam_core.paper.windows import Windows, associate


def draw_dissolved(
    block: Block, links: Pairs, confidence: Floats, size: int, rng: np.random.Generator
) -> Pairs:
    """Equations 9 and 10: each link stays with the probability of its confidence.

    A link through dummy nodes is always dissolved, unless it is too long for the hierarchy to make again.
    """
    span = block.frame[links.heads] - block.frame[links.tails]
    return links.where(np.where(span == 1, confidence <= rng.random(len(span)), span <= size))


def spaam_iteration(block: Block, size: int, dissolved: Pairs, work: Work) -> None:
    """Dissolve links, and link all loose ends again through a hierarchy of windows."""
    before = block.links.copy()
    block.links.cut(dissolved.tails)
    work.links_dissolved += len(dissolved.tails)
    for windows in hierarchy(block, size):
        associate(block, windows, before, work)


def hierarchy(block: Block, size: int) -> Iterator[Windows]:
    """The levels of Algorithm 1 with q = 2.

    An upper level decides only the links across the middle of each of its windows. It prices them over
    `size` frames on each side: over the whole window, two short tracks would earn more than one long one.
    """
    origin = 0
    if block.first_open:  # Begin a window where the published context is complete, with one to spare before.
        origin = int(block.frame[block.first_open]) - CONTEXT_DETECTIONS - size
    yield Windows(origin, size, stride=size)
    half = size
    while origin + half < block.frame_count:
        yield Windows(origin + half - size, 2 * size, stride=2 * half, seam=size)
        half *= 2


def icm_sweep(block: Block, size: int, work: Work) -> None:
    """For each pair of adjacent frames, choose the best links between them while all others stay.

    Pairs that are a window apart do not compete, so they are solved together.
    """
    for origin in range(size):
        windows = Windows(origin, size, stride=size, seam=size // 2)
        before, links = block.links.copy(), block.open_links()
        tails = links.tails[windows.hold(block.frame[links.tails], block.frame[links.heads])]
        block.links.cut(tails)
        work.links_dissolved += len(tails)
        associate(block, windows, before, work)
