"""Divide a net into segments, and write the result: `net.segment`, `net.bus.segment`, and the proposed switches."""

import copy
from collections.abc import Collection, Sequence

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.inputs.net.equipment import equipment_buses, equipment_rows
from pp_blackstart.inputs.net.partition import Division, NewSwitch, divide, loop_switches
from pp_blackstart.inputs.net.segment_cuts import DivisionRequest
from pp_blackstart.inputs.net.segments import SITE_COLUMNS


def write_segments(
    net: pp.pandapowerNet, *, switches: Collection[int] | None = None, count: int | None = None, buying: bool = True
) -> None:
    """Divide the net anew, and write the segments into it.

    Args:
        switches: The rows of `net.switch` that are to bound the segments, or None to have them chosen.
        count: How many segments to make besides those with a grid, or None to have that chosen.
        buying: Whether equipment is yet to be bought. If so, the proposed switches are replaced, and only the user's
            own equipment shapes the segments. If not, all equipment does, and switches are proposed only for loops.
    """
    smart_switches = set(equipment_rows(net, "ssw", planned=not buying).get("switch", ()))
    proposed = net.switch.index[columns.flags(net.switch, "switch", "proposed", default=False)]
    obsolete = proposed.difference([*smart_switches, *(switches or ())]) if buying else []

    # The work is done on a shallow copy, so that nothing is written until the division has succeeded.
    staged = copy.copy(net)
    staged["switch"] = net.switch.drop(obsolete)
    add_proposed_switches(staged, loop_switches(staged))
    request = DivisionRequest(
        switches=switches,
        count=count,
        may_propose=buying,
        source_buses=equipment_buses(net, planned=not buying),
        smart_switches=smart_switches,
    )
    division = divide(staged, request)
    add_proposed_switches(staged, division.new_switches)

    segments = [*division.grid_segments, *division.other_segments, division.unused_buses]
    segment_of = {bus: row for row, buses in enumerate(segments) for bus in buses}
    net["switch"] = staged.switch
    net["segment"] = _segment_table(division)
    net.bus["segment"] = pd.Series(segment_of, dtype="Int64").reindex(net.bus.index)


def filled_site_columns(net: pp.pandapowerNet) -> list[str]:
    """Return the columns of `net.segment` in which the user has said something of the sites for batteries."""
    table = net.get("segment", pd.DataFrame())
    return [column for column in SITE_COLUMNS if column in table and table[column].notna().any()]


def _segment_table(division: Division) -> pd.DataFrame:
    """Return `net.segment`: the grids' segments, the others, and one that is out of service for any unused buses."""
    n_grids = len(division.grid_segments)
    grid_names = ["grid"] if n_grids == 1 else [f"grid {k + 1}" for k in range(n_grids)]
    other_names = [f"S{k + 1}" for k in range(len(division.other_segments))]
    names = grid_names + other_names
    if division.unused_buses:
        names.append("unused")
    table = pd.DataFrame({"name": names, "candidate": pd.array([name in other_names for name in names], "boolean")})
    if division.unused_buses:
        table["in_service"] = pd.array(table.name != "unused", "boolean")
    return table


def add_proposed_switches(net: pp.pandapowerNet, switches: Sequence[NewSwitch]) -> None:
    """Add these switches to `net.switch`, and mark them as proposed."""
    if not switches:
        return
    # A dropped proposal's index is not used again while a row of net.ssw may point at it.
    first_row = max([*net.switch.index, *net.get("ssw", {}).get("switch", ())], default=-1) + 1
    for row, switch in enumerate(switches, first_row):
        table = SWITCHED_TABLES[switch.et]
        name = f"new switch on {table} {columns.label(net[table], switch.element)}"
        pp.create_switch(net, switch.bus, switch.element, switch.et, closed=switch.closed, name=name, index=row)
    is_proposed = columns.flags(net.switch, "switch", "proposed", default=False) | (net.switch.index >= first_row)
    net.switch["proposed"] = pd.array(is_proposed, "boolean")
