"""Follow each conductor from the sources, to find the phase and the voltage level of its nodes.

The search runs three times: through what is closed, then also through what is open, and then also through what is
disabled. It stops at transformers that a pandapower net cannot hold, such as single-phase service transformers. The
nodes behind those are "folded": the net gets no buses for them, and their loads move to the primary side.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

from pp_blackstart.inputs.opendss.banks import Bank, BankSide, find_banks
from pp_blackstart.inputs.opendss.elements import EARTH, DssCircuit, DssNode, DssSeries, DssTransformer
from pp_blackstart.inputs.opendss.neutrals import Neutrals
from pp_blackstart.physics.flow import PHASORS

# A bus gets OpenDSS's base voltage if that is within this share of what the transformers before it make. It is chosen
# so that 11 kV windings may feed 10 kV nets, but 208 V is not taken for 240 V.
_SAME_LEVEL_TOLERANCE = 0.11
# A service transformer steps down to low voltage, which ends at 1 kV.
LOW_VOLTAGE_KV = 1
# It also steps down to less than this share of its primary voltage, which a regulator does not. A rule of thumb.
_MOST_SERVICE_RATIO = 0.8


class Connectivity(IntEnum):
    """What lies between a node and the sources: nothing, something open that may close, or something disabled."""

    LIVE = 0
    OPEN = 1
    CUT = 2


@dataclass(frozen=True)
class NodeSupply:
    """How a node is supplied.

    Attributes:
        phase: 0, 1 or 2 for a, b or c.
        kv: Its nominal voltage between phases.
        connectivity: The worst obstacle on its way from a source.
        is_unearthed: Whether its system has no earth, as behind a delta winding.
        depth: How many elements lie between it and its source.
        element: The last of those, or None at a source.
        parent: The node before that element, or None at a source.
    """

    phase: int
    kv: float
    connectivity: Connectivity
    is_unearthed: bool = False
    depth: int = 0
    element: DssSeries | Bank | None = None
    parent: DssNode | None = None


class _Hop(NamedTuple):
    """One phase's way through an element. `supply` is that of `near`, with the voltage and earthing of `far`."""

    near: DssNode
    far: DssNode
    supply: NodeSupply


class Tracing:
    """The result of following a circuit's conductors from its sources.

    An "end" of an element is the position of a terminal of a series element, or of a side of a bank.

    Attributes:
        circuit: The circuit, with its ties joined, and without the lines that belong to banks.
        neutrals: Its neutral nodes.
        banks: Its transformers.
        supply: How each node that the net will hold is supplied, in the order in which they are reached.
        folded: For each node behind a transformer that the net cannot hold, whether closed elements lead to it from
            the nodes in `supply`.
    """

    def __init__(self, circuit: DssCircuit) -> None:
        _join_ties(circuit)
        self.circuit = circuit
        self.neutrals = Neutrals(circuit)
        self.banks = find_banks(circuit, self.neutrals)
        self.supply: dict[DssNode, NodeSupply] = {}
        self.folded: dict[DssNode, bool] = {}
        self._ends_at = self._ends_by_node()
        self._supply_source_nodes()
        for connectivity in Connectivity:
            self._trace(connectivity)
            self._fold(closed_only=True)
        self._fold(closed_only=False)

    def net_can_hold(self, bank: Bank, primary: BankSide) -> bool:
        """Return whether a bank that is fed on this side can be a transformer of the net. A service one cannot."""
        phases = [self.supply[node].phase for node in primary.phase_nodes if node in self.supply]
        n_phases = len(set(phases))
        if not (bank.is_per_phase or bank.is_pair):
            return bank.is_three_phase and n_phases == 3
        lowest_kv = min(side.coil_kv for side in bank.sides)
        service_kv = min(LOW_VOLTAGE_KV, _MOST_SERVICE_RATIO * primary.coil_kv)
        is_service = len(primary.phase_nodes) < 3 and lowest_kv < service_kv
        has_repeated_phase = n_phases < len(phases)
        least_phases = 2 if bank.is_pair else 1
        return not is_service and not has_repeated_phase and n_phases >= least_phases

    def _ends_by_node(self) -> dict[DssNode, list[tuple[DssSeries | Bank, int]]]:
        """Return, for each node, the series elements and banks on it, each with the end that is there."""
        ends: dict[DssNode, list[tuple[DssSeries | Bank, int]]] = defaultdict(list)
        for series in self.circuit.series:
            for end, nodes in enumerate(series.terminals):
                for node in dict.fromkeys(nodes):
                    ends[node].append((series, end))
        for bank in self.banks:
            for end, side in enumerate(bank.sides):
                for node in {node for unit, position in side.windings for node in unit.terminals[position]}:
                    ends[node].append((bank, end))
        return ends

    def _nominal_kv(self, node: DssNode, expected_kv: float) -> float:
        """Return the bus's base voltage if it fits what the source or the transformers make, and else the latter."""
        base_kv = self.circuit.base_kv.get(node.bus, 0)
        fits = math.isclose(base_kv, expected_kv, rel_tol=_SAME_LEVEL_TOLERANCE)
        if base_kv and not fits:
            self.circuit.remarks["base voltages that do not fit the transformers, whose own are taken"].append(node.bus)
        kv = base_kv if fits else expected_kv
        # Levels are compared for equality later, so the noise of the last digits is rounded off.
        return float(f"{kv:.7g}")

    def _supply_source_nodes(self) -> None:
        """Give each source's nodes their phases. The first has that of its number, and the others follow in turn."""
        for source in self.circuit.sources:
            nodes = source.terminals[0]
            volts = [self.circuit.volts.get(node, 0) for node in nodes]
            has_negative_sequence = len(volts) == 3 and abs(PHASORS @ volts) > abs(PHASORS.conj() @ volts)
            direction = -1 if has_negative_sequence else 1
            first_phase = nodes[0].number - 1 if 1 <= nodes[0].number <= 3 else 0
            for conductor, (node, conducts) in enumerate(zip(nodes[:3], source.conducts, strict=False)):
                if conducts and node != EARTH:
                    phase = (first_phase + direction * conductor) % 3
                    supply = NodeSupply(phase, self._nominal_kv(node, source.kv), Connectivity.LIVE)
                    self.supply.setdefault(node, supply)

    def _trace(self, connectivity: Connectivity) -> None:
        """Extend `supply` to all nodes that can be reached past obstacles no worse than `connectivity`.

        The element that supplies most new nodes goes first, so that a bus in a mesh gets all its phases from one side.
        """
        queue: list[tuple[int, int, DssSeries | Bank, int]] = []
        arrival = itertools.count()

        def enqueue_elements_at(nodes: list[DssNode]) -> None:
            ends = dict.fromkeys(element_end for node in nodes for element_end in self._ends_at[node])
            for element, end in ends:
                n_new_nodes = len(self._newly_supplied(element, end, connectivity))
                if n_new_nodes:
                    heapq.heappush(queue, (-n_new_nodes, next(arrival), element, end))

        enqueue_elements_at(list(self.supply))
        while queue:
            _, _, element, end = heapq.heappop(queue)
            new_supply = self._newly_supplied(element, end, connectivity)
            self.supply |= new_supply
            enqueue_elements_at(list(new_supply))

    def _newly_supplied(
        self, element: DssSeries | Bank, end: int, connectivity: Connectivity
    ) -> dict[DssNode, NodeSupply]:
        """Return the supply of the new nodes that an element reaches from this end."""
        new_supply = {}
        for far_nodes, hops in self._other_ends(element, end, connectivity):
            if any(self._was_reached_before(node, connectivity) for node in far_nodes):
                # What is open adds no phase to a bus that is supplied without it.
                continue
            for near, far, supply in hops:
                if far not in self.supply and far not in self.neutrals:
                    new_supply[far] = replace(
                        supply, connectivity=connectivity, depth=supply.depth + 1, element=element, parent=near
                    )
        return new_supply

    def _was_reached_before(self, node: DssNode, connectivity: Connectivity) -> bool:
        """Return whether an earlier run of the search has supplied or folded a node."""
        return node in self.folded or (node in self.supply and self.supply[node].connectivity != connectivity)

    def _other_ends(
        self, element: DssSeries | Bank, end: int, connectivity: Connectivity
    ) -> Iterator[tuple[list[DssNode], list[_Hop]]]:
        """Yield the nodes of each other end of an element, with the hops that lead there from this end."""
        if isinstance(element, DssSeries):
            yield element.terminals[1 - end], self._hops_along(element, end, connectivity)
            return
        primary = element.sides[end]
        if self.net_can_hold(element, primary):
            for side in element.sides:
                if side is not primary and _obstacle(element, primary, side) <= connectivity:
                    yield side.phase_nodes, self._hops_through(element, primary, side)

    def _hops_along(self, series: DssSeries, end: int, connectivity: Connectivity) -> list[_Hop]:
        """Return a hop for each supplied conductor that conducts, or whose obstacle this run of the search passes."""
        # A disabled switch is a way to write an open one.
        obstacle = Connectivity.OPEN if series.enabled or series.is_switch else Connectivity.CUT
        conductors = zip(series.terminals[end], series.terminals[1 - end], series.conducts, strict=True)
        return [
            _Hop(near, far, self.supply[near])
            for near, far, conducts in conductors
            if (conducts or obstacle <= connectivity) and near in self.supply
        ]

    def _hops_through(self, bank: Bank, primary: BankSide, secondary: BankSide) -> list[_Hop]:
        """Return a hop for each phase that passes a bank, with the secondary's voltage level and earthing."""
        ratio = secondary.kv / primary.kv
        hops = []
        for near, far in self._nodes_of_same_phase(bank, primary, secondary):
            supply = self.supply[near]
            if bank.is_per_phase or bank.jumpers:
                is_unearthed = supply.is_unearthed
            else:
                # An earthed star only holds its neutral if the primary can carry the zero-sequence current too.
                carries_zero_sequence = primary.earthed or primary.shape == "ring"
                is_unearthed = not (secondary.earthed and carries_zero_sequence)
            kv = supply.kv if ratio == 1 else self._nominal_kv(far, supply.kv * ratio)
            hops.append(_Hop(near, far, replace(supply, kv=kv, is_unearthed=is_unearthed)))
        return hops

    def _nodes_of_same_phase(self, bank: Bank, primary: BankSide, secondary: BankSide) -> list[tuple[DssNode, DssNode]]:
        """Return each supplied node of the primary with the node of the secondary that gets its phase."""
        if bank.is_per_phase or bank.is_pair:
            return [
                (near, far)
                for near, far in bank.matching_nodes(primary, secondary)
                if near in self.supply and bank.open_poles.isdisjoint((near, far))
            ]
        nodes = (*primary.phase_nodes, *secondary.phase_nodes)
        known_phases = {node: self.supply[node].phase for node in nodes if node in self.supply}
        primary_nodes = {known_phases[node]: node for node in primary.phase_nodes}
        phases = bank.secondary_phases(primary, secondary, known_phases)
        if phases is None:
            return []
        return [(primary_nodes[phase], far) for phase, far in zip(phases, secondary.phase_nodes, strict=False)]

    def _fold(self, *, closed_only: bool) -> None:
        """Extend `folded` through the banks that supply none of the net's nodes, and along the lines behind them."""
        supplying_elements = {supply.element for supply in self.supply.values()}
        # The list grows while it is gone through.
        queue = [*self.supply, *self.folded]
        for node in queue:
            for element, end in self._ends_at[node]:
                if isinstance(element, DssSeries):
                    far_nodes = self._folded_along(element, end, node, closed_only)
                elif element not in supplying_elements:
                    far_nodes = self._folded_through(element, closed_only)
                else:
                    continue
                for far in far_nodes:
                    if far not in self.supply and far not in self.folded and far not in self.neutrals:
                        self.folded[far] = closed_only
                        queue.append(far)

    def _folded_along(self, series: DssSeries, end: int, node: DssNode, closed_only: bool) -> list[DssNode]:
        """Return the far ends of the conductors that start at this node, if it is a folded one."""
        if node not in self.folded:
            return []
        conductors = zip(series.terminals[end], series.terminals[1 - end], series.conducts, strict=True)
        return [far for near, far, conducts in conductors if near == node and (conducts or not closed_only)]

    def _folded_through(self, bank: Bank, closed_only: bool) -> list[DssNode]:
        """Return the nodes in which a bank's units induce a voltage."""
        if closed_only and not (bank.enabled and bank.closed):
            return []
        return [node for unit in bank.units for node in self._induced_nodes(unit, closed_only)]

    def _induced_nodes(self, unit: DssTransformer, closed_only: bool) -> Iterator[DssNode]:
        """Yield the nodes of all coils on each limb of the core that has a coil under voltage."""
        windings = [winding for k, winding in enumerate(unit.windings) if unit.is_winding_closed(k) or not closed_only]
        for coils_of_limb in zip(*(winding.coils for winding in windings), strict=True):
            for coil in coils_of_limb:
                phase_nodes = [node for node in coil if node not in self.neutrals]
                if phase_nodes and all(node in self.supply or node in self.folded for node in phase_nodes):
                    yield from itertools.chain.from_iterable(coils_of_limb)


def _obstacle(bank: Bank, primary: BankSide, secondary: BankSide) -> Connectivity:
    """Return what lies between two sides of a bank."""
    if not bank.enabled:
        return Connectivity.CUT
    return Connectivity.LIVE if primary.closed and secondary.closed else Connectivity.OPEN


def _join_ties(circuit: DssCircuit) -> None:
    """Connect each switch that stands for an open tie to the bus that is meant, and open it there.

    Models often write an open tie as a closed switch that ends on spare nodes of a bus "x", or on a bus "x_open" that
    has nothing else.
    """
    elements_per_node = circuit.elements_per_node()
    for switch in (series for series in circuit.series if series.is_switch):
        for end in (1, 0):
            written, opposite = switch.terminals[end], switch.terminals[1 - end]
            meant = [_meant_node(node, other) for node, other in zip(written, opposite, strict=True)]
            replaced = [old for old, new in zip(written, meant, strict=True) if old != new]
            is_dead_end = written[0] != meant[0] and all(elements_per_node[node] == 1 for node in replaced)
            if is_dead_end and elements_per_node[meant[0]] > 0 and meant != opposite:
                switch.terminals[end] = meant
                switch.closed[end] = False
                remark = 'switches to spare nodes of a bus "x" or to a bare bus "x_open", taken for open ties to "x"'
                circuit.remarks[remark].append(switch.name)
                break


def _meant_node(node: DssNode, opposite: DssNode) -> DssNode:
    """Return the node that a tie's end would stand for. A spare one gets the number at the conductor's other end."""
    if node == EARTH:
        return node
    number = node.number if node.number <= 3 else opposite.number
    return DssNode(node.bus.removesuffix("_open"), number)
