"""The net's buses, its external grids, and the voltage limits that apply to each bus."""

from collections.abc import Mapping

import numpy as np
import pandapower as pp

from pp_blackstart.errors import BlackstartError, refuse_rows
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.types import THREE_PHASES, Bus, Feeder
from pp_blackstart.settings import Settings

MAX_BUSES = 100_000

# The band of ANSI C84.1's range A, and below 1 kV that of EN 50160.
DEFAULT_LIMITS = (0.95, 1.05)
LOW_VOLTAGE_LIMITS = (0.9, 1.1)
_STAR_LIMITS = (0.5, 1.5)
# Room for what line charging adds to the voltage that a grid holds.
_BESIDE_GRID_PU = 0.003


def star_index(row: int) -> int:
    """The index that stands for the star point of this row of `net.trafo3w`."""
    return -1 - int(row)


def read_buses(net: pp.pandapowerNet) -> dict[int, Bus]:
    """The buses in service and then the star points, by index."""
    if len(net.bus) > MAX_BUSES:
        raise BlackstartError(f"net.bus has {len(net.bus)} rows, and the limit is {MAX_BUSES}. Study a part of it.")
    rows = columns.in_service(net, "bus")
    refuse_rows("bus", rows.index[rows.index < 0], "the index is negative", "Renumber the buses")
    vn_kv, phases = columns.numbers(rows, "bus", "vn_kv"), columns.phases(rows, "bus")
    refuse_rows("bus", rows.index[vn_kv <= 0], "vn_kv is not positive", "Correct it")
    least, most = (columns.numbers(rows, "bus", column, np.nan) for column in ("min_vm_pu", "max_vm_pu"))
    # pandapower fills in 0 and 2 where a bus has no limits.
    limits = zip(least.where(least > 0), most.where(most < 2), strict=True)
    candidate = columns.flags(rows, "bus", "candidate", True)
    buses = {
        int(row): Bus(int(row), columns.label(rows, row), phases[row], kv, own, allowed)
        for row, kv, own, allowed in zip(rows.index, vn_kv, limits, candidate, strict=True)
    }
    three = columns.in_service(net, "trafo3w")
    refuse_rows("trafo3w", three.index[~three.hv_bus.isin(net.bus.index)], "hv_bus is not in net.bus", "Correct it")
    for row, bus in three.hv_bus.items():
        name, kv = f"star point of {columns.label(three, row)}", float(net.bus.vn_kv[bus])
        buses[star_index(row)] = Bus(star_index(row), name, THREE_PHASES, kv, _STAR_LIMITS, False)
    return buses


def read_grids(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> dict[int, float]:
    """The voltage at each bus that has an external grid or a slack generator."""
    generators = columns.in_service(net, "gen", "bus")
    slacks = generators[columns.flags(generators, "gen", "slack", False)]
    grids: dict[int, float] = {}
    for table, rows in (("ext_grid", columns.in_service(net, "ext_grid", "bus")), ("gen", slacks)):
        vm_pu = columns.numbers(rows, table, "vm_pu")
        partial = [row for row, bus in rows.bus.items() if buses[bus].phases != THREE_PHASES]
        refuse_rows(table, partial, "the bus lacks a phase", "Connect the grid to a three-phase bus")
        other = [row for row, bus in rows.bus.items() if grids.setdefault(int(bus), float(vm_pu[row])) != vm_pu[row]]
        refuse_rows(table, other, "another grid holds the same bus at another vm_pu", "Make them equal")
    if not grids:
        raise BlackstartError("net.ext_grid has no row in service. Add one where the transmission grid returns.")
    return grids


def usual_limits(feeder: Feeder) -> np.ndarray:
    return np.array([LOW_VOLTAGE_LIMITS if bus.vn_kv < 1 else DEFAULT_LIMITS for bus in feeder.buses])


def default_limits(feeder: Feeder) -> np.ndarray:
    """The usual limits, but wide enough for the voltage that the grid itself puts on its own segment."""
    limits = usual_limits(feeder)
    for segment in feeder.segments:
        held = {} if segment.grid_vm_pu is None else {segment.buses[0]: segment.grid_vm_pu}
        for branch in (branch for branch in segment.branches if branch.ends[0] in held and not branch.taps):
            held[branch.ends[1]] = held[branch.ends[0]] * float(branch.ratio.mean())
        for bus, vm_pu in held.items():
            limits[bus] = min(limits[bus, 0], vm_pu - _BESIDE_GRID_PU), max(limits[bus, 1], vm_pu + _BESIDE_GRID_PU)
    return limits


def voltage_limits(feeder: Feeder, settings: Settings) -> np.ndarray:
    """Each bus's lowest and highest voltage: as configured, else the net's own, else the default."""
    buses, limits = feeder.buses, np.array([bus.own_limits for bus in feeder.buses])
    limits = np.where(np.isnan(limits), default_limits(feeder), limits)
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
