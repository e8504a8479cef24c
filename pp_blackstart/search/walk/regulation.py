"""Set an island's slack voltage and its regulators, one after another from the slack outward.

Each of these controls keeps the voltages of its zone within their limits. A regulator's setting is its boost: the share
of its inlet's squared voltage that it adds.
"""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pp_blackstart.search.walk.circuit import SLACK_CONTROL, Control, IslandCircuit
from pp_blackstart.study.feeder import Feeder

# A control that has to move goes this far inside what the limits allow, in squared per unit. A tuning choice.
_MARGIN = 0.004
# A control that stands at a limit stays this far inside it, as a margin for rounding.
_ROUNDING_MARGIN = 1e-7
# A move of this size, in squared per unit, takes any control to the end of its range.
_FULL_TRAVEL = 10


class Aim(IntEnum):
    """Where the controls put the voltages, within what the limits allow. The value is the direction of that move."""

    STAY = 0
    HIGH = 1
    LOW = -1


class Regulated(NamedTuple):
    """A circuit's state with its controls set, and the boost of each of its regulators."""

    state: np.ndarray
    boosts: dict[int, float]


class _AddedVoltage(NamedTuple):
    """The squared voltage that a control adds at its present setting, and the least and the most that it can add."""

    present: float
    least: float
    most: float


def tap_positions(feeder: Feeder, boosts: Mapping[int, float]) -> np.ndarray:
    """Return the tap position of each of the feeder's regulators. One that has no entry in `boosts` adds nothing."""
    positions = []
    for regulator, (_, tap) in enumerate(feeder.regulators):
        gain = np.sqrt(1 + boosts.get(regulator, 0.0))
        positions.append(tap.position_for(gain))
    return np.array(positions).round(10)


def regulate(
    circuit: IslandCircuit,
    state: np.ndarray,
    limits_pu: np.ndarray,
    grid_pu: float | None,
    boosts: Mapping[int, float],
    *,
    aims: Sequence[Aim] = (Aim.STAY, Aim.HIGH, Aim.LOW),
    miss_evenly: bool = False,
) -> Regulated:
    """Set the controls for a state in which none has acted yet.

    A regulator at the end of its range needs help from the controls before it. So the `aims` are tried in turn. The
    first that keeps the limits counts, or else the one that misses them least.

    Args:
        limits_pu: (2, buses, 3). The lowest and the highest voltage.
        grid_pu: The slack's voltage if it is a grid, which cannot move it. Otherwise None.
        boosts: The present settings. Under `SLACK_CONTROL` it may have the slack's squared voltage, which is else 1.
        miss_evenly: Where no setting suits a whole zone, miss both limits alike. By default the high limit holds then,
            since less load can mend the low one.
    """
    has_regulators = len(circuit.controls) > 1
    lowest_pu, highest_pu = limits_pu
    results, misses = [], []
    for aim in aims:
        regulated = _set_controls(circuit, state, limits_pu, grid_pu, boosts, aim, miss_evenly=miss_evenly)
        vm_pu = np.sqrt(circuit.squared_voltages(regulated.state).clip(min=0))
        # The miss is rounded so that round-off neither counts as one, nor decides between two aims.
        miss_pu = round(max(0.0, (lowest_pu - vm_pu).max(), (vm_pu - highest_pu).max()), 9)
        results.append(regulated)
        misses.append(round(miss_pu, 6))
        if miss_pu == 0 or not has_regulators:
            break
    return results[misses.index(min(misses))]


def _set_controls(
    circuit: IslandCircuit,
    state: np.ndarray,
    limits_pu: np.ndarray,
    grid_pu: float | None,
    boosts: Mapping[int, float],
    aim: Aim,
    *,
    miss_evenly: bool,
) -> Regulated:
    """Set each control once, from the slack outward. The arguments are those of `regulate`."""
    state = state.copy()
    squared_limits = limits_pu.reshape(2, -1) ** 2
    added_by_control = []
    for control in circuit.controls:
        wanted, least, most = _added_voltage(control, state, grid_pu, boosts)
        if len(control.zone) and least < most:
            voltages = circuit.squared_voltages(state).ravel()[control.zone]
            slopes = circuit.squared_voltages(control.response).ravel()[control.zone]
            headroom = squared_limits[:, control.zone] - voltages
            wanted = _setting_for_zone(wanted, headroom, slopes, aim, miss_evenly=miss_evenly)
        added = min(max(wanted, least), most)
        state += added * control.response
        added_by_control.append(added)
    new_boosts = {
        control.regulator: added / (control.inlet_weights @ state[control.inlet])
        for control, added in zip(circuit.controls, added_by_control, strict=True)
        if control.regulator != SLACK_CONTROL
    }
    return Regulated(state, new_boosts)


def _added_voltage(
    control: Control, state: np.ndarray, grid_pu: float | None, boosts: Mapping[int, float]
) -> _AddedVoltage:
    """Return what a control adds and can add to a state in which the controls before it have acted."""
    if control.regulator == SLACK_CONTROL:
        if grid_pu is None:
            return _AddedVoltage(boosts.get(SLACK_CONTROL, 1.0), least=0.0, most=np.inf)
        return _AddedVoltage(grid_pu**2, least=grid_pu**2, most=grid_pu**2)
    inlet = control.inlet_weights @ state[control.inlet]
    # A regulator moves its own inlet if it is fed from the other side. So added = boost * (inlet + feedback * added).
    feedback = control.inlet_weights @ control.response[control.inlet]
    settings = np.array([boosts.get(control.regulator, 0.0), *control.boost_range])
    return _AddedVoltage(*(settings * inlet / (1 - settings * feedback)).tolist())


def _setting_for_zone(
    present: float, headroom: np.ndarray, slopes: np.ndarray, aim: Aim, *, miss_evenly: bool
) -> float:
    """Return the squared voltage that a control should add to keep its zone within the limits.

    `headroom` has two rows: how far each of the zone's squared voltages has to rise to reach its low and its high
    limit. `slopes` says how each rises with what the control adds.
    """
    to_low_limit, to_high_limit = headroom / slopes
    least = np.minimum(to_low_limit, to_high_limit).max()
    most = np.maximum(to_low_limit, to_high_limit).min()
    raises_voltages = slopes[0] > 0
    if least > most:
        if miss_evenly:
            return (least + most) / 2
        return most - _ROUNDING_MARGIN if raises_voltages else least + _ROUNDING_MARGIN
    if aim is Aim.STAY and least <= present <= most:
        return present
    travel = _FULL_TRAVEL * aim.value
    target = present + travel if raises_voltages else present - travel
    margin = min(_MARGIN, (most - least) / 2)
    return min(max(target, least + margin), most - margin)
