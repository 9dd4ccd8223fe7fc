"""The set-partitioning binary program, solved exactly in three steps of rising cost.

1. Row prices prove the best partition of most components without a solver (`presolve.py`).
2. HiGHS solves the linear relaxation of all the others in one call. It is nearly always integral.
3. HiGHS branches on the components that came out fractional.
"""

import logging
import math
import threading
from typing import NamedTuple

import highspy
import numpy as np

from spaam_core.arrays import Flags, Floats, Ints
from spaam_core.association.presolve import Program, components, extract, presolve
from spaam_core.work import Outcome, Solve, Work

__all__ = ["Program", "solve"]

log = logging.getLogger(__name__)

_INTEGRAL = 1e-6
# Bounds the branching on a jam. Unlike a time limit, it gives the same answer on every run.
_MAX_NODES = 50
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "mip_rel_gap": 0.0,
    "mip_max_nodes": _MAX_NODES,
    "mip_heuristic_run_feasibility_jump": False,
}
_solvers = threading.local()


class _Answer(NamedTuple):
    values: Floats | None
    outcome: Outcome


def solve(program: Program, work: Work, time_limit_s: float = math.inf) -> Flags:
    """The columns of a cheapest partition. What the solver cannot finish keeps its incumbent."""
    chosen, contested, reduced_cost = presolve(program)
    outcome: Outcome = "trivial"
    if len(contested):
        # Every partition pays each row's price once, so reduced costs have the same optimum, and
        # they start the simplex method close to it.
        rest = extract(program._replace(cost=reduced_cost), contested)
        chosen[contested], outcome = _solve_contested(rest, time_limit_s)
    work.solves.append(Solve(program.row_count, len(program.cost), outcome))
    return chosen


def _solve_contested(program: Program, time_limit_s: float) -> tuple[Flags, Outcome]:
    values, outcome = _run_highs(program, time_limit_s, integral=False)
    if values is None:
        return program.incumbent, outcome
    chosen = values > 0.5
    fractional = np.abs(values - chosen) > _INTEGRAL
    if fractional.any():
        component = components(program)
        outcome = "mip"
        for label in np.unique(component[fractional]):
            columns = np.flatnonzero(component == label)
            chosen[columns], ending = _branch(extract(program, columns), time_limit_s)
            if ending != "mip":
                outcome = ending
    return chosen, outcome


def _branch(program: Program, time_limit_s: float) -> tuple[Flags, Outcome]:
    values, outcome = _run_highs(program, time_limit_s, integral=True)
    if values is None or program.cost @ values > program.cost[program.incumbent].sum():
        return program.incumbent, outcome
    return values > 0.5, outcome


def _run_highs(program: Program, time_limit_s: float, integral: bool) -> _Answer:
    highs = _solver()
    # The limit is held against a clock that runs on over all of a solver's calls.
    highs.setOptionValue("time_limit", highs.getRunTime() + time_limit_s)
    try:
        _load(highs, program, integral)
        highs.run()
    except (RuntimeError, MemoryError) as error:
        log.warning("HiGHS failed on %d columns, which keep their tracks: %s", len(program.cost), error)
        return _Answer(None, "failed")
    status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kOptimal:
        return _Answer(np.array(highs.getSolution().col_value), "mip" if integral else "lp")
    if status not in (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kSolutionLimit):
        return _Answer(None, "failed")
    feasible = integral and highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return _Answer(np.array(highs.getSolution().col_value) if feasible else None, "timeout")


def _load(highs: highspy.Highs, program: Program, integral: bool) -> None:
    count, ones = len(program.cost), np.ones(program.row_count)
    kinds: Ints = np.full(count, int(integral), np.int32)
    highs.passModel(
        *(count, program.row_count, len(program.rows)),
        *(int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(program.cost, np.zeros(count), np.ones(count), ones, ones),
        *(program.start, program.rows, np.ones(len(program.rows)), kinds),
    )


def _solver() -> highspy.Highs:
    """This thread's solver. Making one costs more than most programs do."""
    if not hasattr(_solvers, "highs"):
        _solvers.highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            _solvers.highs.setOptionValue(name, value)
    return _solvers.highs
