"""What restored load is worth and what switching off costs, in the objective's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_blackstart.study.feeder import Feeder, Injection
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.switchable import is_switchable

Flags = np.ndarray | bool


@dataclass(frozen=True, eq=False)
class Worth:
    """The objective's coefficients for the loads. Each array has one entry for each of the feeder's loads."""

    feeder: Feeder
    settings: Settings

    def weight(self, load: Injection) -> float:
        """Return what a restored MWh of this load is worth."""
        return self.settings.weight(load.critical, load.voll_per_kwh)

    @cached_property
    def per_hour(self) -> np.ndarray:
        """What an hour of each load is worth at a multiplier of 1."""
        return np.array([self.weight(load) * load.mw for load in self.feeder.loads])

    @cached_property
    def most_per_mwh(self) -> float:
        """What a MWh of the most valuable load is worth."""
        return max(self.weight(load) for load in self.feeder.loads)

    def shedding_min(self, *, has_switch: Flags, is_critical: Flags, hands_over: Flags) -> np.ndarray:
        """Return how many minutes of a load's worth it costs that the load goes off. The arguments broadcast.

        An interruption before the handover to the grid costs more, but only for a load that has a switch and is not
        critical. If critical load paid that, an island would rather start late than run out early, and would wait
        beside a dark hospital.
        """
        is_interruption = np.logical_and(has_switch, ~np.logical_or(is_critical, hands_over))
        return self.settings.operation_cost_min + np.where(is_interruption, self.settings.interruption_cost_min, 0)

    def per_shed(self, hands_over: Flags) -> np.ndarray:
        """Return what it costs that each load goes off, as (loads, steps). `hands_over` broadcasts to that shape."""
        minutes = self.shedding_min(has_switch=self._has_switch, is_critical=self._is_critical, hands_over=hands_over)
        return self.per_hour[:, None] * minutes / 60

    @cached_property
    def _has_switch(self) -> np.ndarray:
        return np.array([[is_switchable(load, self.settings)] for load in self.feeder.loads])

    @cached_property
    def _is_critical(self) -> np.ndarray:
        return np.array([[load.critical] for load in self.feeder.loads])

    @cached_property
    def per_operation(self) -> float:
        """What it costs to open a switch or to stop a source: as much as to shed a hundredth of all load."""
        return float(self.per_shed(hands_over=True).sum()) / 100
