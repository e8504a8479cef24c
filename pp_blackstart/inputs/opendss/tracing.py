"""Follow each conductor from the sources, and find its phase and voltage level."""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

from pp_blackstart.inputs.opendss.banks import Bank, BankSide, find_banks
from pp_blackstart.inputs.opendss.elements import EARTH, DssCircuit, DssSeries, DssTransformer, Node
from pp_blackstart.inputs.opendss.neutrals import Neutrals
from pp_blackstart.physics.flow import PHASORS

# A bus gets OpenDSS's base voltage if that is this close to what the transformers before it make: 11 kV windings feed
# 10 kV nets, but 208 V is not 240 V.
_SAME_LEVEL = 0.11


class Connectivity(IntEnum):
    """What lies between a node and the sources: nothing, something open that may close, or something disabled."""

    LIVE = 0
    OPEN = 1
    CUT = 2


@dataclass(frozen=True)
class NodeSupply:
    """How a node is reached: `by` which element, from the node `parent`. `floats` says that it has no earth."""

    phase: int
    kv: float
    state: Connectivity
    floats: bool = False
    depth: int = 0
    by: DssSeries | Bank | None = None
    parent: Node | None = None


class Tracing:
    """`supply` has the nodes that the net will hold, in the order in which they are reached.

    `folded` has those behind transformers that it cannot hold, and whether closed elements lead there from the first.
    """

    def __init__(self, circuit: DssCircuit) -> None:
        _join_ties(circuit)
        self.circuit, self.neutrals = circuit, Neutrals(circuit)
        self.banks = find_banks(circuit, self.neutrals)
        self.supply: dict[Node, NodeSupply] = {}
        self.folded: dict[Node, bool] = {}
        self._at: dict[Node, list[tuple[DssSeries | Bank, int]]] = defaultdict(list)
        for series in circuit.series:
            for end, nodes in enumerate(series.terminals):
                for node in dict.fromkeys(nodes):
                    self._at[node].append((series, end))
        for bank in self.banks:
            for end, side in enumerate(bank.sides):
                for node in {node for unit, k in side.windings for node in unit.terminals[k]}:
                    self._at[node].append((bank, end))
        self._start()
        for state in Connectivity:
            self._trace(state)
            self._fold(closed_only=True)
        self._fold(closed_only=False)

    def _level(self, node: Node, estimate: float) -> float:
        own = self.circuit.base_kv.get(node[0], 0)
        if own and not math.isclose(own, estimate, rel_tol=_SAME_LEVEL):
            self.circuit.remarks["base voltages that do not fit the transformers, whose own are taken"].append(node[0])
        return float(f"{own if math.isclose(own, estimate, rel_tol=_SAME_LEVEL) else estimate:.7g}")

    def _start(self) -> None:
        for source in self.circuit.sources:
            volts = [self.circuit.volts.get(node, 0) for node in source.terminals[0]]
            order = -1 if len(volts) == 3 and abs(PHASORS @ volts) > abs(PHASORS.conj() @ volts) else 1
            for k, (node, on) in enumerate(zip(source.terminals[0][:3], source.conducts, strict=False)):
                if on and node != EARTH:
                    # Three conductors are in the order of the phases, which a rotation of their numbers keeps.
                    first = source.terminals[0][0][1] - 1
                    phase = (order * k + (first if first in range(3) else 0)) % 3
                    self.supply.setdefault(node, NodeSupply(phase, self._level(node, source.kv), Connectivity.LIVE))

    def _trace(self, state: Connectivity) -> None:
        """An element with more phases goes first, so that a bus in a mesh gets all its phases from one side."""
        waiting: list[tuple[int, int, DssSeries | Bank, int]] = []
        ticket = itertools.count()

        def offer(nodes: list[Node]) -> None:
            for element, end in dict.fromkeys(item for node in nodes for item in self._at[node]):
                if count := len(self._reached(element, end, state)):
                    heapq.heappush(waiting, (-count, next(ticket), element, end))

        offer(list(self.supply))
        while waiting:
            found = self._reached(*heapq.heappop(waiting)[2:], state)
            self.supply |= found
            offer(list(found))

    def _reached(self, element: DssSeries | Bank, end: int, state: Connectivity) -> dict[Node, NodeSupply]:
        """The new nodes that an element supplies from this end."""
        found = {}
        for far, steps in self._across(element, end, state):
            # What is open adds no phase to a bus that is supplied without it.
            if all(
                node not in self.folded and (node not in self.supply or self.supply[node].state == state)
                for node in far
            ):
                for near, node, own in steps:
                    if node not in self.supply and node not in self.neutrals:
                        found[node] = replace(own, state=state, depth=own.depth + 1, by=element, parent=near)
        return found

    def _across(
        self, element: DssSeries | Bank, end: int, state: Connectivity
    ) -> Iterator[tuple[list[Node], list[tuple[Node, Node, NodeSupply]]]]:
        """For each other end its nodes, and each step there: from which node to which, and with what supply."""
        supply = self.supply
        if isinstance(element, DssSeries):
            may_close = element.enabled or element.is_switch
            passing = element.conducts | (state >= (Connectivity.OPEN if may_close else Connectivity.CUT))
            pairs = zip(element.terminals[end], element.terminals[1 - end], passing, strict=True)
            yield element.terminals[1 - end], [(a, b, supply[a]) for a, b, on in pairs if on and a in supply]
        elif self.holds(element, primary := element.sides[end]):
            for side in (side for side in element.sides if side is not primary):
                if state >= (
                    Connectivity.CUT if not element.enabled else Connectivity(not (primary.closed and side.closed))
                ):
                    yield side.hot, list(self._through(element, primary, side))

    def holds(self, bank: Bank, primary: BankSide) -> bool:
        """Whether a bank that is fed on this side can be a transformer of the net. A service is not kept as one."""
        live = [self.supply[node].phase for node in primary.hot if node in self.supply]
        if bank.by_phase or bank.is_pair:
            lowest = min(side.winding.kv for side in bank.sides)
            service = len(primary.hot) < 3 and lowest < min(1, 0.8 * primary.winding.kv)
            return not service and len(set(live)) == len(live) > bank.is_pair
        return bank.is_three_phase and len(set(live)) == 3

    def _through(self, bank: Bank, primary: BankSide, side: BankSide) -> Iterator[tuple[Node, Node, NodeSupply]]:
        supply, ratio = self.supply, side.kv / primary.kv
        if bank.by_phase or bank.is_pair:
            steps = [(near, far) for near, far in bank.limbs(primary, side) if near in supply]
            steps = [step for step in steps if bank.open_poles.isdisjoint(step)]
        else:
            known = {node: supply[node].phase for node in (*primary.hot, *side.hot) if node in supply}
            by_phase = {known[node]: node for node in primary.hot}
            phases = bank.phases_behind(primary, side, known) or ()
            steps = [(by_phase[phase], far) for phase, far in zip(phases, side.hot, strict=False)]
        for near, far in steps:
            own = supply[near]
            floats = (
                own.floats
                if bank.by_phase or bank.jumpers
                else not side.earthed or not (primary.earthed or primary.shape == "ring")
            )
            yield near, far, replace(own, kv=own.kv if ratio == 1 else self._level(far, own.kv * ratio), floats=floats)

    def _fold(self, closed_only: bool) -> None:
        waiting, held = [*self.supply, *self.folded], {supply.by for supply in self.supply.values()}
        for node in waiting:
            for element, end in self._at[node]:
                if isinstance(element, Bank):
                    passes = element not in held and (not closed_only or (element.enabled and element.closed))
                    onward = [far for unit in element.units if passes for far in self._induced(unit, closed_only)]
                else:
                    pairs = zip(element.terminals[end], element.terminals[1 - end], element.conducts, strict=True)
                    onward = [b for a, b, on in pairs if a == node and a in self.folded and (on or not closed_only)]
                for far in onward:
                    if far not in self.supply and far not in self.folded and far not in self.neutrals:
                        self.folded[far] = closed_only
                        waiting.append(far)

    def _induced(self, unit: DssTransformer, closed_only: bool) -> Iterator[Node]:
        """The nodes of all coils on each limb that has a coil under voltage."""
        windings = [own for k, own in enumerate(unit.windings) if unit.is_closed(k) or not closed_only]
        for coils in zip(*(winding.coils for winding in windings), strict=True):
            for coil in coils:
                hot = [node for node in coil if node not in self.neutrals]
                if hot and all(node in self.supply or node in self.folded for node in hot):
                    yield from (node for own in coils for node in own)


def _join_ties(circuit: DssCircuit) -> None:
    """An open tie is often written as a closed switch that ends on spare nodes of a bus, or on a bare bus "x_open"."""
    uses = Counter(node for element in circuit.elements for node in set(element.nodes))
    for line in (line for line in circuit.series if line.is_switch):
        for end in (1, 0):
            stub, other = line.terminals[end], line.terminals[1 - end]
            meant = [
                node if node == EARTH else (node[0].removesuffix("_open"), node[1] if node[1] <= 3 else beside[1])
                for node, beside in zip(stub, other, strict=True)
            ]
            moved = [(old, new) for old, new in zip(stub, meant, strict=True) if old != new]
            if (
                moved
                and all(uses[old] == 1 for old, _ in moved)
                and meant[0] != stub[0]
                and uses[meant[0]]
                and meant != other
            ):
                line.terminals[end], line.closed[end] = meant, False
                text = 'switches to spare nodes of a bus "x" or to a bare bus "x_open", taken for open ties to "x"'
                circuit.remarks[text].append(line.name)
                break
