"""The grid's return, before the search and after it: its timetables, and then its part in the plan."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.prepare.horizon import continue_profiles, counted_until_min
from pp_blackstart.search.grid_return.grid_flow import GridFlow, ReturnRecorder
from pp_blackstart.search.grid_return.scheduling import build_timetable
from pp_blackstart.study.scenario import MAX_STEPS, Scenario
from pp_blackstart.study.solution.handover import overlay_timetable
from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study
from pp_blackstart.study.time.grid_timetable import Timetable


def with_timetables(
    study: Study, scenarios: Sequence[Scenario], check_time: Callable[[], None] = lambda: None
) -> Study:
    """Return the study with each scenario's timetable for the grid's return.

    `scenarios` are as the user gave them, before their profiles were continued, so that no other scenario bears on
    one's timetable. Under the field rules a default horizon grows until it shows all of each return that begins in it.
    """
    grid_flow, settings = GridFlow(study), study.settings
    timetables = {}
    for scenario in scenarios:
        check_time()
        timetables[scenario.name] = build_timetable(grid_flow, scenario, counted_until_min(scenario, settings))
    n_steps = study.n_steps
    if settings.field_rules and not settings.n_steps:
        n_steps = max(n_steps, *(_steps_to_show(study, scenario, timetables[scenario.name]) for scenario in scenarios))
    continued = continue_profiles(scenarios, study.time.first_step + n_steps, settings.step_min)
    return replace(study, n_steps=n_steps, scenarios=continued, timetables=timetables)


def _steps_to_show(study: Study, scenario: Scenario, timetable: Timetable) -> int:
    """Return how many steps show the whole of the grid's return, or 0 if it begins beyond the study's horizon."""
    repairs_min = [minute for minute in scenario.damage.values() if minute is not None]
    if study.time.first_step_from(max([scenario.outage_min, *repairs_min])) >= study.n_steps:
        return 0
    load_minutes = timetable.load_min[np.isfinite(timetable.load_min)]
    last_min = np.append(load_minutes, [pickup.minute for pickup in timetable.pickups]).max(initial=0)
    last_step = int(last_min / study.settings.step_min)
    # One whole step follows that of the last action.
    return min(last_step + 2, MAX_STEPS) - study.time.first_step


def with_return(study: Study, islands: Solution) -> tuple[Study, Solution, dict[str, list[int]]]:
    """Add the grid's return to the search's solution, which has only the islands.

    Returns:
        The study with the limits that the grid breaks, the solution for the whole outage, and by scenario name the
        steps in which the grid's part has no AC solution.
    """
    if not study.follows_timetable:
        return study, islands, {}
    recorder = ReturnRecorder(GridFlow(study))
    schedules = tuple(
        recorder.fill_in(scenario, overlay_timetable(study, scenario, schedule))
        for scenario, schedule in zip(study.scenarios, islands.schedules, strict=True)
    )
    return replace(study, breaches=recorder.breaches), replace(islands, schedules=schedules), recorder.unsolved
