"""The step response of a virtual synchronous generator with a droop governor."""

import math
from dataclasses import dataclass
from typing import NamedTuple


class Nadir(NamedTuple):
    """The lowest point of the frequency after a load step.

    Attributes:
        time_s: How long after the step it comes. It is infinite if the frequency settles without overshoot.
        overshoot: How far it lies below the final frequency, as a share of the steady drop.
    """

    time_s: float
    overshoot: float


@dataclass(frozen=True)
class Controller:
    """The frequency controller of a grid-forming source, in per unit of its rating and of nominal frequency.

    A power step changes the frequency by (1 + sT) / (2HT s^2 + (2H + DT) s + D + K).

    Attributes:
        inertia_s: The inertia constant H.
        damping_pu: The damping D.
        droop_gain_pu: The governor's gain K, which is the inverse of its droop.
        pll_s: The lag T with which the governor sees the frequency.
    """

    inertia_s: float
    damping_pu: float
    droop_gain_pu: float
    pll_s: float

    @property
    def stiffness_pu(self) -> float:
        """The steady power for each unit of frequency deviation, which is D + K."""
        return self.damping_pu + self.droop_gain_pu

    def rocof_hz_per_s(self, step_pu: float, f_hz: float) -> float:
        """Return the steepest rate of change of frequency after a load step. It comes at the first instant."""
        return -f_hz * step_pu / (2 * self.inertia_s)

    def steady_drop_hz(self, step_pu: float, f_hz: float) -> float:
        """Return how far below its former value the frequency settles after a load step."""
        return f_hz * step_pu / self.stiffness_pu

    def nadir(self) -> Nadir:
        """Return the time and the overshoot of the step response's first peak."""
        lag = self.pll_s
        # The poles are at -decay ± sqrt(discriminant), and the zero is at -1 / lag.
        natural_squared = self.stiffness_pu / (2 * self.inertia_s * lag)
        decay = (2 * self.inertia_s + self.damping_pu * lag) / (4 * self.inertia_s * lag)
        discriminant = decay**2 - natural_squared
        lead = decay * lag - 1
        if discriminant < 0:
            ringing = math.sqrt(-discriminant)
            # atan2 gives the first positive peak; a plain arctangent can give a negative time.
            time_s = math.atan2(ringing * lag, lead) / ringing
        else:
            # With real poles there is a peak only if the zero is slower than both of them.
            spread = math.sqrt(discriminant)
            if lead <= spread * lag:
                return Nadir(time_s=math.inf, overshoot=0.0)
            is_critically_damped = spread == 0
            time_s = lag / lead if is_critically_damped else math.atanh(spread * lag / lead) / spread
        amplitude_squared = 1 - 2 * decay * lag + natural_squared * lag**2
        overshoot = math.sqrt(max(amplitude_squared, 0.0)) * math.exp(-decay * time_s)
        return Nadir(time_s, overshoot)
