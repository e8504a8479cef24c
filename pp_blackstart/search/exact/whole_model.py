"""Bounds from the whole exact model with a user's rules: by its linear relaxation, and by branching."""

import math
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.search.exact.goals import Goals
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import SolverResult, SolverTrouble, solve_lp, solve_mip
from pp_blackstart.search.solver.products import split_ratings
from pp_blackstart.support.errors import BlackstartError


def solve_relaxation(goals: Goals, clock: Clock) -> SolverResult:
    """Solve the linear relaxation. If the user's rules make that infeasible, the result's point is the nearest one.

    A user's objective that has no lower limit is an error.
    """
    program = goals.strict.with_envelope()
    try:
        result = solve_lp(program.with_cost(goals.costs[0]), None, clock)
    except SolverTrouble:
        result = SolverResult()
    if result.point is not None:
        return result
    only_slack = np.zeros(len(program.cost))
    only_slack[program.columns["slack"]] = 1
    nearest = solve_lp(goals.elastic.with_cost(only_slack).with_envelope(), None, clock).point
    if nearest is None or not goals.keeps_rules(nearest):
        return SolverResult(point=nearest, bound=math.inf)
    if goals.has_user_objective:
        raise BlackstartError(
            "HiGHS finds no best value of the objective of extra, which seems to be unbounded. Give its variables "
            "bounds or constraints, and see whether it is to be minimized or maximized. The net is unchanged."
        )
    return SolverResult()


class _Region(NamedTuple):
    """The model within some range of the ratings, and a bound on it."""

    bound: float
    program: Program


class WholeModel:
    """The branching on the whole model. Where a region's best point breaks load sharing, a rating's range is split.

    All its figures are costs, without the objective's constant. It begins with a known `bound`.

    Attributes:
        is_exact: Whether HiGHS has finished each region that was closed.
    """

    def __init__(self, goals: Goals, bound: float, gap: float) -> None:
        self._open = [_Region(bound, goals.strict.with_cost(goals.costs[0]))]
        self._closed_bound = math.inf
        self._gap = gap
        self.is_exact = True

    @property
    def has_work(self) -> bool:
        """Whether a region is still open."""
        return bool(self._open)

    @property
    def bound(self) -> float:
        """No point has a lower cost. It is infinite if there is no point at all."""
        return min([self._closed_bound, *(region.bound for region in self._open)])

    def advance(self, cutoff: float, clock: Clock) -> np.ndarray | None:
        """Solve the region with the lowest bound, and return its best point below `cutoff`, if it has one.

        That point may break load sharing.
        """
        region = min(self._open, key=lambda region: region.bound)
        result = solve_mip(region.program.with_envelope(), clock, gap=self._gap, cutoff=cutoff)
        self._open = [other for other in self._open if other is not region]
        bound, halves = max(region.bound, result.bound), []
        if result.finished and result.point is not None and bound < cutoff:
            halves = split_ratings(region.program, result.point)
        self._open += [_Region(bound, half) for half in halves]
        if not halves:
            self._closed_bound = min(self._closed_bound, bound)
            self.is_exact &= result.finished
        return result.point
