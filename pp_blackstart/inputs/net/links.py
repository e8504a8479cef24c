"""Make the links, which are the branches between segments, and choose which of their switches the plan operates."""

from collections.abc import Collection, Sequence

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import BranchSwitch, SwitchedBranch
from pp_blackstart.inputs.net.loops import Bundle
from pp_blackstart.study.feeder import Branch, Bus, Link, Segment
from pp_blackstart.support.errors import BlackstartError

# All ties are kept up to this many for each segment, plus a few. Both are a judgement of what keeps the model small.
_TIES_PER_SEGMENT = 1.5
_EXTRA_TIES = 2


def switches_of(link: Link) -> tuple[int, ...]:
    """Return the rows of `net.switch` that close with a link, in the order in which they do."""
    return (*link.switches_before, link.switch, *link.switches_after)


def smart_switches(net: pp.pandapowerNet) -> set[int]:
    """Return the rows of `net.switch` that `net.ssw` lists as smart."""
    if "ssw" in net and "switch" in net.ssw:
        return set(net.ssw.switch)
    return set()


def operated_switch(net: pp.pandapowerNet, switched: SwitchedBranch) -> BranchSwitch:
    """Choose the switch that the plan operates among those on one branch.

    That is the normally open one, else the smart one, else the one that the user has named in `create_segments`, else
    a transformer's on its load side, else the first.
    """
    smart = smart_switches(net)
    named = net.get("blackstart", {}).get("segment_switches") or []
    load_side = switched.branch.ends[1] if switched.branch.is_transformer else None

    def preference(switch: BranchSwitch) -> tuple[bool, ...]:
        return not switch.closed, switch.index in smart, switch.index in named, switch.bus == load_side

    return max(switched.switches, key=preference)


def make_link(
    net: pp.pandapowerNet, bundle: Bundle, branch: Branch, buses: Sequence[Bus], segments: Sequence[Segment]
) -> Link:
    """Make the link for a bundle between two segments. `branch` is the bundle's branch, between bus positions."""
    for part in bundle.parts:
        if not part.switches:
            raise BlackstartError(
                f"net.{part.branch.table}, row {part.branch.index}: it joins two segments but has no switch. "
                "Add one, or call create_segments(net)."
            )
    has_phases_at_ends = all(set(branch.phases) <= set(buses[end].phases) for end in branch.ends)
    if not branch.phases or not has_phases_at_ends:
        raise BlackstartError(
            f"net.{branch.table}, row {branch.index}: its phases do not exist at both ends. Correct them."
        )

    # Each parallel branch has an operated switch. A smart one among them has to close first, since it synchronizes.
    smart = smart_switches(net)
    operated = [operated_switch(net, part).index for part in bundle.parts]
    main_switch, *switches_after = sorted(operated, key=lambda row: row not in smart)
    normally_open = [switch.index for part in bundle.parts for switch in part.switches if not switch.closed]
    return Link(
        switch=main_switch,
        name=columns.label(net.switch, main_switch),
        branch=branch,
        segments=(buses[branch.ends[0]].segment, buses[branch.ends[1]].segment),
        can_feed=(_can_energize(branch, 0, buses, segments), _can_energize(branch, 1, buses, segments)),
        switches_before=tuple(row for row in normally_open if row != main_switch),
        switches_after=tuple(switches_after),
        normally_open=bundle.parts[0].is_open,
    )


def _can_energize(branch: Branch, side: int, buses: Sequence[Bus], segments: Sequence[Segment]) -> bool:
    """Tell whether closing the branch may energize the segment at `ends[side]`, on all the phases that it has."""
    bus = branch.ends[side]
    segment = segments[buses[bus].segment]
    root = buses[segment.buses[0]]
    return branch.can_feed[side] and not segment.is_grid and bus in segment.entry_buses and branch.phases == root.phases


def needless_ties(ties: Sequence[Link], n_segments: int, smart: Collection[int]) -> list[Link]:
    """Return the normally open links to leave out so that the model stays small.

    If there are very many, only the strongest between each pair of segments is kept, and those whose switch is `smart`.
    The strongest can energize in the most directions, and of those has the highest rating.
    """
    if len(ties) <= _TIES_PER_SEGMENT * n_segments + _EXTRA_TIES:
        return []
    weakest_first = sorted(ties, key=lambda tie: (sum(tie.can_feed), tie.branch.phase_rating_mva.min()))
    strongest = {frozenset(tie.segments): tie for tie in weakest_first}
    return [tie for tie in ties if tie not in strongest.values() and tie.switch not in smart]
