"""Transformers that work together, and what they do as a whole."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pp_blackstart.inputs.opendss.elements import (
    EARTH,
    DssCircuit,
    DssElement,
    DssSeries,
    DssTransformer,
    DssWinding,
    Node,
)
from pp_blackstart.inputs.opendss.linear_network import DssNetwork
from pp_blackstart.inputs.opendss.neutrals import Neutrals
from pp_blackstart.physics.flow import PHASORS

# Three voltages with more negative sequence than this are no three-phase system.
_MOST_UNBALANCE = 0.15


@dataclass(eq=False)
class BankSide:
    """The windings on one bus, as a "star", a "ring" of three nodes, a "pair" of two, or something "other".

    `hot` are its nodes without the star point. `windings` are pairs of a transformer and its winding's position.
    """

    windings: list[tuple[DssTransformer, int]]
    shape: str
    hot: list[Node]
    earthed: bool

    @property
    def winding(self) -> DssWinding:
        unit, k = self.windings[0]
        return unit.windings[k]

    @property
    def closed(self) -> bool:
        return any(unit.is_closed(k) for unit, k in self.windings)

    @property
    def kv(self) -> float:
        """The rated voltage between phases."""
        return self.winding.kv * (math.sqrt(3) if self.shape == "star" else 1)


@dataclass(eq=False)
class Bank:
    """A three-phase transformer, or the smaller units between the same buses. `jumpers` pass a common phase."""

    units: list[DssTransformer]
    sides: list[BankSide]
    neutrals: Neutrals
    jumpers: list[DssSeries] = field(default_factory=list)

    @property
    def enabled(self) -> bool:
        return self.units[0].enabled

    @property
    def closed(self) -> bool:
        return _is_closed(self.units[0])

    @property
    def elements(self) -> list[DssElement]:
        return [*self.units, *self.jumpers]

    @property
    def by_phase(self) -> bool:
        """Whether each conductor has a unit of its own from one earthed star to the others."""
        return all(side.shape == "star" and side.earthed for side in self.sides) and all(
            len(set(self.limbs(self.sides[0], side))) == len(side.hot) == len(self.sides[0].hot) for side in self.sides
        )

    @property
    def is_pair(self) -> bool:
        return all(side.shape == "pair" for side in self.sides)

    @property
    def is_three_phase(self) -> bool:
        return all(len(side.hot) == 3 for side in self.sides)

    @cached_property
    def open_poles(self) -> set[Node]:
        """The nodes at which a winding that is closed otherwise has an open conductor."""
        windings = [(unit, k) for side in self.sides for unit, k in side.windings if unit.is_closed(k)]
        return {
            node for unit, k in windings for node, on in zip(unit.terminals[k], unit.closed[k], strict=True) if not on
        }

    def limbs(self, first: BankSide, second: BankSide) -> Iterator[tuple[Node, Node]]:
        """The nodes on two sides that follow each other."""
        for (unit, i), (other, j) in itertools.product(first.windings, second.windings):
            for near, far in zip(unit.windings[i].coils, other.windings[j].coils, strict=True) if unit is other else ():
                yield from zip((n for n in near if n in first.hot), (n for n in far if n in second.hot), strict=False)

    def network(self, held: Sequence[Node]) -> DssNetwork:
        return DssNetwork(self.elements, held, self.neutrals.is_reference, self.neutrals.earthings)

    def phases_behind(self, primary: BankSide, side: BankSide, known: Mapping[Node, int]) -> list[int] | None:
        """The phases of a side's three nodes, from their voltages at no load. None if they are no three phases."""
        network = self.network(primary.hot)
        volts = network.volts(network.solve(PHASORS[[known[node] for node in primary.hot]]), side.hot)
        options = []
        for phases in itertools.permutations(range(3)):
            positive, negative = volts @ PHASORS[list(phases)].conj(), volts @ PHASORS[list(phases)]
            if abs(negative) < _MOST_UNBALANCE * abs(positive):
                degree, pairs = abs(np.angle(positive, deg=True)), list(zip(side.hot, phases, strict=True))
                unlike = sum(known.get(node, phase) != phase for node, phase in pairs)
                renumbered = any(node[1] != phase + 1 for node, phase in pairs)
                options.append((unlike, degree > 15, renumbered, degree, list(phases)))
        return min(options)[-1] if options else None


def _is_closed(unit: DssTransformer) -> bool:
    return sum(map(unit.is_closed, range(len(unit.windings)))) > 1


def _bus(winding: DssWinding) -> str:
    return next((node[0] for coil in winding.coils for node in coil if node != EARTH), "")


def find_banks(circuit: DssCircuit, neutrals: Neutrals) -> list[Bank]:
    """This takes the jumpers out of the circuit's series elements."""
    groups: dict[object, list[DssTransformer]] = defaultdict(list)
    for unit in circuit.transformers:
        buses = frozenset(map(_bus, unit.windings))
        groups[unit if unit.n_phases >= 3 or len(buses) == 1 else (buses, unit.enabled, _is_closed(unit))].append(unit)
    uses = Counter(node for element in circuit.elements for node in set(element.nodes))
    beside: dict[frozenset[str], list[DssSeries]] = defaultdict(list)
    for series in (series for series in circuit.series if series.conducts.all()):
        beside[frozenset(node[0] for node in series.nodes if node != EARTH)].append(series)
    banks = []
    for units in groups.values():
        by_bus: dict[object, list[tuple[DssTransformer, int]]] = defaultdict(list)
        for unit in units:
            apart = len(set(map(_bus, unit.windings))) > 1
            for k, winding in enumerate(unit.windings):
                by_bus[_bus(winding) if apart else k].append((unit, k))
        sides = [_side(own, neutrals) for own in by_bus.values()]
        # A buried tertiary leads nowhere, and acts only through the bank's admittances.
        kept = [side for side in sides if len(side.hot) == 3 or not _is_buried(side, uses)]
        banks.append(bank := Bank(units, kept if len(kept) > 1 else sides, neutrals))
        if bank.open_poles and not bank.by_phase:
            circuit.remarks["transformers with a single pole open, taken as closed"] += [unit.name for unit in units]
        if all(side.shape in ("ring", "pair") for side in bank.sides) and bank.enabled and bank.closed:
            ends = {node for side in bank.sides for node in side.hot}
            lines = beside[frozenset(node[0] for node in ends)]
            bank.jumpers = [line for line in lines if line.n_phases == 1 and ends.issuperset(line.nodes)][:1]
    jumpers = {line for bank in banks for line in bank.jumpers}
    circuit.series = [series for series in circuit.series if series not in jumpers]
    return banks


def _is_buried(side: BankSide, uses: Mapping[Node, int]) -> bool:
    own = Counter(node for unit, k in side.windings for node in set(unit.terminals[k]) - {EARTH})
    return all(uses[node] <= count for node, count in own.items())


def _side(windings: list[tuple[DssTransformer, int]], neutrals: Neutrals) -> BankSide:
    coils = [coil for unit, k in windings for coil in unit.windings[k].coils]
    edges = {frozenset(EARTH if neutrals.is_earthed(node) else node for node in coil) for coil in coils}
    uses = Counter(node for edge in edges for node in edge)
    # One or two coils on a node that is not earthed lie between phases.
    star = next((n for n, count in uses.items() if count == len(edges) and (n in neutrals or count == 3)), None)
    hot = [
        node
        for node in dict.fromkeys(node for coil in coils for node in coil)
        if node in uses and node != (star or EARTH)
    ]
    if any(len(edge) == 1 for edge in edges) or (star is None and EARTH in uses):
        return BankSide(windings, "other", [], False)
    if star is not None:
        return BankSide(windings, "star", hot, star == EARTH)
    shape = {2: "pair", 3: "ring"}.get(len(hot), "other")
    return BankSide(windings, shape, hot if shape != "other" else [], False)
