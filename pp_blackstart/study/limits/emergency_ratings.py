"""By how much the field rules let a branch pass its rating during a cold-load surge."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.limits.element_limits import SURGE_ALLOWANCE, emergency_rating
from pp_blackstart.study.settings.settings import Settings


@dataclass(frozen=True, eq=False)
class OverloadAllowance:
    """A branch's permitted overload, which grows with the feeder's surge until it reaches the emergency rating.

    The feeder's surge is the sum over all loads of their extra MVA on their heaviest phase. A branch is known by its
    position in `Feeder.branches`.
    """

    feeder: Feeder
    settings: Settings

    @cached_property
    def heaviest_phase_mva(self) -> np.ndarray:
        """Each load's MVA on its heaviest phase. Times its extra share, that is what it adds to the feeder's surge."""
        powers = np.array([load.power for load in self.feeder.loads])
        as_one_step = powers[:, :, None]
        return required_phase_mva(as_one_step)[:, 0]

    @cached_property
    def emergency_factors(self) -> np.ndarray:
        """For each branch, the highest multiple of its rating that it may carry during a surge."""
        return np.array([emergency_rating(branch, self.feeder, self.settings) for branch in self.feeder.branches])

    @cached_property
    def overload_per_surge_mva(self) -> np.ndarray:
        """For each branch, the share of its rating by which one MVA of the feeder's surge lets it pass that rating."""
        return np.array([SURGE_ALLOWANCE / branch.phase_rating_mva.min() for branch in self.feeder.branches])

    def allowed_loading(self, branches: np.ndarray, surge_mva: np.ndarray) -> np.ndarray:
        """Return the multiple of its rating that each of these branches may carry in each step: (branches, steps)."""
        overload = np.outer(self.overload_per_surge_mva[branches], surge_mva)
        return np.minimum(self.emergency_factors[branches, None], 1 + overload)
