"""The rest of the plan that has been followed, as the start of the search for a new one."""

import copy
from dataclasses import fields, replace

import numpy as np
import pandapower as pp

from pp_blackstart.prepare.grid_return import with_return
from pp_blackstart.prepare.replanning.resumption import Resumption
from pp_blackstart.prepare.warm_start import solution_of, with_sources
from pp_blackstart.search.search_state import Proposal, SearchStart
from pp_blackstart.study.solution.schedule import InitialSwitching, Schedule, Solution, Switching
from pp_blackstart.study.study import Study
from pp_blackstart.tables.write import write_solution
from pp_blackstart.validation.rules.audit import check


def rest_of_plan(net: pp.pandapowerNet, study: Study, resumption: Resumption) -> SearchStart:
    """Its switching as a proposal, and the very plan if it still keeps every rule. `net` is the working copy."""
    followed, scenarios = resumption.followed, resumption.followed_by(study)
    if followed is None or followed.study.settings.step_min != study.settings.step_min:
        return SearchStart()
    theirs = {(own.table, own.index): k for k, own in enumerate(followed.design.batteries)}
    sources = [theirs.get((x.table, x.index), -1) for x in study.existing.batteries]
    before = InitialSwitching.of(study, study.existing)
    steps = (np.arange(study.time.first_step, study.time.end_step) - followed.study.time.first_step).clip(
        0, followed.study.n_steps - 1
    )
    schedules = {
        k: _from_onset(with_sources(followed.island_schedule(scenarios[own.name]), sources), steps, before)
        for k, own in enumerate(study.scenarios)
        if own.name in scenarios
    }
    courses = {k: Switching(own.running, own.fed, own.synced, own.live, before) for k, own in schedules.items()}
    solution = (
        solution_of(study, study.existing, list(schedules.values())) if len(schedules) == len(study.scenarios) else None
    )
    return SearchStart(
        solution if solution and _is_valid(net, study, solution) else None, Proposal(study.existing, courses)
    )


def _from_onset(schedule: Schedule, steps: np.ndarray, before: InitialSwitching) -> Schedule:
    arrays = {
        own.name: getattr(schedule, own.name)[..., steps]
        for own in fields(Schedule)
        if own.name not in ("initial", "value")
    }
    stood = np.logical_and.accumulate(arrays["synced"], axis=1) & before.closed[:, None]
    return replace(
        schedule, **arrays | {"fed": arrays["fed"] | stood, "synced": arrays["synced"] & ~stood}, initial=before
    )


def _is_valid(net: pp.pandapowerNet, study: Study, solution: Solution) -> bool:
    if any(
        (x.live & ~study.window(scenario).usable).any()
        for scenario, x in zip(study.scenarios, solution.schedules, strict=True)
    ):
        return False
    trial, summary = copy.copy(net), {"objective": solution.objective, "bound": solution.objective}
    study, whole, _ = with_return(study, solution)
    write_solution(trial, study, whole, None, [{}] * len(study.scenarios), summary, {})
    return bool(check(trial).empty)
