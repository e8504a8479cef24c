"""Make a set of closed branches radial: merge those in parallel, and open the other loops at a switch.

Parallel branches form a *bundle*, and so does each single branch. The loops are then opened as in Kruskal's algorithm:
the bundles are added in order of preference, and one that would close a loop stays open. A path between two grids
counts as a loop.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import networkx as nx
import numpy as np
from networkx.utils import UnionFind

from pp_blackstart.inputs.net.branches import SwitchedBranch, branch_length
from pp_blackstart.study.feeder import Branch, Bus, Phases, Tap
from pp_blackstart.support.errors import BlackstartError, listing

# The phasors of a balanced current of 1 pu.
_BALANCED_CURRENT = np.exp(-2j * np.pi / 3 * np.arange(3))
# Added to each impedance, so that a branch without one can be inverted.
_LEAST_Z_PU = 1e-14
# Added to each weight, so that an average exists on a phase that no branch has.
_LEAST_WEIGHT = 1e-300


@dataclass(frozen=True, eq=False)
class Bundle:
    """Branches in parallel, which are switched together. Mostly there is just one.

    Attributes:
        parts: The branches as the net has them.
        branch: One branch that stands for all of them.
        locked: Whether it is a coupler that puts other branches in parallel, and so is not to be opened.
    """

    parts: tuple[SwitchedBranch, ...]
    branch: Branch
    locked: bool = False

    @property
    def switchable(self) -> bool:
        """Whether the switches that it has can open it."""
        return not self.locked and all(part.switches for part in self.parts)

    @property
    def takes_switches(self) -> bool:
        """Whether it could be opened if it got new switches. pandapower has none for an impedance."""
        return not self.locked and all(part.branch.table != "impedance" for part in self.parts)

    @property
    def switches(self) -> set[int]:
        """The rows of `net.switch` that sit on its branches."""
        return {switch.index for part in self.parts for switch in part.switches}


def bundle_parallel_branches(closed: Sequence[SwitchedBranch], couplers: Sequence[SwitchedBranch]) -> list[Bundle]:
    """Group the closed branches into bundles, in the order of `closed`.

    Branches are parallel if they run between the same two busbars. A busbar is a bus, or several that these `couplers`
    join.
    """
    coupler_graph = nx.Graph([coupler.branch.ends for coupler in couplers])
    lowest_coupled_bus = {bus: min(buses) for buses in nx.connected_components(coupler_graph) for bus in buses}

    def busbar_of(bus: int) -> int:
        return lowest_coupled_bus.get(bus, bus)

    bundles = []
    locked_ends: set[frozenset[int]] = set()
    for parts in _parallel_groups(closed, busbar_of):
        first = parts[0].branch
        if len(parts) == 1:
            bundles.append(Bundle(tuple(parts), first))
            continue
        aligned = []
        for part in parts:
            points_same_way = busbar_of(part.branch.ends[0]) == busbar_of(first.ends[0])
            aligned.append(part.branch if points_same_way else part.branch.reversed())
        locked_ends |= _couplers_between(aligned, coupler_graph)
        merged = replace(_merge(aligned), merged=tuple(part.branch for part in parts))
        bundles.append(Bundle(tuple(parts), merged))
    return [
        replace(bundle, locked=bundle.parts[0].is_coupler and frozenset(bundle.branch.ends) in locked_ends)
        for bundle in bundles
    ]


def _parallel_groups(closed: Sequence[SwitchedBranch], busbar_of: Callable[[int], int]) -> list[list[SwitchedBranch]]:
    """Group the branches by their two busbars. Couplers, and branches that only form a loop, each stay alone."""
    by_busbars: dict[frozenset[int], list[SwitchedBranch]] = defaultdict(list)
    alone = []
    # Transformers go first, so that they are known when a line beside one comes up.
    for switched in sorted(closed, key=lambda switched: not switched.branch.is_transformer):
        busbars = frozenset(busbar_of(end) for end in switched.branch.ends)
        if len(busbars) == 1 or switched.is_coupler or _shorts_transformer(switched, by_busbars.get(busbars, ())):
            alone.append([switched])
        else:
            by_busbars[busbars].append(switched)
    order = {switched: k for k, switched in enumerate(closed)}
    return sorted([*by_busbars.values(), *alone], key=lambda group: order[group[0]])


def _shorts_transformer(switched: SwitchedBranch, parallel: Sequence[SwitchedBranch]) -> bool:
    """Tell whether a branch is no transformer and shorts one. That is a loop to open, and no way to share the load."""
    if switched.branch.is_transformer:
        return False
    transformers = [other.branch for other in parallel if other.branch.is_transformer]
    return any((transformer.has_phase & switched.branch.has_phase).any() for transformer in transformers)


def _couplers_between(aligned: Sequence[Branch], coupler_graph: nx.Graph) -> set[frozenset[int]]:
    """Return the ends of the couplers that join parallel branches, which point the same way, to the first of them."""
    couplers: set[frozenset[int]] = set()
    for branch in aligned[1:]:
        for first_end, end in zip(aligned[0].ends, branch.ends, strict=True):
            if first_end != end:
                path = nx.shortest_path(coupler_graph, first_end, end)
                couplers.update(frozenset(ends) for ends in nx.utils.pairwise(path))
    return couplers


def _merge(branches: Sequence[Branch]) -> Branch:
    """Return one branch for several in parallel that point the same way.

    It is at its rating as soon as any of them is, under a balanced current. Its ratio is the mean of theirs, weighted
    by their admittances.
    """
    shifts = {None if branch.shift_degree is None else round(branch.shift_degree) % 360 for branch in branches}
    if len(shifts) > 1:
        raise BlackstartError(
            f"{listing(branch.label for branch in branches)} are in parallel, but differ in vector group or "
            "shift_degree. Correct them, or take all but one out of service."
        )
    phases = tuple(sorted({phase for branch in branches for phase in branch.phases}))
    admittances = [_invert_on_phases(branch.z_pu + _LEAST_Z_PU * np.eye(3), branch.phases) for branch in branches]
    z_pu = _invert_on_phases(np.sum(admittances, axis=0), phases)

    totals_at_rating_mva = []
    for branch, admittance in zip(branches, admittances, strict=True):
        current_share = np.abs(admittance @ z_pu @ _BALANCED_CURRENT).max()
        totals_at_rating_mva.append(np.where(branch.has_phase, branch.phase_rating_mva / current_share, np.inf))
    rating_mva = np.min(totals_at_rating_mva, axis=0)

    weights = np.abs([np.diag(admittance) for admittance in admittances]) + _LEAST_WEIGHT
    ratio = np.average([branch.ratio for branch in branches], axis=0, weights=weights)
    return replace(
        branches[0],
        phases=phases,
        z_pu=z_pu,
        rating_mva=np.array([rating_mva * ratio, rating_mva]),
        ratio=ratio,
        can_feed=(all(branch.can_feed[0] for branch in branches), all(branch.can_feed[1] for branch in branches)),
        taps=_merged_taps(branches, phases),
    )


def _merged_taps(branches: Sequence[Branch], phases: Phases) -> tuple[Tap, ...]:
    """Return the tap changers that the plan may move on parallel branches, which together have these phases."""
    share_no_phase = sum(len(branch.phases) for branch in branches) == len(phases)
    if share_no_phase:
        return tuple(tap for branch in branches for tap in branch.taps)
    # Tap changers that share a phase can only move together, so they have to be alike.
    if all(branch.taps == branches[0].taps for branch in branches):
        return branches[0].taps
    return ()


def _invert_on_phases(matrix: np.ndarray, phases: Phases) -> np.ndarray:
    """Invert the block of a 3 x 3 matrix that belongs to these phases. The other entries are 0."""
    block = np.ix_(phases, phases)
    inverse = np.zeros((3, 3), complex)
    inverse[block] = np.linalg.inv(matrix[block])
    return inverse


def open_loops(
    bundles: Sequence[Bundle], grid_distance: Mapping[int, float], grids: Collection[int] = ()
) -> tuple[list[Bundle], list[Bundle]]:
    """Return the bundles that stay closed, and those to open so that no loop is left and no two `grids` are joined.

    Raise an error if a loop has no switch to open it.
    """
    ranked = sorted(bundles, key=lambda bundle: _opening_rank(bundle, grid_distance))
    opened = _bundles_to_open(ranked, grids, may_open=lambda bundle: bundle.switchable)
    opened_set = set(opened)
    return [bundle for bundle in bundles if bundle not in opened_set], opened


def branches_needing_switches(
    bundles: Sequence[Bundle], grid_distance: Mapping[int, float], grids: Collection[int], buses: Mapping[int, Bus]
) -> list[SwitchedBranch]:
    """Return the branches that need a switch before every loop can be opened and the grids be parted.

    A loop through transformers needs one on its lowest voltage level, or a transformer would be fed from below.
    """

    def rank_with_level(bundle: Bundle) -> tuple[float, int, int, bool, float]:
        level_kv = min(buses[end].vn_kv for end in bundle.branch.ends) if bundle.takes_switches else math.inf
        rank = _opening_rank(bundle, grid_distance)
        return -level_kv, rank.missing_phases, rank.ease, not bundle.branch.is_transformer, rank.distance

    ranked = sorted(bundles, key=rank_with_level)
    opened = _bundles_to_open(ranked, grids, may_open=lambda bundle: bundle.takes_switches)
    return [part for bundle in opened for part in bundle.parts if not part.switches]


class _OpeningEase(IntEnum):
    """How well a bundle is suited to open a loop, from worst to best."""

    IMPOSSIBLE = 0
    NEEDS_NEW_SWITCH = 1
    COUPLER = 2
    HAS_SWITCH = 3


class _OpeningRank(NamedTuple):
    """The sort key by which a loop opens at its highest bundle: with the fewest phases, at a switch, and far out."""

    missing_phases: int
    ease: _OpeningEase
    distance: float


def _opening_rank(bundle: Bundle, grid_distance: Mapping[int, float]) -> _OpeningRank:
    if bundle.switchable:
        ease = _OpeningEase.COUPLER if bundle.parts[0].is_coupler else _OpeningEase.HAS_SWITCH
    elif bundle.takes_switches:
        ease = _OpeningEase.NEEDS_NEW_SWITCH
    else:
        ease = _OpeningEase.IMPOSSIBLE
    to_nearer_end = min(grid_distance.get(end, math.inf) for end in bundle.branch.ends)
    return _OpeningRank(3 - len(bundle.branch.phases), ease, to_nearer_end + branch_length(bundle.branch))


def _bundles_to_open(
    ranked: Sequence[Bundle], grids: Collection[int], may_open: Callable[[Bundle], bool]
) -> list[Bundle]:
    """Close the bundles in turn, and return those that have to stay open since they close a loop or join two grids."""
    components = UnionFind()
    components.union(*grids)
    kept = []
    opened = []
    for bundle in ranked:
        start, end = bundle.branch.ends
        if components[start] != components[end]:
            components.union(start, end)
            kept.append(bundle)
        elif bundle.locked or may_open(bundle):
            opened.append(bundle)
        else:
            raise _loop_error(kept, bundle)
    return opened


def _loop_error(kept: Sequence[Bundle], closing: Bundle) -> BlackstartError:
    """Return the error for a bundle that cannot be opened, and closes a loop or joins two grids with those `kept`."""
    graph = nx.Graph([(*bundle.branch.ends, {"label": bundle.branch.label}) for bundle in kept])
    graph.add_nodes_from(closing.branch.ends)
    if not nx.has_path(graph, *closing.branch.ends):
        return BlackstartError(
            f"No switch parts two rows of net.ext_grid, which {closing.branch.label} joins. Put a switch between them."
        )
    path = nx.utils.pairwise(nx.shortest_path(graph, *closing.branch.ends))
    labels = [graph.edges[edge]["label"] for edge in path] + [closing.branch.label]
    return BlackstartError(
        f"The net has a loop that no switch can open: {listing(labels, most=60)}. "
        "Take one of these out of service, or put a switch on it. create_segments(net) does that for a line."
    )
