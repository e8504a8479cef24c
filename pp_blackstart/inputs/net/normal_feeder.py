"""Read the net in its normal state, meshed or not, for a power flow."""

from collections.abc import Iterable
from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net.branches import read_wiring
from pp_blackstart.inputs.net.buses import read_buses, read_grids
from pp_blackstart.inputs.net.charging import disconnected_ends, hanging_shunts
from pp_blackstart.inputs.net.injections import read_injections, read_shunts
from pp_blackstart.inputs.net.segments import at_positions
from pp_blackstart.study.feeder import Feeder, Injection, Segment


def normal_feeder(net: pp.pandapowerNet) -> Feeder:
    """Return all that the grids normally supply, as a feeder of one segment that need not be a tree.

    The net need not have been divided into segments.
    """
    all_buses = read_buses(net)
    wiring = read_wiring(net, all_buses, read_grids(net, all_buses))
    buses = tuple(replace(bus, segment=0) for index, bus in all_buses.items() if index in wiring.grid_distance)
    position_of = {bus.index: k for k, bus in enumerate(buses)}

    branches = []
    shunts = read_shunts(net, all_buses)
    for switched in wiring.branches + wiring.dangling_lines:
        disconnected = disconnected_ends(switched, opened=(), buses=position_of)
        if disconnected:
            shunts += hanging_shunts(switched.branch, disconnected)
        else:
            branches.append(at_positions(switched.branch, position_of))
    loads, generators = read_injections(net, all_buses)

    def supplied(injections: Iterable[Injection]) -> tuple[Injection, ...]:
        """Return those of the injections that a grid supplies, at bus positions."""
        kept = [injection for injection in injections if injection.bus in position_of]
        return tuple(replace(injection, bus=position_of[injection.bus]) for injection in kept)

    segment = Segment(
        index=0,
        name="all",
        buses=tuple(range(len(buses))),
        branches=tuple(branches),
        entry_buses=frozenset(),
        sites=(),
        grid_vm_pu=None,
    )
    return Feeder(
        f_hz=float(net.f_hz),
        buses=buses,
        segments=(segment,),
        links=(),
        loads=supplied(loads),
        generators=supplied(generators),
        shunts=(),
        fixed_shunts=supplied(shunts),
    )
