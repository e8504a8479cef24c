"""What a plan has to achieve in a scenario: critical load on in time, load that stays on, and islands that end tied.

An argument `on` is the share of each load that is on in each step: (loads, steps).
"""

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Switching, previous_step, rising_edges
from pp_blackstart.study.study import Study


def due_segments(study: Study, scenario: Scenario) -> list[int]:
    """Return the segments whose critical load has to be on by the deadline, unless they are still faulted then."""
    due_step = study.time.due_step
    if due_step is None:
        return []
    feeder = study.feeder
    repair_min = study.damage_of(scenario).segment_repair_min
    with_critical_load = sorted({feeder.segment_of(load) for load in feeder.loads if load.critical})
    return [
        segment for segment in with_critical_load if study.time.first_step_from(repair_min.get(segment, 0)) <= due_step
    ]


def overdue_steps(study: Study, scenario: Scenario, on: np.ndarray) -> dict[int, np.ndarray]:
    """Return for each due segment whether some of its critical load is off, in each step from the deadline on.

    Once the grid has picked a segment up, it is no longer overdue.
    """
    is_critical = _is_critical(study)
    usable = study.window(scenario).usable
    overdue = {}
    for segment in due_segments(study, scenario):
        critical_on = on[is_critical & (study.demand.load_segments == segment)]
        some_is_off = (critical_on < 1).any(axis=0) & usable[segment]
        overdue[segment] = some_is_off[study.time.due_step :]
    return overdue


def late_segments(study: Study, scenario: Scenario, on: np.ndarray) -> list[int]:
    """Return the segments whose critical load is off in some step after the deadline."""
    return [segment for segment, is_overdue in overdue_steps(study, scenario, on).items() if is_overdue.any()]


def shedding_violations(
    study: Study, scenario: Scenario, status: np.ndarray, segments: np.ndarray, initially_on: np.ndarray
) -> np.ndarray:
    """Mark the pick-ups after which a load is shed too soon, or once too often.

    Going off in the first step or at a handover to the grid is no shedding.

    Args:
        status: Whether each of some loads, blocks or segments is on in each step: (rows, steps).
        segments: The segment of each row.
        initially_on: Whether each row is on before the first step.

    Returns:
        A mask like `status` that is True in the step of each such pick-up, or in step 0 if the load was on already.
    """
    is_shed = previous_step(status) & ~status & ~study.window(scenario).hands_over[segments]
    comes_on = rising_edges(status, initially_on)
    violations = np.zeros(status.shape, bool)
    for row, t in np.argwhere(is_shed).tolist():
        pickup_steps = np.flatnonzero(comes_on[row, :t])
        was_picked_up = len(pickup_steps) > 0
        on_since = pickup_steps[-1] if was_picked_up else 0
        too_soon = was_picked_up and t - on_since < study.time.min_on_steps
        if too_soon or is_shed[row, : t + 1].sum() > study.time.max_sheds:
            violations[row, on_since] = True
    return violations


def drops_critical_load(study: Study, scenario: Scenario, on: np.ndarray) -> bool:
    """Return whether critical load goes off before its handover, after an island has picked up other load."""
    demand = study.demand
    is_critical = _is_critical(study)
    is_shed = (previous_step(on) > on) & ~study.window(scenario).hands_over[demand.load_segments]
    other_loads = [load for load in demand.switched_loads if not is_critical[load]]
    other_has_been_on = np.logical_or.accumulate(on[other_loads].any(axis=0))
    return bool((is_shed[is_critical] & previous_step(other_has_been_on)).any())


def must_tie(study: Study, scenario: Scenario) -> bool:
    """Return whether the plan has to end with every island tied to the grid.

    Only the paper's rules ask for that, since under the field rules the timetable takes the islands over. There also
    has to be enough time: once the grid is back and all is repaired, each segment needs at most one step to join it.
    """
    settings = study.settings
    if settings.field_rules or not settings.require_grid_tie or not study.joinable:
        return False
    ready_min = max(scenario.outage_min, study.damage_of(scenario).all_repaired_min)
    steps_left = study.n_steps - 1 - study.time.first_step_from(ready_min)
    return steps_left >= len(study.feeder.segments) - len(study.topology.grid_segments)


def ends_tied(study: Study, scenario: Scenario, switching: Switching) -> bool:
    """Return whether every island is tied to the grid in the last step, or does not have to be."""
    if not must_tie(study, scenario):
        return True
    # Islands are trees, so each has one link fewer than it has segments.
    n_islands = switching.live[:, -1].sum() - switching.closed[:, -1].sum()
    n_live_grids = switching.live[study.topology.grid_segments, -1].sum()
    return bool(n_islands == n_live_grids)


def _is_critical(study: Study) -> np.ndarray:
    return np.array([load.critical for load in study.feeder.loads])
