"""The net's lines, switches, transformers and impedances as branches, each with the switches on it."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.impedance import RATING_COLUMNS, ZERO_SEQUENCE_RATIO, line_impedances
from pp_blackstart.inputs.net.transformers import read_transformers
from pp_blackstart.physics.sequences import matrix_from_sequences
from pp_blackstart.study.feeder import Branch, Bus, Injection, Phases
from pp_blackstart.support.errors import refuse_rows

SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "bus"}
# Far above any path's impedance, so that a transformer is taken to be fed from below only if there is no other way.
_UPHILL = 1e6


@dataclass(frozen=True)
class BranchSwitch:
    index: int
    bus: int
    closed: bool
    max_ka: float


@dataclass(frozen=True, eq=False)
class SwitchedBranch:
    """A branch whose `ends` are bus indices, with its switches.

    A `spare` line is out of service, and may serve as a tie. A coupler is a bus-bus switch without impedance that
    joins all the phases that its buses share.
    """

    branch: Branch
    switches: tuple[BranchSwitch, ...] = ()
    spare: bool = False
    is_coupler: bool = False

    @property
    def is_open(self) -> bool:
        return self.spare or not all(switch.closed for switch in self.switches)


@dataclass(frozen=True, eq=False)
class Wiring:
    """All branches, and for each bus that a grid normally supplies, its impedance from there.

    `dangling` are the lines that have one end on a bus out of service. As in `runpp`, the other end charges them.
    """

    items: list[SwitchedBranch]
    distance: dict[int, float]
    dangling: list[SwitchedBranch]


def read_wiring(net: pp.pandapowerNet, buses: Mapping[int, Bus], grids: Collection[int]) -> Wiring:
    """Every branch in service and every spare line. A transformer points away from its normal supply."""
    switches, emergency = _switches_by_element(net), _emergency_ratings(net)

    def with_switches(item: SwitchedBranch) -> SwitchedBranch:
        if (key := (item.branch.table, item.branch.index)) in emergency:
            item = replace(item, branch=replace(item.branch, emergency_factor=emergency[key]))
        branch = item.branch
        own = [switch for switch in switches[branch.table, branch.index] if switch.bus in branch.ends]
        rating = branch.rating_mva.copy()
        for switch in (switch for switch in own if switch.bus in buses):
            # As in `runpp`, a line's switch is rated against the larger of the currents at its two ends.
            side = branch.ends.index(switch.bus) if branch.is_transformer else slice(None)
            rating[side] = rating[side].clip(max=switch.max_ka * buses[switch.bus].vn_kv / math.sqrt(3))
        return replace(item, branch=replace(branch, rating_mva=rating), switches=tuple(own)) if own else item

    transformers = read_transformers(net, buses)
    items = [SwitchedBranch(transformer.branch) for transformer in transformers]
    items += _lines(net, columns.in_service(net, "line", "from_bus", "to_bus"), buses)
    items = [with_switches(item) for item in items + _bus_switches(net, buses) + _impedances(net, buses)]
    distance = _distance(items, grids)
    for k, transformer in enumerate(transformers):
        branch, earthed = items[k].branch, transformer.earthed
        high, low = (distance.get(end, math.inf) for end in branch.ends)
        if not items[k].is_open and low + _UPHILL / 2 < high < math.inf:
            branch, earthed = branch.reversed(), earthed[::-1]
        items[k] = replace(items[k], branch=replace(branch, can_feed=(earthed[0], True)))
    lines = net.line[~columns.flags(net.line, "line", "in_service", True)]
    lines = lines[
        columns.flags(lines, "line", "tie", True) & lines.from_bus.isin(distance) & lines.to_bus.isin(distance)
    ]
    spare = [with_switches(replace(item, spare=True)) for item in _lines(net, lines, buses)]
    lines = columns.in_service(net, "line")
    lines = lines[lines.from_bus.isin(buses) != lines.to_bus.isin(buses)]
    dangling = [
        with_switches(item)
        for k, ends in enumerate(_ends(lines, "from_bus", "to_bus"))
        for item in _lines(net, lines.iloc[[k]], dict.fromkeys(ends, buses.get(ends[0]) or buses[ends[1]]))
    ]
    return Wiring(items[len(transformers) :] + items[: len(transformers)] + spare, distance, dangling)


def _emergency_ratings(net: pp.pandapowerNet) -> dict[tuple[str, int], float]:
    """Those that the net gives, as multiples of the branch's limit. The column is in percent of its rating."""
    found: dict[tuple[str, int], float] = {}
    for table in ("line", "trafo", "trafo3w", "switch"):
        percent = columns.numbers(net[table], table, "emergency_loading_percent", np.nan).dropna()
        bad = percent.index[(percent <= 0) | np.isinf(percent)]
        refuse_rows(table, bad, "emergency_loading_percent is not a positive number", "Correct it, or leave it empty")
        usual = columns.numbers(net[table].loc[percent.index], table, "max_loading_percent", 100.0)
        found |= {(table, int(row)): float(share) for row, share in (percent / usual).clip(lower=1).items()}
    return found


def with_negative_shares(items: Sequence[SwitchedBranch], elements: Sequence[Injection]) -> list[SwitchedBranch]:
    """Three magnitudes cannot tell the zero from the negative sequence, but a blocking transformer passes only one.

    Where unequal currents return through a neutral, the two are taken to be as the lines' default impedances.
    """
    unequal = {x.bus for x in elements if x.delta is None and np.ptp(x.power[:3]) > 0}
    graph = nx.Graph([item.branch.ends for item in items if item.branch.shift_degree is None])
    with_neutral = {bus for part in nx.connected_components(graph) if part & unequal for bus in part}
    return [
        replace(item, branch=replace(item.branch, negative_sequence_share=1 / (1 + ZERO_SEQUENCE_RATIO)))
        if item.branch.shift_degree is not None and item.branch.ends[0] in with_neutral
        else item
        for item in items
    ]


def length(branch: Branch) -> float:
    """A measure of a branch's impedance that is never zero."""
    return float(np.abs(branch.z_pu).max()) + 1e-9


def _distance(items: Sequence[SwitchedBranch], grids: Collection[int]) -> dict[int, float]:
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(grids)
    for branch in (item.branch for item in items if not item.is_open):
        graph.add_edge(*branch.ends, weight=length(branch))
        graph.add_edge(*branch.ends[::-1], weight=length(branch) + _UPHILL * branch.is_transformer)
    return dict(nx.multi_source_dijkstra_path_length(graph, set(grids)))


def _switches_by_element(net: pp.pandapowerNet) -> dict[tuple[str, int], list[BranchSwitch]]:
    rows = columns.in_service(net, "switch")
    refuse_rows("switch", rows.index[~rows.et.isin(SWITCHED_TABLES)], "et is not l, t, t3 or b", "Correct it")
    for kind, table in SWITCHED_TABLES.items():
        own = rows[rows.et == kind]
        dangling = own.index[~own.element.isin(net[table].index)]
        refuse_rows("switch", dangling, f"element is not in net.{table}", "Correct or drop them")
        if kind != "b" and len(own):
            ends = net[table].loc[own.element].filter(regex="^(from|to|hv|mv|lv)_bus$").to_numpy()
            astray = own.index[~(ends == own.bus.to_numpy()[:, None]).any(axis=1)]
            refuse_rows("switch", astray, f"bus is at no end of that row of net.{table}", "Correct it")
    result = defaultdict(list)
    closed = columns.flags(rows, "switch", "closed", True)
    max_ka = columns.numbers(rows, "switch", "in_ka", math.inf)
    unusable = rows.index[(max_ka <= 0) & (rows.et == "b")]
    refuse_rows("switch", unusable, "in_ka is not positive", "Correct it, or leave it empty")
    for row, kind, element, bus, state, ka in zip(
        rows.index, rows.et, rows.element, rows.bus, closed, max_ka.where(max_ka > 0, math.inf), strict=True
    ):
        key = ("switch", row) if kind == "b" else (SWITCHED_TABLES[kind], element)
        result[key].append(BranchSwitch(int(row), int(bus), state, ka))
    return result


def _ends(rows: pd.DataFrame, first: str, second: str) -> list[tuple[int, int]]:
    return [(int(a), int(b)) for a, b in zip(rows[first], rows[second], strict=True)]


def _phase_kv(buses: Mapping[int, Bus], table: str, rows: pd.Index, ends: list[tuple[int, int]]) -> np.ndarray:
    """Line-to-neutral voltage of each branch."""
    first, second = (np.array([buses[pair[side]].vn_kv for pair in ends]) for side in (0, 1))
    mixed = rows[~np.isclose(first, second)]
    refuse_rows(table, mixed, "the buses at the two ends differ in vn_kv", "Correct the buses")
    return first / math.sqrt(3)


def _common_phases(buses: Mapping[int, Bus], ends: tuple[int, int]) -> Phases:
    return tuple(phase for phase in buses[ends[0]].phases if phase in buses[ends[1]].phases)


def _lines(net: pp.pandapowerNet, lines: pd.DataFrame, buses: Mapping[int, Bus]) -> list[SwitchedBranch]:
    if lines.empty:
        return []
    ends, phases = _ends(lines, "from_bus", "to_bus"), columns.phases(lines, "line")
    kv = _phase_kv(buses, "line", lines.index, ends)
    z_ohm, parallel = line_impedances(lines, phases), columns.numbers(lines, "line", "parallel", 1.0)
    whole = columns.numbers(lines, "line", "max_i_ka", math.inf)
    max_ka = np.column_stack([columns.numbers(lines, "line", name, np.nan).fillna(whole) for name in RATING_COLUMNS])
    share = (
        columns.numbers(lines, "line", "df", 1.0) * columns.numbers(lines, "line", "max_loading_percent", 100.0) / 100
    )
    max_ka = max_ka * (share * parallel).to_numpy()[:, None]
    unrated = lines.index[~(max_ka > 0).all(axis=1)]
    refuse_rows("line", unrated, "the rating is not positive", "Correct it, or leave it empty")
    per_km = 1e-6 * columns.numbers(lines, "line", "g_us_per_km", 0.0)
    per_km = per_km - 2e-9j * math.pi * net.f_hz * columns.numbers(lines, "line", "c_nf_per_km", 0.0)
    shunt_mva = (per_km * columns.numbers(lines, "line", "length_km") * parallel).to_numpy() * kv**2
    return [
        SwitchedBranch(
            Branch(
                "line", int(row), ends[k], phases[row], z_ohm[k] / kv[k] ** 2, np.full((2, 3), max_ka[k] * kv[k]),
                shunt_mva=(complex(shunt_mva[k] / 2),) * 2,
            )
        )
        for k, row in enumerate(lines.index)
    ]  # fmt: skip


def _bus_switches(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[SwitchedBranch]:
    switches = columns.in_service(net, "switch", "bus")
    switches = switches[(switches.et == "b") & switches.element.isin(buses)]
    ends = _ends(switches, "bus", "element")
    kv = _phase_kv(buses, "switch", switches.index, ends)
    # pandapower's power flow splits a switch's z_ohm with R / X = 2.
    z_ohm = columns.numbers(switches, "switch", "z_ohm", 0.0).to_numpy() * (2 + 1j) / math.sqrt(5)
    result = []
    for k, (row, own) in enumerate(columns.phases(switches, "switch").items()):
        shared, z_pu = _common_phases(buses, ends[k]), z_ohm[k] / kv[k] ** 2
        phases = tuple(phase for phase in shared if phase in own)
        branch = Branch("switch", int(row), ends[k], phases, matrix_from_sequences(z_pu, z_pu, phases))
        result.append(SwitchedBranch(branch, is_coupler=not z_pu and phases == shared))
    return result


def _impedances(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[SwitchedBranch]:
    rows = columns.in_service(net, "impedance", "from_bus", "to_bus")
    if rows.empty:
        return []
    sn_mva = columns.numbers(rows, "impedance", "sn_mva")
    refuse_rows("impedance", rows.index[sn_mva <= 0], "sn_mva is not positive", "Correct it")
    r, x = (columns.numbers(rows, "impedance", f"{part}ft_pu") for part in "rx")
    r0, x0 = (columns.numbers(rows, "impedance", f"{part}ft0_pu", np.nan) for part in "rx")
    positive, zero = 3 * (r + 1j * x) / sn_mva, 3 * (r0.fillna(r) + 1j * x0.fillna(x)) / sn_mva
    gf, bf, gt, bt = (columns.numbers(rows, "impedance", f"{name}_pu", 0.0) for name in ("gf", "bf", "gt", "bt"))
    at_from, at_to = (gf - 1j * bf) * sn_mva / 3, (gt - 1j * bt) * sn_mva / 3
    result = []
    for row, ends in zip(rows.index, _ends(rows, "from_bus", "to_bus"), strict=True):
        phases = _common_phases(buses, ends)
        z_pu, shunt_mva = matrix_from_sequences(positive[row], zero[row], phases), (at_from[row], at_to[row])
        result.append(SwitchedBranch(Branch("impedance", int(row), ends, phases, z_pu, shunt_mva=shunt_mva)))
    return result
