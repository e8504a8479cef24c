"""Banks as rows of `net.trafo` and `net.trafo3w`, from tests at no load and in short circuit on their admittances."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net.taps import PHASE_TAP_COLUMNS
from pp_blackstart.inputs.net.transformers import UNIT_COLUMNS
from pp_blackstart.inputs.opendss.banks import Bank, BankSide
from pp_blackstart.inputs.opendss.bus_rows import BusGrouping, ImportedBus
from pp_blackstart.inputs.opendss.elements import DssTransformer, Node
from pp_blackstart.inputs.opendss.line_rows import ImportedLine
from pp_blackstart.inputs.opendss.tracing import Tracing
from pp_blackstart.physics.flow import PHASORS
from pp_blackstart.study.feeder import Phases, phase_letters

# Regulators are often given next to no impedance, on which pandapower's power flow diverges.
LEAST_VK_PERCENT = 0.1
_USUAL_STEP = 0.00625
# A zero-sequence impedance this far above the positive one is that of a winding without an earth.
_MOST_ZERO_RATIO = 1000


@dataclass(frozen=True, eq=False)
class Limb:
    """What lies on some phases between two buses, of which the first has the higher voltage.

    `ratio` is that of the voltages at no load, `z_ohm` is seen from the second bus, and `mva` is for one phase.
    `coupling_ohm` is what the zero sequence has more. A bypass has no `sides`.
    """

    phases: Phases
    ratio: float
    z_ohm: complex
    mva: float
    units: tuple[DssTransformer, ...] = ()
    sides: tuple[BankSide, ...] = ()
    coupling_ohm: complex = 0j
    shift_degree: float = 0.0


class TransformerRows:
    """`places` gets the table and the name that each element has in the net."""

    def __init__(self, net: pp.pandapowerNet, tracing: Tracing, buses: BusGrouping) -> None:
        self.net, self.supply, self.buses, self.remarks = net, tracing.supply, buses, tracing.circuit.remarks
        self.places: dict[str, tuple[str, str]] = {}
        self._rows: dict[tuple[ImportedBus, ImportedBus, object], tuple[Bank, list[Limb]]] = {}
        # Columns that pandapower's create_ calls would round, or fill with text where they are empty.
        self._later: dict[str, dict[int, dict[str, Any]]] = defaultdict(dict)
        for bank in tracing.banks:
            sides = [side for side in bank.sides if any(node in self.supply for node in side.hot)]
            sides.sort(key=lambda side: min(self.supply[node].depth for node in side.hot if node in self.supply))
            if len(sides) > 1 and tracing.holds(bank, sides[0]) and self._add(bank, sides):
                continue
            if not any(node in tracing.folded for unit in bank.units for node in unit.nodes):
                why = "transformers that feed no node of their own" if sides else "not connected to a source"
                self.remarks[f"{why}, and left out"] += [unit.label for unit in bank.units]

    def _nodes(self, bank: Bank, side: BankSide) -> dict[int, Node]:
        return dict(sorted((self.supply[node].phase, node) for node in side.hot if node in self.supply))

    def _bus(self, bank: Bank, side: BankSide) -> ImportedBus:
        return self.buses.of(next(iter(self._nodes(bank, side).values())), bank)

    def _add(self, bank: Bank, sides: list[BankSide]) -> bool:
        whole = all(len(self._nodes(bank, side)) == 3 for side in sides)
        if not (whole or bank.by_phase or bank.is_pair) or len({self._bus(bank, side) for side in sides}) < len(sides):
            return False
        if len(sides) == 3 and whole:
            self._three_winding(bank, sorted(sides, key=lambda side: -side.kv))
            return True
        if len(sides) > 2:
            text = "transformers with further windings, taken as one for each secondary"
            self.remarks[text] += [unit.name for unit in bank.units]
        for side in sides[1:]:
            high, low = sorted((sides[0], side), key=lambda side: -round(side.kv, 6))
            if limbs := list(self._limbs(bank, high, low)):
                # Single-phase units that reach the same buses by separate ways are one bank after all.
                single = bank.by_phase and bank.units[0].n_phases < 3
                key = (self._bus(bank, high), self._bus(bank, low), (bank.enabled, bank.closed) if single else bank)
                if key in self._rows and {own.phases for own in self._rows[key][1]} & {own.phases for own in limbs}:
                    key = (*key[:2], bank)
                self._rows.setdefault(key, (bank, []))[1].extend(limbs)
        return True

    def _limbs(self, bank: Bank, high: BankSide, low: BankSide) -> Iterator[Limb]:
        upper, lower = self._nodes(bank, high), self._nodes(bank, low)
        phases = tuple(phase for phase in upper if phase in lower)
        held, loaded = [upper[phase] for phase in phases], [lower[phase] for phase in phases]
        network = bank.network(held)

        def test(pattern: np.ndarray) -> tuple[complex, complex, float, list[DssTransformer]]:
            """The ratio and the impedance for this pattern, the current that the bank is rated for, and its units."""
            weights = pattern.conj() / (pattern.conj() @ pattern)
            state = network.solve(0, zip(loaded, pattern, strict=True))
            shares: dict[DssTransformer, float] = defaultdict(float)
            for unit, k in low.windings:
                own = np.abs(network.currents(state, unit)[k, : unit.n_phases]).max() / unit.windings[k].amps
                shares[unit] = max(shares[unit], own)
            most = max(shares.values())
            return (
                weights @ network.volts(network.solve(pattern), loaded), -weights @ network.volts(state, loaded),
                1 / most, [unit for unit, share in shares.items() if share > 1e-3 * most],
            )  # fmt: skip

        def limb(own: Phases, pattern: np.ndarray) -> Limb:
            ratio, z_ohm, amps, units = test(pattern)
            rated = low.kv * _tap(low, units) / high.kv / _tap(high, units)
            # The no-load current lowers the voltage a little, which the row's own no-load power will do again.
            sag = 1e-5 + 2 * abs(z_ohm) * amps / (1000 * low.winding.kv) * abs(units[0].no_load_percent) / 50
            lag = -np.angle(ratio, deg=True)
            return Limb(
                own, rated if abs(abs(ratio) / rated - 1) < sag else abs(ratio), z_ohm,
                float(f"{amps * low.kv * math.sqrt(3) / 1000:.5g}") / 3, tuple(units), (high, low),
                shift_degree=(30 * round(lag / 30) if bank.jumpers or abs(math.remainder(lag, 30)) < 2 else lag) % 360,
            )  # fmt: skip

        if len(phases) == 3 and not (bank.by_phase and bank.units[0].n_phases < 3):
            whole = limb(phases, PHASORS)
            zero = test(np.ones(3))[1] if low.earthed else whole.z_ohm
            yield replace(whole, coupling_ohm=(zero - whole.z_ohm) * (abs(zero) < _MOST_ZERO_RATIO * abs(whole.z_ohm)))
        elif bank.is_pair:
            yield from [limb(phases, np.array([1.0, -1.0]))] if len(phases) == 2 else ()
        elif phases:
            limbs = [limb((phase,), pattern) for phase, pattern in zip(phases, np.eye(len(phases)), strict=True)]
            # The units share the impedance of a star point that is not earthed solidly.
            mutual = (test(np.ones(len(phases)))[1] - sum(own.z_ohm for own in limbs) / len(limbs)) / max(
                len(phases) - 1, 1
            )
            yield from (replace(own, z_ohm=own.z_ohm - mutual, coupling_ohm=3 * mutual) for own in limbs)

    def write(self, lines: Sequence[ImportedLine]) -> list[ImportedLine]:
        """Add the rows of `net.trafo`. Returns the lines but for those that pass other phases by a regulator."""
        beside: dict[frozenset[ImportedBus], list[ImportedLine]] = defaultdict(list)
        for line in (line for line in lines if line.closed):
            beside[frozenset(line.ends)].append(line)
        bypasses = set()
        for (high, low, _), (bank, limbs) in self._rows.items():
            for line in beside[frozenset((high, low))] if bank.by_phase and bank.enabled and bank.closed else ():
                if line not in bypasses and not any(set(own.phases) & set(line.phases) for own in limbs):
                    bypasses.add(line)
                    mva = line.amps * low.kv / math.sqrt(3) / 1000 / limbs[0].units[0].normal
                    limbs += [Limb((p,), 1.0, line.z_ohm[p, p], min(mva, 100 * limbs[0].mva)) for p in line.phases]
            self._two_winding(bank, (high, low), sorted(limbs, key=lambda own: own.phases))
        for table, rows in self._later.items():
            for name, values in pd.DataFrame.from_dict(rows, orient="index").items():
                self.net[table][name] = values
        return [line for line in lines if line not in bypasses]

    def _two_winding(self, bank: Bank, ends: tuple[ImportedBus, ImportedBus], limbs: list[Limb]) -> None:
        moving = [own for own in limbs if any(_regulated(own.sides, own.units, k) for k in (0, 1))]
        first = (moving or [own for own in limbs if own.units])[0]
        units = list(dict.fromkeys(unit for own in limbs for unit in own.units))
        row = self._common("trafo", bank, first.sides, first.units, ("hv", "lv"), units)
        sign = 1 if row["tap_side"] == "lv" else -1
        turns = np.array([(own.ratio * row["vn_hv_kv"] / row["vn_lv_kv"]) ** sign for own in limbs])
        positions = ((turns - 1) * 100 / row["tap_step_percent"]).round(6) + 0.0
        phases = [phase for own in limbs for phase in own.phases]
        # Per unit of one phase's MVA, in percent.
        to_percent = 300 / (row["vn_lv_kv"] * (turns.mean() if sign > 0 else 1)) ** 2
        mva = min(own.mva for own in limbs)
        z = [self._raised(own.z_ohm * to_percent * own.mva, row["name"] if own.units else None) for own in limbs]
        if len({own.mva for own in limbs}) > 1 or np.ptp(np.abs(z)) > 1e-4 * abs(z[0]):
            for own, percent in zip(limbs, z, strict=True):
                values = (own.mva, abs(percent), percent.real)
                row |= {names[own.phases[0]]: value for names, value in zip(UNIT_COLUMNS.values(), values, strict=True)}
        positive = self._raised(complex(np.mean(np.array(z) * mva / [own.mva for own in limbs])), None)
        zero = positive + first.coupling_ohm * to_percent * mva
        if len(limbs) > 1 and (len(moving) or np.ptp(positions)):
            row |= {PHASE_TAP_COLUMNS[own.phases[0]]: at for own, at in zip(limbs, positions, strict=True)}
        if 0 < len(moving) < len(limbs):
            row["oltc_phases"] = phase_letters([own.phases[0] for own in moving])
        if len({own.shift_degree for own in limbs if own.units}) > 1:
            self.remarks["banks whose units differ in polarity, taken as if they did not"].append(row["name"])
        if bank.jumpers or bank.is_pair:
            row["vector_group"] = "YNyn"
        kinds = {(unit.x_percent, *((w.kva, w.tap) for w in unit.windings)) for unit in first.units}
        if not bank.by_phase and (len(first.units) == 2 or len(kinds) > 1):
            text = "open or unequal delta banks, taken with their mean tap and their rating for balanced load"
            self.remarks[text].append(row["name"])
        row |= {
            "sn_mva": mva * len(phases), "phases": phase_letters(phases), "tap_pos": positions.mean(),
            "vk_percent": abs(positive), "vkr_percent": positive.real, "vk0_percent": abs(zero),
            "vkr0_percent": zero.real, "mag0_percent": 1e6, "mag0_rx": 0.0, "si0_hv_partial": 0.5,
            "shift_degree": first.shift_degree, "hv_bus": ends[0].index, "lv_bus": ends[1].index,
        }  # fmt: skip
        self._create("trafo", bank, first.sides, row, row["sn_mva"])

    def _raised(self, percent: complex, name: str | None) -> complex:
        if abs(percent) >= LEAST_VK_PERCENT * (1 - 1e-6):
            return complex(round(percent.real, 9), round(percent.imag, 9))
        if name is not None:
            self.remarks[f"transformers whose vk is raised to {LEAST_VK_PERCENT:g} %, so that runpp converges"].append(
                name
            )
        return complex(percent.real, math.sqrt(LEAST_VK_PERCENT**2 - percent.real**2))

    def _three_winding(self, bank: Bank, sides: list[BankSide]) -> None:
        names = ("hv", "mv", "lv")
        row = self._common("trafo3w", bank, sides, bank.units, names, bank.units)
        tapped = sides[names.index(row["tap_side"])]
        row["tap_pos"] = round((_tap(tapped, bank.units) - 1) * 100 / row["tap_step_percent"], 6)
        mva = [sum(unit.windings[k].kva for unit, k in side.windings) / 1000 for side in sides]
        for name, (i, j) in zip(names, ((0, 1), (1, 2), (0, 2)), strict=True):
            limbs = list(self._limbs(bank, sides[i], sides[j]))
            base_ohm = (sides[j].kv * _tap(sides[j], bank.units)) ** 2 / min(mva[i], mva[j])
            z = self._raised(100 * sum(own.z_ohm for own in limbs) / len(limbs) / base_ohm, row["name"])
            if abs(limbs[0].coupling_ohm) > abs(limbs[0].z_ohm):
                text = "three-winding transformers whose earthing impedance is left out"
                self.remarks[text].append(row["name"])
            row |= {f"vk_{name}_percent": abs(z), f"vkr_{name}_percent": z.real}
            row |= {f"shift_{names[j]}_degree": limbs[0].shift_degree} if i == 0 else {}
        for name, side, own in zip(names, sides, mva, strict=True):
            row |= {f"{name}_bus": self._bus(bank, side).index, f"sn_{name}_mva": own}
        self._create("trafo3w", bank, sides, row, mva[0])

    def _common(
        self, table: str, bank: Bank, sides: Sequence[BankSide], own: Sequence[DssTransformer], names: Sequence[str],
        units: Sequence[DssTransformer],
    ) -> dict[str, Any]:  # fmt: skip
        """The tap changer is that of the units `own`. Any other winding's tap goes into its rated voltage."""
        each = range(len(sides))
        regulated = [k for k in each if _regulated(sides, own, k)]
        tapped = [*regulated, *(k for k in each if _tap(sides[k], own) != 1), 0][0]
        winding = next(unit.windings[k] for unit, k in sides[tapped].windings if unit in own)
        step, name = winding.tap_step or _USUAL_STEP, "+".join(unit.name for unit in units)
        self.places |= {element.label: (table, name) for element in (*units, *bank.jumpers)}
        kinds = ["YN" if side.earthed else "Y" if side.shape == "star" else "D" for side in sides]
        return {
            "name": name, "in_service": bank.enabled, "vector_group": kinds[0] + "".join(kinds[1:]).lower(),
            "no_load_mva": sum(unit.no_load_percent * unit.windings[0].kva for unit in units) / 1e5,
            "max_loading_percent": round(100 * min(unit.normal for unit in units), 6),
            "emergency_loading_percent": round(100 * min(unit.emergency for unit in units), 6),
            "oltc": bool(regulated and winding.tap_step), "tap_side": names[tapped], "tap_changer_type": "Ratio",
            "tap_neutral": 0, "tap_step_percent": 100 * step,
            "tap_min": round((winding.tap_range[0] - 1) / step), "tap_max": round((winding.tap_range[1] - 1) / step),
            **{f"vn_{names[k]}_kv": sides[k].kv * (1 if k == tapped else _tap(sides[k], own)) for k in each},
        }  # fmt: skip

    def _create(self, table: str, bank: Bank, sides: Sequence[BankSide], row: dict[str, Any], sn_mva: float) -> None:
        net, no_load = self.net, row.pop("no_load_mva")
        row |= {"pfe_kw": 1000 * no_load.real, "i0_percent": 100 * abs(no_load) / sn_mva}
        own = ("tap_pos", "oltc", "phases", "oltc_phases", "emergency_loading_percent", *PHASE_TAP_COLUMNS)
        later = {name: row.pop(name) for name in itertools.chain(own, *UNIT_COLUMNS.values()) if name in row}
        create = pp.create_transformer_from_parameters if table == "trafo" else pp.create_transformer3w_from_parameters
        index = create(net, **row)
        self._later[table][index] = later
        for side in sides:
            if not side.closed:
                kind = "t" if table == "trafo" else "t3"
                pp.create_switch(net, self._bus(bank, side).index, index, kind, closed=False, name=row["name"])


def _tap(side: BankSide, units: Sequence[DssTransformer]) -> float:
    return fmean([unit.windings[k].tap for unit, k in side.windings if unit in units] or [1.0])


def _regulated(sides: Sequence[BankSide], units: Sequence[DssTransformer], k: int) -> bool:
    return bool(sides) and any(unit in units and unit.regulated == j for unit, j in sides[k].windings)
