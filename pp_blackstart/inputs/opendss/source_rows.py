"""OpenDSS's voltage sources as external grids."""

import math
from collections import defaultdict
from statistics import fmean

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.impedance import STIFF_GRID
from pp_blackstart.inputs.opendss.bus_rows import BusGrouping, ImportedBus
from pp_blackstart.inputs.opendss.elements import DssSource
from pp_blackstart.inputs.opendss.line_rows import ImportedLine
from pp_blackstart.inputs.opendss.tracing import Tracing
from pp_blackstart.physics.sequences import sequence_impedances

# A source whose impedance drops less than this under the whole load is taken to be ideal.
_SOURCE_DROP_PU = 1e-3


def add_sources(net: pp.pandapowerNet, tracing: Tracing, buses: BusGrouping) -> list[ImportedLine]:
    """A source that is weak or lacks a phase gets a bus of its own, behind its impedance. Returns those as lines."""
    circuit, lines = tracing.circuit, []
    by_bus: dict[ImportedBus, list[tuple[DssSource, list[int]]]] = defaultdict(list)
    for source in circuit.sources:
        live = [k for k, node in enumerate(source.terminals[0][:3]) if source.conducts[k] and node in tracing.supply]
        if live:
            by_bus[buses.of(source.terminals[0][live[0]])].append((source, live))
        else:
            circuit.remarks["disabled or open, and left out"].append(source.label)
    load_mva = sum(abs(unit.mva * unit.scaling) for unit in circuit.units if unit.enabled and unit.table != "storage")
    for bus, own in by_bus.items():
        y, (first, live) = np.zeros((3, 3), complex), own[0]
        for source, conductors in own:
            places = [tracing.supply[source.terminals[0][k]].phase for k in conductors]
            z = np.linalg.pinv(source.y[: source.n_phases, : source.n_phases])[np.ix_(conductors, conductors)]
            np.add.at(y, np.ix_(places, places), np.linalg.pinv(z))
        phases, z_ohm, index = tuple(np.flatnonzero(np.diag(y)).tolist()), np.linalg.pinv(y), bus.index
        if (
            len(phases) < 3
            or max(map(abs, sequence_impedances(z_ohm, phases))) * load_mva / bus.kv**2 >= _SOURCE_DROP_PU
        ):
            index = int(pp.create_bus(net, bus.kv, name=first.label))
            net.bus.loc[index, ["phases", "geo"]] = ["abc", net.bus.geo[bus.index]]
            lines.append(
                ImportedLine(
                    first.label, (ImportedBus({}, bus.kv, 0, index=index), bus), phases, (z_ohm + z_ohm.T) / 2, km=1
                )
            )
        if len(own) > 1:
            circuit.remarks["sources on one bus, taken as one with their mean voltage"] += [s.name for s, _ in own]
        vm_pu = round(fmean(source.vm_pu * source.kv for source, _ in own) / bus.kv, 6)
        degree = first.degree + 120 * (tracing.supply[first.terminals[0][live[0]]].phase - live[0])
        pp.create_ext_grid(net, index, vm_pu, math.remainder(degree, 360), name=first.name, **STIFF_GRID)
    return lines
