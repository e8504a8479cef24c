"""Assemble the feeder from a pandapower net."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.areas import proposed_areas
from pp_blackstart.inputs.net.branches import SwitchedBranch, read_wiring, with_negative_shares
from pp_blackstart.inputs.net.buses import read_buses, read_grids
from pp_blackstart.inputs.net.charging import cut_ends, hanging_shunts, lumped_shunts
from pp_blackstart.inputs.net.injections import read_injections, read_shunts, read_stores
from pp_blackstart.inputs.net.links import make_link, needless_ties, operated, smart_switches
from pp_blackstart.inputs.net.loops import Bundle, bundle, open_loops
from pp_blackstart.inputs.net.segments import at_positions, choose_root, entries, grow_tree, read_lands, stored_segments
from pp_blackstart.inputs.net.transient_data import read_apparatus
from pp_blackstart.study.feeder import THREE_PHASES, Branch, Bus, Feeder, Injection, Segment
from pp_blackstart.support.arguments import checked_number
from pp_blackstart.support.errors import BlackstartError, listing, refuse_rows


def require_net(net: object) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise BlackstartError(f"net must be a pandapower net, not {type(net).__name__}.")


def refuse_unsupported(net: pp.pandapowerNet) -> None:
    """Raise an error if the net has a branch in service that the model cannot hold."""
    require_net(net)
    checked_number("net.f_hz", net.f_hz, above=True)
    rows = columns.in_service(net, "tcsc").index
    refuse_rows("tcsc", rows, "this kind of element is not modelled", "Replace it by a row of net.impedance")


def read_feeder(net: pp.pandapowerNet) -> Feeder:
    """Read and validate the net. It is not changed."""
    refuse_unsupported(net)
    every = read_buses(net)
    grids = read_grids(net, every)
    wiring = read_wiring(net, every, grids)
    table, home = stored_segments(net, wiring.items)
    buses = tuple(replace(bus, segment=home[index]) for index, bus in every.items() if index in home)
    position = {bus.index: k for k, bus in enumerate(buses)}
    drawing, giving = read_injections(net, every)
    inner_items = {item: all(end in home for end in item.branch.ends) for item in wiring.items}
    items = with_negative_shares([item for item, whole in inner_items.items() if whole], drawing + giving)
    partial = [item for item, whole in inner_items.items() if not whole] + wiring.dangling

    def inside(item: SwitchedBranch | Bundle) -> bool:
        return home[item.branch.ends[0]] == home[item.branch.ends[1]]

    closed = [item for item in items if not item.is_open]
    bundles = bundle(closed, [item for item in closed if item.is_coupler and inside(item)])
    kept, opened = open_loops([item for item in bundles if inside(item)], wiring.distance)
    inner: dict[int, list[Branch]] = defaultdict(list)
    for item in kept:
        inner[home[item.branch.ends[0]]].append(at_positions(item.branch, position))
    held = {position[bus]: vm_pu for bus, vm_pu in grids.items() if bus in position}
    if not held:
        raise BlackstartError("No segment in service has a row of net.ext_grid. Call create_segments(net).")
    bare = (
        _segment(int(row), columns.label(table, row), k, candidate, buses, inner[k], held, wiring.distance)
        for k, (row, candidate) in enumerate(columns.flags(table, "segment", "candidate", True).items())
    )
    segments = tuple(replace(own, site_data=land) for own, land in zip(bare, read_lands(table), strict=True))

    ties = [Bundle((item,), item.branch) for item in items if item.is_open and item.switches]
    order = {item: k for k, item in enumerate(items)}
    between = sorted((item for item in bundles + ties if not inside(item)), key=lambda item: order[item.parts[0]])
    links = {item: make_link(net, item, at_positions(item.branch, position), buses, segments) for item in between}
    unused = needless_ties([link for link in links.values() if link.normally_open], len(segments), smart_switches(net))
    held_open = tuple(operated(net, part).index for item in opened for part in item.parts)
    parted = {*held_open, *(switch for link in links.values() for switch in (link.switch, *link.switches_after))}
    loads, generators = (_placed(elements, position) for elements in (drawing, giving))
    cut = {item: cut_ends(item, parted, position) for item in items + partial}
    shunts, hanging = read_shunts(net, every), {item: hanging_shunts(item, ends) for item, ends in cut.items()}
    lumped = [shunt for item, ends in cut.items() for shunt in lumped_shunts(item, ends)]
    stores = tuple(
        replace(store, injection=_placed([store.injection], position)[0]) for store in read_stores(net, every)
    )
    used = tuple(
        replace(
            link, shunts_while_open=_placed([shunt for part in item.parts for shunt in hanging.pop(part)], position)
        )
        for item, link in links.items()
        if link not in unused
    )
    feeder = Feeder(
        float(net.f_hz),
        buses,
        segments,
        used,
        loads,
        generators,
        _placed(shunts + lumped, position),
        _placed(shunts + [shunt for own in hanging.values() for shunt in own], position),
        held_open,
        tuple(t.switch for t in unused),
        stores,
    )
    if feeder.load_mw <= 0:
        raise BlackstartError("net.load and net.asymmetric_load have no load in service, so there is none to restore.")
    reach: dict[tuple[str, int], list[int]] = defaultdict(list)
    for branch, ends in ((item.branch, ends) for item, ends in cut.items() if item.branch.is_transformer):
        reach[branch.table, branch.index] += [end for end in branch.ends if end not in ends]
    return replace(feeder, areas=proposed_areas(net, feeder), apparatus=read_apparatus(net, feeder, reach))


def _placed(elements: Sequence[Injection], position: Mapping[int, int]) -> tuple[Injection, ...]:
    for element in elements:
        if element.bus not in position:
            problem = "its bus is in a segment that is out of service"
            refuse_rows(element.table, [element.index], problem, "Take it out of service, or call create_segments(net)")
    return tuple(replace(element, bus=position[element.bus]) for element in elements)


def _segment(
    row: int,
    name: str,
    m: int,
    candidate: bool,
    buses: Sequence[Bus],
    branches: Sequence[Branch],
    grids: Mapping[int, float],
    distance: Mapping[int, float],
) -> Segment:
    members = [k for k, bus in enumerate(buses) if bus.segment == m]
    fed = [bus for bus in members if bus in grids]
    if len(fed) > 1:
        raise BlackstartError(
            f"net.ext_grid has rows at buses {listing(buses[bus].index for bus in fed)}, which share a segment. "
            "Put a switch between them, and call create_segments(net)."
        )
    root = fed[0] if fed else choose_root(members, branches, buses, distance)
    order, outward = grow_tree(name, root, members, branches, buses)
    allowed = entries(root, outward)
    suitable = [bus for bus in order if bus in allowed and buses[bus].phases == THREE_PHASES and buses[bus].candidate]
    return Segment(
        row, name, order, outward, allowed, tuple(suitable if candidate and not fed else ()), grids.get(root)
    )
