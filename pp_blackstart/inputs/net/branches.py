"""Read the net's lines, bus-bus switches, transformers and impedances as branches, each with the switches on it.

The ends of these branches are bus indices. Impedances are per unit on a base of 1 MVA a phase.
"""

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

# For each value of net.switch.et, the table that net.switch.element points into.
SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "bus"}
# What passing a transformer from its low- to its high-voltage side adds to a path's length. It is far above any
# path's impedance, so that a transformer is taken to be fed from below only if there is no other way.
_STEP_UP_PENALTY = 1e6
# Added to each branch's length, so that of two paths without impedance the one with fewer branches is shorter.
_LEAST_LENGTH = 1e-9


@dataclass(frozen=True)
class BranchSwitch:
    """A row of `net.switch`.

    Attributes:
        index: Its row.
        bus: The index of the bus at whose end of the branch it sits.
        closed: Its normal position.
        max_ka: Its rating, or infinity if it has none.
    """

    index: int
    bus: int
    closed: bool
    max_ka: float


@dataclass(frozen=True, eq=False)
class SwitchedBranch:
    """A branch together with its switches.

    Attributes:
        branch: The branch, whose `ends` are bus indices.
        switches: The switches on it. A bus-bus switch is a branch that has itself as its only switch.
        spare: Whether it is a line that is out of service, and may serve as a tie.
        is_coupler: Whether it is a bus-bus switch without impedance that joins all the phases that its buses share.
    """

    branch: Branch
    switches: tuple[BranchSwitch, ...] = ()
    spare: bool = False
    is_coupler: bool = False

    @property
    def is_open(self) -> bool:
        """Whether it is open in the net's normal state."""
        return self.spare or not all(switch.closed for switch in self.switches)


@dataclass(frozen=True, eq=False)
class Wiring:
    """All branches of a net.

    Attributes:
        branches: The branches in service, and then the spare lines.
        grid_distance: By index, for each bus that a grid normally supplies, the length of the shortest path from a
            grid. `branch_length` is the measure.
        dangling_lines: The lines that have one end on a bus out of service. As in `runpp`, the other end charges them.
    """

    branches: list[SwitchedBranch]
    grid_distance: dict[int, float]
    dangling_lines: list[SwitchedBranch]


def read_wiring(net: pp.pandapowerNet, buses: Mapping[int, Bus], grids: Collection[int]) -> Wiring:
    """Read every branch in service and every spare line. Each transformer points away from its normal supply.

    `grids` are the indices of the buses with an external grid.
    """
    switches = _switches_by_branch(net)
    emergency_factors = _emergency_factors(net)

    def completed(switched: SwitchedBranch) -> SwitchedBranch:
        """Return the branch with its emergency rating and its switches."""
        key = (switched.branch.table, switched.branch.index)
        if key in emergency_factors:
            switched = replace(switched, branch=replace(switched.branch, emergency_factor=emergency_factors[key]))
        return _with_switches(switched, switches[key], buses)

    transformers = read_transformers(net, buses)
    transformer_branches = [completed(SwitchedBranch(transformer.branch)) for transformer in transformers]
    lines = _read_lines(net, columns.in_service(net, "line", "from_bus", "to_bus"), buses)
    others = [completed(switched) for switched in lines + _read_bus_switches(net, buses) + _read_impedances(net, buses)]
    grid_distance = _grid_distances(transformer_branches + others, grids)
    oriented = [
        _away_from_supply(switched, transformer.earthed, grid_distance)
        for switched, transformer in zip(transformer_branches, transformers, strict=True)
    ]
    spare_lines = [completed(line) for line in _read_spare_lines(net, buses, supplied=grid_distance)]
    dangling_lines = [completed(line) for line in _read_dangling_lines(net, buses)]
    return Wiring(others + oriented + spare_lines, grid_distance, dangling_lines)


def with_negative_sequence_shares(
    branches: Sequence[SwitchedBranch], injections: Sequence[Injection]
) -> list[SwitchedBranch]:
    """Return the branches, with `negative_sequence_share` set on the transformers that block the zero sequence.

    Such a transformer passes only the negative-sequence part of an unbalanced voltage. The linear model knows only
    the three magnitudes, which cannot tell that part from the zero sequence. By default it takes all for negative
    sequence. But where unequal currents return through a neutral on the supply side, the two parts are taken to be in
    the ratio of the lines' default impedances.
    """
    unbalanced_buses = {
        injection.bus for injection in injections if injection.delta is None and np.ptp(injection.power[:3]) > 0
    }
    zero_sequence_graph = nx.Graph(
        [switched.branch.ends for switched in branches if switched.branch.shift_degree is None]
    )
    with_neutral_current: set[int] = set()
    for component in nx.connected_components(zero_sequence_graph):
        if component & unbalanced_buses:
            with_neutral_current |= component

    result = []
    for switched in branches:
        branch = switched.branch
        if branch.shift_degree is not None and branch.ends[0] in with_neutral_current:
            branch = replace(branch, negative_sequence_share=1 / (1 + ZERO_SEQUENCE_RATIO))
            switched = replace(switched, branch=branch)
        result.append(switched)
    return result


def branch_length(branch: Branch) -> float:
    """Return the branch's electrical length for shortest paths: its largest impedance in per unit, but never zero."""
    return float(np.abs(branch.z_pu).max()) + _LEAST_LENGTH


def _grid_distances(branches: Sequence[SwitchedBranch], grids: Collection[int]) -> dict[int, float]:
    """Return the length of the shortest closed path from a grid, for each bus that has such a path."""
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(grids)
    for switched in branches:
        if switched.is_open:
            continue
        start, end = switched.branch.ends
        length = branch_length(switched.branch)
        penalty = _STEP_UP_PENALTY if switched.branch.is_transformer else 0.0
        graph.add_edge(start, end, weight=length)
        graph.add_edge(end, start, weight=length + penalty)
    return dict(nx.multi_source_dijkstra_path_length(graph, set(grids)))


def _away_from_supply(
    transformer: SwitchedBranch, earthed: tuple[bool, bool], grid_distance: Mapping[int, float]
) -> SwitchedBranch:
    """Turn a transformer so that `ends[0]` is its supply side, and set in which directions it may energize.

    It comes with its high-voltage side first, in `ends` and in `earthed`. It may energize its supply side only if the
    winding there is earthed.
    """
    branch = transformer.branch
    hv_distance, lv_distance = (grid_distance.get(end, math.inf) for end in branch.ends)
    is_fed_from_below = not transformer.is_open and lv_distance + _STEP_UP_PENALTY / 2 < hv_distance < math.inf
    hv_earthed, lv_earthed = earthed
    if is_fed_from_below:
        branch = replace(branch.reversed(), can_feed=(lv_earthed, True))
    else:
        branch = replace(branch, can_feed=(hv_earthed, True))
    return replace(transformer, branch=branch)


def _with_switches(
    switched: SwitchedBranch, switches: Sequence[BranchSwitch], buses: Mapping[int, Bus]
) -> SwitchedBranch:
    """Return the branch with those of its element's switches that sit at its ends, and rated no higher than they."""
    branch = switched.branch
    # A three-winding transformer is three branches, which each take only the switches of their winding.
    at_ends = tuple(switch for switch in switches if switch.bus in branch.ends)
    if not at_ends:
        return switched
    rating_mva = branch.rating_mva.copy()
    for switch in at_ends:
        if switch.bus not in buses:
            continue
        switch_mva = switch.max_ka * buses[switch.bus].vn_kv / math.sqrt(3)
        if branch.is_transformer:
            side = branch.ends.index(switch.bus)
            rating_mva[side] = rating_mva[side].clip(max=switch_mva)
        else:
            # As in `runpp`, a line's switch is rated against the larger of the currents at its two ends.
            rating_mva = rating_mva.clip(max=switch_mva)
    return replace(switched, branch=replace(branch, rating_mva=rating_mva), switches=at_ends)


def _emergency_factors(net: pp.pandapowerNet) -> dict[tuple[str, int], float]:
    """Return the short-time ratings that the net states, by table and row, as multiples of the branch's limit.

    The column is in percent of the nameplate rating, of which the limit is `max_loading_percent`.
    """
    factors = {}
    for table in ("line", "trafo", "trafo3w", "switch"):
        percent = columns.numbers(net[table], table, "emergency_loading_percent", np.nan).dropna()
        bad = percent.index[(percent <= 0) | np.isinf(percent)]
        refuse_rows(table, bad, "emergency_loading_percent is not a positive number", "Correct it, or leave it empty")
        limit_percent = columns.numbers(net[table].loc[percent.index], table, "max_loading_percent", default=100.0)
        for row, factor in (percent / limit_percent).clip(lower=1).items():
            factors[table, int(row)] = float(factor)
    return factors


def _switches_by_branch(net: pp.pandapowerNet) -> defaultdict[tuple[str, int], list[BranchSwitch]]:
    """Return the switches by the table and row of their branch. A bus-bus switch is the branch ("switch", its row)."""
    rows = columns.in_service(net, "switch")
    _refuse_misplaced_switches(net, rows)
    is_closed = columns.flags(rows, "switch", "closed", default=True)
    in_ka = columns.numbers(rows, "switch", "in_ka", default=math.inf)
    unusable = rows.index[(in_ka <= 0) & (rows.et == "b")]
    refuse_rows("switch", unusable, "in_ka is not positive", "Correct it, or leave it empty")
    ratings_ka = in_ka.where(in_ka > 0, math.inf)

    switches = defaultdict(list)
    for row, et, element, bus, closed, max_ka in zip(
        rows.index, rows.et, rows.element, rows.bus, is_closed, ratings_ka, strict=True
    ):
        key = ("switch", row) if et == "b" else (SWITCHED_TABLES[et], element)
        switches[key].append(BranchSwitch(int(row), int(bus), closed, max_ka))
    return switches


def _refuse_misplaced_switches(net: pp.pandapowerNet, rows: pd.DataFrame) -> None:
    """Raise an error unless each switch's element exists, and has the switch's bus at one of its ends."""
    refuse_rows("switch", rows.index[~rows.et.isin(SWITCHED_TABLES)], "et is not l, t, t3 or b", "Correct it")
    for et, table in SWITCHED_TABLES.items():
        switches = rows[rows.et == et]
        without_element = switches.index[~switches.element.isin(net[table].index)]
        refuse_rows("switch", without_element, f"element is not in net.{table}", "Correct or drop them")
        if et != "b" and len(switches):
            ends = columns.end_buses(net[table].loc[switches.element]).to_numpy()
            is_at_end = (ends == switches.bus.to_numpy()[:, None]).any(axis=1)
            problem = f"bus is at no end of that row of net.{table}"
            refuse_rows("switch", switches.index[~is_at_end], problem, "Correct it")


def _read_lines(net: pp.pandapowerNet, lines: pd.DataFrame, buses: Mapping[int, Bus]) -> list[SwitchedBranch]:
    """Read these rows of `net.line` as pi-sections, still without their switches."""
    if lines.empty:
        return []
    ends = _bus_pairs(lines, "from_bus", "to_bus")
    phases = columns.phases(lines, "line")
    phase_kv = _phase_kv(buses, "line", lines.index, ends)
    z_ohm = line_impedances(lines, phases)
    parallel = columns.numbers(lines, "line", "parallel", default=1.0)
    max_ka = _line_limits_ka(lines, parallel)

    g_per_km = 1e-6 * columns.numbers(lines, "line", "g_us_per_km", default=0.0)
    c_nf_per_km = columns.numbers(lines, "line", "c_nf_per_km", default=0.0)
    # The power that a shunt draws goes with the conjugate of its admittance, G - j 2 pi f C.
    conjugate_y_per_km = g_per_km - 2e-9j * math.pi * net.f_hz * c_nf_per_km
    shunt_mva = (conjugate_y_per_km * columns.numbers(lines, "line", "length_km") * parallel).to_numpy() * phase_kv**2

    branches = []
    for k, row in enumerate(lines.index):
        half_shunt_mva = complex(shunt_mva[k] / 2)
        branch = Branch(
            "line",
            int(row),
            ends[k],
            phases[row],
            z_pu=z_ohm[k] / phase_kv[k] ** 2,
            rating_mva=np.full((2, 3), max_ka[k] * phase_kv[k]),
            shunt_mva=(half_shunt_mva, half_shunt_mva),
        )
        branches.append(SwitchedBranch(branch))
    return branches


def _line_limits_ka(lines: pd.DataFrame, parallel: pd.Series) -> np.ndarray:
    """Return the most current that each line may carry on each phase, as (lines, 3)."""
    max_i_ka = columns.numbers(lines, "line", "max_i_ka", default=math.inf)
    by_phase = [columns.numbers(lines, "line", column, np.nan).fillna(max_i_ka) for column in RATING_COLUMNS]
    derating = columns.numbers(lines, "line", "df", default=1.0)
    usable_share = derating * columns.numbers(lines, "line", "max_loading_percent", default=100.0) / 100
    limits_ka = np.column_stack(by_phase) * (usable_share * parallel).to_numpy()[:, None]
    unrated = lines.index[~(limits_ka > 0).all(axis=1)]
    refuse_rows("line", unrated, "the rating is not positive", "Correct it, or leave it empty")
    return limits_ka


def _read_spare_lines(
    net: pp.pandapowerNet, buses: Mapping[int, Bus], supplied: Collection[int]
) -> list[SwitchedBranch]:
    """Read the lines out of service that may serve as ties: `tie` is not False, and both ends are `supplied`."""
    lines = net.line[~columns.flags(net.line, "line", "in_service", default=True)]
    may_be_tie = columns.flags(lines, "line", "tie", default=True)
    lines = lines[may_be_tie & lines.from_bus.isin(supplied) & lines.to_bus.isin(supplied)]
    return [replace(line, spare=True) for line in _read_lines(net, lines, buses)]


def _read_dangling_lines(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[SwitchedBranch]:
    """Read the lines in service that have exactly one end on a bus in service."""
    lines = columns.in_service(net, "line")
    lines = lines[lines.from_bus.isin(buses) != lines.to_bus.isin(buses)]
    dangling = []
    for k, (from_bus, to_bus) in enumerate(_bus_pairs(lines, "from_bus", "to_bus")):
        # The bus out of service has not been read, so the other one stands in for its nominal voltage.
        live_bus = buses[from_bus] if from_bus in buses else buses[to_bus]
        dangling += _read_lines(net, lines.iloc[[k]], {from_bus: live_bus, to_bus: live_bus})
    return dangling


def _read_bus_switches(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[SwitchedBranch]:
    """Read each switch between two buses in service as a branch."""
    switches = columns.in_service(net, "switch", "bus")
    switches = switches[(switches.et == "b") & switches.element.isin(buses)]
    ends = _bus_pairs(switches, "bus", "element")
    phase_kv = _phase_kv(buses, "switch", switches.index, ends)
    # pandapower's power flow splits a switch's z_ohm with R / X = 2.
    z_ohm = columns.numbers(switches, "switch", "z_ohm", default=0.0).to_numpy() * (2 + 1j) / math.sqrt(5)
    branches = []
    for k, (row, switch_phases) in enumerate(columns.phases(switches, "switch").items()):
        bus_phases = _common_phases(buses, ends[k])
        phases = tuple(phase for phase in bus_phases if phase in switch_phases)
        z_pu = z_ohm[k] / phase_kv[k] ** 2
        branch = Branch("switch", int(row), ends[k], phases, matrix_from_sequences(z_pu, z_pu, phases))
        branches.append(SwitchedBranch(branch, is_coupler=not z_pu and phases == bus_phases))
    return branches


def _read_impedances(net: pp.pandapowerNet, buses: Mapping[int, Bus]) -> list[SwitchedBranch]:
    """Read `net.impedance` from its `ft` values. A missing zero sequence equals the positive one."""
    rows = columns.in_service(net, "impedance", "from_bus", "to_bus")
    if rows.empty:
        return []
    sn_mva = columns.numbers(rows, "impedance", "sn_mva")
    refuse_rows("impedance", rows.index[sn_mva <= 0], "sn_mva is not positive", "Correct it")
    r = columns.numbers(rows, "impedance", "rft_pu")
    x = columns.numbers(rows, "impedance", "xft_pu")
    r0 = columns.numbers(rows, "impedance", "rft0_pu", np.nan).fillna(r)
    x0 = columns.numbers(rows, "impedance", "xft0_pu", np.nan).fillna(x)
    # The table's base is sn_mva for all three phases, and ours is 1 MVA a phase.
    z_positive = 3 * (r + 1j * x) / sn_mva
    z_zero = 3 * (r0 + 1j * x0) / sn_mva
    g_from, b_from, g_to, b_to = (
        columns.numbers(rows, "impedance", column, default=0.0) for column in ("gf_pu", "bf_pu", "gt_pu", "bt_pu")
    )
    from_shunt_mva = (g_from - 1j * b_from) * sn_mva / 3
    to_shunt_mva = (g_to - 1j * b_to) * sn_mva / 3

    branches = []
    for row, ends in zip(rows.index, _bus_pairs(rows, "from_bus", "to_bus"), strict=True):
        phases = _common_phases(buses, ends)
        z_pu = matrix_from_sequences(z_positive[row], z_zero[row], phases)
        shunt_mva = (from_shunt_mva[row], to_shunt_mva[row])
        branches.append(SwitchedBranch(Branch("impedance", int(row), ends, phases, z_pu, shunt_mva=shunt_mva)))
    return branches


def _bus_pairs(rows: pd.DataFrame, start_column: str, end_column: str) -> list[tuple[int, int]]:
    return [(int(start), int(end)) for start, end in zip(rows[start_column], rows[end_column], strict=True)]


def _phase_kv(buses: Mapping[int, Bus], table: str, rows: pd.Index, ends: list[tuple[int, int]]) -> np.ndarray:
    """Return each branch's nominal voltage from phase to neutral, which has to be the same at both its ends."""
    start_kv = np.array([buses[start].vn_kv for start, _ in ends])
    end_kv = np.array([buses[end].vn_kv for _, end in ends])
    mixed = rows[~np.isclose(start_kv, end_kv)]
    refuse_rows(table, mixed, "the buses at the two ends differ in vn_kv", "Correct the buses")
    return start_kv / math.sqrt(3)


def _common_phases(buses: Mapping[int, Bus], ends: tuple[int, int]) -> Phases:
    return tuple(phase for phase in buses[ends[0]].phases if phase in buses[ends[1]].phases)
