"""The only place that talks to HiGHS."""

import math
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from pp_blackstart.program import Program
from pp_blackstart.solve.clock import Clock, Stopped

_STATUS = highspy.HighsModelStatus
_INFEASIBLE = (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)
_ROWWISE, _MINIMIZE, _DEVEX, _FEASIBLE = 2, 1, 1, 2


def _set(highs: Any, **options: object) -> None:
    for name, value in options.items():
        # HiGHS only returns a status for a misspelt option.
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused the option {name}={value!r}")


def _load(program: Program, integer: np.ndarray) -> Any:
    highs, rows = highspy.Highs(), program.rows
    _set(highs, output_flag=False, threads=1)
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


class Lp:
    """A program's linear relaxation, kept warm between solves. Its products must be linearized."""

    def __init__(self, program: Program, clock: Clock, basis: Basis | None = None) -> None:
        self._highs, self._clock = _load(program, np.zeros(len(program.cost))), clock
        if basis is not None:
            # Exact steepest-edge weights for a foreign basis cost more than they save.
            _set(self._highs, simplex_dual_edge_weight_strategy=_DEVEX)
            self._highs.setBasis(basis.native)

    def bound(self, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def solve(self) -> float:
        """The optimum, or infinity if the program is infeasible."""
        # Numerical trouble is rare. A cold start, and then another algorithm, gets past it.
        for solver in ("simplex", "simplex", "ipm"):
            self._clock.check()
            # The time limit counts all runs of this object.
            _set(self._highs, solver=solver, time_limit=self._highs.getRunTime() + self._clock.left)
            self._highs.run()
            status = self._highs.getModelStatus()
            if status in (_STATUS.kOptimal, _STATUS.kModelEmpty):
                return float(self._highs.getObjectiveValue())
            if status in _INFEASIBLE:
                return math.inf
            if status == _STATUS.kTimeLimit:
                raise Stopped
            self._highs.clearSolver()
        raise RuntimeError(f"HiGHS ended with {status}")

    @property
    def x(self) -> np.ndarray:
        return np.array(self._highs.getSolution().col_value)

    @property
    def reduced_costs(self) -> np.ndarray:
        return np.array(self._highs.getSolution().col_dual)

    @property
    def basis(self) -> Basis:
        return Basis(self._highs.getBasis())


@dataclass(frozen=True, eq=False)
class Result:
    """The best point found with its value, and a lower bound. An infeasible program has an infinite bound."""

    x: np.ndarray | None = None
    value: float = math.inf
    bound: float = -math.inf


def solve_lp(program: Program, clock: Clock) -> Result:
    lp = Lp(program, clock)
    value = lp.solve()
    return Result(lp.x if value < math.inf else None, value, value)


def solve_mip(
    program: Program, clock: Clock, *, gap: float, nodes: int | None = None, start: np.ndarray | None = None
) -> Result:
    """Solve to a relative gap or a number of nodes. If the clock stops it, return what it has."""
    if not (program.integer & (program.lower < program.upper)).any():
        return solve_lp(program, clock)
    clock.check()
    highs = _load(program, program.integer)
    _set(highs, mip_rel_gap=gap, mip_abs_gap=1e-8, mip_feasibility_tolerance=1e-7, time_limit=clock.left)
    if nodes is not None:
        _set(highs, mip_max_nodes=nodes)
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(not clock.left))
    highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in _INFEASIBLE:
        return Result(bound=math.inf)
    if status not in (_STATUS.kOptimal, _STATUS.kTimeLimit, _STATUS.kInterrupt, _STATUS.kSolutionLimit):
        return Result()
    if info.primal_solution_status != _FEASIBLE:
        return Result(bound=info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else -math.inf)
    return Result(np.array(highs.getSolution().col_value), info.objective_function_value, info.mip_dual_bound)
