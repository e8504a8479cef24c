"""The paper's rules for starting batteries, energizing segments, synchronizing islands and picking up load.

Nothing is ever switched off. So each status turns 1 in the step of its action and stays there, and its value in the
last step says whether the action happens at all. Under these rules a slot has the number of its segment.
"""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIDES, Block, Expr, rule, value_at
from pp_blackstart.model.link_states import has_fed, has_synchronized, synchronizes
from pp_blackstart.model.scope import Scope


def add_switching(operation: Block, design: Block, scope: Scope) -> None:
    """Add the statuses, with the rules for batteries, switches and loads."""
    steps, has_deadline = scope.steps, scope.study.time.due_step is not None
    operation.start = pyo.Var(list(scope.slots), steps, domain=pyo.Binary)
    operation.feed = pyo.Var(pyo.Set(initialize=scope.arcs, dimen=2), steps, domain=pyo.Binary)
    operation.sync = pyo.Var(scope.sync_links, steps, domain=pyo.Binary)
    operation.live = pyo.Var(scope.segments, steps, bounds=(0, 1))
    operation.late = pyo.Var(scope.segments if has_deadline else [], steps, bounds=(0, 1))
    operation.pick_up = pyo.Var(
        range(len(scope.switched_groups)), steps, domain=pyo.UnitInterval if scope.coarse else pyo.Binary
    )
    _add_starts(operation, design, scope)
    _add_energizing(operation, scope)
    _add_smart_switches(operation, design, scope)
    _add_pick_ups(operation, scope)


def _add_starts(operation: Block, design: Block, scope: Scope) -> None:
    @rule(operation, scope.slots)
    def start_needs_battery(slot: int) -> Expr:
        """Only a battery that is built can start."""
        return operation.start[slot, scope.steps[-1]] <= design.built[slot]

    @rule(operation, scope.slots, scope.steps_after_live)
    def stays_started(slot: int, t: int) -> Expr:
        """A battery that has started stays on."""
        return value_at(operation.start, slot, t - 1) <= operation.start[slot, t]


def _add_energizing(operation: Block, scope: Scope) -> None:
    links, steps = scope.study.feeder.links, scope.steps

    @rule(operation, scope.arcs, steps[1:])
    def stays_closed(link: int, side: int, t: int) -> Expr:
        """A switch that has energized a segment stays closed."""
        return operation.feed[link, side, t - 1] <= operation.feed[link, side, t]

    @rule(operation, scope.sync_links, steps[1:])
    def stays_synchronized(link: int, t: int) -> Expr:
        """A smart switch that has synchronized stays closed."""
        return operation.sync[link, t - 1] <= operation.sync[link, t]

    @rule(operation, scope.segments_without_grid, steps)
    def one_source(segment: int, t: int) -> Expr:
        """A segment is energized once, by its battery or through one ordinary switch."""
        started = operation.start[segment, t] - value_at(operation.start, segment, -1) if segment in scope.slots else 0
        fed = sum(has_fed(operation, link, side, t) for link, side in scope.ports[segment])
        return operation.live[segment, t] == value_at(operation.live, segment, -1) + started + fed

    @rule(operation, scope.links, SIDES, steps)
    def closes_from_live_side(link: int, side: int, t: int) -> Expr:
        """A switch feeds from, or synchronizes with, a segment that was live a step earlier by another way."""
        closed_from_side = has_fed(operation, link, 1 - side, t) + has_synchronized(operation, link, t)
        was_live = value_at(operation.live, links[link].segments[side], t - 1)
        return closed_from_side <= was_live - has_fed(operation, link, side, t - 1)


def _add_smart_switches(operation: Block, design: Block, scope: Scope) -> None:
    study, last = scope.study, scope.steps[-1]
    undecided_links = [link for link in scope.sync_links if link not in scope.smart_links]

    @rule(operation, () if study.settings.dead_bus_closing else undecided_links)
    def ordinary_unless_smart(link: int) -> Expr:
        """Without dead-bus closing, a smart switch never energizes a dead segment."""
        return has_fed(operation, link, 0, last) + has_fed(operation, link, 1, last) <= 1 - design.smart[link]

    @rule(operation, scope.sync_links)
    def sync_needs_smart(link: int) -> Expr:
        """Only a smart switch synchronizes, and only if it is open when the plan begins."""
        if link in study.initial_state.closed:
            return operation.sync[link, last] <= 0
        return operation.sync[link, last] <= design.smart[link]

    def n_sync_links_at(segment: int) -> int:
        return sum(link in scope.sync_links for link, _ in scope.ports[segment])

    # Every valid plan obeys this row anyway. It tightens the linear relaxation.
    @rule(operation, [segment for segment in scope.segments if n_sync_links_at(segment) > 1], scope.steps[1:])
    def one_closing_a_segment(segment: int, t: int) -> Expr:
        """A segment takes part in one synchronization a step, and only if it was live a step earlier."""
        n_closings = sum(synchronizes(operation, link, t) for link, _ in scope.ports[segment])
        return n_closings <= operation.live[segment, t - 1]


def _add_pick_ups(operation: Block, scope: Scope) -> None:
    groups = range(len(scope.switched_groups))

    @rule(operation, groups, scope.steps_after_live)
    def stays_picked_up(group: int, t: int) -> Expr:
        """A load that is picked up stays on."""
        return value_at(operation.pick_up, group, t - 1) <= operation.pick_up[group, t]

    @rule(operation, groups, scope.steps)
    def pick_up_needs_voltage(group: int, t: int) -> Expr:
        """A load is picked up only in a live segment."""
        return operation.pick_up[group, t] <= operation.live[scope.switched_groups[group].segment, t]
