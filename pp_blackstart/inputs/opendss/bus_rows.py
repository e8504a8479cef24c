"""Group the traced nodes into the net's buses, so that each bus gets all its phases from one other.

OpenDSS does not ask for that. One of its buses may hold several circuits, and the phases of one circuit may part and
meet again, as at regulators with buses of their own. So a bus of the net can be a part of an OpenDSS bus, or several
of them. Where two ways differ in length, a jumper evens them out: a line without impedance, on one phase.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import networkx as nx

from pp_blackstart.inputs.opendss.banks import Bank
from pp_blackstart.inputs.opendss.elements import DssNode, DssSeries
from pp_blackstart.inputs.opendss.tracing import Connectivity, Tracing

# A generous limit, so that the aligning of phases ends on any circuit.
_MOST_ALIGNMENTS_PER_NODE = 9


@dataclass(eq=False)
class ImportedBus:
    """A bus of the net.

    Attributes:
        nodes: The OpenDSS node of each of its phases, or None for a phase that only passes through on a jumper.
        kv: Its nominal voltage between phases.
        depth: The most elements that lie between one of its nodes and the source.
        feeds: How its phases reach it.
        aligned_for: The nodes, here or further out, whose phases come by separate ways and made it take part in
            aligning those.
        index: Its row in `net.bus`, once it has one.
    """

    nodes: dict[int, DssNode | None]
    kv: float
    depth: int
    feeds: list["PhaseFeed"] = field(default_factory=list)
    aligned_for: frozenset[DssNode] = frozenset()
    index: int = -1

    @property
    def dss_nodes(self) -> list[DssNode]:
        """Its OpenDSS nodes, sorted."""
        return sorted(node for node in self.nodes.values() if node is not None)


@dataclass(eq=False)
class PhaseFeed:
    """How one phase gets from a bus to the next.

    Attributes:
        phase: 0, 1 or 2 for a, b or c.
        element: What carries it, or None for a jumper.
        near: The bus that it comes from.
        far: The bus that it goes to.
        nodes: The element's near and far node. A jumper has none.
    """

    phase: int
    element: DssSeries | Bank | None
    near: ImportedBus
    far: ImportedBus
    nodes: tuple[DssNode, DssNode] | None = None


def find_buses(tracing: Tracing) -> "BusGrouping":
    """Return a grouping that changes the circuit as little as it can, and remark on where it differs from OpenDSS's.

    At first all nodes of an OpenDSS bus stay together. If that reroutes a phase, as where the conductors of a line are
    fed from opposite ends, the nodes that caused it and all behind them may go separate ways in the next try.
    """
    separate_nodes: set[DssNode] = set()
    buses = BusGrouping(tracing, separate_nodes)
    while not buses.rerouted_nodes <= separate_nodes:
        separate_nodes |= buses.rerouted_nodes
        for node, supply in tracing.supply.items():
            if supply.parent in separate_nodes:
                separate_nodes.add(node)
        buses = BusGrouping(tracing, separate_nodes)

    rerouted = sorted(node.bus for node in buses.rerouted_nodes)
    split = [node.bus for node in sorted(separate_nodes - buses.rerouted_nodes) if node.bus in buses.split_names]
    remarks = tracing.circuit.remarks
    remarks["buses whose phases come from different places, and are all fed from one"] += rerouted
    remarks["buses whose phases come from different places, and are parted; their coupling is left out"] += split
    return buses


class BusGrouping:
    """The net's buses, found by giving each node a bus and then merging them.

    The nodes of an OpenDSS bus are merged where they can be. The `separate_nodes` are merged only where a transformer
    needs them together, or where the same bus feeds them.

    Attributes:
        all: The buses, in the order in which their nodes were traced.
        jumpers: The feeds that are no element of the circuit.
        rerouted_nodes: The nodes for whose sake a phase is taken from another place than in the OpenDSS circuit.
        split_names: The names of the OpenDSS buses that became several buses.
    """

    def __init__(self, tracing: Tracing, separate_nodes: Collection[DssNode]) -> None:
        self._supply = tracing.supply
        self.rerouted_nodes: set[DssNode] = set()
        self._initial_buses = {
            node: ImportedBus({supply.phase: node}, supply.kv, supply.depth) for node, supply in self._supply.items()
        }
        self._merged_into: dict[ImportedBus, ImportedBus] = {}
        self._feeds = self._initial_feeds()

        self._merge_within_dss_buses(tracing, separate_nodes)
        self._merge_siblings()
        self._align_phases()

        self.all = list(dict.fromkeys(self.bus_of(node) for node in self._supply))
        buses_per_name = Counter(name for bus in self.all for name in {node.bus for node in bus.dss_nodes})
        self.split_names = {name for name, count in buses_per_name.items() if count > 1}
        self.jumpers = [feed for feed in self._feeds if feed.element is None]
        self._element_ends: dict[tuple[DssSeries | Bank | None, DssNode], ImportedBus] = {}
        for feed in self._feeds:
            feed.near, feed.far = self._current(feed.near), self._current(feed.far)
            if feed.nodes is not None:
                near_node, far_node = feed.nodes
                self._element_ends[feed.element, near_node] = feed.near
                self._element_ends[feed.element, far_node] = feed.far
        self._unify_voltage_levels(tracing.circuit.series)

    def bus_of(self, node: DssNode) -> ImportedBus:
        """Return the bus that holds a node."""
        return self._current(self._initial_buses[node])

    def end_of(self, element: DssSeries | Bank, node: DssNode) -> ImportedBus:
        """Return the bus where an element's conductor on this node ends, which aligning may have moved."""
        if (element, node) in self._element_ends:
            return self._element_ends[element, node]
        return self.bus_of(node)

    def names(self) -> list[str]:
        """Return the name of each bus in `all`.

        A bus that joins several OpenDSS buses is called "x+y". Of the parts of a split one, that with the lowest node
        keeps the name, and the others add their nodes, as in "x.4.5.6".
        """
        names: dict[ImportedBus, str] = {}
        taken = set()
        for bus in sorted(self.all, key=lambda bus: bus.dss_nodes[0].number):
            name = "+".join(dict.fromkeys(node.bus for node in bus.dss_nodes))
            numbers = "".join(f".{node.number}" for node in bus.dss_nodes)
            names[bus] = name + numbers if name in taken else name
            taken.add(name)
        return [names[bus] for bus in self.all]

    def _initial_feeds(self) -> list[PhaseFeed]:
        """Give the bus of each node the feed from its parent's, and return all those feeds."""
        feeds = []
        for node, supply in self._supply.items():
            if supply.parent is not None:
                near, far = self._initial_buses[supply.parent], self._initial_buses[node]
                feed = PhaseFeed(supply.phase, supply.element, near, far, nodes=(supply.parent, node))
                far.feeds.append(feed)
                feeds.append(feed)
        return feeds

    def _current(self, bus: ImportedBus) -> ImportedBus:
        """Return the bus that this one has become a part of, or itself."""
        while bus in self._merged_into:
            bus = self._merged_into[bus]
        return bus

    def _parents(self, bus: ImportedBus) -> list[ImportedBus]:
        return list(dict.fromkeys(self._current(feed.near) for feed in bus.feeds))

    def _connectivity(self, bus: ImportedBus) -> Connectivity:
        return self._supply[bus.dss_nodes[0]].connectivity

    def _try_merge(self, bus: ImportedBus, other: ImportedBus) -> bool:
        """Merge `other` into `bus` and return True, unless they share a phase or differ in level or connectivity."""
        share_a_phase = other.nodes.keys() & bus.nodes.keys()
        if share_a_phase or bus.kv != other.kv or self._connectivity(bus) != self._connectivity(other):
            return False
        bus.nodes = bus.nodes | other.nodes
        bus.depth = max(bus.depth, other.depth)
        bus.feeds = bus.feeds + other.feeds
        self._merged_into[other] = bus
        return True

    def _merge_by_name(self, nodes: Iterable[DssNode]) -> None:
        """Merge the buses of those of these nodes that are on the same OpenDSS bus, as far as they fit together."""
        buses_by_name: dict[str, list[ImportedBus]] = defaultdict(list)
        for node in nodes:
            namesakes, bus = buses_by_name[node.bus], self.bus_of(node)
            if bus in namesakes:
                continue
            for namesake in namesakes:
                if self._try_merge(namesake, bus):
                    break
            else:
                namesakes.append(bus)

    def _merge_within_dss_buses(self, tracing: Tracing, separate_nodes: Collection[DssNode]) -> None:
        """Merge the nodes of each OpenDSS bus. Those on one terminal go first, which keeps two circuits apart."""
        terminals = [nodes for element in tracing.circuit.elements for nodes in element.terminals]
        for nodes in [*terminals, list(self._supply)]:
            self._merge_by_name(node for node in nodes if node in self._supply and node not in separate_nodes)
        for bank in tracing.banks:
            for side in bank.sides:
                self._merge_by_name(node for node in side.phase_nodes if node in self._supply)

    def _merge_siblings(self) -> None:
        """Merge the nodes of an OpenDSS bus that the same buses feed."""
        earlier_nodes: dict[str, list[DssNode]] = defaultdict(list)
        for node in self._supply:
            parents = self._parents(self.bus_of(node))
            siblings = [other for other in earlier_nodes[node.bus] if self._parents(self.bus_of(other)) == parents]
            self._merge_by_name([*siblings, node])
            earlier_nodes[node.bus].append(node)

    def _align_phases(self) -> None:
        """Leave each bus with one parent, working from the deepest bus back to the sources.

        Where a bus has several, the deepest stays. Each other one is merged into it, or else has its phases led through
        it. That parent may then have several parents itself, so it is queued again.
        """
        buses = list(self._initial_buses.values())
        queue = [(-bus.depth, arrival, bus) for arrival, bus in enumerate(buses) if bus not in self._merged_into]
        heapq.heapify(queue)
        n_alignments = 0
        while queue and n_alignments < _MOST_ALIGNMENTS_PER_NODE * len(buses):
            _, _, bus = heapq.heappop(queue)
            bus = self._current(bus)
            parents = sorted(self._parents(bus), key=lambda parent: (-parent.depth, len(parent.nodes)))
            if len(parents) < 2:
                continue
            main_parent, *other_parents = parents
            for other in other_parents:
                if not bus.aligned_for:
                    bus.aligned_for = frozenset(bus.dss_nodes)
                main_parent.aligned_for |= bus.aligned_for
                if not self._try_merge(main_parent, other):
                    for feed in [feed for feed in bus.feeds if self._current(feed.near) is other]:
                        self._lead_through(main_parent, feed)
                n_alignments += 1
                heapq.heappush(queue, (-main_parent.depth, len(buses) + n_alignments, main_parent))

    def _lead_through(self, host: ImportedBus, feed: PhaseFeed) -> None:
        """Have a phase pass through `host` on its way, with the help of a jumper.

        If `host` has that phase already, the feed starts there instead, which changes the circuit.
        """
        near, far = self._current(feed.near), self._current(feed.far)
        if feed.phase in host.nodes:
            self.rerouted_nodes |= far.aligned_for
            feed.near = host if host.kv == near.kv else near
            return
        host.nodes[feed.phase] = None
        if host.kv == near.kv:
            # The way becomes: near, jumper, host, element, far.
            jumper = PhaseFeed(feed.phase, element=None, near=near, far=host)
            feed.near = host
            host.feeds.append(jumper)
        else:
            # A jumper cannot change the voltage, so the way becomes: near, element, host, jumper, far.
            jumper = PhaseFeed(feed.phase, element=None, near=host, far=far)
            feed.far = host
            far.feeds[far.feeds.index(feed)] = jumper
            host.feeds.append(feed)
        self._feeds.append(jumper)

    def _unify_voltage_levels(self, lines: Iterable[DssSeries]) -> None:
        """Give the buses that closed lines join the level of the one nearest a source.

        Two transformers that feed them may have suggested different ones.
        """
        graph = nx.Graph()
        for line in lines:
            for near, far, conducts in zip(*line.terminals, line.conducts, strict=True):
                if conducts and near in self._supply and far in self._supply:
                    graph.add_edge(self.end_of(line, near), self.end_of(line, far))
        for joined_buses in nx.connected_components(graph):
            _, kv = min((bus.depth, bus.kv) for bus in joined_buses)
            for bus in joined_buses:
                bus.kv = kv
