"""The linear, lossless power flow of one island, factorized once for all the loads that it may carry.

An island is a tree. So its flows follow from the balance of power at each bus, and its squared voltages then follow
from the drop along each branch. Both are sparse linear systems.

A power is a vector of six: P on phases a, b and c in MW, and then Q in Mvar. Voltages are squared magnitudes in per
unit. The slack is the source that supplies whatever the others do not.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU

from pp_blackstart.physics.flow import drop_matrix, transfer_matrix
from pp_blackstart.search.walk.items import Items, rows_of
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.support.factors import LruCache, factorize

# In place of a regulator's number: the control that is the slack's voltage.
SLACK_CONTROL = -1

# A control answers for the voltages that follow it by more than this share, unless one further out does.
# A tuning choice.
_MIN_ZONE_RESPONSE = 0.25
# The caches of circuits and of their factors hold about so many buses in all. A tuning choice, to limit the memory.
_CACHED_BUSES = 100_000
_FACTORIZED_BUSES = 12_000
# However large or small the feeder is, the number of circuits in the cache stays within these.
_MIN_CACHED_CIRCUITS = 8
_MAX_CACHED_CIRCUITS = 400
# A basis of the changes to a source's output that leave its total active power as it is.
_CHANGES_KEEPING_P = linalg.null_space(np.array([[1.0, 1, 1, 0, 0, 0]]))


class Control(NamedTuple):
    """Something that sets voltages: a regulator, or the slack.

    A regulator's boost is the share of its inlet's squared voltage that it adds.

    Attributes:
        regulator: Its position among the feeder's regulators, or `SLACK_CONTROL`.
        response: How the whole state changes for each unit of squared voltage that the control adds.
        zone: The voltages that it has to keep within their limits, as positions in the flattened (buses, 3).
        inlet: The three cells of the state that hold the voltages at a regulator's inlet.
        inlet_weights: The weights that make one squared voltage of those three.
        boost_range: The lowest and the highest boost that a regulator's taps allow.
    """

    regulator: int
    response: np.ndarray
    zone: np.ndarray
    inlet: np.ndarray
    inlet_weights: np.ndarray
    boost_range: tuple[float, float]


class _Factors(NamedTuple):
    """The factorizations of an island's two linear systems."""

    flow: SuperLU
    voltage: SuperLU


def _block_matrix(
    blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the sparse matrix with `blocks[k]` at `rows[k]` and `columns[k]`. These and `shape` count in blocks."""
    k, i, j = np.nonzero(blocks)
    height, width = blocks.shape[1:]
    cells = (height * rows[k] + i, width * columns[k] + j)
    return sparse.csr_array((blocks[k, i, j], cells), shape=(height * shape[0], width * shape[1]))


def _identities(count: int, size: int) -> np.ndarray:
    return np.broadcast_to(np.eye(size), (count, size, size))


class Circuits:
    """The equations of the whole feeder, from which each island takes its rows and columns.

    Attributes:
        outflow: The matrix from the branches' flows to the power that leaves each bus through them.
        voltage_rise: The matrix from the buses' voltages to each branch's rise, beyond what its ratio gives.
        voltage_drop: The matrix from the branches' flows to each branch's drop of voltage.
        regulator_branches: The branch of each of the feeder's regulators.
        factors: The factorizations that were used last.
        get: `get(segments, links, source_buses)` takes tuples and returns that `IslandCircuit`.
        cache_size: How many circuits `get` keeps.
    """

    def __init__(self, items: Items) -> None:
        self.items = items
        self.feeder = items.study.feeder
        branches = self.feeder.branches
        n_buses, n_branches = len(self.feeder.buses), len(branches)
        positions = np.arange(n_branches)
        from_buses, to_buses = np.array([branch.ends for branch in branches], int).reshape(-1, 2).T

        transfers = np.array([transfer_matrix(branch.shift_degree) for branch in branches]).reshape(-1, 6, 6)
        self.outflow = _block_matrix(transfers, from_buses, positions, (n_buses, n_branches))
        self.outflow -= _block_matrix(_identities(n_branches, 6), to_buses, positions, (n_buses, n_branches))
        gains = np.array([branch_gain(branch) for branch in branches]).reshape(-1, 3, 3)
        self.voltage_rise = _block_matrix(_identities(n_branches, 3), positions, to_buses, (n_branches, n_buses))
        self.voltage_rise -= _block_matrix(gains, positions, from_buses, (n_branches, n_buses))
        drops = np.array([drop_matrix(branch.z_pu) for branch in branches]).reshape(-1, 3, 6)
        self.voltage_drop = _block_matrix(drops, positions, positions, (n_branches, n_branches))

        self.regulator_branches = [k for k, branch in enumerate(branches) for _ in branch.taps]
        self.factors = LruCache[_Factors](_FACTORIZED_BUSES)
        self.cache_size = max(_MIN_CACHED_CIRCUITS, min(_MAX_CACHED_CIRCUITS, _CACHED_BUSES // n_buses))
        self.get = lru_cache(self.cache_size)(self._new_circuit)

    def _new_circuit(
        self, segments: tuple[int, ...], links: tuple[int, ...], source_buses: tuple[int, ...]
    ) -> "IslandCircuit":
        return IslandCircuit(self, segments, links, source_buses)


class IslandCircuit:
    """The linear power flow of the island that has these segments, closed links and sources.

    Its state is one vector: six cells for each branch's flow, six for each source's output, and three for each bus's
    squared voltages. The first source is the slack. Each other source keeps its total active power, and moves the rest
    of its output as little as it takes to have the same voltage on all its phases.

    Attributes:
        segments, links: As they were given.
        buses: The island's buses, in ascending order.
        branches: Its links, and then the branches inside its segments.
        has_phase: (buses, 3). Whether each bus has each phase.
        ratings_mva: (branches, 3). What each branch may carry on each phase.
        slack_cells: The six cells of the state that hold the slack's output.
        bus_power: (6 * buses, parts). The matrix from the parts' multipliers to the power drawn at each bus.
        controls: The slack's voltage, and then the regulators from the slack outward.
    """

    def __init__(
        self, circuits: Circuits, segments: Sequence[int], links: Sequence[int], source_buses: Sequence[int]
    ) -> None:
        feeder, topology = circuits.feeder, circuits.items.study.topology
        self.segments = list(segments)
        self.links = list(links)
        self.buses = np.flatnonzero(np.isin(feeder.bus_segments, segments))
        # The feeder's branches begin with its links.
        ending_here = np.flatnonzero(np.isin(topology.branch_segments, segments))
        self.branches = np.concatenate([np.array(links, int), ending_here[ending_here >= len(feeder.links)]])
        self.has_phase = feeder.has_phase[self.buses]
        self.ratings_mva = topology.phase_ratings_mva[self.branches]
        self.bus_power = circuits.items.bus_power[rows_of(self.buses)]

        self._first_output = 6 * len(self.branches)
        self._first_voltage = self._first_output + 6 * len(source_buses)
        self._n_cells = self._first_voltage + 3 * len(self.buses)
        self.slack_cells = self._first_output + np.arange(6)

        n_sources = len(source_buses)
        source_positions = np.searchsorted(self.buses, source_buses)
        # From the sources' outputs to the power that they draw at their buses, which is its negative.
        drawn_by_sources = _block_matrix(
            -_identities(n_sources, 6), source_positions, np.arange(n_sources), (len(self.buses), n_sources)
        ).tocsc()
        self._factor_cache = circuits.factors
        self._factor_key = tuple(segments), tuple(links), source_buses[0]
        self._build_equations(circuits, drawn_by_sources[:, :6], source_positions[:1])

        # These stay empty while the slack is the only source.
        self._response_to_others = np.zeros((self._n_cells, 0))
        self._phase_a_cells = np.zeros(0, int)
        self._phase_bc_cells = np.zeros(0, int)
        self._rebalancing = np.zeros((0, 0))
        if n_sources > 1:
            self._add_other_sources(drawn_by_sources[:, 6:].toarray(), source_positions[1:])
        self._sensitivities: dict[int, np.ndarray] = {}
        self.controls = self._find_controls(circuits)

    def _build_equations(
        self, circuits: Circuits, drawn_by_slack: sparse.csc_array, slack_position: np.ndarray
    ) -> None:
        """Cut the island's two square systems out of the feeder's equations.

        The flow system has the balance at each bus, and solves for the flows and the slack's output. The voltage system
        has three rows for each branch, and last three that set the slack's voltages.
        """
        power_rows, voltage_columns = rows_of(self.buses), rows_of(self.buses, width=3)
        flow_columns, drop_rows = rows_of(self.branches), rows_of(self.branches, width=3)
        outflow = circuits.outflow[power_rows][:, flow_columns]
        self._flow_matrix = sparse.hstack([outflow, drawn_by_slack], format="csc")
        voltage_rise = circuits.voltage_rise[drop_rows][:, voltage_columns]
        slack_voltage = _block_matrix(_identities(1, 3), np.zeros(1, int), slack_position, (1, len(self.buses)))
        self._voltage_matrix = sparse.vstack([voltage_rise, slack_voltage], format="csc")
        self._voltage_drop = circuits.voltage_drop[drop_rows][:, flow_columns]

    def _add_other_sources(self, drawn_by_others: np.ndarray, bus_positions: np.ndarray) -> None:
        """Work out how the state responds to the sources beside the slack, and how they balance their voltages."""
        n_others = len(bus_positions)
        self._response_to_others = self.state_for(drawn_by_others)
        self._response_to_others[self._first_output + 6 : self._first_voltage] = np.eye(6 * n_others)
        self._phase_a_cells = (self._first_voltage + 3 * bus_positions).repeat(2)
        self._phase_bc_cells = self._phase_a_cells + np.tile([1, 2], n_others)
        # The pseudo-inverse gives the least change of their outputs that causes a given mismatch. Its tolerances are
        # margins for rounding.
        free_changes = linalg.block_diag(*[_CHANGES_KEEPING_P] * n_others)
        mismatch_by_change = self.source_phase_mismatch(self._response_to_others) @ free_changes
        self._rebalancing = free_changes @ linalg.pinv(mismatch_by_change, atol=1e-10, rtol=1e-9)

    def _factors(self) -> _Factors:
        """Return the factorizations. They take much memory, so they are kept in a cache and not with the circuit."""
        return self._factor_cache.get(self._factor_key, self._factorize, len(self.buses))

    def _factorize(self) -> _Factors:
        return _Factors(factorize(self._flow_matrix), factorize(self._voltage_matrix))

    def state_for(self, drawn: np.ndarray) -> np.ndarray:
        """Return the state in which the slack alone supplies this power, with its squared voltage at 0.

        `drawn` has six rows for each bus. If it has several columns, so has the result. The controls' responses have to
        be added to give real voltages.
        """
        factors, columns = self._factors(), drawn.shape[1:]
        state = np.zeros((self._n_cells, *columns))
        state[: self._first_output + 6] = factors.flow.solve(-drawn)
        drops = np.zeros((3 * len(self.buses), *columns))
        drops[:-3] = self._voltage_drop @ state[: self._first_output]
        state[self._first_voltage :] = factors.voltage.solve(-drops)
        return state

    def _rebalanced(self, state: np.ndarray) -> np.ndarray:
        """Return the state after the sources beside the slack have made their phases' voltages equal."""
        if not self._rebalancing.size:
            return state
        return state - self._response_to_others @ (self._rebalancing @ self.source_phase_mismatch(state))

    def _response_to_voltage(self, added: np.ndarray) -> np.ndarray:
        """Return the state's change for each column of squared voltage that is added in the voltage system's rows."""
        responses = np.zeros((self._n_cells, added.shape[1]))
        responses[self._first_voltage :] = self._factors().voltage.solve(added)
        return responses

    def _find_controls(self, circuits: Circuits) -> list[Control]:
        """Return the controls, from the slack outward. Each voltage is in the zone of the last one that moves it."""
        regulators, added = self._voltage_added_by_controls(circuits)
        responses = self._response_to_voltage(added)
        moves = (np.abs(responses[self._first_voltage :]) > _MIN_ZONE_RESPONSE) & self.has_phase.reshape(-1, 1)
        responses = self._rebalanced(responses)

        # A regulator that is nearer to the slack moves more voltages.
        n_moved = moves[:, 1:].sum(axis=0)
        outward = [0, *(1 + np.argsort(-n_moved, kind="stable")).tolist()]
        column_of_voltage = np.full(len(added), -1)
        for column in outward:
            column_of_voltage[moves[:, column]] = column
        controls = []
        for column in outward:
            zone = np.flatnonzero(column_of_voltage == column)
            controls.append(self._control(circuits, regulators[column], responses[:, column].copy(), zone))
        return controls

    def _voltage_added_by_controls(self, circuits: Circuits) -> tuple[list[int], np.ndarray]:
        """Return `SLACK_CONTROL` and the island's regulators, and for each a column with 1 where it adds voltage."""
        regulators = [SLACK_CONTROL]
        rows = [3 * len(self.branches) + np.arange(3)]
        if circuits.regulator_branches:
            position_of = {branch: position for position, branch in enumerate(self.branches.tolist())}
            for regulator, branch in enumerate(circuits.regulator_branches):
                if branch in position_of:
                    _, tap = circuits.feeder.regulators[regulator]
                    regulators.append(regulator)
                    rows.append(3 * position_of[branch] + np.array(tap.phases))
        added = np.zeros((3 * len(self.buses), len(regulators)))
        for column, control_rows in enumerate(rows):
            added[control_rows, column] = 1
        return regulators, added

    def _control(self, circuits: Circuits, regulator: int, response: np.ndarray, zone: np.ndarray) -> Control:
        if regulator == SLACK_CONTROL:
            return Control(
                regulator, response, zone, inlet=np.zeros(0, int), inlet_weights=np.zeros(0), boost_range=(0.0, 0.0)
            )
        branch, tap = circuits.feeder.regulators[regulator]
        inlet = self._first_voltage + 3 * self.position_of_bus(branch.ends[0]) + np.arange(3)
        inlet_weights = branch_gain(branch)[list(tap.phases)].mean(axis=0)
        return Control(regulator, response, zone, inlet, inlet_weights, tap.boost_range)

    def position_of_bus(self, bus: int) -> int:
        """Return the position of one of the feeder's buses among the island's."""
        return int(np.searchsorted(self.buses, bus))

    def slack_offset_responses(self) -> np.ndarray:
        """Return, as two columns, the state's response to the squared voltage of the slack's phase b and phase c."""
        added = np.zeros((3 * len(self.buses), 2))
        added[-2:] = np.eye(2)
        return self._response_to_voltage(added)

    def solve(self, multipliers: np.ndarray, other_p_mw: np.ndarray, other_shares: np.ndarray) -> np.ndarray:
        """Return the state for these multipliers of the parts, before the controls act.

        Each source beside the slack gives its entry of `other_p_mw`. It also takes its entry of `other_shares` of the
        island's reactive power, and of the differences between the phases.
        """
        state = self.state_for(self.bus_power @ multipliers)
        if not len(other_p_mw):
            return state
        total_power = self.outputs(state)[0]
        outputs = np.outer(other_shares, total_power)
        missing_mw = other_p_mw - outputs[:, :3].sum(axis=1)
        outputs[:, :3] += (missing_mw / 3)[:, None]
        return self._rebalanced(state + self._response_to_others @ outputs.ravel())

    def sensitivities(self, cells: np.ndarray) -> np.ndarray:
        """Return, as (cells, parts), how these cells grow with each part's multiplier if the slack supplies it."""
        new_cells = sorted(set(cells.tolist()).difference(self._sensitivities))
        if new_cells:
            weights = np.zeros((self._n_cells, len(new_cells)))
            weights[new_cells, np.arange(len(new_cells))] = 1
            by_part = self.bus_power.T @ self.power_gradients(weights)
            self._sensitivities.update(zip(new_cells, by_part.T, strict=True))
        return np.array([self._sensitivities[cell] for cell in cells.tolist()]).reshape(-1, self.bus_power.shape[1])

    def power_gradients(self, weights: np.ndarray) -> np.ndarray:
        """Return, as (6 * buses, columns), how weighted sums of the state grow with the power drawn at each bus.

        Each column of `weights` is one such sum. This is the transpose of `state_for`.
        """
        factors = self._factors()
        drop_weights = factors.voltage.solve(weights[self._first_voltage :], trans="T")[:-3]
        flow_weights = weights[: self._first_output + 6].copy()
        flow_weights[: self._first_output] -= self._voltage_drop.T @ drop_weights
        return -factors.flow.solve(flow_weights, trans="T")

    def flows(self, state: np.ndarray) -> np.ndarray:
        """Return the power that leaves each branch at its second end, as (branches, 6)."""
        return state[: self._first_output].reshape(-1, 6)

    def outputs(self, state: np.ndarray) -> np.ndarray:
        """Return the power of each source, as (sources, 6)."""
        return state[self._first_output : self._first_voltage].reshape(-1, 6)

    def squared_voltages(self, state: np.ndarray) -> np.ndarray:
        """Return the squared voltages, as (buses, 3)."""
        return state[self._first_voltage :].reshape(-1, 3)

    def voltage_cell(self, bus_position: int, phase: int) -> int:
        """Return the cell of the state that holds this squared voltage."""
        return self._first_voltage + 3 * bus_position + phase

    def source_phase_mismatch(self, state: np.ndarray) -> np.ndarray:
        """Return by how much the squared voltages of phases b and c pass that of a, at each source beside the slack."""
        return state[self._phase_bc_cells] - state[self._phase_a_cells]

    def only_on_present_phases(self, limits_pu: np.ndarray) -> np.ndarray:
        """Return these lowest and highest voltages as (2, buses, 3), with no limit on a phase that a bus lacks."""
        unlimited = np.array([0.0, np.inf])[:, None, None]
        return np.where(self.has_phase, limits_pu, unlimited)
