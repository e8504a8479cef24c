"""Gather the traced nodes into the net's buses, each of which gets all its phases from one other."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import networkx as nx

from pp_blackstart.inputs.opendss.banks import Bank
from pp_blackstart.inputs.opendss.elements import DssSeries, Node
from pp_blackstart.inputs.opendss.tracing import Tracing


@dataclass(eq=False)
class ImportedBus:
    """`nodes` are by phase. A phase that only passes on a jumper has no node.

    `causes` are the nodes for whose sake it has to be fed from one place.
    """

    nodes: dict[int, Node | None]
    kv: float
    depth: int
    feeds: list["PhaseFeed"] = field(default_factory=list)
    causes: frozenset[Node] = frozenset()
    index: int = -1

    @property
    def own_nodes(self) -> list[Node]:
        return sorted(node for node in self.nodes.values() if node is not None)


@dataclass(eq=False)
class PhaseFeed:
    """How a phase reaches a bus: `by` an element, or by a jumper if that is None."""

    phase: int
    by: DssSeries | Bank | None
    near: ImportedBus
    far: ImportedBus
    nodes: tuple[Node, Node] | None = None


def find_buses(tracing: Tracing) -> "BusGrouping":
    """Conductors that share a line but come from different places, even from opposite ends, get buses of their own."""
    apart: set[Node] = set()
    while not (buses := BusGrouping(tracing, apart)).forced <= apart:
        apart |= buses.forced
        for node, supply in tracing.supply.items():
            if supply.parent in apart:
                apart.add(node)
    remarks = tracing.circuit.remarks
    remarks["buses whose phases come from different places, and are all fed from one"] += sorted(
        n[0] for n in buses.forced
    )
    remarks["buses whose phases come from different places, and are parted; their coupling is left out"] += [
        node[0] for node in sorted(apart - buses.forced) if node[0] in buses.parted
    ]
    return buses


class BusGrouping:
    """An OpenDSS bus may hold several circuits, and the phases of one circuit may pass through separate buses.

    Nodes of one bus stay together, unless they are `apart` and no transformer needs them together. `forced` are
    those for which that took a change to the circuit.
    """

    def __init__(self, tracing: Tracing, apart: Collection[Node]) -> None:
        self._supply, self.forced = tracing.supply, set[Node]()
        self._home = {node: ImportedBus({own.phase: node}, own.kv, own.depth) for node, own in self._supply.items()}
        self._feeds = [
            PhaseFeed(own.phase, own.by, self._home[own.parent], self._home[node], (own.parent, node))
            for node, own in self._supply.items()
            if own.parent is not None
        ]
        self._merged: dict[ImportedBus, ImportedBus] = {}
        for feed in self._feeds:
            feed.far.feeds.append(feed)
        terminals = [nodes for element in tracing.circuit.elements for nodes in element.terminals]
        for nodes in [*terminals, list(self._supply)]:
            self._gather(node for node in nodes if node in self._supply and node not in apart)
        for side in (side for bank in tracing.banks for side in bank.sides):
            self._gather(node for node in side.hot if node in self._supply)
        self._gather_siblings()
        self._align()
        self.all = list(dict.fromkeys(self.of(node) for node in self._supply))
        uses = Counter(name for bus in self.all for name in {node[0] for node in bus.own_nodes})
        self.parted = {name for name, count in uses.items() if count > 1}
        self.jumpers = [feed for feed in self._feeds if feed.by is None]
        self._ends = {
            (feed.by, node): self._now(bus)
            for feed in self._feeds
            for node, bus in zip(feed.nodes or (), (feed.near, feed.far), strict=False)
        }
        for feed in self.jumpers:
            feed.near, feed.far = self._now(feed.near), self._now(feed.far)
        self._share_levels(tracing.circuit.series)

    def _now(self, bus: ImportedBus) -> ImportedBus:
        while bus in self._merged:
            bus = self._merged[bus]
        return bus

    def of(self, node: Node, at: DssSeries | Bank | None = None) -> ImportedBus:
        """A node's bus, or where this element has its end for that node."""
        return self._ends.get((at, node)) or self.of(node) if at else self._now(self._home[node])

    def _merge(self, bus: ImportedBus, other: ImportedBus) -> bool:
        if other.nodes.keys() & bus.nodes.keys() or bus.kv != other.kv or self._state(bus) != self._state(other):
            return False
        bus.nodes, bus.depth, bus.feeds = bus.nodes | other.nodes, max(bus.depth, other.depth), bus.feeds + other.feeds
        self._merged[other] = bus
        return True

    def _state(self, bus: ImportedBus) -> int:
        return self._supply[bus.own_nodes[0]].state

    def _gather(self, nodes: Iterable[Node]) -> None:
        by_name: dict[str, list[ImportedBus]] = defaultdict(list)
        for node in nodes:
            known, bus = by_name[node[0]], self.of(node)
            if bus not in known and not any(self._merge(other, bus) for other in known):
                known.append(bus)

    def _parents(self, bus: ImportedBus) -> list[ImportedBus]:
        return list(dict.fromkeys(self._now(feed.near) for feed in bus.feeds))

    def _gather_siblings(self) -> None:
        """Nodes of one OpenDSS bus belong together if the same bus feeds them."""
        by_name: dict[str, list[Node]] = defaultdict(list)
        for node in self._supply:
            parents = self._parents(self.of(node))
            self._gather([*(own for own in by_name[node[0]] if self._parents(self.of(own)) == parents), node])
            by_name[node[0]].append(node)

    def _align(self) -> None:
        """Where phases reach a bus by separate ways, put those ways side by side, from their far end back."""
        waiting = [(-bus.depth, k, bus) for k, bus in enumerate(self._home.values()) if bus not in self._merged]
        heapq.heapify(waiting)
        ticket, most = len(self._home), 10 * len(self._home)
        while waiting and ticket < most:
            bus = self._now(heapq.heappop(waiting)[2])
            parents = sorted(self._parents(bus), key=lambda parent: (-parent.depth, len(parent.nodes)))
            for other in parents[1:]:
                bus.causes = bus.causes or frozenset(bus.own_nodes)
                parents[0].causes |= bus.causes
                if not self._merge(parents[0], other):
                    self._lead_through(parents[0], [feed for feed in bus.feeds if self._now(feed.near) is other])
                ticket += 1
                heapq.heappush(waiting, (-parents[0].depth, ticket, parents[0]))

    def _lead_through(self, host: ImportedBus, feeds: list[PhaseFeed]) -> None:
        """Let these phases pass `host` on their way, by a jumper. If it has them already, they start there."""
        for feed in feeds:
            near, far = self._now(feed.near), self._now(feed.far)
            if feed.phase in host.nodes:
                self.forced |= far.causes
                feed.near = host if host.kv == near.kv else near
                continue
            host.nodes[feed.phase] = None
            if host.kv == near.kv:
                jumper, feed.near = PhaseFeed(feed.phase, None, near, host), host
                host.feeds.append(jumper)
            else:
                jumper, feed.far = PhaseFeed(feed.phase, None, host, far), host
                far.feeds[far.feeds.index(feed)] = jumper
                host.feeds.append(feed)
            self._feeds.append(jumper)

    def _share_levels(self, series: Iterable[DssSeries]) -> None:
        """Two transformers may have suggested different voltages for buses that closed lines join."""
        graph = nx.Graph()
        for line in series:
            for near, far, on in zip(*line.terminals, line.conducts, strict=True):
                if on and near in self._supply and far in self._supply:
                    graph.add_edge(self.of(near, line), self.of(far, line))
        for part in nx.connected_components(graph):
            kv = min((bus.depth, bus.kv) for bus in part)[1]
            for bus in part:
                bus.kv = kv

    def names(self) -> list[str]:
        """The first bus of a name keeps it. Others add their nodes, and joined ones list their names."""
        result, taken = [], set()
        for bus in sorted(self.all, key=lambda bus: bus.own_nodes[0][1]):
            name = "+".join(dict.fromkeys(node[0] for node in bus.own_nodes))
            result.append((bus, name + "".join(f".{node[1]}" for node in bus.own_nodes) * (name in taken)))
            taken.add(name)
        return list(map(dict(result).__getitem__, self.all))
