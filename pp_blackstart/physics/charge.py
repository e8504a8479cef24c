"""What active power takes out of a store."""

import numpy as np


def loss_factors(efficiency: float) -> tuple[float, float]:
    """The loss is the larger of these multiples of the power that is delivered, which is negative while charging."""
    return 1 / efficiency - 1, efficiency - 1


def used_mwh(p_mw: np.ndarray, efficiency: float, hours: np.ndarray | float) -> np.ndarray:
    """The energy that has left the store by the end of each step, where the steps last so many hours."""
    return (hours * (p_mw + np.maximum(*(factor * p_mw for factor in loss_factors(efficiency))))).cumsum(axis=-1)
