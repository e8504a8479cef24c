"""Segments: which buses belong together, and the tree inside each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace

import networkx as nx
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SwitchedBranch
from pp_blackstart.study.feeder import Branch, Bus, SiteData
from pp_blackstart.support.errors import BlackstartError, refuse_rows

MAX_SEGMENTS = 200
SITE_COLUMNS = [field.name for field in fields(SiteData)]


def stored_segments(net: pp.pandapowerNet, items: Sequence[SwitchedBranch]) -> tuple[pd.DataFrame, dict[int, int]]:
    """The rows of `net.segment` that are in use, and each bus's position among them."""
    if "segment" not in net or "segment" not in net.bus:
        raise BlackstartError("net.segment or the column net.bus.segment is missing. Call create_segments(net).")
    buses = columns.in_service(net, "bus")
    homeless = buses.index[~buses.segment.isin(net.segment.index).astype(bool)]
    refuse_rows("bus", homeless, "segment is not a row of net.segment", "Set it, or call create_segments(net)")
    table = columns.in_service(net, "segment")
    table = table[table.index.isin(buses.segment)]
    if len(table) > MAX_SEGMENTS:
        raise BlackstartError(
            f"net.segment has {len(table)} rows, and the limit is {MAX_SEGMENTS}. "
            "Study a part of the net, or merge segments with create_segments(net, n_segments=...)."
        )
    position = {row: k for k, row in enumerate(table.index)}
    home = {int(bus): position[row] for bus, row in buses.segment.items() if row in position}
    windings: dict[int, list[tuple[bool, bool, int]]] = {}
    for item in items:
        star, bus = sorted(item.branch.ends)
        if star < 0 and bus in home:
            windings.setdefault(star, []).append((item.is_open, bool(item.switches), home[bus]))
    for star, own in windings.items():
        # A star point goes with a winding that no switch parts from it, or else with most of them.
        segments = [segment for *_, segment in own]
        is_open, _, segment = min(own, key=lambda winding: (*winding[:2], -segments.count(winding[2])))
        if not is_open:
            home[star] = segment
    return table, home


def read_lands(table: pd.DataFrame) -> list[SiteData]:
    required, numbers = columns.flags(table, "segment", "required", False), []
    for name in SITE_COLUMNS[1:]:
        numbers.append(own := columns.numbers(table, "segment", name, math.nan))
        refuse_rows("segment", table.index[own < 0], f"{name} is negative", "Correct it, or leave it empty")
    remedy = "To keep a battery out, set candidate to False"
    refuse_rows("segment", table.index[numbers[0] == math.inf], "price_per_site is infinite", remedy)
    return [SiteData(bool(own), *map(float, rest)) for own, *rest in zip(required, *numbers, strict=True)]


def choose_root(
    members: Sequence[int], branches: Sequence[Branch], buses: Sequence[Bus], distance: Mapping[int, float]
) -> int:
    """A bus with all of the segment's phases, on the supply side of its transformers.

    A star point has no stored voltage, so it is the root only if each winding from it blocks the zero sequence.
    """
    if not any(branch.is_transformer for branch in branches):
        return max(members, key=lambda bus: len(buses[bus].phases))

    def rank(bus: int) -> tuple[int, float, float]:
        return -len(buses[bus].phases), distance.get(buses[bus].index, math.inf), -buses[bus].vn_kv

    root = min(members, key=lambda bus: (*rank(bus), buses[bus].is_star))
    windings = [branch for branch in branches if root in branch.ends and buses[root].is_star]
    passing = [end for branch in windings if branch.shift_degree is None for end in branch.ends if end != root]
    return min(passing, key=rank, default=root)


def grow_tree(
    name: str, root: int, members: Sequence[int], branches: Sequence[Branch], buses: Sequence[Bus]
) -> tuple[tuple[int, ...], tuple[Branch, ...]]:
    """Order a segment's buses outward from `root`, and turn each branch to point away from it."""
    graph = nx.Graph()
    graph.add_nodes_from(members)
    graph.add_edges_from((*branch.ends, {"branch": branch}) for branch in branches)
    apart = [buses[bus].index for bus in sorted(set(members) - nx.node_connected_component(graph, root))]
    refuse_rows("bus", apart, f"not connected to the rest of segment {name!r}", "Call create_segments(net)")
    order, outward = [root], []
    for parent, child in nx.bfs_edges(graph, root):
        branch = graph[parent][child]["branch"]
        if branch.phases != buses[child].phases or not set(branch.phases) <= set(buses[parent].phases):
            raise BlackstartError(
                f"net.{branch.table}, row {branch.index}: its phases must be those of bus {buses[child].index}, which "
                f"it feeds, and exist at bus {buses[parent].index}. Correct the column 'phases' of the line or bus."
            )
        order.append(child)
        outward.append(branch if branch.ends == (parent, child) else branch.reversed())
    return tuple(order), tuple(outward)


def entries(root: int, branches: Sequence[Branch]) -> frozenset[int]:
    """The buses of a tree from which every branch is energized in a direction that it allows.

    Behind a transformer that blocks the zero sequence there is none, since a source there could not balance the rest.
    """
    forbidden = {root: sum(not branch.can_feed[1] for branch in branches)}
    for branch in branches:
        turning = branch.can_feed[1] - branch.can_feed[0] if branch.shift_degree is None else len(branches) + 1
        forbidden[branch.ends[1]] = forbidden[branch.ends[0]] + turning
    return frozenset(bus for bus, count in forbidden.items() if not count)


def at_positions(branch: Branch, position: Mapping[int, int]) -> Branch:
    """The same branch between bus positions instead of indices."""
    ends = (position[branch.ends[0]], position[branch.ends[1]])
    return replace(branch, ends=ends, merged=tuple(at_positions(member, position) for member in branch.merged))
