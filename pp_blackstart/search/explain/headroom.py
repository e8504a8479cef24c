"""Estimate how much more each bus could draw before each kind of limit binds, with the rest of a plan as it is.

A dead segment is taken to hang on the nearest segment that is live or has a source that could start.
"""

from collections.abc import Collection
from typing import NamedTuple

import networkx as nx
import numpy as np

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.study.design import Design
from pp_blackstart.study.feeder import Branch
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.power_flow import feeder_flow
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Reserves, Schedule, soc_percent
from pp_blackstart.study.study import Study

# It stands in for a margin of 0, so that margins can be divisors.
TINY_MARGIN = 1e-9
# The fall of voltage is estimated for a lagging current at a power factor of 0.93, which is assumed to be typical.
_TYPICAL_CURRENT = np.exp(-1j * np.arccos(0.93))


class Headroom(NamedTuple):
    """How much more could be drawn before a limit binds. Each array has a row for each bus, and a column for each step.

    Attributes:
        branch_mva: On one phase, by the ratings of the branches from the best source.
        voltage_mva: On one phase, by the lowest voltages.
        source_mva: On one phase, by the ratings of the sources.
        droop_mw: By the lowest steady frequency.
        rocof_mw: In one step, by the rate of change of frequency.
        energy_mwh: From this step on, by the sources' energy. It is infinite on the grid.
    """

    branch_mva: np.ndarray
    voltage_mva: np.ndarray
    source_mva: np.ndarray
    droop_mw: np.ndarray
    rocof_mw: np.ndarray
    energy_mwh: np.ndarray


class _SourceMargins(NamedTuple):
    """What the sources at one bus have left in each step, as in the last four fields of `Headroom`."""

    mva: np.ndarray
    droop_mw: np.ndarray
    rocof_mw: np.ndarray
    energy_mwh: np.ndarray


class _TreeEdge(NamedTuple):
    """One of the feeder's branches, seen from a source. Its ends are positions among the buses that this reaches."""

    parent: int
    child: int
    branch: int


def accumulate_from_end(function: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Return, for each step, the sum, minimum or maximum of the values in that step and all later ones."""
    return function.accumulate(values[..., ::-1], axis=-1)[..., ::-1]


def comes_too_late(study: Study, step: int) -> bool:
    """Return whether a repair or a source is ready only in the last step or after it, so that it is of no use."""
    return step >= study.n_steps - 1


class HeadroomEstimator:
    """Estimates the headroom that one schedule leaves, beyond its reserves for AC.

    `arcs` is a graph of the segments, with an edge wherever one can energize another. Each edge has its "link".
    """

    def __init__(
        self, study: Study, design: Design, scenario: Scenario, schedule: Schedule, reserves: Reserves, arcs: nx.DiGraph
    ) -> None:
        self._study = study
        self._design = design
        self._scenario = scenario
        self._schedule = schedule
        self._reserves = reserves
        self._arcs = arcs
        drawn = feeder_flow.drawn_power(study, design, scenario, schedule)
        flows, grid_power = feeder_flow.branch_flows(study, drawn, schedule.flow)
        self._least_pu, self._most_pu, allowed_loading = schedule.operating_limits(study, scenario)
        ratings_mva = np.array([branch.phase_rating_mva.min() for branch in study.feeder.branches])[:, None]
        spare_loading = allowed_loading - feeder_flow.branch_loading(study, flows) - reserves.loading
        self._branch_margins_mva = ratings_mva * spare_loading
        self._margins_by_bus = self._source_margins(grid_power)

    def estimate(self, wanted_steps: np.ndarray) -> Headroom:
        """Return the headroom. It may be left at 0 in steps that are not in the mask `wanted_steps`."""
        shape = len(self._study.feeder.buses), self._study.n_steps
        headroom = Headroom(*(np.zeros(shape) for _ in Headroom._fields))
        # Steps with the same switching state are worked out together.
        states = np.vstack([self._schedule.live, self._schedule.carrying]).T
        for state in np.unique(states[wanted_steps], axis=0):
            steps = np.flatnonzero((states == state).all(axis=1))
            source_buses = [bus for bus in self._margins_by_bus if self._can_supply(bus, steps[0])]
            graph = self._bus_graph(steps[0], source_buses)
            for source_bus in source_buses:
                self._add_source(headroom, graph, source_bus, steps)
        return headroom

    def _add_source(self, headroom: Headroom, graph: nx.Graph, source_bus: int, steps: np.ndarray) -> None:
        """Add a source to the buses that it reaches. The best network margin counts, and the sources' add up."""
        bus_pairs = list(nx.bfs_edges(graph, source_bus))
        buses = [source_bus, *(child for _, child in bus_pairs)]
        position = {bus: k for k, bus in enumerate(buses)}
        edges = [
            _TreeEdge(position[parent], position[child], graph[parent][child]["branch"]) for parent, child in bus_pairs
        ]
        cells = np.ix_(np.array(buses), steps)
        headroom.branch_mva[cells] = np.maximum(headroom.branch_mva[cells], self._mva_by_ratings(buses, edges, steps))
        headroom.voltage_mva[cells] = np.maximum(headroom.voltage_mva[cells], self._mva_by_voltage(buses, edges, steps))
        margins = self._margins_by_bus[source_bus]
        headroom.source_mva[cells] += margins.mva[steps].clip(min=0)
        headroom.droop_mw[cells] += margins.droop_mw[steps].clip(min=0)
        headroom.rocof_mw[cells] += margins.rocof_mw[steps].clip(min=0)
        headroom.energy_mwh[cells] += margins.energy_mwh[steps].clip(min=0)

    def _source_margins(self, grid_power: np.ndarray) -> dict[int, _SourceMargins]:
        """Return the margins at the bus of each grid and each source. `grid_power` is by segment."""
        study, grid_segments = self._study, self._study.topology.grid_segments
        unlimited = np.full(study.n_steps, np.inf)
        margins_by_bus = {}
        for segment, used_mva in zip(grid_segments, required_phase_mva(grid_power[grid_segments]), strict=True):
            mva = ((study.settings.grid_mva or np.inf) - self._reserves.mva[segment]) / 3 - used_mva
            bus = study.feeder.segments[segment].buses[0]
            margins_by_bus[bus] = _SourceMargins(mva, droop_mw=unlimited, rocof_mw=unlimited, energy_mwh=unlimited)
        for source, battery in enumerate(self._design.batteries):
            margins = self._battery_margins(source)
            if battery.bus in margins_by_bus:
                margins = _SourceMargins(*np.add(margins_by_bus[battery.bus], margins))
            margins_by_bus[battery.bus] = margins
        return margins_by_bus

    def _battery_margins(self, source: int) -> _SourceMargins:
        """Return the margins of the battery or generator at this position in the design."""
        study, schedule, battery = self._study, self._schedule, self._design.batteries[source]
        slot, output = study.slot_of(battery), schedule.output[source]
        p_mw = output[:3].sum(axis=0)
        limits = step_limits(study, battery.controller, battery, beside_battery=False)
        frequency_drop_hz = schedule.frequency_drop_hz[study.feeder.bus_segments[battery.bus]]
        step_mw = np.diff(p_mw, prepend=study.initial_state.output_mw(battery))
        charge = study.charge_rules(self._scenario, battery)
        soc = soc_percent(study, battery, self._scenario, p_mw, schedule.running[source])
        stored_mwh = (soc - charge.least) / 100 * battery.max_e_mwh
        return _SourceMargins(
            mva=(battery.sn_mva - self._reserves.mva[slot]) / 3 - required_phase_mva(output[None])[0],
            droop_mw=battery.sn_mva * (limits.steady[1] - limits.pu_per_hz * frequency_drop_hz),
            rocof_mw=battery.sn_mva * limits.rocof - step_mw,
            # Energy that is taken now is missing in all later steps.
            energy_mwh=accumulate_from_end(np.minimum, charge.efficiency * (stored_mwh - self._reserves.mwh[slot])),
        )

    def _can_supply(self, bus: int, t: int) -> bool:
        """Return whether the grid at this bus is live, or a source there runs or could start its dead segment."""
        study, batteries = self._study, self._design.batteries
        is_live = bool(self._schedule.live[study.feeder.bus_segments[bus], t])
        sources = [k for k, battery in enumerate(batteries) if battery.bus == bus]
        if not sources:
            return is_live
        if self._schedule.running[sources, t].any():
            return True
        ready_step = min(study.ready_step(self._scenario, batteries[k]) for k in sources)
        return not is_live and not comes_too_late(study, ready_step)

    def _bus_graph(self, t: int, source_buses: Collection[int]) -> nx.Graph:
        """Return the buses as they are joined in a step, with the dead segments hung on. Each edge has its "branch"."""
        feeder = self._study.feeder
        closed = set(np.flatnonzero(self._schedule.carrying[:, t]).tolist())
        live = np.flatnonzero(self._schedule.live[:, t]).tolist()
        reached = sorted({*live, *(feeder.buses[bus].segment for bus in source_buses)})
        for segment in reached:
            for onward, arc in self._arcs[segment].items():
                if onward not in reached:
                    reached.append(onward)
                    closed.add(arc["link"])
        graph = nx.empty_graph(len(feeder.buses))
        for position, branch in enumerate(feeder.branches):
            # The feeder's branches begin with its links.
            is_inside_segment = position >= len(feeder.links)
            if is_inside_segment or position in closed:
                graph.add_edge(*branch.ends, branch=position)
        return graph

    def _mva_by_ratings(self, buses: list[int], edges: list[_TreeEdge], steps: np.ndarray) -> np.ndarray:
        """Return, as (buses, steps), the least margin of any branch on the way from the source, which is bus 0."""
        margins_mva = np.full((len(buses), len(steps)), np.inf)
        for parent, child, branch in edges:
            margins_mva[child] = np.minimum(margins_mva[parent], self._branch_margins_mva[branch, steps])
        return margins_mva

    def _mva_by_voltage(self, buses: list[int], edges: list[_TreeEdge], steps: np.ndarray) -> np.ndarray:
        """Return, as (buses, steps), what each could draw on a phase before a voltage anywhere gets too low."""
        may_fall_pu = self._allowed_fall_pu(buses, edges, steps)
        fall_pu_per_mva = np.zeros(len(buses))
        for parent, child, branch in edges:
            impedance_pu = _effective_impedance_pu(self._study.feeder.branches[branch])
            fall_pu_per_mva[child] = fall_pu_per_mva[parent] + (impedance_pu * _TYPICAL_CURRENT).real
        margins_mva = may_fall_pu.clip(min=TINY_MARGIN) / fall_pu_per_mva.clip(min=TINY_MARGIN**2)[:, None]
        # What a bus draws also flows through each bus before it.
        for parent, child, _ in edges:
            margins_mva[child] = np.minimum(margins_mva[child], margins_mva[parent])
        return margins_mva

    def _allowed_fall_pu(self, buses: list[int], edges: list[_TreeEdge], steps: np.ndarray) -> np.ndarray:
        """Return, as (buses, steps), how far each voltage may fall before it or one behind it is too low."""
        feeder, reserves = self._study.feeder, self._reserves

        def cut(values: np.ndarray) -> np.ndarray:
            return values[buses][..., steps]

        vm_pu, least_pu, most_pu = cut(self._schedule.vm_pu), cut(self._least_pu), cut(self._most_pu)
        may_fall_pu = np.fmin.reduce(vm_pu - cut(reserves.low_pu), axis=1) - least_pu
        may_rise_pu = most_pu - np.fmax.reduce(vm_pu + cut(reserves.high_pu), axis=1)
        # A dead bus has no voltage. It is taken to have half its band to fall, and all of it to rise.
        may_fall_pu = np.where(np.isnan(may_fall_pu), (most_pu - least_pu) / 2, may_fall_pu)
        may_rise_pu = np.where(np.isnan(may_rise_pu), most_pu - least_pu, may_rise_pu)
        _take_least_behind(may_rise_pu, edges)

        # A battery or a regulator can lift the voltages behind it, as far as the highest of them allows.
        lift_pu = np.zeros(may_fall_pu.shape)
        if not feeder.segments[feeder.bus_segments[buses[0]]].is_grid:
            lift_pu[0] = may_rise_pu[0]
        for parent, child, branch in edges:
            lift_pu[child] = lift_pu[parent]
            if feeder.branches[branch].taps:
                lift_pu[child] = np.maximum(lift_pu[parent], may_rise_pu[child])
        may_fall_pu += lift_pu
        _take_least_behind(may_fall_pu, edges)
        return may_fall_pu


def _take_least_behind(values: np.ndarray, edges: list[_TreeEdge]) -> None:
    """Lower each bus's row of the values to the least of all buses behind it."""
    for parent, child, _ in reversed(edges):
        values[parent] = np.minimum(values[parent], values[child])


def _effective_impedance_pu(branch: Branch) -> complex:
    """Return a three-phase branch's positive-sequence impedance, and the mean self-impedance of any other."""
    n_phases = len(branch.phases)
    self_sum = np.trace(branch.z_pu)
    if n_phases != 3:
        return self_sum / n_phases
    mutual_sum = branch.z_pu.sum() - self_sum
    return self_sum / 3 - mutual_sum / 6
