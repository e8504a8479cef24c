"""The paper's rules for battery starts, cranking paths and the closing of smart switches.

Each status is cumulative: it turns 1 in the step of its action and stays there.
"""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, at, rule
from pp_blackstart.model.link_states import closing, feeding, synced
from pp_blackstart.model.scope import Scope


def add_switching(b: Block, d: Block, scope: Scope) -> None:
    study, links, steps, last = scope.study, scope.study.feeder.links, scope.steps, scope.steps[-1]
    b.start = pyo.Var(list(scope.slots), steps, domain=pyo.Binary)
    b.feed = pyo.Var(pyo.Set(initialize=scope.arcs, dimen=2), steps, domain=pyo.Binary)
    b.sync = pyo.Var(scope.sync_links, steps, domain=pyo.Binary)
    b.live = pyo.Var(scope.segments, steps, bounds=(0, 1))
    b.late = pyo.Var(scope.segments if study.time.due_step is not None else [], steps, bounds=(0, 1))
    b.pick_up = pyo.Var(
        range(len(scope.switched_groups)), steps, domain=pyo.UnitInterval if scope.coarse else pyo.Binary
    )

    @rule(b, scope.slots)
    def start_needs_battery(m: int) -> Expr:
        """Only a battery that is built can start."""
        return b.start[m, last] <= d.built[m]

    @rule(b, scope.slots, scope.changing)
    def stays_started(m: int, t: int) -> Expr:
        """A battery stays on."""
        return at(b.start, m, t - 1) <= b.start[m, t]

    @rule(b, scope.arcs, steps[1:])
    def stays_closed(e: int, side: int, t: int) -> Expr:
        """An ordinary switch stays closed."""
        return b.feed[e, side, t - 1] <= b.feed[e, side, t]

    @rule(b, scope.sync_links, steps[1:])
    def stays_synchronized(e: int, t: int) -> Expr:
        """A smart switch stays closed."""
        return b.sync[e, t - 1] <= b.sync[e, t]

    @rule(b, [m for m in scope.segments if m not in study.topology.grid_segments], steps)
    def one_source(m: int, t: int) -> Expr:
        """A segment is energized once, by its own battery or through one ordinary switch."""
        own = b.start[m, t] - at(b.start, m, -1) if m in scope.slots else 0
        return b.live[m, t] == at(b.live, m, -1) + own + sum(feeding(b, e, side, t) for e, side in scope.ports[m])

    @rule(b, scope.links, (0, 1), steps)
    def closes_from_live_side(e: int, side: int, t: int) -> Expr:
        """A switch feeds from, or synchronizes with, a segment that was live a step earlier by another way."""
        source = links[e].segments[side]
        return feeding(b, e, 1 - side, t) + synced(b, e, t) <= at(b.live, source, t - 1) - feeding(b, e, side, t - 1)

    @rule(b, [e for e in scope.sync_links if e not in scope.smart_links and not study.settings.dead_bus_closing])
    def ordinary_unless_smart(e: int) -> Expr:
        """Without dead-bus closing, a smart switch never energizes a dead segment."""
        return feeding(b, e, 0, last) + feeding(b, e, 1, last) <= 1 - d.smart[e]

    @rule(b, scope.sync_links)
    def sync_needs_smart(e: int) -> Expr:
        """Only a smart switch synchronizes."""
        return b.sync[e, last] <= (0 if e in study.initial_state.closed else d.smart[e])

    @rule(b, [m for m in scope.segments if sum(e in scope.sync_links for e, _ in scope.ports[m]) > 1], steps[1:])
    def one_closing_a_segment(m: int, t: int) -> Expr:
        """A segment takes part in one closing a step. Implied for whole plans; it tightens the relaxation."""
        return sum(closing(b, e, t) for e, _ in scope.ports[m]) <= b.live[m, t - 1]

    @rule(b, range(len(scope.switched_groups)), scope.changing)
    def stays_picked_up(g: int, t: int) -> Expr:
        """A load that is picked up stays on."""
        return at(b.pick_up, g, t - 1) <= b.pick_up[g, t]

    @rule(b, range(len(scope.switched_groups)), steps)
    def pick_up_needs_voltage(g: int, t: int) -> Expr:
        """A load is picked up only in a live segment."""
        return b.pick_up[g, t] <= b.live[scope.switched_groups[g].segment, t]
