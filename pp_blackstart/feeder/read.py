"""Assemble the feeder from a pandapower net."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import pandapower as pp

from pp_blackstart.errors import BlackstartError, listing, refuse_rows
from pp_blackstart.feeder import columns
from pp_blackstart.feeder.branches import Switched, read_branches
from pp_blackstart.feeder.injections import read_injections
from pp_blackstart.feeder.segments import grow_tree, stored_segments
from pp_blackstart.feeder.types import THREE_PHASES, Branch, Bus, Feeder, Link, Segment
from pp_blackstart.values import number

UNSUPPORTED_TABLES = (
    "trafo", "trafo3w", "impedance", "gen", "motor", "ward", "xward", "shunt", "svc", "ssc", "tcsc", "dcline",
    "vsc", "vsc_stacked", "vsc_bipolar",
)  # fmt: skip


def require_net(net: object) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise BlackstartError(f"net must be a pandapower net, not {type(net).__name__}.")


def refuse_unsupported(net: pp.pandapowerNet) -> None:
    """Raise an error if the net has elements in service that the model cannot hold."""
    require_net(net)
    for table in UNSUPPORTED_TABLES:
        if table in net:
            rows = columns.in_service(net, table).index
            refuse_rows(table, rows, "this kind of element is not modelled", "Replace them or take them out of service")


def read_feeder(net: pp.pandapowerNet) -> Feeder:
    """Read and validate the net. It is not changed."""
    refuse_unsupported(net)
    switched = read_branches(net)
    table, membership = stored_segments(net)
    rows = columns.in_service(net, "bus")
    table = table[table.index.isin(membership[rows.index])]
    phases = columns.phases(rows, "bus")
    buses = tuple(
        Bus(int(row), columns.label(rows, row), table.index.get_loc(membership[row]), phases[row]) for row in rows.index
    )
    position = {bus.index: k for k, bus in enumerate(buses)}

    members: dict[int, list[int]] = defaultdict(list)
    for k, bus in enumerate(buses):
        members[bus.segment].append(k)
    inner: dict[int, list[Branch]] = defaultdict(list)
    between = []
    for item in switched:
        branch = replace(item.branch, ends=(position[item.branch.ends[0]], position[item.branch.ends[1]]))
        first, second = (buses[end].segment for end in branch.ends)
        if first != second:
            between.append(replace(item, branch=branch))
        elif not item.open_switches:
            inner[first].append(branch)

    grids = _grids(net, buses, position)
    candidate = columns.flags(table, "segment", "candidate", True)
    segments = []
    for k, row in enumerate(table.index):
        name = columns.label(table, row)
        root, grid_vm_pu = grids.get(k) or (max(members[k], key=lambda bus: len(buses[bus].phases)), None)
        order, branches = grow_tree(name, root, members[k], inner[k], buses)
        sites = [bus for bus in order if buses[bus].phases == THREE_PHASES] if candidate[row] and k not in grids else []
        segments.append(Segment(int(row), name, order, branches, tuple(sites), grid_vm_pu))

    feeder = Feeder(
        f_hz=number("net.f_hz", net.f_hz, above=True),
        buses=buses,
        segments=tuple(segments),
        links=tuple(_link(net, item, buses, segments) for item in between),
        loads=read_injections(net, "load", buses, position),
        generators=read_injections(net, "sgen", buses, position),
    )
    if feeder.load_mw <= 0:
        raise BlackstartError("net.load and net.asymmetric_load have no load in service, so there is none to restore.")
    return feeder


def _grids(net: pp.pandapowerNet, buses: Sequence[Bus], position: dict[int, int]) -> dict[int, tuple[int, float]]:
    """The bus and voltage of the external grid in each segment that has one."""
    rows = columns.in_service(net, "ext_grid", "bus")
    if rows.empty:
        raise BlackstartError("net.ext_grid has no row in service. Add one where the transmission grid returns.")
    vm_pu = columns.numbers(rows, "ext_grid", "vm_pu")
    at = rows.bus.map(position)
    segment = at.map(lambda bus: buses[bus].segment)
    refuse_rows(
        "ext_grid",
        rows.index[segment.duplicated(keep=False)],
        "they feed the same segment",
        "Put a switch between them",
    )
    partial = [row for row in rows.index if buses[at[row]].phases != THREE_PHASES]
    refuse_rows("ext_grid", partial, "the bus lacks a phase", "Connect the grid to a three-phase bus")
    return {int(segment[row]): (int(at[row]), float(vm_pu[row])) for row in rows.index}


def _link(net: pp.pandapowerNet, item: Switched, buses: Sequence[Bus], segments: Sequence[Segment]) -> Link:
    branch = item.branch
    where = f"net.{branch.table}, row {branch.index}:"
    if not item.switches:
        raise BlackstartError(
            f"{where} it joins two segments but has no switch. Add one, or call create_segments(net)."
        )
    if len(item.open_switches) > 1:
        raise BlackstartError(
            f"{where} switches {listing(item.open_switches)} on it are open, and the plan operates one switch a line. "
            "Close all but one."
        )
    if not branch.phases or any(not set(branch.phases) <= set(buses[end].phases) for end in branch.ends):
        raise BlackstartError(f"{where} its phases do not exist at both ends. Correct the column 'phases'.")
    first, second = (buses[end].segment for end in branch.ends)
    feeds = [not segments[k].is_grid and branch.phases == buses[segments[k].buses[0]].phases for k in (first, second)]
    named = net.get("blackstart", {}).get("segment_switches") or []
    smart = set(net.ssw.switch) if "ssw" in net else set()
    switch = min(item.open_switches or item.switches, key=lambda row: (row not in smart, row not in named))
    return Link(switch, columns.label(net.switch, switch), branch, (first, second), (feeds[0], feeds[1]))
