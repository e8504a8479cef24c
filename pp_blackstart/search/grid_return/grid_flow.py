"""The power flow of what the returning grid supplies, in the linear model and in AC.

Its regulators act by themselves, and no limit holds it back. What it takes beyond the limits is collected instead.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.scope import Scope
from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.search.shortcuts import find_shortcuts
from pp_blackstart.search.walk.circuit import Circuits, IslandCircuit
from pp_blackstart.search.walk.items import Items
from pp_blackstart.search.walk.regulation import Aim, regulate, tap_positions
from pp_blackstart.study.power_flow import feeder_flow
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.study import Study
from pp_blackstart.study.time.grid_timetable import Breaches
from pp_blackstart.validation.ac.reserves import AcCheck

# The regulators are set at most so often, each time for the voltages that AC has shown. A tuning choice.
_MAX_AC_ROUNDS = 3
# A breach is reported with this much on top, which covers the rounding of a saved file.
_ROUNDING_MARGIN = 1e-6


class GridState(NamedTuple):
    """The power flow on the grid at one moment. The arrays are those of the linear model, and are 0 off the grid.

    Attributes:
        squared_voltages: (buses, 3). In squared per unit.
        flows: (branches, 6). P on each phase in MW, and then Q in Mvar.
        grid_power: (segments, 6). What the grid in each segment gives.
        boosts: For each regulator on the grid, the share of its inlet's squared voltage that it adds.
        ac_flows: The result of each AC power flow that has found a solution.
    """

    squared_voltages: np.ndarray
    flows: np.ndarray
    grid_power: np.ndarray
    boosts: dict[int, float]
    ac_flows: list[AcFlow]

    @property
    def vm_pu(self) -> np.ndarray:
        """The linear model's voltage magnitudes, as (buses, 3)."""
        return np.sqrt(self.squared_voltages.clip(min=0))


class GridFlow:
    """Solves the power flow on the grid, with the same linear and AC power flows as the search uses for islands."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._circuits = Circuits(Items(Scope(study, exact=True, shortcuts=find_shortcuts(study))))
        self._power_flows = AcCheck(study).power_flows
        feeder = self.study.feeder
        self.generator_segments = feeder.bus_segments[[generator.bus for generator in feeder.generators]]
        self._load_power = feeder_flow.power_matrix(feeder, feeder.loads)
        self._generator_power = feeder_flow.power_matrix(feeder, feeder.generators)
        self._shunt_power = feeder_flow.power_matrix(feeder, feeder.shunts) @ np.ones(len(feeder.shunts))

    def solve(
        self,
        live: np.ndarray,
        closed: Collection[int],
        load_multipliers: np.ndarray,
        pv_multipliers: np.ndarray,
        boosts: dict[int, float],
    ) -> GridState:
        """Return the power flow in which the grids supply the `live` segments through the `closed` links.

        The multipliers are those of the feeder's loads and generators. The regulators keep their `boosts` if they can.
        """
        feeder = self.study.feeder
        load_multipliers = load_multipliers * live[self.study.demand.load_segments]
        pv_multipliers = pv_multipliers * live[self.generator_segments]
        drawn = self._load_power @ load_multipliers - self._generator_power @ pv_multipliers + self._shunt_power
        grids = [feeder.segments[segment] for segment in self.study.topology.grid_segments if live[segment]]
        slacks = {grid.buses[0]: grid.grid_vm_pu or 1.0 for grid in grids}
        case = AcCase(
            live=live,
            closed=np.isin(range(len(feeder.links)), list(closed)),
            load_multipliers=load_multipliers,
            # The stores follow the generators, and are idle.
            follower_multipliers=np.pad(pv_multipliers, (0, len(feeder.stores))),
            tap_pos=np.zeros(0),
            slacks=slacks,
            outputs={},
        )

        low_pu, high_pu = self.study.voltage_limits.T[:, :, None]
        # By how much the linear model's voltages are above those in AC.
        errors_pu = np.zeros((len(feeder.buses), 3))
        aim = Aim.STAY
        for _ in range(_MAX_AC_ROUNDS if feeder.regulators else 1):
            band_pu = np.array([low_pu + errors_pu.clip(min=0), high_pu + errors_pu.clip(max=0)])
            state = self._solve_linear(slacks, closed, drawn.reshape(-1, 6), band_pu, boosts, aim)
            case = replace(case, tap_pos=tap_positions(feeder, state.boosts))
            solutions = [power_flow.solve(case) for power_flow in self._power_flows]
            state = state._replace(ac_flows=[flow for flow in solutions if flow is not None])
            if not state.ac_flows:
                # Higher voltages may prevent the collapse.
                aim = Aim.HIGH
                continue
            ac_pu = np.abs(state.ac_flows[0].voltage)
            if not ((ac_pu < low_pu) | (ac_pu > high_pu)).any():
                break
            errors_pu = np.nan_to_num(state.vm_pu - ac_pu)
        return state

    def _solve_linear(
        self,
        slacks: dict[int, float],
        closed: Collection[int],
        drawn: np.ndarray,
        band_pu: np.ndarray,
        boosts: dict[int, float],
        first_aim: Aim,
    ) -> GridState:
        """Return the linear power flow of all grids, with the regulators set for this band of voltages.

        `slacks` has each grid's voltage by its bus, and `drawn` the power at each bus, as (buses, 6).
        """
        feeder = self.study.feeder
        state = GridState(
            squared_voltages=np.zeros((len(feeder.buses), 3)),
            flows=np.zeros((len(feeder.branches), 6)),
            grid_power=np.zeros((len(feeder.segments), 6)),
            boosts={},
            ac_flows=[],
        )
        aims = (first_aim, Aim.HIGH, Aim.LOW)
        for bus, grid_pu in slacks.items():
            circuit = self._circuit(bus, closed)
            limits_pu = circuit.only_on_present_phases(band_pu[:, circuit.buses])
            unregulated = circuit.state_for(drawn[circuit.buses].ravel())
            regulated = regulate(circuit, unregulated, limits_pu, grid_pu, boosts, aims=aims, miss_evenly=True)
            state.squared_voltages[circuit.buses] = circuit.squared_voltages(regulated.state)
            state.flows[circuit.branches] = circuit.flows(regulated.state)
            state.grid_power[feeder.bus_segments[bus]] = circuit.outputs(regulated.state)[0]
            state.boosts.update(regulated.boosts)
        return state

    def _circuit(self, grid_bus: int, closed: Collection[int]) -> IslandCircuit:
        """Return the circuit of all that the closed links join to the grid at this bus."""
        feeder = self.study.feeder
        segments = sorted(self.study.topology.reachable([feeder.buses[grid_bus].segment], closed))
        links = sorted(link for link in closed if feeder.links[link].segments[0] in segments)
        return self._circuits.get(tuple(segments), tuple(links), (grid_bus,))

    def loading(self, state: GridState) -> np.ndarray:
        """Return each branch's share of its rating, in the linear model or in AC, whichever is higher."""
        linear = feeder_flow.branch_loading(self.study, state.flows[:, :, None])[:, 0]
        return np.max([linear, *(flow.loading for flow in state.ac_flows)], axis=0)

    def grid_mva(self, state: GridState) -> np.ndarray:
        """Return, by segment, the rating that its grid needs, in the linear model or in AC, whichever is higher."""
        needed_mva = 3 * required_phase_mva(state.grid_power[:, :, None])[:, 0]
        for flow in state.ac_flows:
            for bus, power in flow.slack_power.items():
                segment = self.study.feeder.bus_segments[bus]
                needed_mva[segment] = max(needed_mva[segment], 3 * np.abs(power).max())
        return needed_mva

    def voltage_range(self, state: GridState) -> tuple[np.ndarray, np.ndarray]:
        """Return each bus's lowest and highest voltage in the linear model and in AC. They are NaN off the grid."""
        is_live = self.study.feeder.has_phase & (state.squared_voltages != 0)
        linear_pu = np.where(is_live, state.vm_pu, np.nan)
        all_pu = np.hstack([linear_pu, *(np.abs(flow.voltage) for flow in state.ac_flows)])
        return np.fmin.reduce(all_pu, axis=1), np.fmax.reduce(all_pu, axis=1)


class ReturnRecorder:
    """Fills the flows on the grid into one schedule after another, and collects the limits that they break.

    Attributes:
        unsolved: By scenario name, the steps in which the grid's part of the feeder has no AC solution.
    """

    def __init__(self, flow: GridFlow) -> None:
        self._flow = flow
        self._study = flow.study
        self.unsolved: dict[str, list[int]] = {}
        # The extremes over all steps and schedules so far. A branch's loading counts only where it is an overload.
        feeder = flow.study.feeder
        self._lowest_pu = np.full(len(feeder.buses), np.nan)
        self._lowest_in_surge_pu = np.full(len(feeder.buses), np.nan)
        self._highest_pu = np.full(len(feeder.buses), np.nan)
        self._overloads = np.zeros(len(feeder.branches))
        self._grid_mva = np.zeros(len(feeder.segments))

    def fill_in(self, scenario: Scenario, schedule: Schedule) -> Schedule:
        """Return a copy of the schedule that also has the PV, flows, voltages and taps on the grid."""
        study, feeder = self._study, self._study.feeder
        schedule = replace(
            schedule,
            pv_mw=schedule.pv_mw.copy(),
            flow=schedule.flow.copy(),
            tap_pos=schedule.tap_pos.copy(),
            vm_pu=schedule.vm_pu.copy(),
        )
        on_grid = schedule.tied_to_grid(study)
        pv_multipliers = self._fill_in_pv(scenario, schedule, on_grid)
        all_load_multipliers, _ = schedule.power_multipliers(study, scenario)
        load_multipliers = all_load_multipliers * on_grid[study.demand.load_segments]
        closed = schedule.closed & on_grid[[link.segments[0] for link in feeder.links]]
        surge_mva = schedule.surge_mva(study, scenario)
        inputs = np.vstack([on_grid, closed, load_multipliers, pv_multipliers])
        steps_with_change = np.flatnonzero(np.diff(inputs).any(axis=0)) + 1

        state: GridState | None = None
        for t in np.flatnonzero(on_grid.any(axis=0)).tolist():
            links = np.flatnonzero(closed[:, t]).tolist()
            if state is None or t in steps_with_change:
                boosts = {} if state is None else state.boosts
                state = self._flow.solve(on_grid[:, t], links, load_multipliers[:, t], pv_multipliers[:, t], boosts)
            self._note_extremes(state, surge_mva[t])
            if not state.ac_flows:
                self.unsolved.setdefault(scenario.name, []).append(study.time.first_step + t)
            buses, regulators = on_grid[feeder.bus_segments, t], list(state.boosts)
            schedule.flow[links, :, t] = state.flows[links]
            schedule.vm_pu[buses, :, t] = np.where(feeder.has_phase, state.vm_pu, np.nan)[buses]
            schedule.tap_pos[regulators, t] = tap_positions(feeder, state.boosts)[regulators]
        return schedule

    def _fill_in_pv(self, scenario: Scenario, schedule: Schedule, on_grid: np.ndarray) -> np.ndarray:
        """Add all the PV that has reconnected on the grid to the schedule, and return its multipliers in each step."""
        study, segments = self._study, self._flow.generator_segments
        is_connected = schedule.reconnected(study.time.pv_delay_steps) & on_grid
        multipliers = study.demand.multipliers(scenario, "pv") * is_connected[segments]
        installed_mw = np.array([generator.mw for generator in study.feeder.generators])
        np.add.at(schedule.pv_mw, segments, multipliers * installed_mw[:, None])
        return multipliers

    def _note_extremes(self, state: GridState, surge_mva: float) -> None:
        low_pu, high_pu = self._flow.voltage_range(state)
        if surge_mva > 0:
            self._lowest_in_surge_pu = np.fmin(self._lowest_in_surge_pu, low_pu)
        else:
            self._lowest_pu = np.fmin(self._lowest_pu, low_pu)
        self._highest_pu = np.fmax(self._highest_pu, high_pu)
        loading = self._flow.loading(state)
        allowed = self._study.overload_allowance.allowed_loading(np.arange(len(loading)), np.array([surge_mva]))[:, 0]
        is_overloaded = loading > allowed
        self._overloads = np.maximum(self._overloads, loading * is_overloaded)
        self._grid_mva = np.maximum(self._grid_mva, self._flow.grid_mva(state))

    @property
    def breaches(self) -> Breaches:
        """The limits that the grid breaks in any of the schedules so far, each with its worst value."""
        least_pu, most_pu = self._study.voltage_limits.T
        margin = _ROUNDING_MARGIN
        low = np.where(self._lowest_pu < least_pu - margin, self._lowest_pu - margin, np.nan)
        high = np.where(self._highest_pu > most_pu + margin, self._highest_pu + margin, np.nan)
        in_surge = np.where(self._lowest_in_surge_pu < least_pu - margin, self._lowest_in_surge_pu - margin, np.nan)
        buses = np.flatnonzero(~np.isnan([low, high, in_surge]).all(axis=0)).tolist()
        branches = np.flatnonzero(self._overloads).tolist()
        grids = np.flatnonzero(self._grid_mva > (self._study.settings.grid_mva or np.inf)).tolist()
        return Breaches(
            vm_pu={bus: (float(low[bus]), float(high[bus]), float(in_surge[bus])) for bus in buses},
            loading={branch: float(self._overloads[branch]) + margin for branch in branches},
            grid_mva={segment: float(self._grid_mva[segment]) + margin for segment in grids},
        )
