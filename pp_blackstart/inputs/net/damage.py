"""Work out what a scenario's damaged elements take out of the feeder, and until when."""

import math
from collections.abc import Iterable
from typing import TypeVar

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.inputs.net.links import switches_of
from pp_blackstart.study.design import Design
from pp_blackstart.study.element_keys import split_key
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.repairs import Damage
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.support.errors import BlackstartError

_Key = TypeVar("_Key")


def read_damage(net: pp.pandapowerNet, feeder: Feeder, design: Design, scenario: Scenario) -> Damage:
    """Return the minute of repair of each segment, link, battery site and source that the scenario's damage affects.

    A fault on a branch darkens each segment that no switch parts it from. A damaged switch between segments is stuck
    open. Damage to something that the feeder does not use has no effect.
    """
    damage = Damage()
    segment_position = {segment.index: k for k, segment in enumerate(feeder.segments)}
    for key, minute in scenario.damage.items():
        table, row = split_key(key)
        net_table = "segment" if table == "site" else table
        if net_table not in net or row not in net[net_table].index:
            raise BlackstartError(
                f"Scenario {scenario.name!r} has {key} as damaged, but net.{net_table} has no row {row}."
            )
        repair_min = math.inf if minute is None else minute
        if table == "site":
            _put_out(damage.site_repair_min, [segment_position.get(row)], repair_min)
        elif table == "segment":
            _put_out(damage.segment_repair_min, [segment_position.get(row)], repair_min)
        elif table.endswith("_gfm"):
            if any((source.table, source.index) == (table, row) for source in design.batteries):
                _put_out(damage.source_repair_min, [(table, row)], repair_min)
        else:
            _put_out(damage.link_repair_min, _links_with(feeder, table, row), repair_min)
            _put_out(damage.segment_repair_min, _faulted_segments(net, feeder, table, row), repair_min)
    return damage


def _put_out(repair_minutes: dict[_Key, float], affected: Iterable[_Key | None], repair_min: float) -> None:
    """Keep each of the `affected` out of use at least until `repair_min`. None stands for what the feeder lacks."""
    for key in affected:
        if key is not None:
            repair_minutes[key] = max(repair_minutes.get(key, 0.0), repair_min)


def _links_with(feeder: Feeder, table: str, row: int) -> list[int]:
    """Return the positions of the links that have this element as a branch, or as a switch that the plan operates."""
    positions = []
    for position, link in enumerate(feeder.links):
        is_its_switch = table == "switch" and row in switches_of(link)
        is_its_branch = any((member.table, member.index) == (table, row) for member in link.branch.members)
        if is_its_switch or is_its_branch:
            positions.append(position)
    return positions


def _faulted_segments(net: pp.pandapowerNet, feeder: Feeder, table: str, row: int) -> list[int | None]:
    """Return the positions of the segments that a damaged switch or branch darkens, with None for an unused bus."""
    segment_of = {bus.index: bus.segment for bus in feeder.buses}
    if table == "switch":
        is_operated = any(row in switches_of(link) for link in feeder.links)
        if is_operated or not net.switch.closed[row]:
            return []
        return [segment_of.get(net.switch.bus[row])]

    segments = [_segment_containing(feeder, table, row)]
    if net[table].in_service[row]:
        switches_on_it = net.switch[net.switch.et.map(SWITCHED_TABLES).eq(table) & (net.switch.element == row)]
        ends_without_switch = set(columns.end_buses(net[table].loc[row])).difference(switches_on_it.bus)
        segments += [segment_of.get(bus) for bus in ends_without_switch]
    return segments


def _segment_containing(feeder: Feeder, table: str, row: int) -> int | None:
    """Return the position of the segment that this branch lies inside, or None."""
    for position, segment in enumerate(feeder.segments):
        for branch in segment.branches:
            if any((member.table, member.index) == (table, row) for member in branch.members):
                return position
    return None
