"""The switches and external grids of a net, as they relate to the links and segments of its feeder."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.study.element_keys import element_key, split_key
from pp_blackstart.study.feeder import Feeder

GRID_TABLES = ("ext_grid", "gen")


def grid_segments_by_key(net: pp.pandapowerNet, feeder: Feeder) -> dict[str, int]:
    """The segment of each external grid and slack generator."""
    roots = {feeder.buses[own.buses[0]].index: m for m, own in enumerate(feeder.segments) if own.is_grid}
    return {
        element_key(table, row): roots[bus]
        for table in GRID_TABLES
        for rows in [columns.in_service(net, table, "bus")]
        for row, bus in rows.bus[columns.flags(rows, table, "slack", table == "ext_grid")].items()
        if bus in roots
    }


class Switchgear:
    """All switches of the net: `normal` positions, and those `on_link` by which link's branches they sit on."""

    def __init__(self, net: pp.pandapowerNet, feeder: Feeder) -> None:
        self.feeder, self.normal_positions = feeder, columns.flags(net.switch, "switch", "closed", True).to_dict()
        home = {bus.index: bus.segment for bus in feeder.buses}
        self._on_branch = on_branch = defaultdict[tuple[str, int], list[tuple[int, int]]](list)
        # The segments that each switch lies in or between. One of an unused part of the net has none.
        self.adjacent_segments: dict[int, set[int]] = {}
        ends = {
            table: dict(
                zip(
                    net[table].index,
                    net[table].filter(regex="^(from|to|hv|mv|lv)_bus$").to_numpy().tolist(),
                    strict=True,
                )
            )
            for table in SWITCHED_TABLES.values()
        }
        for row, bus, element, kind in net.switch[["bus", "element", "et"]].itertuples():
            table = "switch" if kind == "b" else SWITCHED_TABLES[kind]
            on_branch[table, row if kind == "b" else element].append((row, bus))
            others = [element] if kind == "b" else ends[table].get(element, [])
            self.adjacent_segments[row] = {home[own] for own in (bus, *others) if own in home}
        self.link_switches = [
            [
                [row for row, bus in on_branch[x.table, x.index] if bus in {feeder.buses[end].index for end in x.ends}]
                for x in link.branch.members
            ]
            for link in feeder.links
        ]
        spare = net.line.index[~columns.flags(net.line, "line", "in_service", True)]
        self.spare_lines = {
            e: x.branch.index
            for e, x in enumerate(feeder.links)
            if x.branch.table == "line" and x.branch.index in spare
        }

    def isolating_switches(self, key: str) -> list[int]:
        """The switches on a damaged branch that have to open besides those which the plan operates."""
        table, row = split_key(key)
        return [own for own, _ in self._on_branch.get((table, row), ()) if table != "switch" and self._resting[own]]

    @cached_property
    def _resting(self) -> dict[int, bool]:
        return self.positions(())

    @cached_property
    def inner_switches(self) -> set[int]:
        """The switches without which a segment would not be whole."""
        members = (x for segment in self.feeder.segments for branch in segment.branches for x in branch.members)
        return {row for x in members for row, _ in self._on_branch.get((x.table, x.index), ()) if self._resting[row]}

    def positions(self, closed: Collection[int], damaged: Iterable[str] = ()) -> dict[int, bool]:
        """Of all switches, while a plan has these links closed and these elements isolated."""
        found = self.normal_positions | dict.fromkeys(self.feeder.held_open, False)
        for e, link in enumerate(self.feeder.links):
            found |= dict.fromkeys((*link.switches_before, link.switch, *link.switches_after), e in closed)
        return found | {row: False for key in damaged for row in self.isolating_switches(key)}

    def conducting_branches(self, given: Mapping[int, bool]) -> list[list[bool]]:
        """For each link, whether each of its parallel branches conducts. A spare line does only if it is named."""
        positions = self.normal_positions | dict(given)
        return [
            [
                all(positions[row] for row in rows) and (e not in self.spare_lines or link.switch in given)
                for rows in members
            ]
            for e, (link, members) in enumerate(zip(self.feeder.links, self.link_switches, strict=True))
        ]
