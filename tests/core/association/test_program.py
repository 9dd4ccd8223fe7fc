import math

import highspy
import numpy as np
import pytest

from spaam_core.association.branching import branch
from spaam_core.association.program import Program, _run_highs, _solver, solve
from spaam_core.data.effort import Work
from spaam_core.runtime.threads import Workers


def make_program(row_count, columns, costs):
    """The first `row_count` columns are the single rows, and the incumbent."""
    columns = [[row] for row in range(row_count)] + columns
    start = np.cumsum([0] + [len(column) for column in columns]).astype(np.int32)
    rows = np.concatenate(columns).astype(np.int32)
    return Program(row_count, start, rows, np.array(costs, float), np.arange(len(columns)) < row_count)


def random_program(rng):
    row_count = int(rng.integers(3, 11))
    columns = [
        sorted(rng.choice(row_count, rng.integers(2, 4), replace=False)) for _ in range(rng.integers(1, 22))
    ]
    costs = np.concatenate([rng.normal(0, 1, row_count), [rng.normal(-len(c), 1) for c in columns]])
    return make_program(row_count, columns, costs.round() if rng.random() < 0.3 else costs)


def brute_force(program):
    columns = [frozenset(rows.tolist()) for rows in np.split(program.rows, program.start[1:-1])]

    def cheapest(left):
        if not left:
            return 0.0
        fitting = [j for j, rows in enumerate(columns) if min(left) in rows and rows <= left]
        return min((program.cost[j] + cheapest(left - columns[j]) for j in fitting), default=math.inf)

    return cheapest(frozenset(range(program.row_count)))


def odd_cycle():
    """Three pairs over three rows: the relaxation takes half of each."""
    return make_program(3, [[0, 1], [1, 2], [0, 2]], [0, 0, 0, -1.0, -1.1, -1.2])


def test_answer_equals_brute_force_on_every_path():
    rng, work = np.random.default_rng(7), Work()
    for _ in range(400):
        program = random_program(rng)
        chosen = solve(program, work)
        covered = program.rows[np.repeat(chosen, np.diff(program.start))]
        assert sorted(covered) == list(range(program.row_count))
        assert program.cost[chosen].sum() == pytest.approx(brute_force(program), abs=1e-5)
    assert {record.outcome for record in work.solves} == {"trivial", "lp", "mip"}


def test_fractional_relaxation_is_branched_on():
    work = Work()
    assert np.flatnonzero(solve(odd_cycle(), work)).tolist() == [1, 5]
    assert work.solves == [(3, 6, "mip")]


def test_highs_branches_where_the_short_search_gives_up():
    rows = 71  # an odd cycle, too long for the search's bit masks
    pairs = [[row, (row + 1) % rows] for row in range(rows)]
    program = make_program(rows, pairs, [0] * rows + [-1.0] * rows)
    assert branch(program._replace(cost=np.zeros(2 * rows)))[1].all()
    work = Work()
    assert program.cost[solve(program, work)].sum() == -35
    assert work.solves[0].outcome == "mip"


def test_a_large_program_is_solved_in_batches_to_the_same_optimum():
    rng = np.random.default_rng(8)
    parts = [random_program(rng) for _ in range(300)]
    first_row = np.cumsum([0] + [part.row_count for part in parts])
    whole = Program(
        int(first_row[-1]),
        np.cumsum(np.concatenate([[0], *(np.diff(part.start) for part in parts)])).astype(np.int32),
        np.concatenate([part.rows + int(first) for part, first in zip(parts, first_row, strict=False)]),
        np.concatenate([part.cost for part in parts]),
        np.concatenate([part.incumbent for part in parts]),
    )
    chosen = solve(whole, Work(), workers=Workers(2))
    assert whole.cost[chosen].sum() == pytest.approx(sum(map(brute_force, parts)))
    assert (chosen == solve(whole, Work())).all()


def test_time_out_keeps_the_incumbent():
    work, program = Work(), odd_cycle()
    assert (solve(program, work, time_limit_s=0.0) == program.incumbent).all()
    assert work.solves[0].outcome == "timeout"


def test_solver_failure_keeps_the_incumbent(monkeypatch):
    def broken(self):
        raise RuntimeError("out of order")

    monkeypatch.setattr(highspy.Highs, "run", broken)
    work, program = Work(), odd_cycle()
    assert (solve(program, work) == program.incumbent).all()
    assert work.solves[0].outcome == "failed"


def test_the_time_limit_of_branching_does_not_grow_with_the_solvers_age():
    _run_highs(odd_cycle(), 5.0, integral=False)
    assert _solver().getRunTime() > 0
    _run_highs(odd_cycle(), 5.0, integral=True)
    assert _solver().getOptionValue("time_limit")[1] == 5.0


def test_an_old_solver_still_has_its_time_for_both_kinds_of_program():
    while _solver().getRunTime() < 1.0:
        _run_highs(triples(), 30.0, integral=True)
    assert [_run_highs(odd_cycle(), 0.9, integral)[1] for integral in (False, True)] == ["lp", "mip"]


def triples():
    rng = np.random.default_rng(0)
    columns = [sorted(rng.choice(50, 3, replace=False)) for _ in range(400)]
    return make_program(50, columns, [0] * 50 + list(-1 - rng.random(400) / 100))


def test_the_limit_on_nodes_is_no_timeout():
    outcome = _run_highs(triples(), 600.0, integral=True)[1]
    assert _solver().getModelStatus() == highspy.HighsModelStatus.kSolutionLimit
    assert outcome == "mip"


def test_a_cost_that_is_no_number_never_reaches_the_solver():
    start, rows = np.array([0, 1, 2], np.int32), np.zeros(2, np.int32)
    program = Program(1, start, rows, np.array([0.0, np.nan]), np.array([True, False]))
    assert _run_highs(program, 1.0, integral=False) == (None, "failed")
