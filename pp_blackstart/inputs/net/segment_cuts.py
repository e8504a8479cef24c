"""Choose the branches at which a radial net is cut into segments.

The net is a forest that is rooted at its grids. A *cut* is a bundle of parallel branches that is to bound segments.
Cuts go, in this order:

1. at the smart switches,
2. at every switch if there are few, and else at the head of each feeder that leaves a grid,
3. where a source or a chosen battery site needs one,
4. wherever they even out the segments' loads best, until there are enough segments.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from pp_blackstart.inputs.net.loops import Bundle
from pp_blackstart.study.feeder import THREE_PHASES
from pp_blackstart.support.errors import BlackstartError

# Up to this many segments, every switch bounds one. More are merged to the usual number. Both are a judgement of
# what the search handles well.
MAX_UNMERGED_SEGMENTS = 12
USUAL_SEGMENT_COUNT = 8
# What a cut is worth if it needs a new switch, and if it has fewer than three phases, beside one at an existing
# three-phase switch that divides the load as well. These are preferences, and have no outside source.
_NEW_SWITCH_WORTH = 0.5
_FEWER_PHASES_WORTH = 0.2
# A margin for rounding: a cut has to gain more than this share of the squared total load.
_LEAST_GAIN = 1e-12
# A bound on the time spent on exchanging cuts. The rounds end sooner once one changes nothing.
_MAX_EXCHANGE_ROUNDS = 5
_NO_PARENT = -1


@dataclass(frozen=True)
class DivisionRequest:
    """What a division into segments has to respect.

    Attributes:
        switches: The rows of `net.switch` that bound the segments, or None to have them chosen.
        count: How many segments to make besides those with a grid, or None to have that chosen.
        may_propose: Whether new switches may be proposed.
        source_buses: The bus index of each battery and generator, which each get a segment where that is possible.
        smart_switches: The rows of `net.switch` that are smart, and so bound segments.
    """

    switches: Collection[int] | None = None
    count: int | None = None
    may_propose: bool = True
    source_buses: Collection[int] = ()
    smart_switches: Collection[int] = ()


def choose_cuts(
    bundles: Sequence[Bundle],
    load_mw: Mapping[int, float],
    grids: Collection[int],
    request: DivisionRequest,
    chosen_sites: Collection[int],
) -> list[Bundle]:
    """Return the bundles that are to bound segments. Buses are given by index.

    Args:
        bundles: The closed bundles, which form no loop.
        load_mw: The load at each bus of the net.
        grids: The buses with an external grid.
        chosen_sites: The buses that the user has chosen for new batteries.
    """
    forest = _Forest(bundles, load_mw, grids)
    existing, possible = forest.existing_cuts, forest.possible_cuts
    max_segments = request.count or MAX_UNMERGED_SEGMENTS
    allowed = possible if request.may_propose and _needs_new_switches(forest, request) else existing
    cuts_at_every_switch = (
        request.count is None and allowed == existing and forest.count_segments(existing) <= MAX_UNMERGED_SEGMENTS
    )

    cuts = {node for node in existing if not forest.bundle_above[node].switches.isdisjoint(request.smart_switches)}
    if cuts_at_every_switch:
        cuts |= existing
    else:
        cuts |= forest.feeder_heads(allowed, cuts)

    sources = [forest.node_of[bus] for bus in request.source_buses]
    for source in sorted(sources, reverse=True):
        cuts |= forest.cut_for_source(source, sources, cuts, possible if request.may_propose else existing)
    cuts = _with_cuts_for_sites(forest, cuts, [forest.node_of[bus] for bus in chosen_sites], max_segments)

    if not cuts_at_every_switch:
        n_wanted = request.count or USUAL_SEGMENT_COUNT
        cuts |= forest.balancing_cuts(cuts, allowed, n_wanted - forest.count_segments(cuts))
    if request.count and request.may_propose:
        # The existing switches may not have been enough for the number that was asked for.
        cuts |= forest.balancing_cuts(cuts, possible, request.count - forest.count_segments(cuts))

    n_segments = forest.count_segments(cuts)
    if request.count is not None and n_segments != request.count:
        raise BlackstartError(
            f"n_segments is {request.count}, but the nearest that this net allows is {n_segments}: each "
            "feeder that leaves a grid, each battery and each smart switch needs a segment, and each segment "
            "needs load. Ask for that number, or name the switches."
        )
    return [forest.bundle_above[node] for node in sorted(cuts)]


def _needs_new_switches(forest: "_Forest", request: DivisionRequest) -> bool:
    """Tell whether the existing switches alone would give a poor division."""
    existing = forest.existing_cuts
    load_below, _ = forest.subtree_sums(existing, forest.load_mw)
    most_load_is_with_grid = load_below[forest.grid_nodes].sum() > forest.load_mw.sum() / 2
    too_few_segments = request.count is not None and request.count > forest.count_segments(existing)
    # One new switch at a transformer can stand for many at the feeders behind it.
    n_heads = len(forest.feeder_heads(existing))
    fewest_heads = len(forest.feeder_heads(forest.possible_cuts))
    too_many_segments = n_heads > max(request.count or MAX_UNMERGED_SEGMENTS, fewest_heads)
    return most_load_is_with_grid or too_few_segments or too_many_segments


def _with_cuts_for_sites(forest: "_Forest", cuts: set[int], sites: Sequence[int], max_segments: int) -> set[int]:
    """Return the cuts with one more for each site behind a transformer of its segment, where no battery can stand.

    If that makes more than `max_segments`, none is added. Sites in a grid's segment are passed over.
    """
    extended = set(cuts)
    for site in sites:
        _, top = forest.subtree_sums(extended, forest.load_mw)
        if top[site] not in forest.grid_nodes:
            extended |= forest.cut_for_source(site, [site], extended, forest.possible_cuts)
        if forest.count_segments(extended) > max_segments:
            return cuts
    return extended


class _Forest:
    """The net in its normal state, as trees that are rooted at its grids.

    Each bus is a node, and the nodes are numbered so that a parent comes before its children. A cut is known by the
    node below it.

    Attributes:
        node_of: The node of each bus index.
        parent, children: For each node, its neighbours in the tree.
        bundle_above: For each node but the roots, the bundle between it and its parent.
        grid_nodes: The roots that have an external grid.
        load_mw: The load at each node.
        load_beyond_mw: The load at and below each node.
        existing_cuts: The cuts that have their switches.
        possible_cuts: Those, and the cuts that could get switches.
    """

    def __init__(self, bundles: Sequence[Bundle], load_mw: Mapping[int, float], grids: Collection[int]) -> None:
        graph = nx.empty_graph(load_mw)
        graph.add_edges_from((*bundle.branch.ends, {"bundle": bundle}) for bundle in bundles)
        self.node_of: dict[int, int] = {}
        self.parent: list[int] = []
        self.children: list[list[int]] = []
        self.bundle_above: dict[int, Bundle] = {}
        # A tree without a grid is rooted, if it can be, at a bus that is on no transformer's load side.
        load_sides = {bundle.branch.ends[1] for bundle in bundles if bundle.branch.is_transformer}
        for root in sorted(load_mw, key=lambda bus: (bus not in grids, bus in load_sides, bus < 0)):
            if root in self.node_of:
                continue
            self._add_node(root, _NO_PARENT)
            for parent_bus, bus in nx.bfs_edges(graph, root):
                node = self._add_node(bus, self.node_of[parent_bus])
                self.bundle_above[node] = graph[parent_bus][bus]["bundle"]

        self.grid_nodes = [self.node_of[bus] for bus in grids]
        self.load_mw = np.array([load_mw[bus] for bus in self.node_of])
        self.load_beyond_mw, _ = self.subtree_sums((), self.load_mw)
        self.existing_cuts = {node for node, bundle in self.bundle_above.items() if bundle.switchable}
        self.possible_cuts = {node for node, bundle in self.bundle_above.items() if bundle.takes_switches}

    def _add_node(self, bus: int, parent: int) -> int:
        node = len(self.parent)
        self.node_of[bus] = node
        self.parent.append(parent)
        self.children.append([])
        if parent != _NO_PARENT:
            self.children[parent].append(node)
        return node

    def subtree_sums(self, cuts: Collection[int], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each node, the weight at and below it within its segment, and the top node of that segment."""
        uncut = [node for node in self.bundle_above if node not in cuts]
        weight_below = weights.tolist()
        for node in reversed(uncut):
            weight_below[self.parent[node]] += weight_below[node]
        top = list(range(len(self.parent)))
        for node in uncut:
            top[node] = top[self.parent[node]]
        return np.array(weight_below), np.array(top)

    def count_segments(self, cuts: Collection[int]) -> int:
        """Count the segments without a grid: one below each cut, and one for each tree that has load but no grid."""
        roots = [node for node, parent in enumerate(self.parent) if parent == _NO_PARENT]
        unsupplied = [root for root in roots if root not in self.grid_nodes and self.load_beyond_mw[root] > 0]
        return len(cuts) + len(unsupplied)

    def feeder_heads(self, allowed: Collection[int], fixed: Collection[int] = ()) -> set[int]:
        """Return the `allowed` cuts that part as much load from the grids as possible.

        A feeder that has one of the `fixed` cuts before its first load or fork needs no other.
        """
        heads = set()
        waiting = [child for root in self.grid_nodes for child in self._loaded_children(root)]
        while waiting:
            chain = self._chain_to_first_load_or_fork(waiting.pop())
            if any(node in fixed for node in chain):
                continue
            onward = self._loaded_children(chain[-1])
            # A busbar that only leads to transformers is no place for a battery, so the search goes on behind them.
            leads_only_to_transformers = not self.load_mw[chain[-1]] and all(
                self._blocks_back_feed(node) and node in allowed for node in onward
            )
            options = self._head_options(chain, allowed)
            if options and not leads_only_to_transformers:
                heads.add(self._first_with_switch(options))
            else:
                waiting += onward
        return heads

    def _chain_to_first_load_or_fork(self, start: int) -> list[int]:
        """Return the nodes from `start` down to the first that has load, or has it below several of its children.

        A cut above any of them parts the same load from the grid.
        """
        chain = [start]
        while not self.load_mw[chain[-1]]:
            loaded = self._loaded_children(chain[-1])
            if len(loaded) != 1:
                break
            chain += loaded
        return chain

    def _head_options(self, chain: list[int], allowed: Collection[int]) -> list[int]:
        """Return the allowed cuts from the chain's last transformer on, or else those before it, nearest first."""
        transformers = [k for k, node in enumerate(chain) if self._blocks_back_feed(node)]
        last_transformer = max(transformers, default=0)
        behind = [node for node in chain[last_transformer:] if node in allowed]
        before = [node for node in reversed(chain[:last_transformer]) if node in allowed]
        return behind or before

    def cut_for_source(self, source: int, sources: Sequence[int], cuts: set[int], allowed: Collection[int]) -> set[int]:
        """Return the cut that parts a source from the grid, from the other `sources` and from a transformer above it.

        It lies as high up as it can, at an existing switch if there is one. The set is empty if no cut is needed, or
        none is `allowed`.
        """
        sources_at_node = np.bincount(sources, minlength=len(self.parent)).astype(float)
        n_sources_below, top = self.subtree_sums(cuts, sources_at_node)
        # Climb from the source for as long as it is the only one below, and no further than a transformer.
        path = []
        node = source
        while node != top[source] and n_sources_below[node] == 1:
            path.append(node)
            if self._blocks_back_feed(node):
                break
            node = self.parent[node]
        has_segment_to_itself = node == top[source] and n_sources_below[node] == 1 and node not in self.grid_nodes
        options = [node for node in reversed(path) if node in allowed]
        if has_segment_to_itself or not options:
            return set()
        return {self._first_with_switch(options)}

    def balancing_cuts(self, fixed: set[int], allowed: Collection[int], count: int) -> set[int]:
        """Return up to `count` further cuts that even out the loads of the segments without a grid.

        They make the sum of the segments' squared loads small. The best cut is added one at a time, and then each in
        turn is exchanged for the best one given the others.
        """
        worth = np.zeros(len(self.parent))
        for node in allowed:
            worth[node] = _cut_worth(self.bundle_above[node])

        cuts: set[int] = set()
        for _ in range(min(count, len(allowed))):
            best = self._best_cut(fixed | cuts, worth)
            if best is not None:
                cuts.add(best)
        for _ in range(_MAX_EXCHANGE_ROUNDS):
            before = set(cuts)
            for node in sorted(before):
                cuts.discard(node)
                best = self._best_cut(fixed | cuts, worth)
                cuts.add(node if best is None else best)
            if cuts == before:
                break
        return cuts

    def _best_cut(self, cuts: set[int], worth: np.ndarray) -> int | None:
        """Return the further cut that gains most, weighted by its `worth`, or None if none gains.

        Cutting a segment's load into a and b lowers the sum of squares by 2 a b.
        """
        load_below, top = self.subtree_sums(cuts, self.load_mw)
        load_above = load_below[top] - load_below
        is_without_grid = ~np.isin(top, self.grid_nodes)
        gain = worth * load_below * load_above * is_without_grid
        if gain.max() > _LEAST_GAIN * self.load_mw.sum() ** 2:
            return int(gain.argmax())
        return None

    def _loaded_children(self, node: int) -> list[int]:
        return [child for child in self.children[node] if self.load_beyond_mw[child]]

    def _blocks_back_feed(self, node: int) -> bool:
        """Tell whether the bundle above is a transformer that blocks the zero sequence.

        A source below such a transformer cannot supply what lies above it in the same segment.
        """
        return self.bundle_above[node].branch.shift_degree is not None

    def _first_with_switch(self, options: Sequence[int]) -> int:
        """Return the first of these cuts that needs no new switch, or else the first."""
        return next((node for node in options if self.bundle_above[node].switchable), options[0])


def _cut_worth(bundle: Bundle) -> float:
    worth = 1.0
    if not bundle.switchable:
        worth *= _NEW_SWITCH_WORTH
    if bundle.branch.phases != THREE_PHASES:
        worth *= _FEWER_PHASES_WORTH
    return worth
