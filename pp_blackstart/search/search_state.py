"""What the search knows: the best plan, the baseline and the bound, and whether they meet the targets."""

import logging
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_blackstart.study.feeder import Design
from pp_blackstart.study.solution.gaps import LEAST_BENEFIT, benefit_gap, relative_gap
from pp_blackstart.study.solution.schedule import Solution, Switching

logger = logging.getLogger(__name__)

# The solver's own tolerances blur gaps below this.
SMALLEST_GAP = 1e-6
_TIE = 1e-9


class GapTargets(NamedTuple):
    gap: float
    benefit_gap: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """A design that is worth a try. It may lack its smart switches.

    `courses` and the pick-ups' statuses `on` are by scenario. Courses obey the rules only where they come with `on`.
    """

    design: Design
    switchings: dict[int, Switching] = field(default_factory=dict)
    pick_ups: dict[int, np.ndarray] = field(default_factory=dict)


class SearchStart(NamedTuple):
    """What an earlier plan gives a search: the very plan if it is one of this study, and its design and switching."""

    solution: Solution | None = None
    proposal: Proposal | None = None


@dataclass(eq=False)
class SearchState:
    """
    Attributes:
        idle: The design of which any plan is a baseline too, if there is one.
        is_logged: Whether each change of the objective or the bound goes into the log.
        without: The plan that the `baseline` comes from.
        optimum: The best lossless objective, once the exact model is solved.
        losses: What the best plan from a draft loses to AC, and to its loads being whole.
    """

    targets: GapTargets
    baseline_design: Design | None = None
    is_logged: bool = False
    solution: Solution | None = None
    baseline_solution: Solution | None = None
    baseline: float = math.inf
    bound: float = -math.inf
    exact_optimum: float = math.inf
    losses: tuple[float, float] = (0.0, 0.0)
    _is_walked: bool = False

    @property
    def objective(self) -> float:
        return math.inf if self.solution is None else self.solution.objective

    def offer_plan(self, solution: Solution, *, is_walked: bool = False) -> None:
        """Of equally good plans the first counts, unless it is a walk's, whose set-points move more than they need."""
        if solution.design == self.baseline_design:
            self.offer_baseline(solution)
        if solution.objective < self.objective + (_TIE if self._is_walked else -_TIE):
            self.solution, self._is_walked = solution, is_walked
            self._log()

    def offer_baseline(self, solution: Solution, idle_cost: float = 0.0) -> None:
        """`idle_cost` is that of the equipment which the baseline has but does not start."""
        if solution.objective + idle_cost < self.baseline:
            self.baseline, self.baseline_solution = solution.objective + idle_cost, solution

    def offer_bound(self, bound: float) -> None:
        if bound > self.bound:
            self.bound = bound
            self._log()

    def _log(self) -> None:
        if self.is_logged:
            state = {"objective": self.objective, "bound": self.bound}
            logger.info("Objective %(objective).4f, bound %(bound).4f", state)

    @property
    def allowed_gap(self) -> float:
        """By how much the bound may lie below the objective, and still meet both targets."""
        share, benefit = min(self.targets.benefit_gap, 1 - 1e-9), self.baseline - self.objective
        allowed = max(benefit * share / (1 - share), LEAST_BENEFIT * abs(self.baseline) - benefit)
        allowed = allowed if self.targets.benefit_gap < 1 else math.inf
        return 0.999 * max(SMALLEST_GAP * abs(self.objective), min(self.targets.gap * abs(self.objective), allowed))

    def meets_targets(self, objective: float) -> bool:
        gap, of_benefit = relative_gap(objective, self.bound), benefit_gap(objective, self.baseline, self.bound)
        return gap <= SMALLEST_GAP or (gap <= self.targets.gap and min(of_benefit, 1) <= self.targets.benefit_gap)
