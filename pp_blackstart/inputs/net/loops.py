"""Make a set of closed branches radial: merge those in parallel, and open the other loops at a switch."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
from networkx.utils import UnionFind

from pp_blackstart.inputs.net.branches import SwitchedBranch, length
from pp_blackstart.study.feeder import Branch, Bus, Phases
from pp_blackstart.support.errors import BlackstartError, listing

_BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))
# Stands for no impedance, so that it can be inverted.
_LEAST_PU = 1e-14


@dataclass(frozen=True, eq=False)
class Bundle:
    """Branches in parallel, mostly one. A `locked` bundle is a coupler that puts others in parallel."""

    parts: tuple[SwitchedBranch, ...]
    branch: Branch
    locked: bool = False

    @property
    def switchable(self) -> bool:
        return not self.locked and all(part.switches for part in self.parts)

    @property
    def takes_switches(self) -> bool:
        """Whether it could be opened with new switches. pandapower has none for an impedance."""
        return not self.locked and all(part.branch.table != "impedance" for part in self.parts)

    @property
    def switches(self) -> set[int]:
        return {switch.index for part in self.parts for switch in part.switches}


def bundle(closed: Sequence[SwitchedBranch], couplers: Sequence[SwitchedBranch]) -> list[Bundle]:
    """Group the branches whose ends are the same buses, or buses that these `couplers` join."""
    busbars = nx.Graph([item.branch.ends for item in couplers])
    node = {bus: min(part) for part in nx.connected_components(busbars) for bus in part}
    groups: dict[object, list[SwitchedBranch]] = defaultdict(list)
    for item in sorted(closed, key=lambda item: not item.branch.is_transformer):
        ends = frozenset(node.get(end, end) for end in item.branch.ends)
        groups[item if len(ends) == 1 or item.is_coupler or _bypasses(item, groups.get(ends, ())) else ends].append(
            item
        )
    order = {item: k for k, item in enumerate(closed)}
    locked: set[frozenset[int]] = set()
    bundles = []
    for parts in sorted(groups.values(), key=lambda parts: order[parts[0]]):
        first = parts[0].branch
        same_way = [
            node.get(p.branch.ends[0], p.branch.ends[0]) == node.get(first.ends[0], first.ends[0]) for p in parts
        ]
        turned = [p.branch if same else p.branch.reversed() for p, same in zip(parts, same_way, strict=True)]
        for start, end in {pair for branch in turned for pair in zip(first.ends, branch.ends, strict=True)}:
            if start != end:
                locked |= set(map(frozenset, nx.utils.pairwise(nx.shortest_path(busbars, start, end))))
        merged = replace(_merge(turned), merged=tuple(p.branch for p in parts)) if len(parts) > 1 else first
        bundles.append(Bundle(tuple(parts), merged))
    return [replace(b, locked=b.parts[0].is_coupler and frozenset(b.branch.ends) in locked) for b in bundles]


def _bypasses(item: SwitchedBranch, others: Sequence[SwitchedBranch]) -> bool:
    """Whether a branch is no transformer and shorts one. That is a loop to open, and no way to share the load."""
    shorted = (o.branch.is_transformer and (o.branch.has_phase & item.branch.has_phase).any() for o in others)
    return not item.branch.is_transformer and any(shorted)


def _merge(branches: Sequence[Branch]) -> Branch:
    """One branch for several that point the same way. It is at its rating when the first of them is."""
    first = branches[0]
    shifts = {None if b.shift_degree is None else round(b.shift_degree) % 360 for b in branches}
    if len(shifts) > 1:
        raise BlackstartError(
            f"{listing(b.label for b in branches)} are in parallel, but differ in vector group or shift_degree. "
            "Correct them, or take all but one out of service."
        )
    phases = tuple(sorted({phase for branch in branches for phase in branch.phases}))
    admittances = [_inverse(branch.z_pu + _LEAST_PU * np.eye(3), branch.phases) for branch in branches]
    z_pu = _inverse(np.sum(admittances, axis=0), phases)
    shares = [np.abs(y @ z_pu @ _BALANCED).max() for y in admittances]
    most = np.min(
        [np.where(b.has_phase, b.phase_rating_mva / s, np.inf) for b, s in zip(branches, shares, strict=True)], axis=0
    )
    weights = np.abs([np.diag(y) for y in admittances]) + 1e-300
    ratio = np.average([branch.ratio for branch in branches], axis=0, weights=weights)
    separate = sum(len(branch.phases) for branch in branches) == len(phases)
    return replace(
        first,
        phases=phases,
        z_pu=z_pu,
        rating_mva=np.array([most * ratio, most]),
        ratio=ratio,
        can_feed=(all(b.can_feed[0] for b in branches), all(b.can_feed[1] for b in branches)),
        # Tap changers that share a phase can only move together.
        taps=sum((b.taps for b in branches), ())
        if separate
        else first.taps * all(b.taps == first.taps for b in branches),
    )


def _inverse(matrix: np.ndarray, phases: Phases) -> np.ndarray:
    result, own = np.zeros((3, 3), complex), np.ix_(phases, phases)
    result[own] = np.linalg.inv(matrix[own])
    return result


def _forest(
    ranked: Sequence[Bundle], grids: Collection[int], may_open: Callable[[Bundle], bool]
) -> tuple[list[Bundle], list[Bundle]]:
    """Keep each bundle in turn, unless it closes a loop or joins two grids."""
    joined, kept, opened = UnionFind(), [], []
    joined.union(*grids)
    for item in ranked:
        first, second = item.branch.ends
        if joined[first] != joined[second]:
            joined.union(first, second)
            kept.append(item)
        elif item.locked or may_open(item):
            opened.append(item)
        else:
            raise _mesh(kept, item)
    return kept, opened


def _rank(item: Bundle, distance: Mapping[int, float]) -> tuple[int, int, float]:
    """A loop opens where it has the fewest phases, at a switch if it can, and far from its supply."""
    arrival = min(distance.get(end, math.inf) for end in item.branch.ends) + length(item.branch)
    ease = (1 if item.parts[0].is_coupler else 2) if item.switchable else int(item.takes_switches) - 1
    return -len(item.branch.phases), ease, arrival


def open_loops(
    bundles: Sequence[Bundle], distance: Mapping[int, float], grids: Collection[int] = ()
) -> tuple[list[Bundle], list[Bundle]]:
    """A forest in which no two `grids` are joined, and the bundles to open for it."""
    opened = _forest(sorted(bundles, key=lambda item: _rank(item, distance)), grids, lambda item: item.switchable)[1]
    gone = set(opened)
    return [item for item in bundles if item not in gone], opened


def lacking_switches(
    bundles: Sequence[Bundle], distance: Mapping[int, float], grids: Collection[int], buses: Mapping[int, Bus]
) -> list[SwitchedBranch]:
    """The branches that need a switch before every loop can be opened and the grids be parted.

    A loop through transformers needs one on its lowest voltage level, or a transformer would be fed from below.
    """

    def rank(item: Bundle) -> tuple[float, int, int, bool, float]:
        level = min(buses[end].vn_kv for end in item.branch.ends) if item.takes_switches else math.inf
        phases, ease, arrival = _rank(item, distance)
        return -level, phases, ease, not item.branch.is_transformer, arrival

    opened = _forest(sorted(bundles, key=rank), grids, lambda item: item.takes_switches)[1]
    return [part for item in opened for part in item.parts if not part.switches]


def _mesh(kept: Sequence[Bundle], closing: Bundle) -> BlackstartError:
    graph = nx.Graph([(*item.branch.ends, {"label": item.branch.label}) for item in kept])
    graph.add_nodes_from(closing.branch.ends)
    if not nx.has_path(graph, *closing.branch.ends):
        return BlackstartError(
            f"No switch parts two rows of net.ext_grid, which {closing.branch.label} joins. Put a switch between them."
        )
    path = nx.utils.pairwise(nx.shortest_path(graph, *closing.branch.ends))
    labels = [graph.edges[edge]["label"] for edge in path] + [closing.branch.label]
    return BlackstartError(
        f"The net has a loop that no switch can open: {listing(labels, 60)}. "
        "Take one of these out of service, or put a switch on it. create_segments(net) does that for a line."
    )
