"""What makes one point of the exact model better than another."""

import copy
import math

import numpy as np

from pp_blackstart.model.exact_problem import ExactProblem
from pp_blackstart.model.milp import Program
from pp_blackstart.search.bound.bounding import lowest_objective
from pp_blackstart.search.explain.unmet_rules import ROW_TOLERANCE
from pp_blackstart.search.search_state import SMALLEST_GAP

# Missing a user's rule by its largest coefficient costs this multiple of the objective's size. It is a tuning choice.
_PENALTY = 100.0
# Values that differ by less are equal. It is a margin for rounding.
_TIE = 1e-9


class Goals:
    """The programs and the costs of one search.

    Attributes:
        user_rows: The rows of the user's rules.
        elastic: The model, in which those rows may be broken. So a point that breaks them can be improved.
        strict: The same, with their slack held at zero.
        costs: The objective with a high price on that slack. After a user's objective comes the built-in one, which
            chooses among points that are equally good in the first.
        has_user_objective: Whether the first cost is a user's.
        noise: Objectives that differ by less than this differ only by the solver's tolerances.
        constant: What has to be added to the first cost to give the objective.
    """

    def __init__(self, problem: ExactProblem) -> None:
        program, objective = problem.program, problem.objective
        n_rows = len(program.rows.lower)
        self.user_rows = np.arange(n_rows - problem.n_user_rows, n_rows)
        # The built-in objective has a penalty for late critical load, but a user's need not.
        on_time = program.with_fixed(program.columns["late"], 0)
        self.elastic = on_time.with_slack(self.user_rows, cost=0)
        self._slack = self.elastic.columns["slack"]
        self.strict = self.elastic.with_fixed(self._slack, 0)

        built_in = self.elastic.cost
        if objective is None:
            first, size = built_in.copy(), abs(lowest_objective(problem.scope.study))
        else:
            first, size = np.append(objective.cost, np.zeros(self._slack.size)), np.abs(objective.cost).sum()
        largest = abs(program.rows.matrix[self.user_rows]).max(axis=1).toarray().ravel()
        first[self._slack] = _PENALTY * (size or 1) / np.where(largest > 0, largest, 1)
        self.costs = [first] if objective is None else [first, built_in]
        self.has_user_objective = objective is not None
        self.noise = SMALLEST_GAP * size
        self.constant = 0.0 if objective is None else objective.constant

    def within(self, strict: Program) -> "Goals":
        """Return the same goals for a tightened form of `strict`."""
        goals = copy.copy(self)
        goals.strict, goals.elastic = strict, strict.with_bounds(self._slack, 0, np.inf)
        return goals

    def _is_broken(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(point[self._slack].max(axis=0) > ROW_TOLERANCE)

    def keeps_rules(self, point: np.ndarray) -> bool:
        """Return whether a point keeps all of the user's rules."""
        return not self._is_broken(point).any()

    def columns_in_broken_rules(self, point: np.ndarray) -> np.ndarray:
        """Return the columns that occur in the user's rules which a point breaks."""
        return np.asarray(self.elastic.rows.matrix[self.user_rows[self._is_broken(point)]].indices)

    def value(self, point: np.ndarray | None) -> float:
        """Return a point's objective, with the price of any rule that it breaks. Without a point it is infinite."""
        return math.inf if point is None else float(self.costs[0] @ point) + self.constant

    def is_better(self, point: np.ndarray | None, than: np.ndarray | None) -> bool:
        """Return whether a point is better than another, by the first cost in which they differ."""
        if point is None or than is None:
            return point is not None
        if self.keeps_rules(point) != self.keeps_rules(than):
            return self.keeps_rules(point)
        for cost in self.costs:
            gain = cost @ than - cost @ point
            if abs(gain) > SMALLEST_GAP * abs(cost @ than) + _TIE:
                return bool(gain > 0)
        return False
