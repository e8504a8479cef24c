"""Move what hangs behind service transformers to their primary side, as the currents through their windings go."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import networkx as nx
import numpy as np

from pp_blackstart.inputs.opendss.elements import Coil, DssElement, DssTransformer, Node
from pp_blackstart.inputs.opendss.linear_network import DssNetwork
from pp_blackstart.inputs.opendss.tracing import Tracing
from pp_blackstart.physics.flow import PHASORS

# A smaller share of a load on a primary conductor is an effect of the impedances, and is dropped.
_LEAST_SHARE = 2e-3
_DEAD_VOLTS = 50.0


class FoldedArea:
    """The elements behind one or more transformers that the net does not hold, and the nodes that feed them."""

    def __init__(self, elements: Sequence[DssElement], tracing: Tracing) -> None:
        self.elements, self._tracing, supply = elements, tracing, tracing.supply
        self.heads = [
            own for own in elements if isinstance(own, DssTransformer) and not supply.keys().isdisjoint(own.nodes)
        ]
        self.primaries = list(dict.fromkeys(node for unit in self.heads for node in unit.nodes if node in supply))
        self.volts = np.array([PHASORS[supply[n].phase] * supply[n].kv * 1000 / math.sqrt(3) for n in self.primaries])

    def _solved(self, elements: Sequence[DssElement], as_is: bool) -> tuple[DssNetwork, np.ndarray]:
        network = DssNetwork(elements, self.primaries, self._tracing.neutrals.is_earthed, as_is=as_is)
        return network, network.solve(self.volts)

    @cached_property
    def _as_is(self) -> tuple[DssNetwork, np.ndarray]:
        return self._solved([own for own in self.elements if own.enabled and getattr(own, "switched_on", True)], True)

    @cached_property
    def _all_closed(self) -> tuple[DssNetwork, np.ndarray]:
        return self._solved(self.elements, False)

    def no_load_mva(self) -> np.ndarray:
        """At each primary node: iron losses, magnetizing power and capacitors."""
        network, state = self._as_is
        return self.volts * network.supplied(state).conj() / 1e6

    def shares(self, coil: Coil, live: bool) -> dict[Node, complex]:
        """The part of a power drawn across the coil that each primary node supplies."""
        if len(self.primaries) == 1:
            return {self.primaries[0]: 1}
        network, state = self._as_is if live else self._all_closed
        amps = (1 / (np.subtract(*network.volts(state, coil)) or 1)).conjugate()
        powers = self.volts * network.supplied(network.solve(0, zip(coil, (amps, -amps), strict=True))).conj()
        kept = np.abs(powers) > _LEAST_SHARE * np.abs(powers).max()
        if not abs(total := powers[kept].sum()) > _LEAST_SHARE:
            return {self.primaries[0]: 1}
        return {node: power / total for node, power, own in zip(self.primaries, powers, kept, strict=True) if own}

    def extremes(self) -> tuple[float, float]:
        """Its highest voltage at no load in kV, and the least share of its own that a node has in the snapshot."""
        (network, state), tracing = self._as_is, self._tracing
        nodes = list({node for own in self.elements for node in own.nodes if tracing.folded.get(node)})
        idle = np.abs(network.volts(state, nodes))
        shares = [
            abs(tracing.circuit.volts.get(n, 0)) / own for n, own in zip(nodes, idle, strict=True) if own > _DEAD_VOLTS
        ]
        return float(idle.max(initial=0)) / 1000, min(shares, default=1.0)

    def ratings(self) -> Iterator[tuple[Node, float, float]]:
        """The MVA of the transformers in service on each primary node, with their reactance in percent."""
        for unit in (unit for unit in self.heads if unit.enabled):
            nodes = [node for node in dict.fromkeys(unit.nodes) if node in self._tracing.supply]
            yield from ((node, unit.windings[0].kva / 1000 / len(nodes), unit.x_percent) for node in nodes)


def find_areas(tracing: Tracing) -> dict[Node, FoldedArea]:
    """The area of each folded node that a transformer feeds."""
    circuit, folded, graph = tracing.circuit, tracing.folded, nx.Graph()
    jumpers = [line for bank in tracing.banks for line in bank.jumpers]
    inner = [own for own in (*circuit.series, *jumpers, *circuit.shunts) if tracing.supply.keys().isdisjoint(own.nodes)]
    elements = [element for element in (*circuit.transformers, *inner) if any(node in folded for node in element.nodes)]
    for element in elements:
        # A floating star point joins the units around it.
        own = [
            n for n in element.nodes if n in folded or (n in tracing.neutrals and not tracing.neutrals.is_earthed(n))
        ]
        graph.add_edges_from((element, node) for node in own)
    part_of = {item: k for k, part in enumerate(nx.connected_components(graph)) for item in part}
    members: dict[int, list[DssElement]] = defaultdict(list)
    for element in elements:
        members[part_of[element]].append(element)
    areas = {k: area for k, own in members.items() if (area := FoldedArea(own, tracing)).primaries}
    for area in areas.values():
        kv, lowest_pu = area.extremes()
        what = "service transformers" if kv < 1 else "transformers that a net cannot hold, with the feeder behind them"
        text = f"{what}, whose loads are moved to the primary; their drop, load losses and ratings are left out"
        circuit.remarks[text] += [unit.name + f" (down to {lowest_pu:.3f} pu)" * (kv >= 1) for unit in area.heads]
    return {node: areas[part_of[node]] for node in folded if part_of.get(node) in areas}
