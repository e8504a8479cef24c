"""Segments: which buses belong together, and the tree inside each."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import networkx as nx
import pandapower as pp
import pandas as pd

from pp_blackstart.errors import BlackstartError, listing, refuse_rows
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.branches import Switched
from pp_blackstart.feeder.types import Branch, Bus


def partition(
    net: pp.pandapowerNet, branches: Sequence[Switched], switches: Collection[int] | None = None
) -> tuple[pd.DataFrame, pd.Series]:
    """The table `net.segment` and the column `net.bus.segment` for segments bounded by `switches` (default: all)."""
    graph = nx.Graph()
    graph.add_nodes_from(columns.in_service(net, "bus").index)
    for item in branches:
        bounding = item.switches if switches is None else set(item.switches).intersection(switches)
        if not bounding and not item.open_switches:
            graph.add_edge(*item.branch.ends)
    grid_buses = set(columns.in_service(net, "ext_grid", "bus").bus)
    parts = sorted(nx.connected_components(graph), key=lambda part: (part.isdisjoint(grid_buses), min(part)))
    n_grids = sum(not part.isdisjoint(grid_buses) for part in parts)
    names = ["grid"] if n_grids == 1 else [f"grid {k + 1}" for k in range(n_grids)]
    names += [f"S{k + 1}" for k in range(len(parts) - n_grids)]
    table = pd.DataFrame({"name": names, "candidate": pd.array([k >= n_grids for k in range(len(parts))], "boolean")})
    membership = {bus: k for k, part in enumerate(parts) for bus in part}
    return table, pd.Series(membership, dtype="Int64").reindex(net.bus.index)


def stored_segments(net: pp.pandapowerNet) -> tuple[pd.DataFrame, pd.Series]:
    """The table `net.segment` and the column `net.bus.segment`, validated."""
    if "segment" not in net or "segment" not in net.bus:
        raise BlackstartError("net.segment or the column net.bus.segment is missing. Call create_segments(net).")
    buses = columns.in_service(net, "bus")
    homeless = buses.index[~buses.segment.isin(net.segment.index).astype(bool)]
    refuse_rows("bus", homeless, "segment is not a row of net.segment", "Set it, or call create_segments(net)")
    return columns.in_service(net, "segment"), net.bus.segment


def grow_tree(
    name: str, root: int, members: Sequence[int], branches: Sequence[Branch], buses: Sequence[Bus]
) -> tuple[tuple[int, ...], tuple[Branch, ...]]:
    """Order a segment's buses outward from `root`, and turn each branch to point away from it."""
    graph = nx.MultiGraph()
    graph.add_nodes_from(members)
    graph.add_edges_from((*branch.ends, k) for k, branch in enumerate(branches))
    if not nx.is_forest(graph):
        loop = (branches[k] for _, _, k in nx.find_cycle(graph))
        raise BlackstartError(
            f"Segment {name!r} has a loop that no switch of the plan opens: "
            f"{listing((f'{branch.table} {branch.index}' for branch in loop), 30)}. "
            "Open it, or put switches on it and call create_segments(net)."
        )
    apart = [buses[bus].index for bus in sorted(set(members) - nx.node_connected_component(graph, root))]
    refuse_rows("bus", apart, f"not connected to the rest of segment {name!r}", "Call create_segments(net)")
    order, outward = [root], []
    for parent, child in nx.bfs_edges(graph, root):
        branch = branches[next(iter(graph[parent][child]))]
        if branch.phases != buses[child].phases or not set(branch.phases) <= set(buses[parent].phases):
            raise BlackstartError(
                f"net.{branch.table}, row {branch.index}: its phases must be those of bus {buses[child].index}, which "
                f"it feeds, and exist at bus {buses[parent].index}. Correct the column 'phases' of the line or bus."
            )
        order.append(child)
        outward.append(replace(branch, ends=(parent, child)))
    return tuple(order), tuple(outward)
