"""Which of the proposed switches belong to which part of the feeder."""

import networkx as nx
import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.study.feeder import Area, Feeder


def proposed_areas(net: pp.pandapowerNet, feeder: Feeder) -> tuple[Area, ...]:
    """Those that have a proposed switch which plans operate or hold open."""
    proposed = set(net.switch.index[columns.flags(net.switch, "switch", "proposed", False)])
    homes = {bus.index: bus.segment for bus in feeder.buses}
    sides = {row: {homes.get(net.switch.bus[row], -1)} for row in proposed.intersection(feeder.held_open)}
    sides |= {
        row: set(x.segments)
        for x in feeder.links
        for row in (x.switch, *x.switches_before, *x.switches_after)
        if row in proposed
    }
    graph = nx.empty_graph(len(feeder.segments))
    graph.add_edges_from(link.segments for link in feeder.links)
    graph.remove_nodes_from(m for m, segment in enumerate(feeder.segments) if segment.is_grid)
    areas = (
        Area(frozenset(part), tuple(sorted(int(row) for row, own in sides.items() if own & part)))
        for part in nx.connected_components(graph)
    )
    return tuple(area for area in areas if area.switches)
