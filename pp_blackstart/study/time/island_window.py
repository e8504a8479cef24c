"""The time that the grid's timetable leaves to the islands. For each segment it ends with the handover to the grid."""

from dataclasses import dataclass

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.time.grid_timetable import Timetable
from pp_blackstart.study.time.timeline import Timeline


@dataclass(frozen=True, eq=False)
class IslandWindow:
    """The time in which the search plans one scenario. Each array but the first has the shape (segments, steps).

    Attributes:
        edges_min: When the islands begin each step, and end the last. They wait while the grid closes its switches.
        usable: Whether the search may have the segment live in the step.
        hands_over: Whether the grid reaches the segment in this step, or one through which it will get there.
        served_h: For how long the segment's load counts as served in the step.
        running_h: For how long a source or a store in the segment gives its power in the step.
    """

    edges_min: np.ndarray
    usable: np.ndarray
    hands_over: np.ndarray
    served_h: np.ndarray
    running_h: np.ndarray


def whole_horizon_window(time: Timeline, scenario: Scenario, n_segments: int) -> IslandWindow:
    """Return the window of a search that plans the grid's return too, and so has every step and no handover."""
    shape = n_segments, time.n_steps
    return IslandWindow(
        edges_min=time.step_edges_min,
        usable=np.ones(shape, bool),
        hands_over=np.zeros(shape, bool),
        served_h=np.full(shape, time.counted_hours(scenario)),
        running_h=np.full(shape, time.step_h),
    )


def window_until_handover(
    time: Timeline, scenario: Scenario, timetable: Timetable, parents: dict[int, int]
) -> IslandWindow:
    """Return the window that ends for each segment when the grid picks it up.

    `parents` has for each segment the one from which the grid reaches it, in the order of the timetable.
    """
    steps = np.arange(time.n_steps)
    handover_min = timetable.dark_until(timetable.segment_min)
    handover_steps = time.step_showing(scenario, handover_min)
    usable = steps < handover_steps[:, None]

    edges_min = _island_edges_min(time, handover_min, handover_steps)
    hours = np.diff(np.minimum(edges_min, handover_min[:, None])) / 60

    hands_over = steps == handover_steps[:, None]
    for segment, parent in parents.items():
        hands_over[segment] |= hands_over[parent] & usable[segment]
    return IslandWindow(edges_min, usable, hands_over, served_h=hours * usable, running_h=hours * usable)


def _island_edges_min(time: Timeline, handover_min: np.ndarray, handover_steps: np.ndarray) -> np.ndarray:
    """Return the steps' edges for the islands.

    Their first step begins once a source can run. A later step with handovers begins at the last of those.
    """
    edges_min = time.step_edges_min
    for t in np.unique(handover_steps).tolist():
        if 0 < t < time.n_steps:
            edges_min[t] = handover_min[handover_steps == t].max()
    edges_min[0] += time.first_start_min
    return np.maximum.accumulate(edges_min)
