"""Relate the switches and external grids of a net to the links and segments of its feeder.

A plan is made in terms of links. The switching order and the state of an outage are in terms of the net's switches.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.inputs.net.links import switches_of
from pp_blackstart.study.element_keys import element_key, split_key
from pp_blackstart.study.feeder import Branch, Feeder

GRID_TABLES = ("ext_grid", "gen")


def grid_segments_by_key(net: pp.pandapowerNet, feeder: Feeder) -> dict[str, int]:
    """Return the position of the segment of each external grid and slack generator, by a key like "ext_grid[0]"."""
    segment_at_root = {
        feeder.buses[segment.buses[0]].index: k for k, segment in enumerate(feeder.segments) if segment.is_grid
    }
    segments = {}
    for table in GRID_TABLES:
        rows = columns.in_service(net, table, "bus")
        is_grid = columns.flags(rows, table, "slack", default=table == "ext_grid")
        for row, bus in rows.bus[is_grid].items():
            if bus in segment_at_root:
                segments[element_key(table, row)] = segment_at_root[bus]
    return segments


class Switchgear:
    """All switches of a net, and where they sit in its feeder.

    Switches are rows of `net.switch`. Links and segments are known by their place in the feeder. A switch's position is
    True if it is closed.

    Attributes:
        normal_positions: Each switch's position in the net.
        adjacent_segments: The segments that each switch lies in or between. One in an unused part of the net has none.
        link_switches: For each link, and for each of its parallel branches, the switches on that branch.
        spare_lines: By link, the row of `net.line` of each tie that is a line out of service.
    """

    def __init__(self, net: pp.pandapowerNet, feeder: Feeder) -> None:
        self.feeder = feeder
        self.normal_positions = columns.flags(net.switch, "switch", "closed", default=True).to_dict()
        self.adjacent_segments: dict[int, set[int]] = {}
        # By a branch's table and row, the bus index of each switch on it. A bus-bus switch is a branch itself.
        self._on_branch: dict[tuple[str, int], dict[int, int]] = defaultdict(dict)

        segment_of = {bus.index: bus.segment for bus in feeder.buses}
        end_buses = {table: _end_buses_by_row(net, table) for table in SWITCHED_TABLES.values()}
        for switch, bus, element, et in net.switch[["bus", "element", "et"]].itertuples():
            if et == "b":
                self._on_branch["switch", switch][switch] = bus
                ends = [element]
            else:
                table = SWITCHED_TABLES[et]
                self._on_branch[table, element][switch] = bus
                ends = end_buses[table].get(element, [])
            self.adjacent_segments[switch] = {segment_of[end] for end in (bus, *ends) if end in segment_of}

        self.link_switches = [
            [self._switches_at_ends(member) for member in link.branch.members] for link in feeder.links
        ]
        out_of_service = net.line.index[~columns.flags(net.line, "line", "in_service", default=True)]
        self.spare_lines = {
            k: link.branch.index
            for k, link in enumerate(feeder.links)
            if link.branch.table == "line" and link.branch.index in out_of_service
        }

    def positions(self, closed: Collection[int], damaged: Iterable[str] = ()) -> dict[int, bool]:
        """Return the position of every switch while the links `closed` are, and the elements `damaged` are isolated.

        `damaged` has keys such as "line[3]".
        """
        positions = self.normal_positions | dict.fromkeys(self.feeder.held_open, False)
        for k, link in enumerate(self.feeder.links):
            positions |= dict.fromkeys(switches_of(link), k in closed)
        for key in damaged:
            positions |= dict.fromkeys(self.isolating_switches(key), False)
        return positions

    def isolating_switches(self, key: str) -> list[int]:
        """Return the switches on a damaged branch that have to open, besides those which the plan operates."""
        table, row = split_key(key)
        if table == "switch":
            return []
        return self._always_closed_on(table, row)

    @cached_property
    def inner_switches(self) -> set[int]:
        """The closed switches inside segments. Opening one would split its segment."""
        switches = set()
        for segment in self.feeder.segments:
            for branch in segment.branches:
                for member in branch.members:
                    switches.update(self._always_closed_on(member.table, member.index))
        return switches

    def conducting_branches(self, stated_positions: Mapping[int, bool]) -> list[list[bool]]:
        """Tell, for each link, whether each of its parallel branches conducts.

        Switches that have no stated position are in their normal one. A spare line conducts only if the position of
        its link's switch is stated, since it is out of service whatever that switch's normal position.
        """
        positions = self.normal_positions | dict(stated_positions)
        conducting = []
        for k, link in enumerate(self.feeder.links):
            is_in_service = k not in self.spare_lines or link.switch in stated_positions
            conducting.append(
                [is_in_service and all(positions[switch] for switch in switches) for switches in self.link_switches[k]]
            )
        return conducting

    @cached_property
    def _positions_with_links_open(self) -> dict[int, bool]:
        return self.positions(closed=())

    def _always_closed_on(self, table: str, row: int) -> list[int]:
        """Return the switches on a branch that are closed even while all links are open."""
        switches = self._on_branch.get((table, row), {})
        return [switch for switch in switches if self._positions_with_links_open[switch]]

    def _switches_at_ends(self, branch: Branch) -> list[int]:
        """Return the switches on a branch of the feeder. A winding of `net.trafo3w` has only those at its terminal."""
        ends = {self.feeder.buses[end].index for end in branch.ends}
        return [switch for switch, bus in self._on_branch[branch.table, branch.index].items() if bus in ends]


def _end_buses_by_row(net: pp.pandapowerNet, table: str) -> dict[int, list[int]]:
    return dict(zip(net[table].index, columns.end_buses(net[table]).to_numpy().tolist(), strict=True))
