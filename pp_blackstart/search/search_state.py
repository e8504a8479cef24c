"""What the search knows: the best plan, the baseline and the bound, and whether they meet the targets."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_blackstart.study.design import Design
from pp_blackstart.study.solution.gaps import LEAST_BENEFIT, RelaxationLosses, benefit_gap, relative_gap
from pp_blackstart.study.solution.schedule import Solution, Switching

logger = logging.getLogger(__name__)

# The solver's tolerances blur relative gaps below this, so such a gap meets any target.
SMALLEST_GAP = 1e-6
# Objectives that differ by less are equally good. A margin for rounding.
_TIE = 1e-9
# The bound aims at this share of the allowed gap, so that rounding does not leave it just short of a target.
_AIM = 0.999


class GapTargets(NamedTuple):
    """The gaps at which the search ends.

    Attributes:
        gap: The distance between objective and bound, as a share of the objective.
        benefit_gap: The same distance as a share of the most that could be gained over the baseline. 1 asks nothing.
    """

    gap: float
    benefit_gap: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """A design that is worth a try, perhaps with switching and loads.

    Attributes:
        design: The design. It may lack its smart switches.
        switchings: The switching of some scenarios, by their position. It may break rules, unless it has `pick_ups`.
        pick_ups: For some of those scenarios, whether each of the exact model's switched groups is on: (groups, steps).
    """

    design: Design
    switchings: dict[int, Switching] = field(default_factory=dict)
    pick_ups: dict[int, np.ndarray] = field(default_factory=dict)


class SearchStart(NamedTuple):
    """What an earlier plan gives a search to start from.

    Attributes:
        solution: That very plan, if it is a valid plan of this study.
        proposal: Its design and switching.
    """

    solution: Solution | None = None
    proposal: Proposal | None = None


@dataclass(eq=False)
class SearchState:
    """The best that one search has found and proven so far. Its `offer_` methods keep only what is better.

    Attributes:
        targets: The gaps at which the search ends.
        baseline_design: The design whose plans are baselines too, if there is one.
        is_logged: Whether each change of the objective or the bound goes into the log.
        keeps_user_rules: Says whether a design keeps the rules of a user's `extra`. Other plans are turned down.
        solution: The best plan so far, which is the incumbent.
        baseline_solution: The plan that the `baseline` comes from.
        baseline: The best objective so far with nothing bought.
        bound: No plan has a lower objective than this.
        exact_optimum: The best lossless objective. It is infinite until the exact model is solved.
        losses: By how much the best plan from a candidate is worse than that candidate's lossless relaxation.
    """

    targets: GapTargets
    baseline_design: Design | None = None
    is_logged: bool = False
    keeps_user_rules: Callable[[Design], bool] = lambda design: True
    solution: Solution | None = None
    baseline_solution: Solution | None = None
    baseline: float = math.inf
    bound: float = -math.inf
    exact_optimum: float = math.inf
    losses: RelaxationLosses = field(default_factory=RelaxationLosses)
    _incumbent_is_walked: bool = False

    @property
    def objective(self) -> float:
        """The incumbent's objective. It is infinite while there is no plan."""
        return math.inf if self.solution is None else self.solution.objective

    @property
    def benefit_gap(self) -> float:
        """The share of the most that could be gained over the baseline which the incumbent may miss."""
        return benefit_gap(self.objective, self.baseline, self.bound)

    def offer_plan(self, solution: Solution, *, is_walked: bool = False) -> None:
        """Make this plan the incumbent if it is better. `is_walked` says that it comes from the greedy walk.

        Of equally good plans the first stays, unless it is a walk's, whose set-points move more than they need to.
        """
        if solution.uses_only(self.baseline_design):
            self.offer_baseline(solution)
        to_beat = self.objective + _TIE if self._incumbent_is_walked else self.objective - _TIE
        if solution.objective < to_beat and self.keeps_user_rules(solution.design):
            self.solution, self._incumbent_is_walked = solution, is_walked
            self._log()

    def replace_plan(self, solution: Solution) -> None:
        """Make this plan the incumbent. It is for a caller that has further ways to tell which plan is better."""
        self.solution = solution
        self._log()

    def offer_baseline(self, solution: Solution, idle_cost: float = 0.0) -> None:
        """Make this plan the baseline if it is better. `idle_cost` is that of equipment which it has but leaves off."""
        objective = solution.objective + idle_cost
        if objective < self.baseline:
            self.baseline, self.baseline_solution = objective, solution

    def offer_bound(self, bound: float) -> None:
        """Take this bound if it is higher."""
        if bound > self.bound:
            self.bound = bound
            self._log()

    def _log(self) -> None:
        if self.is_logged:
            state = {"objective": self.objective, "bound": self.bound}
            logger.info("Objective %(objective).4f, bound %(bound).4f", state)

    @property
    def allowed_gap(self) -> float:
        """By how much the bound may lie below the objective and still meet both targets, in the objective's units."""
        size = abs(self.objective)
        by_both_targets = min(self.targets.gap * size, self._allowed_by_benefit_gap())
        return _AIM * max(SMALLEST_GAP * size, by_both_targets)

    def _allowed_by_benefit_gap(self) -> float:
        """Return the largest distance between objective and bound at which `benefit_gap` meets its target."""
        if self.targets.benefit_gap >= 1:
            return math.inf
        # The benefit gap is distance / (benefit + distance). It counts as 0 while that sum is not worth gaining.
        share, benefit = min(self.targets.benefit_gap, 1 - 1e-9), self.baseline - self.objective
        return max(benefit * share / (1 - share), LEAST_BENEFIT * abs(self.baseline) - benefit)

    def meets_targets(self, objective: float) -> bool:
        """Return whether a plan with this objective would meet both targets, with the present baseline and bound."""
        gap = relative_gap(objective, self.bound)
        if gap <= SMALLEST_GAP:
            return True
        of_benefit = min(benefit_gap(objective, self.baseline, self.bound), 1)
        return gap <= self.targets.gap and of_benefit <= self.targets.benefit_gap
