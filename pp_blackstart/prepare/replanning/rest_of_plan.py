"""The rest of the plan that has been followed, as the start of the search for a new one."""

import copy
from dataclasses import fields, replace

import numpy as np
import pandapower as pp

from pp_blackstart.model.valuation import solution_of
from pp_blackstart.prepare.grid_return import with_return
from pp_blackstart.prepare.replanning.resumption import Resumption
from pp_blackstart.prepare.warm_start import NOT_IN_PLAN, proposal_of, with_sources
from pp_blackstart.search.search_state import SearchStart
from pp_blackstart.study.solution.schedule import InitialSwitching, Schedule, Solution
from pp_blackstart.study.study import Study
from pp_blackstart.tables.write import write_solution
from pp_blackstart.validation.rules.audit import check


def rest_of_plan(net: pp.pandapowerNet, study: Study, resumption: Resumption) -> SearchStart:
    """Return what the search can take from the plan that has been followed. `net` is the working copy.

    The rest of its switching is proposed to the search. If the rest of the plan still keeps every rule, it is also the
    first incumbent.
    """
    followed = resumption.followed
    if followed is None or followed.study.settings.step_min != study.settings.step_min:
        return SearchStart()
    position_of = {(source.table, source.index): k for k, source in enumerate(followed.design.batteries)}
    positions = [position_of.get((source.table, source.index), NOT_IN_PLAN) for source in study.existing.batteries]
    initial = InitialSwitching.of(study, study.existing)
    # Where the new horizon is longer, the followed plan's last step goes on.
    steps = np.arange(study.time.first_step, study.time.end_step) - followed.study.time.first_step
    steps = steps.clip(0, followed.study.n_steps - 1)

    followed_scenarios = resumption.followed_scenarios(study)
    schedules = {}
    for position, scenario in enumerate(study.scenarios):
        if scenario.name in followed_scenarios:
            schedule = with_sources(followed.island_schedule(followed_scenarios[scenario.name]), positions)
            schedules[position] = _cut_to_steps(schedule, steps, initial)
    proposal = proposal_of(study.existing, schedules)
    if len(schedules) == len(study.scenarios):
        solution = solution_of(study, study.existing, list(schedules.values()))
        if _is_valid(net, study, solution):
            return SearchStart(solution, proposal)
    return SearchStart(None, proposal)


def _cut_to_steps(schedule: Schedule, steps: np.ndarray, initial: InitialSwitching) -> Schedule:
    """Return these steps of the schedule, as one that begins in `initial`."""
    arrays = {
        field.name: getattr(schedule, field.name)[..., steps]
        for field in fields(Schedule)
        if field.name not in ("initial", "value")
    }
    # A link that was closed before the first step counts as fed, however it was closed.
    synced_before = np.logical_and.accumulate(arrays["synced"], axis=1) & initial.closed[:, None]
    arrays["fed"] = arrays["fed"] | synced_before
    arrays["synced"] = arrays["synced"] & ~synced_before
    return replace(schedule, **arrays, initial=initial)


def _is_valid(net: pp.pandapowerNet, study: Study, solution: Solution) -> bool:
    """Return whether the solution passes `check`, for which it is written into a copy of the net."""
    for scenario, schedule in zip(study.scenarios, solution.schedules, strict=True):
        if (schedule.live & ~study.window(scenario).usable).any():
            return False
    trial_net = copy.copy(net)
    summary = {"objective": solution.objective, "bound": solution.objective}
    study, with_grid, _ = with_return(study, solution)
    no_dark_load: list[dict[str, np.ndarray]] = [{} for _ in study.scenarios]
    write_solution(trial_net, study, with_grid, None, no_dark_load, summary, {})
    return bool(check(trial_net).empty)
