"""What a plan has to achieve in a scenario: critical load on in time, and every island tied to the grid in the end."""

import numpy as np

from pp_blackstart.scenarios.scenario import Scenario
from pp_blackstart.study.schedule import Course, Schedule
from pp_blackstart.study.study import Study


def due_segments(study: Study, scenario: Scenario) -> list[int]:
    """Those with critical load, unless they are still faulted when it is due."""
    feeder, faulted, due = study.feeder, study.damage_of(scenario).segments, study.time.due_step
    critical = sorted({feeder.buses[load.bus].segment for load in feeder.loads if load.critical})
    return [m for m in critical if due is not None and study.time.step_at(faulted.get(m, 0)) <= due]


def overdue(study: Study, scenario: Scenario, on: np.ndarray) -> dict[int, np.ndarray]:
    """For each of those, whether some of its critical load is off in each step from when it is due."""
    loads, homes = study.feeder.loads, study.feeder.homes
    return {
        m: (on[[load.critical and homes[load.bus] == m for load in loads], study.time.due_step :] < 1).max(axis=0)
        for m in due_segments(study, scenario)
    }


def late_segments(study: Study, scenario: Scenario, on: np.ndarray) -> list[int]:
    return [m for m, off in overdue(study, scenario, on).items() if off.any()]


def must_tie(study: Study, scenario: Scenario) -> bool:
    """Whether every island has to end tied to the grid.

    A segment needs one step at most to join the grid, so that many steps always suffice for the switching,
    once all is repaired. The field rules ask it wherever the grid alone could bring all load back.
    """
    if study.settings.field_rules and study.settings.dead_bus_closing:
        return scenario.name in study.restorable and study.settings.require_grid_tie
    repaired = study.time.step_at(max(scenario.outage_min, study.damage_of(scenario).repaired_min))
    enough = study.n_steps - 1 - repaired >= len(study.feeder.segments) - len(study.topology.grids)
    return enough and study.joinable and study.settings.require_grid_tie


def ends_as_it_must(study: Study, scenario: Scenario, schedule: Schedule) -> bool:
    """Whether all load is on in the last step and every island tied to the grid, as far as the rules ask that."""
    return (scenario.name not in study.restorable or all_on(study, schedule)) and ends_tied(study, scenario, schedule)


def ends_tied(study: Study, scenario: Scenario, course: Course) -> bool:
    islands = course.live[:, -1].sum() - course.closed[:, -1].sum()
    return not must_tie(study, scenario) or islands == course.live[study.topology.grids, -1].sum()


def all_on(study: Study, schedule: Schedule) -> bool:
    return not any(study.feeder.loads[k].power.any() for k in np.flatnonzero(schedule.on[:, -1] < 1))
