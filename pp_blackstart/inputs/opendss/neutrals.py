"""Which nodes are neutrals, and how well each is earthed."""

import math
from collections import Counter, defaultdict

import networkx as nx

from pp_blackstart.inputs.opendss.elements import EARTH, DssCircuit, Node

# A star point with less than this to earth floats.
_LEAST_SIEMENS = 1e-3
# A single-phase reactor is an earthing if its node is below this voltage, or below this share of its bus's highest.
_NEAR_EARTH_VOLTS, _NEAR_EARTH_SHARE = 50.0, 0.3


class Neutrals:
    """A neutral is whatever conductors join to the earth, to an earthing, or to a star point.

    `earthings` has the admittance of the reactors and resistors from each to earth, and `of_bus` the node of each
    bus's neutral conductor.
    """

    def __init__(self, circuit: DssCircuit) -> None:
        self.earthings: dict[Node, complex] = defaultdict(complex)
        self._siemens: dict[Node, complex] = defaultdict(complex)
        highest: dict[str, float] = defaultdict(float)
        for (bus, _), volts in circuit.volts.items():
            highest[bus] = max(highest[bus], abs(volts))

        def near_earth(node: Node) -> bool:
            return abs(circuit.volts.get(node, 0)) < max(_NEAR_EARTH_VOLTS, _NEAR_EARTH_SHARE * highest[node[0]])

        for shunt in circuit.shunts:
            ends = set(shunt.nodes) - {EARTH}
            if shunt.kind != "capacitor" and shunt.conducts.all() and len(ends) == 1 and near_earth(*ends):
                own = [node != EARTH for node in shunt.nodes]
                self.earthings[ends.pop()] += shunt.y[own][:, own].sum()
        self._siemens.update(self.earthings)
        stars = {EARTH, *self.earthings, *(node for source in circuit.sources for node in source.terminals[1])}
        for element in (*circuit.transformers, *circuit.units):
            size = len(element.terminals[0])
            for k, nodes in enumerate(element.terminals if size == element.n_phases + 1 else ()):
                # The row of a star point adds up to its own earthing.
                own = element.y[(k + 1) * size - 1, k * size : (k + 1) * size].sum()
                if abs(own) > _LEAST_SIEMENS and element.enabled and near_earth(nodes[-1]):
                    self._siemens[nodes[-1]] += own
                    stars.add(nodes[-1])
                if element.n_phases == 3:
                    stars.add(nodes[-1])
        # Single-phase units from three nodes of a bus to a fourth have their star point there.
        coils = {w.coils[0] for unit in circuit.transformers if unit.n_phases == 1 for w in unit.windings}
        coils |= {(unit.nodes[0], unit.nodes[-1]) for unit in circuit.units if unit.n_phases == 1}
        stars |= {node for node, count in Counter(far for _, far in coils).items() if count >= 3 and near_earth(node)}
        wires = nx.Graph([pair for series in circuit.series for pair in zip(*series.terminals, strict=True)])
        wires.add_nodes_from(stars)
        # A phase that is shorted to earth somewhere stays a phase.
        wires.remove_nodes_from([node for node in wires if node not in stars and not near_earth(node)])
        self._nodes = {node for part in nx.connected_components(wires) if part & stars for node in part}
        self._wired = {node for node in self._nodes if node == EARTH or wires.degree(node)}
        self.of_bus = {node[0]: node for node in sorted(self._wired, reverse=True)}

    def __contains__(self, node: Node) -> bool:
        return node in self._nodes

    def is_reference(self, node: Node) -> bool:
        """Whether it is the earth or on a neutral conductor. The net's voltages are counted from those."""
        return node in self._wired

    def is_earthed(self, node: Node) -> bool:
        return node in self._wired or abs(self._siemens.get(node, 0)) > _LEAST_SIEMENS

    def earth_ohm(self, node: Node) -> complex:
        """Of the earthing right at this node."""
        siemens = self._siemens.get(node, 0)
        return 0j if node == EARTH else 1 / siemens if siemens else complex(math.inf)
