"""Link confidence by marginalization, equation 13: a link's share of exp(-cost / temperature)."""

import numpy as np

from spaam_core.association.interface import track_cost
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats
from spaam_core.paper.adjacency import Pairs
from spaam_core.paper.block import Block
from spaam_core.paper.cost import Chain, PaperCost
from spaam_core.paper.evidence import Links
from spaam_core.runtime.kernels import lean


def marginal_confidence(block: Block, links: Pairs) -> Floats:
    """Each link against the other reachable detections of the next frame, and against the dummy node.

    One track stands for each choice: the tail's present past, and then the follower's present future.
    """
    count, next_frame = len(links.tails), block.frame[links.tails] + 1
    heads = np.arange(block.first_open, len(block.frame))
    rivals = block.followers(links.tails, heads, (next_frame, next_frame + 1), block.links)
    rivals = rivals.where(rivals.heads != block.links.successor[rivals.tails])
    tails = np.concatenate([links.tails, links.tails, rivals.tails])
    choices = Pairs(tails, np.concatenate([links.heads, np.full(count, NONE), rivals.heads]))
    cost = np.empty(len(choices.tails))
    frames = 2 * (block.weights.neighbours + 1)  # The link's similarities reach half as far each way.
    model = PaperCost(block.evidence, block.weights, Chain.for_window(frames, block.weights), frames, 0)
    _price_splices(model, block.links, choices, cost)

    lowest = np.zeros(len(block.frame))
    np.minimum.at(lowest, choices.tails, cost)
    weight = np.exp((lowest[choices.tails] - cost) / block.settings.paper_temperature)
    return weight[:count] / np.bincount(choices.tails, weight)[links.tails]


@lean
def _price_splices(model: PaperCost, links: Links, choices: Pairs, cost: Floats) -> None:
    chain, side = model.chain, model.frames // 2
    for k in range(len(cost)):
        row, length = choices.tails[k], 1
        while length < side and links.predecessor[row] != NONE:
            row, length = links.predecessor[row], length + 1
        for place in range(length):
            chain.rows[place], row = row, links.successor[row]
        row, end = choices.heads[k], length + side
        while length < end and row != NONE:
            chain.rows[length], row, length = row, links.successor[row], length + 1
        cost[k] = track_cost(model, links, chain.rows[:length])
