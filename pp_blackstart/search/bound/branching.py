"""Bounds that see whole loads and whole switching: HiGHS branches on a model, with more effort in each attempt.

With a given design, each playbook is a program of its own. With the design open, all scenarios are one program, in
which load sharing is the product of a rating and a frequency drop. McCormick's envelope stands in for that product.
The envelope is exact at the ends of the rating's range, so splitting that range into regions drives bound and plan
together. HiGHS branches on the whole numbers within each region.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.model.scope import Scope
from pp_blackstart.search.bound.programs import switchings_at
from pp_blackstart.search.design.placement import design_at
from pp_blackstart.search.search_state import Proposal, SearchState
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import SolverResult, SolverTrouble, solve_lp, solve_mip
from pp_blackstart.search.solver.products import split_ratings
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.risk import Risk
from pp_blackstart.study.solution.schedule import Switching

# The numbers below are tuning choices.
# The first attempt at branching has one node. The second has the square of this number, and each later one this
# multiple of the one before.
_NODE_GROWTH = 8
# A step takes on the programs whose gap is at least this share of the widest.
_WIDE_SHARE = 0.25
# HiGHS solves a program to this share of the search's allowed gap.
_SOLVER_GAP_SHARE = 0.25
# A point is proposed if it is better than the best so far by this share of the allowed gap.
_LEAST_GAIN_SHARE = 0.1


@dataclass(eq=False)
class _Region:
    """A program within some range of the ratings, and how far it has been solved.

    Attributes:
        program: The program, with that range as its bounds.
        bound: No point in the region has a lower objective.
        node_limit: How many nodes HiGHS may branch on in the next attempt. 0 asks for the linear relaxation alone.
        best_point: The best point so far, from which the next attempt starts.
        finished: Whether more effort would change nothing.
    """

    program: Program
    bound: float = -math.inf
    node_limit: int = 0
    best_point: np.ndarray | None = None
    finished: bool = False

    def record(self, result: SolverResult) -> None:
        """Take in the result of an attempt, and allow the next one more effort."""
        self.bound = max(self.bound, result.bound)
        if self.node_limit == 0:
            self.node_limit = 1
            return
        if result.point is not None:
            self.best_point = result.point
        self.finished = result.finished
        self.node_limit = _NODE_GROWTH * max(self.node_limit, _NODE_GROWTH)


def _attempt(region: _Region, cutoff: float, gap: float, clock: Clock) -> SolverResult:
    """Solve a region with the effort that is due. `cutoff` and `gap` are as for `solve_mip`."""
    program = region.program.with_envelope()
    if region.node_limit:
        return solve_mip(program, clock, gap=gap, nodes=region.node_limit, start=region.best_point, cutoff=cutoff)
    result = solve_lp(program, None, clock)
    # There is a plan, so a relaxation without an optimum must not pass for a proof.
    if result.bound == math.inf:
        raise SolverTrouble("HiGHS found no optimum of a relaxation")
    return replace(result, point=None, basis=None, reduced_costs=None)


class Branching:
    """The branching on one model, which goes on in steps.

    `programs` has the extensive form alone if the study buys, and otherwise each playbook's program. In the latter
    case `playbook_bounds` has a bound on each, and is raised in place. Each method takes a `snapshot` of the search's
    state, whose incumbent says how high a bound has to get.
    """

    def __init__(self, scope: Scope, programs: list[Program], workers: Workers, playbook_bounds: np.ndarray) -> None:
        self._scope, self._study, self._workers = scope, scope.study, workers
        self._risk = Risk(scope.study)
        # For each program: the regions that cover it, a bound on it, and its best value in a region that is solved.
        self._regions = [[_Region(program)] for program in programs]
        self._bounds = np.full(1, -math.inf) if self._study.buying else playbook_bounds
        self._solved_values = np.full(len(programs), math.inf)

    def _incumbent_values(self, snapshot: SearchState) -> np.ndarray:
        """Return the incumbent's value in each program."""
        assert snapshot.solution is not None
        if self._study.buying:
            return np.array([snapshot.objective])
        return self._risk.playbook_values([schedule.value for schedule in snapshot.solution.schedules])

    def _objective(self, values: np.ndarray) -> float:
        """Return the study's objective from a value for each program."""
        if self._study.buying:
            return float(values[0])
        return self._study.market.cost_of(self._study.existing) + self._risk.objective_from_playbooks(values)

    def best_objective(self, snapshot: SearchState) -> float:
        """Return the objective with each program at its best solved point, or at the incumbent if that is better."""
        return self._objective(np.minimum(self._solved_values, self._incumbent_values(snapshot)))

    def _due_regions(self, snapshot: SearchState) -> dict[int, _Region]:
        """Return the region to work on next, for each program that is due.

        That is its unfinished region with the lowest bound, unless this bound is high enough already. Beyond its
        linear relaxation, a program is due only if its weighted gap is among the widest.
        """
        values, lowest = self._incumbent_values(snapshot), {}
        for number, regions in enumerate(self._regions):
            unfinished = [region for region in regions if not region.finished]
            if unfinished:
                region = min(unfinished, key=lambda region: region.bound)
                if max(region.bound, self._bounds[number]) < values[number] - snapshot.allowed_gap:
                    lowest[number] = region
        gaps = values - self._bounds
        if not self._study.buying:
            gaps = gaps * self._risk.playbook_weights
        wide = _WIDE_SHARE * max((gaps[number] for number in lowest), default=0.0)
        return {number: region for number, region in lowest.items() if region.node_limit == 0 or gaps[number] >= wide}

    def has_work(self, snapshot: SearchState) -> bool:
        """Return whether more branching could bring the bound nearer to the targets."""
        return bool(self._due_regions(snapshot))

    def advance(self, snapshot: SearchState, clock: Clock) -> tuple[float, Proposal | None]:
        """Make one attempt at each region that is due. Return the bound, and a proposal from any better points."""
        due, values, allowed_gap = self._due_regions(snapshot), self._incumbent_values(snapshot), snapshot.allowed_gap
        tasks = []
        for number, region in due.items():
            relative_gap = _SOLVER_GAP_SHARE * allowed_gap / max(abs(values[number]), 1e-9)
            tasks.append((region, values[number] - allowed_gap, relative_gap))
        better_points = {}
        for (number, region), result in zip(due.items(), self._workers.results(_attempt, tasks, clock), strict=True):
            if result is None:
                continue
            to_beat = min(values[number], self._solved_values[number]) - _LEAST_GAIN_SHARE * allowed_gap
            if result.point is not None and result.value < to_beat:
                better_points[number] = region.program.values_by_name(result.point)
            self._record(number, region, result)
        lowest_bounds = [min(region.bound for region in regions) for regions in self._regions]
        np.maximum(self._bounds, np.minimum(lowest_bounds, values), out=self._bounds)
        return self._objective(self._bounds), self._proposal(better_points) if better_points else None

    def _record(self, number: int, region: _Region, result: SolverResult) -> None:
        """Take in a result for a region of this program. If its optimum breaks load sharing, split the region."""
        region.record(result)
        if not region.finished:
            return
        parts = [] if result.point is None else split_ratings(region.program, result.point)
        if parts:
            self._regions[number].remove(region)
            self._regions[number] += [_Region(part, region.bound, region.node_limit) for part in parts]
        else:
            self._solved_values[number] = min(self._solved_values[number], result.value)

    def _proposal(self, points: dict[int, dict[str, np.ndarray]]) -> Proposal:
        """Return the design, switching and loads at these points. Each has a program's values by variable name."""
        scope, study = self._scope, self._study
        design = design_at(scope, points[0]) if study.buying else study.existing
        switchings: dict[int, Switching] = {}
        pick_ups: dict[int, np.ndarray] = {}
        for number, values in points.items():
            scenarios = list(range(len(study.scenarios))) if study.buying else study.playbooks[number]
            # The coarse model of the field rules has no switching, and no coarse model has single loads.
            if scope.exact or not study.settings.field_rules:
                switchings.update(zip(scenarios, switchings_at(scope, design, values, len(scenarios)), strict=True))
            if scope.exact:
                pick_ups.update(zip(scenarios, np.array_split(values["pick_up"] > 0.5, len(scenarios)), strict=True))
        return Proposal(design, switchings, pick_ups)
