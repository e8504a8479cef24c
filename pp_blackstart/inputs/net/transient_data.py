"""Gather from the net what the screening of closings, motor starts and faults needs."""

import math
from collections.abc import Iterator
from dataclasses import replace

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.cores import ConnectedBuses, Cores
from pp_blackstart.inputs.net.protection import read_devices
from pp_blackstart.physics.motor_start import locked_rotor_mva
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.transients.apparatus import Apparatus, Motor

_MOST = {"lrc_pu": 100.0, "cos_phi_n": 1.0, "efficiency_n_percent": 100.0}


def read_apparatus(net: pp.pandapowerNet, feeder: Feeder, reach: ConnectedBuses) -> Apparatus:
    position = {bus.index: k for k, bus in enumerate(feeder.buses)}
    cores, (devices, unplaced) = Cores(net, feeder, reach), read_devices(net)
    timed = net.switch.index[columns.flags(net.switch, "switch", "point_on_wave", False)]
    return Apparatus(
        cores.all(),
        tuple(_motors(net, feeder)),
        tuple(replace(device, bus=position[device.bus]) for device in devices if device.bus in position),
        tuple(cores.earths()),
        frozenset(timed.tolist()),
        {position[bus]: mva for bus, mva in _grid_powers(net).items() if bus in position},
        tuple(unplaced),
    )


def _motors(net: pp.pandapowerNet, feeder: Feeder) -> Iterator[Motor]:
    """One that draws nothing in the net does not start."""
    running = {load.index: k for k, load in enumerate(feeder.loads) if load.table == "motor" and load.power.any()}
    if not running:
        return
    rows = net.motor.loc[list(running)]
    given = rows.reindex(columns=list(_MOST))
    values = given.apply(pd.to_numeric, errors="coerce").astype(float)
    # A power flow does not read these columns, so nets come with placeholders in them.
    values = values.where((values > 0) & values.le(pd.Series(_MOST)))
    unusable, (lrc, cos_phi, percent) = given.notna() & values.isna(), (values[name] for name in _MOST)
    unrated = lrc.notna() & (cos_phi.isna() | percent.isna())
    cos_phi = cos_phi.fillna(columns.numbers(rows, "motor", "cos_phi"))
    percent = percent.fillna(columns.numbers(rows, "motor", "efficiency_percent", 100.0))
    for row, mw in columns.numbers(rows, "motor", "pn_mech_mw").abs().items():
        assumed = [f"{name} of motor {row} is out of range, and is not used" for name in _MOST if unusable[name][row]]
        assumed += ["a motor without cos_phi_n or efficiency_n_percent has its running values"] * bool(unrated[row])
        locked = locked_rotor_mva(mw, lrc[row], percent[row] / 100, cos_phi[row])
        yield Motor(running[row], float(mw), float(locked), "; ".join(assumed))


def _grid_powers(net: pp.pandapowerNet) -> dict[int, float]:
    """The least short-circuit power that is given at each grid's bus."""
    rows = columns.in_service(net, "ext_grid", "bus")
    least, most = (columns.numbers(rows, "ext_grid", f"s_sc_{end}_mva", math.nan) for end in ("min", "max"))
    mva = least.where(least > 0, most)
    return {int(bus): float(own) for bus, own in mva[mva > 0].groupby(rows.bus).sum().items()}
