"""Add OpenDSS's voltage sources to the net as external grids."""

import math
from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.impedance import STIFF_GRID
from pp_blackstart.inputs.opendss.bus_rows import BusGrouping, ImportedBus
from pp_blackstart.inputs.opendss.elements import DssSource
from pp_blackstart.inputs.opendss.line_rows import ImportedLine
from pp_blackstart.inputs.opendss.tracing import Tracing
from pp_blackstart.physics.sequences import sequence_impedances

# A source whose impedance drops less than this under the whole load is taken to be ideal. That is a tenth of the
# error from which the import warns.
_NEGLIGIBLE_DROP_PU = 1e-3


class _LiveSource(NamedTuple):
    """A source, with the positions of the conductors by which it feeds the net, and the phase of each."""

    source: DssSource
    conductors: list[int]
    phases: list[int]


def add_sources(net: pp.pandapowerNet, tracing: Tracing, buses: BusGrouping) -> list[ImportedLine]:
    """Add one external grid for the sources on each bus, and return the lines that stand for their impedances.

    An external grid is ideal and has three phases. So a source that is weak or lacks a phase gets a bus of its own,
    behind such a line.
    """
    circuit = tracing.circuit
    load_mva = sum(
        abs(injection.mva * injection.scaling)
        for injection in circuit.injections
        if injection.enabled and injection.table != "storage"
    )
    lines = []
    for bus, live_sources in _live_sources_by_bus(tracing, buses).items():
        first = live_sources[0]
        y_siemens = _parallel_admittance(live_sources)
        z_ohm = np.linalg.pinv(y_siemens)
        phases = tuple(np.flatnonzero(np.diag(y_siemens)).tolist())
        grid_bus = bus
        if len(phases) < 3 or _drop_pu(z_ohm, load_mva, bus.kv) >= _NEGLIGIBLE_DROP_PU:
            grid_bus = _add_bus_beside(net, bus, name=first.source.label)
            lines.append(ImportedLine(first.source.label, (grid_bus, bus), phases, z_ohm=(z_ohm + z_ohm.T) / 2, km=1))

        sources = [live.source for live in live_sources]
        if len(sources) > 1:
            remark = "sources on one bus, taken as one with their mean voltage"
            circuit.remarks[remark] += [source.name for source in sources]
        vm_pu = round(fmean(source.vm_pu * source.kv for source in sources) / bus.kv, 6)
        # The source's angle is that of its first conductor, and the external grid's is that of phase a.
        degree = first.source.degree + 120 * (first.phases[0] - first.conductors[0])
        pp.create_ext_grid(
            net, grid_bus.index, vm_pu, va_degree=math.remainder(degree, 360), name=first.source.name, **STIFF_GRID
        )
    return lines


def _live_sources_by_bus(tracing: Tracing, buses: BusGrouping) -> dict[ImportedBus, list[_LiveSource]]:
    """Return the sources that feed each bus, and remark on those that feed none."""
    sources_by_bus: dict[ImportedBus, list[_LiveSource]] = defaultdict(list)
    for source in tracing.circuit.sources:
        nodes = source.terminals[0][:3]
        conductors = [k for k, node in enumerate(nodes) if source.conducts[k] and node in tracing.supply]
        if conductors:
            phases = [tracing.supply[nodes[k]].phase for k in conductors]
            sources_by_bus[buses.bus_of(nodes[conductors[0]])].append(_LiveSource(source, conductors, phases))
        else:
            tracing.circuit.remarks["disabled or open, and left out"].append(source.label)
    return sources_by_bus


def _parallel_admittance(live_sources: list[_LiveSource]) -> np.ndarray:
    """Return the internal admittance of sources in parallel, in siemens: (3, 3) by phase."""
    y_siemens = np.zeros((3, 3), complex)
    for source, conductors, phases in live_sources:
        z_ohm = np.linalg.pinv(source.y[: source.n_phases, : source.n_phases])
        np.add.at(y_siemens, np.ix_(phases, phases), np.linalg.pinv(z_ohm[np.ix_(conductors, conductors)]))
    return y_siemens


def _drop_pu(z_ohm: np.ndarray, load_mva: float, kv: float) -> float:
    """Return the voltage drop that a load causes in the larger sequence impedance of a three-phase source."""
    return max(map(abs, sequence_impedances(z_ohm, (0, 1, 2)))) * load_mva / kv**2


def _add_bus_beside(net: pp.pandapowerNet, bus: ImportedBus, name: str) -> ImportedBus:
    """Add a three-phase bus with the voltage and the coordinates of another."""
    index = int(pp.create_bus(net, bus.kv, name=name))
    net.bus.loc[index, ["phases", "geo"]] = ["abc", net.bus.geo[bus.index]]
    return ImportedBus(nodes={}, kv=bus.kv, depth=0, index=index)
