"""Find the nodes that are neutrals, and how well each is earthed.

OpenDSS does not mark them: a neutral is a node like any other. Here it is the earth, a star point, a node with an
earthing, or any node near earth potential that conductors join to one of these.
"""

import math
from collections import Counter, defaultdict

import networkx as nx

from pp_blackstart.inputs.opendss.elements import EARTH, Coil, DssCircuit, DssElement, DssNode

# These thresholds are rules of thumb. A star point with less admittance to earth than this floats.
_LEAST_SIEMENS = 1e-3
# A node is near earth potential if the snapshot has it below this voltage, or below this share of its bus's highest.
_NEAR_EARTH_VOLTS = 50.0
_NEAR_EARTH_SHARE = 0.3


class Neutrals:
    """The neutral nodes of a circuit. `node in neutrals` says whether a node is one.

    Attributes:
        earthings: For each node that reactors or resistors join to earth, their admittance in siemens.
        conductor_of_bus: For each bus that a neutral conductor reaches, that conductor's node.
    """

    def __init__(self, circuit: DssCircuit) -> None:
        self._circuit = circuit
        self._highest_volts: dict[str, float] = defaultdict(float)
        for node, volts in circuit.volts.items():
            self._highest_volts[node.bus] = max(self._highest_volts[node.bus], abs(volts))

        self.earthings = self._find_earthings()
        # This also gets the earthings that are part of a transformer or a load.
        self._siemens_to_earth: dict[DssNode, complex] = defaultdict(complex, self.earthings)
        star_points = {EARTH, *self.earthings, *self._star_points_of_single_phase_units()}
        for source in circuit.sources:
            star_points.update(source.terminals[1])
        for element in (*circuit.transformers, *circuit.injections):
            self._add_star_points(element, star_points)

        wires = self._neutral_wires(star_points)
        self._nodes = {node for part in nx.connected_components(wires) if part & star_points for node in part}
        self._reference_nodes = {node for node in self._nodes if node == EARTH or wires.degree(node)}
        # Of several on one bus, the lowest number comes last and stays.
        self.conductor_of_bus = {node.bus: node for node in sorted(self._reference_nodes, reverse=True)}

    def __contains__(self, node: DssNode) -> bool:
        return node in self._nodes

    def is_reference(self, node: DssNode) -> bool:
        """Return whether a node is the earth or on a neutral conductor. The net's voltages are counted from those."""
        return node in self._reference_nodes

    def is_earthed(self, node: DssNode) -> bool:
        """Return whether a node is the earth, is on a neutral conductor, or has an earthing itself."""
        return self.is_reference(node) or abs(self._siemens_to_earth.get(node, 0)) > _LEAST_SIEMENS

    def earthing_ohm(self, node: DssNode) -> complex:
        """Return the impedance of the earthing right at this node, which is infinite if it has none."""
        if node == EARTH:
            return 0j
        siemens = self._siemens_to_earth.get(node, 0)
        return 1 / siemens if siemens else complex(math.inf)

    def _is_near_earth(self, node: DssNode) -> bool:
        limit = max(_NEAR_EARTH_VOLTS, _NEAR_EARTH_SHARE * self._highest_volts[node.bus])
        return abs(self._circuit.volts.get(node, 0)) < limit

    def _find_earthings(self) -> dict[DssNode, complex]:
        """Return the admittance of the shunts, other than capacitors, that join one node near earth potential to it."""
        earthings: dict[DssNode, complex] = defaultdict(complex)
        for shunt in self._circuit.shunts:
            nodes = set(shunt.nodes) - {EARTH}
            if shunt.kind == "capacitor" or not shunt.conducts.all() or len(nodes) != 1:
                continue
            (node,) = nodes
            if self._is_near_earth(node):
                at_node = [other == node for other in shunt.nodes]
                earthings[node] += shunt.y[at_node][:, at_node].sum()
        return earthings

    def _add_star_points(self, element: DssElement, star_points: set[DssNode]) -> None:
        """Add the conductor after the phases of each terminal if it is a star point, and record its earthing.

        With three phases it always is one. With fewer it may be another phase, so it counts only if it is earthed.
        """
        n_conductors = len(element.terminals[0])
        if n_conductors != element.n_phases + 1:
            return
        for terminal, nodes in enumerate(element.terminals):
            last_node = nodes[-1]
            start, stop = terminal * n_conductors, (terminal + 1) * n_conductors
            # Within its terminal, the matrix row of a star point adds up to its admittance to earth.
            siemens = element.y[stop - 1, start:stop].sum()
            if abs(siemens) > _LEAST_SIEMENS and element.enabled and self._is_near_earth(last_node):
                self._siemens_to_earth[last_node] += siemens
                star_points.add(last_node)
            if element.n_phases == 3:
                star_points.add(last_node)

    def _star_points_of_single_phase_units(self) -> set[DssNode]:
        """Return the nodes near earth potential at which single-phase units from three other nodes meet."""
        coils: set[Coil] = set()
        for transformer in self._circuit.transformers:
            if transformer.n_phases == 1:
                coils.update(winding.coils[0] for winding in transformer.windings)
        for injection in self._circuit.injections:
            if injection.n_phases == 1:
                coils.add((injection.nodes[0], injection.nodes[-1]))
        coils_per_end = Counter(end for _, end in coils)
        return {node for node, count in coils_per_end.items() if count >= 3 and self._is_near_earth(node)}

    def _neutral_wires(self, star_points: set[DssNode]) -> nx.Graph:
        """Return the graph of the conductors that join star points and other nodes near earth potential."""
        wires = nx.Graph([ends for series in self._circuit.series for ends in zip(*series.terminals, strict=True)])
        wires.add_nodes_from(star_points)
        # A phase that is shorted to earth somewhere stays a phase.
        wires.remove_nodes_from([node for node in wires if node not in star_points and not self._is_near_earth(node)])
        return wires
