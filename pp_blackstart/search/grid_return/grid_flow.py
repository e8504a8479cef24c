"""The power flow of what the returning grid supplies. Its regulators act by themselves, and no limit holds it back."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.search.walk.circuit import IslandCircuit
from pp_blackstart.search.walk.operating_point import tap_positions
from pp_blackstart.search.walk.regulation import regulate
from pp_blackstart.search.walk.walker import Walker
from pp_blackstart.study.power_flow import feeder_flow
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.time.grid_timetable import Breaches

# The regulators are set again, at most so often, for the voltages that AC has shown.
_AC_ROUNDS = 3
# A breach is reported with this much on top, which covers the rounding of a saved file.
_MARGIN = 1e-6


class GridState(NamedTuple):
    """Linear voltages and flows, which are zero off the grid, and the flow of each AC judge that finds a solution."""

    squared: np.ndarray  # buses, 3
    flows: np.ndarray  # branches, 6
    supplied: np.ndarray  # segments, 6: by the grid there
    taps: dict[int, float]
    in_ac: list[AcFlow]


class GridFlow:
    def __init__(self, planner: Walker) -> None:
        self.study, self._circuits, self._judges = planner.study, planner.circuits, planner.ac_check.power_flows
        feeder = self.study.feeder
        self._draws = [
            feeder_flow.power_matrix(feeder, elements) for elements in (feeder.loads, feeder.generators, feeder.shunts)
        ]

    def solve(
        self, live: np.ndarray, closed: Collection[int], loads: np.ndarray, sun: np.ndarray, taps: dict[int, float]
    ) -> GridState:
        """For these segments and links, and these multipliers of loads and generators. `taps` stay where they can."""
        feeder, (of_loads, of_generators, of_shunts) = self.study.feeder, self._draws
        loads, sun = (
            loads * live[self.study.demand.load_segments],
            sun * live[feeder.bus_segments[[x.bus for x in feeder.generators]]],
        )
        drawn = (of_loads @ loads - of_generators @ sun + of_shunts @ np.ones(len(feeder.shunts))).reshape(-1, 6)
        grids = [feeder.segments[m] for m in self.study.topology.grid_segments if live[m]]
        slacks = {grid.buses[0]: grid.grid_vm_pu or 1.0 for grid in grids}
        case = AcCase(live, np.isin(range(len(feeder.links)), list(closed)), loads, sun, np.zeros(0), slacks, {})
        case = replace(case, follower_multipliers=np.pad(sun, (0, len(feeder.stores))))
        low, high = self.study.voltage_limits.T[:, :, None] + np.zeros(3)
        errors, lift = np.zeros(low.shape), 0
        for _ in range(_AC_ROUNDS if feeder.regulators else 1):
            band = np.array([low + errors.clip(min=0), high + errors.clip(max=0)])
            state = self._linear(slacks, closed, drawn, band, taps, lift)
            case = replace(case, tap_pos=tap_positions(feeder, state.taps))
            state = state._replace(in_ac=list(filter(None, (judge.solve(case) for judge in self._judges))))
            if not state.in_ac:
                lift = 1
                continue
            vm_pu = np.abs(state.in_ac[0].voltage)
            if not ((vm_pu < low) | (vm_pu > high)).any():
                break
            errors = np.nan_to_num(np.sqrt(state.squared.clip(min=0)) - vm_pu)
        return state

    def _linear(
        self,
        slacks: dict[int, float],
        closed: Collection[int],
        drawn: np.ndarray,
        band: np.ndarray,
        taps: dict[int, float],
        lift: int,
    ) -> GridState:
        feeder = self.study.feeder
        flows, supplied = np.zeros((len(feeder.branches), 6)), np.zeros((len(feeder.segments), 6))
        found = GridState(np.zeros((len(feeder.buses), 3)), flows, supplied, {}, [])
        for bus, vm_pu in slacks.items():
            circuit = self._circuit(bus, closed)
            limits = np.where(circuit.present, band[:, circuit.buses], [[[0.0]], [[np.inf]]])
            loaded = circuit.state_for(drawn[circuit.buses].ravel())
            state, moved = regulate(circuit, loaded, limits, vm_pu, taps, lifts=(lift, 1, -1), evenly=True)
            found.squared[circuit.buses], found.flows[circuit.branches] = circuit.squared(state), circuit.flows(state)
            found.supplied[feeder.bus_segments[bus]] = circuit.outputs(state)[0]
            found.taps.update(moved)
        return found

    def _circuit(self, bus: int, closed: Collection[int]) -> IslandCircuit:
        feeder = self.study.feeder
        segments = sorted(self.study.topology.reachable([feeder.buses[bus].segment], closed))
        links = sorted(e for e in closed if feeder.links[e].segments[0] in segments)
        return self._circuits.get(tuple(segments), tuple(links), (bus,))

    def loading(self, state: GridState) -> np.ndarray:
        """Each branch's share of its rating, in the linear model or in AC, whichever is higher."""
        linear = feeder_flow.branch_loading(self.study, state.flows[:, :, None])[:, 0]
        return np.max([linear, *(flow.loading for flow in state.in_ac)], axis=0)

    def grid_mva(self, state: GridState) -> np.ndarray:
        """For each segment, the rating that its grid needs in either."""
        found = 3 * required_phase_mva(state.supplied[:, :, None])[:, 0]
        for bus, power in (item for flow in state.in_ac for item in flow.slack_power.items()):
            m = self.study.feeder.bus_segments[bus]
            found[m] = max(found[m], 3 * np.abs(power).max())
        return found

    def voltages(self, state: GridState) -> tuple[np.ndarray, np.ndarray]:
        """Each bus's lowest and highest voltage in either. They are NaN off the grid."""
        linear = np.where(
            self.study.feeder.has_phase & (state.squared != 0), np.sqrt(state.squared.clip(min=0)), np.nan
        )
        every = np.hstack([linear, *(np.abs(flow.voltage) for flow in state.in_ac)])
        return np.fmin.reduce(every, axis=1), np.fmax.reduce(every, axis=1)


class ReturnRecorder:
    """Fills in the flows on the grid, one schedule after another, and collects the limits that they break.

    `unsolved` has, by scenario name, the steps in which the grid's part has no AC solution.
    """

    def __init__(self, flow: GridFlow) -> None:
        self._flow, self._study, feeder = flow, flow.study, flow.study.feeder
        self._lowest, self._lowest_in_surge, self._highest = np.full((3, len(feeder.buses)), np.nan)
        self._overloads, self._grid_mva = np.zeros(len(feeder.branches)), np.zeros(len(feeder.segments))
        self.unsolved: dict[str, list[int]] = {}

    def fill_in(self, scenario: Scenario, schedule: Schedule) -> Schedule:
        study, feeder = self._study, self._study.feeder
        copies = {name: getattr(schedule, name).copy() for name in ("pv_mw", "flow", "tap_pos", "vm_pu")}
        schedule, on_grid = replace(schedule, **copies), schedule.tied_to_grid(study)
        homes = feeder.bus_segments[[generator.bus for generator in feeder.generators]]
        sun = (
            study.demand.multipliers(scenario, "pv")
            * (schedule.reconnected(study.time.pv_delay_steps) & on_grid)[homes]
        )
        np.add.at(schedule.pv_mw, homes, sun * np.array([generator.mw for generator in feeder.generators])[:, None])
        loads = schedule.power_multipliers(study, scenario)[0] * on_grid[study.demand.load_segments]
        closed = schedule.closed & on_grid[[link.segments[0] for link in feeder.links]]
        surge_mva, state, taps = schedule.surge_mva(study, scenario), None, dict[int, float]()
        changes = np.flatnonzero(np.diff(np.vstack([on_grid, closed, loads, sun])).any(axis=0)) + 1
        for t in np.flatnonzero(on_grid.any(axis=0)).tolist():
            links, buses = np.flatnonzero(closed[:, t]).tolist(), on_grid[feeder.bus_segments, t]
            if state is None or t in changes:
                state = self._flow.solve(on_grid[:, t], links, loads[:, t], sun[:, t], taps)
                taps = state.taps
            self._note(state, surge_mva[t : t + 1])
            if not state.in_ac:
                self.unsolved.setdefault(scenario.name, []).append(study.time.first_step + t)
            schedule.flow[links, :, t] = state.flows[links]
            schedule.vm_pu[buses, :, t] = np.where(feeder.has_phase, np.sqrt(state.squared.clip(min=0)), np.nan)[buses]
            schedule.tap_pos[list(taps), t] = tap_positions(feeder, taps)[list(taps)]
        return schedule

    def _note(self, state: GridState, surge_mva: np.ndarray) -> None:
        low, high = self._flow.voltages(state)
        lowest = self._lowest_in_surge if surge_mva[0] > 0 else self._lowest
        np.fmin(lowest, low, out=lowest)
        np.fmax(self._highest, high, out=self._highest)
        loading = self._flow.loading(state)
        beyond = loading > self._study.overload_allowance.allowed_loading(np.arange(len(loading)), surge_mva)[:, 0]
        np.maximum(self._overloads, loading * beyond, out=self._overloads)
        np.maximum(self._grid_mva, self._flow.grid_mva(state), out=self._grid_mva)

    @property
    def breaches(self) -> Breaches:
        least, most = self._study.voltage_limits.T
        columns = [
            np.where(self._lowest < least - _MARGIN, self._lowest - _MARGIN, np.nan),
            np.where(self._highest > most + _MARGIN, self._highest + _MARGIN, np.nan),
            np.where(self._lowest_in_surge < least - _MARGIN, self._lowest_in_surge - _MARGIN, np.nan),
        ]
        buses = np.flatnonzero(~np.isnan(np.array(columns)).all(axis=0)).tolist()
        grids = np.flatnonzero(self._grid_mva > (self._study.settings.grid_mva or np.inf)).tolist()
        return Breaches(
            {k: (float(columns[0][k]), float(columns[1][k]), float(columns[2][k])) for k in buses},
            {k: float(self._overloads[k]) + _MARGIN for k in np.flatnonzero(self._overloads).tolist()},
            {m: float(self._grid_mva[m]) + _MARGIN for m in grids},
        )
