"""Links: the branches between segments, and which of their switches the plan operates."""

from collections.abc import Collection, Sequence

import pandapower as pp

from pp_blackstart.inputs.net import columns
from pp_blackstart.inputs.net.branches import BranchSwitch, SwitchedBranch
from pp_blackstart.inputs.net.loops import Bundle
from pp_blackstart.study.feeder import Branch, Bus, Link, Segment
from pp_blackstart.support.errors import BlackstartError

# Beyond this many ties for each segment, only the strongest between each pair of segments is kept.
_TIES_A_SEGMENT = 1.5


def smart_switches(net: pp.pandapowerNet) -> set[int]:
    return set(net.ssw.switch) if "ssw" in net and "switch" in net.ssw else set()


def operated(net: pp.pandapowerNet, part: SwitchedBranch) -> BranchSwitch:
    """Of the switches on one element: the open, smart or named one, else a transformer's on its load side."""
    smart, named = smart_switches(net), net.get("blackstart", {}).get("segment_switches") or []
    load_side = part.branch.ends[1] if part.branch.is_transformer else None
    return min(part.switches, key=lambda s: (s.closed, s.index not in smart, s.index not in named, s.bus != load_side))


def make_link(
    net: pp.pandapowerNet, item: Bundle, branch: Branch, buses: Sequence[Bus], segments: Sequence[Segment]
) -> Link:
    """`branch` is the bundle's, between bus positions."""
    for part in item.parts:
        if not part.switches:
            raise BlackstartError(
                f"net.{part.branch.table}, row {part.branch.index}: it joins two segments but has no switch. "
                "Add one, or call create_segments(net)."
            )
    if not branch.phases or any(not set(branch.phases) <= set(buses[end].phases) for end in branch.ends):
        raise BlackstartError(
            f"net.{branch.table}, row {branch.index}: its phases do not exist at both ends. Correct them."
        )
    homes = (buses[branch.ends[0]].segment, buses[branch.ends[1]].segment)
    feeds = [
        branch.can_feed[side]
        and not segments[m].is_grid
        and branch.ends[side] in segments[m].entry_buses
        and branch.phases == buses[segments[m].buses[0]].phases
        for side, m in enumerate(homes)
    ]
    smart = smart_switches(net)
    main, *after = sorted((operated(net, part).index for part in item.parts), key=lambda row: row not in smart)
    before = tuple(s.index for part in item.parts for s in part.switches if not s.closed and s.index != main)
    name = columns.label(net.switch, main)
    return Link(main, name, branch, homes, (feeds[0], feeds[1]), before, tuple(after), item.parts[0].is_open)


def needless_ties(ties: Sequence[Link], n_segments: int, own: Collection[int]) -> list[Link]:
    """The ties to leave out so that the model stays small. One with a smart switch among `own` is kept."""
    if len(ties) <= _TIES_A_SEGMENT * n_segments + 2:
        return []
    best = {
        frozenset(tie.segments): tie
        for tie in sorted(ties, key=lambda tie: (sum(tie.can_feed), tie.branch.phase_rating_mva.min()))
    }
    return [tie for tie in ties if tie not in best.values() and tie.switch not in own]
