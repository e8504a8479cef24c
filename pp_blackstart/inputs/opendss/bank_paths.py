"""Measure a bank's ratio, impedance and rating by tests at no load and in short circuit.

The tests are run on the admittance matrices that OpenDSS has worked out. So they hold for any connection of the units.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from pp_blackstart.inputs.opendss.banks import Bank, BankSide
from pp_blackstart.inputs.opendss.elements import DssNode, DssTransformer
from pp_blackstart.inputs.opendss.tracing import NodeSupply
from pp_blackstart.physics.flow import PHASORS
from pp_blackstart.study.feeder import Phases

# Vector groups shift the phases in steps of this angle.
_CLOCK_DEGREE = 30
# These thresholds are rules of thumb. A measured shift this near a step is that step.
_SHIFT_TOLERANCE_DEGREE = 2
# A zero-sequence impedance this many times the positive one is that of a winding without an earth.
_MOST_ZERO_SEQUENCE_RATIO = 1000
# A unit with less than this share of the highest loading takes no part in a test.
_LEAST_LOADING_SHARE = 1e-3
# A margin for rounding in the ratio of a bank without no-load current.
_RATIO_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class BankPath:
    """The way that some phases take together from a high-voltage bus to a low-voltage one.

    A three-phase transformer is one path, and a bank of single-phase units in star has one for each phase. A line that
    takes a phase past a regulator is a path too, without units or sides.

    Attributes:
        ratio: The low voltage over the high one, at no load.
        z_ohm: The short-circuit impedance, seen from the low-voltage bus.
        mva: The rating of one phase.
        units: The transformers that carry it.
        sides: The bank's high-voltage side and its low-voltage one.
        zero_extra_ohm: What the zero-sequence impedance has more than `z_ohm`.
        shift_degree: How far the low voltage lags.
    """

    phases: Phases
    ratio: float
    z_ohm: complex
    mva: float
    units: tuple[DssTransformer, ...] = ()
    sides: tuple[BankSide, ...] = ()
    zero_extra_ohm: complex = 0j
    shift_degree: float = 0.0


def nodes_by_phase(side: BankSide, supply: Mapping[DssNode, NodeSupply]) -> dict[int, DssNode]:
    """Return a side's node for each phase that is supplied, in the order of the phases."""
    return dict(sorted((supply[node].phase, node) for node in side.phase_nodes if node in supply))


def mean_tap(side: BankSide, units: Sequence[DssTransformer]) -> float:
    """Return the mean tap of these units on a side in per unit, or 1 if they have no winding there."""
    taps = [winding.tap for winding in side.windings_of(units)]
    return fmean(taps) if taps else 1.0


def measure_paths(bank: Bank, high: BankSide, low: BankSide, supply: Mapping[DssNode, NodeSupply]) -> list[BankPath]:
    """Return the paths between two sides of a bank, for the phases that both have."""
    tests = _BankTests(bank, high, low, supply)
    if len(tests.phases) == 3 and not bank.has_separate_units:
        return [tests.three_phase_path()]
    if bank.is_pair:
        return [tests.pair_path()] if len(tests.phases) == 2 else []
    return tests.single_phase_paths() if tests.phases else []


class _Measurement(NamedTuple):
    """The result of both tests with one pattern of voltages and currents.

    Attributes:
        ratio: The complex low voltage over the high one, at no load.
        z_ohm: The short-circuit impedance, seen from the low-voltage side.
        rated_amps: The current on that side at which the most loaded unit reaches its rating.
        units: The units that carry the current.
    """

    ratio: complex
    z_ohm: complex
    rated_amps: float
    units: list[DssTransformer]


class _BankTests:
    """A bank that is fed on its high-voltage side and measured on its low-voltage one.

    A pattern has one phasor for each of the `phases` that both sides have, such as all ones for the zero sequence.
    """

    def __init__(self, bank: Bank, high: BankSide, low: BankSide, supply: Mapping[DssNode, NodeSupply]) -> None:
        self._bank, self._high, self._low = bank, high, low
        high_nodes, low_nodes = nodes_by_phase(high, supply), nodes_by_phase(low, supply)
        self.phases = tuple(phase for phase in high_nodes if phase in low_nodes)
        self._low_nodes = [low_nodes[phase] for phase in self.phases]
        self._network = bank.network([high_nodes[phase] for phase in self.phases])

    def three_phase_path(self) -> BankPath:
        """Return the one path of all three phases, with its zero-sequence impedance if it has an earth."""
        path = self._path(self.phases, PHASORS)
        if self._low.earthed:
            zero_ohm = self._measure(np.ones(3)).z_ohm
            if abs(zero_ohm) < _MOST_ZERO_SEQUENCE_RATIO * abs(path.z_ohm):
                return replace(path, zero_extra_ohm=zero_ohm - path.z_ohm)
        return path

    def pair_path(self) -> BankPath:
        """Return the one path of a unit between two phases, whose current goes out on one and back on the other."""
        return self._path(self.phases, np.array([1.0, -1.0]))

    def single_phase_paths(self) -> list[BankPath]:
        """Return a path for each phase. They share the impedance of a star point that is not earthed solidly."""
        n_phases = len(self.phases)
        paths = [self._path((phase,), pattern) for phase, pattern in zip(self.phases, np.eye(n_phases), strict=True)]
        mean_self_ohm = sum(path.z_ohm for path in paths) / n_phases
        # With the same current in all phases, each sees its self impedance and the mutual one of every other phase.
        common_mode_ohm = self._measure(np.ones(n_phases)).z_ohm
        mutual_ohm = (common_mode_ohm - mean_self_ohm) / max(n_phases - 1, 1)
        return [replace(path, z_ohm=path.z_ohm - mutual_ohm, zero_extra_ohm=3 * mutual_ohm) for path in paths]

    def _measure(self, pattern: np.ndarray) -> _Measurement:
        """Apply the pattern as voltages at no load, and draw it as currents with the high-voltage side shorted."""
        network = self._network
        no_load = network.solve(fixed_volts=pattern)
        short_circuit = network.solve(fixed_volts=0, drawn_amps=zip(self._low_nodes, pattern, strict=True))
        loadings: dict[DssTransformer, float] = defaultdict(float)
        for unit, position in self._low.windings:
            amps = np.abs(network.element_amps(short_circuit, unit)[position, : unit.n_phases]).max()
            loadings[unit] = max(loadings[unit], amps / unit.windings[position].amps)
        highest_loading = max(loadings.values())
        # These weights give the multiple of the pattern that a set of voltages contains.
        weights = pattern.conj() / (pattern.conj() @ pattern)
        return _Measurement(
            ratio=weights @ network.volts(no_load, self._low_nodes),
            z_ohm=-weights @ network.volts(short_circuit, self._low_nodes),
            rated_amps=1 / highest_loading,
            units=[unit for unit, loading in loadings.items() if loading > _LEAST_LOADING_SHARE * highest_loading],
        )

    def _path(self, phases: Phases, pattern: np.ndarray) -> BankPath:
        measurement = self._measure(pattern)
        three_phase_mva = measurement.rated_amps * self._low.kv * math.sqrt(3) / 1000
        return BankPath(
            phases=phases,
            ratio=self._turns_ratio(measurement),
            z_ohm=measurement.z_ohm,
            # Five digits give the nameplate's figure back.
            mva=float(f"{three_phase_mva:.5g}") / 3,
            units=tuple(measurement.units),
            sides=(self._high, self._low),
            shift_degree=self._shift_degree(measurement),
        )

    def _turns_ratio(self, measurement: _Measurement) -> float:
        """Return the ratio of the nameplate and the taps if the measurement confirms it, and else the measured one.

        The no-load current lowers the measured voltage a little, which the no-load power in the net will do again.
        """
        high, low, units = self._high, self._low, measurement.units
        rated_ratio = low.kv * mean_tap(low, units) / high.kv / mean_tap(high, units)
        z_pu = abs(measurement.z_ohm) * measurement.rated_amps / (1000 * low.coil_kv)
        no_load_drop_pu = z_pu * abs(units[0].no_load_percent) / 100
        # That is only an estimate of the drop, so four times as much is allowed.
        if abs(abs(measurement.ratio) / rated_ratio - 1) < _RATIO_TOLERANCE + 4 * no_load_drop_pu:
            return rated_ratio
        return abs(measurement.ratio)

    def _shift_degree(self, measurement: _Measurement) -> float:
        """Return the lag from 0 to 360 degrees, rounded to a vector group's if it is near one or has a jumper."""
        lag = -np.angle(measurement.ratio, deg=True)
        if self._bank.jumpers or abs(math.remainder(lag, _CLOCK_DEGREE)) < _SHIFT_TOLERANCE_DEGREE:
            return (_CLOCK_DEGREE * round(lag / _CLOCK_DEGREE)) % 360
        return lag % 360
