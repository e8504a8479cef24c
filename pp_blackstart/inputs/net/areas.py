"""Group the proposed switches by the part of the feeder that needs them.

A proposed switch is one that the division into segments has added to `net.switch`, and that has yet to be bought.
An area is a group of segments that stay linked to each other when the grids' segments are taken away.
"""

import networkx as nx
import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.links import switches_of
from pp_blackstart.study.feeder import Area, Feeder


def proposed_areas(net: pp.pandapowerNet, feeder: Feeder) -> tuple[Area, ...]:
    """Return the areas that have a proposed switch which plans operate or hold open."""
    segments_at_switch = _segments_at_proposed_switches(net, feeder)
    graph = nx.empty_graph(len(feeder.segments))
    graph.add_edges_from(link.segments for link in feeder.links)
    graph.remove_nodes_from(k for k, segment in enumerate(feeder.segments) if segment.is_grid)
    areas = []
    for segments in nx.connected_components(graph):
        switches = sorted(int(switch) for switch, adjacent in segments_at_switch.items() if adjacent & segments)
        if switches:
            areas.append(Area(frozenset(segments), tuple(switches)))
    return tuple(areas)


def _segments_at_proposed_switches(net: pp.pandapowerNet, feeder: Feeder) -> dict[int, set[int]]:
    """Return, for each proposed switch that plans use, the segment that it lies in or the two that it parts."""
    proposed = set(net.switch.index[columns.flags(net.switch, "switch", "proposed", default=False)])
    segment_of = {bus.index: bus.segment for bus in feeder.buses}
    segments_at_switch = {}
    for switch in proposed.intersection(feeder.held_open):
        segments_at_switch[switch] = {segment_of.get(net.switch.bus[switch], -1)}
    for link in feeder.links:
        for switch in switches_of(link):
            if switch in proposed:
                segments_at_switch[switch] = set(link.segments)
    return segments_at_switch
