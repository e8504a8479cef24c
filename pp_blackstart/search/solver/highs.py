"""The only place that talks to HiGHS."""

import math
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.search.dispatch.linear_program import CompressedRows
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.turns import out_of_turn

_STATUS = highspy.HighsModelStatus
_INFEASIBLE = (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)
_PRESOLVE = highspy.HighsPresolveStatus
_INFEASIBLE_BY_PRESOLVE = (_PRESOLVE.kInfeasible, _PRESOLVE.kUnboundedOrInfeasible)
_ROWWISE, _MINIMIZE, _DEVEX, _FEASIBLE, _PRIMAL_OR_DUAL = 2, 1, 1, 2, 0
_MANY_ROWS = 12_000
_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")


class SolverTrouble(RuntimeError):
    """HiGHS could neither solve a program nor prove it infeasible."""


def _set(highs: Any, **options: object) -> None:
    for name, value in options.items():
        # HiGHS only returns a status for a misspelt option.
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused the option {name}={value!r}")


def _new() -> Any:
    highs = highspy.Highs()
    _set(highs, output_flag=False, threads=1)
    return highs


def _load(program: Program, integer: np.ndarray) -> Any:
    highs, rows = _new(), program.rows
    status = highs.passModel(
        *rows.matrix.shape[::-1], rows.matrix.nnz, _ROWWISE, _MINIMIZE, 0.0,
        program.cost, program.lower, program.upper, rows.lower, rows.upper,
        rows.matrix.indptr.astype(np.int32), rows.matrix.indices.astype(np.int32), rows.matrix.data,
        integer.astype(np.int32),
    )  # fmt: skip
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the model")
    return highs


class Basis:
    """A simplex basis that can be sent to another process."""

    def __init__(self, native: Any) -> None:
        self.native = native

    def __getstate__(self) -> list[bytes]:
        return [bytes(map(int, statuses)) for statuses in (self.native.col_status, self.native.row_status)]

    def __setstate__(self, state: list[bytes]) -> None:
        kinds = {int(kind): kind for kind in highspy.HighsBasisStatus.__members__.values()}
        self.native = highspy.HighsBasis()
        self.native.col_status, self.native.row_status = ([kinds[code] for code in codes] for codes in state)
        self.native.valid, self.native.alien = True, False


class GrowingLp:
    """A linear program that gets more rows and columns between warm solves."""

    def __init__(self, clock: Clock) -> None:
        self._highs, self._clock = _new(), clock
        _set(self._highs, presolve="off", simplex_strategy=_PRIMAL_OR_DUAL, simplex_dual_edge_weight_strategy=_DEVEX)
        _set(self._highs, primal_feasibility_tolerance=1e-9)

    def add_columns(
        self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray, entries: CompressedRows | None
    ) -> None:
        """`entries` has a row for each."""
        packed = (0, np.zeros(len(cost), np.int32), [], []) if entries is None else _packed(entries)
        self._highs.addCols(len(cost), cost, lower, upper, *packed)

    def add_rows(self, entries: CompressedRows, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.addRows(len(lower), lower, upper, *_packed(entries))

    def set_column_bounds(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def set_row_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper)

    def set_coefficients(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._highs.changeCoeff(*entry)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The optimum and the rows' prices. A cold start gets past most numerical trouble."""
        highs = self._highs
        for presolve in ("off", "on"):
            self._clock.check()
            _set(highs, presolve=presolve, time_limit=highs.getRunTime() + self._clock.seconds_left)
            _set(highs, simplex_iteration_limit=2000 + 10 * highs.getNumRow())
            out_of_turn(highs.run)
            if highs.getModelStatus() == _STATUS.kOptimal:
                solution = highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            status = highs.getModelStatus()
            highs.clearSolver()
        self._clock.check()
        raise SolverTrouble(f"HiGHS ended with {status}")


def _packed(entries: CompressedRows) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    return len(entries.values), entries.starts[:-1].astype(np.int32), entries.columns.astype(np.int32), entries.values


@dataclass(frozen=True, eq=False)
class SolverResult:
    """The best point found with its value, and a lower bound. An infeasible program has an infinite bound.

    `finished` says that more effort would change nothing. Only a linear program has `reduced_costs` and a `basis`.
    """

    point: np.ndarray | None = None
    value: float = math.inf
    bound: float = -math.inf
    finished: bool = False
    reduced_costs: np.ndarray | None = None
    basis: Basis | None = None


def _run(highs: Any) -> Any:
    """Returns the status. Presolve can take a feasible program for infeasible, so that answer is checked without it."""
    out_of_turn(highs.run)
    if highs.getModelPresolveStatus() in _INFEASIBLE_BY_PRESOLVE:
        _set(highs, presolve="off")
        out_of_turn(highs.run)
    return highs.getModelStatus()


def solve_lp(program: Program, basis: Basis | None, clock: Clock) -> SolverResult:
    """The linear relaxation. The program's products must be linearized."""
    highs, n_rows = _load(program, np.zeros(len(program.cost))), len(program.rows.lower)
    # Exact steepest-edge weights cost more than they save here, above all for a foreign basis.
    _set(highs, simplex_dual_edge_weight_strategy=_DEVEX)
    # On a large program the interior-point method beats the simplex method, unless that starts near the optimum.
    # Numerical trouble is rare. A cold start with presolve, or the other algorithm, gets past it.
    attempts = [("simplex", 1000 + 3 * n_rows), ("ipm", 1000 + 3 * n_rows)][:: -1 if n_rows > _MANY_ROWS else 1]
    # The simplex method would call back in each iteration, and wait for the interpreter each time.
    highs.cbIpmInterrupt.subscribe(lambda event: event.interrupt(not clock.seconds_left))
    if basis is not None:
        highs.setBasis(basis.native)
        attempts.insert(0, ("simplex", 500 + n_rows // 4))
    for solver, iterations in attempts:
        clock.check()
        # The time limit counts all runs of this object.
        _set(highs, solver=solver, time_limit=highs.getRunTime() + clock.seconds_left)
        _set(highs, simplex_iteration_limit=iterations, ipm_iteration_limit=200)
        status = _run(highs)
        if status in (_STATUS.kOptimal, _STATUS.kModelEmpty):
            value, point = float(highs.getObjectiveValue()), highs.getSolution()
            x, reduced_costs = np.array(point.col_value), np.array(point.col_dual)
            return SolverResult(x, value, value, True, reduced_costs, Basis(highs.getBasis()))
        if status in _INFEASIBLE:
            return SolverResult(bound=math.inf, finished=True)
        highs.clearSolver()
    clock.check()
    raise SolverTrouble(f"HiGHS ended with {status}")


def solve_mip(
    program: Program,
    clock: Clock,
    *,
    gap: float,
    nodes: int | None = None,
    start: np.ndarray | None = None,
    cutoff: float = math.inf,
    is_small: bool = False,
) -> SolverResult:
    """Solve to a relative gap or a number of nodes. If the clock stops it, return what it has.

    Points no better than `cutoff` are of no interest, so the bound goes no higher than that. On a program that
    `is_small`, HiGHS's heuristics and the calls back for Ctrl-C would take longer than its branching.
    """
    if not (program.integer & (program.lower < program.upper)).any():
        return solve_lp(program, None, clock)
    clock.check()
    highs = _load(program, program.integer)
    _set(highs, mip_rel_gap=gap, mip_abs_gap=1e-8, mip_feasibility_tolerance=1e-7, time_limit=clock.seconds_left)
    _set(highs, objective_bound=cutoff)
    if is_small:
        _set(highs, **{f"mip_heuristic_run_{name}": False for name in _HEURISTICS}, mip_allow_restart=False)
    else:
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(not clock.seconds_left))
    if nodes is not None:
        _set(highs, mip_max_nodes=min(nodes, 2**30))
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    status, info = _run(highs), highs.getInfo()
    if status in (*_INFEASIBLE, _STATUS.kObjectiveBound):
        return SolverResult(bound=cutoff, finished=True)
    if status not in (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kInterrupt, _STATUS.kSolutionLimit):
        return SolverResult()
    bound = min(info.mip_dual_bound, cutoff) if math.isfinite(info.mip_dual_bound) else -math.inf
    found = info.primal_solution_status == _FEASIBLE
    x, value = (np.array(highs.getSolution().col_value), info.objective_function_value) if found else (None, math.inf)
    return SolverResult(x, value, bound, status == _STATUS.kOptimal)
