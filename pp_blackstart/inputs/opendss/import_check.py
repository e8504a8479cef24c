"""How far the imported net is from OpenDSS's own solution."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.normal_feeder import normal_feeder
from pp_blackstart.inputs.opendss.bus_rows import BusGrouping, ImportedBus
from pp_blackstart.inputs.opendss.elements import EARTH, DssInjection
from pp_blackstart.inputs.opendss.tracing import Tracing
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.power_flow.ac_case import AcCase
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.support.errors import BlackstartError, listing

# Beyond these, the import warns.
LARGE_PU, LARGE_SHARE = 0.01, 0.001
# A load that draws this far from its nominal power is told of.
_OFF_NOMINAL = 0.25


def compare(
    net: pp.pandapowerNet, tracing: Tracing, buses: BusGrouping, snapshot: Mapping[tuple[str, int], complex]
) -> tuple[dict[str, Any], list[str]]:
    """Solve the net with the snapshot's taps and powers. Returns `net.opendss_check`, and the warnings."""
    loads = [unit for unit in tracing.circuit.units if unit.kind == "load"]
    nominal = {unit: unit.mva.real * unit.scaling * _live_share(unit, tracing) for unit in loads}
    check: dict[str, Any] = {"opendss_load_mw": math.fsum(nominal.values()), "load_mw": None, "vm_error_pu": None}
    for unit, mw in nominal.items():
        if mw and unit.closed.all() and abs(unit.snapshot_mva.real / mw - 1) > _OFF_NOMINAL:
            text = "loads far from their nominal power in the snapshot, which the net has; check their kV"
            tracing.circuit.remarks[text].append(unit.name)
    try:
        feeder = normal_feeder(net)
    except BlackstartError as error:
        return check, [f"The imported net cannot be planned as it is: {error}"]
    signed = [(1, feeder.loads), (-1, feeder.generators)]
    check["load_mw"] = math.fsum(sign * x.mw for sign, own in signed for x in own if x.table == "asymmetric_load")
    warnings = []
    if not math.isclose(check["load_mw"], check["opendss_load_mw"], rel_tol=LARGE_SHARE, abs_tol=1e-9):
        warnings.append(
            f"The imported net supplies {check['load_mw']:.6g} MW of load, and OpenDSS {check['opendss_load_mw']:.6g}."
        )
    flow = NodalSolver(feeder).solve(_case(net, feeder, snapshot))
    if flow is None:
        return check, [*warnings, "The imported net has no power flow at the powers of OpenDSS's solution."]
    volts = {own.index: flow.voltage[k] for k, own in enumerate(feeder.buses)}
    errors = {
        net.bus.name[bus.index]: max(_errors(bus, volts[bus.index], tracing), default=0.0)
        for bus in buses.all
        if bus.index in volts
    }
    worst = sorted(errors, key=errors.__getitem__, reverse=True)[:5]
    check |= {"vm_error_pu": errors[worst[0]], "worst_buses": worst}
    if large := [f"{name} ({errors[name]:.3f} pu)" for name in worst if errors[name] > LARGE_PU]:
        warnings.append(
            f"The imported net's voltages differ from OpenDSS's at the same taps and powers, most at {listing(large)}. "
            "See the other notes, and the elements before those buses."
        )
    return check, warnings


def _live_share(unit: DssInjection, tracing: Tracing) -> float:
    """The share of a load that is closed and under voltage in OpenDSS's solution."""
    volts = [tracing.circuit.volts.get(node, 0) for node in unit.terminals[0]]
    closed, rated = unit.conducts, unit.coil_kv * 1000
    return sum(closed[i] and abs(volts[i] - volts[j]) > 0.1 * rated for i, j in unit.coils) / len(unit.coils)


def _case(net: pp.pandapowerNet, feeder: Feeder, snapshot: Mapping[tuple[str, int], complex]) -> AcCase:
    position = {bus.index: k for k, bus in enumerate(feeder.buses)}
    loads, generators = (
        np.array([snapshot[x.table, x.index] for x in own]) for own in (feeder.loads, feeder.generators)
    )
    outputs: dict[int, tuple[int, np.ndarray]] = {}
    stores = columns.in_service(net, "storage", "bus")
    for row, phases in columns.phases(stores[stores.bus.isin(position)], "storage").items():
        drawn = complex(stores.p_mw[row], stores.q_mvar[row]) * np.isin(range(3), phases) / len(phases)
        outputs[row] = position[stores.bus[row]], -drawn
    taps = np.array([tap.position for _, tap in feeder.regulators])
    slacks = {position[bus]: vm_pu for bus, vm_pu in zip(net.ext_grid.bus, net.ext_grid.vm_pu, strict=True)}
    return AcCase(np.ones(1, bool), np.zeros(0, bool), loads, generators, taps, slacks, outputs)


def _errors(bus: ImportedBus, ours: np.ndarray, tracing: Tracing) -> Iterator[float]:
    """Voltages are taken from the bus's neutral conductor if it has one, and between phases where it has no earth."""
    nodes, volts = {phase: node for phase, node in bus.nodes.items() if node is not None}, tracing.circuit.volts
    theirs = {phase: volts.get(node, 0) * math.sqrt(3) / (1000 * bus.kv) for phase, node in nodes.items()}
    for phase, node in nodes.items():
        if tracing.supply[node].floats:
            for other in (other for other in nodes if other > phase):
                yield float(abs(abs(ours[phase] - ours[other]) - abs(theirs[phase] - theirs[other])) / math.sqrt(3))
        else:
            neutral = volts.get(tracing.neutrals.of_bus.get(node[0], EARTH), 0) * math.sqrt(3) / (1000 * bus.kv)
            yield float(abs(abs(ours[phase]) - abs(theirs[phase] - neutral)))
