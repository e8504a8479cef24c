"""What a plan has to achieve in a scenario: critical load on in time, load that stays on, and islands that end tied."""

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Course, earlier, rises
from pp_blackstart.study.study import Study


def due_segments(study: Study, scenario: Scenario) -> list[int]:
    """Those with critical load, unless they are still faulted when it is due."""
    feeder, faulted, due = study.feeder, study.damage_of(scenario).segments, study.time.due_step
    critical = sorted({feeder.buses[load.bus].segment for load in feeder.loads if load.critical})
    return [m for m in critical if due is not None and study.time.step_at(faulted.get(m, 0)) <= due]


def overdue(study: Study, scenario: Scenario, on: np.ndarray) -> dict[int, np.ndarray]:
    """For each of those, whether some of its critical load is off in each step from when it is due until its turn."""
    critical, usable = np.array([load.critical for load in study.feeder.loads]), study.window(scenario).usable
    return {
        m: ((on[critical & (study.demand.homes == m)] < 1).any(axis=0) & usable[m])[study.time.due_step :]
        for m in due_segments(study, scenario)
    }


def late_segments(study: Study, scenario: Scenario, on: np.ndarray) -> list[int]:
    return [m for m, off in overdue(study, scenario, on).items() if off.any()]


def too_short(
    study: Study, scenario: Scenario, status: np.ndarray, homes: np.ndarray, was_on: np.ndarray
) -> np.ndarray:
    """For rows of statuses, the steps in which one comes on that goes off again too soon, or once too often."""
    shed = earlier(status) & ~status & ~study.window(scenario).hands_over[homes]
    coming, found = rises(status, was_on), np.zeros(status.shape, bool)
    for row, t in np.argwhere(shed).tolist():
        began = np.flatnonzero(coming[row, :t])
        too_soon = len(began) and t - began[-1] < study.time.least_on
        if too_soon or shed[row, : t + 1].sum() > study.time.most_sheds:
            found[row, began[-1] if len(began) else 0] = True
    return found


def drops_critical_load(study: Study, scenario: Scenario, on: np.ndarray) -> bool:
    """Whether critical load goes off before its handover, after an island has picked up other load."""
    is_critical, demand = np.array([load.critical for load in study.feeder.loads]), study.demand
    falls = (earlier(on) > on) & ~study.window(scenario).hands_over[demand.homes]
    other_was_on = earlier(on[[k for k in demand.switched_loads if not is_critical[k]]].any(axis=0).cumsum()) > 0
    return bool((falls[is_critical] & other_was_on).any())


def must_tie(study: Study, scenario: Scenario) -> bool:
    """Whether the plan has to tie every island to the grid. Under the field rules the timetable takes them over.

    A segment needs one step at most to join the grid, so that many steps always suffice for the switching,
    once all is repaired.
    """
    repaired = study.time.step_at(max(scenario.outage_min, study.damage_of(scenario).repaired_min))
    enough = study.n_steps - 1 - repaired >= len(study.feeder.segments) - len(study.topology.grids)
    return enough and study.joinable and study.settings.require_grid_tie and not study.settings.field_rules


def ends_tied(study: Study, scenario: Scenario, course: Course) -> bool:
    islands = course.live[:, -1].sum() - course.closed[:, -1].sum()
    return not must_tie(study, scenario) or islands == course.live[study.topology.grids, -1].sum()
