"""Loads, motors, generators, storage and shunts as rows of the net, on the phases that their conductors lead to."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.inputs.net.new_rows import append_rows
from pp_blackstart.inputs.opendss.bus_rows import BusGrouping, ImportedBus
from pp_blackstart.inputs.opendss.elements import Coil, DssInjection, DssShunt, Node
from pp_blackstart.inputs.opendss.folding import FoldedArea, find_areas
from pp_blackstart.inputs.opendss.linear_network import DssNetwork
from pp_blackstart.inputs.opendss.tracing import Connectivity, Tracing
from pp_blackstart.physics.flow import PHASORS
from pp_blackstart.study.feeder import phase_letters

_BETWEEN = PHASORS - np.roll(PHASORS, -1)
# Currents that add up to less than this share of their sizes flow between the phases.
_NO_RETURN = 0.01
# Below this share of their rating, transformers draw only what OpenDSS adds to keep a winding from floating.
_LEAST_NO_LOAD = 2e-5
# Powers on two phases that differ by less than this share are equal.
_SAME = 1e-3

# For a bus, and whether it is in delta: the share of a unit's power on each phase, or between it and the next.
Shares = dict[tuple[ImportedBus, bool], np.ndarray]


class InjectionRows:
    """`snapshot` gets, for each row, the power that it has in OpenDSS's solution as a multiple of its own."""

    def __init__(self, net: pp.pandapowerNet, tracing: Tracing, buses: BusGrouping) -> None:
        self._tracing, self._buses, self._areas = tracing, buses, find_areas(tracing)
        self._supply, self._remarks = tracing.supply, tracing.circuit.remarks
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._by_name = {node[0]: buses.of(node) for node in reversed(tracing.supply)}
        self.snapshot: dict[tuple[str, int], complex] = {}
        for unit in tracing.circuit.units:
            self._unit(unit)
        for shunt in tracing.circuit.shunts:
            self._shunt(shunt)
        self._services(net)
        for table, rows in self._rows.items():
            append_rows(net, table, rows)

    def _coil(self, coil: Coil) -> tuple[dict[Node, complex], bool]:
        """The share of its power that each of the net's nodes supplies, and whether a source can reach it."""
        supply, folded = self._supply, self._tracing.folded
        hot = [node for node in dict.fromkeys(coil) if node not in self._tracing.neutrals]
        if coil[0] == coil[1] or not hot:
            return {}, False
        if all(node in supply for node in hot):
            volts = PHASORS[[supply[node].phase for node in hot]] * [1, -1][: len(hot)]
            shares = dict(zip(hot, volts / volts.sum(), strict=True)) if abs(volts.sum()) > 0.5 else {}
            live = len({supply[node].state for node in hot}) == 1
        elif area := next((self._areas[node] for node in hot if node in self._areas), None):
            live = all(folded.get(node) for node in hot)
            shares = area.shares(coil, live)
        else:
            return {}, False
        return shares, live and bool(shares) and all(supply[node].state < Connectivity.CUT for node in shares)

    def _placed(self, coils: list[dict[Node, complex]]) -> Shares:
        placed: Shares = defaultdict(lambda: np.zeros(3, complex))
        for coil in coils:
            by_bus: dict[ImportedBus, np.ndarray] = defaultdict(lambda: np.zeros(3, complex))
            for node, share in coil.items():
                by_bus[self._buses.of(node)][self._supply[node].phase] += share
            for bus, shares in by_bus.items():
                amps = (shares / PHASORS).conj()
                if abs(amps.sum()) > _NO_RETURN * np.abs(amps).sum():
                    placed[bus, False] += shares
                    continue
                pairs = (shares != 0) & np.roll(shares != 0, -1)
                between = pairs * _BETWEEN * (amps - np.roll(amps, -1)).conj()
                placed[bus, True] += between * shares.sum() / between.sum()
        return placed

    def _unit(self, unit: DssInjection) -> None:
        nodes, closed = unit.terminals[0], unit.closed[0]
        coils = [self._coil((nodes[first], nodes[second])) for first, second in unit.coils]
        # Three coils in star work without their neutral.
        on = [closed[i] and (closed[j] or j == unit.n_phases == 3) and unit.enabled for i, j in unit.coils]
        live = [shares for (shares, reached), own in zip(coils, on, strict=True) if reached and own]
        placed = self._placed(live or [shares for shares, _ in coils])
        if not placed and (bus := self._by_name.get(max(nodes)[0])):
            placed = {(bus, False): np.isin(range(3), list(bus.nodes)) * len(coils) / len(bus.nodes) + 0j}
        if not placed:
            self._remarks["not connected to a source, and left out"].append(unit.label)
        elif len(live) < sum(on):
            what = "parts of these" if live else "these"
            self._remarks[f"{what} are cut off from every source, and out of service"].append(unit.label)
        running = sum(all(self._supply[node].state == Connectivity.LIVE for node in shares) for shares in live)
        nominal = unit.mva * unit.scaling * running / len(coils)
        # OpenDSS reports a load's open conductors as if they were closed.
        drawn = nominal if unit.kind == "load" and not closed.all() else unit.snapshot_mva
        for (bus, delta), shares in placed.items():
            rows = self._rows[unit.table]
            self.snapshot[unit.table, len(rows)] = drawn / nominal if nominal else 0j
            common = {"bus": bus.index, "name": unit.name, "in_service": bool(live), "scaling": unit.scaling}
            rows.append(common | _powers(unit, shares / len(coils), delta))

    def _shunt(self, shunt: DssShunt) -> None:
        held = [node for node in dict.fromkeys(shunt.nodes) if node in self._supply]
        if not held:
            if not any(node in self._tracing.folded or node in self._tracing.neutrals for node in shunt.nodes[:1]):
                self._remarks["not connected to a source, and left out"].append(shunt.label)
            return
        bus, own = self._buses.of(held[0]), [self._supply[node] for node in held]
        volts = PHASORS[[supply.phase for supply in own]] * bus.kv / math.sqrt(3)

        def drawn(as_is: bool) -> np.ndarray:
            network = DssNetwork([shunt], held, self._tracing.neutrals.is_earthed, as_is=as_is)
            return volts * network.supplied(network.solve(volts)).conj()

        whole, mva = drawn(False), drawn(True)
        works = np.abs(mva).max() > 1e-4 * np.abs(whole).max()
        in_service = bool(works and shunt.enabled and own[0].state < Connectivity.CUT)
        row = {"name": shunt.name, "in_service": in_service, "step": int(shunt.switched_on)}
        self._add_shunt(bus, dict(zip((s.phase for s in own), mva if works else whole, strict=True)), row)

    def _add_shunt(self, bus: ImportedBus, mva: Mapping[int, complex], row: dict[str, Any]) -> None:
        """A shunt draws the same on each of its phases. So one between two phases takes a row for each."""
        most = max(map(abs, mva.values()))
        used = {phase: own for phase, own in sorted(mva.items()) if abs(own) > _SAME * most}
        alike = all(abs(own - other) <= _SAME * most for own in used.values() for other in used.values())
        for phases in [list(used)] if alike and used else [[phase] for phase in used]:
            total = sum(used[phase] for phase in phases)
            power = {"p_mw": round(total.real, 12) + 0.0, "q_mvar": total.imag, "vn_kv": bus.kv, "max_step": 1}
            self._rows["shunt"].append({"bus": bus.index, "phases": phase_letters(phases)} | power | row)

    def _services(self, net: pp.pandapowerNet) -> None:
        """What is left of the folded transformers: their no-load power as shunts, and their ratings at their buses."""
        rating, stiffness = np.zeros((2, len(net.bus), 3))
        idle: dict[tuple[ImportedBus, frozenset[int]], dict[int, complex]] = defaultdict(lambda: defaultdict(complex))
        areas: dict[FoldedArea, None] = dict.fromkeys(self._areas.values())
        for area in (area for area in areas if self._supply[area.primaries[0]].state < Connectivity.CUT):
            places = {node: (self._buses.of(node), self._supply[node].phase) for node in area.primaries}
            ratings = list(area.ratings())
            for node, mva, x_percent in ratings:
                rating[places[node][0].index, places[node][1]] += mva
                stiffness[places[node][0].index, places[node][1]] += mva / max(x_percent, 1e-6)
            powers = area.no_load_mva()
            if np.abs(powers).sum() > _LEAST_NO_LOAD * sum(mva for _, mva, _ in ratings) > 0:
                for (bus, phase), mva in zip(places.values(), powers, strict=True):
                    idle[bus, frozenset(own for other, own in places.values() if other is bus)][phase] += mva
        for (bus, _), by_phase in idle.items():
            self._add_shunt(bus, by_phase, {"name": "service transformers at no load", "step": 1})
        for k, letter in enumerate("abc" if rating.any() else ""):
            net.bus[f"service_{letter}_mva"] = np.where(rating[:, k] > 0, rating[:, k], np.nan)
            net.bus[f"service_x_{letter}_percent"] = net.bus[f"service_{letter}_mva"] / stiffness[:, k]


def _powers(unit: DssInjection, shares: np.ndarray, delta: bool) -> dict[str, Any]:
    """The columns that depend on the table. Sizes are shared out like the power."""
    mva, part = np.round(shares * unit.mva, 15) + 0.0, abs(shares.sum())
    row = {name: value * part if name.endswith(("_mva", "_mwh")) else value for name, value in unit.columns.items()}
    if unit.table.startswith("asymmetric"):
        return (
            row | dict(zip(PHASE_COLUMNS, [*mva.real, *mva.imag], strict=True)) | {"type": "delta" if delta else "wye"}
        )
    used, total = shares != 0, complex(mva.sum())
    row["phases"] = phase_letters(np.flatnonzero(used | (delta & np.roll(used, 1))).tolist())
    if unit.table == "storage":
        return row | {"p_mw": total.real, "q_mvar": total.imag}
    cos_phi = total.real / abs(total)
    # OpenDSS gives a motor's electrical power.
    return row | {
        "pn_mech_mw": total.real, "cos_phi": cos_phi, "cos_phi_n": cos_phi, "efficiency_percent": 100.0,
        "efficiency_n_percent": 100.0, "loading_percent": 100.0, "type": "delta" if delta else "wye",
    }  # fmt: skip
