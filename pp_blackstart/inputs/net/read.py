"""Assemble the feeder from a pandapower net that has been divided into segments.

A segment is a tree of buses that is live or dead as a whole. A link is a branch between two segments, with the switch
that the plan operates. The other modules read the net's tables by index. This one sorts the branches into segments and
links, and turns bus indices into positions.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import SwitchedBranch, read_wiring, with_negative_sequence_shares
from pp_blackstart.inputs.net.buses import read_buses, read_grids
from pp_blackstart.inputs.net.charging import disconnected_ends, hanging_shunts, lumped_shunts
from pp_blackstart.inputs.net.cores import ConnectedBuses
from pp_blackstart.inputs.net.injections import read_injections, read_shunts, read_stores
from pp_blackstart.inputs.net.links import make_link, needless_ties, operated_switch, smart_switches
from pp_blackstart.inputs.net.loops import Bundle, bundle_parallel_branches, open_loops
from pp_blackstart.inputs.net.proposed_switches import read_proposed_switches
from pp_blackstart.inputs.net.segments import at_positions, build_segments, stored_segments
from pp_blackstart.inputs.net.transient_data import read_apparatus
from pp_blackstart.study.feeder import Branch, Feeder, Injection, Link, Segment
from pp_blackstart.support.arguments import checked_number
from pp_blackstart.support.errors import BlackstartError, refuse_rows

# For each branch, the indices of the buses at its ends that it is not connected to while all links are open.
_OpenEnds = Mapping[SwitchedBranch, Collection[int]]


def require_net(net: object) -> None:
    """Raise an error unless this is a pandapower net."""
    if not isinstance(net, pp.pandapowerNet):
        raise BlackstartError(f"net must be a pandapower net, not {type(net).__name__}.")


def refuse_unsupported(net: pp.pandapowerNet) -> None:
    """Raise an error unless this is a net with a frequency, and with no branch in service that the model lacks."""
    require_net(net)
    checked_number("net.f_hz", net.f_hz, above=True)
    rows = columns.in_service(net, "tcsc").index
    refuse_rows("tcsc", rows, "this kind of element is not modelled", "Replace it by a row of net.impedance")


def read_feeder(net: pp.pandapowerNet) -> Feeder:
    """Read and validate the net, and return it as a feeder. The net is not changed."""
    refuse_unsupported(net)
    return _FeederReader(net).read()


class _FeederReader:
    """The steps from a net to its feeder, and the data that they share.

    Attributes:
        all_buses: By index, the buses in service and the star points.
        grids: By bus index, the voltage of each external grid.
        segment_rows: The rows of `net.segment` that are in use.
        segment_of: By bus index, the position of its segment. Buses of unused segments are missing.
        buses: The feeder's buses, which are those that have a segment.
        position_of: By bus index, the position in `buses`.
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        self.net = net
        self.all_buses = read_buses(net)
        self.grids = read_grids(net, self.all_buses)
        self.wiring = read_wiring(net, self.all_buses, self.grids)
        self.segment_rows, self.segment_of = stored_segments(net, self.wiring.branches)
        self.buses = tuple(
            replace(bus, segment=self.segment_of[index])
            for index, bus in self.all_buses.items()
            if index in self.segment_of
        )
        self.position_of = {bus.index: k for k, bus in enumerate(self.buses)}

    def read(self) -> Feeder:
        """Build the segments and links, and place the loads, generators, shunts and stores in them."""
        net = self.net
        loads, generators = read_injections(net, self.all_buses)
        branches = [switched for switched in self.wiring.branches if self._has_both_ends(switched)]
        branches = with_negative_sequence_shares(branches, loads + generators)

        inside, between = self._bundle_and_sort(branches)
        radial, opened = open_loops(inside, self.wiring.grid_distance)
        segments = self._build_segments(radial)
        links = {bundle: make_link(net, bundle, self._branch_of(bundle), self.buses, segments) for bundle in between}
        ties = [link for link in links.values() if link.normally_open]
        unused_ties = needless_ties(ties, len(segments), smart_switches(net))
        used_links = {bundle: link for bundle, link in links.items() if link not in unused_ties}
        held_open = tuple(operated_switch(net, part).index for bundle in opened for part in bundle.parts)

        placed_loads = self._placed(loads)
        placed_generators = self._placed(generators)
        open_ends = self._open_ends(branches, links.values(), held_open)
        shunt_elements = read_shunts(net, self.all_buses)
        stores = read_stores(net, self.all_buses)
        feeder = Feeder(
            f_hz=float(net.f_hz),
            buses=self.buses,
            segments=segments,
            loads=placed_loads,
            generators=placed_generators,
            stores=tuple(replace(store, injection=self._place(store.injection)) for store in stores),
            links=tuple(self._with_open_shunts(link, bundle, open_ends) for bundle, link in used_links.items()),
            shunts=self._placed(shunt_elements + _linear_branch_shunts(open_ends)),
            fixed_shunts=self._placed(shunt_elements + _permanently_hanging_shunts(open_ends, used_links)),
            held_open=held_open,
            unused_ties=tuple(tie.switch for tie in unused_ties),
        )
        if feeder.load_mw <= 0:
            raise BlackstartError(
                "net.load and net.asymmetric_load have no load in service, so there is none to restore."
            )
        apparatus = read_apparatus(net, feeder, _buses_connected_to_transformers(open_ends))
        return replace(feeder, proposed_switches=read_proposed_switches(net, feeder), apparatus=apparatus)

    def _has_both_ends(self, switched: SwitchedBranch) -> bool:
        """Tell whether both ends of a branch are among the feeder's buses."""
        return all(end in self.segment_of for end in switched.branch.ends)

    def _is_inside_segment(self, branch: Branch) -> bool:
        return self.segment_of[branch.ends[0]] == self.segment_of[branch.ends[1]]

    def _branch_of(self, bundle: Bundle) -> Branch:
        """Return the bundle's branch, between bus positions."""
        return at_positions(bundle.branch, self.position_of)

    def _bundle_and_sort(self, branches: Sequence[SwitchedBranch]) -> tuple[list[Bundle], list[Bundle]]:
        """Return the closed bundles inside segments, and the bundles between segments, which include the ties."""
        closed = [switched for switched in branches if not switched.is_open]
        couplers = [switched for switched in closed if switched.is_coupler and self._is_inside_segment(switched.branch)]
        bundles = bundle_parallel_branches(closed, couplers)
        ties = [Bundle((switched,), switched.branch) for switched in branches if switched.is_open and switched.switches]
        inside = [bundle for bundle in bundles if self._is_inside_segment(bundle.branch)]
        between = [bundle for bundle in bundles + ties if not self._is_inside_segment(bundle.branch)]
        order = {switched: k for k, switched in enumerate(branches)}
        return inside, sorted(between, key=lambda bundle: order[bundle.parts[0]])

    def _build_segments(self, radial: Sequence[Bundle]) -> tuple[Segment, ...]:
        """Build the segments from the bundles that stay closed inside them."""
        grid_vm_pu = {self.position_of[bus]: vm_pu for bus, vm_pu in self.grids.items() if bus in self.position_of}
        if not grid_vm_pu:
            raise BlackstartError("No segment in service has a row of net.ext_grid. Call create_segments(net).")
        branches = [self._branch_of(bundle) for bundle in radial]
        return build_segments(self.segment_rows, self.buses, branches, grid_vm_pu, self.wiring.grid_distance)

    def _open_ends(
        self, branches: Sequence[SwitchedBranch], links: Iterable[Link], held_open: Collection[int]
    ) -> _OpenEnds:
        """Return the open ends of the feeder's `branches`, and then of the net's branches that reach beyond it."""
        opened = set(held_open)
        for link in links:
            opened.update((link.switch, *link.switches_after))
        reaching_beyond = [switched for switched in self.wiring.branches if not self._has_both_ends(switched)]
        return {
            switched: disconnected_ends(switched, opened, self.position_of)
            for switched in (*branches, *reaching_beyond, *self.wiring.dangling_lines)
        }

    def _with_open_shunts(self, link: Link, bundle: Bundle, open_ends: _OpenEnds) -> Link:
        """Return the link with what its branches draw while it is open."""
        shunts = [shunt for part in bundle.parts for shunt in hanging_shunts(part.branch, open_ends[part])]
        return replace(link, shunts_while_open=self._placed(shunts))

    def _placed(self, injections: Iterable[Injection]) -> tuple[Injection, ...]:
        return tuple(self._place(injection) for injection in injections)

    def _place(self, injection: Injection) -> Injection:
        """Return the injection with its bus's position in place of its index."""
        if injection.bus not in self.position_of:
            problem = "its bus is in a segment that is out of service"
            remedy = "Take it out of service, or call create_segments(net)"
            refuse_rows(injection.table, [injection.index], problem, remedy)
        return replace(injection, bus=self.position_of[injection.bus])


def _linear_branch_shunts(open_ends: _OpenEnds) -> list[Injection]:
    """Return the shunts of all branches, as the linear model has them."""
    return [shunt for switched, ends in open_ends.items() for shunt in lumped_shunts(switched.branch, ends)]


def _permanently_hanging_shunts(open_ends: _OpenEnds, link_bundles: Iterable[Bundle]) -> list[Injection]:
    """Return the shunts of the branches that hang from one end whatever the plan does, since they are on no link."""
    on_links = {part for bundle in link_bundles for part in bundle.parts}
    shunts = []
    for switched, ends in open_ends.items():
        if switched not in on_links:
            shunts += hanging_shunts(switched.branch, ends)
    return shunts


def _buses_connected_to_transformers(open_ends: _OpenEnds) -> ConnectedBuses:
    connected: dict[tuple[str, int], list[int]] = defaultdict(list)
    for switched, ends in open_ends.items():
        branch = switched.branch
        if branch.is_transformer:
            connected[branch.table, branch.index] += [end for end in branch.ends if end not in ends]
    return connected
