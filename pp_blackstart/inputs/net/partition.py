"""Divide a net into segments of similar load, at its existing switches or at new ones.

A segment is a group of buses that is live or dead as a whole. Unless the user names the switches between segments,
`segment_cuts` chooses where to cut. Nothing here changes the net: `tables.segment_tables` writes the result into it.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import pandapower as pp

from pp_blackstart.inputs.net.branches import SWITCHED_TABLES, SwitchedBranch, Wiring, read_wiring
from pp_blackstart.inputs.net.buses import read_buses, read_grids
from pp_blackstart.inputs.net.injections import read_injections, read_shunts, read_stores
from pp_blackstart.inputs.net.loops import Bundle, branches_needing_switches, bundle_parallel_branches, open_loops
from pp_blackstart.inputs.net.segment_cuts import DivisionRequest, choose_cuts
from pp_blackstart.study.feeder import THREE_PHASES, Bus, Injection

# For each table of branches, the value of net.switch.et that points into it.
_ELEMENT_TYPES = {table: et for et, table in SWITCHED_TABLES.items()}


@dataclass(frozen=True)
class NewSwitch:
    """A switch to propose. Its attributes are the columns of its row in `net.switch`."""

    bus: int
    element: int
    et: str
    closed: bool


@dataclass(frozen=True)
class Division:
    """A net's buses, by index, divided into segments. Star points are not listed.

    Attributes:
        grid_segments: The buses of each segment with an external grid.
        other_segments: The buses of each other segment.
        unused_buses: The buses that are normally dead, hold nothing and lead nowhere.
        new_switches: The switches that the net needs for this division.
    """

    grid_segments: list[set[int]]
    other_segments: list[set[int]]
    unused_buses: set[int]
    new_switches: list[NewSwitch]


def loop_switches(net: pp.pandapowerNet) -> list[NewSwitch]:
    """Return the new switches that the net needs to be run radially."""
    buses = read_buses(net)
    grids = read_grids(net, buses)
    wiring = read_wiring(net, buses, grids)
    closed = [switched for switched in wiring.branches if not switched.is_open]
    bundles = bundle_parallel_branches(closed, couplers=[switched for switched in closed if switched.is_coupler])
    needing_switch = branches_needing_switches(bundles, wiring.grid_distance, grids, buses)
    return [_new_switch(switched, wiring.grid_distance) for switched in needing_switch]


def divide(net: pp.pandapowerNet, request: DivisionRequest) -> Division:
    """Divide the net into segments as requested. It has to have the switches of `loop_switches` already."""
    buses = read_buses(net)
    grids = read_grids(net, buses)
    wiring = read_wiring(net, buses, grids)
    loads, generators = read_injections(net, buses)

    cuts: list[Bundle] = []
    if request.switches is None:
        radial = _radial_bundles(wiring, grids, request.smart_switches)
        cuts = choose_cuts(radial, _load_by_bus(buses, loads), grids, request, _chosen_sites(buses, request))
        inner_ends = [bundle.branch.ends for bundle in radial if bundle not in cuts]
    else:
        inner_ends = [
            switched.branch.ends
            for switched in wiring.branches
            if not switched.is_open and not any(switch.index in request.switches for switch in switched.switches)
        ]
    parts = _connected_parts(buses, inner_ends)
    part_of = {bus: k for k, part in enumerate(parts) for bus in part}

    needed_buses = {*grids, *request.source_buses, *wiring.grid_distance}
    needed_buses.update(injection.bus for injection in (*loads, *generators, *read_shunts(net, buses)))
    needed_buses.update(store.injection.bus for store in read_stores(net, buses))
    unused = _dead_ends(parts, part_of, wiring, needed_buses)

    boundaries = [switched for bundle in cuts for switched in bundle.parts]
    if request.may_propose and request.switches is None:
        for switched in wiring.branches:
            start, end = switched.branch.ends
            if switched.spare and part_of[start] != part_of[end]:
                boundaries.append(switched)

    segments = [_without_star_points(part) for part in parts if part.isdisjoint(unused)]
    return Division(
        grid_segments=[segment for segment in segments if not segment.isdisjoint(grids)],
        other_segments=[segment for segment in segments if segment and segment.isdisjoint(grids)],
        unused_buses=_without_star_points(unused),
        new_switches=[_new_switch(switched, wiring.grid_distance) for switched in boundaries if not switched.switches],
    )


def _radial_bundles(wiring: Wiring, grids: Collection[int], smart_switches: Collection[int]) -> list[Bundle]:
    """Return the normally closed branches as bundles, without those that open to break a loop."""
    closed = [switched for switched in wiring.branches if not switched.is_open]
    # A smart switch is to bound a segment, so its two buses do not count as one busbar.
    couplers = [switched for switched in closed if switched.is_coupler and switched.branch.index not in smart_switches]
    kept, _ = open_loops(bundle_parallel_branches(closed, couplers), wiring.grid_distance, grids)
    return kept


def _load_by_bus(buses: Collection[int], loads: Sequence[Injection]) -> dict[int, float]:
    load_mw = dict.fromkeys(buses, 0.0)
    for load in loads:
        load_mw[load.bus] += load.mw
    return load_mw


def _chosen_sites(buses: Mapping[int, Bus], request: DivisionRequest) -> list[int]:
    """Return the three-phase buses that the user has chosen for new batteries, if the division is to respect them.

    Where every bus is a candidate, the user has made no choice.
    """
    if not request.may_propose or all(bus.candidate or bus.is_star for bus in buses.values()):
        return []
    return [index for index, bus in buses.items() if bus.candidate and bus.phases == THREE_PHASES]


def _connected_parts(buses: Collection[int], branch_ends: Sequence[tuple[int, int]]) -> list[set[int]]:
    """Return the groups of buses that these branches join, in the order of their lowest index that is no star point."""
    graph = nx.empty_graph(buses)
    graph.add_edges_from(branch_ends)
    return sorted(nx.connected_components(graph), key=lambda part: min(_without_star_points(part) or part))


def _without_star_points(buses: set[int]) -> set[int]:
    return {bus for bus in buses if bus >= 0}


def _dead_ends(parts: Sequence[set[int]], part_of: Mapping[int, int], wiring: Wiring, needed: set[int]) -> set[int]:
    """Return the buses of the parts that have no `needed` bus and lie on no path between other parts."""
    graph = nx.empty_graph(len(parts))
    for switched in wiring.branches:
        start, end = switched.branch.ends
        if part_of[start] != part_of[end]:
            graph.add_edge(part_of[start], part_of[end])
    dead_ends: set[int] = set()
    while True:
        leaves = [part for part, degree in graph.degree if degree <= 1 and parts[part].isdisjoint(needed)]
        if not leaves:
            return dead_ends
        graph.remove_nodes_from(leaves)
        for part in leaves:
            dead_ends |= parts[part]


def _new_switch(switched: SwitchedBranch, grid_distance: Mapping[int, float]) -> NewSwitch:
    """Place a new switch at a line's supply end, or on a transformer's load side unless that is a star point."""
    branch = switched.branch
    if branch.is_transformer:
        supply_side, load_side = branch.ends
        bus = load_side if load_side >= 0 else supply_side
    else:
        bus = min(branch.ends, key=lambda end: grid_distance.get(end, math.inf))
    return NewSwitch(bus, branch.index, _ELEMENT_TYPES[branch.table], closed=not switched.spare)
