"""The time that the grid's timetable leaves to the islands."""

from dataclasses import dataclass

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.time.grid_timetable import Timetable
from pp_blackstart.study.time.timeline import Timeline


@dataclass(frozen=True, eq=False)
class IslandWindow:
    """The time in which the search plans one scenario. Each array but the first has a row for each segment.

    Attributes:
        edges_min: When the islands begin each step, and end the last. They wait while the grid closes its switches.
        usable: Whether a segment may be live in a step.
        hands_over: Whether the grid reaches the segment in this step, or one through which it will get there.
        served_h: For how long the segment's load counts as served in a step.
        running_h: For how long a source or a store in the segment gives its power.
    """

    edges_min: np.ndarray
    usable: np.ndarray
    hands_over: np.ndarray
    served_h: np.ndarray
    running_h: np.ndarray


def whole_horizon_window(time: Timeline, scenario: Scenario, n_segments: int) -> IslandWindow:
    """The window of a search that plans the grid's return too."""
    ones = np.ones((n_segments, time.n_steps))
    return IslandWindow(
        time.step_edges_min, ones > 0, ones < 0, ones * time.counted_hours(scenario), ones * time.step_h
    )


def window_until_handover(
    time: Timeline, scenario: Scenario, timetable: Timetable, parents: dict[int, int]
) -> IslandWindow:
    """Each segment's window ends at its turn. `parents` has the segment from which the grid reaches each."""
    until_min, steps = timetable.dark_until(timetable.segment_min), np.arange(time.n_steps)
    last_steps = time.step_showing(scenario, until_min)
    edges_min = time.step_edges_min
    for step in np.unique(last_steps[last_steps > 0]).tolist():
        if step < time.n_steps:
            edges_min[step] = until_min[last_steps == step].max()
    edges_min[0] += time.first_start_min
    edges_min = np.maximum.accumulate(edges_min)
    hours = np.diff(np.minimum(edges_min, until_min[:, None])) / 60
    hands_over = steps == last_steps[:, None]
    for m, parent in parents.items():
        hands_over[m] |= hands_over[parent] & (steps < last_steps[m])
    usable = steps < last_steps[:, None]
    return IslandWindow(edges_min, usable, hands_over, hours * usable, hours * usable)
