"""Make a set of closed branches radial: merge those in parallel, and open the other loops at a switch."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
from networkx.utils import UnionFind

from pp_blackstart.errors import BlackstartError, listing
from pp_blackstart.feeder.branches import Switched, length
from pp_blackstart.feeder.types import Branch

_BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))


@dataclass(frozen=True, eq=False)
class Bundle:
    """Branches in parallel, mostly one. A `locked` bundle is a coupler that puts others in parallel."""

    parts: tuple[Switched, ...]
    branch: Branch
    locked: bool = False

    @property
    def switchable(self) -> bool:
        return not self.locked and all(part.switches for part in self.parts)

    @property
    def switches(self) -> set[int]:
        return {switch.index for part in self.parts for switch in part.switches}


def bundle(closed: Sequence[Switched], couplers: Sequence[Switched]) -> list[Bundle]:
    """Group the branches whose ends are the same buses, or buses that these `couplers` join."""
    busbars = nx.Graph([item.branch.ends for item in couplers])
    node = {bus: min(part) for part in nx.connected_components(busbars) for bus in part}
    groups: dict[object, list[Switched]] = defaultdict(list)
    for item in closed:
        ends = frozenset(node.get(end, end) for end in item.branch.ends)
        alone = len(ends) == 1 or not item.branch.z_pu.any()
        groups[item if alone else ends].append(item)
    locked: set[frozenset[int]] = set()
    bundles = []
    for parts in groups.values():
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


def _merge(branches: Sequence[Branch]) -> Branch:
    """One branch for several that point the same way. It is at its rating when the first of them is."""
    first = branches[0]
    shifts = {None if b.shift_degree is None else round(b.shift_degree) % 360 for b in branches}
    if len(shifts) > 1:
        raise BlackstartError(
            f"{listing(b.label for b in branches)} are in parallel, but differ in vector group or shift_degree. "
            "Correct them, or take all but one out of service."
        )
    admittances = [np.linalg.pinv(branch.z_pu) for branch in branches]
    z_pu = np.linalg.pinv(np.sum(admittances, axis=0))
    phases = tuple(sorted({phase for branch in branches for phase in branch.phases}))
    present = np.isin(range(3), phases)
    shares = [np.abs(y @ z_pu @ (_BALANCED * present)).max() for y in admittances]
    weights = np.abs([np.diag(y) for y in admittances]) + 1e-300
    separate = sum(len(branch.phases) for branch in branches) == len(phases)
    return replace(
        first,
        phases=phases,
        z_pu=z_pu * np.outer(present, present),
        phase_mva=min(branch.phase_mva / share for branch, share in zip(branches, shares, strict=True)),
        ratio=np.average([branch.ratio for branch in branches], axis=0, weights=weights),
        feeds=(all(b.feeds[0] for b in branches), all(b.feeds[1] for b in branches)),
        # Tap changers that share a phase can only move together.
        taps=sum((b.taps for b in branches), ())
        if separate
        else first.taps * all(b.taps == first.taps for b in branches),
    )


def open_loops(
    bundles: Sequence[Bundle], distance: Mapping[int, float], grids: Collection[int] = ()
) -> tuple[list[Bundle], list[Bundle]]:
    """A forest in which no two `grids` are joined, and the bundles to open for it. A loop opens far from its supply."""

    def priority(item: Bundle) -> tuple[int, float]:
        arrival = min(distance.get(end, math.inf) for end in item.branch.ends) + length(item.branch)
        return (1 if item.parts[0].is_coupler else 2) * item.switchable, arrival

    joined, kept, opened = UnionFind(), [], []
    joined.union(*grids)
    for item in sorted(bundles, key=priority):
        first, second = item.branch.ends
        if joined[first] != joined[second]:
            joined.union(first, second)
            kept.append(item)
        elif item.switchable or item.locked:
            opened.append(item)
        else:
            raise _mesh(kept, item)
    keep = set(kept)
    return [item for item in bundles if item in keep], opened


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
        "Put a switch on it, or take one of these out of service."
    )
