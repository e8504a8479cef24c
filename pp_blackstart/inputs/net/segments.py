"""Build the segments that `net.segment` and `net.bus.segment` describe.

A segment is a group of buses that is live or dead as a whole. Its branches form a tree, and each points away from the
segment's root.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import networkx as nx
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SwitchedBranch
from pp_blackstart.study.feeder import THREE_PHASES, Branch, Bus, Segment, SiteData
from pp_blackstart.support.errors import BlackstartError, listing, refuse_rows

# A guard on the size of the problem. Solves slow down long before.
MAX_SEGMENTS = 200
# The optional columns of net.segment that say something of a battery there.
SITE_COLUMNS = [field.name for field in fields(SiteData)]


class _StarWinding(NamedTuple):
    """A winding of a three-winding transformer, with the position of its terminal's segment."""

    is_open: bool
    has_switch: bool
    segment: int


def stored_segments(net: pp.pandapowerNet, branches: Sequence[SwitchedBranch]) -> tuple[pd.DataFrame, dict[int, int]]:
    """Return the rows of `net.segment` that are in use, and for each bus index its segment's position among them.

    The buses of a segment that is out of service are left out.
    """
    if "segment" not in net or "segment" not in net.bus:
        raise BlackstartError("net.segment or the column net.bus.segment is missing. Call create_segments(net).")
    buses = columns.in_service(net, "bus")
    without_segment = buses.index[~buses.segment.isin(net.segment.index).astype(bool)]
    refuse_rows("bus", without_segment, "segment is not a row of net.segment", "Set it, or call create_segments(net)")
    rows = columns.in_service(net, "segment")
    rows = rows[rows.index.isin(buses.segment)]
    if len(rows) > MAX_SEGMENTS:
        raise BlackstartError(
            f"net.segment has {len(rows)} rows, and the limit is {MAX_SEGMENTS}. "
            "Study a part of the net, or merge segments with create_segments(net, n_segments=...)."
        )
    position_of = {row: k for k, row in enumerate(rows.index)}
    segment_of = {int(bus): position_of[row] for bus, row in buses.segment.items() if row in position_of}
    return rows, segment_of | _star_point_segments(branches, segment_of)


def _star_point_segments(branches: Sequence[SwitchedBranch], segment_of: Mapping[int, int]) -> dict[int, int]:
    """Give a segment to each star point that has a closed winding, since `net.bus` has no row to store one in.

    A star point goes with a winding that no switch parts from it, or else with most of its windings.
    """
    windings_at_star = defaultdict(list)
    for switched in branches:
        # A star point has a negative index.
        star, terminal = sorted(switched.branch.ends)
        if star < 0 and terminal in segment_of:
            windings_at_star[star].append(_StarWinding(switched.is_open, bool(switched.switches), segment_of[terminal]))

    star_segments = {}
    for star, windings in windings_at_star.items():
        segments = [winding.segment for winding in windings]
        closed = [winding for winding in windings if not winding.is_open]
        if closed:
            best = max(closed, key=lambda winding: (not winding.has_switch, segments.count(winding.segment)))
            star_segments[star] = best.segment
    return star_segments


def at_positions(branch: Branch, position_of: Mapping[int, int]) -> Branch:
    """Return the same branch between bus positions instead of indices."""
    ends = (position_of[branch.ends[0]], position_of[branch.ends[1]])
    return replace(branch, ends=ends, merged=tuple(at_positions(member, position_of) for member in branch.merged))


def build_segments(
    rows: pd.DataFrame,
    buses: Sequence[Bus],
    branches: Sequence[Branch],
    grid_vm_pu: Mapping[int, float],
    grid_distance: Mapping[int, float],
) -> tuple[Segment, ...]:
    """Build a segment for each of these rows of `net.segment`.

    Args:
        buses: The feeder's buses, each with the position of its segment.
        branches: The closed branches inside segments, between bus positions. They form no loop.
        grid_vm_pu: By bus position, the voltage of each external grid.
        grid_distance: By bus index, how far a bus is from its normal supply.
    """
    is_candidate = columns.flags(rows, "segment", "candidate", default=True)
    site_data = _read_site_data(rows)
    segments = []
    for position, row in enumerate(rows.index):
        name = columns.label(rows, row)
        members = [k for k, bus in enumerate(buses) if bus.segment == position]
        inner_branches = [branch for branch in branches if buses[branch.ends[0]].segment == position]
        grid_bus = _grid_bus(members, buses, grid_vm_pu)
        root = _choose_root(members, inner_branches, buses, grid_distance) if grid_bus is None else grid_bus
        ordered_buses, outward_branches = _grow_tree(name, root, members, inner_branches, buses)
        entry_buses = _entry_buses(root, outward_branches)
        sites = []
        if is_candidate[row] and grid_bus is None:
            entries = [bus for bus in ordered_buses if bus in entry_buses]
            sites = [bus for bus in entries if buses[bus].phases == THREE_PHASES and buses[bus].candidate]
        segment = Segment(
            index=int(row),
            name=name,
            buses=ordered_buses,
            branches=outward_branches,
            entry_buses=entry_buses,
            sites=tuple(sites),
            grid_vm_pu=grid_vm_pu.get(root),
            site_data=site_data[position],
        )
        segments.append(segment)
    return tuple(segments)


def _read_site_data(rows: pd.DataFrame) -> list[SiteData]:
    """Return what each row of `net.segment` says of a battery there."""
    is_required = columns.flags(rows, "segment", "required", default=False)
    values = {}
    for column in SITE_COLUMNS:
        if column == "required":
            continue
        values[column] = columns.numbers(rows, "segment", column, math.nan)
        negative = rows.index[values[column] < 0]
        refuse_rows("segment", negative, f"{column} is negative", "Correct it, or leave it empty")
    unaffordable = rows.index[values["price_per_site"] == math.inf]
    refuse_rows("segment", unaffordable, "price_per_site is infinite", "To keep a battery out, set candidate to False")
    return [
        SiteData(required=bool(is_required[row]), **{column: float(values[column][row]) for column in values})
        for row in rows.index
    ]


def _grid_bus(members: Sequence[int], buses: Sequence[Bus], grids: Mapping[int, float]) -> int | None:
    """Return the one bus among a segment's `members` that has an external grid, or None."""
    grid_buses = [bus for bus in members if bus in grids]
    if len(grid_buses) > 1:
        raise BlackstartError(
            f"net.ext_grid has rows at buses {listing(buses[bus].index for bus in grid_buses)}, which share a segment. "
            "Put a switch between them, and call create_segments(net)."
        )
    return grid_buses[0] if grid_buses else None


def _choose_root(
    members: Sequence[int], branches: Sequence[Branch], buses: Sequence[Bus], grid_distance: Mapping[int, float]
) -> int:
    """Return a bus that has all the phases of a segment without a grid, on the supply side of its transformers.

    A star point has no stored voltage, so it is the root only if each winding from it blocks the zero sequence.
    """
    if not any(branch.is_transformer for branch in branches):
        return max(members, key=lambda bus: len(buses[bus].phases))

    def rank(bus: int) -> tuple[int, float, float]:
        """Sort by the most phases, then by the nearest to a grid, and then by the highest voltage."""
        return -len(buses[bus].phases), grid_distance.get(buses[bus].index, math.inf), -buses[bus].vn_kv

    root = min(members, key=lambda bus: (rank(bus), buses[bus].is_star))
    if not buses[root].is_star:
        return root
    passing_windings = [branch for branch in branches if root in branch.ends and branch.shift_degree is None]
    terminals = [end for winding in passing_windings for end in winding.ends if end != root]
    return min(terminals, key=rank, default=root)


def _grow_tree(
    name: str, root: int, members: Sequence[int], branches: Sequence[Branch], buses: Sequence[Bus]
) -> tuple[tuple[int, ...], tuple[Branch, ...]]:
    """Return a segment's buses in order outward from `root`, and its branches turned to point away from it."""
    graph = nx.Graph()
    graph.add_nodes_from(members)
    graph.add_edges_from((*branch.ends, {"branch": branch}) for branch in branches)
    unconnected = [buses[bus].index for bus in sorted(set(members) - nx.node_connected_component(graph, root))]
    refuse_rows("bus", unconnected, f"not connected to the rest of segment {name!r}", "Call create_segments(net)")
    ordered_buses = [root]
    outward_branches = []
    for parent, child in nx.bfs_edges(graph, root):
        branch = graph[parent][child]["branch"]
        if branch.phases != buses[child].phases or not set(branch.phases) <= set(buses[parent].phases):
            raise BlackstartError(
                f"net.{branch.table}, row {branch.index}: its phases must be those of bus {buses[child].index}, which "
                f"it feeds, and exist at bus {buses[parent].index}. Correct the column 'phases' of the line or bus."
            )
        ordered_buses.append(child)
        outward_branches.append(branch if branch.ends == (parent, child) else branch.reversed())
    return tuple(ordered_buses), tuple(outward_branches)


def _entry_buses(root: int, outward_branches: Sequence[Branch]) -> frozenset[int]:
    """Return the buses of a tree from which a source energizes every branch in a direction that the branch allows.

    Behind a transformer that blocks the zero sequence there is none, since a source there could not balance the rest.
    """
    # For each bus that is behind no such transformer, how many branches a source there feeds the wrong way.
    n_wrong_way = {root: sum(not branch.can_feed[1] for branch in outward_branches)}
    for branch in outward_branches:
        parent, child = branch.ends
        if parent not in n_wrong_way or branch.shift_degree is not None:
            continue
        # Moving the source from the parent to the child turns this one branch around.
        can_feed_parent, can_feed_child = branch.can_feed
        n_wrong_way[child] = n_wrong_way[parent]
        if not can_feed_child:
            n_wrong_way[child] -= 1
        if not can_feed_parent:
            n_wrong_way[child] += 1
    return frozenset(bus for bus, count in n_wrong_way.items() if count == 0)
