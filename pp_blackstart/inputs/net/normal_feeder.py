"""The net in its normal state, meshed or not, for a power flow."""

from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net.branches import read_wiring
from pp_blackstart.inputs.net.buses import read_buses, read_grids
from pp_blackstart.inputs.net.charging import cut_ends, hanging_shunts
from pp_blackstart.inputs.net.injections import read_injections, read_shunts
from pp_blackstart.inputs.net.segments import at_positions
from pp_blackstart.study.feeder import Feeder, Segment


def normal_feeder(net: pp.pandapowerNet) -> Feeder:
    """All that the grids supply, as one segment that need not be a tree. The net needs no segments of its own."""
    every = read_buses(net)
    wiring = read_wiring(net, every, read_grids(net, every))
    buses = tuple(replace(bus, segment=0) for index, bus in every.items() if index in wiring.distance)
    position = {bus.index: k for k, bus in enumerate(buses)}
    cut = {item: cut_ends(item, (), position) for item in wiring.items + wiring.dangling}
    branches = tuple(at_positions(item.branch, position) for item, ends in cut.items() if not ends)
    standing = read_shunts(net, every) + [shunt for item, ends in cut.items() for shunt in hanging_shunts(item, ends)]
    loads, generators, shunts = (
        tuple(replace(x, bus=position[x.bus]) for x in own if x.bus in position)
        for own in (*read_injections(net, every), standing)
    )
    segment = Segment(0, "all", tuple(range(len(buses))), branches, frozenset(), (), None)
    return Feeder(float(net.f_hz), buses, (segment,), (), loads, generators, (), shunts)
