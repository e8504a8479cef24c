"""What a scenario's damaged elements take out of the feeder, and until when."""

import math
from typing import Any

import pandapower as pp

from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.study.element_keys import split_key
from pp_blackstart.study.feeder import Damage, Design, Feeder
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.support.errors import BlackstartError


def read_damage(net: pp.pandapowerNet, feeder: Feeder, design: Design, scenario: Scenario) -> Damage:
    """A fault darkens each segment that no switch parts it from. A damaged switch between segments is stuck open."""
    damage, home = Damage(), {bus.index: bus.segment for bus in feeder.buses}
    segments = {segment.index: m for m, segment in enumerate(feeder.segments)}
    inner = {(x.table, x.index): m for m, s in enumerate(feeder.segments) for b in s.branches for x in b.members}
    for key, minute in scenario.damage.items():
        table, row = split_key(key)
        source = "segment" if table == "site" else table
        if source not in net or row not in net[source].index:
            raise BlackstartError(
                f"Scenario {scenario.name!r} has {key} as damaged, but net.{source} has no row {row}."
            )
        hit: list[tuple[dict[Any, float], object]] = []
        if source == "segment":
            hit.append((damage.site_repair_min if table == "site" else damage.segment_repair_min, segments.get(row)))
        elif table.endswith("_gfm"):
            own = [battery for battery in design.batteries if (battery.table, battery.index) == (table, row)]
            hit += [(damage.source_repair_min, (table, row))] * len(own)
        else:
            operated = [row in (link.switch, *link.switches_before, *link.switches_after) for link in feeder.links]
            for e, link in enumerate(feeder.links):
                if (table == "switch" and operated[e]) or any(
                    (x.table, x.index) == (table, row) for x in link.branch.members
                ):
                    hit.append((damage.link_repair_min, e))
            if table != "switch":
                on_it = net.switch[net.switch.et.map(SWITCHED_TABLES).eq(table) & (net.switch.element == row)]
                ends = set(net[table].loc[row].filter(regex="^(from|to|hv|mv|lv)_bus$")).difference(on_it.bus)
                attached = [home.get(bus) for bus in ends] if net[table].in_service[row] else []
                hit += [(damage.segment_repair_min, m) for m in (inner.get((table, row)), *attached)]
            elif not any(operated) and net.switch.closed[row]:
                hit.append((damage.segment_repair_min, home.get(net.switch.bus[row])))
        for minutes, k in hit:
            if k is not None:
                minutes[k] = max(minutes.get(k, 0.0), math.inf if minute is None else minute)
    return damage
