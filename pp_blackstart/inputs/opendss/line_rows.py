"""Turn lines, switches and other series elements into rows of `net.line` and `net.switch`."""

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
from pp_blackstart.inputs.opendss.neutrals import Neutrals
from pp_blackstart.inputs.opendss.tracing import Tracing
from pp_blackstart.physics.flow import PHASORS
from pp_blackstart.physics.sequences import sequence_impedances
from pp_blackstart.study.feeder import Phases, phase_letters

# A switch below this impedance becomes a bus-bus switch. That of OpenDSS's default switch is about a seventh of it.
_MOST_SWITCH_OHM = 0.01
# `runpp` cannot reach its tolerance on a line whose short-circuit power is much above this.
_MOST_SHORT_CIRCUIT_MVA = 1e6
# pandapower gives impedances per km, so a line without length gets a millimetre.
_LEAST_KM = 1e-6
# An admittance below this share of a line's largest is the rounding error of a difference.
_ROUNDING_SHARE = 1e-13
# The label of the neutral among the phases 0, 1 and 2.
_NEUTRAL = 3


@dataclass(frozen=True, eq=False)
class ImportedLine:
    """A line or switch of the net, before it is written to its table.

    Attributes:
        ends: Its two buses.
        z_ohm: The series impedance of its whole length, for voltages from phase to neutral: (3, 3) by phase.
        y_siemens: The admittance to earth of its whole length: (3, 3) by phase.
        amps: Its normal rating, or the least of them if it stands for several elements. Infinite if it has none.
        emergency_amps: The same for an emergency.
        open_at: Whether it is open at each end.
        labels: The OpenDSS elements that it stands for. A jumper and the impedance of a source have none.
        phase_amps: If it stands for several elements, the normal rating of each phase.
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
        """Whether it is enabled, and closed at both ends."""
        return self.enabled and not any(self.open_at)


def find_lines(tracing: Tracing, buses: BusGrouping) -> list[ImportedLine]:
    """Return the lines and switches for the circuit's series elements and for the jumpers between its buses."""
    lines = [line for series in tracing.circuit.series for line in _lines_of(series, tracing, buses)]
    lines += [ImportedLine("jumper", (feed.near, feed.far), (feed.phase,)) for feed in buses.jumpers]
    return _join_side_by_side(lines)


def _lines_of(series: DssSeries, tracing: Tracing, buses: BusGrouping) -> Iterator[ImportedLine]:
    """Yield a line for each pair of the net's buses that an element's conductors join. Mostly that is one pair."""
    remarks = tracing.circuit.remarks
    closed = np.logical_and.reduce(series.closed)
    conductors_by_ends, neutral_conductors = _sort_conductors(series, tracing, buses)
    neutral_conductors = [k for k in neutral_conductors if closed[k]]
    if not any(node in tracing.supply or node in tracing.folded or node in tracing.neutrals for node in series.nodes):
        remarks["not connected to a source, and left out"].append(series.label)
    if any(closed[conductors].any() for conductors in conductors_by_ends.values()) and not closed.all():
        remarks["lines with single conductors open, which are left out"].append(series.name)

    for ends, conductors in conductors_by_ends.items():
        # A line that is open in part loses its open conductors. One that is all open keeps them, to be closed later.
        if closed[conductors].any():
            conductors = [k for k in conductors if closed[k]]
        phases = [tracing.supply[series.terminals[0][k]].phase for k in conductors]
        earthing_ohm = _earthing_ohm(series, neutral_conductors, tracing.neutrals)
        z_ohm, y_siemens = _matrices(series.y, conductors, phases, neutral_conductors, earthing_ohm)
        yield ImportedLine(
            name=series.name if series.kind == "line" else series.label,
            ends=ends,
            phases=tuple(sorted(set(phases))),
            z_ohm=z_ohm,
            y_siemens=y_siemens,
            km=series.km,
            amps=series.amps or math.inf,
            emergency_amps=series.emergency_amps or math.inf,
            is_switch=series.is_switch,
            enabled=series.enabled,
            open_at=(not series.closed[0, conductors].all(), not series.closed[1, conductors].all()),
            labels=(series.label,),
        )


def _sort_conductors(
    series: DssSeries, tracing: Tracing, buses: BusGrouping
) -> tuple[dict[tuple[ImportedBus, ImportedBus], list[int]], list[int]]:
    """Return the positions of an element's phase conductors by the buses that they join, and those of its neutrals.

    A conductor that nothing feeds carries no current, and is left out. So is one that a net cannot hold, with a remark.
    """
    supply, remarks = tracing.supply, tracing.circuit.remarks
    conductors_by_ends = defaultdict(list)
    neutral_conductors = []
    for conductor, (near, far) in enumerate(zip(*series.terminals, strict=True)):
        if near in supply and far in supply:
            near_bus, far_bus = buses.end_of(series, near), buses.end_of(series, far)
            if supply[near].phase != supply[far].phase or near_bus.kv != far_bus.kv:
                remarks["conductors between different phases or voltages, left out"].append(series.label)
            elif near_bus is not far_bus:
                conductors_by_ends[near_bus, far_bus].append(conductor)
        elif near in tracing.neutrals and far in tracing.neutrals:
            neutral_conductors.append(conductor)
        elif near in supply or far in supply:
            remarks["conductors from a phase to a neutral, a service or a dead node, left out"].append(series.label)
    return conductors_by_ends, neutral_conductors


def _earthing_ohm(series: DssSeries, neutral_conductors: list[int], neutrals: Neutrals) -> complex:
    """Return the impedance of the way through the earth: the earthings at both ends of the best earthed neutral."""
    ohms = [sum(neutrals.earthing_ohm(terminal[k]) for terminal in series.terminals) for k in neutral_conductors]
    return min(ohms, key=abs, default=0j)


def _matrices(
    y: np.ndarray, conductors: list[int], phases: list[int], neutral_conductors: list[int], earthing_ohm: complex
) -> tuple[np.ndarray, np.ndarray]:
    """Return a line's series impedance and its admittance to earth, each (3, 3) by phase.

    `y` is OpenDSS's matrix of the line as a pi section. `phases` has the phase of each of the `conductors`.
    """
    n_conductors = len(y) // 2
    y_near, y_across = y[:n_conductors, :n_conductors], y[:n_conductors, n_conductors:]
    used = conductors + neutral_conductors
    z_conductors = np.linalg.pinv(-y_across)[np.ix_(used, used)]

    # The conductors of one phase are in parallel, and so are all neutrals.
    present = sorted(set(phases))
    bundles = [*present, _NEUTRAL] if neutral_conductors else present
    bundle_of_conductor = np.array(phases + [_NEUTRAL] * len(neutral_conductors))
    incidence = (bundle_of_conductor[:, None] == bundles).astype(float)
    z = np.linalg.pinv(incidence.T @ np.linalg.pinv(z_conductors) @ incidence)
    if neutral_conductors:
        z = _eliminate_neutral(z, earthing_ohm)
    z_ohm = np.zeros((3, 3), complex)
    z_ohm[np.ix_(present, present)] = (z + z.T) / 2

    # Each end of the pi section has half of the admittance to earth.
    to_earth = 2 * (y_near + y_across)[np.ix_(conductors, conductors)]
    to_earth[np.abs(to_earth) < _ROUNDING_SHARE * np.abs(y).max()] = 0
    y_siemens = np.zeros((3, 3), complex)
    np.add.at(y_siemens, np.ix_(phases, phases), to_earth)
    return z_ohm, y_siemens


def _eliminate_neutral(z: np.ndarray, earthing_ohm: complex) -> np.ndarray:
    """Return the impedance for voltages from phase to neutral, from a matrix whose last row and column are the neutral.

    The return current divides between the neutral and the earthings at the line's ends. With solid ones this is
    Kron's reduction. Where an end has none, all of it returns in the neutral.
    """
    z_phases, z_neutral = z[:-1, :-1], z[-1, -1]
    z_difference = z[:-1, -1] - z_neutral
    all_in_neutral = z_phases - z_difference - z_difference[:, None] - z_neutral
    if not np.isfinite(earthing_ohm):
        return all_in_neutral
    return all_in_neutral - np.outer(z_difference, z_difference) / (z_neutral + earthing_ohm)


def _join_side_by_side(lines: Sequence[ImportedLine]) -> list[ImportedLine]:
    """Return the lines, with those as one that are in the same state between the same buses, each on other phases."""
    result: list[ImportedLine] = []
    positions_by_route: dict[object, list[int]] = defaultdict(list)
    for line in lines:
        positions = positions_by_route[frozenset(line.ends), line.enabled, line.closed]
        partner = next((k for k in positions if _can_join(result[k], line)), None)
        if partner is None:
            positions.append(len(result))
            result.append(line)
        else:
            result[partner] = _join(result[partner], line)
    return result


def _can_join(first: ImportedLine, second: ImportedLine) -> bool:
    # A switch has only one rating for all its poles, so closed ones that differ in it stay apart.
    are_closed_switches = second.closed and second.is_switch and first.is_switch
    ratings = {first.amps, second.amps} - {math.inf}
    if are_closed_switches and len(ratings) > 1:
        return False
    return set(first.phases).isdisjoint(second.phases)


def _join(first: ImportedLine, second: ImportedLine) -> ImportedLine:
    return replace(
        first,
        name=f"{first.name}+{second.name}" if second.labels else first.name,
        phases=tuple(sorted(first.phases + second.phases)),
        z_ohm=first.z_ohm + second.z_ohm,
        y_siemens=first.y_siemens + second.y_siemens,
        km=max(first.km, second.km),
        amps=min(first.amps, second.amps),
        emergency_amps=min(first.emergency_amps, second.emergency_amps),
        is_switch=first.is_switch and second.is_switch,
        labels=first.labels + second.labels,
        phase_amps={phase: line.phase_amps.get(phase, line.amps) for line in (first, second) for phase in line.phases},
    )


def add_lines(net: pp.pandapowerNet, lines: Sequence[ImportedLine]) -> dict[str, tuple[str, str]]:
    """Write the lines and switches to the net. Return the table and the name there for each OpenDSS label."""
    line_rows: list[dict[str, Any]] = []
    switch_rows: list[dict[str, Any]] = []
    net_names: dict[str, tuple[str, str]] = {}
    for line in lines:
        if line.is_switch and np.abs(line.z_ohm).max() < _MOST_SWITCH_OHM:
            table = "switch"
            switch_rows.append(_bus_switch_row(line))
        else:
            table = "line"
            switch_rows += _line_switch_rows(line, line_index=len(line_rows))
            line_rows.append(_line_row(line, net.f_hz))
        net_names |= dict.fromkeys(line.labels, (table, line.name))
    append_rows(net, "line", line_rows)
    append_rows(net, "switch", switch_rows)
    return net_names


def _emergency_percent(line: ImportedLine) -> float:
    is_rated = math.isfinite(line.amps) and math.isfinite(line.emergency_amps)
    return 100 * line.emergency_amps / line.amps if is_rated else np.nan


def _bus_switch_row(switch: ImportedLine) -> dict[str, Any]:
    from_bus, to_bus = switch.ends
    return {
        "name": switch.name,
        "emergency_loading_percent": _emergency_percent(switch),
        "bus": from_bus.index,
        "element": to_bus.index,
        "et": "b",
        "phases": phase_letters(switch.phases),
        "in_ka": switch.amps / 1000 if math.isfinite(switch.amps) else np.nan,
        "closed": switch.closed,
        "z_ohm": 0.0,
    }


def _line_switch_rows(line: ImportedLine, line_index: int) -> list[dict[str, Any]]:
    """Return a switch for each open end. A switch that became a line for its impedance gets at least one."""
    buses = [bus for bus, is_open in zip(line.ends, line.open_at, strict=True) if is_open]
    if line.is_switch and not buses:
        buses = [line.ends[0]]
    columns = {"element": line_index, "et": "l", "phases": None, "name": line.name, "closed": line.closed, "z_ohm": 0.0}
    return [{"bus": bus.index} | columns for bus in buses]


def _line_row(line: ImportedLine, f_hz: float) -> dict[str, Any]:
    from_bus, to_bus = line.ends
    km = line.km or _LEAST_KM
    row: dict[str, Any] = {
        "name": line.name,
        "emergency_loading_percent": _emergency_percent(line),
        "from_bus": from_bus.index,
        "to_bus": to_bus.index,
        **line_columns(line.z_ohm / km, line.phases),
    }
    _raise_reactances(row, km, from_bus.kv)
    if len(set(line.phase_amps.values())) > 1:
        row |= {RATING_COLUMNS[phase]: min(amps / 1000, UNRATED_KA) for phase, amps in line.phase_amps.items()}

    # The positive-sequence admittance is what the line's phases see, on average, under balanced voltages.
    positive_siemens_per_km = (line.y_siemens @ PHASORS / PHASORS)[list(line.phases)].mean() / km
    _, zero_siemens_per_km = sequence_impedances(line.y_siemens / km, line.phases)
    nf_per_siemens = 1e9 / (2 * math.pi * f_hz)
    return row | {
        "length_km": km,
        "c_nf_per_km": positive_siemens_per_km.imag * nf_per_siemens,
        "c0_nf_per_km": zero_siemens_per_km.imag * nf_per_siemens,
        "g_us_per_km": 0.0,
        "max_i_ka": min(line.amps / 1000, UNRATED_KA),
        "df": 1.0,
        "parallel": 1,
        # A disabled switch is a way to write an open one.
        "in_service": line.enabled or line.is_switch,
    }


def _raise_reactances(row: dict[str, Any], km: float, kv: float) -> None:
    """Give a line's sequence columns enough reactance for pandapower's power flows. Its full matrix stays as it is."""
    least_ohm = kv**2 / _MOST_SHORT_CIRCUIT_MVA
    for r_column, x_column in (("r_ohm_per_km", "x_ohm_per_km"), ("r0_ohm_per_km", "x0_ohm_per_km")):
        r_ohm, x_ohm = abs(row[r_column]) * km, abs(row[x_column]) * km
        # Even with enough resistance it needs a little, since those power flows also divide by the reactance.
        least_x_ohm = least_ohm if r_ohm < least_ohm else least_ohm / 100
        if x_ohm < least_x_ohm:
            row[x_column] = least_x_ohm / km
