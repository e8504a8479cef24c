"""The feeder as it is today, for a baseline in which the user's own sources form islands."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net.read import read_feeder
from pp_blackstart.prepare.grid_return import with_timetables
from pp_blackstart.study.feeder import Damage, Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import with_blocks


def todays_study(net: pp.pandapowerNet, study: Study, given: Sequence[Scenario]) -> Study | None:
    """With the segments joined that only proposed switches part. None if the baseline would use no such switch.

    A source that no switch parts from the grid is left out, since it cannot form an island.
    """
    feeder, topology = study.feeder, study.topology
    if not (study.buying and study.market.n_proposed_switches(study.existing) and topology.proposed_links):
        return None
    sections = [topology.reachable([m], topology.proposed_links) for m in range(len(feeder.segments))]
    heads = [min(section, key=lambda m: (m not in topology.grid_segments, m)) for section in sections]
    rows = {segment.index: feeder.segments[head].index for segment, head in zip(feeder.segments, heads, strict=True)}
    joined = copy.copy(net)
    joined["bus"] = net.bus.assign(segment=net.bus.segment.replace(rows))
    joined["segment"] = net.segment.drop([row for row, head in rows.items() if row != head])
    blocks = [(load.table, load.index, load.blocks) for load in feeder.loads]
    today = replace(with_blocks(read_feeder(joined), blocks), areas=())
    homes = [int(today.bus_segments[segment.buses[0]]) for segment in feeder.segments]
    links = {
        e: k for e, old in enumerate(feeder.links) for k, new in enumerate(today.links) if new.switch == old.switch
    }

    def moved(damage: Damage) -> Damage:
        """A fault on a proposed switch's branch lies within its section."""
        faults = [*damage.segment_repair_min.items()]
        faults += [
            (feeder.links[e].segments[0], x) for e, x in damage.link_repair_min.items() if e in topology.proposed_links
        ]
        segments = {homes[m]: minute for m, minute in sorted(faults, key=lambda fault: fault[1])}
        sources = {
            (x.table, x.index): damage.repair_min_of(study.market.segment_of(x), x) for x in study.existing.batteries
        }
        return Damage(segments, {links[e]: x for e, x in damage.link_repair_min.items() if e in links}, {}, sources)

    sources = tuple(
        x for x in study.existing.batteries if x.bus in today.segments[today.bus_segments[x.bus]].entry_buses
    )
    sources = tuple(x for x in sources if not today.segments[today.bus_segments[x.bus]].is_grid)
    existing = Design(sources, tuple(links[e] for e in study.existing.smart if e in links))
    damage = {name: moved(damaged) for name, damaged in study.damage.items()}
    return with_timetables(replace(study, feeder=today, existing=existing, owned=existing, damage=damage), given)
