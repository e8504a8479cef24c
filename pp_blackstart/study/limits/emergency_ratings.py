"""The voltage limits, and by how much the field rules let a branch pass its rating during a surge."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.limits.element_limits import SURGE_ALLOWANCE, emergency_rating, voltage_limits
from pp_blackstart.study.settings.settings import Settings


@dataclass(frozen=True, eq=False)
class OverloadAllowance:
    """A surge is measured in MVA on each load's heaviest phase, summed over the feeder."""

    feeder: Feeder
    settings: Settings

    @cached_property
    def heaviest_phase_mva(self) -> np.ndarray:
        """What each load adds to that measure, for each unit of its extra share."""
        return required_phase_mva(np.array([load.power for load in self.feeder.loads])[:, :, None])[:, 0]

    @cached_property
    def usual_pu(self) -> np.ndarray:
        return voltage_limits(self.feeder, self.settings)

    @cached_property
    def emergency_factors(self) -> np.ndarray:
        """For each branch, the multiple of its rating that it may carry during a surge."""
        return np.array([emergency_rating(branch, self.feeder, self.settings) for branch in self.feeder.branches])

    @cached_property
    def overload_per_surge_mva(self) -> np.ndarray:
        """For each branch, the share of its rating that one MVA of surge allows."""
        return np.array([SURGE_ALLOWANCE / branch.phase_rating_mva.min() for branch in self.feeder.branches])

    def allowed_loading(self, branches: np.ndarray, surge_mva: np.ndarray) -> np.ndarray:
        """The multiple of its rating that each may carry, as (branches, steps)."""
        return np.minimum(
            self.emergency_factors[branches, None], 1 + np.outer(self.overload_per_surge_mva[branches], surge_mva)
        )
