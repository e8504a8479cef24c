"""From the squared voltages and the boosts of a linear program to the magnitudes and tap positions of a schedule.

`squared` has the shape (buses, 3, steps).
"""

import numpy as np

from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.power_flow.segment_flow import branch_gain

# A point that breaks limits can have any voltages. These floors keep their square roots real.
_LEAST_SQUARED_VOLTAGE, _LEAST_SQUARED_GAIN = 0.01, 0.1
# A tap position is rounded to so many digits, which takes off the noise of the square root.
_TAP_DIGITS = 10


def magnitudes(feeder: Feeder, squared: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return the voltages in per unit, with NaN where a phase is absent or its segment is not `live`."""
    has_voltage = feeder.has_phase[:, :, None] & live[feeder.bus_segments, None]
    return np.where(has_voltage, np.sqrt(squared.clip(min=_LEAST_SQUARED_VOLTAGE)), np.nan)


def tap_positions(feeder: Feeder, boosts: np.ndarray, squared: np.ndarray, is_live: np.ndarray) -> np.ndarray:
    """Return the position that gives each regulator its boost in each step. One that is not live stays as it is."""
    positions = np.zeros(is_live.shape)
    for regulator, (branch, tap) in enumerate(feeder.regulators):
        inlet = (branch_gain(branch) @ squared[branch.ends[0]])[list(tap.phases)].mean(axis=0)
        share = np.divide(boosts[regulator], inlet, out=np.zeros(inlet.shape), where=is_live[regulator])
        gain = np.sqrt((1 + share).clip(min=_LEAST_SQUARED_GAIN))
        positions[regulator] = tap.position_for(gain).round(_TAP_DIGITS)
    return positions
