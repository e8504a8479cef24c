"""Why load is dark: the limit that picking it up would break, with the rest of the plan as it is.

This is an estimate from the room that the plan leaves at each limit. It proves nothing.
"""

from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np

from pp_blackstart.physics.flow import required_phase_mva
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.power_flow import feeder_flow
from pp_blackstart.study.solution.schedule import Reserves, Solution, soc_percent
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.events import SourceStart

# Below this share of the room that is left, a limit is not named as the reason.
_CLOSE = 0.5
_TINY = 1e-9
_TYPICAL_CURRENT = np.exp(-1j * np.arccos(0.93))


def dark_load_columns(study: Study, solution: Solution, s: int) -> dict[str, Any]:
    """The columns of `net.res_bs_dark` for scenario `s`."""
    plan = _Plan(study, solution, s)
    reasons = plan.reasons()
    # Until its grid is back, a playbook has to provide for its longest outage.
    trunk, back = next(own[0] for own in study.playbooks if s in own), study.time.grid_return_step(plan.scenario)
    if trunk != s and plan.dark[:, :back].any():
        reasons[:, :back] = _Plan(study, solution, trunk).reasons()[:, :back]
    totals: dict[tuple[int, int, str], np.ndarray] = defaultdict(lambda: np.zeros(2))
    for k, t in np.argwhere(plan.dark).tolist():
        load = study.feeder.loads[k]
        key = (t, study.feeder.segments[plan.homes[k]].index, reasons[k, t])
        totals[key][int(not load.critical)] += plan.mw[k, t] * (1 - plan.schedule.on[k, t])
    rows = [(*key, *totals[key]) for key in sorted(totals)]
    names = ("step", "segment", "reason", "critical_mw", "other_mw")
    return {name: [row[k] for row in rows] for k, name in enumerate(names)}


def _from_now_on(function: np.ufunc, values: np.ndarray) -> np.ndarray:
    return function.accumulate(values[..., ::-1], axis=-1)[..., ::-1]


class _Plan:
    def __init__(self, study: Study, solution: Solution, s: int) -> None:
        self.study, self.design, self.scenario = study, solution.design, study.scenarios[s]
        self.schedule, feeder = solution.schedules[s], study.feeder
        self.reserves = solution.reserves[s] if solution.reserves else Reserves.zero(study)
        self.buses = [load.bus for load in feeder.loads]
        self.homes, levels = feeder.bus_segments[self.buses], study.demand.multipliers(self.scenario, "load")
        powers = np.array([load.power for load in feeder.loads])[:, :, None] * levels[:, None]
        self.mw = powers[:, :3].sum(axis=1)
        self.dark = (self.schedule.on < 1) & (self.mw > 0)
        powers /= study.demand.block_counts[:, None, None]
        # In a dead segment, a load can only come on together with all there that has no switch of its own.
        fixed = ~np.isin(range(len(feeder.loads)), study.demand.switched_loads)
        vital = np.zeros((len(feeder.segments), *powers.shape[1:]))
        np.add.at(vital, self.homes[fixed], powers[fixed])
        together = powers * ~fixed[:, None, None]
        for members in map(list, solution.bundles):
            together[members] = powers[members].sum(axis=0)
        needed = together + (vital * ~self.schedule.live[:, None])[self.homes]
        self.needed_mw, self.needed_mva = needed[:, :3].sum(axis=1), required_phase_mva(needed)
        # Damage that is repaired within the horizon shows as a wait for the switching, or as the segment's own reason.
        self.damage = damage = study.damage_of(self.scenario)
        lost, broken = (
            {k for k, minute in own.items() if study.time.first_step_from(minute) >= study.n_steps - 1}
            for own in (damage.segment_repair_min, damage.link_repair_min)
        )
        self.ready = [study.ready_step(self.scenario, battery) for battery in self.design.batteries]
        self.arcs = nx.empty_graph(len(feeder.segments), nx.DiGraph)
        sync_only = () if study.settings.dead_bus_closing else self.design.smart
        for e, link in enumerate(feeder.links):
            for side in (side for side in (0, 1) if link.can_feed[side] and e not in sync_only):
                if e not in broken and lost.isdisjoint(link.segments):
                    self.arcs.add_edge(link.segments[1 - side], link.segments[side], link=e)

    def reasons(self) -> np.ndarray:
        """For each load and step."""
        study, steps = self.study, np.arange(self.study.n_steps)
        if not self.dark.any():
            return self.dark
        room = {name: values[self.buses].clip(min=_TINY) for name, values in self._room().items()}
        peak = study.demand.surge_peak
        on_battery = self.dark & np.isfinite(room["energy"])
        mwh = study.time.step_h * _from_now_on(np.add, self.needed_mw * on_battery)

        def lasting(share: np.ndarray) -> np.ndarray:
            """A load comes on with its surge, and under the paper's rules has to stay on."""
            later = 0 if study.settings.may_switch_off else _from_now_on(np.maximum, share * self.dark)
            return np.maximum(peak * share, later)

        network = [
            ("rating", lasting(self.needed_mva / room["line"])),
            ("voltage", lasting(self.needed_mva / room["voltage"])),
        ]
        power = [
            ("rating", lasting(self.needed_mva / room["source"])),
            ("frequency", np.maximum(lasting(self.needed_mw / room["droop"]), peak * self.needed_mw / room["rocof"])),
        ]
        energy = [("energy", mwh / room["energy"])]
        # New batteries are no larger than the plan needs, so all their limits are close. The budget tells them apart.
        bought_mva = sum(battery.sn_mva for battery in self.design.batteries if battery.index is None)
        order = network + (power + energy if bought_mva >= 0.99 * study.settings.budget_mva else energy + power)
        names, shares = np.array([name for name, _ in order], object), np.array([share for _, share in order])
        reasons = np.where(shares.max(axis=0) >= _CLOSE, names[shares.clip(max=1).argmax(axis=0)], "other")

        by_battery = np.full((len(self.homes), 1), np.inf)
        for battery, ready in zip(self.design.batteries, self.ready, strict=True):
            if ready < study.n_steps - 1:
                by_battery = np.minimum(by_battery, ready + self._hops([study.feeder.buses[battery.bus].segment]))
        tied = study.topology.reachable(
            study.initial_state.live.intersection(study.topology.grid_segments), study.initial_state.closed
        )
        by_battery = np.minimum(by_battery, self._hops(sorted(study.initial_state.live.difference(tied))) - 1)
        by_grid, back = self._hops([*study.topology.grid_segments, *tied]), study.time.grid_return_step(self.scenario)
        if study.follows_timetable:
            waiting = (
                steps < study.time.step_showing(self.scenario, study.timetables[self.scenario.name].load_min)[:, None]
            )
        else:
            waiting = steps - back < by_grid
        too_early = (steps < by_battery) & waiting
        has_source = np.isfinite(by_battery) | (np.isfinite(by_grid) & (steps >= back))
        faulted = (
            steps
            < np.array([study.time.first_step_from(self.damage.segment_repair_min.get(m, 0)) for m in self.homes])[
                :, None
            ]
        )
        # Under the field rules, load that is dark on the grid waits for its part of the section.
        too_early |= self.schedule.tied_to_grid(study)[self.homes] & study.settings.field_rules
        reasons = np.where(self._strained() & ~too_early, "transient", reasons)
        reasons = np.where(too_early, np.where(has_source, "switching", "no path"), reasons)
        return np.where(faulted, "damage", reasons)

    def _strained(self) -> np.ndarray:
        """Whether all sources together could not energize a load's dead segment, or start it, in each step."""
        study, withstand, sources = self.study, self.study.transient_rules, self.design.batteries
        found, total = np.zeros(self.dark.shape, bool), sum(own.sn_mva for own in sources)
        for m in set(self.homes.tolist()) if withstand.limited_kinds and sources else ():
            own = [x for x in sources if study.market.segment_of(x) == m]
            needs = [withstand.lower_bound_mva(sources, way) / total for way in withstand.closings_onto(m)]
            needs += [withstand.lower_bound_mva(own, SourceStart(m)) / sum(x.sn_mva for x in own)] if own else []
            found[self.homes == m] = ~self.schedule.live[m] & (min(needs, default=0) > 1)
        for k, start in withstand.motor_pickups.items() if sources else ():
            found[k] |= withstand.calculator.lower_bound_mva(sources, start) > total
        return found & (np.arange(study.n_steps) < study.time.grid_return_step(self.scenario))

    def _hops(self, sources: list[int]) -> np.ndarray:
        """For each load, the fewest ordinary switches from one of these segments."""
        hops = nx.multi_source_dijkstra_path_length(self.arcs, set(sources)) if sources else {}
        return np.array([hops.get(m, np.inf) for m in self.homes])[:, None]

    def _room(self) -> dict[str, np.ndarray]:
        """How much more each bus could draw in each step before each kind of limit binds."""
        study, schedule, feeder = self.study, self.schedule, self.study.feeder
        flows, supplied = feeder_flow.branch_flows(
            study, feeder_flow.drawn_power(study, self.design, self.scenario, schedule), schedule.flow
        )
        ratings = np.array([branch.phase_rating_mva.min() for branch in feeder.branches])[:, None]
        self.low_pu, self.high_pu, allowed = schedule.operating_limits(study, self.scenario)
        self.line_room = ratings * (allowed - feeder_flow.branch_loading(study, flows) - self.reserves.loading)
        sources = self._source_room(supplied)
        names = ("line", "voltage", "source", "droop", "rocof", "energy")
        room = {name: np.zeros((len(feeder.buses), study.n_steps)) for name in names}
        states = np.vstack([schedule.live, schedule.carrying]).T
        for state in np.unique(states[self.dark.any(axis=0)], axis=0):
            steps = np.flatnonzero((states == state).all(axis=1))
            present = [bus for bus in sources if self._can_supply(bus, steps[0])]
            graph = self._reach(steps[0], present)
            for source in present:
                buses, lines, voltage = self._network_room(graph, source, steps)
                cells = np.ix_(np.array(buses), steps)
                for name, values in (("line", lines), ("voltage", voltage)):
                    room[name][cells] = np.maximum(room[name][cells], values)
                for name, values in zip(names[2:], sources[source], strict=True):
                    room[name][cells] += values[steps].clip(min=0)
        return room

    def _can_supply(self, bus: int, t: int) -> bool:
        """Whether the source at this bus runs, or could start."""
        m = self.study.feeder.bus_segments[bus]
        here = [k for k, battery in enumerate(self.design.batteries) if battery.bus == bus]
        could_start = not self.schedule.live[m, t] and any(self.ready[k] < self.study.n_steps - 1 for k in here)
        return bool(self.schedule.running[here, t].any() or could_start if here else self.schedule.live[m, t])

    def _source_room(self, supplied: np.ndarray) -> dict[int, np.ndarray]:
        """For the bus of each grid and battery: MVA on a phase, MW of droop, MW of step, and MWh."""
        study, schedule, s = self.study, self.schedule, self.study.settings
        room, endless = {}, np.full(study.n_steps, np.inf)
        for m, used in zip(
            study.topology.grid_segments, required_phase_mva(supplied[study.topology.grid_segments]), strict=True
        ):
            mva = ((s.grid_mva or np.inf) - self.reserves.mva[m]) / 3 - used
            room[study.feeder.segments[m].buses[0]] = np.array([mva, endless, endless, endless])
        for battery, output, on in zip(self.design.batteries, schedule.output, schedule.running, strict=True):
            m, k, p_mw = study.feeder.bus_segments[battery.bus], study.slot_of(battery), output[:3].sum(axis=0)
            charge = study.charge_rules(self.scenario, battery)
            most = step_limits(study, battery.controller, battery, beside_battery=False)
            left = (soc_percent(study, battery, self.scenario, p_mw, on) - charge.least) / 100 * battery.max_e_mwh
            room[battery.bus] = room.get(battery.bus, 0) + np.array(
                [
                    (battery.sn_mva - self.reserves.mva[k]) / 3 - required_phase_mva(output[None])[0],
                    battery.sn_mva * (most.steady[1] - most.pu_per_hz * schedule.frequency_drop_hz[m]),
                    battery.sn_mva * most.rocof - np.diff(p_mw, prepend=study.initial_state.output_mw(battery)),
                    _from_now_on(np.minimum, charge.efficiency * (left - self.reserves.mwh[k])),
                ]
            )
        return room

    def _reach(self, t: int, sources: list[int]) -> nx.Graph:
        """The buses as they are joined in a step, with each dead segment hung on the nearest source or live one."""
        feeder = self.study.feeder
        closed = set(np.flatnonzero(self.schedule.carrying[:, t]).tolist())
        reached = sorted({*np.flatnonzero(self.schedule.live[:, t]).tolist(), *feeder.bus_segments[sources].tolist()})
        for m in reached:
            for onward in (onward for onward in self.arcs[m] if onward not in reached):
                reached.append(onward)
                closed.add(self.arcs[m][onward]["link"])
        graph = nx.empty_graph(len(feeder.buses))
        branches = enumerate(feeder.branches)
        graph.add_edges_from((*b.ends, {"branch": k}) for k, b in branches if k in closed or k >= len(feeder.links))
        return graph

    def _network_room(
        self, graph: nx.Graph, source: int, steps: np.ndarray
    ) -> tuple[list[int], np.ndarray, np.ndarray]:
        """The buses that a source reaches, and the MVA on a phase that ratings and voltages let it send to each."""
        feeder = self.study.feeder
        edges = list(nx.bfs_edges(graph, source))
        buses = [source] + [child for _, child in edges]
        at = {bus: k for k, bus in enumerate(buses)}
        rows = [(at[parent], at[child], graph[parent][child]["branch"]) for parent, child in edges]
        vm, least, most = (own[buses][..., steps] for own in (self.schedule.vm_pu, self.low_pu, self.high_pu))
        low = np.fmin.reduce(vm - self.reserves.low_pu[buses][:, :, steps], axis=1) - least
        high = most - np.fmax.reduce(vm + self.reserves.high_pu[buses][:, :, steps], axis=1)
        low, high = np.where(np.isnan(low), (most - least) / 2, low), np.where(np.isnan(high), most - least, high)
        for parent, child, _ in reversed(rows):
            high[parent] = np.minimum(high[parent], high[child])
        # A battery or a regulator can lift the voltages behind it, as far as the highest of them allows.
        lift, lines, fall = np.zeros(low.shape), np.full(low.shape, np.inf), np.zeros(len(buses))
        lift[0] = 0 if feeder.segments[feeder.bus_segments[source]].is_grid else high[0]
        for parent, child, k in rows:
            branch = feeder.branches[k]
            lift[child] = np.maximum(lift[parent], high[child]) if branch.taps else lift[parent]
            lines[child] = np.minimum(lines[parent], self.line_room[k, steps])
            n, own = len(branch.phases), np.trace(branch.z_pu)
            positive = own / n - (branch.z_pu.sum() - own) / 6 * (n == 3)
            fall[child] = fall[parent] + (positive * _TYPICAL_CURRENT).real
        low += lift
        for parent, child, _ in reversed(rows):
            low[parent] = np.minimum(low[parent], low[child])
        voltage = low.clip(min=_TINY) / fall.clip(min=_TINY**2)[:, None]
        for parent, child, _ in rows:
            voltage[child] = np.minimum(voltage[child], voltage[parent])
        return buses, lines, voltage
