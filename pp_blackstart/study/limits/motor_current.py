"""The limit on a motor's starting current: an island's sources have to give it on top of all other load.

Currents are counted as MVA at nominal voltage. The rule is |other load + locked-rotor power| <= the sources' limit.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.motor_start import LOCKED_COS_PHI
from pp_blackstart.study.design import Battery
from pp_blackstart.study.transients.events import MotorStart
from pp_blackstart.study.transients.stress import TransientCalculator, total_complex_power

# The complex power of a standing rotor, for each MVA that it draws.
_LOCKED_ROTOR = complex(LOCKED_COS_PHI, math.sqrt(1 - LOCKED_COS_PHI**2))


class StartingCurrent(NamedTuple):
    """Both sides of the rule in one start.

    Attributes:
        other_load_mva: What the sources give beside the starting motors.
        locked_mva: What those motors draw while their rotors stand still.
        limit_mva: What the sources together can give for some seconds.
    """

    other_load_mva: complex
    locked_mva: float
    limit_mva: float

    @property
    def power_mva(self) -> complex:
        """The complex power that the sources have to give for the seconds of the start."""
        return self.other_load_mva + self.locked_mva * _LOCKED_ROTOR

    @property
    def excess_mva(self) -> float:
        """By how much the start passes the limit. The rule holds if this is 0 or less."""
        return abs(self.power_mva) - self.limit_mva

    def with_sources(self, calculator: TransientCalculator, sources: Sequence[Battery]) -> "StartingCurrent":
        """Return the same start with other sources."""
        limits_mva = current_limits_pu(calculator, sources) * [source.sn_mva for source in sources]
        return self._replace(limit_mva=float(limits_mva.sum()))


def starting_current(
    calculator: TransientCalculator,
    start: MotorStart,
    sources: Sequence[Battery],
    output_mva: complex,
    load_multipliers: np.ndarray,
) -> StartingCurrent:
    """Return the current of a start, in a step in which the sources give `output_mva` once the motors run.

    All other load of the step counts, since it may have come on first. `load_multipliers` has one for each load.
    """
    motors, loads = calculator.motors_of(start), calculator.feeder.loads
    running_mva = sum(total_complex_power(loads[motor.load].power) * load_multipliers[motor.load] for motor in motors)
    locked_mva = sum(map(calculator.locked_mva, motors))
    return StartingCurrent(output_mva - running_mva, locked_mva, limit_mva=0.0).with_sources(calculator, sources)


class CurrentTangent(NamedTuple):
    """The rule's linear form: the part of the power that points in one direction stays within the limit.

    The rule holds if that is so in every direction.

    Attributes:
        angle: The direction in the plane of P and Q, in radians.
    """

    angle: float

    def along(self, power_mva: complex) -> float:
        """Return the part of a complex power that points in this direction."""
        return (power_mva * cmath.exp(-1j * self.angle)).real

    @property
    def by_output(self) -> np.ndarray:
        """The factors that give that part from a source's P and Q on each phase."""
        return np.repeat([self.along(1), self.along(1j)], 3)


def current_limits_pu(calculator: TransientCalculator, sources: Sequence[Battery]) -> np.ndarray:
    """Return the factors that give the limit from the sources' ratings."""
    return np.array([calculator.nameplate_of(source).current_limit_pu for source in sources])
