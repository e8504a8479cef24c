"""Find what gives an island a reference to earth: earthing transformers, and some windings of other transformers."""

from collections.abc import Iterator

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.cores import ConnectedBuses
from pp_blackstart.inputs.net.transformers import winding_kinds
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.transients.apparatus import EarthReference

_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
# The windings of a transformer without a vector group. One with two windings has the first two.
_DEFAULT_KINDS = ["d", "yn", "yn"]


def read_earth_references(
    net: pp.pandapowerNet, feeder: Feeder, connected_buses: ConnectedBuses
) -> Iterator[EarthReference]:
    """Yield the buses marked `earthing_transformer`, and then the transformer windings that earth their bus.

    A winding that a link's switch parts from its bus counts only while that link is closed.
    """
    position_of = {bus.index: k for k, bus in enumerate(feeder.buses)}
    buses = columns.in_service(net, "bus")
    marked = buses.index[columns.flags(buses, "bus", "earthing_transformer", default=False)]
    for row in marked.intersection(position_of):
        yield EarthReference("bus", int(row), position_of[row])

    link_at_end = {}
    for k, link in enumerate(feeder.links):
        for member in link.branch.members:
            for end in member.ends:
                link_at_end[member.table, member.index, end] = k

    for table in _SIDES:
        for row, bus, assumed in _earthing_windings(net, feeder, table):
            if bus not in position_of:
                continue
            position = position_of[bus]
            if bus in connected_buses.get((table, row), ()):
                yield EarthReference(table, row, position, assumed=assumed)
            elif (table, row, position) in link_at_end:
                yield EarthReference(table, row, position, link=link_at_end[table, row, position], assumed=assumed)


def _earthing_windings(net: pp.pandapowerNet, feeder: Feeder, table: str) -> Iterator[tuple[int, int, str]]:
    """Yield the row and the bus index of each winding that earths its bus, and what was assumed of it.

    An earthed zigzag does so, and so does an earthed star whose transformer has a delta. A two-winding transformer
    that passes the zero sequence only passes on the earthing of its other side.
    """
    rows = columns.in_service(net, table)
    if not len(rows):
        return
    members = [member for branch in feeder.branches for member in branch.members]
    passing = {member.index for member in members if member.table == "trafo" and member.shift_degree is None}
    for row, stated_kinds in winding_kinds(rows, table).items():
        if table == "trafo" and row in passing:
            continue
        kinds = stated_kinds or _DEFAULT_KINDS
        assumed = "" if stated_kinds else "a transformer without vector_group is Dyn"
        for side, kind in zip(_SIDES[table], kinds, strict=False):
            if kind == "zn" or (kind == "yn" and "d" in kinds):
                yield int(row), int(rows.at[row, f"{side}_bus"]), assumed
