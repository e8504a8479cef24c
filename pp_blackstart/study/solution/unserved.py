"""For how long each load is dark in an outage, and the energy that it misses. Both count to the outage's end."""

from typing import NamedTuple

import numpy as np

from pp_blackstart.study.feeder import Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.handover import overlay_timetable
from pp_blackstart.study.solution.operations import operations
from pp_blackstart.study.solution.schedule import Schedule, Solution
from pp_blackstart.study.study import Study


class UnservedLoad(NamedTuple):
    """By load. One that is on in part counts with the share that is dark."""

    dark_min: np.ndarray
    unserved_mwh: np.ndarray
    within_horizon_mwh: np.ndarray


def unserved_load(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> UnservedLoad:
    """Beyond the plan's horizon no island runs, and each load waits for the grid."""
    timetable, horizon_min = study.timetables[scenario.name], study.time.step_edges_min[-1]
    until_min = timetable.dark_until(timetable.load_min)
    if study.follows_timetable:
        edges_min, dark = _dark_shares(study, design, scenario, schedule)
        # An interruption on the way back to normal comes after the load's first turn.
        counted_min = np.where(
            study.time.step_showing(scenario, timetable.load_min) < study.n_steps, horizon_min, until_min
        )
    else:
        # The paper's rules bring the grid back more slowly than a utility does, so only their islands count.
        edges_min, dark = (
            study.time.step_edges_min,
            1 - schedule.on * ~schedule.tied_to_grid(study)[study.demand.load_segments],
        )
        counted_min = until_min
    counted = np.minimum(np.append(edges_min, max(horizon_min, until_min.max())), counted_min[:, None])
    dark_min, dark_mwh = np.diff(counted), np.diff(study.demand.energy_until(scenario, counted))
    within_mwh = (dark * np.diff(study.demand.energy_until(scenario, np.tile(edges_min, (len(dark), 1))))).sum(axis=1)
    dark = np.column_stack([dark, np.ones(len(dark))])
    return UnservedLoad((dark * dark_min).sum(axis=1), (dark * dark_mwh).sum(axis=1), within_mwh)


def beyond_horizon_mwh(study: Study, scenario: Scenario) -> np.ndarray:
    """The energy that each load misses after the plan's last step."""
    timetable, horizon_min = study.timetables[scenario.name], study.time.step_edges_min[-1]
    minutes = np.maximum(np.outer(timetable.dark_until(timetable.load_min), [0, 1]), horizon_min)
    return np.diff(study.demand.energy_until(scenario, minutes))[:, 0]


def baseline_unserved_load(study: Study, without: Solution) -> list[UnservedLoad]:
    """For each scenario, from the search's plan with nothing bought."""
    found = []
    for scenario, islands in zip(study.scenarios, without.schedules, strict=True):
        schedule = overlay_timetable(study, scenario, islands) if study.follows_timetable else islands
        found.append(unserved_load(study, without.design, scenario, schedule))
    return found


def _dark_shares(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """The minutes at which something is switched, and the share of each load that is dark between each two."""
    demand, horizon_min = study.demand, study.time.step_edges_min[-1]
    connected, live = demand.initially_on.copy(), study.initial_state.live
    connected[demand.unswitched_loads] = 1.0
    edges_min, shares = [study.time.start_min], []
    for operation in operations(study, design, scenario, schedule):
        if edges_min[-1] < operation.minute < horizon_min:
            edges_min.append(operation.minute)
            shares.append(1 - connected * np.isin(demand.load_segments, list(live)))
        if operation.minute >= horizon_min:
            break
        live = operation.live
        if operation.verb in ("pick up", "shed"):
            connected[operation.position] += operation.share if operation.verb == "pick up" else -operation.share
    shares.append(1 - connected * np.isin(demand.load_segments, list(live)))
    return np.array([*edges_min, horizon_min]), np.array(shares).round(12).T
