"""Group transformers into banks, and find how each side of a bank is connected.

A bank is one three-phase transformer, or all the smaller units between the same buses. A side is the windings that
it has on one bus.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from pp_blackstart.inputs.opendss.elements import (
    EARTH,
    DssCircuit,
    DssElement,
    DssNode,
    DssSeries,
    DssTransformer,
    DssWinding,
)
from pp_blackstart.inputs.opendss.linear_network import DssNetwork
from pp_blackstart.inputs.opendss.neutrals import Neutrals
from pp_blackstart.physics.flow import PHASORS

# Three voltages with a larger share of negative sequence are no three-phase system. A rule of thumb.
_MOST_UNBALANCE = 0.15
# Vector groups shift the phases in steps of 30 degrees. Up to half a step counts as no shift.
_MOST_UNSHIFTED_DEGREE = 15


@dataclass(eq=False)
class BankSide:
    """The windings that a bank has on one bus.

    Attributes:
        windings: Each as its transformer and its position there.
        shape: "star" if all coils meet in a star point, "ring" if they lie between three nodes as in a closed or open
            delta, "pair" if they lie between two phases, and else "other".
        phase_nodes: Its nodes without the star point. A side of "other" shape has none.
        earthed: Whether it is a star whose star point is earthed.
    """

    windings: list[tuple[DssTransformer, int]]
    shape: Literal["star", "ring", "pair", "other"]
    phase_nodes: list[DssNode]
    earthed: bool = False

    @property
    def closed(self) -> bool:
        """Whether any of its windings can carry current."""
        return any(unit.is_winding_closed(position) for unit, position in self.windings)

    @property
    def coil_kv(self) -> float:
        """The rated voltage across a coil of its first winding."""
        unit, position = self.windings[0]
        return unit.windings[position].kv

    @property
    def kv(self) -> float:
        """The rated voltage between phases."""
        return self.coil_kv * math.sqrt(3) if self.shape == "star" else self.coil_kv

    def windings_of(self, units: Sequence[DssTransformer]) -> list[DssWinding]:
        """Return the windings that these units have on this side."""
        return [unit.windings[position] for unit, position in self.windings if unit in units]


class _PhaseOrder(NamedTuple):
    """One way to name the phases of three nodes. Of several, the least is the best, so the criteria go by their weight.

    Attributes:
        n_conflicts: How many of the nodes are already known to have another phase.
        is_shifted: Whether the bank would shift the phases.
        is_renumbered: Whether the phases differ from the nodes' numbers.
        shift_degree: The size of the shift.
        phases: The phase of each node.
    """

    n_conflicts: int
    is_shifted: bool
    is_renumbered: bool
    shift_degree: float
    phases: list[int]


@dataclass(eq=False)
class Bank:
    """A three-phase transformer, or the smaller units between the same buses.

    Attributes:
        units: Its transformers, which are all enabled or all disabled, and all closed or all open.
        sides: Its windings by bus.
        neutrals: Those of the whole circuit.
        jumpers: The single-phase line, if any, that carries the common phase past an open-delta regulator.
    """

    units: list[DssTransformer]
    sides: list[BankSide]
    neutrals: Neutrals
    jumpers: list[DssSeries] = field(default_factory=list)

    @property
    def enabled(self) -> bool:
        """Whether it takes part in the snapshot."""
        return self.units[0].enabled

    @property
    def closed(self) -> bool:
        """Whether power can pass between at least two of its sides."""
        return _passes_power(self.units[0])

    @property
    def elements(self) -> list[DssElement]:
        """Its units and its jumpers."""
        return [*self.units, *self.jumpers]

    @property
    def is_per_phase(self) -> bool:
        """Whether each phase passes by itself: all sides are earthed stars, whose nodes match one to one."""
        if not all(side.shape == "star" and side.earthed for side in self.sides):
            return False
        first = self.sides[0]
        return all(
            len(set(self.matching_nodes(first, side))) == len(side.phase_nodes) == len(first.phase_nodes)
            for side in self.sides
        )

    @property
    def has_separate_units(self) -> bool:
        """Whether each phase passes by itself, and not in one three-phase transformer."""
        return self.is_per_phase and self.units[0].n_phases < 3

    @property
    def is_pair(self) -> bool:
        """Whether it lies between two phases on every side."""
        return all(side.shape == "pair" for side in self.sides)

    @property
    def is_three_phase(self) -> bool:
        """Whether every side has three phases."""
        return all(len(side.phase_nodes) == 3 for side in self.sides)

    @cached_property
    def open_poles(self) -> set[DssNode]:
        """The nodes at which a winding that is closed otherwise has an open conductor."""
        nodes: set[DssNode] = set()
        for side in self.sides:
            for unit, position in side.windings:
                if unit.is_winding_closed(position):
                    conductors = zip(unit.terminals[position], unit.closed[position], strict=True)
                    nodes.update(node for node, is_closed in conductors if not is_closed)
        return nodes

    def matching_nodes(self, first: BankSide, second: BankSide) -> Iterator[tuple[DssNode, DssNode]]:
        """Yield the pairs of phase nodes, one of each side, that are the same end of two coils on one limb."""
        for (unit, i), (other_unit, j) in itertools.product(first.windings, second.windings):
            if unit is not other_unit:
                continue
            for first_coil, second_coil in zip(unit.windings[i].coils, unit.windings[j].coils, strict=True):
                first_nodes = [node for node in first_coil if node in first.phase_nodes]
                second_nodes = [node for node in second_coil if node in second.phase_nodes]
                yield from zip(first_nodes, second_nodes, strict=False)

    def network(self, fixed_nodes: Sequence[DssNode]) -> DssNetwork:
        """Return the bank alone as a linear network, which is fed at these nodes."""
        return DssNetwork(self.elements, fixed_nodes, self.neutrals.is_reference, self.neutrals.earthings)

    def secondary_phases(
        self, primary: BankSide, secondary: BankSide, known_phases: Mapping[DssNode, int]
    ) -> list[int] | None:
        """Return the phases of the secondary's three nodes, or None if their voltages at no load are not three phases.

        `known_phases` has those of the primary's nodes, and of any of the secondary's that are supplied already.
        """
        network = self.network(primary.phase_nodes)
        primary_volts = PHASORS[[known_phases[node] for node in primary.phase_nodes]]
        volts = network.volts(network.solve(primary_volts), secondary.phase_nodes)
        orders = []
        for phases in map(list, itertools.permutations(range(3))):
            positive_sequence = volts @ PHASORS[phases].conj()
            negative_sequence = volts @ PHASORS[phases]
            if abs(negative_sequence) < _MOST_UNBALANCE * abs(positive_sequence):
                shift_degree = abs(np.angle(positive_sequence, deg=True))
                assigned = list(zip(secondary.phase_nodes, phases, strict=True))
                order = _PhaseOrder(
                    n_conflicts=sum(known_phases.get(node, phase) != phase for node, phase in assigned),
                    is_shifted=shift_degree > _MOST_UNSHIFTED_DEGREE,
                    is_renumbered=any(node.number != phase + 1 for node, phase in assigned),
                    shift_degree=shift_degree,
                    phases=phases,
                )
                orders.append(order)
        return min(orders).phases if orders else None


def find_banks(circuit: DssCircuit, neutrals: Neutrals) -> list[Bank]:
    """Return the circuit's banks. The lines that become their jumpers are taken out of `circuit.series`."""
    elements_per_node = circuit.elements_per_node()
    lines_between: dict[frozenset[str], list[DssSeries]] = defaultdict(list)
    for line in circuit.series:
        if line.conducts.all():
            lines_between[frozenset(node.bus for node in line.nodes if node != EARTH)].append(line)

    banks = []
    for units in _group_units(circuit.transformers):
        bank = Bank(units, _sides(units, neutrals, elements_per_node), neutrals)
        if bank.open_poles and not bank.is_per_phase:
            circuit.remarks["transformers with a single pole open, taken as closed"] += [unit.name for unit in units]
        bank.jumpers = _find_jumpers(bank, lines_between)
        banks.append(bank)

    jumpers = {line for bank in banks for line in bank.jumpers}
    circuit.series = [line for line in circuit.series if line not in jumpers]
    return banks


def _passes_power(unit: DssTransformer) -> bool:
    n_closed = sum(unit.is_winding_closed(position) for position in range(len(unit.windings)))
    return n_closed >= 2


def _bus_of(winding: DssWinding) -> str:
    """Return the name of a winding's bus, or "" if all its ends are earthed."""
    nodes = (node for coil in winding.coils for node in coil)
    return next((node.bus for node in nodes if node != EARTH), "")


def _group_units(transformers: Sequence[DssTransformer]) -> list[list[DssTransformer]]:
    """Return the units of each bank. A three-phase transformer, or one within a single bus, is a bank by itself."""
    groups: dict[object, list[DssTransformer]] = defaultdict(list)
    for unit in transformers:
        buses = frozenset(map(_bus_of, unit.windings))
        if unit.n_phases >= 3 or len(buses) == 1:
            groups[unit].append(unit)
        else:
            groups[buses, unit.enabled, _passes_power(unit)].append(unit)
    return list(groups.values())


def _sides(units: list[DssTransformer], neutrals: Neutrals, elements_per_node: Mapping[DssNode, int]) -> list[BankSide]:
    """Return one side for each bus of the units, or one for each winding if these are all on the same bus."""
    windings_by_side: dict[str | int, list[tuple[DssTransformer, int]]] = defaultdict(list)
    for unit in units:
        buses = [_bus_of(winding) for winding in unit.windings]
        for position, bus in enumerate(buses):
            key = bus if len(set(buses)) > 1 else position
            windings_by_side[key].append((unit, position))
    sides = [_side(windings, neutrals) for windings in windings_by_side.values()]
    # A buried tertiary leads nowhere, and acts only through the bank's admittances.
    outer_sides = [side for side in sides if len(side.phase_nodes) == 3 or not _is_buried(side, elements_per_node)]
    return outer_sides if len(outer_sides) > 1 else sides


def _is_buried(side: BankSide, elements_per_node: Mapping[DssNode, int]) -> bool:
    """Return whether nothing but the side's windings is connected to its nodes."""
    windings_per_node = Counter(
        node for unit, position in side.windings for node in set(unit.terminals[position]) - {EARTH}
    )
    return all(elements_per_node[node] <= count for node, count in windings_per_node.items())


def _side(windings: list[tuple[DssTransformer, int]], neutrals: Neutrals) -> BankSide:
    """Return the side that these windings form, with its shape."""
    coils = [coil for unit, position in windings for coil in unit.windings[position].coils]
    # The coils form a graph, in which all earthed nodes are one, and so are coils in parallel.
    edges = {frozenset(EARTH if neutrals.is_earthed(node) else node for node in coil) for coil in coils}
    degrees = Counter(node for edge in edges for node in edge)
    # Both ends of a single coil are common nodes, and may be neutrals. Sorting puts the earth first.
    common_nodes = sorted(node for node, degree in degrees.items() if degree == len(edges))
    # Where only one or two coils meet in a node that is no neutral, they lie between phases.
    star_point = next((node for node in common_nodes if node in neutrals or len(edges) == 3), None)

    has_shorted_coil = any(len(edge) == 1 for edge in edges)
    has_earthed_corner = star_point is None and EARTH in degrees
    if has_shorted_coil or has_earthed_corner:
        return BankSide(windings, "other", phase_nodes=[])
    nodes = dict.fromkeys(node for coil in coils for node in coil)
    phase_nodes = [node for node in nodes if node in degrees and node != star_point]
    if star_point is not None:
        return BankSide(windings, "star", phase_nodes, earthed=star_point == EARTH)
    if len(phase_nodes) == 2:
        return BankSide(windings, "pair", phase_nodes)
    if len(phase_nodes) == 3:
        return BankSide(windings, "ring", phase_nodes)
    return BankSide(windings, "other", phase_nodes=[])


def _find_jumpers(bank: Bank, lines_between: Mapping[frozenset[str], list[DssSeries]]) -> list[DssSeries]:
    """Return the first single-phase line that joins the sides of a working bank without star points, if any."""
    if not (bank.enabled and bank.closed and all(side.shape in ("ring", "pair") for side in bank.sides)):
        return []
    nodes = {node for side in bank.sides for node in side.phase_nodes}
    for line in lines_between.get(frozenset(node.bus for node in nodes), []):
        if line.n_phases == 1 and nodes.issuperset(line.nodes):
            return [line]
    return []
