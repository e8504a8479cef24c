"""One scenario's block of the linear program: its columns and rows, and the schedule that a point stands for."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from pp_blackstart.model.deadline_penalty import cost_of_being_late
from pp_blackstart.model.valuation import schedule_value
from pp_blackstart.search.dispatch.flow_inputs import FlowInputs, SettledParts
from pp_blackstart.search.dispatch.island_flows import IslandFlow, IslandFlows
from pp_blackstart.search.dispatch.limit_values import NO_LIMITS, LimitList
from pp_blackstart.search.dispatch.load_columns import LoadColumns
from pp_blackstart.search.dispatch.load_patterns import PatternSearch
from pp_blackstart.search.dispatch.network_limits import InputRows, NetworkLimits
from pp_blackstart.search.dispatch.scenario_context import ScenarioContext
from pp_blackstart.search.dispatch.source_limits import SourceLimits
from pp_blackstart.search.dispatch.transient_ratings import TransientRatings
from pp_blackstart.study.design import LOAD_SWITCH
from pp_blackstart.study.limits.requirements import due_segments
from pp_blackstart.study.power_flow.squared_voltages import magnitudes, tap_positions
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Reserves, Schedule
from pp_blackstart.study.study import Study

# An equation whose factors are all smaller than this is 0 = 0 but for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class RelaxedSchedule(Schedule):
    """A schedule in which loads may be on in part. It is good for a power flow, and for nothing else.

    Attributes:
        multipliers: What each load draws and what each PV unit and store gives, as multiples of its power in the net.
    """

    multipliers: tuple[np.ndarray, np.ndarray]

    def power_multipliers(self, study: Study, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
        """Return the multipliers that the program has chosen, which do not follow from the rounded statuses."""
        return self.multipliers


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a solved program has learnt about a scenario that helps a similar program.

    Attributes:
        pattern_loads: The load of each pattern that its solution uses.
        pattern_on: The statuses of those patterns, as (patterns, steps).
        limits: The limits of the network that bind.
        marginal_costs: By how much its value rises with each part's multiplier, as (parts, steps).
    """

    pattern_loads: np.ndarray
    pattern_on: np.ndarray
    limits: LimitList
    marginal_costs: np.ndarray


class _AddedRows(NamedTuple):
    """The numbers of some rows in the program, and the constant that was moved to the right-hand side of each."""

    numbers: np.ndarray
    constants: np.ndarray

    def followed_by(self, other: "_AddedRows") -> "_AddedRows":
        """Return these rows and then the others."""
        return _AddedRows(np.append(self.numbers, other.numbers), np.append(self.constants, other.constants))


_NO_ROWS = _AddedRows(np.zeros(0, int), np.zeros(0))


class ScenarioBlock:
    """The columns and rows of one scenario.

    It begins with the equations of its islands and the synchronizing windows. The other limits of the network get
    their rows once they are broken.

    Attributes:
        sources: The columns and limits of the sources and stores.
        loads: The patterns of the loads that have a switch.
        inputs: The inputs of the power flows.
        constant: The part of the scenario's weighted value that the switching alone settles.
    """

    def __init__(
        self, context: ScenarioContext, flows: IslandFlows, hours: np.ndarray, *, any_surge_excuses: bool
    ) -> None:
        """`hours` says for how long each item's load counts in the objective in each step, with its weight.

        `NetworkLimits` explains `any_surge_excuses`.
        """
        self._context = context
        self._flows = flows
        self._items = items = flows.circuits.items
        self._part_hours = hours[items.item_of_part]
        search = PatternSearch(context.study, context.scenario)
        levels = items.part_multipliers(context.scenario)
        reconnected = context.switching.reconnected(context.study.time.pv_delay_steps)

        self.sources = SourceLimits(context, reconnected)
        self.loads = LoadColumns(context, items, search, levels, hours)
        self._transients = TransientRatings(context, items, self.loads, self.sources.output)
        self._set_base_masks()

        settled = self._settled_parts(search, levels, reconnected)
        self.constant = self._settled_value(settled)
        islands = flows.islands_of(context.design, context.switching, context.island_labels)
        self.inputs = FlowInputs(context, flows, islands, settled, self.sources, self.loads)

        self._network = NetworkLimits(context, flows, islands, any_surge_excuses=any_surge_excuses)
        self._add_island_equations(islands)
        self._waiting_tap_rows = self._network.tap_rows()
        self._synchronizing_rows = self._add_rows(self._network.synchronizing_rows())
        # The limits on voltages and ratings that have a row, and those rows.
        self._limits = NO_LIMITS
        self._limit_rows = _NO_ROWS

    def _set_base_masks(self) -> None:
        """Write into the loads' masks where the rules let each load be on, and where they make it be on."""
        context, study, loads = self._context, self._context.study, self.loads
        loads.allowed[:] = context.switching.live[loads.segments]
        self._transients.bar_motors()
        if not study.settings.may_switch_off:
            loads.forced[loads.initially_on] = True
        if study.time.due_step is not None:
            loads.forced[self._items.is_critical[loads.items], study.time.due_step :] = True
        without_switch = {place for item, place in context.design.declined if item == LOAD_SWITCH}
        loads.forced[self._items.pick_ups_of(without_switch)] = True
        loads.forced &= study.window(context.scenario).usable[loads.segments]
        loads.base_masks = loads.masks

    def _settled_parts(self, search: PatternSearch, levels: np.ndarray, reconnected: np.ndarray) -> SettledParts:
        """Return the multipliers of the parts that have no switch, which follow from their segment's status."""
        items, live = self._items, self._context.switching.live
        segments = items.segment_of_item[items.item_of_part]
        comes_with_segment = (items.item_of_part < items.n_segments)[:, None]
        is_on = np.where(items.is_pv[:, None], reconnected[segments], live[segments])
        segment_surge = search.surge(live, items.cold_load[: items.n_segments])
        return SettledParts(
            normal=comes_with_segment * levels * is_on,
            surge=segment_surge[segments] * levels * (comes_with_segment & items.is_load[:, None]),
        )

    def _settled_value(self, settled: SettledParts) -> float:
        """Return the cost of switching off and of late critical load, less the worth of the load that is settled.

        That is the load which comes on with its segment, and the load which the returning grid restores.
        """
        context, items = self._context, self._items
        study, scenario, switching = context.study, context.scenario, context.switching
        shed_min = study.worth.shedding_min(
            has_switch=False, is_critical=False, hands_over=study.window(scenario).hands_over
        )
        darkens = switching.was_live & ~switching.live
        value = items.worth[: items.n_segments] @ (shed_min * darkens).sum(axis=1) / 60
        value += study.worth.per_operation * (switching.opening.sum() + switching.stopping.sum())
        value -= study.worth_restored_by_grid(scenario).sum()
        if study.time.due_step is not None:
            is_needlessly_dead = study.window(scenario).usable & ~switching.live
            for segment in due_segments(study, scenario):
                value += cost_of_being_late(study, is_needlessly_dead[segment, study.time.due_step :])
        counted = settled.normal + settled.surge if study.settings.surge_counts else settled.normal
        restored_worth = items.part_worth @ (counted * self._part_hours).sum(axis=1)
        return float(context.weight * value - restored_worth)

    def _add_island_equations(self, islands: dict[IslandFlow, list[int]]) -> None:
        """Add each island's balance of power, and its sources' balance of voltages, in each of its steps."""
        steps: list[int] = []
        rows: list[np.ndarray] = []
        for island, island_steps in islands.items():
            if self._context.one_phase:
                equations = 3 * island.equations[:, 0]
            else:
                equations = island.equations.reshape(-1, island.equations.shape[-1])
            largest = np.abs(equations).max(axis=1, initial=0)
            is_real = largest > _ROUNDING
            # Equations with small factors are scaled up, or the solver's tolerance would swallow them.
            for row in equations[is_real] / largest[is_real, None].clip(max=1):
                steps += island_steps
                rows += [row] * len(island_steps)
        if steps:
            entries, constants = self.inputs.enter_next_rows(np.array(steps), np.array(rows))
            self._context.program.add_equations(entries, equal_to=-constants)

    def _add_rows(self, rows: InputRows, by_surge: np.ndarray | None = None) -> _AddedRows:
        """Add these limits to the program. `by_surge` has their further factors on the surge in each part."""
        if not len(rows.steps):
            return _NO_ROWS
        entries, constants = self.inputs.enter_next_rows(rows.steps, rows.factors, by_surge)
        return _AddedRows(self._context.program.add_limits(entries, rows.upper - constants), constants)

    def _add_network_limits(self, limits: LimitList) -> int:
        """Add a row for each of these limits that has none yet, and return how many were added."""
        limits = limits.without(self._limits)
        if not len(limits):
            return 0
        self._network.watch(limits)
        by_input, by_surge = self._network.factors(limits)
        added = self._add_rows(InputRows(limits.step, by_input, self._network.upper(limits)), by_surge)
        self._limits = LimitList.joined([self._limits, limits])
        self._limit_rows = self._limit_rows.followed_by(added)
        return len(limits)

    def add_broken_source_limits(self, point: np.ndarray, tolerance: float) -> int:
        """Add rows for the limits of sources and stores that the point breaks, and return how many were added."""
        return self.sources.add_broken(point, tolerance) + self._transients.add_broken(point)

    def add_broken_network_limits(self, point: np.ndarray, tolerance: float, *, all_elements: bool) -> int:
        """Add rows for the limits of taps, voltages and ratings that the point breaks, and return how many were added.

        Voltages and ratings are checked only at the watched elements, unless `all_elements` is set.
        """
        inputs, surge = self.inputs.at(point)
        taps = self._waiting_tap_rows
        tap_is_broken = (taps.factors * inputs.T[taps.steps]).sum(axis=1) > tolerance
        self._add_rows(taps.select(tap_is_broken))
        self._waiting_tap_rows = taps.select(~tap_is_broken)
        broken = self._network.broken(inputs, surge, tolerance, all_elements=all_elements)
        return int(tap_is_broken.sum()) + self._add_network_limits(broken)

    def set_reserves(self, reserves: Reserves) -> None:
        """Tighten all limits by these reserves, in place of any earlier ones."""
        self.sources.set_reserves(reserves)
        self._network.set_reserves(reserves)
        upper = np.append(self._network.upper(self._limits), self._network.synchronizing_rows().upper)
        rows = self._limit_rows.followed_by(self._synchronizing_rows)
        self._context.program.set_limits(rows.numbers, upper - rows.constants)

    def seed(self, warm_start: WarmStart | None) -> None:
        """Give each load its first patterns: on whenever it may be, and on only with the grid.

        A warm start adds its patterns and its limits, as far as they suit this switching.
        """
        every_load = np.arange(len(self.loads.items))
        load_lists = [every_load, every_load]
        wanted = [self.loads.allowed, self._context.on_grid[self.loads.segments]]
        if warm_start is not None:
            load_lists.append(warm_start.pattern_loads)
            wanted.append(warm_start.pattern_on)
            self._add_network_limits(self._network.applicable(warm_start.limits))
        loads = np.concatenate(load_lists)
        self.loads.add_patterns(loads, self.loads.nearest(loads, np.vstack(wanted)))

    def warm_start(self, point: np.ndarray, duals: np.ndarray) -> WarmStart:
        """Return what a solution tells a similar program. The solution may be older than the latest rows."""
        used = self.loads.used_patterns(point)
        rows = self._limit_rows.numbers
        binding = np.flatnonzero(duals[rows[rows < len(duals)]])
        direct_costs = -self._items.part_worth[:, None] * self._part_hours
        return WarmStart(
            pattern_loads=self.loads.pattern_loads[used],
            pattern_on=self.loads.pattern_on[used],
            limits=self._limits[binding],
            marginal_costs=self.inputs.marginal_costs(direct_costs, duals),
        )

    def follow(self, leader: "ScenarioBlock", leader_point: np.ndarray, n_steps: int) -> None:
        """Fix all decisions in the first `n_steps` to those of another scenario, at a point of that one's program.

        The two must have the same switching in those steps.
        """
        decisions = [
            (self.inputs.variable, leader.inputs.variable),
            (self.sources.droop.droop_mw, leader.sources.droop.droop_mw),
        ]
        for following, leading in decisions:
            columns = following.columns[:, :n_steps].ravel()
            values = leader_point[leading.columns[:, :n_steps]].ravel()
            # The solver takes each column only once, and column 0 has to stay zero.
            distinct, positions = np.unique(columns, return_index=True)
            fixed_at = values[positions[distinct > 0]]
            self._context.program.solver.set_column_bounds(distinct[distinct > 0], fixed_at, fixed_at)
        self.loads.fix_statuses(leader.loads.statuses(leader_point)[:, :n_steps], for_good=True)

    def schedule(self, point: np.ndarray, *, whole: bool) -> Schedule:
        """Return the schedule at a point. Unless its loads are `whole`, that is a `RelaxedSchedule` without a value."""
        context, items, flows = self._context, self._items, self._flows
        feeder, switching = context.study.feeder, context.switching
        inputs, _ = self.inputs.at(point)
        multipliers, storage_mw = inputs[flows.parts], inputs[flows.stores]
        state = self._network.state(flows.all_elements, inputs, np.arange(inputs.shape[1]))
        pv_drawn_mw = (items.is_pv * items.part_mw)[:, None] * multipliers
        schedule = Schedule(
            running=switching.running,
            fed=switching.fed,
            synced=switching.synced,
            live=switching.live,
            initial=switching.initial,
            value=0.0,
            on=items.loads_on(np.vstack([switching.live, self.loads.statuses(point)])),
            pv_mw=-items.sum_by_item[: items.n_segments] @ pv_drawn_mw,
            output=self.sources.output.at(point),
            storage_mw=storage_mw,
            flow=state.flows[: len(feeder.links)],
            tap_pos=tap_positions(feeder, inputs[flows.boosts], state.squared, self.inputs.regulator_is_live),
            frequency_drop_hz=self.sources.droop.frequency_drop_hz(point),
            vm_pu=magnitudes(feeder, state.squared, switching.live),
        )
        if whole:
            return replace(schedule, value=schedule_value(context.study, context.design, context.scenario, schedule))
        # The followers are the PV units and then the stores.
        follower_multipliers = items.to_followers @ multipliers
        follower_multipliers[len(feeder.generators) :] = storage_mw
        schedule_fields = {field.name: getattr(schedule, field.name) for field in fields(schedule)}
        return RelaxedSchedule(**schedule_fields, multipliers=(items.to_loads @ multipliers, follower_multipliers))
