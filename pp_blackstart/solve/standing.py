"""What the search knows: the best plan, the baseline and the bound, and whether they meet the targets."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_blackstart.feeder.types import Design
from pp_blackstart.study.gaps import LEAST_BENEFIT, benefit_gap, relative_gap
from pp_blackstart.study.schedule import Course, Solution

# The solver's own tolerances blur gaps below this.
SMALLEST_GAP = 1e-6
_TIE = 1e-9


class Targets(NamedTuple):
    gap: float
    benefit_gap: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """A design that is worth a try. It may lack its smart switches.

    `courses` and the pick-ups' statuses `on` are by scenario. Courses obey the rules only where they come with `on`.
    """

    design: Design
    courses: dict[int, Course] = field(default_factory=dict)
    on: dict[int, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Finding:
    """`watched` are limits that have bound a plan. `optimum` is the lossless one, once the bound can rise no more.

    `opened` says that the search has got beyond its walks. `losses` are what the solution loses to AC, and
    to its loads being whole. `without` is the plan that a `baseline` comes from.
    """

    solution: Solution | None = None
    baseline: float = math.inf
    bound: float = -math.inf
    proposal: Proposal | None = None
    watched: frozenset[tuple[int, ...]] = frozenset()
    optimum: float = math.inf
    opened: bool = False
    walked: bool = False
    losses: tuple[float, float] = (0.0, 0.0)
    without: Solution | None = None


class Standing:
    """`idle` is the design of the baseline, if a plan for that is a baseline too."""

    def __init__(self, targets: Targets, idle: Design | None) -> None:
        self.targets, self._idle = targets, idle
        self.solution: Solution | None = None
        self.without: Solution | None = None
        self.baseline, self.bound, self.optimum = math.inf, -math.inf, math.inf
        self.opened, self._walked, self.losses = False, False, (0.0, 0.0)
        self.watched, self.proposals = frozenset[tuple[int, ...]](), list[Proposal]()

    @property
    def objective(self) -> float:
        return math.inf if self.solution is None else self.solution.objective

    def learn(self, finding: Finding) -> None:
        # Of equally good plans the first counts, unless it is only a walk.
        if finding.solution is not None and finding.solution.objective < self.objective + (
            _TIE if self._walked else -_TIE
        ):
            self._walked = finding.walked
            self.solution, self.losses = finding.solution, finding.losses
        if (own := finding.solution) is not None and own.design == self._idle and own.objective < self.baseline:
            self.baseline, self.without = own.objective, own
        if finding.baseline < self.baseline:
            self.baseline, self.without = finding.baseline, finding.without
        self.bound = max(self.bound, finding.bound)
        self.watched, self.optimum = self.watched | finding.watched, min(self.optimum, finding.optimum)
        self.opened |= finding.opened
        self.proposals += [finding.proposal] if finding.proposal else []

    @property
    def slack(self) -> float:
        """By how much the bound may lie below the objective, and still meet both targets."""
        if self.solution is None:
            return 0.0
        share, benefit = min(self.targets.benefit_gap, 1 - 1e-9), self.baseline - self.objective
        allowed = max(benefit * share / (1 - share), LEAST_BENEFIT * abs(self.baseline) - benefit)
        allowed = allowed if self.targets.benefit_gap < 1 else math.inf
        return 0.999 * max(SMALLEST_GAP * abs(self.objective), min(self.targets.gap * abs(self.objective), allowed))

    def meets_targets(self, objective: float) -> bool:
        gap, of_benefit = relative_gap(objective, self.bound), benefit_gap(objective, self.baseline, self.bound)
        return gap <= SMALLEST_GAP or (gap <= self.targets.gap and min(of_benefit, 1) <= self.targets.benefit_gap)

    @property
    def is_settled(self) -> bool:
        return self.opened and self.solution is not None and self.meets_targets(self.objective)
