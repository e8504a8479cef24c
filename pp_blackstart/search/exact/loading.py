"""Make a plan of the solution that another solver has found for the exact model."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from pp_blackstart.model.milp import Program
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.solved_model import SolvedModel, read_solved_model
from pp_blackstart.search.baseline import Baseline, baseline_design
from pp_blackstart.search.bound.bounding import lowest_objective
from pp_blackstart.search.exact.points import ModelPoints
from pp_blackstart.search.result import Ending, SearchResult, UserObjectiveResult, search_result
from pp_blackstart.search.search_state import GapTargets, SearchState
from pp_blackstart.search.solver.clock import Clock
from pp_blackstart.search.solver.highs import solve_mip
from pp_blackstart.search.solver.workers import Workers
from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.switching_events import keeps_transient_limits
from pp_blackstart.support.errors import BlackstartError

# By how much a size, and by how much any other value, may move so that the point keeps all rules. The pairs are tried
# in turn. Solvers keep a row to about 1e-6, and the model's large factors magnify that.
_TOLERANCES = ((0, 1e-7), (1e-6, 1e-5), (1e-5, 1e-3))
# The search for the baseline aims at these gaps, and takes at most so long. Only the user's own sources need one.
_BASELINE_GAPS = GapTargets(gap=0.01, benefit_gap=1)
_BASELINE_S, _BASELINE_PATIENCE_S = 60.0, 10.0

_DISPATCHED_AGAIN = (
    "The solution's powers broke the built-in rule {rule}. They were worked out again, with the same equipment, "
    "switching and loads."
)


def loaded_result(order: Study, study: Study, model: Any) -> tuple[SearchResult, list[str]]:
    """Return the result for a user's solved model of this study, and notes on it.

    `order` is the same study, with its scenarios in the order that the result should have.
    """
    solved = read_solved_model(model, study, order)
    # HiGHS keeps a scheduler for each thread, and the user's solver may have set up this one's with other options.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_loaded_result, order, solved).result()


def _loaded_result(study: Study, solved: SolvedModel) -> tuple[SearchResult, list[str]]:
    point, notes = _point_within_rules(solved.program, solved.values)
    solution = ModelPoints(Scope(study, exact=True), solved.program).solution_at(point)
    for scenario, schedule in zip(study.scenarios, solution.schedules, strict=True):
        if not keeps_transient_limits(study, solution.design, scenario, schedule):
            raise BlackstartError(
                f"In scenario {scenario.name!r} the solution breaks a limit on dips or protection, which the model "
                "has only in part. Put a lower bound on model.design.mva, or use allocate(extra=...)."
            )
    state = _with_baseline(study, solution)
    result = search_result(study, state, SearchState(state.targets), Ending(False, False), ac_safe=False)
    user_objective = None if solved.user_objective is None else UserObjectiveResult(solved.user_objective, -math.inf)
    notes.append("The bound has all load on throughout, and so says little. Your solver may have proven a better one.")
    return replace(result, status="loaded", advice=[], user_objective=user_objective), notes


def _point_within_rules(program: Program, values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return a point that keeps all rules and has these values but for a solver's tolerances, and notes on it.

    If there is none, the powers and voltages may change. That mends a solution for which load sharing was lifted.
    """
    is_size = np.zeros(len(values), bool)
    is_size[program.columns["mva"]] = is_size[program.columns["mwh"]] = True
    for size_tolerance, tolerance in (*_TOLERANCES, (_TOLERANCES[-1][0], math.inf)):
        near = program.near(values, np.where(is_size, size_tolerance, tolerance))
        point = solve_mip(near.with_envelope(), Clock(math.inf), gap=0).point
        if point is not None:
            return point, [_DISPATCHED_AGAIN.format(rule=_worst_rule(program, values))] if tolerance == math.inf else []
    raise BlackstartError(
        f"The model's solution is no plan, since it breaks the built-in rule {_worst_rule(program, values)}. "
        "Solve the model with that rule active, and see whether the solver has found a solution."
    )


def _worst_rule(program: Program, values: np.ndarray) -> str:
    """Return the name of the rule that these values break most."""
    rows, activity = program.rows, program.rows.matrix @ values
    row_excess = np.nan_to_num(np.maximum(rows.lower - activity, activity - rows.upper))
    excess = {
        rows.names[row_excess.argmax()]: row_excess.max(),
        "rating_times_sag": np.nan_to_num(program.product_errors(values)).max(initial=0),
    }
    beyond_bounds = np.nan_to_num(np.maximum(program.lower - values, values - program.upper))
    for name, columns in program.columns.items():
        excess[f"on the bounds of {name}"] = beyond_bounds[columns].max(initial=0)
    return str(max(excess, key=excess.__getitem__))


def _with_baseline(study: Study, solution: Solution) -> SearchState:
    """Return the state of a search that has this plan, its baseline, and the bound that takes no solver."""
    state = SearchState(_BASELINE_GAPS, baseline_design(study), bound=lowest_objective(study))
    with closing(Workers(None, None)) as workers:
        clock = Clock(math.inf)
        baseline = Baseline(study, state, workers, clock, ac_safe=False)
        state.offer_plan(solution)
        baseline.improve(clock.limited_to(_BASELINE_S), _BASELINE_PATIENCE_S)
    # The baseline may be the better plan, but the user's is the one that is written.
    state.solution = solution
    return state
