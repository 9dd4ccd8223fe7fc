"""List hypothesis tracks through a window's pieces: the columns of the program.

From each piece a tree grows best first. A node is a chain of pieces, and its regret is what it costs more
than those pieces cost in the incumbent tracks. The incumbent's own chains are always listed, so a solution
exists and is never worse.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.association.gating import Found, Heads, gather, is_loose, make_found
from spaam_core.association.interface import Cost, end_cost, link_cost
from spaam_core.association.pieces import Pieces
from spaam_core.association.presolve import Program
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Floats, Ints, Records, record
from spaam_core.motion.filter import MAX_SEEN, MOTION, first_sight, load, save
from spaam_core.motion.tracks import LOOKAHEAD, Tracks, scans_ahead
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined

NODE = record(
    piece=np.int32,
    back=np.int16,  # how many nodes before this one its parent stands; 0 at a root
    depth=np.int16,  # the pieces in its chain
    cost=np.float32,  # once the tree is grown, with the end of the track
    regret=np.float32,
    faithful=np.bool_,  # it follows the incumbent links from its root
    incumbent=np.bool_,  # and is a whole incumbent track
    grown=np.bool_,
    useful=np.bool_,  # no shorter chain does as well
)

# Room for the incumbent chain, which grows past the limit on hypotheses, and for one node's children.
_SPARE_NODES = 48
# Each further detection of a piece wins back at most about this much.
_REDEMPTION = 3.0
_MAX_HYPOTHESES = 32  # from one piece
_MAX_REGRET = 5.0  # a chain that costs this much more than the incumbent is not followed further
_BIRTH_REGRET = 0.41  # the share of a birth's cost that counts as regret


class Tree(NamedTuple):
    nodes: Records
    motion: Records  # at each node's tail
    cheapest: Floats  # of each node and the ancestors from which it differs by lone detections alone
    found: Found


@kernel
def list_hypotheses(
    tracks: Tracks, cost: Cost, pieces: Pieces, heads: Heads, first: int, end: int
) -> Records:
    """The nodes of the trees that start from pieces `first` to `end`."""
    room = _MAX_HYPOTHESES + _SPARE_NODES
    nodes = np.empty(2 * (end - first) + room, NODE)
    motion, found = np.empty(room, MOTION), make_found()
    cheapest, count = np.empty(room), 0
    for root in range(first, end):
        if count + room > len(nodes):
            nodes = np.concatenate((nodes, nodes))
        if not pieces.table[root].active:
            count += _leave_alone(tracks, pieces.table, root, nodes[count])
            continue
        count += _grow(tracks, cost, pieces, heads, root, Tree(nodes[count:], motion, cheapest, found))
    return nodes[:count]


@inlined
def _leave_alone(tracks: Tracks, table: Records, root: int, node: Records) -> int:
    """The one node of a single detection from which no track is sought. It costs nothing."""
    node.piece, node.back, node.depth, node.cost = root, 0, 1, 0.0
    node.useful, node.incumbent = True, tracks.predecessor[table[root].head] == NONE
    return 1


@inlined
def _grow(tracks: Tracks, cost: Cost, pieces: Pieces, heads: Heads, root: int, tree: Tree) -> int:
    count, parent, choices = 0, NONE, 1
    tree.found.rows[0] = pieces.table[root].head
    while True:
        for k in range(choices):
            head = tree.found.rows[k]
            piece = root if parent == NONE else pieces.piece_of_head[head - pieces.first_row]
            count += _add(tracks, cost, pieces.table, tree, count, parent, piece)
        parent = _most_promising(tree.nodes, count)
        if parent == NONE:
            break
        choices = _choices(tracks, pieces.table, heads, tree, count, parent)
    best = tree.cheapest
    for k in range(count):
        node = tree.nodes[k]
        piece = pieces.table[node.piece]
        if piece.open or tracks.successor[piece.tail] == NONE:
            node.cost += end_cost(cost, tracks, load(tree.motion, k), piece.tail)
        # A lone detection costs nothing by itself, so adding one must beat every chain that it extends.
        lone = tracks.successor[piece.head] == NONE and not node.faithful
        best[k] = min(node.cost, best[k - node.back]) if lone else node.cost
        node.useful = not lone or node.cost < best[k - node.back]
    return count


@inlined
def _add(tracks: Tracks, cost: Cost, table: Records, tree: Tree, count: int, parent: int, index: int) -> bool:
    """Write the node that extends `parent` by a piece, and say whether it is worth keeping."""
    piece, node = table[index], tree.nodes[count]
    if parent == NONE:
        tail, m, total, regret, faithful = piece.head, first_sight(), 0.0, 0.0, True
        if piece.head != NONE:
            total = regret = tracks.detections[piece.head].birth
        row, steps = tracks.successor[piece.head], min(piece.length, LOOKAHEAD) - 1
    else:
        above = tree.nodes[parent]
        tail, m, total = table[above.piece].tail, load(tree.motion, parent), above.cost
        regret = above.regret - table[above.piece].exit_price
        faithful = above.faithful and tracks.successor[tail] == piece.head
        row, steps = piece.head, min(piece.length, LOOKAHEAD)
    regret -= piece.entry_price
    if parent == NONE and piece.exit_price < 0.0:  # A new track needs a few detections to win back its birth.
        regret += (1.0 - _BIRTH_REGRET) * piece.exit_price
    limit = np.inf if faithful else _MAX_REGRET * math.sqrt(tracks.vehicle_share)
    for step in range(steps):
        paid, m = link_cost(cost, tracks, m, tail, row)
        total, regret = total + paid, regret + paid
        tail, row = row, tracks.successor[row]
        if regret + _still_to_pay(tracks, row, steps - 1 - step) > limit:
            return False
    if piece.head == NONE or piece.length > LOOKAHEAD:
        m = load(tracks.motion, piece.tail)
    save(tree.motion, count, m)
    node.piece, node.cost, node.regret = index, total, regret
    node.back, node.depth = (0, 1) if parent == NONE else (count - parent, tree.nodes[parent].depth + 1)
    node.faithful, node.grown = faithful, not piece.open
    first = table[index if parent == NONE else tree.nodes[0].piece]
    whole = first.head == NONE or tracks.predecessor[first.head] == NONE
    node.incumbent = faithful and whole and (not piece.open or tracks.successor[piece.tail] == NONE)
    return True


@inlined
def _still_to_pay(tracks: Tracks, row: int, steps: int) -> float:
    least = 0.0
    for _ in range(steps):
        least += tracks.detections[row].step - _REDEMPTION / steps
        row = tracks.successor[row]
    return least


@inlined
def _most_promising(nodes: Records, count: int) -> int:
    best = NONE
    for k in range(count):
        if nodes[k].grown:
            continue
        if nodes[k].faithful:
            return k
        if count < _MAX_HYPOTHESES and (best == NONE or nodes[k].regret < nodes[best].regret):
            best = k
    return best


@inlined
def _choices(tracks: Tracks, table: Records, heads: Heads, tree: Tree, count: int, parent: int) -> int:
    """Put the heads that may follow a node in `tree.found`, the incumbent's among them."""
    node = tree.nodes[parent]
    node.grown = True
    tail = table[node.piece].tail
    after = tracks.successor[tail]
    choices = 0
    regret = node.regret - table[node.piece].exit_price
    if count < _MAX_HYPOTHESES * tracks.vehicle_share and regret < _MAX_REGRET * tracks.vehicle_share:
        m = load(tree.motion, parent)
        far = heads.first_scan < tracks.newest_scan and is_loose(tracks, tail)
        choices = gather(tracks, heads, m, tail, scans_ahead(tracks, m), far, tree.found)
    if after == NONE:
        return choices
    for k in range(choices):
        if tree.found.rows[k] == after:
            return choices
    tree.found.rows[choices] = after
    return choices + 1


def joined(trees: list[Records]) -> Records:
    """As bytes, since numpy copies records field by field."""
    return np.concatenate([nodes.view(np.uint8) for nodes in trees]).view(NODE)


@kernel
def as_program(nodes: Records, piece_count: int) -> Program:
    """A column for each useful node, which covers the pieces on the way to it from its root.

    A piece that nothing competes for is left out, and stays as it is.
    """
    contested, entries = np.zeros(piece_count, np.bool_), 0
    for k in range(len(nodes)):
        entries += nodes[k].depth * nodes[k].useful
        if nodes[k].useful and nodes[k].back:
            node = k
            for _ in range(nodes[k].depth):
                contested[nodes[node].piece], node = True, node - nodes[node].back
    start, rows = np.zeros(len(nodes) + 1, np.int32), np.empty(entries, np.int32)
    cost, incumbent, count = np.empty(len(nodes)), np.empty(len(nodes), np.bool_), 0
    for k in range(len(nodes)):
        if nodes[k].useful and contested[nodes[k].piece]:
            start[count + 1], node = start[count] + nodes[k].depth, k
            for entry in range(start[count + 1] - 1, start[count] - 1, -1):
                rows[entry], node = nodes[node].piece, node - nodes[node].back
            cost[count], incumbent[count] = nodes[k].cost, nodes[k].incumbent
            count += 1
    return Program(piece_count, start[: count + 1], rows[: start[count]], cost[:count], incumbent[:count])


@lean
def adopt(tracks: Tracks, table: Records, program: Program, chosen: Flags, stale: Ints) -> int:
    """Link the pieces as the chosen columns say, mark what must be filtered again, and count the changes."""
    changed = 0
    for column in range(len(chosen)):
        if not chosen[column] or program.incumbent[column]:
            continue
        tail = NONE
        for entry in range(program.start[column], program.start[column + 1]):
            piece = table[program.rows[entry]]
            if piece.head != NONE and tracks.predecessor[piece.head] != tail:
                tracks.predecessor[piece.head] = tail
                tracks.confidence[piece.head] = 1.0 if tail == NONE else 0.5
                stale[piece.head] = MAX_SEEN
                changed += 1
            if tail != NONE:
                tracks.successor[tail], tracks.detections[tail].doubt = piece.head, 1.0
            tail = piece.tail
        if piece.open and tracks.successor[tail] != NONE:
            tracks.successor[tail], tracks.detections[tail].doubt = NONE, 0.5
    return changed
