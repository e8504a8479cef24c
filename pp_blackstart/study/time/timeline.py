"""The study's steps: in which one something happens, and for how long each counts.

Minutes count from the outage's start. So do the "steps of the outage", by which profiles are indexed. All other steps
count from the plan's beginning, which is later than the outage's start if the plan is made by `replan`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_blackstart.physics.timing import cooling_by_step, steps_until
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.settings import Settings

DAY_MIN = 1440.0
# A margin for round-off, so that a minute on the edge between two steps falls into the later one.
_ROUND_OFF = 1e-9


def whole_steps(minutes: float, step_min: float) -> int:
    """Return how many whole steps fit into so many minutes. That is also the step in which that minute lies."""
    return int(minutes / step_min + _ROUND_OFF)


def is_whole_days(n_steps: int, step_min: float) -> bool:
    """Return whether so many steps make a whole number of days."""
    days = n_steps * step_min / DAY_MIN
    return math.isclose(days, round(days))


def profile_at(profile: float | Sequence[float], steps: np.ndarray, step_min: float) -> np.ndarray:
    """Return a profile's values in these steps of the outage.

    Beyond its end, a profile of whole days repeats, and any other keeps its last value.
    """
    values = np.atleast_1d(np.asarray(profile, float))
    if is_whole_days(len(values), step_min):
        return values[steps % len(values)]
    return values[np.minimum(steps, len(values) - 1)]


@dataclass(frozen=True, eq=False)
class Timeline:
    """The plan's steps, and the settings' times as numbers of steps.

    Attributes:
        n_steps: The number of the plan's steps.
        first_step: The step of the outage that is the plan's step 0.
        start_min: The minute at which the plan begins. It may lie inside that step.
    """

    settings: Settings
    n_steps: int
    first_step: int = 0
    start_min: float = 0.0

    @property
    def end_step(self) -> int:
        """The number of steps from the outage's start to the end of the horizon."""
        return self.first_step + self.n_steps

    @property
    def step_h(self) -> float:
        """The length of a step in hours."""
        return self.settings.step_min / 60

    @property
    def step_edges_min(self) -> np.ndarray:
        """The minute at which each step begins, and then that at which the last ends. It is a new array each time."""
        edges_min = self.settings.step_min * np.arange(self.first_step, self.end_step + 1.0)
        return np.maximum(edges_min, self.start_min)

    def edges_min(self, scenario: Scenario) -> np.ndarray:
        """Return the `step_edges_min` by which a scenario's load is counted.

        Under the field rules the step of the grid's return begins at that very minute, so the outage is not rounded.
        """
        edges_min = self.step_edges_min
        return_step = self.grid_return_step(scenario)
        if self.settings.field_rules and return_step < self.n_steps:
            edges_min[return_step] = np.clip(scenario.outage_min, self.start_min, edges_min[return_step])
        return edges_min

    def counted_hours(self, scenario: Scenario) -> np.ndarray:
        """Return for how long each step's load counts as served or unserved."""
        return np.diff(self.edges_min(scenario)) / 60

    def grid_return_step(self, scenario: Scenario) -> int:
        """Return the first step in which the grid is live. It may lie beyond the horizon."""
        return self._steps_until(scenario.outage_min)

    def first_step_from(self, minute: float) -> int:
        """Return the first step that starts at or after this minute, or `n_steps` if there is none."""
        horizon_min = self.end_step * self.settings.step_min
        return self._steps_until(min(minute, horizon_min))

    def _steps_until(self, minute: float) -> int:
        """Return the first step that starts at or after this minute, even if it lies beyond the horizon."""
        if minute > self.start_min:
            return max(0, steps_until(minute, self.settings.step_min) - self.first_step)
        return 0

    def step_showing(self, scenario: Scenario, minutes: np.ndarray | float) -> np.ndarray:
        """Return the step that shows what the grid does at each of these minutes, or `n_steps` beyond the horizon.

        That is the step in which the minute lies, except that the first step after the grid's return or after a repair
        begins at the very minute of that event.
        """
        edges_min = self.step_edges_min
        repairs_min = [minute for minute in scenario.damage.values() if minute]
        for event_min in (scenario.outage_min, *repairs_min):
            if self.start_min < event_min <= edges_min[-1]:
                t = self.first_step_from(event_min)
                edges_min[t] = min(event_min, edges_min[t])
        step_ends_min = edges_min[1:]
        return np.searchsorted(step_ends_min, np.asarray(minutes) + _ROUND_OFF, side="right")

    @property
    def always_full_surge(self) -> bool:
        """Whether every pick-up has the full surge, however briefly the load was dark."""
        return not (self.settings.field_rules and self.settings.cold_load_time_min)

    @property
    def cooling_time_min(self) -> float:
        """The time constant with which a dark load gets cold. It is 0 if that happens at once."""
        return 0 if self.always_full_surge else self.settings.cold_load_time_min

    def cooling(self, scenario: Scenario) -> np.ndarray:
        """Return for each step the share of its remaining way to the full surge that a dark load goes."""
        return cooling_by_step(self.edges_min(scenario), self.cooling_time_min)

    @property
    def first_start_min(self) -> float:
        """The time until the first source can run. After a blackout the switches open first, and then it starts."""
        if self.settings.field_rules and self.start_min == 0:
            return 2 * self.settings.switching_min
        return 0.0

    @property
    def first_start_step(self) -> int:
        """The step in which `first_start_min` lies, or `n_steps` if that is beyond the horizon."""
        return min(whole_steps(self.first_start_min, self.settings.step_min), self.n_steps)

    @property
    def pv_delay_steps(self) -> int:
        """The steps for which a segment is live before its PV and storage reconnect."""
        return steps_until(self.settings.pv_delay_min, self.settings.step_min)

    @property
    def due_step(self) -> int | None:
        """The step from which critical load has to be on, or None if it has no deadline."""
        deadline_min = self.settings.critical_within_min
        if deadline_min is None:
            return None
        return min(whole_steps(deadline_min, self.settings.step_min), self.n_steps - 1)

    @property
    def min_on_steps(self) -> int:
        """The steps for which a load stays on once an island has picked it up, unless the grid comes sooner."""
        if not self.settings.field_rules:
            return 1
        return max(1, steps_until(self.settings.min_on_min, self.settings.step_min))

    @property
    def max_sheds(self) -> int:
        """How often a load may go off in the whole horizon. The first step and a handover to the grid do not count."""
        if not self.settings.field_rules:
            return 0
        days_begun = steps_until(self.end_step * self.settings.step_min, step_min=DAY_MIN)
        return self.settings.max_sheds_per_day * days_begun
