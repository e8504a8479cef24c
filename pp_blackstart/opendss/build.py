"""Build the pandapower net for an OpenDSS model."""

import copy
import json
import logging
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.errors import BlackstartError, listing
from pp_blackstart.feeder.impedance import STIFF_GRID, UNRATED_KA, line_columns, sequence_matrix, sequences
from pp_blackstart.feeder.injections import PHASE_COLUMNS
from pp_blackstart.feeder.types import THREE_PHASES, Phases
from pp_blackstart.opendss import simplify
from pp_blackstart.opendss.circuit import Circuit, Line, Source
from pp_blackstart.opendss.engine import private_engine
from pp_blackstart.opendss.script import Script
from pp_blackstart.opendss.transformers import add_bank
from pp_blackstart.tables.rows import append_rows

logger = logging.getLogger(__name__)

# A switch below this impedance becomes a bus-bus switch.
_SWITCH_OHM = 0.01
# A source whose impedance drops less than this under the whole load is taken to be ideal.
_SOURCE_DROP_PU = 1e-3

Buses = dict[str, tuple[float, Phases]]


def from_opendss(path: str | os.PathLike[str]) -> pp.pandapowerNet:
    """Read an OpenDSS model into a pandapower net that keeps its phases. This needs the extra `opendss`.

    Regulators and capacitors stand where one OpenDSS snapshot leaves them. Commands that only report, save or run
    programs are skipped, and no file is written. What was assumed or left out is logged, kept in `net.opendss_notes`,
    and repeated in each plan's notes.

    Example:
        >>> net = from_opendss("feeder/Master.dss")
    """
    if not isinstance(path, str | os.PathLike):
        raise BlackstartError(f"path must name an OpenDSS file, not be {path!r}.")
    with private_engine() as dss:
        script = Script(dss)
        script.run(Path(path))
        if not dss.Basic.NumCircuits():
            raise BlackstartError(f'{path} defines no circuit. Name the master file, which has "New Circuit".')
        converged = script.solve()
        try:
            circuit = Circuit(dss)
        except dss.DSSException as error:
            raise BlackstartError(
                f"OpenDSS cannot build the circuit of {path}: {' '.join(str(error).split())}"
            ) from None
    circuit.remarks["commands and properties that were skipped"] += script.skipped
    net = _build(circuit)
    _choose_algorithm(net, circuit)
    notes = [f"OpenDSS, {remark}: {listing(names, 6)}." for remark, names in circuit.remarks.items() if names]
    if not converged:
        notes.insert(0, "OpenDSS did not converge on this model, so taps and capacitors may not have settled.")
    for note in notes:
        logger.warning("%s", note)
    net["opendss_notes"] = notes
    return net


def _build(circuit: Circuit) -> pp.pandapowerNet:
    for step in (simplify.fold_services, simplify.join_ties, simplify.absorb_jumpers):
        step(circuit)
    held_at = [_source_bus(circuit, source) for source in circuit.sources]
    buses = simplify.settle_buses(circuit)
    net = pp.create_empty_network(name=circuit.name, f_hz=circuit.f_hz)
    index = dict(
        zip(buses, pp.create_buses(net, len(buses), [kv for kv, _ in buses.values()], name=list(buses)), strict=True)
    )
    net.bus["phases"] = [_letters(phases) for _, phases in buses.values()]
    points = {bus: json.dumps({"coordinates": place, "type": "Point"}) for bus, place in circuit.places.items()}
    net.bus["geo"] = [points.get(bus) for bus in buses]
    for source, bus in zip(circuit.sources, held_at, strict=True):
        vm_pu = round(source.vm_pu * source.kv / buses[bus][0], 6)
        pp.create_ext_grid(net, index[bus], vm_pu, source.degree, name=source.name, **STIFF_GRID)
    _add_lines(net, circuit, buses, index)
    for bank in simplify.banks_of(circuit):
        if all(winding.bus in buses for winding in bank[0].windings):
            add_bank(net, bank, index, circuit.remarks)
        else:
            circuit.remarks["not connected to a source, and left out"] += [f"transformer.{unit.name}" for unit in bank]
    _add_units(net, circuit, buses, index)
    return net


def _choose_algorithm(net: pp.pandapowerNet, circuit: Circuit) -> None:
    """Newton's method can diverge from a flat start on stiff regulators in series. The decoupled method does not."""

    def converges(**options: Any) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pp.runpp(copy.deepcopy(net), numba=False, **options)
        except (pp.LoadflowNotConverged, ArithmeticError, np.linalg.LinAlgError, RuntimeError):
            return False
        return True

    decoupled = {"algorithm": "fdbx", "max_iteration": 100}
    if (net.trafo.tap_pos != 0).any() and not converges() and converges(**decoupled):
        pp.set_user_pf_options(net, **decoupled)
        circuit.remarks["options set in net.user_pf_options, so that runpp converges"] += decoupled


def _letters(phases: Sequence[int]) -> str:
    return "".join("abc"[phase] for phase in phases)


def _source_bus(circuit: Circuit, source: Source) -> str:
    """The bus whose voltage is held. A weak source gets one of its own, behind a line that stands for its impedance."""
    load_mva = sum(abs(unit.mva.sum()) for unit in circuit.units if unit.kind == "load")
    if abs(source.positive_ohm) * load_mva / source.kv**2 < _SOURCE_DROP_PU:
        return source.bus
    name = f"vsource.{source.name}"
    z_ohm = sequence_matrix(source.positive_ohm, source.zero_ohm, THREE_PHASES)
    circuit.lines.append(Line(name, (name, source.bus), THREE_PHASES, z_ohm))
    if source.bus in circuit.places:
        circuit.places[name] = circuit.places[source.bus]
    return name


def _add_lines(net: pp.pandapowerNet, circuit: Circuit, buses: Buses, index: Mapping[str, int]) -> None:
    lines: list[dict[str, Any]] = []
    switches = []
    for line in circuit.lines:
        phases = tuple(p for p in line.phases if all(end in buses and p in buses[end][1] for end in line.ends))
        if not phases:
            circuit.remarks["not connected to a source, and left out"].append(f"line.{line.name}")
            continue
        first, second = (index[end] for end in line.ends)
        switch = {"name": line.name, "bus": first, "closed": line.enabled and not line.is_open}
        if line.is_switch and np.abs(line.z_ohm).max() < _SWITCH_OHM:
            switches.append(switch | {"element": second, "et": "b", "phases": _letters(phases)})
            continue
        if line.is_switch or line.is_open:
            switches.append(switch | {"element": len(lines), "et": "l", "phases": None})
        km, present = line.km or 1e-6, np.outer(*[np.isin(range(3), phases)] * 2)
        positive_nf, zero_nf = (value.real / km for value in sequences(line.c_nf * present, phases))
        lines.append(
            {"name": line.name, "from_bus": first, "to_bus": second, "length_km": km}
            | {"c_nf_per_km": positive_nf, "c0_nf_per_km": zero_nf, "max_i_ka": line.amps / 1000 or UNRATED_KA}
            | {"in_service": line.enabled or line.is_switch, **line_columns(line.z_ohm * present / km, phases)}
        )
    append_rows(net, "line", [line | {"g_us_per_km": 0.0, "df": 1.0, "parallel": 1} for line in lines])
    append_rows(net, "switch", [switch | {"z_ohm": 0.0} for switch in switches])


def _add_units(net: pp.pandapowerNet, circuit: Circuit, buses: Buses, index: Mapping[str, int]) -> None:
    tables: dict[str, list[dict[str, Any]]] = {"asymmetric_load": [], "asymmetric_sgen": []}
    for unit in circuit.units:
        if not simplify.is_supplied(unit, buses):
            circuit.remarks["not connected to a source, and left out"].append(f"{unit.kind}.{unit.name}")
            continue
        common = {"bus": index[unit.bus], "name": unit.name, "in_service": unit.enabled}
        if unit.kind == "shunt":
            mva = unit.mva.sum() * buses[unit.bus][0] ** 2 / 3
            row = pp.create_shunt(net, q_mvar=mva.imag, p_mw=max(mva.real, 0), step=int(unit.scaling), **common)
            net.shunt.loc[row, "phases"] = _letters(
                np.flatnonzero(np.abs(unit.mva) > 1e-6 * np.abs(unit.mva).max()).tolist()
            )
        elif unit.kind == "storage":
            pp.create_storage(net, p_mw=0.0, max_e_mwh=unit.mwh, sn_mva=math.fsum(unit.mva.real), **common)
        else:
            powers = dict(zip(PHASE_COLUMNS, [*unit.mva.real, *unit.mva.imag], strict=True))
            connection = {"type": "delta" if unit.delta else "wye", "scaling": unit.scaling}
            tables["asymmetric_load" if unit.kind == "load" else "asymmetric_sgen"].append(common | powers | connection)
    for table, rows in tables.items():
        append_rows(net, table, rows)
