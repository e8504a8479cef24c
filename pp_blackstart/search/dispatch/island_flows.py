"""The lossless power flow of each island, as a linear function of the inputs of a step.

The inputs of a step are one vector with all that is drawn, given and set in it. `IslandFlows` names its slices.

An island's state is one vector too, whose entries are called cells. It has six powers for each branch (P on the phases
a, b and c, and then Q), six for the island's reference, and three squared voltages for each bus. The reference is the
slack bus: its voltage is an input, and it supplies whatever the other inputs leave over.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_blackstart.search.dispatch.limit_values import Monitored
from pp_blackstart.search.walk.circuit import Circuits
from pp_blackstart.search.walk.items import rows_of
from pp_blackstart.study.design import Design
from pp_blackstart.study.solution.schedule import Switching

_NO_BUS = -1
_NO_LINK = -1
_IDENTITY = np.eye(6)
# A generous bound on the squared voltage at a regulator's inlet, which is about 1.18 pu.
_MOST_SQUARED_VOLTAGE = 1.4


class NetworkState(NamedTuple):
    """The voltages and flows of some monitored elements.

    Attributes:
        squared: The squared voltages in per unit, as (buses, phases, steps).
        flows: P on each phase and then Q, in MW and Mvar, as (branches, 2 * phases, steps).
    """

    squared: np.ndarray
    flows: np.ndarray


class _IslandKey(NamedTuple):
    """All that an island's power flow depends on.

    Attributes:
        reference: The slack bus, or `_NO_BUS` if no bus can serve as one.
        source_buses: For each source of the design its bus if it runs in this island, and else `_NO_BUS`.
    """

    segments: tuple[int, ...]
    links: tuple[int, ...]
    reference: int
    source_buses: tuple[int, ...]


class IslandFlows:
    """The power flows of one feeder's islands. Those that were used lately are cached.

    Attributes:
        parts: The slice of the inputs with each part's multiplier.
        stores: The slice with each store's power.
        voltages: The slice with three entries for each segment, which count if the reference lies in it: the squared
            voltage of the reference, and what its phases b and c have on top.
        boosts: The slice with what each regulator adds to the squared voltage.
        first_output: The position from which the inputs have six powers for each source.
        most_boost: For each regulator, a bound on the size of its boost at any voltage.
        branch_segments: The segment of each branch, and after those of each grid's infeed as `Monitored` numbers them.
        all_elements: All buses and branches.
        watched: The elements at which a limit has been broken in any program. Few limits ever bind, so these are few.
    """

    def __init__(self, circuits: Circuits, *, one_phase: bool) -> None:
        self.circuits = circuits
        feeder, items = circuits.feeder, circuits.items
        self._feeder = feeder
        self._topology = items.study.topology
        self.parts = slice(0, len(items.item_of_part))
        self.stores = slice(self.parts.stop, self.parts.stop + len(feeder.stores))
        self.voltages = slice(self.stores.stop, self.stores.stop + 3 * len(feeder.segments))
        self.boosts = slice(self.voltages.stop, self.voltages.stop + len(feeder.regulators))
        self.first_output = self.boosts.stop
        boost_shares = [tap.boost_range for _, tap in feeder.regulators]
        self.most_boost = _MOST_SQUARED_VOLTAGE * np.abs(boost_shares).reshape(-1, 2).max(axis=1)

        self.branch_segments = np.append(self._topology.branch_segments, np.arange(len(feeder.segments)))
        self.all_elements = Monitored(np.arange(len(feeder.buses)), np.arange(len(self.branch_segments)), n_phases=3)
        self.watched = Monitored(np.zeros(0, int), np.zeros(0, int), n_phases=1 if one_phase else 3)
        self._island = lru_cache(circuits.cache_size)(partial(IslandFlow, self))

    def islands_of(self, design: Design, switching: Switching, labels: np.ndarray) -> dict["IslandFlow", list[int]]:
        """Return each island of a switching sequence, with the steps in which it exists.

        `labels` has each segment's island in each step, by the links that carry power.
        """
        return {self._island(key): steps for key, steps in self._steps_by_island(design, switching, labels).items()}

    def can_flow(self, design: Design, switching: Switching) -> bool:
        """Return whether each island has a reference, so that its power flow can be solved."""
        if not any(link.can_feed[0] and link.branch.shift_degree is not None for link in self._feeder.links):
            # No transformer that blocks the zero sequence can be fed backward.
            return True
        labels = self._topology.island_labels(switching.carrying)
        return all(key.reference != _NO_BUS for key in self._steps_by_island(design, switching, labels))

    def _steps_by_island(self, design: Design, switching: Switching, labels: np.ndarray) -> dict[_IslandKey, list[int]]:
        live, carrying, running = switching.live, switching.carrying, switching.running
        steps: dict[_IslandKey, list[int]] = {}
        # Most steps repeat the statuses of another, and so its islands.
        islands_by_statuses: dict[bytes, list[_IslandKey]] = {}
        for t, statuses in enumerate(np.vstack([live, carrying, running]).T):
            code = statuses.tobytes()
            if code not in islands_by_statuses:
                islands_by_statuses[code] = [
                    self._key(design, labels[:, t] == label, carrying[:, t], running[:, t])
                    for label in np.unique(labels[live[:, t], t])
                ]
            for key in islands_by_statuses[code]:
                steps.setdefault(key, []).append(t)
        return steps

    def _key(self, design: Design, is_inside: np.ndarray, carrying: np.ndarray, running: np.ndarray) -> _IslandKey:
        """Return the key of the island that consists of the segments `is_inside`, from the statuses in one step."""
        feeder = self._feeder
        segments = tuple(np.flatnonzero(is_inside).tolist())
        links = tuple(link for link in np.flatnonzero(carrying).tolist() if is_inside[feeder.links[link].segments[0]])
        source_buses = tuple(
            battery.bus if runs and is_inside[feeder.bus_segments[battery.bus]] else _NO_BUS
            for battery, runs in zip(design.batteries, running, strict=True)
        )
        reference = self._reference(segments, links, source_bus=max(source_buses, default=_NO_BUS))
        return _IslandKey(segments, links, reference, source_buses)

    def _reference(self, segments: Sequence[int], links: Sequence[int], source_bus: int) -> int:
        """Return an island's reference: its grid's bus, else a source's, else a segment's root. It may have none."""
        roots = {segment: self._feeder.segments[segment].buses[0] for segment in segments}
        grid_buses = [root for segment, root in roots.items() if segment in self._topology.grid_segments]
        choices = grid_buses if grid_buses else [source_bus, *roots.values()]
        return next((bus for bus in choices if self._feeds_forward(bus, links)), _NO_BUS)

    def _feeds_forward(self, reference: int, links: Sequence[int]) -> bool:
        """Return whether a bus lies before all of its island's transformers that block the zero sequence.

        A reference has to. What enters such a transformer follows from what leaves it, but not the other way round.
        """
        feeder, topology = self._feeder, self._topology
        # The list grows by the bus at which each further segment is entered, with the link that leads there.
        entered = [(reference, _NO_LINK)]
        for bus, way_in in entered:
            if not np.array_equal(topology.to_root(bus), _IDENTITY):
                return False
            for link, side in topology.ports[feeder.bus_segments[bus]]:
                if link not in links or link == way_in:
                    continue
                branch = feeder.links[link].branch
                if side == 1 and branch.shift_degree is not None:
                    return False
                entered.append((branch.ends[1 - side], link))
        return True


class IslandFlow:
    """The power flow of one island.

    Attributes:
        circuit: Its factorized equations.
        reference_segment: The segment in which its reference lies.
        is_grid: Whether the reference is a grid.
        has_equal_phases: Whether the reference has one voltage on all phases, as a grid or a source does.
    """

    def __init__(self, flows: IslandFlows, key: _IslandKey) -> None:
        feeder = flows.circuits.feeder
        self._key = key
        self._parts = flows.parts
        self._all_elements = flows.all_elements
        self.circuit = circuit = flows.circuits.get(key.segments, key.links, (key.reference,))
        self.reference_segment = int(feeder.bus_segments[key.reference])
        self.is_grid = feeder.segments[self.reference_segment].is_grid
        self.has_equal_phases = self.is_grid or key.reference in key.source_buses
        self._branches = np.append(circuit.branches, len(feeder.branches) + self.reference_segment)
        self._first_voltage_cell = 6 * (len(circuit.branches) + 1)
        self._n_cells = self._first_voltage_cell + 3 * len(circuit.buses)
        self._n_inputs = flows.first_output + 6 * len(key.source_buses)

        self._injection_inputs, self._injection_power = self._injections(flows)
        self._control_inputs, self._control_responses = self._controls(flows)
        self._part_power_transposed = circuit.bus_power.T.tocsr()
        self._injection_power_transposed = self._injection_power.T.tocsr()

        # The cells whose gradients have been worked out, sorted, and those gradients as (cells, inputs).
        self._known_cells = np.zeros(0, int)
        self._gradients = np.zeros((0, self._n_inputs))
        # Two sets are in use at a time: the watched elements, and all.
        self._located = lru_cache(2)(self._locate)

    def _injections(self, flows: IslandFlows) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the inputs of the island's stores and sources, and the matrix from those to what its buses draw."""
        feeder, circuit = flows.circuits.feeder, self.circuit
        inputs, buses, powers = [], [], []
        for k, store in enumerate(feeder.stores):
            if feeder.bus_segments[store.injection.bus] in self._key.segments:
                inputs.append(flows.stores.start + k)
                buses.append(store.injection.bus)
                powers.append(store.injection.power)
        for source, bus in enumerate(self._key.source_buses):
            if bus != _NO_BUS:
                for channel in range(6):
                    inputs.append(flows.first_output + 6 * source + channel)
                    buses.append(bus)
                    powers.append(_IDENTITY[channel])
        rows = rows_of(np.searchsorted(circuit.buses, buses))
        columns = np.arange(len(inputs)).repeat(6)
        matrix = sparse.csr_array((-np.ravel(powers), (rows, columns)), shape=(6 * len(circuit.buses), len(inputs)))
        return np.array(inputs, int), matrix

    def _controls(self, flows: IslandFlows) -> tuple[np.ndarray, np.ndarray]:
        """Return the inputs that set the island's voltages, and the state's response to each as (cells, controls)."""
        voltage = flows.voltages.start + 3 * self.reference_segment
        inputs = [voltage, *(flows.boosts.start + regulator for regulator in self.regulators)]
        responses = [control.response for control in self.circuit.controls]
        if not self.has_equal_phases:
            inputs += [voltage + 1, voltage + 2]
            responses += list(self.circuit.slack_offset_responses().T)
        return np.array(inputs), np.column_stack(responses)

    @property
    def regulators(self) -> list[int]:
        """The regulators in the island. They are the circuit's controls after the first, which is the reference."""
        return [control.regulator for control in self.circuit.controls[1:]]

    def voltage_cells(self, buses: np.ndarray) -> np.ndarray:
        """Return the cell of each bus's squared voltage on phase a. Those of b and c follow it."""
        return self._first_voltage_cell + 3 * np.searchsorted(self.circuit.buses, buses)

    def flow_cells(self, branches: np.ndarray) -> np.ndarray:
        """Return the cell of each branch's P on phase a. A grid's infeed has the cell of the reference."""
        return 6 * np.searchsorted(self.circuit.branches, branches)

    def _locate(self, monitored: Monitored) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the positions of the island's buses and of its branches among the monitored ones, and their cells."""
        buses = np.flatnonzero(np.isin(monitored.buses, self.circuit.buses))
        branches = np.flatnonzero(np.isin(monitored.branches, self._branches))
        phases = np.arange(monitored.n_phases)
        voltage_cells = self.voltage_cells(monitored.buses[buses])[:, None] + phases
        flow_cells = self.flow_cells(monitored.branches[branches])[:, None] + np.append(phases, 3 + phases)
        return buses, branches, np.append(voltage_cells, flow_cells)

    def write_state(self, monitored: Monitored, inputs: np.ndarray, steps: np.ndarray, state: NetworkState) -> None:
        """Write the island's monitored voltages and flows into `state`, at these positions of its last axis.

        `inputs` has a column for each of those `steps`.
        """
        buses, branches, cells = self._located(monitored)
        if monitored is self._all_elements:
            # For the whole island, solving the power flow is cheaper than a gradient for each cell.
            drawn = self.circuit.bus_power @ inputs[self._parts]
            drawn = drawn + self._injection_power @ inputs[self._injection_inputs]
            values = (self.circuit.state_for(drawn) + self._control_responses @ inputs[self._control_inputs])[cells]
        else:
            rows = self._gradient_rows(cells)
            values = (self._gradients @ inputs)[rows]
        n_phases, n_steps = monitored.n_phases, len(steps)
        n_voltages = len(buses) * n_phases
        # Two index arrays with a slice between them select in the order (elements, steps, phases).
        state.squared[buses[:, None], :, steps] = values[:n_voltages].reshape(-1, n_phases, n_steps).swapaxes(1, 2)
        state.flows[branches[:, None], :, steps] = values[n_voltages:].reshape(-1, 2 * n_phases, n_steps).swapaxes(1, 2)

    def gradients(self, cells: np.ndarray) -> np.ndarray:
        """Return how each of these cells grows with each input. The inputs are a further, last axis."""
        rows = self._gradient_rows(cells)
        return self._gradients[rows]

    def _gradient_rows(self, cells: np.ndarray) -> np.ndarray:
        """Return the rows of these cells in `_gradients`, which first grows by those that it lacks."""
        rows = np.searchsorted(self._known_cells, cells)
        # The appended number is no cell. It is there for the rows beyond the end.
        is_known = np.append(self._known_cells, -1)[rows] == cells
        if is_known.all():
            return rows
        self._add_gradients(np.unique(cells[~is_known]))
        return np.searchsorted(self._known_cells, cells)

    def _add_gradients(self, cells: np.ndarray) -> None:
        unit_vectors = np.zeros((self._n_cells, len(cells)))
        unit_vectors[cells, np.arange(len(cells))] = 1
        by_bus_power = self.circuit.power_gradients(unit_vectors)
        gradients = np.zeros((self._n_inputs, len(cells)))
        gradients[self._parts] = self._part_power_transposed @ by_bus_power
        gradients[self._injection_inputs] = self._injection_power_transposed @ by_bus_power
        gradients[self._control_inputs] = self._control_responses[cells].T
        positions = np.searchsorted(self._known_cells, cells)
        self._known_cells = np.insert(self._known_cells, positions, cells)
        self._gradients = np.insert(self._gradients, positions, gradients.T, axis=0)

    @cached_property
    def equations(self) -> np.ndarray:
        """The factors of the expressions that have to be zero, as (equations, phases, inputs).

        The reference supplies no P and no Q beyond the inputs, unless it is a grid. And a source that is not at the
        reference has the voltage of phase a on all phases.
        """
        reference_cells = 6 * len(self.circuit.branches) + np.arange(6).reshape(2, 3)
        balance = self.gradients(reference_cells)
        other_buses = np.array(sorted(set(self._key.source_buses) - {_NO_BUS, self._key.reference}), int)
        voltages = self.gradients(self.voltage_cells(other_buses)[:, None] + np.arange(3))
        phase_mismatch = voltages - voltages[:, :1]
        return phase_mismatch if self.is_grid else np.concatenate([balance, phase_mismatch])
