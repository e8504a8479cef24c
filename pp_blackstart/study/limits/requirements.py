"""What a plan has to achieve in a scenario: critical load on in time, load that stays on, and islands that end tied."""

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Switching, previous_step, rising_edges
from pp_blackstart.study.study import Study


def due_segments(study: Study, scenario: Scenario) -> list[int]:
    """Those with critical load, unless they are still faulted when it is due."""
    feeder, faulted, due = study.feeder, study.damage_of(scenario).segment_repair_min, study.time.due_step
    critical = sorted({feeder.buses[load.bus].segment for load in feeder.loads if load.critical})
    return [m for m in critical if due is not None and study.time.first_step_from(faulted.get(m, 0)) <= due]


def overdue_steps(study: Study, scenario: Scenario, on: np.ndarray) -> dict[int, np.ndarray]:
    """For each of those, whether some of its critical load is off in each step from when it is due until its turn."""
    critical, usable = np.array([load.critical for load in study.feeder.loads]), study.window(scenario).usable
    return {
        m: ((on[critical & (study.demand.load_segments == m)] < 1).any(axis=0) & usable[m])[study.time.due_step :]
        for m in due_segments(study, scenario)
    }


def late_segments(study: Study, scenario: Scenario, on: np.ndarray) -> list[int]:
    return [m for m, off in overdue_steps(study, scenario, on).items() if off.any()]


def shedding_violations(
    study: Study, scenario: Scenario, status: np.ndarray, homes: np.ndarray, was_on: np.ndarray
) -> np.ndarray:
    """For rows of statuses, the steps in which one comes on that goes off again too soon, or once too often."""
    shed = previous_step(status) & ~status & ~study.window(scenario).hands_over[homes]
    coming, found = rising_edges(status, was_on), np.zeros(status.shape, bool)
    for row, t in np.argwhere(shed).tolist():
        began = np.flatnonzero(coming[row, :t])
        too_soon = len(began) and t - began[-1] < study.time.min_on_steps
        if too_soon or shed[row, : t + 1].sum() > study.time.max_sheds:
            found[row, began[-1] if len(began) else 0] = True
    return found


def drops_critical_load(study: Study, scenario: Scenario, on: np.ndarray) -> bool:
    """Whether critical load goes off before its handover, after an island has picked up other load."""
    is_critical, demand = np.array([load.critical for load in study.feeder.loads]), study.demand
    falls = (previous_step(on) > on) & ~study.window(scenario).hands_over[demand.load_segments]
    other_was_on = previous_step(on[[k for k in demand.switched_loads if not is_critical[k]]].any(axis=0).cumsum()) > 0
    return bool((falls[is_critical] & other_was_on).any())


def must_tie(study: Study, scenario: Scenario) -> bool:
    """Whether the plan has to tie every island to the grid. Under the field rules the timetable takes them over.

    A segment needs one step at most to join the grid, so that many steps always suffice for the switching,
    once all is repaired.
    """
    repaired = study.time.first_step_from(max(scenario.outage_min, study.damage_of(scenario).all_repaired_min))
    enough = study.n_steps - 1 - repaired >= len(study.feeder.segments) - len(study.topology.grid_segments)
    return enough and study.joinable and study.settings.require_grid_tie and not study.settings.field_rules


def ends_tied(study: Study, scenario: Scenario, course: Switching) -> bool:
    islands = course.live[:, -1].sum() - course.closed[:, -1].sum()
    return not must_tie(study, scenario) or islands == course.live[study.topology.grid_segments, -1].sum()
