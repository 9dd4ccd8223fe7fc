"""List hypothesis tracks through a window's pieces: the columns of the program.

From each piece a tree grows best first. A node is a chain of pieces, and its regret is what it costs more
than those pieces cost in the incumbent tracks. The incumbent's own chains are always listed, so a solution
exists and is never worse.
"""

from typing import NamedTuple

import numpy as np

from spaam_core.association.gating import Found, Heads, candidates, is_loose, make_found
from spaam_core.association.pieces import Pieces
from spaam_core.association.presolve import Program
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Floats, Ints, Records
from spaam_core.models.likelihood import LOOKAHEAD, NEAR_LOOKS, Scene, end_cost, link_cost
from spaam_core.models.motion import MAX_SEEN, MOTION_SIZE, first_sight, load, save
from spaam_core.runtime.kernels import inlined, kernel, scan

NODE = np.dtype(
    [
        ("piece", np.int32),
        ("back", np.int16),  # how many nodes before this one its parent stands; 0 at a root
        ("depth", np.int16),  # the pieces in its chain
        ("cost", np.float32),  # once the tree is grown, with the end of the track
        ("regret", np.float32),
        ("faithful", np.bool_),  # it follows the incumbent links from its root
        ("incumbent", np.bool_),  # and is a whole incumbent track
        ("grown", np.bool_),
        ("useful", np.bool_),  # no shorter chain does as well
    ],
    align=True,
)

# Room for the incumbent chain, which grows past the limit on hypotheses, and for one node's children.
_SPARE_NODES = 48
# Each further detection of a piece wins back at most about this much.
_REDEMPTION = 3.0


class Tree(NamedTuple):
    nodes: Records
    motion: Floats  # at each node's tail
    cheapest: Floats  # of each node and the ancestors from which it differs by lone detections alone
    found: Found


@kernel
def list_hypotheses(
    scene: Scene, pieces: Pieces, heads: Heads, first_row: int, first: int, end: int
) -> Records:
    """The nodes of the trees that start from pieces `first` to `end`."""
    room = scene.tuning.max_hypotheses + _SPARE_NODES
    nodes = np.empty(4 * (end - first) + room, NODE)
    motion, found = np.empty((room, MOTION_SIZE), np.float32), make_found()
    cheapest, count = np.empty(room), 0
    for root in range(first, end):
        if count + room > len(nodes):
            nodes = np.concatenate((nodes, nodes))
        count += _grow(scene, pieces, heads, first_row, root, Tree(nodes[count:], motion, cheapest, found))
    return nodes[:count]


@inlined
def _grow(scene: Scene, pieces: Pieces, heads: Heads, first_row: int, root: int, tree: Tree) -> int:
    count, parent, choices = 0, NONE, 1
    tree.found.rows[0] = pieces.table[root].head
    while True:
        for k in range(choices):
            head = tree.found.rows[k]
            piece = root if parent == NONE else pieces.piece_of_head[head - first_row]
            count += _add(scene, pieces.table, tree, count, parent, piece)
        parent = _most_promising(scene, tree.nodes, count)
        if parent == NONE:
            break
        choices = _choices(scene, pieces.table, heads, tree, count, parent)
    best = tree.cheapest
    for k in range(count):
        node, state = tree.nodes[k], tree.motion[k]
        piece = pieces.table[node.piece]
        if piece.open or scene.successor[piece.tail] == NONE:
            node.cost += end_cost(scene, state[0], state[3] ** 2 + state[4] ** 2, piece.tail)
        # A lone detection costs nothing by itself, so adding one must beat every chain that it extends.
        lone = scene.successor[piece.head] == NONE and not node.faithful
        best[k] = min(node.cost, best[k - node.back]) if lone else node.cost
        node.useful = not lone or node.cost < best[k - node.back]
    return count


@inlined
def _add(scene: Scene, table: Records, tree: Tree, count: int, parent: int, index: int) -> bool:
    """Write the node that extends `parent` by a piece, and say whether it is worth keeping."""
    piece, node = table[index], tree.nodes[count]
    if parent == NONE:
        tail, m, cost, regret, faithful = piece.head, first_sight(), 0.0, 0.0, True
        if piece.head != NONE:
            cost = regret = scene.sites[piece.head].birth
        row, steps = scene.successor[piece.head], min(piece.length, LOOKAHEAD) - 1
    else:
        above = tree.nodes[parent]
        tail, m, cost = table[above.piece].tail, load(tree.motion, parent), above.cost
        regret = above.regret - table[above.piece].exit_price
        faithful = above.faithful and scene.successor[tail] == piece.head
        row, steps = piece.head, min(piece.length, LOOKAHEAD)
    regret -= piece.entry_price
    if parent == NONE and piece.exit_price < 0.0:  # A new track needs a few detections to win back its birth.
        regret += (1.0 - scene.tuning.birth_regret) * piece.exit_price
    hopeless = np.inf if faithful else scene.tuning.max_regret
    for step in range(steps):
        paid, m = link_cost(scene, m, tail, row)
        cost, regret = cost + paid, regret + paid
        tail, row = row, scene.successor[row]
        if regret > hopeless and step == steps - 1:
            return False
        if (
            row != NONE
            and step < steps - 1
            and regret + _still_to_pay(scene, row, steps - 1 - step) > hopeless
        ):
            return False
    if piece.head == NONE or piece.length > LOOKAHEAD:
        m = load(scene.motion, piece.tail)
    save(tree.motion, count, m)
    node.piece, node.cost, node.regret = index, cost, regret
    node.back, node.depth = (0, 1) if parent == NONE else (count - parent, tree.nodes[parent].depth + 1)
    node.faithful, node.grown = faithful, not piece.open
    first = table[index if parent == NONE else tree.nodes[0].piece]
    whole = first.head == NONE or scene.predecessor[first.head] == NONE
    node.incumbent = faithful and whole and (not piece.open or scene.successor[piece.tail] == NONE)
    if parent == NONE and not piece.active:
        node.grown = True
    return True


@inlined
def _still_to_pay(scene: Scene, row: int, steps: int) -> float:
    least = 0.0
    for _ in range(steps):
        least += scene.sites[row].step - _REDEMPTION / steps
        row = scene.successor[row]
    return least


@inlined
def _most_promising(scene: Scene, nodes: Records, count: int) -> int:
    best = NONE
    for k in range(count):
        if nodes[k].grown:
            continue
        if nodes[k].faithful:
            return k
        if count < scene.tuning.max_hypotheses and (best == NONE or nodes[k].regret < nodes[best].regret):
            best = k
    return best


@inlined
def _choices(scene: Scene, table: Records, heads: Heads, tree: Tree, count: int, parent: int) -> int:
    """Put the heads that may follow a node in `tree.found`, the incumbent's among them."""
    node = tree.nodes[parent]
    node.grown = True
    tail = table[node.piece].tail
    after = scene.successor[tail]
    choices = 0
    if (
        count < scene.tuning.max_hypotheses
        and node.regret - table[node.piece].exit_price < scene.tuning.max_regret
    ):
        m = load(tree.motion, parent)
        far = heads.first_look < scene.newest_look and is_loose(scene, tail)
        choices = candidates(scene, heads, m, tail, NEAR_LOOKS if m.seen > 1 else 2, far, tree.found)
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


@scan
def adopt(scene: Scene, table: Records, program: Program, chosen: Flags, stale: Ints) -> int:
    """Link the pieces as the chosen columns say, mark what must be filtered again, and count the changes."""
    changed = 0
    for column in range(len(chosen)):
        if not chosen[column] or program.incumbent[column]:
            continue
        tail = NONE
        for entry in range(program.start[column], program.start[column + 1]):
            piece = table[program.rows[entry]]
            if piece.head != NONE and scene.predecessor[piece.head] != tail:
                scene.predecessor[piece.head] = tail
                scene.confidence[piece.head] = 1.0 if tail == NONE else 0.5
                stale[piece.head] = MAX_SEEN
                changed += 1
            if tail != NONE:
                scene.successor[tail], scene.sites[tail].restless = piece.head, 1.0
            tail = piece.tail
        if piece.open and scene.successor[tail] != NONE:
            scene.successor[tail], scene.sites[tail].restless = NONE, 0.5
    return changed
