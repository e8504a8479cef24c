"""Write a division into the net: `net.segment`, `net.bus.segment`, and the switches that it proposes."""

import copy
from collections.abc import Collection, Sequence

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.inputs.net.equipment import equipment_buses, equipment_rows
from pp_blackstart.inputs.net.partition import DivisionRequest, NewSwitch, divide, loop_switches
from pp_blackstart.inputs.net.segments import SITE_COLUMNS


def write_segments(
    net: pp.pandapowerNet, *, switches: Collection[int] | None = None, count: int | None = None, buying: bool = True
) -> None:
    """When `buying`, proposed switches are replaced and only the user's own equipment shapes the segments."""
    smart_switches = set(equipment_rows(net, "ssw", planned=not buying).get("switch", ()))
    proposed = net.switch.index[columns.flags(net.switch, "switch", "proposed", False)]
    # Nothing is written until the division has succeeded.
    view = copy.copy(net)
    view["switch"] = net.switch.drop(proposed.difference([*smart_switches, *(switches or ())]) if buying else [])
    _propose(view, loop_switches(view))
    layout = divide(
        view, DivisionRequest(switches, count, buying, equipment_buses(net, planned=not buying), smart_switches)
    )
    _propose(view, layout.new_switches)
    net["switch"] = view.switch

    names = ["grid"] if len(layout.grids) == 1 else [f"grid {k + 1}" for k in range(len(layout.grids))]
    names += [f"S{k + 1}" for k in range(len(layout.others))] + ["unused"] * bool(layout.unused)
    table = pd.DataFrame({"name": names, "candidate": pd.array([name[0] == "S" for name in names], "boolean")})
    if layout.unused:
        table["in_service"] = pd.array(table.name != "unused", "boolean")
    membership = {bus: k for k, part in enumerate([*layout.grids, *layout.others, layout.unused]) for bus in part}
    net["segment"], net.bus["segment"] = table, pd.Series(membership, dtype="Int64").reindex(net.bus.index)


def lands_given(net: pp.pandapowerNet) -> list[str]:
    """The columns in which the user has said something of the segments' sites."""
    table = net.get("segment", pd.DataFrame())
    return [name for name in SITE_COLUMNS if name in table and table[name].notna().any()]


def _propose(net: pp.pandapowerNet, switches: Sequence[NewSwitch]) -> None:
    # A dropped proposal's index is not used again while a row of net.ssw may point at it.
    first = max([*net.switch.index, *net.get("ssw", {}).get("switch", ())], default=-1) + 1
    for row, new in enumerate(switches, first):
        name = f"new switch on {SWITCHED_TABLES[new.et]} {columns.label(net[SWITCHED_TABLES[new.et]], new.element)}"
        pp.create_switch(net, new.bus, new.element, new.et, closed=new.closed, name=name, index=row)
    if switches:
        marks = columns.flags(net.switch, "switch", "proposed", False) | (net.switch.index >= first)
        net.switch["proposed"] = pd.array(marks, "boolean")
