"""The study's steps: in which one something happens, and for how long each counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_blackstart.physics.timing import cooling_by_step, steps_until
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.settings import Settings

DAY_MIN = 1440.0


def is_whole_days(length: int, step_min: float) -> bool:
    return math.isclose(length * step_min / DAY_MIN, round(length * step_min / DAY_MIN))


def profile_at(profile: float | Sequence[float], steps: np.ndarray, step_min: float) -> np.ndarray:
    """Its values in these steps of the outage. A profile of whole days repeats, and any other keeps its last value."""
    values = np.atleast_1d(np.asarray(profile, float))
    return values[steps % len(values) if is_whole_days(len(values), step_min) else np.minimum(steps, len(values) - 1)]


@dataclass(frozen=True, eq=False)
class Timeline:
    """Its step 0 is the outage's step `first`, and begins at `now`. Minutes count from the outage's start."""

    settings: Settings
    n_steps: int
    first_step: int = 0
    start_min: float = 0.0

    @property
    def end_step(self) -> int:
        """The outage's steps until the end of the horizon."""
        return self.first_step + self.n_steps

    @property
    def step_edges_min(self) -> np.ndarray:
        """When each step begins, and when the last ends."""
        return np.maximum(self.settings.step_min * np.arange(self.first_step, self.end_step + 1.0), self.start_min)

    @property
    def step_h(self) -> float:
        return self.settings.step_min / 60

    @property
    def pv_delay_steps(self) -> int:
        """The steps for which a segment is live before its PV and storage reconnect."""
        return steps_until(self.settings.pv_delay_min, self.settings.step_min)

    @property
    def due_step(self) -> int | None:
        """The step in which critical load has to be on."""
        within = self.settings.critical_within_min
        return None if within is None else min(int(within / self.settings.step_min + 1e-9), self.n_steps - 1)

    def grid_return_step(self, scenario: Scenario) -> int:
        """The first step in which the grid is live. It may lie beyond the horizon."""
        return self._steps_until(scenario.outage_min)

    def first_step_from(self, minute: float) -> int:
        """The first step that starts at or after this minute, or the number of steps."""
        return self._steps_until(min(minute, self.end_step * self.settings.step_min))

    def step_showing(self, scenario: Scenario, minutes: np.ndarray | float) -> np.ndarray:
        """The step that shows what the grid does at each of these minutes. It is the number of steps for a later one.

        The first step after the grid's return, or after a repair, begins at that very minute.
        """
        edges = self.step_edges_min
        for minute in (scenario.outage_min, *filter(None, scenario.damage.values())):
            if self.start_min < minute <= edges[-1]:
                edges[self.first_step_from(minute)] = min(minute, edges[self.first_step_from(minute)])
        return np.searchsorted(edges[1:], np.asarray(minutes) + 1e-9, "right")

    def _steps_until(self, minute: float) -> int:
        return max(0, steps_until(minute, self.settings.step_min) - self.first_step) if minute > self.start_min else 0

    def counted_hours(self, scenario: Scenario) -> np.ndarray:
        """For how long each step's load counts as served or unserved."""
        return np.diff(self.edges_min(scenario)) / 60

    def edges_min(self, scenario: Scenario) -> np.ndarray:
        """Under the field rules the step of the grid's return begins at that very minute, so nothing is rounded."""
        edges, back = self.step_edges_min, self.grid_return_step(scenario)
        if self.settings.field_rules and back < self.n_steps:
            edges[back] = np.clip(scenario.outage_min, self.start_min, edges[back])
        return edges

    @property
    def always_full_surge(self) -> bool:
        """Whether every pick-up has the full surge, however short the load was dark."""
        return not (self.settings.field_rules and self.settings.cold_load_time_min)

    def cooling(self, scenario: Scenario) -> np.ndarray:
        return cooling_by_step(
            self.edges_min(scenario), 0 if self.always_full_surge else self.settings.cold_load_time_min
        )

    @property
    def first_start_min(self) -> float:
        """After a blackout, the time to open the switches and then to start a source."""
        return 2 * self.settings.switching_min if self.settings.field_rules and not self.start_min else 0.0

    @property
    def first_start_step(self) -> int:
        """The step in which that minute lies."""
        return min(int(self.first_start_min / self.settings.step_min + 1e-9), self.n_steps)

    @property
    def min_on_steps(self) -> int:
        """The steps for which a load stays on once an island has taken it, unless the grid comes sooner."""
        return max(1, steps_until(self.settings.min_on_min, self.settings.step_min)) if self.settings.field_rules else 1

    @property
    def max_sheds(self) -> int:
        """How often a load may go off in the whole horizon. The first step and a handover do not count."""
        days = math.ceil(round(self.end_step * self.settings.step_min / DAY_MIN, 9))
        return self.settings.max_sheds_per_day * days if self.settings.field_rules else 0
