"""Settle the easy components of a set-partitioning program, and shrink the others.

Give each row a price, and call a column's cost less the prices of its rows its reduced cost. Whatever the
prices, no partition costs less than their sum plus all negative reduced costs. So if the negative columns
form a partition, it is optimal; and a column whose reduced cost exceeds the incumbent's distance from that
bound is in no better partition.
"""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined

# Each round's sweeps, and the reduced cost up to which a large component keeps its columns. Dropping
# columns splits components, and many of the parts are easy.
_ROUNDS = ((4, 3.0), (12, 1.0), (20, 0.4), (20, 0.4))
# The margin of a row that has one column only. Any positive number serves.
_LONE_MARGIN = 50.0
_TOLERANCE = 1e-7
# A component of up to this many rows is always solved with all the columns that can matter.
EXACT_ROWS = 24


class Program(NamedTuple):
    """Minimise `cost @ x` over binary `x`, so that every row lies in exactly one chosen column.

    Column `j` covers `rows[start[j]:start[j + 1]]`. The `incumbent` columns are one such partition.
    A row that no column covers is ignored.
    """

    row_count: int
    start: Ints  # int32
    rows: Ints  # int32
    cost: Floats  # float64
    incumbent: Flags


class Groups(NamedTuple):
    """Group `k` is `members[start[k]:start[k + 1]]`."""

    start: Ints
    members: Ints


@kernel
def presolve(program: Program) -> tuple[Flags, Ints, Program]:
    """The columns proved optimal, the columns left for the solver, and the program of those."""
    chosen, contested = np.zeros(len(program.cost), np.bool_), np.empty(len(program.cost), np.int32)
    for column in range(len(contested)):
        contested[column] = column
    for sweeps, shortlist_cost in _ROUNDS:
        settled, left, reduced = _shrink(program, sweeps, shortlist_cost)
        for column in range(len(settled)):
            chosen[contested[column]] = settled[column]
        for k in range(len(left)):
            contested[k] = contested[left[k]]
        # Every partition pays each row's price once, so reduced costs have the same optimum, and
        # they start the simplex method close to it.
        priced = Program(program.row_count, program.start, program.rows, reduced, program.incumbent)
        program = extract(priced, left)
    return chosen, contested[: len(program.cost)], program


@kernel
def _shrink(program: Program, sweeps: int, shortlist_cost: float) -> tuple[Flags, Ints, Floats]:
    """The columns proved optimal, the columns that are left, and every column's reduced cost.

    A large component keeps only the columns whose reduced cost is below `shortlist_cost`, with the
    incumbent and the single rows, so that its partitions remain.
    """
    count = len(program.cost)
    by_row = group(program.rows, program.row_count)
    column_of_entry = np.empty(len(program.rows), np.int32)
    for column in range(count):
        for entry in range(program.start[column], program.start[column + 1]):
            column_of_entry[entry] = column
    for entry in range(len(by_row.members)):
        by_row.members[entry] = column_of_entry[by_row.members[entry]]

    roots = _row_roots(program)
    row_groups = group(roots, program.row_count)
    reduced = program.cost.copy()
    gap = np.full(program.row_count, -1.0)  # by root; negative once settled
    for root in range(program.row_count):
        in_use = by_row.start[root] < by_row.start[root + 1]
        if in_use and roots[root] == root and not _price(row_groups, root, by_row, reduced, sweeps):
            gap[root] = 0.0
    for column in range(count):
        root = roots[program.rows[program.start[column]]]
        if gap[root] >= 0.0:
            gap[root] += max(reduced[column] if program.incumbent[column] else -reduced[column], 0.0)

    chosen = np.zeros(count, np.bool_)
    contested = np.empty(count, np.int32)
    left = 0
    for column in range(count):
        root = roots[program.rows[program.start[column]]]
        slack = gap[root]
        large = row_groups.start[root + 1] - row_groups.start[root] > EXACT_ROWS
        limit = min(slack, shortlist_cost) if large else slack
        single = program.start[column + 1] - program.start[column] == 1
        if slack < 0.0:
            chosen[column] = reduced[column] < 0.0
        elif slack < _TOLERANCE:
            chosen[column] = program.incumbent[column]
        elif program.incumbent[column] or single or reduced[column] < limit:
            contested[left] = column
            left += 1
    return chosen, contested[:left], reduced


@lean
def _price(row_groups: Groups, root: int, by_row: Groups, reduced: Floats, sweeps: int) -> bool:
    """Raise the bound one row at a time. True once each row has exactly one negative column."""
    first, end = row_groups.start[root], row_groups.start[root + 1]
    for sweep in range(sweeps):
        for k in range(first, end):
            row = row_groups.members[k if sweep % 2 else first + end - 1 - k]
            best, second = _two_lowest(by_row, row, reduced)
            price = 0.5 * (best + min(second, best + _LONE_MARGIN))
            for entry in range(by_row.start[row], by_row.start[row + 1]):
                reduced[by_row.members[entry]] -= price
        settled = True
        for k in range(first, end):
            best, second = _two_lowest(by_row, row_groups.members[k], reduced)
            if not best < 0.0 <= second:
                settled = False
                break
        if settled:
            return True
    return False


@inlined
def _two_lowest(by_row: Groups, row: int, reduced: Floats) -> tuple[float, float]:
    best = second = np.inf
    for entry in range(by_row.start[row], by_row.start[row + 1]):
        value = reduced[by_row.members[entry]]
        second = min(second, max(best, value))
        best = min(best, value)
    return best, second


@kernel
def group(labels: Ints, count: int) -> Groups:
    """The indices that have each label from 0 to `count - 1`, in order: a counting sort."""
    start = np.zeros(count + 2, np.int32)
    for index in range(len(labels)):
        start[labels[index] + 2] += 1
    for label in range(count):
        start[label + 2] += start[label + 1]
    members = np.empty(len(labels), np.int32)
    for index in range(len(labels)):
        members[start[labels[index] + 1]] = index
        start[labels[index] + 1] += 1
    return Groups(start, members)


@kernel
def _row_roots(program: Program) -> Ints:
    """For each row, the lowest row that shared columns connect it to."""
    parent = np.empty(program.row_count, np.int32)
    for row in range(program.row_count):
        parent[row] = row
    for column in range(len(program.cost)):
        for entry in range(program.start[column] + 1, program.start[column + 1]):
            one, other = _find(parent, program.rows[entry - 1]), _find(parent, program.rows[entry])
            parent[max(one, other)] = min(one, other)
    for row in range(program.row_count):
        parent[row] = parent[parent[row]]
    return parent


@inlined
def _find(parent: Ints, row: int) -> int:
    while parent[row] != row:
        parent[row] = parent[parent[row]]
        row = parent[row]
    return row


@kernel
def components(program: Program) -> Ints:
    """A label for each column, shared by the columns that compete directly or through others."""
    roots, labels = _row_roots(program), np.empty(len(program.cost), np.int32)
    for column in range(len(labels)):
        labels[column] = roots[program.rows[program.start[column]]]
    return labels


@kernel
def extract(program: Program, columns: Ints) -> Program:
    """The program of these columns alone, with their rows numbered anew."""
    start = np.zeros(len(columns) + 1, np.int32)
    cost, incumbent = np.empty(len(columns)), np.empty(len(columns), np.bool_)
    for k in range(len(columns)):
        start[k + 1] = start[k] + program.start[columns[k] + 1] - program.start[columns[k]]
        cost[k], incumbent[k] = program.cost[columns[k]], program.incumbent[columns[k]]
    rows = np.empty(start[-1], np.int32)
    renumbered = np.full(program.row_count, -1, np.int32)
    row_count = 0
    for k in range(len(columns)):
        for offset in range(start[k + 1] - start[k]):
            row = program.rows[program.start[columns[k]] + offset]
            if renumbered[row] < 0:
                renumbered[row] = row_count
                row_count += 1
            rows[start[k] + offset] = renumbered[row]
    return Program(row_count, start, rows, cost, incumbent)
