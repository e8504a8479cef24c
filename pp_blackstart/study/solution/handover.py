"""Lay the grid's timetable over what the islands do, which gives the switching of the whole outage."""

from dataclasses import replace

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, previous_step
from pp_blackstart.study.study import Study


def overlay_timetable(study: Study, scenario: Scenario, islands: Schedule) -> Schedule:
    """The islands' schedule with the segments, links and loads that the grid supplies. It has no flows for those yet.

    What an island carries when the grid arrives stays on, even where its own turn is later.
    """
    timetable, time, steps = study.timetables[scenario.name], study.time, np.arange(study.n_steps)
    on_grid, closed = np.zeros(islands.live.shape, bool), np.zeros(islands.fed.shape, bool)
    first_steps: dict[int, int] = {}
    for turn in timetable.pickups:
        step = int(time.step_showing(scenario, turn.minute))
        if turn.link is not None and turn.opens is None:
            arrival = first_steps[study.topology.other_end(turn.link, turn.segment)]
            if arrival < min(step, study.n_steps) and _is_let_go(islands, turn.link, turn.segment, arrival):
                step = arrival
        first_steps.setdefault(turn.segment, step)
        on_grid[turn.segment, step:] = True
        if turn.link is not None:
            closed[turn.link, step:] = True
        if turn.opens is not None:
            closed[turn.opens, step:] = False

    homes, earlier_on = study.demand.load_segments, previous_step(islands.on, study.demand.initially_on)
    arriving = on_grid & ~previous_step(on_grid)
    carried = np.maximum.accumulate(earlier_on * arriving[homes], axis=1)
    returned = steps >= time.step_showing(scenario, timetable.load_min)[:, None]
    returned[study.demand.unswitched_loads] = on_grid[homes[study.demand.unswitched_loads]]
    on = np.maximum(islands.on, np.maximum(carried, returned))
    return replace(islands, live=islands.live | on_grid, fed=islands.fed | closed, on=on)


def _is_let_go(islands: Schedule, link: int, segment: int, step: int) -> bool:
    """Whether an island feeds the segment through this link until the step, and none has it afterwards."""
    was_closed = previous_step(islands.closed, islands.initial.closed)[link, step]
    return bool(was_closed and not islands.live[segment, step:].any())
