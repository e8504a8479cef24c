"""The field rules for starting and stopping sources, closing and opening switches, and picking up and shedding load.

A status may fall again, so a closing is an event of one step: `energize` onto a dead segment, or `synchronize` between
two live ones. A dead segment has its switches open and its loads off. The model has only the islands, so each segment
leaves it at its handover, when the grid picks it up.
"""

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIDES, SIGNS, Block, Expr, inflow_sign, rule, value_at
from pp_blackstart.model.link_states import carrying, closes, status_or_zero, synchronizes
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario


def _is_energized(operation: Block, scope: Scope, segment: int, t: int) -> Expr:
    """Return whether a switch closes onto this dead segment in this step."""
    return sum(status_or_zero(operation.energize, link, side, t) for link, side in scope.ports[segment])


def _n_running(operation: Block, scope: Scope, segment: int, t: int) -> Expr:
    """Return how many of a segment's sources run."""
    return sum(value_at(operation.start, slot, t) for slot in scope.slots_in[segment])


def add_switching(operation: Block, design: Block, scope: Scope) -> None:
    """Add the statuses and the closing events, with the rules for sources, switches and loads."""
    steps, has_deadline = scope.steps, scope.study.time.due_step is not None
    operation.start = pyo.Var(list(scope.slots), steps, domain=pyo.Binary)
    operation.energize = pyo.Var(pyo.Set(initialize=scope.arcs, dimen=2), steps, domain=pyo.Binary)
    operation.synchronize = pyo.Var(scope.sync_links, steps, domain=pyo.Binary)
    operation.closed = pyo.Var(scope.links, steps, domain=pyo.Binary)
    operation.live = pyo.Var(scope.segments, steps, domain=pyo.Binary)
    operation.late = pyo.Var(scope.segments if has_deadline else [], steps, bounds=(0, 1))
    operation.pick_up = pyo.Var(range(len(scope.switched_groups)), steps, domain=pyo.Binary)
    _add_starts(operation, design, scope)
    _add_closings(operation, design, scope)
    _add_pick_ups(operation, scope)


def _add_starts(operation: Block, design: Block, scope: Scope) -> None:
    @rule(operation, scope.slots, range(2), scope.steps)
    def source_runs(slot: int, row: int, t: int) -> Expr:
        """A source runs only if it is built, and then its segment is live."""
        if row == 0:
            return operation.start[slot, t] <= design.built[slot]
        return operation.start[slot, t] <= operation.live[scope.slots[slot].segment, t]

    @rule(operation, scope.slots, range(2), scope.steps)
    def starts_dead_or_beside(slot: int, row: int, t: int) -> Expr:
        """A source starts only in a dead segment that no switch is energizing, or beside a source that runs."""
        segment = scope.slots[slot].segment
        if row == 0:
            return operation.start[slot, t] <= 1 - _is_energized(operation, scope, segment, t)
        was_fed_from_outside = value_at(operation.live, segment, t - 1) - _n_running(operation, scope, segment, t - 1)
        return operation.start[slot, t] <= 1 - was_fed_from_outside


def _add_closings(operation: Block, design: Block, scope: Scope) -> None:
    links, steps = scope.study.feeder.links, scope.steps

    @rule(operation, scope.links, range(3), steps)
    def closes_by_event(link: int, row: int, t: int) -> Expr:
        """A switch is closed only if it was or if it closes now. One that closes is closed, and was open."""
        was_closed, is_closed = value_at(operation.closed, link, t - 1), operation.closed[link, t]
        closes_now = closes(operation, link, t)
        if row == 0:
            return is_closed - was_closed - closes_now <= 0
        if row == 1:
            return closes_now - is_closed <= 0
        return closes_now + was_closed - 1 <= 0

    @rule(operation, scope.links, SIDES, steps)
    def closed_between_live(link: int, side: int, t: int) -> Expr:
        """Both sides of a closed switch are live."""
        return operation.closed[link, t] <= operation.live[links[link].segments[side], t]

    @rule(operation, scope.segments_without_grid, range(2), steps)
    def energized_once(segment: int, row: int, t: int) -> Expr:
        """Only a dead segment is energized, and through one switch. It comes alive only so, or by a source in it."""
        was_live, energized = value_at(operation.live, segment, t - 1), _is_energized(operation, scope, segment, t)
        if row == 0:
            return energized + was_live - 1 <= 0
        return operation.live[segment, t] - was_live - energized - _n_running(operation, scope, segment, t) <= 0

    @rule(operation, scope.sync_links, range(2), steps)
    def switch_kind(link: int, row: int, t: int) -> Expr:
        """Only a smart switch synchronizes. Without dead-bus closing, it never energizes a dead segment."""
        if row == 0:
            return synchronizes(operation, link, t) <= design.smart[link]
        if scope.study.settings.dead_bus_closing:
            return None
        return closes(operation, link, t) - synchronizes(operation, link, t) <= 1 - design.smart[link]


def _add_pick_ups(operation: Block, scope: Scope) -> None:
    @rule(operation, range(len(scope.switched_groups)), scope.steps)
    def pick_up_needs_voltage(group: int, t: int) -> Expr:
        """A load is on only in a live segment, and a block of a load only with the block before it."""
        is_later_block = group > 0 and scope.pick_up_loads[group] == scope.pick_up_loads[group - 1]
        if is_later_block:
            return operation.pick_up[group, t] <= operation.pick_up[group - 1, t]
        return operation.pick_up[group, t] <= operation.live[scope.switched_groups[group].segment, t]


def add_supply(operation: Block, scope: Scope) -> None:
    """Require that closed switches connect each live segment to a running source, by the notional flow `supply`."""
    links, steps, most_flow = scope.study.feeder.links, scope.steps, len(scope.segments)

    def supply_bounds(_: Block, link: int, t: int) -> tuple[int, int]:
        feeds_side_0, feeds_side_1 = links[link].can_feed
        return (-most_flow if feeds_side_0 else 0), (most_flow if feeds_side_1 else 0)

    operation.supply = pyo.Var(scope.links, steps, bounds=supply_bounds)

    @rule(operation, scope.segments_without_grid, steps)
    def live_needs_source(segment: int, t: int) -> Expr:
        """Each live segment draws one unit of a notional flow from a source that runs."""
        received = sum(inflow_sign(side) * operation.supply[link, t] for link, side in scope.ports[segment])
        return operation.live[segment, t] <= received + most_flow * _n_running(operation, scope, segment, t)

    @rule(operation, scope.links, SIGNS, steps)
    def supply_needs_branch(link: int, sign: int, t: int) -> Expr:
        """The notional flow passes only closed switches, and only in the directions in which they can feed."""
        return sign * operation.supply[link, t] <= most_flow * carrying(operation, link, t)

    _add_ramps(operation, scope)
    joins_unramped = set(scope.dead_arcs(is_ramped=False))

    @rule(operation, scope.links, SIDES, steps)
    def closes_from_live_side(link: int, side: int, t: int) -> Expr:
        """A switch feeds from, or synchronizes with, a segment that was live a step earlier.

        It may close onto a dead segment sooner if a ramp reaches it, or if it is only proposed.
        """
        energizes_other_side = status_or_zero(operation.energize, link, 1 - side, t)
        energizes_other_side -= status_or_zero(operation.ramp, link, 1 - side, t)
        if (link, 1 - side) in joins_unramped:
            energizes_other_side = 0
        was_live = value_at(operation.live, links[link].segments[side], t - 1)
        return energizes_other_side + synchronizes(operation, link, t) <= was_live


def _add_ramps(operation: Block, scope: Scope) -> None:
    """Add `ramp`, which says that a voltage ramp passes a switch which was closed while dead."""
    arcs = scope.dead_arcs(is_ramped=True) if scope.ramping_slots else []
    operation.ramp = pyo.Var(pyo.Set(initialize=arcs, dimen=2), scope.steps, bounds=(0, 1))

    @rule(operation, arcs, range(3), scope.steps)
    def ramp_from_source(link: int, side: int, row: int, t: int) -> Expr:
        """A ramp passes a switch that closes, from a segment that was dead and has a soft start or is ramped too."""
        ramp, near = operation.ramp[link, side, t], scope.study.feeder.links[link].segments[1 - side]
        if row == 0:
            return ramp <= operation.energize[link, side, t]
        if row == 1:
            return ramp <= 1 - value_at(operation.live, near, t - 1)
        soft_starts = sum(operation.start[slot, t] for slot in scope.slots_in[near] if slot in scope.ramping_slots)
        return ramp <= soft_starts + sum(status_or_zero(operation.ramp, *port, t) for port in scope.ports[near])


def add_switching_off(operation: Block, scope: Scope) -> None:
    """Add a variable for each fall of a status: a source stops, a switch opens, a segment darkens, a load is shed."""
    statuses = {
        "stops": operation.start,
        "opens": operation.closed,
        "darkens": operation.live,
        "sheds": operation.pick_up,
    }
    elements = {
        "stops": list(scope.slots),
        "opens": scope.links,
        "darkens": list(scope.segments),
        "sheds": list(range(len(scope.switched_groups))),
    }
    for fall in statuses:
        operation.add_component(fall, pyo.Var(elements[fall], scope.steps, bounds=(0, 1)))

    @rule(operation, [(fall, element) for fall in statuses for element in elements[fall]], scope.steps_after_live)
    def switches_off(fall: str, element: int, t: int) -> Expr:
        """Each time that a source, a switch, a segment or a load goes off, that is counted."""
        status = statuses[fall]
        return value_at(status, element, t - 1) - status[element, t] <= operation.component(fall)[element, t]


def add_staying_on(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    """Add the limits on how often and how soon load goes off. Going off in the first step or at a handover is free."""
    study, hands_over = scope.study, scope.study.window(scenario).hands_over
    # Load goes off when its segment darkens or when its group is shed. This is the segment of each such element.
    segment_of = {("darkens", segment): segment for segment in study.demand.segments_with_unswitched_load}
    segment_of |= {("sheds", number): group.segment for number, group in enumerate(scope.switched_groups)}
    counted_steps = {
        key: [t for t in scope.steps[1:] if not hands_over[segment, t]] for key, segment in segment_of.items()
    }

    @rule(outage, counted_steps)
    def most_sheds(fall: str, element: int) -> Expr:
        """A load goes off no more often than `max_sheds_per_day` allows, by its switch or with its segment."""
        falls = [operation.component(fall)[element, t] for t in counted_steps[fall, element]]
        return sum(falls) <= study.time.max_sheds if falls else None

    too_soon = []
    for (fall, element), steps in counted_steps.items():
        for t in steps:
            too_soon += [(fall, element, t, age) for age in range(1, min(study.time.min_on_steps, t + 1))]

    @rule(outage, too_soon)
    def least_time_on(fall: str, element: int, t: int, age: int) -> Expr:
        """A load that goes off did not come on within the last `min_on_min` minutes."""
        status = operation.live if fall == "darkens" else operation.pick_up
        goes_off_now = status[element, t - 1] - status[element, t]
        did_not_come_on_then = value_at(status, element, t - age - 1) + 1 - status[element, t - age]
        return goes_off_now <= did_not_come_on_then

    steps_without_handover = np.flatnonzero(~hands_over.any(axis=0)).tolist()

    @rule(outage, () if study.settings.may_switch_off else steps_without_handover)
    def nothing_switches_off(t: int) -> Expr:
        """With `max_sheds_per_day=0`, no source stops, no switch opens and no load is shed, except at a handover."""
        falls = []
        for variable in (operation.stops, operation.opens, operation.darkens, operation.sheds):
            falls += [variable[element, step] for element, step in variable if step == t]
        return sum(falls) == 0
