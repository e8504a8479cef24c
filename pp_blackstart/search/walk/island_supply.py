"""An island in a walk: what it may take in a step, how far it looks ahead, and with which of its sources it runs.

An item's wait is the number of steps until it can be on in the island. A wait of 0 means in this very step.
`items.py` explains items and parts.
"""

import cmath
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.timing import steps_until
from pp_blackstart.search.switching.routes import SupplyTree
from pp_blackstart.search.walk.items import drop_unsupported
from pp_blackstart.search.walk.load_selection import LoadSelector, LookAhead, PossibleEnd
from pp_blackstart.search.walk.operating_point import BrokenLimit, OperatingPoint, SyncWindow
from pp_blackstart.search.walk.running_sources import RunningSources, SourceState
from pp_blackstart.search.walk.supply import ServedStep, TreeSupply, WalkContext
from pp_blackstart.study.limits.motor_current import CurrentTangent, starting_current
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.study.solution.schedule import rising_edges
from pp_blackstart.study.transients.events import Closing, Fault, MotorStart, SourceStart
from pp_blackstart.study.transients.stress import total_complex_power

# The wait of an item that the island cannot have.
_OUT_OF_REACH = -1
# An island that has gone dark starts again only if it will last this long. A tuning choice.
_RESTART_MIN = 60.0
# An item that the network refuses is offered again after 1 step, then 2, then 4, and so on up to 2 to this power.
_MAX_PAUSE_DOUBLINGS = 3
# The model's window for synchronizing is a hair narrower than the setting, so the walk keeps to this share of it.
_WINDOW_SHARE = 0.97
# The slack may overdraw its energy by this share of its capacity, since the losses are only estimated.
_ENERGY_TOLERANCE_SHARE = 1e-3
# A margin for rounding.
_TOLERANCE_MW = 1e-9


class PossibleReturn(NamedTuple):
    """With this probability the grid is back in `return_step`, and then gets to the island in `arrival_step`."""

    return_step: int
    probability: float
    arrival_step: int


class IslandSupply(TreeSupply):
    """One island in a walk. `returns` has an entry for each outage that it cannot tell apart, the shortest first."""

    def __init__(
        self,
        context: WalkContext,
        tree: SupplyTree,
        sources: list[SourceState],
        initial_segments: Collection[int],
        returns: Sequence[PossibleReturn],
    ) -> None:
        super().__init__(context, tree, sources, initial_segments)
        self._returns = returns
        self._may_switch_off = self._study.settings.may_switch_off
        # By item: how often the network has refused it, and the step in which it is offered again.
        self._n_refusals = np.zeros(self._items.n_items, int)
        self._paused_until = np.zeros(self._items.n_items, int)

    def serve(
        self,
        *,
        unavailable: np.ndarray,
        window: SyncWindow | None,
        boosts: dict[int, float],
        n_other_islands: int,
        grid_is_near: bool,
    ) -> ServedStep | None:
        """Return what the island does in the present step, or None if it is dark.

        Args:
            unavailable: (items,). The items that it may not pick up in this step.
            window: If it may synchronize with the grid, the voltages for that. It tries to keep them first.
            boosts: The regulators' settings in the step before.
            n_other_islands: How many others the grid has yet to synchronize with.
            grid_is_near: Whether the grid has got next to one of its segments. It then keeps to its core.
        """
        root, usable = self.tree.root, self._load_state.usable
        # What the grid takes over is the island's no more, and neither is what lies behind that.
        self.supplied = drop_unsupported(self.supplied & usable, self._ranking.prerequisite)
        if not usable[root]:
            return None
        look_ahead = self._look_ahead(n_other_islands)
        if not (self.supplied[root] or self._has_energy_to_start(look_ahead)):
            return None
        waits = self._waits(unavailable | ~usable, only_core=grid_is_near)
        if waits[root] == _OUT_OF_REACH:
            return None
        if window is not None:
            served = self._serve_with_any_sources(waits, look_ahead, boosts, window)
            if served is not None:
                if served.on[self.tree.grid_entry]:
                    return replace(served, frequency_drop_hz=0.0, synchronizes=True)
                return served
        return self._serve_with_any_sources(waits, look_ahead, boosts, window=None)

    def sync_window(self, link: int, grid_point: OperatingPoint) -> SyncWindow:
        """Return the voltages with which the island can synchronize at this link, whose other end is on the grid."""
        feeder = self._study.feeder
        branch = feeder.links[link].branch
        width_pu = _WINDOW_SHARE * self._study.settings.sync_window_pu
        # The window applies at the branch's second end. The gain refers the grid's voltages to the island's end.
        if feeder.bus_segments[branch.ends[1]] == self.tree.grid_entry:
            grid_bus, island_bus = branch.ends
            gain = branch_gain(branch)
        else:
            island_bus, grid_bus = branch.ends
            gain = np.linalg.inv(branch_gain(branch))
            width_pu /= max(1, branch.ratio.max())
        position = grid_point.circuit.position_of_bus(grid_bus)
        grid_linear_pu = grid_point.vm_pu[position]
        grid_ac_pu = grid_linear_pu
        if grid_point.ac_errors is not None:
            grid_ac_pu = grid_linear_pu - grid_point.ac_errors.lower_pu[position]
        linear_pu, ac_pu = np.sqrt(np.array([grid_linear_pu, grid_ac_pu]) ** 2 @ gain.T)
        return SyncWindow(island_bus, linear_pu, ac_pu, width_pu)

    def _look_ahead(self, n_other_islands: int) -> LookAhead:
        """Return for how long the island may have to run, and for how long new load has to stay on."""
        policy, time, t = self._context.policy, self._study.time, self._load_state.t
        ends = self._possible_ends(n_other_islands)
        end = ends[-1].steps
        if not self._may_switch_off:
            return LookAhead(
                ends, critical_hold=end, other_hold=end, start_hold=end, restart_mwh=0.0, caution=policy.caution
            )

        def hold_steps(minutes: float) -> int:
            """Return these minutes in steps, but no fewer than the least time on, and not beyond the end."""
            return min(max(time.min_on_steps, steps_until(minutes, time.settings.step_min)), end)

        least_hold = min(time.min_on_steps, end)
        if self.supplied[self.tree.root]:
            start_hold = 1
        elif self._load_state.history[self.tree.root, :t].any():
            start_hold = hold_steps(_RESTART_MIN)
        else:
            start_hold = least_hold
        restart_mwh = 0.0
        if policy.restart:
            restart_mwh = float(self._cumulative_restart_mwh[t + end - 1] - self._cumulative_restart_mwh[t])
        other_hold = hold_steps(min(policy.hold_min, time.step_edges_min[-1]))
        return LookAhead(ends, least_hold, other_hold, start_hold, restart_mwh, caution=None)

    def _possible_ends(self, n_other_islands: int) -> list[PossibleEnd]:
        """Return when the grid may take the island over. Until the grid is back, each later return is possible."""
        t, return_step = self._load_state.t, self._context.return_step
        steps_left = self._study.n_steps - t
        if t >= return_step:
            returns = [possible for possible in self._returns if possible.return_step == return_step]
        else:
            returns = [possible for possible in self._returns if possible.return_step > t]
        # Under the paper's rules it runs on while it and the others synchronize, or for good if it cannot.
        if self._study.settings.field_rules:
            extra_steps = 0
        elif self.tree.grid_entry is None:
            extra_steps = n_other_islands + steps_left
        else:
            extra_steps = n_other_islands + 1
        ends = []
        for possible in returns:
            steps = possible.arrival_step - t + extra_steps
            ends.append(PossibleEnd(min(max(steps, 1), steps_left), possible.probability))
        return ends

    @cached_property
    def _cumulative_restart_mwh(self) -> np.ndarray:
        """For each step, the energy that it takes to start the island at every sunrise until then.

        A sunrise is when the PV passes half its peak. A start has to carry the root's peak load until the PV has taken
        over: through its delay, the surge, and half of the least time for which a restart lasts.
        """
        items, time, levels = self._items, self._study.time, self._load_state.levels
        pv_mw = -(items.part_mw * items.is_pv * self._ranking.in_tree[items.item_of_part]) @ levels
        n_sunrises = rising_edges(pv_mw > pv_mw.max() / 2).cumsum()
        peak_mw = items.sum_by_item[self.tree.root] @ (items.part_mw * levels.max(axis=1) * ~items.is_pv)
        hours = (time.pv_delay_steps + sum(self._study.demand.surge)) * time.step_h + _RESTART_MIN / 60 / 2
        return peak_mw * hours * n_sunrises

    def _has_energy_to_start(self, look_ahead: LookAhead) -> bool:
        """Return whether the sources can carry the root for one step. This quick test spares a dark island the rest."""
        root_parts = self._items.sum_by_item[self.tree.root]
        needed_mwh = self._study.time.step_h * root_parts @ (self._items.part_mw * self._load_state.multipliers)
        spare_mwh = sum(source.deliverable_mwh for source in self.sources) - look_ahead.restart_mwh
        return needed_mwh <= max(0.0, spare_mwh)

    def _waits(self, unavailable: np.ndarray, *, only_core: bool) -> np.ndarray:
        """Return each item's wait, given that the island grows by one segment a step."""
        load_state, tree, t = self._load_state, self.tree, self._load_state.t
        cannot_come_on = load_state.on | unavailable | (self._paused_until > t)
        if self._may_switch_off:
            # An item without a shed left would bind the island to carry it to the end.
            cannot_come_on |= load_state.cannot_go_off
        barred = cannot_come_on & ~self.supplied

        segment_waits = np.full(self._items.n_segments, _OUT_OF_REACH)
        if not barred[tree.root]:
            segment_waits[tree.root] = 0
        for segment, way in tree.ways.items():
            parent_wait = segment_waits[way.parent]
            if parent_wait == _OUT_OF_REACH or barred[segment] or (only_core and segment not in tree.core):
                continue
            # A segment has to be live for a step before it energizes another.
            wait = parent_wait if self.supplied[way.parent] else parent_wait + 1
            segment_waits[segment] = max(way.usable_from - t, wait)
        return np.where(barred, _OUT_OF_REACH, segment_waits[self._items.segment_of_item])

    def _source_choices(self) -> list[list[SourceState]]:
        """Return the sets of sources to try in turn: as many as possible, and fewer in case they cannot run together.

        Each set has a source in the root. A source elsewhere can go on running, but cannot start again.
        """
        root, step_h = self.tree.root, self._study.time.step_h
        ready = [
            source
            for source in self.sources
            if source.ready_step <= self._load_state.t and (source.segment == root or source.running)
        ]
        if self._may_switch_off:
            together = [source for source in ready if source.deliverable_mwh >= step_h * max(source.p_mw, 0)]
            fewer = [[source] for source in sorted(ready, key=lambda source: -source.deliverable_mwh)]
        else:
            together = ready
            fewer = [[source for source in ready if source.running]]
        in_order = [together, *fewer, ready] if len(together) > 1 else [*fewer, ready]
        choices = []
        for sources in in_order:
            if sources not in choices and any(source.segment == root for source in sources):
                choices.append(sources)
        return choices

    def _serve_with_any_sources(
        self, waits: np.ndarray, look_ahead: LookAhead, boosts: dict[int, float], window: SyncWindow | None
    ) -> ServedStep | None:
        """Return the step with the first choice of sources that gives a valid one, or None if none does."""
        for sources in self._source_choices():
            served = self._serve_with(sources, waits, look_ahead, boosts, window)
            if served is not None:
                return served
        return None

    def _serve_with(
        self,
        sources: list[SourceState],
        waits: np.ndarray,
        look_ahead: LookAhead,
        boosts: dict[int, float],
        window: SyncWindow | None,
    ) -> ServedStep | None:
        """Choose the load for these sources and fit it to the network. Return None if they cannot carry the island."""
        # The losses are a guess at first, which matters when the energy runs out. A second pass knows them better.
        for _ in range(2):
            loss_mw = self._point_solver.loss_mw
            running = RunningSources(
                sources, self._previous_frequency_drop_hz(), loss_mw, field_rules=self._study.settings.field_rules
            )
            if not running.can_run:
                return None
            safe_waits = self._waits_within_transient_limits(sources, waits)
            if safe_waits[self.tree.root] == _OUT_OF_REACH:
                return None
            selector = LoadSelector(self._load_state, self._ranking, running, look_ahead, safe_waits, loss_mw)
            wanted = drop_unsupported(selector.choose(self._forced_on(), self.tree.root), self._ranking.prerequisite)
            operate = partial(self._operate, boosts=boosts, running=running, window=window)
            served = self._fit_to_network(wanted, operate, [source.segment for source in sources])
            if served is None:
                return None
            if self._slack_has_energy(served):
                self._pause(refused=wanted & ~served.on)
                return served
        return None

    def _previous_frequency_drop_hz(self) -> float:
        if self._latest is not None:
            return self._latest.frequency_drop_hz
        if self.supplied.any():
            return self._study.initial_state.frequency_drop_hz.get(self.tree.root, 0.0)
        return 0.0

    def _slack_has_energy(self, served: ServedStep) -> bool:
        """Return whether the slack's energy lasts through this step, with the losses as they are known by now."""
        slack = served.sources[0]
        needed_mwh = slack.longest_h * (served.point.outputs[0, :3].sum() + self._point_solver.loss_mw)
        return needed_mwh <= slack.deliverable_mwh + _ENERGY_TOLERANCE_SHARE * slack.battery.max_e_mwh

    def _pause(self, refused: np.ndarray) -> None:
        """Keep the items that the network has refused from being offered again, for twice as long each time."""
        pause_steps = 2 ** self._n_refusals[refused].clip(max=_MAX_PAUSE_DOUBLINGS)
        self._paused_until[refused] = self._load_state.t + pause_steps
        self._n_refusals[refused] += 1

    def _waits_within_transient_limits(self, sources: Sequence[SourceState], waits: np.ndarray) -> np.ndarray:
        """Return the waits, with all out of reach that these sources cannot energize within the transient limits."""
        if not self._study.transient_rules.limited_kinds:
            return waits
        root, supplied = self.tree.root, self.supplied
        withstands = partial(self._study.transient_rules.withstands_all_of, [source.battery for source in sources])
        closed = [way.link for segment, way in self.tree.ways.items() if supplied[segment]]
        if not withstands(closed, Fault(root) if supplied[root] else SourceStart(root)):
            return np.full(len(waits), _OUT_OF_REACH)

        waits = waits.copy()
        for segment, way in self.tree.ways.items():
            if supplied[segment] or waits[segment] == _OUT_OF_REACH:
                continue
            if waits[way.parent] != _OUT_OF_REACH and withstands([*closed, way.link], Closing(way.link, segment)):
                closed.append(way.link)
            else:
                waits[segment] = _OUT_OF_REACH
        waits[waits[self._items.segment_of_item] == _OUT_OF_REACH] = _OUT_OF_REACH
        for item, motor_start in self._items.motor_starts.items():
            if waits[item] != _OUT_OF_REACH and not supplied[item] and not withstands(closed, motor_start):
                waits[item] = _OUT_OF_REACH
        return waits

    def _operate(
        self, on: np.ndarray, boosts: dict[int, float], running: RunningSources, window: SyncWindow | None
    ) -> ServedStep:
        """Return the step in which these items are on, with as much PV as the sources and the limits allow."""
        items, ratings_mva = self._items, running.ratings_mva
        request = self._flow_request(on, [source.battery.bus for source in running.sources], ratings_mva, window)
        drawn_mw = items.part_mw * request.multipliers
        load_mw = drawn_mw[~items.is_pv].sum()
        pv_mw = -drawn_mw[items.is_pv].sum()
        # With these shares of the PV, the sources give their least and their most power.
        left_to_pv_mw = load_mw - np.array([running.least_mw, running.most_mw])
        most_share, least_share = (left_to_pv_mw / (pv_mw or 1)).clip(0, 1).tolist()

        steps = []
        for pv_share in self._pv_shares_to_try(request, least=least_share, most=most_share):
            p_mw = load_mw - pv_share * pv_mw
            shared_request = replace(
                self._with_pv_share(request, pv_share),
                other_p_mw=running.split_mw(p_mw)[1:],
                other_shares=ratings_mva[1:] / ratings_mva.sum(),
            )
            point = self._point_solver.solve(shared_request, boosts)
            out_of_range = self._broken_power_range(point, running, p_mw)
            if out_of_range is not None:
                # While the sources cannot give the power at all, the network's limits do not matter.
                point = replace(point, broken_limits=[out_of_range])
            failed_starts = list(self._broken_motor_starts(on, point, running))
            if failed_starts:
                point = replace(point, broken_limits=point.broken_limits + failed_starts)
            steps.append(ServedStep(on, point, running.sources, running.frequency_drop_hz(p_mw)))
            if not point.broken_limits:
                break
        return min(steps, key=lambda served: served.point.worst_excess)

    def _broken_power_range(self, point: OperatingPoint, running: RunningSources, p_mw: float) -> BrokenLimit | None:
        """Return the broken limit if this active power lies outside the range of the sources."""
        p_cells = point.circuit.slack_cells[:3]
        if running.least_mw - p_mw > _TOLERANCE_MW:
            return BrokenLimit(running.least_mw - p_mw, p_cells, np.full(3, -1), self.tree.root)
        if p_mw - running.most_mw > _TOLERANCE_MW:
            return BrokenLimit(p_mw - running.most_mw, p_cells, np.full(3, 1), self.tree.root)
        return None

    def _broken_motor_starts(
        self, on: np.ndarray, point: OperatingPoint, running: RunningSources
    ) -> Iterator[BrokenLimit]:
        """Yield a broken limit for each new motor whose starting current the sources cannot give beside the other load.

        A motor's steady power is taken off that other load, but its surge is not.
        """
        items, demand, rules = self._items, self._study.demand, self._study.transient_rules
        if MotorStart not in rules.limited_kinds:
            return
        for item in np.flatnonzero(on & ~self.supplied).tolist():
            start = MotorStart(item) if item < items.n_segments else items.motor_starts.get(item)
            if start is None or not rules.calculator.motors_of(start):
                continue
            load_multipliers = demand.multipliers(self._load_state.scenario, "load")[:, self._load_state.t]
            block_multipliers = load_multipliers / demand.block_counts
            batteries, output = [source.battery for source in running.sources], total_complex_power(point.outputs)
            current = starting_current(rules.calculator, start, batteries, output, block_multipliers)
            if current.excess_mva > 0:
                weights = CurrentTangent(cmath.phase(current.power_mva)).by_output
                yield BrokenLimit(current.excess_mva, point.circuit.slack_cells, weights, start.segment)
