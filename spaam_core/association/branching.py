"""Depth-first search of the few rows that a relaxation leaves fractional.

HiGHS needs milliseconds to set up its own branching, and most such components take microseconds here.
"""

import numpy as np

from spaam_core.association.presolve import Program, components, group
from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.runtime.kernels import kernel
from spaam_core.runtime.parts import inlined

# A component's rows are the bits of one integer.
_MAX_ROWS = 62
_MAX_STEPS = 20_000
_TOLERANCE = 1e-7


@kernel
def branch(program: Program) -> tuple[Flags, Flags]:
    """The columns of the best partitions, and the columns of the components that were too hard.

    The costs must be the reduced costs of an optimal relaxation: then none is negative, and the cost of a
    part of a partition bounds the whole.
    """
    count = len(program.cost)
    chosen, unsolved = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    parts = group(components(program), program.row_count)
    bit = np.full(program.row_count, -1, np.int64)
    for part in range(program.row_count):
        columns = parts.members[parts.start[part] : parts.start[part + 1]]
        if len(columns):
            masks, row_count = _as_masks(program, columns, bit)
            best = _search(masks, program.cost, columns, row_count)
            for column in best:
                chosen[column] = True
            for column in columns:
                unsolved[column] = len(best) == 0
    return chosen, unsolved


@kernel
def _as_masks(program: Program, columns: Ints, bit: Ints) -> tuple[Ints, int]:
    masks, row_count = np.zeros(len(columns), np.int64), 0
    for k in range(len(columns)):
        for entry in range(program.start[columns[k]], program.start[columns[k] + 1]):
            row = program.rows[entry]
            if bit[row] < 0:
                bit[row], row_count = row_count, row_count + 1
            masks[k] |= 1 << min(bit[row], _MAX_ROWS)
    return masks, row_count


@kernel
def _search(masks: Ints, cost: Floats, columns: Ints, row_count: int) -> Ints:
    """The columns of the cheapest partition; none if the search does not end in time."""
    best = np.empty(row_count, np.int64)
    if row_count > _MAX_ROWS:
        return best[:0]
    # Each step covers the lowest row that is left, so it tries only the columns that start there.
    lowest = np.empty(len(masks), np.int32)
    for k in range(len(masks)):
        lowest[k] = _lowest_bit(masks[k])
    options = group(lowest, row_count)
    slot, covered, paid = np.zeros(row_count, np.int64), np.zeros(row_count, np.int64), np.zeros(row_count)
    depth, size, bound = 0, 0, np.inf
    for _ in range(_MAX_STEPS):
        if slot[depth] == options.start[_lowest_bit(~covered[depth]) + 1]:
            if depth == 0:
                return best[:size]
            depth -= 1
            continue
        k = options.members[slot[depth]]
        slot[depth] += 1
        total, union = paid[depth] + cost[columns[k]], covered[depth] | masks[k]
        if masks[k] & covered[depth] or total > bound - _TOLERANCE:
            continue
        if union == (1 << row_count) - 1:
            size, bound = depth + 1, total
            for level in range(size):
                best[level] = columns[options.members[slot[level] - 1]]
        else:
            depth += 1
            slot[depth], covered[depth], paid[depth] = options.start[_lowest_bit(~union)], union, total
    return best[:0]


@inlined
def _lowest_bit(mask: int) -> int:
    bit = 0
    while not mask >> bit & 1:
        bit += 1
    return bit
