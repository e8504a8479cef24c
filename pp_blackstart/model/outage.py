"""The rows that depend on the scenario: the grid's return, damage, demand with its surge, PV, and its value."""

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, at, dot, rule
from pp_blackstart.model.cold_load import extra_share, is_on, load_groups
from pp_blackstart.model.deadline_penalty import lateness_penalty
from pp_blackstart.model.link_states import closed
from pp_blackstart.model.scope import Scope
from pp_blackstart.model.stores import reconnected
from pp_blackstart.model.valuation import LATE_STEP_SHARE
from pp_blackstart.study.demand import ProfileKey
from pp_blackstart.study.limits.requirements import due_segments, must_tie
from pp_blackstart.study.scenario import Scenario


def add_outage(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    """Add to `o` what ties the variables of `b` to one scenario."""
    _add_grid_and_damage(o, b, scope, scenario)
    _add_demand(o, b, scope, scenario)
    if not scope.study.settings.field_rules:
        _add_ending(o, b, scope, scenario)
    _add_value(o, b, scope, scenario)


def _add_grid_and_damage(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    study, damage, grids = scope.study, scope.study.damage_of(scenario), scope.study.topology.grid_segments

    @rule(o, () if study.settings.field_rules else grids, scope.steps)
    def grid_returns(m: int, t: int) -> Expr:
        """The grid is live from the first step that starts at or after the end of the outage."""
        return b.live[m, t] == int(
            t >= study.time.first_step_from(max(scenario.outage_min, damage.segment_repair_min.get(m, 0)))
        )

    in_islands = study.window(scenario).usable.copy()
    in_islands[grids] = in_islands[:, : study.time.first_start_step] = False
    worth = study.worth_restored_by_grid(scenario).tolist()

    @rule(o, [tuple(cell) for cell in np.argwhere(~in_islands).tolist()] if study.settings.field_rules else ())
    def leaves_at_its_turn(m: int, t: int) -> Expr:
        """Under the field rules a segment is in no island before the first start, nor after its turn."""
        return b.live[m, t] == 0

    @rule(o, scope.steps if study.settings.field_rules else ())
    def grid_restores(t: int) -> Expr:
        """What the timetable brings back is the same for every plan."""
        return b.from_grid[t] == worth[t]

    out = [(m, minute, "live") for m, minute in damage.segment_repair_min.items() if m not in grids]
    out += [(k, damage.repair_min_of(place.segment, place.existing), "start") for k, place in scope.slots.items()]
    out += [(e, minute, "link") for e, minute in damage.link_repair_min.items()]

    @rule(o, [(k, t) for k, (_, minute, _) in enumerate(out) for t in range(study.time.first_step_from(minute))])
    def out_until_repaired(k: int, t: int) -> Expr:
        """A faulted segment stays dark, a damaged link open and a damaged battery off."""
        key, _, kind = out[k]
        return (closed(b, key, t) if kind == "link" else getattr(b, kind)[key, t]) == 0


def _levels(scope: Scope, scenario: Scenario) -> dict[ProfileKey, list[float]]:
    profiles = {group.profile for group in (*load_groups(scope).values(), *scope.pv_groups.values())}
    return {profile: scope.study.demand.multiplier(scenario, profile).tolist() for profile in profiles}


def _add_demand(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    study, s, steps = scope.study, scope.study.settings, scope.steps
    level, groups = _levels(scope, scenario), load_groups(scope)
    # A status that turned on j steps ago contributes the change of the surge curve at age j.
    curve = [1 + extra for extra in study.demand.surge] + [1.0]
    kernel = [now - before for now, before in zip(curve, [0.0, *curve], strict=False)]

    def demand(kind: str, g: int, t: int) -> Expr:
        now = level[groups[kind, g].profile][t]
        if s.field_rules:
            return dot([(now, is_on(b, scope, kind, g, t) + extra_share(b, scope, kind, g, t))])
        if (warmth := groups[kind, g].cold_load_state).on and not warmth.coldness:
            return float(now * (1 + study.demand.remaining_surge(np.array([warmth]))[0, t]))
        return dot((now * f, is_on(b, scope, kind, g, t - age)) for age, f in enumerate(kernel[: t + 1]))

    @rule(o, scope.unswitched_groups, steps)
    def critical_demand(g: int, t: int) -> Expr:
        """Loads without a switch of their own come on with their segment, with the cold-load surge."""
        return b.critical[g, t] == demand("critical", g, t)

    @rule(o, range(len(scope.switched_groups)), steps)
    def other_demand(g: int, t: int) -> Expr:
        """Other loads draw their power and their surge once they are picked up."""
        return b.other[g, t] == demand("other", g, t)

    @rule(o, scope.pv_groups, steps)
    def pv_output(g: int, t: int) -> Expr:
        """PV produces once its segment has been live for the reconnection delay; less only if it is curtailable."""
        sun = {h: level[scope.pv_groups[h].profile][t] for h in scope.pv_in[scope.pv_groups[g].segment]}
        leader = max(sun, key=sun.__getitem__)
        if g != leader:
            # A segment's generators are all curtailed by the same share.
            return b.pv[g, t] == (sun[g] / sun[leader] if sun[g] else 0) * b.pv[leader, t]
        available = sun[g] * reconnected(b, scope, scope.pv_groups[g].segment, t)
        return b.pv[g, t] <= available if s.pv_curtailable else b.pv[g, t] == available


def _add_ending(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    study, last = scope.study, scope.steps[-1]

    @rule(o)
    def ends_tied() -> Expr:
        """Where the horizon allows, every island ends tied to the grid."""
        closings = sum(b.sync[e, last] for e in scope.sync_links)
        islands = len(study.initial_state.live.difference(study.topology.grid_segments)) - len(
            study.initial_state.closed
        )
        starts = islands + sum(b.start[m, last] - at(b.start, m, -1) for m in scope.slots)
        return closings == starts if must_tie(study, scenario) else closings <= starts


def _add_value(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    study, s, steps = scope.study, scope.study.settings, scope.steps
    level, groups, window = _levels(scope, scenario), load_groups(scope), study.window(scenario)
    hours = window.served_h.tolist()
    due = due_segments(study, scenario)
    # A paper plan that is ever late is so when it is due. Under the field rules the last step stands for any.
    decisive = steps[-1] if s.field_rules else study.time.due_step
    late = [(m, t) for m in due for t in steps[study.time.due_step :]]
    # Each due segment, as -1, and its critical loads that are picked up.
    switched = [g for g, group in enumerate(scope.switched_groups) if group.critical]
    vital = [(m, g) for m in due for g in (-1, *switched) if g < 0 or scope.switched_groups[g].segment == m]

    @rule(o, vital, steps[study.time.due_step :] if due else (), range(1 + s.field_rules))
    def critical_deadline(m: int, g: int, t: int, ever: int) -> Expr:
        """Critical load that is not on when it is due is late, at a penalty that outweighs all else."""
        is_on_then = b.live[m, t] if g < 0 else b.pick_up[g, t]
        return b.late[m, decisive if ever else t] >= 1 - is_on_then if window.usable[m, t] else None

    o.restored = pyo.Expression(
        expr=dot(
            (hours[group.segment][t] * group.worth_per_hour, b.component(kind)[g, t])
            if s.surge_counts
            else (hours[group.segment][t] * group.worth_per_hour * level[group.profile][t], is_on(b, scope, kind, g, t))
            for (kind, g), group in groups.items()
            for t in steps
        )
        + (sum(b.from_grid.values()) if s.field_rules else 0)
    )
    lateness = dot((1 if t == decisive else LATE_STEP_SHARE / len(steps), b.late[m, t]) for m, t in late)
    running = _running_cost(b, scope, window.hands_over) if s.field_rules else 0
    o.value = pyo.Expression(expr=(lateness_penalty(study) * lateness if late else 0) + running - o.restored)


def _running_cost(b: Block, scope: Scope, hands_over: np.ndarray) -> Expr:
    """Fuel, and switching off."""
    s, steps = scope.study.settings, scope.steps
    terms = [(s.fuel_cost, b.used_mwh[k, steps[-1]]) for k, place in scope.slots.items() if place.fuelled]
    terms += [(scope.study.worth.per_operation, x) for own in (b.stops, b.opens) for x in own.values()]
    for (kind, g), group in load_groups(scope).items():
        falls = [b.sheds[g, t] if kind == "other" else b.darkens[group.segment, t] for t in steps]
        terms += [(group.worth_per_hour * s.operation_cost_min / 60, x) for x in falls]
        if kind == "other" and not group.critical:
            interruptions = (x for x, is_free in zip(falls, hands_over[group.segment], strict=True) if not is_free)
            terms += [(group.worth_per_hour * s.interruption_cost_min / 60, x) for x in interruptions]
    return dot(terms)
