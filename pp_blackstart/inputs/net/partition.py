"""Divide a net into segments of similar load, at its own switches or at new ones."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandapower as pp

from pp_blackstart.inputs.net.branches import SWITCHED_TABLES, SwitchedBranch, Wiring, read_wiring
from pp_blackstart.inputs.net.buses import read_buses, read_grids
from pp_blackstart.inputs.net.injections import read_injections, read_shunts, read_stores
from pp_blackstart.inputs.net.loops import Bundle, bundle, lacking_switches, open_loops
from pp_blackstart.study.feeder import THREE_PHASES
from pp_blackstart.support.errors import BlackstartError

# Up to this many segments, every switch bounds one. More are merged to the usual number.
MOST_UNMERGED = 12
USUAL_COUNT = 8
# What a cut is worth beside one at an existing three-phase switch that divides the load as well.
_NEW_SWITCH, _FEWER_PHASES = 0.5, 0.2
_KINDS = {table: kind for kind, table in SWITCHED_TABLES.items()}


@dataclass(frozen=True)
class NewSwitch:
    bus: int
    element: int
    et: str
    closed: bool


@dataclass(frozen=True)
class Division:
    """The buses of each segment with a grid and of each other one, the buses that lead nowhere, and new switches."""

    grids: list[set[int]]
    others: list[set[int]]
    unused: set[int]
    new_switches: list[NewSwitch]


@dataclass(frozen=True)
class DivisionRequest:
    """What a division has to respect. `switches` names its bounds, and `count` the segments without a grid."""

    switches: Collection[int] | None = None
    count: int | None = None
    propose: bool = True
    batteries: Collection[int] = ()
    smart: Collection[int] = ()


def loop_switches(net: pp.pandapowerNet) -> list[NewSwitch]:
    """The switches that the net needs to be run radially."""
    buses = read_buses(net)
    grids = read_grids(net, buses)
    wiring = read_wiring(net, buses, grids)
    closed = [item for item in wiring.items if not item.is_open]
    bundles = bundle(closed, [item for item in closed if item.is_coupler])
    return [_new_switch(item, wiring.distance) for item in lacking_switches(bundles, wiring.distance, grids, buses)]


def divide(net: pp.pandapowerNet, wishes: DivisionRequest) -> Division:
    buses = read_buses(net)
    grids = read_grids(net, buses)
    wiring = read_wiring(net, buses, grids)
    loads, generators = read_injections(net, buses)
    closed = [item for item in wiring.items if not item.is_open]
    graph, cuts = nx.empty_graph(buses), []
    if wishes.switches is None:
        couplers = [item for item in closed if item.is_coupler and item.branch.index not in wishes.smart]
        kept, _ = open_loops(bundle(closed, couplers), wiring.distance, grids)
        weights = dict.fromkeys(buses, 0.0)
        for load in loads:
            weights[load.bus] += load.mw
        lands = [k for k, bus in buses.items() if bus.candidate and bus.phases == THREE_PHASES]
        is_chosen = wishes.propose and not all(bus.candidate or bus.is_star for bus in buses.values())
        cuts = _Forest(kept, weights, grids).cut(wishes, lands if is_chosen else ())
        graph.add_edges_from(item.branch.ends for item in kept if item not in cuts)
    else:
        graph.add_edges_from(i.branch.ends for i in closed if not any(s.index in wishes.switches for s in i.switches))
    parts = sorted(nx.connected_components(graph), key=lambda part: min(part, key=lambda bus: (bus < 0, bus)))
    home = {bus: k for k, part in enumerate(parts) for bus in part}
    occupied = {*grids, *wishes.batteries, *(x.bus for x in (*loads, *generators, *read_shunts(net, buses)))}
    occupied |= {store.injection.bus for store in read_stores(net, buses)}
    unused = _dead_ends(parts, home, wiring, occupied | set(wiring.distance))
    needed = [part for item in cuts for part in item.parts]
    if wishes.propose and wishes.switches is None:
        needed += [i for i in wiring.items if i.spare and home[i.branch.ends[0]] != home[i.branch.ends[1]]]
    real = [{bus for bus in part if bus >= 0} for part in parts if part.isdisjoint(unused)]
    return Division(
        [part for part in real if not part.isdisjoint(grids)],
        [part for part in real if part and part.isdisjoint(grids)],
        {bus for bus in unused if bus >= 0},
        [_new_switch(item, wiring.distance) for item in needed if not item.switches],
    )


def _dead_ends(parts: Sequence[set[int]], home: Mapping[int, int], wiring: Wiring, needed: set[int]) -> set[int]:
    """The buses of those parts that are normally dead, hold nothing, and lie on no path between others."""
    graph = nx.empty_graph(len(parts))
    graph.add_edges_from((home[item.branch.ends[0]], home[item.branch.ends[1]]) for item in wiring.items)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    result: set[int] = set()
    while idle := [k for k, degree in graph.degree if degree <= 1 and parts[k].isdisjoint(needed)]:
        graph.remove_nodes_from(idle)
        result = result.union(*(parts[k] for k in idle))
    return result


def _new_switch(item: SwitchedBranch, distance: Mapping[int, float]) -> NewSwitch:
    """At a line's supply end, or on a transformer's load side."""
    branch = item.branch
    nearer = min(branch.ends, key=lambda bus: distance.get(bus, np.inf))
    bus = max(branch.ends, key=lambda end: (end >= 0, end == branch.ends[1])) if branch.is_transformer else nearer
    return NewSwitch(bus, branch.index, _KINDS[branch.table], closed=not item.spare)


class _Forest:
    """The net in its normal state, rooted at its grids. A cut is known by the node below it; parents come first."""

    def __init__(self, bundles: Sequence[Bundle], weights: Mapping[int, float], grids: Collection[int]) -> None:
        graph = nx.empty_graph(weights)
        graph.add_edges_from((*item.branch.ends, {"bundle": item}) for item in bundles)
        self.node: dict[int, int] = {}
        self.parent: list[int] = []
        self.above: dict[int, Bundle] = {}
        below_transformer = {item.branch.ends[1] for item in bundles if item.branch.is_transformer}
        for root in sorted(weights, key=lambda bus: (bus not in grids, bus in below_transformer, bus < 0)):
            if root not in self.node:
                self._add(root, -1)
                for parent, child in nx.bfs_edges(graph, root):
                    self.above[len(self.parent)] = graph[parent][child]["bundle"]
                    self._add(child, self.node[parent])
        self.weight = np.array([weights[bus] for bus in self.node])
        self.grids = [self.node[bus] for bus in grids]
        self.beyond = self._sums(set())[0]
        self.children: list[list[int]] = [[] for _ in self.parent]
        for k in self.above:
            self.children[self.parent[k]].append(k)

    def _add(self, bus: int, parent: int) -> None:
        self.node[bus] = len(self.parent)
        self.parent.append(parent)

    def _sums(self, cuts: Collection[int], weight: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the weight at and below it within its part, and the node at the top of that part."""
        below, top = (self.weight if weight is None else weight).tolist(), list(range(len(self.parent)))
        inner = [k for k in self.above if k not in cuts]
        for k in reversed(inner):
            below[self.parent[k]] += below[k]
        for k in inner:
            top[k] = top[self.parent[k]]
        return np.array(below), np.array(top)

    def _count(self, cuts: Collection[int]) -> int:
        """The parts with load or under a cut, without those of the grids."""
        roots = [k for k, parent in enumerate(self.parent) if parent < 0 and k not in self.grids]
        return len(cuts) + sum(self.beyond[k] > 0 for k in roots)

    def cut(self, wishes: DivisionRequest, lands: Collection[int]) -> list[Bundle]:
        """`lands` are the buses that the user has chosen for new batteries."""
        existing = {k for k, item in self.above.items() if item.switchable}
        possible = {k for k, item in self.above.items() if item.takes_switches}
        on_grid = self._sums(existing)[0][self.grids].sum()
        too_few = on_grid > self.weight.sum() / 2 or (wishes.count or 0) > self._count(existing)
        # One new switch at a transformer can stand for many at the feeders behind it.
        heads, fewest = (len(self._heads(own, ())) for own in (existing, possible))
        too_many = heads > max(wishes.count or MOST_UNMERGED, fewest)
        allowed = possible if (too_few or too_many) and wishes.propose else existing
        cuts = {k for k in existing if not self.above[k].switches.isdisjoint(wishes.smart)}
        merging = wishes.count is not None or allowed != existing or self._count(existing) > MOST_UNMERGED
        cuts |= self._heads(allowed, cuts) if merging else existing
        sites = [self.node[bus] for bus in wishes.batteries]
        for site in sorted(sites, reverse=True):
            cuts |= self._part_battery(site, sites, cuts, possible if wishes.propose else existing)
        # A battery cannot stand behind a transformer of its own segment.
        freed = set(cuts)
        for site in (self.node[bus] for bus in lands):
            if self._count(freed) <= (wishes.count or MOST_UNMERGED) and self._sums(freed)[1][site] not in self.grids:
                freed |= self._part_battery(site, [site], freed, possible)
        cuts = freed if self._count(freed) <= (wishes.count or MOST_UNMERGED) else cuts
        if merging:
            cuts |= self._balance(cuts, allowed, (wishes.count or USUAL_COUNT) - self._count(cuts))
        if wishes.count and wishes.propose:
            cuts |= self._balance(cuts, possible, wishes.count - self._count(cuts))
        if wishes.count not in (None, self._count(cuts)):
            raise BlackstartError(
                f"n_segments is {wishes.count}, but the nearest that this net allows is {self._count(cuts)}: each "
                "feeder that leaves a grid, each battery and each smart switch needs a segment, and each segment "
                "needs load. Ask for that number, or name the switches."
            )
        return [self.above[k] for k in sorted(cuts)]

    def _blocks_back_feed(self, k: int) -> bool:
        return self.above[k].branch.shift_degree is not None

    def _heads(self, allowed: Collection[int], given: Collection[int]) -> set[int]:
        """The cuts that part as much load from a grid as possible, behind its transformers where there is a choice."""
        waiting, heads = [k for root in self.grids for k in self.children[root]], set()
        while waiting:
            chain = [waiting.pop()]
            if not self.beyond[chain[0]]:
                continue
            while (
                not self.weight[chain[-1]]
                and len(loaded := [k for k in self.children[chain[-1]] if self.beyond[k]]) == 1
            ):
                chain += loaded
            last = max((i for i, k in enumerate(chain) if self._blocks_back_feed(k)), default=0)
            options = [k for k in chain[last:] + chain[:last][::-1] if k in allowed]
            behind = [k for k in options if k in chain[last:]]
            # A busbar that only leads to transformers is no place for a battery, so the search goes on behind them.
            onward = [k for k in self.children[chain[-1]] if self.beyond[k]]
            busbar = not self.weight[chain[-1]] and all(self._blocks_back_feed(k) and k in allowed for k in onward)
            if any(k in given for k in chain):
                continue
            if options and not busbar:
                heads.add(min(behind or options, key=lambda k: not self.above[k].switchable))
            else:
                waiting += onward
        return heads

    def _part_battery(self, site: int, sites: Sequence[int], cuts: set[int], allowed: Collection[int]) -> set[int]:
        """The cut, if any, that parts a battery from the grid, from other batteries and from a transformer above it."""
        count, top = self._sums(cuts, np.bincount(sites, minlength=len(self.parent)).astype(float))
        path, k = [], site
        while k != top[site] and count[k] == 1:
            path.append(k)
            if self._blocks_back_feed(k):
                break
            k = self.parent[k]
        else:
            if count[k] == 1 and k not in self.grids:
                return set()
        options = [k for k in reversed(path) if k in allowed]
        return {min(options, key=lambda k: not self.above[k].switchable)} if options else set()

    def _balance(self, fixed: set[int], allowed: Collection[int], count: int) -> set[int]:
        """Further cuts that make the sum of the parts' squared loads small: the best one at a time, then exchanges."""
        worth = np.zeros(len(self.parent))
        for k in allowed:
            item = self.above[k]
            worth[k] = (1 if item.switchable else _NEW_SWITCH) * (
                1 if item.branch.phases == THREE_PHASES else _FEWER_PHASES
            )

        def best(cuts: set[int]) -> set[int]:
            below, top = self._sums(fixed | cuts)
            gain = worth * below * (below[top] - below) * ~np.isin(top, self.grids)
            return {int(gain.argmax())} if gain.max() > 1e-12 * self.weight.sum() ** 2 else set()

        cuts: set[int] = set()
        for _ in range(min(count, len(allowed))):
            cuts |= best(cuts)
        for _ in range(5):
            before = set(cuts)
            for k in sorted(before):
                cuts = cuts - {k} | (best(cuts - {k}) or {k})
            if cuts == before:
                break
        return cuts
