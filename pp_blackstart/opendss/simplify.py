"""Reduce a circuit to what a pandapower net can hold: fold services, join ties, and settle phases and voltages."""

import math
from collections import Counter, defaultdict
from dataclasses import replace

import networkx as nx
import numpy as np

from pp_blackstart.errors import BlackstartError
from pp_blackstart.feeder.types import THREE_PHASES, Phases
from pp_blackstart.opendss.circuit import Circuit, Transformer, Unit, Winding, between

Bank = list[Transformer]


def banks_of(circuit: Circuit) -> list[Bank]:
    """Single-phase units between the same buses form one bank. Any other transformer is a bank of its own."""
    banks: dict[object, Bank] = defaultdict(list)
    for unit in circuit.transformers:
        buses = tuple(winding.bus for winding in unit.windings)
        banks[(buses, unit.enabled) if unit.single_phase else unit.name].append(unit)
    return list(banks.values())


def keeps_phases(bank: Bank) -> bool:
    """Whether each unit of a single-phase bank has its own phase, the same on both sides."""
    plain = all(len(u.windings) == 2 and u.windings[0].phases == u.windings[1].phases for u in bank)
    used = [phase for unit in bank for phase in unit.windings[0].phases]
    return plain and len(used) == len(set(used)) == len(bank)


def _is_service(bank: Bank) -> bool:
    voltages = [winding.kv for winding in bank[0].windings]
    steps_down = min(voltages) < min(1, 0.8 * max(voltages))
    return bank[0].single_phase and steps_down and not (len(bank) == 3 and keeps_phases(bank))


def fold_services(circuit: Circuit) -> None:
    """Move what hangs behind single-phase service transformers to their primary side."""
    services = [unit for bank in banks_of(circuit) if _is_service(bank) for unit in bank]
    folded = {unit.name for unit in services}
    circuit.transformers = [unit for unit in circuit.transformers if unit.name not in folded]
    graph = nx.Graph([line.ends for line in circuit.lines])
    graph.add_edges_from((u.windings[0].bus, winding.bus) for u in circuit.transformers for winding in u.windings)
    feeders = defaultdict(list)
    for unit in services:
        primary, *secondaries = sorted(unit.windings, key=lambda winding: -winding.kv)
        graph.add_edges_from((secondaries[0].bus, winding.bus) for winding in secondaries)
        feeders[secondaries[0].bus].append((unit, primary))
    supply: dict[str, list[tuple[Transformer, Winding]]] = {}
    for part in nx.connected_components(graph):
        own = [pair for bus in sorted(part) for pair in feeders.get(bus, ())]
        if own and (any(source.bus in part for source in circuit.sources) or any(w.bus in part for _, w in own)):
            raise BlackstartError(f"The secondary of transformer.{own[0][0].name} is also fed another way. Part them.")
        supply |= dict.fromkeys(part if own else (), own)

    units = []
    for item in circuit.units:
        if item.bus not in supply:
            units.append(item)
            continue
        if item.kind == "shunt":
            circuit.remarks["shunts behind a service transformer, left out"].append(item.name)
            continue
        working = [winding for unit, winding in supply[item.bus] if unit.enabled and not unit.is_open]
        primaries = working or [winding for _, winding in supply[item.bus]]
        shares: dict[tuple[str, bool], np.ndarray] = defaultdict(lambda: np.zeros(3, complex))
        for winding in primaries:
            place = between(*winding.phases) if winding.delta else winding.phases[0]
            shares[winding.bus, winding.delta][place] += item.mva.sum() * winding.kva / sum(w.kva for w in primaries)
        on = item.enabled and bool(working)
        units += [replace(item, bus=bus, delta=delta, mva=mva, enabled=on) for (bus, delta), mva in shares.items()]
    circuit.units = units
    circuit.lines = [line for line in circuit.lines if line.ends[0] not in supply]
    circuit.transformers = [unit for unit in circuit.transformers if unit.windings[0].bus not in supply]
    if services:
        text = "service transformers, whose loads are moved to the primary; their drop, losses and ratings are left out"
        circuit.remarks[text] += [unit.name for unit in services]


def join_ties(circuit: Circuit) -> None:
    """A switch that ends on a bare bus "x_open" is the usual way to write an open tie to the bus "x"."""
    uses = Counter(bus for line in circuit.lines for bus in line.ends)
    uses.update([unit.bus for unit in circuit.units] + [w.bus for unit in circuit.transformers for w in unit.windings])
    for line in (line for line in circuit.lines if line.is_switch):
        for stub, other in (line.ends, line.ends[::-1]):
            meant = stub.removesuffix("_open")
            if uses[stub] == 1 and meant != stub and uses[meant]:
                line.ends, line.is_open = (other, meant), True
                circuit.remarks['switches to a bus "x_open", taken for open ties to the bus "x"'].append(line.name)


def absorb_jumpers(circuit: Circuit) -> None:
    """An open-delta regulator passes its common phase on a line beside it, which becomes part of the bank."""
    for bank in banks_of(circuit):
        if bank[0].single_phase and not keeps_phases(bank):
            first, *others = bank[0].windings
            if (
                len(others) > 1
                or not all(u.windings[0].delta for u in bank)
                or not math.isclose(first.kv, others[0].kv)
            ):
                raise BlackstartError(
                    f"transformer.{bank[0].name} is single-phase, but neither a service, nor a regulator, nor between "
                    "one phase and neutral on both sides. Replace its bank by a three-phase transformer."
                )
            circuit.lines = [line for line in circuit.lines if set(line.ends) != {first.bus, others[0].bus}]
            circuit.remarks["regulators between phases, taken as one three-phase regulator with their mean tap"] += [
                unit.name for unit in bank
            ]


def bank_phases(bank: Bank) -> Phases:
    if bank[0].single_phase and keeps_phases(bank):
        return tuple(sorted(unit.windings[0].phases[0] for unit in bank))
    return THREE_PHASES


def line_kv(unit: Transformer, k: int) -> float:
    """A winding's rated voltage between phases."""
    winding = unit.windings[k]
    return winding.kv * (math.sqrt(3) if unit.single_phase and not winding.delta else 1)


def settle_buses(circuit: Circuit) -> dict[str, tuple[float, Phases]]:
    """Each bus's voltage between phases, and the phases that reach it. A conductor that nothing feeds is left out."""
    onward: dict[str, list[tuple[str, float, Phases, bool]]] = defaultdict(list)
    for line in circuit.lines:
        for here, there in (line.ends, line.ends[::-1]):
            onward[here].append((there, 1.0, line.phases, line.enabled and not line.is_open))
    for bank in banks_of(circuit):
        unit = bank[0]
        for i, j in np.argwhere(~np.eye(len(unit.windings), dtype=bool)).tolist():
            step = (unit.windings[j].bus, line_kv(unit, j) / line_kv(unit, i), bank_phases(bank))
            onward[unit.windings[i].bus].append((*step, unit.enabled and not unit.is_open))

    def level(bus: str, estimate: float) -> float:
        own = circuit.base_kv.get(bus, 0)
        return round(own if math.isclose(own, estimate, rel_tol=0.15) else estimate, 6)

    found = {source.bus: (level(source.bus, source.kv), set(THREE_PHASES)) for source in circuit.sources}
    # What is normally supplied comes first, so that a tie adds no phase to it.
    for through_open in (False, True):
        settled, waiting = set(found), list(found)
        for here in waiting:
            for there, ratio, phases, closed in onward[here]:
                arriving, kv = found[here][1].intersection(phases), found[here][0]
                if (closed or through_open) and there not in settled and arriving:
                    own = found.setdefault(there, (kv if ratio == 1 else level(there, kv * ratio), set()))[1]
                    waiting += [there] * (not arriving <= own)
                    own |= arriving
    return {bus: (kv, tuple(sorted(phases))) for bus, (kv, phases) in found.items()}


def is_supplied(unit: Unit, buses: dict[str, tuple[float, Phases]]) -> bool:
    """Whether every phase that the unit needs reaches its bus."""
    needed = (unit.mva != 0) | (unit.delta & np.roll(unit.mva != 0, 1))
    return unit.bus in buses and set(np.flatnonzero(needed)) <= set(buses[unit.bus][1])
