"""The grid's return, before the search and after it: its timetables, and then its part in the plan."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pp_blackstart.prepare.horizon import continued, counted_until_min
from pp_blackstart.search.grid_return.grid_flow import GridFlow, ReturnRecorder
from pp_blackstart.search.grid_return.scheduling import build_timetable
from pp_blackstart.search.shortcuts import find_shortcuts
from pp_blackstart.search.walk.walker import Walker
from pp_blackstart.study.scenario import MAX_STEPS, Scenario
from pp_blackstart.study.solution.handover import overlay_timetable
from pp_blackstart.study.solution.schedule import Solution
from pp_blackstart.study.study import Study


def _grid_flow(study: Study) -> GridFlow:
    return GridFlow(Walker(study, find_shortcuts(study)))


def with_timetables(study: Study, given: Sequence[Scenario], check_time: Callable[[], None] = lambda: None) -> Study:
    """`given` are the scenarios before their profiles were continued, so that no other scenario bears on one's own.

    Under the field rules a default horizon shows the whole of each return that begins in it.
    """
    flow, s, time, timetables = _grid_flow(study), study.settings, study.time, {}
    for scenario in given:
        check_time()
        timetables[scenario.name] = build_timetable(flow, scenario, counted_until_min(scenario, s))
    n_steps = study.n_steps
    for scenario in given if s.field_rules and not s.n_steps else ():
        repairs_min = [minute for minute in scenario.damage.values() if minute is not None]
        if time.first_step_from(max([scenario.outage_min, *repairs_min])) < study.n_steps:
            found = timetables[scenario.name]
            minutes = np.append(found.load_min[np.isfinite(found.load_min)], [turn.minute for turn in found.pickups])
            n_steps = max(n_steps, min(int(minutes.max(initial=0) / s.step_min) + 2, MAX_STEPS) - time.first_step)
    scenarios = continued(given, time.first_step + n_steps, s.step_min)
    return replace(study, n_steps=n_steps, scenarios=scenarios, timetables=timetables)


def with_return(study: Study, islands: Solution) -> tuple[Study, Solution, dict[str, list[int]]]:
    """From the search's solution to that of the whole outage, and the study with the limits that the grid breaks.

    The last is, by scenario name, the steps in which the grid's part has no AC solution.
    """
    if not study.follows_timetable:
        return study, islands, {}
    back, pairs = ReturnRecorder(_grid_flow(study)), zip(study.scenarios, islands.schedules, strict=True)
    schedules = tuple(back.fill_in(scenario, overlay_timetable(study, scenario, own)) for scenario, own in pairs)
    return replace(study, breaches=back.breaches), replace(islands, schedules=schedules), back.unsolved
