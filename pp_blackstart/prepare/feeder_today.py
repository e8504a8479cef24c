"""The feeder as it is today, for a baseline that must not gain from proposed switches."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net.read import read_feeder
from pp_blackstart.prepare.grid_return import with_timetables
from pp_blackstart.prepare.sectionalizers import mark_sectionalizers
from pp_blackstart.study.design import Battery, Design
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.repairs import Damage
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study
from pp_blackstart.study.switchable import with_blocks


def todays_study(net: pp.pandapowerNet, study: Study, scenarios: Sequence[Scenario]) -> Study | None:
    """Return the study without the proposed switches, or None if the baseline would use none of them.

    Segments that only proposed switches part become one, which is called a section. `scenarios` are as the user gave
    them, before their profiles were continued.
    """
    has_sectionalizers = any(switch.is_sectionalizer for switch in study.feeder.proposed_switches)
    has_islands = study.buying and study.existing.batteries and study.topology.proposed_links
    if not (has_islands or (has_sectionalizers and (study.buying or study.priced_out))):
        return None
    study = replace(study, feeder=mark_sectionalizers(study.feeder, ()))
    today = _feeder_of_sections(net, study)
    link_of_switch = {link.switch: position for position, link in enumerate(today.links)}
    # The position in today's feeder of each link that it still has.
    kept_links = {
        position: link_of_switch[link.switch]
        for position, link in enumerate(study.feeder.links)
        if link.switch in link_of_switch
    }
    existing = Design(
        tuple(source for source in study.existing.batteries if _can_form_island(today, source)),
        tuple(kept_links[link] for link in study.existing.smart if link in kept_links),
    )
    damage = {name: _damage_by_section(study, today, kept_links, faults) for name, faults in study.damage.items()}
    return with_timetables(replace(study, feeder=today, existing=existing, owned=existing, damage=damage), scenarios)


def _feeder_of_sections(net: pp.pandapowerNet, study: Study) -> Feeder:
    """Read the feeder again with each section as one segment. It takes the row of its grid or of its first segment."""
    feeder, topology = study.feeder, study.topology
    section_rows = {}
    for position, segment in enumerate(feeder.segments):
        section = topology.reachable([position], topology.proposed_links)
        head = min(section, key=lambda member: (member not in topology.grid_segments, member))
        section_rows[segment.index] = feeder.segments[head].index
    joined = copy.copy(net)
    joined["bus"] = net.bus.assign(segment=net.bus.segment.replace(section_rows))
    joined["segment"] = net.segment.drop([row for row, section_row in section_rows.items() if row != section_row])
    blocks = [(load.table, load.index, load.blocks) for load in feeder.loads]
    return replace(with_blocks(read_feeder(joined), blocks), proposed_switches=())


def _can_form_island(today: Feeder, source: Battery) -> bool:
    """Return whether a switch parts the source from the grid, and it can supply its whole section from its bus."""
    section = today.segments[today.bus_segments[source.bus]]
    return source.bus in section.entry_buses and not section.is_grid


def _damage_by_section(study: Study, today: Feeder, kept_links: Mapping[int, int], damage: Damage) -> Damage:
    """Return a scenario's damage in today's feeder. A section is out until the last fault in it is repaired."""
    feeder = study.feeder
    faults = list(damage.segment_repair_min.items())
    for link, minute in damage.link_repair_min.items():
        # A fault on a proposed switch's branch lies within its section.
        if link in study.topology.proposed_links:
            faults.append((feeder.links[link].segments[0], minute))
    sections = {}
    for segment, minute in sorted(faults, key=lambda fault: fault[1]):
        sections[int(today.bus_segments[feeder.segments[segment].buses[0]])] = minute
    links = {kept_links[link]: minute for link, minute in damage.link_repair_min.items() if link in kept_links}
    sources = {
        (source.table, source.index): damage.repair_min_of(study.feeder.segment_of(source), source)
        for source in study.existing.batteries
    }
    return Damage(segment_repair_min=sections, link_repair_min=links, source_repair_min=sources)
