"""Step response of a virtual synchronous generator with a droop governor."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Controller:
    """Frequency controller of a grid-forming battery, in per unit of its rating and of nominal frequency.

    A power step changes the frequency by (1 + sT) / (2HT s^2 + (2H + DT) s + D + K).
    """

    inertia_s: float
    damping_pu: float
    droop_gain_pu: float
    pll_s: float

    @property
    def stiffness_pu(self) -> float:
        """Steady power for each unit of frequency deviation."""
        return self.damping_pu + self.droop_gain_pu

    def rocof_hz_per_s(self, step_pu: float, f_hz: float) -> float:
        """Steepest rate of change of frequency after a load step. It comes at the first instant."""
        return -f_hz * step_pu / (2 * self.inertia_s)

    def steady_drop_hz(self, step_pu: float, f_hz: float) -> float:
        """How far below its former value the frequency settles after a load step."""
        return f_hz * step_pu / self.stiffness_pu

    def nadir(self) -> tuple[float, float]:
        """Time of the nadir in seconds, and its overshoot as a share of the steady drop.

        A response without a peak has its nadir at infinity and no overshoot.
        """
        lag = self.pll_s
        natural_squared = self.stiffness_pu / (2 * self.inertia_s * lag)
        decay = (2 * self.inertia_s + self.damping_pu * lag) / (4 * self.inertia_s * lag)
        spread_squared = decay**2 - natural_squared
        lead = decay * lag - 1
        if spread_squared < 0:
            ringing = math.sqrt(-spread_squared)
            # atan2 gives the first positive peak; a plain arctangent can give a negative time.
            time_s = math.atan2(ringing * lag, lead) / ringing
        else:
            # With real poles there is a peak only if the zero, at 1 / lag, is slower than both of them.
            spread = math.sqrt(spread_squared)
            if lead <= spread * lag:
                return math.inf, 0.0
            time_s = math.atanh(spread * lag / lead) / spread if spread else lag / lead
        amplitude_squared = 1 - 2 * decay * lag + natural_squared * lag**2
        return time_s, math.sqrt(max(amplitude_squared, 0.0)) * math.exp(-decay * time_s)
