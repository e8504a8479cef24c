"""The rows that depend on the scenario: the grid's return, damage, demand with its surge, and PV. Also its value.

A scenario's value is its part of the objective: its running cost and any penalty, less the worth of what it restores.
"""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, rule, value_at, weighted_sum
from pp_blackstart.model.cold_load import SWITCHED, UNSWITCHED, goes_off, is_on, load_groups, surge_share
from pp_blackstart.model.deadline_penalty import lateness_costs, penalized_step
from pp_blackstart.model.link_states import closed
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.stores import reconnected
from pp_blackstart.study.demand import ProfileKey
from pp_blackstart.study.design import LOAD_SWITCH
from pp_blackstart.study.limits.requirements import due_segments, must_tie
from pp_blackstart.study.scenario import Scenario

# In the index of `critical_deadline`, this stands in place of a group for the load that comes on with its segment.
_WITH_SEGMENT = -1


class _Repair(NamedTuple):
    """An element that is out until `minute`. `kind` is "segment", "source" or "link", and `number` is among those."""

    kind: str
    number: int
    minute: float


def add_outage(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    """Add to `outage` the rows that tie the variables of `operation` to one scenario, and the expression `value`."""
    _add_grid_return(outage, operation, scope, scenario)
    _add_damage(outage, operation, scope, scenario)
    _add_demand(outage, operation, scope, scenario)
    _add_pv(outage, operation, scope, scenario)
    if not scope.study.settings.field_rules:
        _add_ending(outage, operation, scope, scenario)
    _add_deadline(outage, operation, scope, scenario)
    _add_value(outage, operation, scope, scenario)


def _add_grid_return(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    """Add the grid's return. The paper's plan switches the grid too, while the field rules leave it to a timetable."""
    study, field_rules, grids = scope.study, scope.study.settings.field_rules, scope.study.topology.grid_segments
    repair_min = study.damage_of(scenario).segment_repair_min

    @rule(outage, () if field_rules else grids, scope.steps)
    def grid_returns(grid: int, t: int) -> Expr:
        """A grid is live from the first step that starts at or after the end of the outage and of its own repair."""
        first_live_step = study.time.first_step_from(max(scenario.outage_min, repair_min.get(grid, 0)))
        return operation.live[grid, t] == (1 if t >= first_live_step else 0)

    may_be_islanded = study.window(scenario).usable.copy()
    may_be_islanded[grids] = False
    may_be_islanded[:, : study.time.first_start_step] = False
    never_islanded = [(segment, t) for segment, t in np.argwhere(~may_be_islanded).tolist()]

    @rule(outage, never_islanded if field_rules else ())
    def leaves_at_its_turn(segment: int, t: int) -> Expr:
        """A segment is in no island before the first start, nor once the grid has picked it up."""
        return operation.live[segment, t] == 0

    worth_by_step = study.worth_restored_by_grid(scenario).tolist()

    @rule(outage, scope.steps if field_rules else ())
    def grid_restores(t: int) -> Expr:
        """The worth of the load that the grid's timetable brings back is the same for every plan."""
        return operation.from_grid[t] == worth_by_step[t]


def _add_damage(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    study, damage = scope.study, scope.study.damage_of(scenario)
    repairs = [
        _Repair("segment", segment, minute)
        for segment, minute in damage.segment_repair_min.items()
        if segment not in study.topology.grid_segments
    ]
    for number, slot in scope.slots.items():
        repairs.append(_Repair("source", number, damage.repair_min_of(slot.segment, slot.existing)))
    repairs += [_Repair("link", link, minute) for link, minute in damage.link_repair_min.items()]
    steps_out = [(k, t) for k, repair in enumerate(repairs) for t in range(study.time.first_step_from(repair.minute))]

    @rule(outage, steps_out)
    def out_until_repaired(k: int, t: int) -> Expr:
        """Until its repair, a faulted segment stays dark, a damaged source off and a damaged link open."""
        repair = repairs[k]
        if repair.kind == "segment":
            return operation.live[repair.number, t] == 0
        if repair.kind == "source":
            return operation.start[repair.number, t] == 0
        return closed(operation, repair.number, t) == 0


def _multipliers(scope: Scope, scenario: Scenario) -> dict[ProfileKey, list[float]]:
    """Return the multiplier in each step, for each profile that a group of loads or of PV follows."""
    profiles = {group.profile for group in (*load_groups(scope).values(), *scope.pv_groups.values())}
    return {profile: scope.study.demand.multiplier(scenario, profile).tolist() for profile in profiles}


def _add_demand(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    study, multipliers, groups = scope.study, _multipliers(scope, scenario), load_groups(scope)
    # Under the paper's rules a status stays 1. So a load's curve is the sum of its statuses at each age, each times
    # the change of the curve at that age.
    curve = [1 + surge for surge in study.demand.surge] + [1.0]
    curve_changes = np.diff(curve, prepend=0.0).tolist()

    def demand(kind: str, group: int, t: int) -> Expr:
        """Return what a group draws, as a multiple of its power in the net."""
        multiplier, state = multipliers[groups[kind, group].profile][t], groups[kind, group].cold_load_state
        if study.settings.field_rules:
            share = is_on(operation, scope, kind, group, t) + surge_share(operation, scope, kind, group, t)
            return weighted_sum([(multiplier, share)])
        came_on_before_plan = state.on and not state.coldness
        if came_on_before_plan:
            return float(multiplier * (1 + study.demand.remaining_surge(np.array([state]))[0, t]))
        return weighted_sum(
            (multiplier * change, is_on(operation, scope, kind, group, t - age))
            for age, change in enumerate(curve_changes[: t + 1])
        )

    @rule(outage, scope.unswitched_groups, scope.steps)
    def critical_demand(group: int, t: int) -> Expr:
        """Loads without a switch draw their power and their cold-load surge while their segment is live."""
        return operation.critical[group, t] == demand(UNSWITCHED, group, t)

    @rule(outage, range(len(scope.switched_groups)), scope.steps)
    def other_demand(group: int, t: int) -> Expr:
        """Loads with a switch draw their power and their cold-load surge while they are picked up."""
        return operation.other[group, t] == demand(SWITCHED, group, t)


def _add_pv(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    multipliers = _multipliers(scope, scenario)

    @rule(outage, scope.pv_groups, scope.steps)
    def pv_output(group: int, t: int) -> Expr:
        """PV gives its power once its segment has been live for the reconnection delay, or less if it is curtailable.

        All groups of a segment are curtailed by the same share.
        """
        segment = scope.pv_groups[group].segment
        sun = {other: multipliers[scope.pv_groups[other].profile][t] for other in scope.pv_in[segment]}
        sunniest = max(sun, key=sun.__getitem__)
        if group != sunniest:
            ratio = sun[group] / sun[sunniest] if sun[group] else 0
            return operation.pv[group, t] == ratio * operation.pv[sunniest, t]
        available = sun[group] * reconnected(operation, scope, segment, t)
        if scope.study.settings.pv_curtailable:
            return operation.pv[group, t] <= available
        return operation.pv[group, t] == available


def _add_ending(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    study, initial_state, last = scope.study, scope.study.initial_state, scope.steps[-1]

    @rule(outage)
    def ends_tied() -> Expr:
        """Where the horizon allows, every island ends tied to the grid. That takes one synchronization for each."""
        n_synchronized = sum(operation.sync[link, last] for link in scope.sync_links)
        n_initial = len(initial_state.live.difference(study.topology.grid_segments)) - len(initial_state.closed)
        n_started = sum(operation.start[slot, last] - value_at(operation.start, slot, -1) for slot in scope.slots)
        if must_tie(study, scenario):
            return n_synchronized == n_initial + n_started
        return n_synchronized <= n_initial + n_started


def _add_deadline(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    study, usable = scope.study, scope.study.window(scenario).usable
    due_loads = []
    for segment in due_segments(study, scenario):
        due_loads.append((segment, _WITH_SEGMENT))
        due_loads += [(segment, group) for group in scope.switched_in[segment] if scope.switched_groups[group].critical]
    due_steps = scope.steps[study.time.due_step :] if due_loads else ()

    @rule(outage, due_loads, due_steps, range(2 if study.settings.field_rules else 1))
    def critical_deadline(segment: int, group: int, t: int, row: int) -> Expr:
        """A segment is late if its critical load is off once it is due. The penalty for that outweighs all else."""
        if not usable[segment, t]:
            return None
        on = operation.live[segment, t] if group == _WITH_SEGMENT else operation.pick_up[group, t]
        late_step = t if row == 0 else penalized_step(study)
        return operation.late[segment, late_step] >= 1 - on


def _add_value(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    outage.restored = pyo.Expression(expr=_restored_worth(operation, scope, scenario))
    running_cost = _running_cost(operation, scope, scenario) if scope.study.settings.field_rules else 0
    outage.value = pyo.Expression(expr=_lateness_cost(operation, scope, scenario) + running_cost - outage.restored)


def _restored_worth(operation: Block, scope: Scope, scenario: Scenario) -> Expr:
    """Return the worth of the energy that is served, with what the grid's timetable brings back."""
    settings, multipliers = scope.study.settings, _multipliers(scope, scenario)
    served_h = scope.study.window(scenario).served_h.tolist()
    terms = []
    for (kind, number), group in load_groups(scope).items():
        for t in scope.steps:
            worth = served_h[group.segment][t] * group.worth_per_hour
            if settings.surge_counts:
                terms.append((worth, operation.component(kind)[number, t]))
            else:
                terms.append((worth * multipliers[group.profile][t], is_on(operation, scope, kind, number, t)))
    from_grid = sum(operation.from_grid.values()) if settings.field_rules else 0
    return weighted_sum(terms) + from_grid


def _lateness_cost(operation: Block, scope: Scope, scenario: Scenario) -> Expr:
    """Return the penalty for late critical load: in full for each late segment, and a little for each further step."""
    segments = due_segments(scope.study, scenario)
    costs = lateness_costs(scope.study) if segments else {}
    return weighted_sum((cost, operation.late[segment, t]) for segment in segments for t, cost in costs.items())


def _running_cost(operation: Block, scope: Scope, scenario: Scenario) -> Expr:
    """Return the cost of fuel and of switching off, which only the field rules count."""
    settings, steps, hands_over = scope.study.settings, scope.steps, scope.study.window(scenario).hands_over
    generators = [number for number, slot in scope.slots.items() if slot.fuelled]
    terms = [(settings.fuel_cost, operation.used_mwh[slot, steps[-1]]) for slot in generators]
    for stop_or_opening in (*operation.stops.values(), *operation.opens.values()):
        terms.append((scope.study.worth.per_operation, stop_or_opening))
    # A load whose switch is on offer may end up without one, and then goes off for less.
    has_own_switches = not any(offer.item == LOAD_SWITCH for offer in scope.study.offers)
    for (kind, number), group in load_groups(scope).items():
        shed_min = scope.study.worth.shedding_min(
            has_switch=kind == SWITCHED and has_own_switches,
            is_critical=group.critical,
            hands_over=hands_over[group.segment],
        )
        terms += [(group.worth_per_hour * shed_min[t] / 60, goes_off(operation, scope, kind, number, t)) for t in steps]
    return weighted_sum(terms)
