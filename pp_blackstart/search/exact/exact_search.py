"""The search for a plan that keeps a user's rules on the scenarios, or is best in a user's objective.

HiGHS gets nowhere with the whole exact model of any but the smallest study. So the search has it solve parts:

1. The fast search's plan is taken as it is, if it keeps the rules.
2. The model's linear relaxation gives a bound, and suggests designs.
3. In rounds, designs become candidates, and the best of those become plans.
4. The best point is solved again, one playbook at a time.
5. If the model is small, HiGHS branches on all of it.
6. As long as no plan keeps the rules, the best candidates are tried again with more time.
"""

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.model.exact_problem import ExactProblem
from pp_blackstart.search.bound.bounding import NOTABLE_SHARE, is_small
from pp_blackstart.search.design.design_queue import DesignQueue
from pp_blackstart.search.design.layouts import Layouts
from pp_blackstart.search.design.placement import design_at
from pp_blackstart.search.exact.exact_tasks import ExactTasks
from pp_blackstart.search.exact.goals import Goals
from pp_blackstart.search.exact.neighbourhoods import Neighbourhoods
from pp_blackstart.search.exact.part_solver import PartSolver
from pp_blackstart.search.exact.plan_maker import PlanMaker
from pp_blackstart.search.exact.points import ModelPoints
from pp_blackstart.search.exact.whole_model import WholeModel, solve_relaxation
from pp_blackstart.search.explain.unmet_rules import no_plan_in_ac, unmet_rules
from pp_blackstart.search.improve.candidates import Evaluator, Job
from pp_blackstart.search.improve.tasks import FEW_PLAYBOOKS
from pp_blackstart.search.search_state import SMALLEST_GAP, GapTargets, SearchState
from pp_blackstart.search.solver.clock import Clock, Stopped
from pp_blackstart.search.solver.highs import SolverTrouble, solve_mip
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.design import Design
from pp_blackstart.study.solution.schedule import Solution, Switching
from pp_blackstart.support.errors import BlackstartError

logger = logging.getLogger(__name__)

# A plan is a point of the model if it comes this near to one. It is a margin for the tolerances of both.
_PLAN_TOLERANCE = 1e-6
# The remaining constants are tuning choices.
# A part is solved to this share of the search's allowed gap.
_PART_GAP_SHARE = 0.5
# A part gets so many seconds, or one for so many rows of the whole model if that is longer.
_PART_S, _PART_ROWS_PER_S = 2.0, 25_000
# Without a plan, the parts get these multiples of that time, one after another.
_MORE_TIME = (3, 9, 27)
# A round evaluates so many designs, and makes plans of the best so many.
_WIDTH, _PLANS_PER_ROUND = 6, 2
# The relaxation suggests a design with the batteries of which it builds more than each of these shares.
# The last has a battery wherever one can be, which suits rules that ask for much.
_LEAST_BUILT = (0.5, 0.01, -1.0)
# HiGHS does as well with the model of all scenarios together as with this multiple of the rows in the fast search.
_HARDNESS = 2


class ExactSearch:
    """One search. The calling thread may read its state, and call `failure`, at any time.

    Attributes:
        state: Its plan and its bound. With a user's objective they are in terms of that, and there is no baseline.
    """

    def __init__(
        self, problem: ExactProblem, targets: GapTargets, workers: Workers, clock: Clock, patience_s: float
    ) -> None:
        self._problem, self._study, self._goals = problem, problem.scope.study, Goals(problem)
        self._workers, self._clock, self._patience_s = workers, clock, patience_s
        if self._goals.has_user_objective:
            targets = targets._replace(benefit_gap=1)
        self.state = SearchState(targets, is_logged=True)
        # All candidates so far, by their rounded values. Those with the same value are mostly the same.
        self._candidates: dict[str, np.ndarray] = {}
        # The best point with whole loads, which is lossless and may break the user's rules, and the plan's point.
        self._best_point: np.ndarray | None = None
        self._plan_point: np.ndarray | None = None
        self._is_infeasible = False
        # `run` sets the tasks, since their gap depends on the fast search's result.
        self._tasks: ExactTasks

    def failure(self) -> BlackstartError:
        """Return the error for a search that has ended without a plan."""
        goals, point = self._goals, self._best_point
        if point is not None and goals.keeps_rules(point):
            return no_plan_in_ac(goals.elastic, goals.user_rows)
        return unmet_rules(goals.elastic, goals.user_rows, point, is_proven=self._is_infeasible)

    def run(self, job: Job, fast: SearchState, start: Solution | None) -> bool:
        """Go on from the fast search's state and from any earlier plan. Return whether the search has stalled."""
        assert fast.solution is not None
        state, goals, gap = self.state, self._goals, self.state.targets.gap
        if not goals.has_user_objective:
            state.baseline, state.baseline_solution = fast.baseline, fast.baseline_solution
            state.offer_bound(fast.bound)
            gap = fast.allowed_gap / (abs(fast.objective) or 1)
        part_s = max(_PART_S, len(goals.elastic.rows.lower) / _PART_ROWS_PER_S)
        solver = PartSolver(max(SMALLEST_GAP, _PART_GAP_SHARE * gap), part_s)
        points, parts = ModelPoints(self._problem.scope, goals.elastic), Neighbourhoods(self._study, goals.elastic)
        self._tasks = ExactTasks(job, goals, points, parts, solver)
        for _ in self._steps(fast.solution, start):
            if goals.has_user_objective and state.objective - state.bound <= goals.noise:
                # A user's objective may be 0, and then no relative gap would ever close.
                state.offer_bound(state.objective)
            if state.solution is not None and state.meets_targets(state.objective):
                return False
            if self._is_infeasible:
                break
        return True

    def _steps(self, fast: Solution, start: Solution | None) -> Iterator[None]:
        """Do the search's work, and yield whenever that may have ended it."""
        for solution in filter(None, (fast, start)):
            self._take_as_it_is(solution)
        yield
        relaxed = self._solve_relaxation(self._tasks.solver.most_s)
        yield
        yield from self._rounds(fast, self._suggested_designs(relaxed))
        if relaxed is None:
            self._solve_relaxation(self._patience_s)
            yield
        yield from self._solve_by_playbook()
        if is_small(_HARDNESS * len(self._goals.strict.rows.lower), self._patience_s):
            yield from self._branch()
        solver = self._tasks.solver
        for factor in _MORE_TIME:
            if self.state.solution is None:
                self._tasks = self._tasks._replace(solver=solver._replace(most_s=factor * solver.most_s))
                self._make_plans(self._best_candidates())
                yield
                yield from self._solve_by_playbook()

    def _take_as_it_is(self, solution: Solution) -> None:
        """Offer a plan that was made without the user's rules, if it happens to keep them."""
        program = self._goals.strict.near(self._tasks.points.values_of(solution), _PLAN_TOLERANCE).with_envelope()
        with contextlib.suppress(SolverTrouble):
            self._offer(solve_mip(program.with_cost(self._goals.costs[0]), self._clock, gap=0).point, is_from_plan=True)

    def _offer(self, point: np.ndarray | None, *, is_from_plan: bool = False) -> None:
        """Take in a point with whole loads. If it keeps the rules and may beat the plan, make a plan of it."""
        goals, tasks = self._goals, self._tasks
        if point is None or point is self._best_point:
            return
        logger.debug("A point with whole loads has the value %.6g", goals.value(point))
        if goals.is_better(point, than=self._best_point):
            self._best_point = point
        if not (goals.keeps_rules(point) and goals.is_better(point, than=self._plan_point)):
            return
        plan = PlanMaker(self._problem, tasks).plan_near(point, self._clock, is_from_plan=is_from_plan)
        if plan is not None and goals.is_better(plan.point, than=self._plan_point):
            solution, self._plan_point = plan
            if goals.has_user_objective:
                solution = replace(solution, objective=goals.value(plan.point))
            self.state.replace_plan(solution)

    def _solve_relaxation(self, seconds: float) -> np.ndarray | None:
        """Take the bound of the model's linear relaxation, and return its point if it is solved in this time."""
        try:
            result = solve_relaxation(self._goals, self._clock.limited_to(seconds))
        except (Stopped, SolverTrouble):
            self._clock.check()
            return None
        if result.bound == math.inf and self.state.solution is None:
            self._is_infeasible, self._best_point = True, result.point
        if result.point is None or result.bound == math.inf:
            return None
        self.state.offer_bound(result.bound + self._goals.constant)
        return result.point

    def _suggested_designs(self, relaxed: np.ndarray | None) -> list[Design]:
        if relaxed is None:
            return []
        values = self._goals.strict.values_by_name(relaxed)
        return [design_at(self._problem.scope, values | {"built": values["built"] > least}) for least in _LEAST_BUILT]

    def _rounds(self, fast: Solution, suggested: list[Design]) -> Iterator[None]:
        """Evaluate designs and make plans of the best candidates, until a round gains nothing."""
        job, goals, clock, queue = self._tasks.job, self._goals, self._clock, None
        designs: list[tuple[Design, list[Switching] | None]] = [(fast.design, list(fast.schedules))]
        if self._study.buying:
            queue = DesignQueue(job, Layouts(job.sampled(FEW_PLAYBOOKS), Evaluator(job, clock).items, clock))
            queue.take(1, None, [fast.design])
            first = [design for proposal in suggested for design in queue.take(1, None, [proposal])]
            designs += [(design, None) for design in first + queue.take(_WIDTH - 1 - len(first), fast.design, [])]
        tried: list[np.ndarray] = []
        while True:
            for point in self._workers.local_results(self._tasks.candidate, designs, clock):
                if point is not None:
                    self._candidates.setdefault(f"{goals.value(point):.5g}", point)
            clock.check()
            logger.debug("The candidates have the values %s", list(self._candidates))
            to_beat = self._notably_below(self._best_point)
            chosen = [point for point in self._best_candidates(tried) if goals.value(point) < to_beat]
            self._make_plans(chosen)
            tried += chosen
            yield
            if queue is None or goals.value(self._best_point) >= to_beat:
                return
            assert self._best_point is not None
            best = design_at(self._problem.scope, goals.elastic.values_by_name(self._best_point))
            designs = [(design, None) for design in queue.take(_WIDTH, best, [])]

    def _best_candidates(self, without: Sequence[np.ndarray] = ()) -> list[np.ndarray]:
        others = (point for point in self._candidates.values() if not any(point is known for known in without))
        return sorted(others, key=self._goals.value)[:_PLANS_PER_ROUND]

    def _notably_below(self, point: np.ndarray | None) -> float:
        """Return the value from which a point is of no interest, since this one is near enough to it."""
        value = self._goals.value(point)
        return value if point is None else value - max(self._tasks.solver.gap * abs(value), self._goals.noise / 2)

    def _make_plans(self, candidates: Sequence[np.ndarray]) -> None:
        tasks = [(candidate,) for candidate in candidates]
        for point in self._workers.local_results(self._tasks.finished, tasks, self._clock):
            self._offer(point)

    def _solve_by_playbook(self) -> Iterator[None]:
        for part in self._tasks.parts.by_playbook:
            self._offer(self._tasks.improved(self._best_point, part, self._clock))
            yield

    def _branch(self) -> Iterator[None]:
        """Branch on the whole model, until it is solved or the gap has not narrowed notably within the patience."""
        goals, tasks, state = self._goals, self._tasks, self.state
        whole = WholeModel(goals, state.bound - goals.constant, tasks.solver.gap / 2)
        clock, gap_at_last_gain = self._clock.limited_to(self._patience_s), math.inf
        while whole.has_work:
            try:
                rough = whole.advance(self._cutoff(), clock)
            except (Stopped, SolverTrouble):
                self._clock.check()
                return
            if rough is not None:
                point = tasks.solver.with_true_frequencies(goals.strict, goals.costs, rough, self._clock)
                if goals.has_user_objective and goals.is_better(point, than=self._best_point):
                    # The branching has seen only the first cost.
                    point = tasks.improved(point, tasks.parts.switching, self._clock)
                self._offer(point)
            if whole.bound < math.inf:
                state.offer_bound(whole.bound + goals.constant)
            self._is_infeasible = whole.bound == math.inf and state.solution is None
            yield
            gap = self._cutoff() - whole.bound
            if gap < (1 - NOTABLE_SHARE) * gap_at_last_gain:
                clock, gap_at_last_gain = self._clock.limited_to(self._patience_s), gap
        if whole.is_exact:
            state.exact_optimum = goals.value(self._best_point)

    def _cutoff(self) -> float:
        """Return the cost from which a point is of no interest to the branching."""
        keeps_rules = self._best_point is not None and self._goals.keeps_rules(self._best_point)
        return self._notably_below(self._best_point) - self._goals.constant if keeps_rules else math.inf
