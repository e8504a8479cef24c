"""What load is worth and what equipment costs, in the objective's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_blackstart.feeder.types import Battery, Design, Feeder, Injection
from pp_blackstart.settings.types import Costs, Settings


@dataclass(frozen=True, eq=False)
class Worth:
    feeder: Feeder
    settings: Settings
    existing: Design

    def weight(self, load: Injection) -> float:
        """What a restored MWh of this load is worth."""
        return self.settings.weight(load.critical, load.voll_per_kwh)

    @cached_property
    def per_hour(self) -> np.ndarray:
        """What an hour of each load is worth at a multiplier of 1."""
        return np.array([self.weight(load) * load.mw for load in self.feeder.loads])

    @cached_property
    def most_per_mwh(self) -> float:
        """What a MWh of the best load is worth."""
        return max(self.weight(load) for load in self.feeder.loads)

    @property
    def per_shed(self) -> np.ndarray:
        """What it costs to switch each load off."""
        return self.per_hour * self.settings.operation_cost_min / 60

    @property
    def per_operation(self) -> float:
        """What it costs to open a switch or to stop a source: as much as to shed a hundredth of all load."""
        return float(self.per_shed.sum()) / 100

    def cost(self, design: Design) -> float:
        return _total(self.settings.costs, design.batteries, len(design.smart))

    def investment(self, design: Design) -> float:
        """The price of what is new, in the currency."""
        new = [battery for battery in design.batteries if battery.index is None]
        return 1000 * _total(self.settings.prices, new, len(set(design.smart).difference(self.existing.smart)))


def _total(costs: Costs, batteries: Sequence[Battery], n_smart: int) -> float:
    each = [costs.site + costs.mva * b.sn_mva + costs.mwh * b.max_e_mwh for b in batteries if not b.fuelled]
    return float(sum(each) + costs.ssw * n_smart)
