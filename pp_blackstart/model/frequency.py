"""Frequency: its rate of change (RoCoF), its nadir, its steady state, and load sharing by droop.

The limits are multiplied through by the source's rating. That turns them into limits on power, which are linear in
the rating. `step_mw` is the change of power that a source's controller sees as a step of load. `droop_mw` is its power
above its set-point, and `sag_hz` is how far a segment's frequency is below nominal. Sign 1 is more load.
"""

import networkx as nx
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, rule, value_at, weighted_sum
from pp_blackstart.model.initial_values import set_point_mw
from pp_blackstart.model.islands import add_battery_islands, tied_to_grid
from pp_blackstart.model.link_states import closed
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.limits.frequency_limits import StepLimits, step_limits


def source_limits(scope: Scope, *, beside_battery: bool = False) -> dict[int, StepLimits]:
    """Return what the limits on frequency allow each slot's source. A generator's are stricter `beside_battery`."""
    return {
        number: step_limits(scope.study, slot.controller, slot.existing, beside_battery=beside_battery)
        for number, slot in scope.slots.items()
    }


def first_step_pu(scope: Scope) -> dict[int, float]:
    """Return the most active power that each source can take on in the step of its start, in per unit of its rating."""
    return {slot: limits.max_step(1) for slot, limits in source_limits(scope).items()}


def _drop_range_hz(scope: Scope) -> tuple[float, float]:
    """Return the least and the most by which the steady frequency may be below nominal. The least is negative."""
    nominal_hz, settings = scope.study.feeder.f_hz, scope.study.settings
    return nominal_hz - settings.f_max_hz, nominal_hz - settings.f_min_hz


def _follows_segment(operation: Block, scope: Scope, slot: int, t: int) -> Expr:
    """Return whether a source is off and follows its segment's frequency, ready to join. The paper's sources do not."""
    return 1 - operation.start[slot, t] if scope.study.settings.field_rules else 0


def add_frequency(operation: Block, design: Block, scope: Scope) -> None:
    """Add the exact model's variables and rules for frequency."""
    slots, steps, drop_range_hz = list(scope.slots), scope.steps, _drop_range_hz(scope)
    grids = scope.study.topology.grid_segments
    operation.sag_hz = pyo.Var(
        scope.segments, steps, bounds=lambda _, segment, t: (0, 0) if segment in grids else drop_range_hz
    )
    operation.mva_times_sag = pyo.Var(slots, steps)
    operation.droop_mw = pyo.Var(slots, steps)
    operation.step_mw = pyo.Var(slots, steps)
    _add_step_limits(operation, design, scope)
    _add_droop(operation, design, scope)
    _add_island_frequency(operation, scope)


def _add_step_limits(operation: Block, design: Block, scope: Scope) -> None:
    """Add the limits on each step of load that a source takes."""
    slots, steps = scope.slots, scope.steps
    limits, stricter = source_limits(scope), source_limits(scope, beside_battery=True)
    if limits != stricter:
        add_battery_islands(operation, scope)

    def within_limit(name: str, slot: int, sign: int, t: int) -> Expr:
        """Return the row for one of the `StepLimits.rules`."""
        alone, beside_battery = limits[slot].rules[sign][name], stricter[slot].rules[sign][name]
        droop_before_mw = value_at(operation.droop_mw, slot, t - 1)
        power_mw = weighted_sum([(alone.by_droop, droop_before_mw), (alone.by_step, operation.step_mw[slot, t])])
        if alone == beside_battery:
            return sign * power_mw <= alone.most_pu * design.mva[slot]
        # Only a generator's limits differ. Its rating is a constant, so the row stays linear.
        has_battery = operation.with_battery.mark[slots[slot].segment, t]
        most_pu = alone.most_pu - (alone.most_pu - beside_battery.most_pu) * has_battery
        return sign * power_mw <= most_pu * slots[slot].mva_range.most

    @rule(operation, slots, SIGNS, steps)
    def load_step(slot: int, sign: int, t: int) -> Expr:
        """A running source sees each change of its power as a step of load, unless the grid holds the frequency."""
        change = operation.p_mw[slot, t] - value_at(operation.p_mw, slot, t - 1)
        exempt = tied_to_grid(operation, slots[slot].segment, t) + _follows_segment(operation, scope, slot, t)
        return sign * (change - operation.step_mw[slot, t]) <= 2 * slots[slot].mva_range.most * exempt

    @rule(operation, slots, SIGNS, steps)
    def rocof(slot: int, sign: int, t: int) -> Expr:
        """The rate of change of frequency stays within its limit, and a generator within its largest step."""
        return within_limit("rocof", slot, sign, t)

    @rule(operation, slots, SIGNS, steps)
    def nadir(slot: int, sign: int, t: int) -> Expr:
        """The lowest frequency after a rise in load, and the highest after a drop, stay within their limits."""
        return within_limit("nadir", slot, sign, t)

    @rule(operation, slots, SIGNS, steps)
    def quasi_steady(slot: int, sign: int, t: int) -> Expr:
        """The frequency settles within its band after the step, before any change of set-point."""
        return within_limit("quasi_steady", slot, sign, t)


def _add_droop(operation: Block, design: Block, scope: Scope) -> None:
    """Add the droop line, which relates each source's power to its segment's frequency."""
    slots, steps, limits = scope.slots, scope.steps, source_limits(scope)
    field_rules = scope.study.settings.field_rules
    least_drop_hz, most_drop_hz = _drop_range_hz(scope)

    def droop_range_mw(slot: int) -> float:
        """Return the most by which `droop_mw` can change, which is the big-M value of the rows below."""
        range_pu = sum(limits[slot].steady.values())
        if field_rules and slots[slot].fuelled:
            # A generator's band is not that of the settings, within which its segment's frequency may move too.
            range_pu += limits[slot].pu_per_hz * (most_drop_hz - least_drop_hz)
        return range_pu * slots[slot].mva_range.most

    @rule(operation, slots, SIGNS, steps)
    def droop_line(slot: int, sign: int, t: int) -> Expr:
        """A running source follows its droop line, and moves its set-point only when its island synchronizes."""
        moved = operation.droop_mw[slot, t] - value_at(operation.droop_mw, slot, t - 1) - operation.step_mw[slot, t]
        may_move = operation.synchronizing.permit[slots[slot].segment, t] + _follows_segment(operation, scope, slot, t)
        return sign * moved <= droop_range_mw(slot) * may_move

    @rule(operation, slots, steps)
    def rating_times_sag(slot: int, t: int) -> Expr:
        """`mva_times_sag` is a source's rating times its segment's frequency drop. This is the only nonlinear row."""
        return operation.mva_times_sag[slot, t] == design.mva[slot] * operation.sag_hz[slots[slot].segment, t]

    @rule(operation, slots, SIGNS, steps)
    def load_sharing(slot: int, sign: int, t: int) -> Expr:
        """A running source has its segment's frequency, so an island's sources share load by rating and droop."""
        mismatch = operation.droop_mw[slot, t] - limits[slot].pu_per_hz * operation.mva_times_sag[slot, t]
        if field_rules:
            return sign * mismatch <= 0
        return sign * mismatch <= droop_range_mw(slot) * (1 - operation.start[slot, t])


def _add_island_frequency(operation: Block, scope: Scope) -> None:
    """Add that an island has one frequency, which begins at nominal."""
    links, drop_hz = scope.study.feeder.links, operation.sag_hz
    least_drop_hz, most_drop_hz = _drop_range_hz(scope)

    @rule(operation, scope.links, SIGNS, scope.steps)
    def one_frequency(link: int, sign: int, t: int) -> Expr:
        """Both sides of a closed or closing switch have the same frequency."""
        first, second = links[link].segments
        is_open = 1 - closed(operation, link, t)
        return sign * (drop_hz[first, t] - drop_hz[second, t]) <= (most_drop_hz - least_drop_hz) * is_open

    @rule(operation, scope.segments_with_slot if scope.study.settings.field_rules else (), SIGNS, scope.steps)
    def starts_at_nominal(segment: int, sign: int, t: int) -> Expr:
        """A dead segment counts as being at nominal frequency, so its sources start from there."""
        limit_hz = abs(most_drop_hz if sign > 0 else least_drop_hz)
        return sign * drop_hz[segment, t] <= limit_hz * operation.live[segment, t]


def _smart_links_within_reach(scope: Scope, segment: int) -> list[int]:
    """Return the smart links that an island which starts in this segment can reach without synchronizing."""
    links = scope.study.feeder.links
    if segment in scope.study.initial_state.live:
        return list(scope.sync_links)
    sync_only_edges = [(*links[link].segments, link) for link in scope.sync_only_links]
    reachable = nx.node_connected_component(nx.restricted_view(scope.graph, [], sync_only_edges), segment)
    return [link for link in scope.sync_links if not reachable.isdisjoint(links[link].segments)]


def add_frequency_envelope(operation: Block, design: Block, scope: Scope) -> None:
    """Add what the rules on frequency imply for one battery in any island, for the coarse model of the paper's rules.

    Under those rules a slot has the number of its segment.
    """
    study, slots, limits = scope.study, scope.slots, source_limits(scope)
    grids, initial_state = study.topology.grid_segments, study.initial_state
    within_reach = {slot: _smart_links_within_reach(scope, slot) for slot in slots}
    initially_on_grid = study.topology.reachable(initial_state.live.intersection(grids), initial_state.closed)
    limited_by_droop = [slot for slot in slots if limits[slot].steady[1] < 1 and slot not in initially_on_grid]

    @rule(operation, limited_by_droop, scope.steps)
    def droop_before_any_closing(slot: int, t: int) -> Expr:
        """Until a smart switch within its reach has closed, a battery is on the droop line that it started on."""
        n_closed = sum(operation.sync[link, t - 1] for link in within_reach[slot]) if t > 0 else 0
        droop_pu = limits[slot].steady[1]
        on_droop_line = set_point_mw(operation, slot) + droop_pu * design.mva[slot]
        beyond_droop_mw = (1 - droop_pu) * slots[slot].mva_range.most
        return operation.p_mw[slot, t] <= on_droop_line + beyond_droop_mw * n_closed

    @rule(operation, [slot for slot in slots if limits[slot].rocof < 1], scope.steps)
    def rocof_before_grid(slot: int, t: int) -> Expr:
        """Until the grid is back, every rise in power is a step that the RoCoF limit bounds."""
        rise = operation.p_mw[slot, t] - value_at(operation.p_mw, slot, t - 1)
        grid_was_live = sum(value_at(operation.live, grid, t - 1) for grid in grids)
        return rise <= limits[slot].rocof * design.mva[slot] + 2 * slots[slot].mva_range.most * grid_was_live
