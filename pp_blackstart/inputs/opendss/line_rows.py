"""Lines, switches and the sources' impedances as rows of `net.line` and `net.switch`."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.impedance import RATING_COLUMNS, UNRATED_KA, line_columns
from pp_blackstart.inputs.net.new_rows import append_rows
from pp_blackstart.inputs.opendss.bus_rows import BusGrouping, ImportedBus
from pp_blackstart.inputs.opendss.elements import DssSeries
from pp_blackstart.inputs.opendss.tracing import Tracing
from pp_blackstart.physics.flow import PHASORS
from pp_blackstart.physics.sequences import sequence_impedances
from pp_blackstart.study.feeder import Phases, phase_letters

# A switch below this impedance becomes a bus-bus switch.
_SWITCH_OHM = 0.01
# `runpp` cannot reach its tolerance on a line whose short-circuit power is much above this.
_MOST_MVA = 1e6


@dataclass(frozen=True, eq=False)
class ImportedLine:
    """`z_ohm` and `y_siemens`, to earth, are for its whole length. `labels` are the elements that it stands for.

    If those are several, `amps` is the least of their ratings, and `phase_amps` has that of each phase.
    """

    name: str
    ends: tuple[ImportedBus, ImportedBus]
    phases: Phases
    z_ohm: np.ndarray = field(default_factory=lambda: np.zeros((3, 3), complex))
    y_siemens: np.ndarray = field(default_factory=lambda: np.zeros((3, 3), complex))
    km: float = 0.0
    amps: float = math.inf
    emergency_amps: float = math.inf
    is_switch: bool = False
    enabled: bool = True
    open_at: tuple[bool, bool] = (False, False)
    labels: tuple[str, ...] = ()
    phase_amps: Mapping[int, float] = field(default_factory=dict)

    @property
    def closed(self) -> bool:
        return self.enabled and not any(self.open_at)


def find_lines(tracing: Tracing, buses: BusGrouping) -> list[ImportedLine]:
    lines = [line for series in tracing.circuit.series for line in _lines_of(series, tracing, buses)]
    lines += [ImportedLine("jumper", (feed.near, feed.far), (feed.phase,)) for feed in buses.jumpers]
    return _poles_joined(lines)


def _lines_of(series: DssSeries, tracing: Tracing, buses: BusGrouping) -> Iterator[ImportedLine]:
    """Mostly one. A conductor that nothing feeds carries no current, and is left out."""
    supply, remarks, groups, neutrals = tracing.supply, tracing.circuit.remarks, defaultdict(list), []
    closed = np.logical_and.reduce(series.closed)
    for k, (near, far) in enumerate(zip(*series.terminals, strict=True)):
        if near in supply and far in supply:
            ends = buses.of(near, series), buses.of(far, series)
            if supply[near].phase != supply[far].phase or ends[0].kv != ends[1].kv:
                remarks["conductors between different phases or voltages, left out"].append(series.label)
            elif ends[0] is not ends[1]:
                groups[ends].append(k)
        elif near in tracing.neutrals and far in tracing.neutrals:
            neutrals += [k] * int(closed[k])
        elif near in supply or far in supply:
            remarks["conductors from a phase to a neutral, a service or a dead node, left out"].append(series.label)
    if not any(node in supply or node in tracing.folded or node in tracing.neutrals for node in series.nodes):
        remarks["not connected to a source, and left out"].append(series.label)
    if any(closed[own].any() for own in groups.values()) and not closed.all():
        remarks["lines with single conductors open, which are left out"].append(series.name)
    for ends, own in groups.items():
        own = [k for k in own if closed[k]] or own
        phases = [supply[series.terminals[0][k]].phase for k in own]
        earth_ohm = min(
            (sum(tracing.neutrals.earth_ohm(t[k]) for t in series.terminals) for k in neutrals), key=abs, default=0j
        )
        yield ImportedLine(
            series.name if series.kind == "line" else series.label, ends, tuple(sorted(set(phases))),
            *_matrices(series.y, own, phases, neutrals, earth_ohm), series.km, series.amps or math.inf,
            series.emergency_amps or math.inf, series.is_switch, series.enabled,
            (not series.closed[0, own].all(), not series.closed[1, own].all()), (series.label,),
        )  # fmt: skip


def _matrices(
    y: np.ndarray, own: list[int], phases: list[int], neutrals: list[int], earth_ohm: complex
) -> tuple[np.ndarray, np.ndarray]:
    """The series impedance for voltages from phase to neutral, and the admittance to earth.

    The return current divides between the neutral and the earthings at the line's ends. With solid ones this is
    Kron's reduction. Where an end has none, all of it returns in the neutral.
    """
    n, present, used = len(y) // 2, sorted(set(phases)), own + neutrals
    conductors = np.linalg.pinv(-y[:n, n:])[np.ix_(used, used)]
    joined = (np.array(phases + [3] * len(neutrals))[:, None] == present + [3] * bool(neutrals)).astype(float)
    z = np.linalg.pinv(joined.T @ np.linalg.pinv(conductors) @ joined)
    if neutrals:
        beside = z[:-1, -1] - z[-1, -1]
        shared = np.outer(beside, beside) / (z[-1, -1] + earth_ohm) if np.isfinite(earth_ohm) else 0
        z = z[:-1, :-1] - beside - beside[:, None] - z[-1, -1] - shared
    to_earth = 2 * (y[:n, :n] + y[:n, n:])[np.ix_(own, own)]
    to_earth[np.abs(to_earth) < 1e-13 * np.abs(y).max()] = 0
    z_ohm, y_siemens = np.zeros((2, 3, 3), complex)
    z_ohm[np.ix_(present, present)] = (z + z.T) / 2
    np.add.at(y_siemens, np.ix_(phases, phases), to_earth)
    return z_ohm, y_siemens


def _poles_joined(lines: Sequence[ImportedLine]) -> list[ImportedLine]:
    """Lines or switches between the same buses, each on other phases, are one. A switch has but one rating."""
    result: list[ImportedLine] = []
    places: dict[object, list[int]] = defaultdict(list)
    for line in lines:
        beside = places[frozenset(line.ends), line.enabled, line.closed]
        for k in beside:
            other = result[k]
            ratings, poles = {line.amps, other.amps} - {math.inf}, line.closed and line.is_switch and other.is_switch
            if set(line.phases).isdisjoint(other.phases) and (len(ratings) < 2 or not poles):
                result[k] = replace(
                    other, name=f"{other.name}+{line.name}" if line.labels else other.name,
                    phases=tuple(sorted(other.phases + line.phases)), z_ohm=other.z_ohm + line.z_ohm,
                    y_siemens=other.y_siemens + line.y_siemens, km=max(other.km, line.km),
                    amps=min(other.amps, line.amps), emergency_amps=min(other.emergency_amps, line.emergency_amps),
                    is_switch=other.is_switch and line.is_switch, labels=other.labels + line.labels,
                    phase_amps={p: own.phase_amps.get(p, own.amps) for own in (other, line) for p in own.phases},
                )  # fmt: skip
                break
        else:
            beside.append(len(result))
            result.append(line)
    return result


def add_lines(net: pp.pandapowerNet, lines: Sequence[ImportedLine]) -> dict[str, tuple[str, str]]:
    """Returns the table and the name that each element has in the net."""
    rows: list[dict[str, Any]] = []
    switches, places = [], dict[str, tuple[str, str]]()
    for line in lines:
        first, second = (end.index for end in line.ends)
        rated = math.isfinite(line.amps) and math.isfinite(line.emergency_amps)
        common = {
            "name": line.name,
            "emergency_loading_percent": 100 * line.emergency_amps / line.amps if rated else np.nan,
        }
        as_switch = line.is_switch and np.abs(line.z_ohm).max() < _SWITCH_OHM
        places |= dict.fromkeys(line.labels, ("switch" if as_switch else "line", line.name))
        if as_switch:
            in_ka = line.amps / 1000 if math.isfinite(line.amps) else np.nan
            own = {"bus": first, "element": second, "et": "b", "phases": phase_letters(line.phases), "in_ka": in_ka}
            switches.append(common | own | {"closed": line.closed})
            continue
        for end in [end for end in (0, 1) if line.open_at[end]] or [0] * line.is_switch:
            own = {"bus": (first, second)[end], "element": len(rows), "et": "l", "phases": None}
            switches.append(own | {"name": line.name, "closed": line.closed})
        rows.append(common | {"from_bus": first, "to_bus": second} | _columns(line, net.f_hz))
    append_rows(net, "line", rows)
    append_rows(net, "switch", [switch | {"z_ohm": 0.0} for switch in switches])
    return places


def _columns(line: ImportedLine, f_hz: float) -> dict[str, Any]:
    km, least_ohm = line.km or 1e-6, line.ends[0].kv ** 2 / _MOST_MVA
    row: dict[str, Any] = line_columns(line.z_ohm / km, line.phases)
    # The matrix stays as it is. These are for pandapower's power flows, which also divide by the reactance.
    for order in ("", "0"):
        r, x = (abs(row[f"{part}{order}_ohm_per_km"]) * km for part in "rx")
        if x < (least := least_ohm if r < least_ohm else least_ohm / 100):
            row[f"x{order}_ohm_per_km"] = least / km
    if len(set(line.phase_amps.values())) > 1:
        row |= {RATING_COLUMNS[phase]: min(amps / 1000, UNRATED_KA) for phase, amps in line.phase_amps.items()}
    drawn = (line.y_siemens @ PHASORS / PHASORS)[list(line.phases)].mean() / km
    to_nf = 1e9 / (2 * math.pi * f_hz)
    return row | {
        "length_km": km, "c_nf_per_km": drawn.imag * to_nf,
        "c0_nf_per_km": sequence_impedances(line.y_siemens / km, line.phases)[1].imag * to_nf, "g_us_per_km": 0.0,
        "max_i_ka": min(line.amps / 1000, UNRATED_KA), "df": 1.0, "parallel": 1,
        "in_service": line.enabled or line.is_switch,
    }  # fmt: skip
