"""The net's buses and its external grids."""

from collections.abc import Mapping

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.study.feeder import THREE_PHASES, Bus
from pp_blackstart.support.errors import BlackstartError, refuse_rows

MAX_BUSES = 100_000

_STAR_LIMITS = (0.5, 1.5)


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
