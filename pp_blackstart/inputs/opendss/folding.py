"""Move what lies behind the transformers that the net cannot hold to their primary side.

Most of these are service transformers. The elements behind them are solved as a small linear network, which shows
what share of each load comes from which primary conductor.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from pp_blackstart.inputs.opendss.elements import Coil, DssElement, DssNode, DssShunt, DssTransformer
from pp_blackstart.inputs.opendss.linear_network import DssNetwork
from pp_blackstart.inputs.opendss.tracing import LOW_VOLTAGE_KV, Tracing
from pp_blackstart.physics.flow import PHASORS

# These thresholds are rules of thumb. A smaller share of a load on a primary conductor is only an effect of the
# impedances, and is dropped.
_LEAST_SHARE = 2e-3
# A node with a lower voltage at no load is dead.
_DEAD_VOLTS = 50.0


class ServiceRating(NamedTuple):
    """What one folded transformer adds to one of its primary nodes: a part of its rating, with its reactance."""

    node: DssNode
    mva: float
    x_percent: float


class FoldedArea:
    """One or more transformers that the net does not hold, and the connected elements behind them.

    Attributes:
        elements: Its transformers, lines and shunts, without the loads and generators.
        feeding_transformers: Those of its transformers that are connected to the net.
        primary_nodes: The net's nodes that they are connected to.
        primary_volts: The nominal phasor of each of these: (primary nodes,).
    """

    def __init__(self, elements: Sequence[DssElement], tracing: Tracing) -> None:
        self.elements = elements
        self._tracing = tracing
        supply = tracing.supply
        self.feeding_transformers = [
            element
            for element in elements
            if isinstance(element, DssTransformer) and any(node in supply for node in element.nodes)
        ]
        nodes = dict.fromkeys(node for unit in self.feeding_transformers for node in unit.nodes)
        self.primary_nodes = [node for node in nodes if node in supply]
        self.primary_volts = np.array(
            [PHASORS[supply[node].phase] * supply[node].kv * 1000 / math.sqrt(3) for node in self.primary_nodes]
        )

    @cached_property
    def _as_switched(self) -> tuple[DssNetwork, np.ndarray]:
        """The network as it is switched in the snapshot, and its solution at no load."""
        return self._solve_at_no_load([element for element in self.elements if _is_on(element)], keep_open=True)

    @cached_property
    def _all_closed(self) -> tuple[DssNetwork, np.ndarray]:
        """The network with everything enabled and closed, and its solution at no load."""
        return self._solve_at_no_load(self.elements, keep_open=False)

    def _solve_at_no_load(self, elements: Sequence[DssElement], *, keep_open: bool) -> tuple[DssNetwork, np.ndarray]:
        network = DssNetwork(elements, self.primary_nodes, self._tracing.neutrals.is_earthed, keep_open=keep_open)
        return network, network.solve(self.primary_volts)

    def no_load_mva(self) -> np.ndarray:
        """Return the complex power of the iron losses, the magnetizing and the capacitors at each primary node."""
        network, no_load = self._as_switched
        return self.primary_volts * network.supplied_amps(no_load).conj() / 1e6

    def primary_shares(self, coil: Coil, *, is_live: bool) -> dict[DssNode, complex]:
        """Return the share that each primary node supplies of a power drawn across the coil. The shares sum to 1.

        A coil that is not live gets the shares that it would have with everything closed.
        """
        all_on_first_node: dict[DssNode, complex] = {self.primary_nodes[0]: 1}
        if len(self.primary_nodes) == 1:
            return all_on_first_node
        network, no_load = self._as_switched if is_live else self._all_closed
        start, end = coil
        start_volts, end_volts = network.volts(no_load, coil)
        # This current draws 1 VA. Across a coil without voltage, any current will do.
        amps = (1 / (start_volts - end_volts or 1)).conjugate()
        response = network.solve(fixed_volts=0, drawn_amps=[(start, amps), (end, -amps)])
        powers = self.primary_volts * network.supplied_amps(response).conj()
        significant = np.abs(powers) > _LEAST_SHARE * np.abs(powers).max()
        total = powers[significant].sum()
        if not abs(total) > _LEAST_SHARE:
            return all_on_first_node
        return {node: powers[k] / total for k, node in enumerate(self.primary_nodes) if significant[k]}

    def voltage_extremes(self) -> tuple[float, float]:
        """Return its highest voltage at no load in kV, and its lowest voltage in the snapshot in per unit.

        The base of the latter is each node's voltage at no load.
        """
        network, no_load = self._as_switched
        folded, snapshot_volts = self._tracing.folded, self._tracing.circuit.volts
        all_nodes = {node for element in self.elements for node in element.nodes}
        live_nodes = [node for node in all_nodes if folded.get(node)]
        no_load_volts = np.abs(network.volts(no_load, live_nodes))
        snapshot_pu = [
            abs(snapshot_volts.get(node, 0)) / volts
            for node, volts in zip(live_nodes, no_load_volts, strict=True)
            if volts > _DEAD_VOLTS
        ]
        return float(no_load_volts.max(initial=0)) / 1000, min(snapshot_pu, default=1.0)

    def ratings(self) -> list[ServiceRating]:
        """Return the rating of each feeding transformer that is enabled, shared equally among its primary nodes."""
        ratings = []
        for unit in self.feeding_transformers:
            if unit.enabled:
                nodes = [node for node in dict.fromkeys(unit.nodes) if node in self._tracing.supply]
                mva_per_node = unit.windings[0].kva / 1000 / len(nodes)
                ratings += [ServiceRating(node, mva_per_node, unit.x_percent) for node in nodes]
        return ratings


def find_areas(tracing: Tracing) -> dict[DssNode, FoldedArea]:
    """Return the area of each folded node that a transformer feeds, and remark on those transformers."""
    elements = _folded_elements(tracing)
    graph = nx.Graph()
    for element in elements:
        graph.add_edges_from((element, node) for node in element.nodes if _joins_elements(node, tracing))
    component_of = {member: k for k, component in enumerate(nx.connected_components(graph)) for member in component}
    elements_by_component: dict[int, list[DssElement]] = defaultdict(list)
    for element in elements:
        elements_by_component[component_of[element]].append(element)

    areas = {}
    for component, members in elements_by_component.items():
        area = FoldedArea(members, tracing)
        if area.primary_nodes:
            areas[component] = area
            _remark_on(area, tracing.circuit.remarks)
    return {node: areas[component_of[node]] for node in tracing.folded if component_of.get(node) in areas}


def _is_on(element: DssElement) -> bool:
    is_switched_off = isinstance(element, DssShunt) and not element.switched_on
    return element.enabled and not is_switched_off


def _folded_elements(tracing: Tracing) -> list[DssElement]:
    """Return the transformers that touch a folded node, and the lines and shunts that touch one but not the net."""
    circuit = tracing.circuit
    jumpers = [line for bank in tracing.banks for line in bank.jumpers]
    lines_and_shunts = (*circuit.series, *jumpers, *circuit.shunts)
    off_the_net = [element for element in lines_and_shunts if tracing.supply.keys().isdisjoint(element.nodes)]
    candidates = (*circuit.transformers, *off_the_net)
    return [element for element in candidates if any(node in tracing.folded for node in element.nodes)]


def _joins_elements(node: DssNode, tracing: Tracing) -> bool:
    """Return whether the elements on a node belong to one area. A floating star point joins the units around it."""
    return node in tracing.folded or (node in tracing.neutrals and not tracing.neutrals.is_earthed(node))


def _remark_on(area: FoldedArea, remarks: dict[str, list[str]]) -> None:
    """Tell the user what is lost by folding. Above low voltage that may be much, so the lowest voltage is named."""
    highest_kv, lowest_pu = area.voltage_extremes()
    subject = "transformers that a net cannot hold, with the feeder behind them"
    detail = f" (down to {lowest_pu:.3f} pu)"
    if highest_kv < LOW_VOLTAGE_KV:
        subject, detail = "service transformers", ""
    remark = f"{subject}, whose loads are moved to the primary; their drop, load losses and ratings are left out"
    remarks[remark] += [unit.name + detail for unit in area.feeding_transformers]
