"""What restored load is worth and what switching off costs, in the objective's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_blackstart.study.feeder import Feeder, Injection
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.switchable import is_switchable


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

    @property
    def per_shed(self) -> np.ndarray:
        """What it costs to switch each load off."""
        return self.per_hour * self.settings.operation_cost_min / 60

    @cached_property
    def per_interruption(self) -> np.ndarray:
        """What it costs on top of `per_shed` to switch each load off before the grid picks it up.

        Only a load that has a switch and is not critical pays it. If critical load did, an island would rather start
        late than run out early, and would wait beside a dark hospital.
        """
        pays = np.array([is_switchable(load, self.settings) and not load.critical for load in self.feeder.loads])
        return self.per_hour * pays * self.settings.interruption_cost_min / 60

    @property
    def per_operation(self) -> float:
        """What it costs to open a switch or to stop a source: as much as to shed a hundredth of all load."""
        return float(self.per_shed.sum()) / 100
