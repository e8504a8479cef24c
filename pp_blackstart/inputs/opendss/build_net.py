"""Build the pandapower net for an OpenDSS model."""

import copy
import itertools
import json
import logging
import math
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.opendss.bus_rows import BusGrouping, find_buses
from pp_blackstart.inputs.opendss.elements import DssCircuit
from pp_blackstart.inputs.opendss.import_check import compare
from pp_blackstart.inputs.opendss.injection_rows import InjectionRows
from pp_blackstart.inputs.opendss.line_rows import add_lines, find_lines
from pp_blackstart.inputs.opendss.protection_rows import protection_table
from pp_blackstart.inputs.opendss.read_circuit import read_circuit
from pp_blackstart.inputs.opendss.script import ScriptRunner
from pp_blackstart.inputs.opendss.source_rows import add_sources
from pp_blackstart.inputs.opendss.tracing import Tracing
from pp_blackstart.inputs.opendss.transformer_rows import TransformerRows
from pp_blackstart.study.feeder import phase_letters
from pp_blackstart.support.dss_engine import private_engine
from pp_blackstart.support.errors import BlackstartError, listing

logger = logging.getLogger(__name__)

_DEFAULT_HZ = 60


def from_opendss(path: str | os.PathLike[str]) -> pp.pandapowerNet:
    """Read an OpenDSS model into a pandapower net that keeps its phases. This needs the extra `opendss`.

    Regulators and capacitors stand where one OpenDSS snapshot leaves them. Commands that only report, save or run
    programs are skipped, and no file is written. What was assumed or left out is logged, kept in `net.opendss_notes`,
    and repeated in each plan's notes. `net.opendss_check` says how far the net is from that snapshot.

    Example:
        >>> net = from_opendss("feeder/Master.dss")
    """
    if not isinstance(path, str | os.PathLike):
        raise BlackstartError(f"path must name an OpenDSS file, not be {path!r}.")
    circuit, notes, converged = _load(Path(path))
    tracing = Tracing(circuit)
    if not tracing.supply:
        raise BlackstartError(f"{path}: every Vsource is disabled or open. Enable the one at which the grid returns.")
    buses = find_buses(tracing)
    net = pp.create_empty_network(name=circuit.name, f_hz=circuit.f_hz)
    _add_buses(net, circuit, buses)
    lines = find_lines(tracing, buses) + add_sources(net, tracing, buses)
    transformers = TransformerRows(net, tracing, buses)
    places = add_lines(net, transformers.write(lines)) | transformers.places
    units = InjectionRows(net, tracing, buses)
    if circuit.protection:
        net["opendss_protection"] = protection_table(circuit.protection, circuit.curve_starts, places)
    _help_runpp(net, circuit, buses)
    net["opendss_check"], distance = compare(net, tracing, buses, units.snapshot)
    if not converged:
        net["opendss_check"] = {"load_mw": net.opendss_check["load_mw"], "opendss_load_mw": None, "vm_error_pu": None}
        distance = ["OpenDSS did not converge on this model. Taps may not have settled, and the import is unchecked."]
    notes = distance + notes
    notes += [
        f"OpenDSS, {text}: {listing(dict.fromkeys(names), 6)}." for text, names in circuit.remarks.items() if names
    ]
    for note in notes:
        logger.warning("%s", note)
    net["opendss_notes"] = notes
    return net


def _load(path: Path, f_hz: float | None = None) -> tuple[DssCircuit, list[str], bool]:
    """The circuit, notes on its script, and whether its snapshot converged. `f_hz` replaces the default frequency."""
    with private_engine() as dss:

        def solved() -> tuple[DssCircuit | None, bool, float, set[float]]:
            if not dss.Basic.NumCircuits():
                raise BlackstartError(f'{path} defines no circuit. Name the master file, which has "New Circuit".')
            try:
                faults, converged = _make_normal(dss), script.solve()
                base_hz, own_hz = dss.Solution.Frequency(), {own.Frequency() for own in dss.Vsources if own.PU()}
                if own_hz and base_hz not in own_hz:
                    return None, converged, base_hz, own_hz
                circuit = read_circuit(dss)
            except dss.DSSException as error:
                cause = " ".join(str(error).split())
                raise BlackstartError(f"OpenDSS cannot build the circuit of {path}: {cause}") from None
            circuit.remarks["faults, which are taken to be cleared"] += faults
            return circuit, converged and any(circuit.volts.values()), base_hz, own_hz

        if f_hz is not None:
            dss.Text.Command(f"set defaultbasefrequency={f_hz}")
        script = ScriptRunner(dss)
        script.run(path, solved)
        circuit, converged, solved_hz, own_hz = solved()
    if circuit is not None:
        circuit.remarks["commands and properties that were skipped"] += script.skipped
        return circuit, [f"OpenDSS, {note}" for note in script.notes], converged
    if f_hz is not None or len(own_hz) > 1:
        raise BlackstartError(
            f"{path} is solved at {solved_hz:g} Hz, but its sources have a frequency of {listing(sorted(own_hz))} Hz. "
            'Give the one frequency as "Set DefaultBaseFrequency" before "New Circuit".'
        )
    # Whichever of the two is not OpenDSS's own default was set by the script.
    circuit, notes, converged = _load(path, f_hz := own_hz.pop() if solved_hz == _DEFAULT_HZ else solved_hz)
    return circuit, [f"OpenDSS: the default frequency is taken to be the script's {f_hz:g} Hz.", *notes], converged


def _make_normal(dss: Any) -> list[str]:
    """Disable what spoils a snapshot, and return the faults among it.

    Regulators would run to their limits against a fault. An open load makes OpenDSS's iteration creep or diverge, and
    an open generator goes on generating.
    """
    element, spoiling = dss.CktElement, []
    for _ in itertools.chain(dss.Loads, dss.Generators):
        if all(element.IsOpen(1, k + 1) for k in range(element.NumPhases())):
            spoiling.append(element.Name())
    faults = [name for name in dss.Circuit.AllElementNames() if name.startswith("Fault.")]
    for name in spoiling + faults:
        dss.Circuit.Disable(name)
    if spoiling or faults:
        dss.YMatrix.SolutionInitialized(False)
    return faults


def _add_buses(net: pp.pandapowerNet, circuit: DssCircuit, buses: BusGrouping) -> None:
    rows = pp.create_buses(net, len(buses.all), [bus.kv for bus in buses.all], name=buses.names())
    for bus, row in zip(buses.all, rows, strict=True):
        bus.index = int(row)
    points = {name: json.dumps({"coordinates": place, "type": "Point"}) for name, place in circuit.places.items()}
    net.bus["phases"] = [phase_letters(sorted(bus.nodes)) for bus in buses.all]
    net.bus["geo"] = [points.get(bus.own_nodes[0][0]) for bus in buses.all]


def _help_runpp(net: pp.pandapowerNet, circuit: DssCircuit, buses: BusGrouping) -> None:
    """Newton's method can diverge from a flat start on stiff regulators. Then other options become the net's own."""

    def converges(options: dict[str, Any]) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pp.runpp(copy.deepcopy(net), numba=False, **options)
        except (pp.LoadflowNotConverged, ArithmeticError, ValueError, RuntimeError):
            return False
        return True

    start = [1.0] * len(net.bus)
    for bus in buses.all:
        volts = np.mean([abs(circuit.volts.get(node, 0)) for node in bus.own_nodes])
        start[bus.index] = round(float(volts) * math.sqrt(3) / 1000 / bus.kv, 4) or 1.0
    # A start for each bus comes last, as it no longer fits once a bus is added.
    choices: list[dict[str, Any]] = [{}, *({"algorithm": name, "max_iteration": 200} for name in ("fdbx", "fdxb"))]
    if len(net.trafo) and (options := next(filter(converges, [*choices, {"init_vm_pu": start}]), None)):
        pp.set_user_pf_options(net, **options)
        circuit.remarks["options set in net.user_pf_options, so that runpp converges"] += options
