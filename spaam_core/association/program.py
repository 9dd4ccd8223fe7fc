"""The set-partitioning binary program, solved in three steps of rising cost.

1. Row prices prove the best partition of most components without a solver (`presolve.py`).
2. HiGHS solves the linear relaxation of all the others. It is nearly always integral.
3. The components that came out fractional are branched on: briefly in `branching.py`, then by HiGHS.

Small components are solved exactly. Large ones, as in a jam, drop the columns that the prices show to be
far from the optimum, which bounds the time; their answer is never worse than the incumbent.
"""

import logging
import math
import threading
from typing import Any, get_args

import highspy
import numpy as np

from spaam_core.association.branching import branch
from spaam_core.association.presolve import EXACT_ROWS, Program, components, extract, group, presolve
from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.data.effort import Outcome, Solve, Work
from spaam_core.runtime.threads import Workers

log = logging.getLogger(__name__)

_INTEGRAL = 1e-6
# Bounds the branching on a jam. Unlike a time limit, it gives the same answer on every run.
_MAX_NODES = 50
# The reduced cost up to which a large component's columns go on from the relaxation to branching.
_MIP_SHORTLIST = 0.05
_MAX_MIP_COLUMNS = 1500
# Components are dealt into two batches for every so many columns. The workers share them, and their number
# does not depend on the workers, so neither does the answer.
_BATCH_COLUMNS = 5000
_MAX_BATCHES = 8
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "mip_rel_gap": 0.0,
    "mip_max_nodes": _MAX_NODES,
    # These take longer to set up than programs like ours take to solve.
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}
_solvers = threading.local()


def solve(
    program: Program, work: Work, time_limit_s: float = math.inf, workers: Workers | None = None
) -> Flags:
    """The columns of a cheapest partition. What the solver cannot finish keeps its incumbent."""
    count = min(2 * round(len(program.cost) / _BATCH_COLUMNS), _MAX_BATCHES)
    if count:
        chosen, batches = np.empty(len(program.cost), np.bool_), group(components(program) % count, count)

        def solve_batch(k: int) -> Outcome:
            columns = batches.members[batches.start[k] : batches.start[k + 1]]
            chosen[columns], outcome = _solve_batch(extract(program, columns), time_limit_s)
            return outcome

        outcome = max((workers or Workers()).each(solve_batch, count), key=get_args(Outcome).index)
    else:
        chosen, outcome = _solve_batch(program, time_limit_s)
    work.solves.append(Solve(program.row_count, len(program.cost), outcome))
    return chosen


def _solve_batch(program: Program, time_limit_s: float) -> tuple[Flags, Outcome]:
    chosen, contested, rest = presolve(program)
    if not len(contested):
        return chosen, "trivial"
    chosen[contested], outcome = _relax(rest, time_limit_s)
    return chosen, outcome


def _relax(program: Program, time_limit_s: float) -> tuple[Flags, Outcome]:
    values, outcome = _run_highs(program, time_limit_s, integral=False)
    if values is None:
        return program.incumbent, outcome
    chosen = values > 0.5
    fractional = np.abs(values - chosen) > _INTEGRAL
    if not fractional.any():
        return chosen, outcome
    component = components(program)
    reduced = program._replace(cost=np.array(_solver().getSolution().col_dual))
    columns, outcome = _worth_branching(program, component, fractional, reduced.cost), "mip"
    chosen[columns], unsolved = branch(extract(reduced, columns))
    if len(columns := columns[unsolved]):
        values, outcome = _run_highs(extract(program, columns), time_limit_s, integral=True)
        chosen[columns] = False if values is None else values > 0.5
    loss = np.bincount(component, program.cost * chosen - program.cost * program.incumbent)
    worse = loss > _INTEGRAL
    worse[component[columns]] |= values is None
    return np.where(worse[component], program.incumbent, chosen), outcome


def _worth_branching(program: Program, component: Ints, fractional: Flags, reduced_cost: Floats) -> Ints:
    """The shortlisted columns that compete with a fractional one."""
    sizes = np.diff(program.start)
    small = np.bincount(component, sizes * program.incumbent)[component] <= EXACT_ROWS
    for limit in (_MIP_SHORTLIST, _INTEGRAL):
        kept = np.flatnonzero(small | fractional | (sizes == 1) | (reduced_cost < limit))
        part = components(extract(program, kept.astype(np.int32)))
        columns = kept[np.isin(part, part[fractional[kept]])]
        if len(columns) <= _MAX_MIP_COLUMNS:
            break
    return columns.astype(np.int32)


def _run_highs(program: Program, time_limit_s: float, integral: bool) -> tuple[Floats | None, Outcome]:
    if not np.isfinite(program.cost).all():  # HiGHS may never return, whatever its time limit.
        log.warning("%d columns keep their tracks, since some have no finite cost", len(program.cost))
        return None, "failed"
    highs = _solver()
    # HiGHS holds an LP's limit against a clock that runs on over all of a solver's calls, but not a MIP's.
    highs.setOptionValue("time_limit", time_limit_s + (0.0 if integral else highs.getRunTime()))
    try:
        _load(highs, program, integral)
        highs.run()
    except (RuntimeError, MemoryError) as error:
        log.warning("HiGHS failed on %d columns, which keep their tracks: %s", len(program.cost), error)
        return None, "failed"
    status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kOptimal:
        return np.array(highs.getSolution().col_value), "mip" if integral else "lp"
    if status not in (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kSolutionLimit):
        return None, "failed"
    feasible = integral and highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    timed_out = status == highspy.HighsModelStatus.kTimeLimit  # The other limit is that on nodes.
    return np.array(highs.getSolution().col_value) if feasible else None, "timeout" if timed_out else "mip"


def _load(highs: Any, program: Program, integral: bool) -> None:
    count, ones = len(program.cost), np.ones(program.row_count)
    kinds: Ints = np.full(count, int(integral), np.int32)
    highs.passModel(
        *(count, program.row_count, len(program.rows)),
        *(int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(program.cost, np.zeros(count), np.full(count, 1.0 if integral else np.inf), ones, ones),
        *(program.start, program.rows, np.ones(len(program.rows)), kinds),
    )


def _solver() -> highspy.Highs:
    """This thread's solver. Making one costs more than most programs do."""
    if not hasattr(_solvers, "highs"):
        _solvers.highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            _solvers.highs.setOptionValue(name, value)
    return _solvers.highs
