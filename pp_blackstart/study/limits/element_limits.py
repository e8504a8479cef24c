"""The voltage limits that apply to each bus, and the short-time rating of each branch."""

import math

import numpy as np

from pp_blackstart.study.feeder import Branch, Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.support.errors import refuse_rows

# The band of ANSI C84.1's range A, and below 1 kV that of EN 50160.
DEFAULT_LIMITS = (0.95, 1.05)
LOW_VOLTAGE_LIMITS = (0.9, 1.1)
# Room for what line charging adds to the voltage that a grid holds.
_BESIDE_GRID_PU = 0.003
# docs/model.md gives the sources. A distribution transformer is one that feeds low voltage.
EMERGENCY_PERCENT, DISTRIBUTION_EMERGENCY_PERCENT = 150.0, 180.0
# A branch may pass its rating by this many times the feeder's surge, as losses and a low voltage add to the current.
SURGE_ALLOWANCE = 4.0


def standard_voltage_limits(feeder: Feeder) -> np.ndarray:
    return np.array([LOW_VOLTAGE_LIMITS if bus.vn_kv < 1 else DEFAULT_LIMITS for bus in feeder.buses])


def default_voltage_limits(feeder: Feeder) -> np.ndarray:
    """The usual limits, but wide enough for the voltage that the grid itself puts on its own segment."""
    limits = standard_voltage_limits(feeder)
    for segment in feeder.segments:
        held = {} if segment.grid_vm_pu is None else {segment.buses[0]: segment.grid_vm_pu}
        for branch in (branch for branch in segment.branches if branch.ends[0] in held and not branch.taps):
            held[branch.ends[1]] = held[branch.ends[0]] * float(branch.ratio.mean())
        for bus, vm_pu in held.items():
            limits[bus] = min(limits[bus, 0], vm_pu - _BESIDE_GRID_PU), max(limits[bus, 1], vm_pu + _BESIDE_GRID_PU)
    return limits


def voltage_limits(feeder: Feeder, settings: Settings) -> np.ndarray:
    """Each bus's lowest and highest voltage: as configured, else the net's own, else the default."""
    buses, limits = feeder.buses, np.array([bus.net_limits_pu for bus in feeder.buses])
    limits = np.where(np.isnan(limits), default_voltage_limits(feeder), limits)
    for side, chosen in enumerate((settings.vm_min_pu, settings.vm_max_pu)):
        if chosen is not None:
            limits[[not bus.is_star for bus in buses], side] = chosen
    refuse_rows(
        "bus",
        [bus.index for bus, (least, most) in zip(buses, limits, strict=True) if least > most],
        "the lowest voltage allowed is above the highest",
        "Correct min_vm_pu and max_vm_pu, or set both vm_min_pu and vm_max_pu with configure()",
    )
    return limits


def emergency_rating(branch: Branch, feeder: Feeder, settings: Settings) -> float:
    """As a multiple of its limit: the net's own, else as configured, else the default."""
    if not settings.field_rules:
        return 1.0
    to_low_voltage = branch.is_transformer and min(feeder.buses[end].vn_kv for end in branch.ends) < 1
    usual = settings.emergency_loading_percent or (
        DISTRIBUTION_EMERGENCY_PERCENT if to_low_voltage else EMERGENCY_PERCENT
    )
    return min(
        usual / 100 if math.isnan(member.emergency_factor) else member.emergency_factor for member in branch.members
    )
