"""Solve parts of the exact model. Its only nonlinear rule is load sharing, which each method treats in its own way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.search.solver.clock import Clock, Stopped
from pp_blackstart.search.solver.highs import Effort, SolverTrouble, solve_mip
from pp_blackstart.search.solver.products import with_true_products

# For a later objective, an earlier one may get worse by this share. It is a margin for the solver's tolerance.
_COST_MARGIN = 1e-7
# A value this near to a whole number is one but for the solver's tolerance.
_WHOLE = 1e-6
# Ratings that keep their ratio may grow by this factor in one solve. It is a tuning choice.
_MOST_GROWTH = 2.0


class PartSolver(NamedTuple):
    """The methods return a good point of a part, or None if they find none.

    They start from the point `near`, which need not be feasible. Each of their `costs` is an objective, and a later
    one only chooses among points that are equally good in the earlier ones.

    Attributes:
        gap: The relative gap at which a part counts as solved.
        most_s: The longest time for one run of HiGHS.
    """

    gap: float
    most_s: float

    def roughly(self, part: Program, cost: np.ndarray, near: np.ndarray | None, clock: Clock) -> np.ndarray | None:
        """Solve a part with the envelope of its products, in which an island's sources share load almost freely."""
        return self._run(part.with_cost(cost).with_envelope(), near, clock)

    def with_same_ratios(
        self, part: Program, costs: Sequence[np.ndarray], near: np.ndarray, clock: Clock
    ) -> np.ndarray | None:
        """Solve a part in which the ratings keep their ratios. That makes load sharing linear.

        The result's frequencies are not yet those of its ratings, which `with_true_frequencies` mends.
        """
        linear, scaled = _with_same_ratios(part, near)
        start: np.ndarray | None = scaled
        is_whole = linear.integer & (np.abs(near - near.round()) <= _WHOLE)
        if not is_whole[linear.integer].all():
            # A start comes from rounding just the values that are not whole yet, which is a much smaller program.
            rounding = linear.near(np.where(is_whole, near.round(), np.nan), tolerance=0)
            start = self._run(rounding.with_cost(costs[0]), None, clock)
        best = None
        for cost in costs:
            found = self._run(linear.with_cost(cost), start, clock)
            if found is None:
                break
            best = start = found
            linear = with_cost_held(linear, cost, found)
        return best

    @staticmethod
    def with_true_frequencies(
        part: Program, costs: Sequence[np.ndarray], near: np.ndarray, clock: Clock
    ) -> np.ndarray | None:
        """Keep the whole numbers of the point `near`, and choose all else with exact load sharing and any ratios."""
        best = None
        for cost in costs:
            try:
                found = with_true_products(part.with_cost(cost), near, clock)
            except SolverTrouble:
                break
            if found is None:
                break
            best = near = found
            part = with_cost_held(part, cost, found)
        return best

    def exactly(self, part: Program, costs: Sequence[np.ndarray], near: np.ndarray, clock: Clock) -> np.ndarray | None:
        """Solve a part so that load sharing holds in the result."""
        found = self.with_same_ratios(part, costs, near, clock)
        return None if found is None else self.with_true_frequencies(part, costs, found, clock)

    def _run(self, linear: Program, start: np.ndarray | None, clock: Clock) -> np.ndarray | None:
        # Branching alone chooses loads well, but switching needs HiGHS's heuristics.
        is_free = linear.integer & (linear.lower < linear.upper)
        effort = Effort.USUAL if is_free[linear.columns["start"]].any() else Effort.BRANCHING_ALONE
        try:
            return solve_mip(linear, clock.limited_to(self.most_s), gap=self.gap, start=start, effort=effort).point
        except (Stopped, SolverTrouble):
            clock.check()
            return None


def with_cost_held(program: Program, cost: np.ndarray, point: np.ndarray) -> Program:
    """Return the program with only those points that are as good in this objective as the given one."""
    value = float(cost @ point)
    return program.with_rows(Rows.of_vector("goal", cost, upper=value + _COST_MARGIN * abs(value)))


def _with_same_ratios(part: Program, near: np.ndarray) -> tuple[Program, np.ndarray]:
    """Return a linear program for the part with the ratings in the ratios of a point, and that point in its terms.

    Sources have one frequency if their droop powers are in the ratio of their ratings. So the products may be taken at
    any multiple of the ratings, and a large one leaves room for the ratings to grow.
    """
    ratings, drops = part.columns["mva"], part.columns["sag_hz"]
    built = ratings[near[part.columns["built"]] > 0.5]
    if not len(built) or (part.lower[built] == part.upper[built]).any():
        # Beside a rating that is fixed, no other can change either.
        return part.with_fixed(ratings, near[ratings]).with_envelope(), near
    grown, start = near.copy(), near.copy()
    grown[ratings], grown[drops] = _MOST_GROWTH * near[ratings], 0
    start[drops] /= _MOST_GROWTH
    linear = part.with_tangents(grown)
    if len(built) > 1:
        terms = [(built[:-1], 1 / near[built[:-1]]), (built[1:], -1 / near[built[1:]])]
        linear = linear.with_rows(Rows.of_terms("same_ratio", len(part.cost), terms, lower=0, upper=0))
    return linear, start
