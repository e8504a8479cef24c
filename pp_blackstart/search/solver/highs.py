"""Solve linear and mixed-integer programs with HiGHS. No other module talks to it."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import highspy
import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.search.dispatch.linear_program import CompressedRows
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.turns import out_of_turn

_STATUS = highspy.HighsModelStatus
_INFEASIBLE = (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)
# With these, a MIP's bound and best point are valid. HiGHS reports the limit on nodes as kSolutionLimit.
_SOLVED_OR_CUT_SHORT = (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kInterrupt, _STATUS.kSolutionLimit)
_PRESOLVE = highspy.HighsPresolveStatus
_INFEASIBLE_BY_PRESOLVE = (_PRESOLVE.kInfeasible, _PRESOLVE.kUnboundedOrInfeasible)

# HiGHS's codes for a matrix format, an objective's sense, dual edge weights, a scaling, a simplex strategy and a
# point's status.
_ROWWISE = 2
_MINIMIZE = 1
_DEVEX = 1
_BY_LARGEST_VALUE = 4
_PRIMAL_OR_DUAL = 0
_FEASIBLE = 2
# HiGHS keeps its limit on nodes in a 32-bit integer.
_MOST_NODES = 2**30

# Beyond so many rows the interior-point method is tried before the simplex method. Like the limits on iterations and
# the tolerances below, it is a tuning choice.
_MANY_ROWS = 12_000
_MOST_IPM_ITERATIONS = 200
# Loading a program and its basis is about as much work as so many simplex iterations for each row.
_LOADING_WORK = 0.01
# The heuristics that take longer than branching does on a small program.
_SLOW_HEURISTICS = ("feasibility_jump", "rins", "rens", "root_reduced_cost")


class SolverTrouble(RuntimeError):
    """HiGHS could neither solve a program nor prove it infeasible."""


class Effort(Enum):
    """How HiGHS goes about a mixed-integer program.

    Attributes:
        USUAL: With its default options.
        BRANCHING_ALONE: Without its heuristics, restarts and strong branching, for a tight linear relaxation.
        SMALL: Without its heuristics, restarts and the calls back for Ctrl-C. On a small program those take longer
            than its branching.
    """

    USUAL = auto()
    BRANCHING_ALONE = auto()
    SMALL = auto()


def _set_options(highs: Any, **options: object) -> None:
    for name, value in options.items():
        # HiGHS does not raise for a misspelt option. It only returns a status.
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused the option {name}={value!r}")


def _new_highs() -> Any:
    """Return a silent solver that uses one thread. The search's workers are what uses the cores."""
    highs = highspy.Highs()
    _set_options(highs, output_flag=False, threads=1)
    return highs


def _limit_time(highs: Any, clock: Clock) -> None:
    """Let the next run last until the clock runs out. HiGHS's time limit counts all runs of one solver together."""
    _set_options(highs, time_limit=highs.getRunTime() + clock.seconds_left)


def _highs_with(program: Program) -> Any:
    """Return a new solver that holds this program, without its products."""
    highs, rows, matrix = _new_highs(), program.rows, program.rows.matrix
    n_rows, n_columns = matrix.shape
    objective_offset = 0.0
    status = highs.passModel(
        n_columns, n_rows, matrix.nnz, _ROWWISE, _MINIMIZE, objective_offset,
        program.cost, program.lower, program.upper, rows.lower, rows.upper,
        matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data,
        program.integer.astype(np.int32),
    )  # fmt: skip
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused the model")
    return highs


class Basis:
    """A simplex basis that can be pickled, and so sent to another process. `native` is HiGHS's object."""

    def __init__(self, native: Any) -> None:
        self.native = native

    def __getstate__(self) -> list[bytes]:
        return [bytes(map(int, statuses)) for statuses in (self.native.col_status, self.native.row_status)]

    def __setstate__(self, state: list[bytes]) -> None:
        column_codes, row_codes = state
        status_by_code = {int(status): status for status in highspy.HighsBasisStatus.__members__.values()}
        self.native = highspy.HighsBasis()
        self.native.col_status = [status_by_code[code] for code in column_codes]
        self.native.row_status = [status_by_code[code] for code in row_codes]
        # The basis came from HiGHS, so HiGHS need not check or repair it.
        self.native.valid, self.native.alien = True, False


class GrowingLp:
    """A linear program that gets more rows and columns between solves. Each solve starts from the last one's basis."""

    def __init__(self, clock: Clock) -> None:
        self._highs, self._clock = _new_highs(), clock
        _set_options(
            self._highs,
            presolve="off",
            simplex_strategy=_PRIMAL_OR_DUAL,
            simplex_dual_edge_weight_strategy=_DEVEX,
            primal_feasibility_tolerance=1e-9,
        )

    def add_columns(
        self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray, entries: CompressedRows | None
    ) -> None:
        """Add columns. `entries` is the transpose of their part of the matrix, or None if they are in no row yet."""
        if entries is None:
            self._highs.addCols(len(cost), cost, lower, upper, 0, np.zeros(len(cost), np.int32), [], [])
        else:
            self._highs.addCols(len(cost), cost, lower, upper, *_sparse_arguments(entries))

    def add_rows(self, entries: CompressedRows, lower: np.ndarray, upper: np.ndarray) -> None:
        """Add rows with these coefficients and bounds."""
        self._highs.addRows(len(lower), lower, upper, *_sparse_arguments(entries))

    def set_column_bounds(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Give each of these columns new bounds."""
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def set_row_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Give each of these rows new bounds."""
        self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper)

    def set_coefficients(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Set the matrix's entry at each pair of `rows[i]` and `columns[i]` to `values[i]`."""
        for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._highs.changeCoeff(row, column, value)

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the optimal value of each column, and the dual price of each row.

        If the warm start fails, a cold start with presolve follows, which gets past most numerical trouble. Raises
        `SolverTrouble` if that finds no optimum either, and `Stopped` if the clock runs out.
        """
        highs = self._highs
        for presolve in ("off", "on"):
            self._clock.check()
            _limit_time(highs, self._clock)
            _set_options(highs, presolve=presolve, simplex_iteration_limit=2000 + 10 * highs.getNumRow())
            out_of_turn(highs.run)
            status = highs.getModelStatus()
            if status == _STATUS.kOptimal:
                solution = highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            highs.clearSolver()
        self._clock.check()
        raise SolverTrouble(f"HiGHS ended with {status}")

    def branch(self, *, whole: np.ndarray, zero: np.ndarray, abs_gap: float, nodes: int) -> np.ndarray | None:
        """Branch on a copy in which some columns are whole numbers and some are 0. Return its best point, or None."""
        highs = _new_highs()
        highs.passModel(self._highs.getLp())
        highs.changeColsIntegrality(len(whole), whole.astype(np.int32), np.ones(len(whole), np.uint8))
        highs.changeColsBounds(len(zero), zero.astype(np.int32), np.zeros(len(zero)), np.zeros(len(zero)))
        _set_options(highs, mip_abs_gap=abs_gap)
        _limit_branching(highs, self._clock, Effort.BRANCHING_ALONE, nodes)
        return _mip_result(highs, _run(highs), cutoff=math.inf).point


def _sparse_arguments(entries: CompressedRows) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Return a sparse matrix as HiGHS takes it: the number of entries, the starts, the indices and the values."""
    return len(entries.values), entries.starts[:-1].astype(np.int32), entries.columns.astype(np.int32), entries.values


@dataclass(frozen=True, eq=False)
class SolverResult:
    """What one solve has found and proven.

    Attributes:
        point: The value of each column at the best point, or None if none was found.
        value: The objective at that point.
        bound: No point has a lower objective. An infeasible program has an infinite bound.
        finished: Whether more effort would change nothing.
        reduced_costs: The reduced cost of each column. Only a linear program has them.
        basis: The optimal basis. Only a linear program has one.
        work: About how much work a linear program has been, where one from a cold start is 1. Unlike the time, it is
            the same in each run.
    """

    point: np.ndarray | None = None
    value: float = math.inf
    bound: float = -math.inf
    finished: bool = False
    reduced_costs: np.ndarray | None = None
    basis: Basis | None = None
    work: float = 0.0


def _run(highs: Any) -> Any:
    """Run HiGHS and return the model's status.

    Presolve can take a feasible program for infeasible, so that answer is checked by a run without it.
    """
    out_of_turn(highs.run)
    if highs.getModelPresolveStatus() in _INFEASIBLE_BY_PRESOLVE:
        _set_options(highs, presolve="off")
        out_of_turn(highs.run)
    return highs.getModelStatus()


class _Attempt(NamedTuple):
    """One try at a linear program: HiGHS's name for the algorithm, and the most iterations of the simplex method."""

    solver: str
    simplex_iterations: int


def _lp_attempts(n_rows: int, *, has_basis: bool) -> list[_Attempt]:
    """Return the tries at a linear program in their order. Each but the first starts cold.

    On a large program the interior-point method beats the simplex method, unless that starts near the optimum.
    Numerical trouble is rare, and a cold start with presolve or the other algorithm gets past it.
    """
    iterations = 1000 + 3 * n_rows
    simplex, interior_point = _Attempt("simplex", iterations), _Attempt("ipm", iterations)
    cold = [interior_point, simplex] if n_rows > _MANY_ROWS else [simplex, interior_point]
    if has_basis:
        return [_Attempt("simplex", simplex_iterations=500 + n_rows // 2), *cold]
    return cold


def solve_lp(program: Program, basis: Basis | None, clock: Clock) -> SolverResult:
    """Solve the program's linear relaxation, from a `basis` if there is one. Its products are ignored.

    Raises `Stopped` if the clock runs out, and `SolverTrouble` if every attempt fails.
    """
    highs = _highs_with(program.relaxed())
    # Exact steepest-edge weights cost more than they save here, above all with a basis from another program. So does
    # the default scaling, by equilibration.
    _set_options(highs, simplex_dual_edge_weight_strategy=_DEVEX, simplex_scale_strategy=_BY_LARGEST_VALUE)
    # Only the interior-point method can be interrupted. The simplex method would call back in each iteration, and wait
    # for the interpreter each time.
    highs.cbIpmInterrupt.subscribe(lambda event: event.interrupt(not clock.seconds_left))
    if basis is not None:
        highs.setBasis(basis.native)
    n_rows, is_warm = len(program.rows.lower), basis is not None
    for attempt in _lp_attempts(n_rows, has_basis=is_warm):
        clock.check()
        _limit_time(highs, clock)
        _set_options(
            highs,
            solver=attempt.solver,
            simplex_iteration_limit=attempt.simplex_iterations,
            ipm_iteration_limit=_MOST_IPM_ITERATIONS,
        )
        status = _run(highs)
        if status in (_STATUS.kOptimal, _STATUS.kModelEmpty):
            value, solution = float(highs.getObjectiveValue()), highs.getSolution()
            return SolverResult(
                point=np.array(solution.col_value),
                value=value,
                bound=value,
                finished=True,
                reduced_costs=np.array(solution.col_dual),
                basis=Basis(highs.getBasis()),
                work=_LOADING_WORK + highs.getInfo().simplex_iteration_count / max(n_rows, 1) if is_warm else 1.0,
            )
        if status in _INFEASIBLE:
            return SolverResult(bound=math.inf, finished=True)
        highs.clearSolver()
        is_warm = False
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
    effort: Effort = Effort.USUAL,
) -> SolverResult:
    """Solve a mixed-integer program, and ignore its products. If the clock stops the branching, return what it has.

    Args:
        gap: The relative gap at which the program counts as solved.
        nodes: The most nodes to branch on.
        start: A feasible point to start from.
        cutoff: Points that are no better than this are of no interest, so the bound goes no higher.
        effort: Which of its methods HiGHS uses.
    """
    is_free_integer = program.integer & (program.lower < program.upper)
    if not is_free_integer.any():
        return solve_lp(program, None, clock)
    highs = _highs_with(program)
    _set_options(highs, mip_rel_gap=gap, mip_abs_gap=1e-8, mip_feasibility_tolerance=1e-7, objective_bound=cutoff)
    _limit_branching(highs, clock, effort, nodes)
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    status = _run(highs)
    return _mip_result(highs, status, cutoff)


def _limit_branching(highs: Any, clock: Clock, effort: Effort, nodes: int | None) -> None:
    """Limit a new solver's time, methods and nodes. Raises `Stopped` if the clock has run out."""
    clock.check()
    _set_options(highs, time_limit=clock.seconds_left)
    if effort is not Effort.USUAL:
        _set_options(highs, **{f"mip_heuristic_run_{name}": False for name in _SLOW_HEURISTICS})
        _set_options(highs, mip_allow_restart=False)
    if effort is Effort.BRANCHING_ALONE:
        _set_options(highs, mip_pscost_minreliable=0, mip_allow_cut_separation_at_nodes=False)
    if effort is not Effort.SMALL:
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(not clock.seconds_left))
    if nodes is not None:
        _set_options(highs, mip_max_nodes=min(nodes, _MOST_NODES))


def _mip_result(highs: Any, status: Any, cutoff: float) -> SolverResult:
    """Read the result of a run of branch and bound that has ended with this status."""
    if status in (*_INFEASIBLE, _STATUS.kObjectiveBound):
        # No point is better than the cutoff.
        return SolverResult(bound=cutoff, finished=True)
    if status not in _SOLVED_OR_CUT_SHORT:
        return SolverResult()
    info, finished = highs.getInfo(), status == _STATUS.kOptimal
    bound = min(info.mip_dual_bound, cutoff) if math.isfinite(info.mip_dual_bound) else -math.inf
    if info.primal_solution_status != _FEASIBLE:
        return SolverResult(bound=bound, finished=finished)
    point = np.array(highs.getSolution().col_value)
    return SolverResult(point=point, value=info.objective_function_value, bound=bound, finished=finished)
