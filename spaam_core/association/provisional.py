"""The confidence of a new frame's links, from the hypotheses that made them, so that none is priced twice."""

import numpy as np

from spaam_core.association.confidence import LINKS, Rivals, keep_best, marginals, odds_of
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Records
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import kernel


def judge_newest(tracks: Tracks, table: Records, nodes: Records, first: int) -> None:
    """Set the confidence of the links into the rows from `first` on, once they have been adopted."""
    rivals = _rivals_among(tracks, table, nodes)
    chance, heads = marginals(rivals, first, len(tracks.confidence)), rivals.heads[:, 0]
    tracks.confidence[heads[heads != NONE]] = chance[heads != NONE]


@kernel
def _rivals_among(tracks: Tracks, table: Records, nodes: Records) -> Rivals:
    """Each tree is a tail, followed by the heads that it can take."""
    size, count, ending, competes = len(table), 0, 0.0, False
    tails, heads, odds = np.empty(size, np.int32), np.empty((size, LINKS), np.int32), np.empty((size, LINKS))
    rivals = Rivals(tails, heads, odds, np.empty(size))
    for k in range(len(nodes)):
        piece, paid = table[nodes[k].piece], nodes[k].cost
        if nodes[k].back == 0:
            after, ending = tracks.successor[piece.tail], paid
            competes = piece.head == NONE and (after != NONE or tracks.predecessor[piece.tail] != NONE)
            if competes:
                for slot in range(LINKS):
                    heads[count, slot], odds[count, slot] = NONE, 0.0
                tails[count], heads[count, 0] = piece.tail, after
                count += 1
        elif competes and piece.head == heads[count - 1, 0]:
            odds[count - 1, 0] = odds_of(paid - ending)
        elif competes:
            keep_best(rivals, count - 1, piece.head, odds_of(paid - ending))
    return Rivals(tails[:count], heads[:count], odds[:count], rivals.swap_odds[:count])
