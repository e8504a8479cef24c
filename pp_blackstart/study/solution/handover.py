"""Lay the grid's timetable over what the islands do, which gives the switching of the whole outage."""

from dataclasses import replace

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, previous_step, rising_edges
from pp_blackstart.study.study import Study


def overlay_timetable(study: Study, scenario: Scenario, islands: Schedule) -> Schedule:
    """Return the islands' schedule with the segments, links and loads added that the grid supplies.

    It has no flows or voltages for those yet. A load that an island carries when the grid arrives stays on, even where
    the timetable would pick it up later.
    """
    on_grid, closed_by_grid = _grid_switching(study, scenario, islands)
    demand = study.demand

    grid_arrives = rising_edges(on_grid)[demand.load_segments]
    was_on = previous_step(islands.on, demand.initially_on)
    taken_over = np.maximum.accumulate(was_on * grid_arrives, axis=1)

    pickup_steps = study.time.step_showing(scenario, study.timetables[scenario.name].load_min)
    picked_up = np.arange(study.n_steps) >= pickup_steps[:, None]
    picked_up[demand.unswitched_loads] = on_grid[demand.load_segments[demand.unswitched_loads]]

    on = np.maximum(islands.on, np.maximum(taken_over, picked_up))
    return replace(islands, live=islands.live | on_grid, fed=islands.fed | closed_by_grid, on=on)


def _grid_switching(study: Study, scenario: Scenario, islands: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each segment is on the grid in each step, and whether the grid has each link closed."""
    on_grid = np.zeros(islands.live.shape, bool)
    closed = np.zeros(islands.fed.shape, bool)
    arrival_steps: dict[int, int] = {}
    for pickup in study.timetables[scenario.name].pickups:
        t = int(study.time.step_showing(scenario, pickup.minute))
        if pickup.link is not None and pickup.opens is None:
            # A segment that an island has joined to its parent goes onto the grid together with that parent.
            parent_step = arrival_steps[study.topology.other_end(pickup.link, pickup.segment)]
            parent_is_sooner = parent_step < min(t, study.n_steps)
            if parent_is_sooner and _is_handed_over_with_parent(islands, pickup.link, pickup.segment, parent_step):
                t = parent_step
        arrival_steps.setdefault(pickup.segment, t)
        on_grid[pickup.segment, t:] = True
        if pickup.link is not None:
            closed[pickup.link, t:] = True
        if pickup.opens is not None:
            closed[pickup.opens, t:] = False
    return on_grid, closed


def _is_handed_over_with_parent(islands: Schedule, link: int, segment: int, t: int) -> bool:
    """Return whether an island has the link to the parent closed until step `t`, and none has the segment from then."""
    was_closed = previous_step(islands.closed, islands.initial.closed)[link, t]
    return bool(was_closed and not islands.live[segment, t:].any())
