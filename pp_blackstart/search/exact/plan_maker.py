"""Make a plan of a point of the exact model: with the preferred set-points, and with reserves until it holds in AC."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_blackstart.model.exact_problem import ExactProblem
from pp_blackstart.model.milp import Program
from pp_blackstart.search.dispatch.dive import RESERVE_GROWTH
from pp_blackstart.search.dispatch.flow_inputs import CURTAILING_WEIGHT, TAP_WEIGHT, VOLTAGE_WEIGHT
from pp_blackstart.search.exact.exact_tasks import ExactTasks
from pp_blackstart.search.exact.part_solver import with_cost_held
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import SolverTrouble, solve_lp
from pp_blackstart.study.solution.schedule import Reserves, Solution
from pp_blackstart.study.transients.switching_events import keeps_transient_limits
from pp_blackstart.validation.ac.reserves import AcCheck, largest_reserves

# Both numbers are tuning choices. A point is mended at most so often.
_MOST_TRIES = 8
# Where a limit on dips or protection is broken, the new batteries' ratings grow by this factor.
_RATING_GROWTH = 1.1


class PlanAtPoint(NamedTuple):
    """A valid plan, and the point of the model that it was read from."""

    solution: Solution
    point: np.ndarray


class PlanMaker:
    """Makes plans of points that keep the user's rules."""

    def __init__(self, problem: ExactProblem, tasks: ExactTasks) -> None:
        self._problem, self._study, self._tasks = problem, problem.scope.study, tasks
        self._ac_check = AcCheck(self._study) if tasks.job.ac_safe else None

    def plan_near(self, point: np.ndarray, clock: Clock, *, is_from_plan: bool = False) -> PlanAtPoint | None:
        """Return a valid plan near this point, or None if none is found.

        If the point `is_from_plan`, its set-points are already the preferred ones.
        """
        program, reserves = self._tasks.goals.strict, [Reserves.zero(self._study) for _ in self._study.scenarios]
        for attempt in range(_MOST_TRIES):
            if attempt or not is_from_plan:
                point = self._with_preferred_set_points(
                    self._problem.reserve_rows.tightened(program, reserves), point, clock
                )
            solution = self._tasks.points.solution_at(point)
            if not self._keeps_transient_limits(solution):
                program = self._with_larger_ratings(program, point)
            elif (errors := self._errors_in_ac(solution, clock)) is not None:
                grown = (error.scaled(RESERVE_GROWTH ** (attempt + 1)) for error in errors)
                reserves = [largest_reserves(pair) for pair in zip(grown, reserves, strict=True)]
            else:
                return PlanAtPoint(replace(solution, reserves=tuple(reserves)), point)
            mended = self._mended(self._problem.reserve_rows.tightened(program, reserves), point, clock)
            if mended is None:
                return None
            point = mended
        return None

    def _keeps_transient_limits(self, solution: Solution) -> bool:
        pairs = zip(self._study.scenarios, solution.schedules, strict=True)
        return all(keeps_transient_limits(self._study, solution.design, *pair) for pair in pairs)

    def _with_larger_ratings(self, program: Program, point: np.ndarray) -> Program:
        """Return the program in which each rating is larger than at the point, as far as it can be."""
        ratings = program.columns["mva"]
        larger = np.minimum(_RATING_GROWTH * point[ratings], program.upper[ratings])
        return program.with_bounds(ratings, larger, program.upper[ratings])

    def _errors_in_ac(self, solution: Solution, clock: Clock) -> list[Reserves] | None:
        """Return by how much AC is worse than the plan in each scenario, or None if the plan holds or need not."""
        if self._ac_check is None:
            return None
        outcomes = []
        for position, schedule in enumerate(solution.schedules):
            clock.check()
            outcomes.append(self._ac_check.check(solution.design, position, schedule))
        return None if all(outcome.is_safe for outcome in outcomes) else [outcome.errors for outcome in outcomes]

    def _mended(self, program: Program, point: np.ndarray, clock: Clock) -> np.ndarray | None:
        """Return a point of a tightened program. It changes sizes if that is enough, and else loads and switching."""
        tasks = self._tasks._replace(goals=self._tasks.goals.within(program))
        solver, parts, goals = tasks.solver, tasks.parts, tasks.goals
        resized = solver.with_true_frequencies(program, goals.costs, point, clock)
        if resized is not None:
            return resized
        candidate = solver.roughly(parts.partial_loads.around(point, goals.elastic), goals.costs[0], None, clock)
        if candidate is None:
            candidate = solver.roughly(parts.switching.around(point, goals.elastic), goals.costs[0], None, clock)
        found = None if candidate is None else tasks.with_whole_loads(candidate, clock)
        return found if found is not None and goals.keeps_rules(found) else None

    def _with_preferred_set_points(self, program: Program, point: np.ndarray, clock: Clock) -> np.ndarray:
        """Return the equally good point with the least circulating power, most PV, and set-points at rest near 1 pu.

        A lossless model passes power round between sources and phases for free, which a real feeder would not survive.
        """
        held = np.append(np.flatnonzero(program.integer), program.columns["mva"])
        program = program.with_fixed(held, np.where(program.integer, point.round(), point)[held]).with_envelope()
        for cost in self._tasks.goals.costs:
            program = with_cost_held(program, cost, point)
        try:
            preferred = solve_lp(self._with_preferences(program, point), None, clock).point
        except SolverTrouble:
            return point
        return point if preferred is None else preferred[: len(point)]

    def _with_preferences(self, program: Program, point: np.ndarray) -> Program:
        """Return the program whose cost is how far a point with this one's switching is from the preferred one."""
        columns, scope, load_mw = program.columns, self._problem.scope, self._study.feeder.load_mw
        cost = np.zeros(len(program.cost))
        cost[columns["pv_mw"]] = -CURTAILING_WEIGHT
        program = program.with_cost(cost)

        # One phase of each segment's root stands for its voltages.
        node_buses = [bus for bus, _ in scope.nodes]
        roots = [node_buses.index(segment.buses[0]) for segment in self._study.feeder.segments]
        n_steps, is_live = self._study.n_steps, point[columns["live"]] > 0.5
        voltages = columns["voltage"].reshape(-1, len(scope.nodes), n_steps)[:, roots].reshape(-1, n_steps)
        stays_live = is_live[:, 1:] & is_live[:, :-1]

        def moves(numbers: np.ndarray, where: np.ndarray | bool = True) -> sparse.csr_array:
            mask = np.broadcast_to(where, numbers[:, 1:].shape)
            return program.selection(numbers[:, 1:][mask]) - program.selection(numbers[:, :-1][mask])

        # Each entry has rows of a matrix, their preferred value and their weight.
        preferences = [
            (program.selection(np.append(columns["output"], columns["storage_mw"])), 0.0, 1.0),
            (program.selection(columns["droop_mw"]), 0.0, 1.0),
            (program.selection(voltages[is_live]), 1.0, VOLTAGE_WEIGHT * load_mw),
            (program.selection(columns["boost"]), 0.0, TAP_WEIGHT * load_mw),
            (moves(voltages, stays_live), 0.0, VOLTAGE_WEIGHT * load_mw),
            (moves(columns["boost"]), 0.0, TAP_WEIGHT * load_mw),
        ]
        matrices, targets, weights = zip(*preferences, strict=True)
        n_rows = [matrix.shape[0] for matrix in matrices]
        matrix = sparse.vstack(matrices, format="csr")
        return program.with_distance(matrix, np.repeat(targets, n_rows), np.repeat(weights, n_rows))
