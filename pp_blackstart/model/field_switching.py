"""The field rules for starting and stopping sources, closing and opening switches, and picking up and shedding load.

A status may fall again, so a closing is an event of its own. A dead segment has its switches open and its loads off.
The model has only the islands: each segment leaves it at its turn in the grid's timetable.
"""

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, at, rule
from pp_blackstart.model.link_states import carrying, closing, status
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario


def energizing(b: Block, scope: Scope, m: int, t: int) -> Expr:
    """Whether a switch closes onto this segment."""
    return sum(status(b.energize, e, side, t) for e, side in scope.ports[m])


def add_switching(b: Block, d: Block, scope: Scope) -> None:
    study, links, steps, grids = scope.study, scope.study.feeder.links, scope.steps, scope.study.topology.grid_segments
    b.start = pyo.Var(list(scope.slots), steps, domain=pyo.Binary)
    b.energize = pyo.Var(pyo.Set(initialize=scope.arcs, dimen=2), steps, domain=pyo.Binary)
    b.synchronize = pyo.Var(scope.sync_links, steps, domain=pyo.Binary)
    b.closed = pyo.Var(scope.links, steps, domain=pyo.Binary)
    b.live = pyo.Var(scope.segments, steps, domain=pyo.Binary)
    b.late = pyo.Var(scope.segments if study.time.due_step is not None else [], steps, bounds=(0, 1))
    b.pick_up = pyo.Var(range(len(scope.switched_groups)), steps, domain=pyo.Binary)

    def closes(e: int, t: int) -> Expr:
        return status(b.energize, e, 0, t) + status(b.energize, e, 1, t) + closing(b, e, t)

    @rule(b, scope.slots, (0, 1), steps)
    def source_runs(k: int, which: int, t: int) -> Expr:
        """A source runs only if it is built, and then its segment is live."""
        return b.start[k, t] <= (d.built[k], b.live[scope.slots[k].segment, t])[which]

    @rule(b, scope.slots, (0, 1), steps)
    def starts_dead_or_beside(k: int, which: int, t: int) -> Expr:
        """A source starts in a segment that is dead, or in which another runs."""
        m = scope.slots[k].segment
        running = sum(at(b.start, other, t - 1) for other in scope.slots_in[m])
        return b.start[k, t] <= 1 - (energizing(b, scope, m, t), at(b.live, m, t - 1) - running)[which]

    @rule(b, scope.links, (0, 1, 2), steps)
    def closes_by_event(e: int, which: int, t: int) -> Expr:
        """A switch is closed if it closes now or has stayed closed. Only an open one closes."""
        before, now = at(b.closed, e, t - 1), b.closed[e, t]
        return (now - before - closes(e, t), closes(e, t) - now, closes(e, t) + before - 1)[which] <= 0

    @rule(b, scope.links, (0, 1), steps)
    def closed_between_live(e: int, side: int, t: int) -> Expr:
        """Both sides of a closed switch are live."""
        return b.closed[e, t] <= b.live[links[e].segments[side], t]

    @rule(b, [m for m in scope.segments if m not in grids], (0, 1), steps)
    def energized_once(m: int, which: int, t: int) -> Expr:
        """A segment that was dead comes alive by its own source, or through one switch."""
        before, through = at(b.live, m, t - 1), energizing(b, scope, m, t)
        own = sum(b.start[k, t] for k in scope.slots_in[m])
        return (through + before - 1, b.live[m, t] - before - through - own)[which] <= 0

    @rule(b, scope.sync_links, (0, 1), steps)
    def switch_kind(e: int, which: int, t: int) -> Expr:
        """Only a smart switch synchronizes. Without dead-bus closing, that is all that it does."""
        if which and study.settings.dead_bus_closing:
            return None
        return closes(e, t) - closing(b, e, t) <= 1 - d.smart[e] if which else closing(b, e, t) <= d.smart[e]

    @rule(b, range(len(scope.switched_groups)), steps)
    def pick_up_needs_voltage(g: int, t: int) -> Expr:
        """A load is on only in a live segment, and a block only with the blocks before it."""
        later_block = g and scope.pick_up_loads[g] == scope.pick_up_loads[g - 1]
        return b.pick_up[g, t] <= (b.pick_up[g - 1, t] if later_block else b.live[scope.switched_groups[g].segment, t])


def add_supply(b: Block, scope: Scope) -> None:
    links, steps, grids, most = (
        scope.study.feeder.links,
        scope.steps,
        scope.study.topology.grid_segments,
        len(scope.segments),
    )
    b.supply = pyo.Var(
        scope.links, steps, bounds=lambda _, e, t: (-most * links[e].can_feed[0], most * links[e].can_feed[1])
    )

    @rule(b, [m for m in scope.segments if m not in grids], steps)
    def live_needs_source(m: int, t: int) -> Expr:
        """Each live segment draws one unit of a notional flow from a source that runs."""
        received = sum((2 * side - 1) * b.supply[e, t] for e, side in scope.ports[m])
        return b.live[m, t] <= received + most * sum(b.start[k, t] for k in scope.slots_in[m])

    @rule(b, scope.links, SIGNS, steps)
    def supply_needs_branch(e: int, sign: int, t: int) -> Expr:
        """That flow keeps to closed switches, and to the directions in which they can feed."""
        return sign * b.supply[e, t] <= most * carrying(b, e, t)

    @rule(b, scope.links, (0, 1), steps)
    def closes_from_live_side(e: int, side: int, t: int) -> Expr:
        """A switch feeds from, or synchronizes with, a segment that was live a step earlier."""
        return status(b.energize, e, 1 - side, t) + closing(b, e, t) <= at(b.live, links[e].segments[side], t - 1)


def add_switching_off(b: Block, scope: Scope) -> None:
    statuses = {
        "stops": (b.start, list(scope.slots)),
        "opens": (b.closed, scope.links),
        "darkens": (b.live, list(scope.segments)),
        "sheds": (b.pick_up, list(range(len(scope.switched_groups)))),
    }
    for name, (_, keys) in statuses.items():
        b.add_component(name, pyo.Var(keys, scope.steps, bounds=(0, 1)))

    @rule(b, [(name, key) for name, (_, keys) in statuses.items() for key in keys], scope.changing)
    def switches_off(name: str, key: int, t: int) -> Expr:
        """Each fall of a status is counted."""
        own = statuses[name][0]
        return at(own, key, t - 1) - own[key, t] <= b.component(name)[key, t]


def add_staying_on(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    """None of these rules holds against a handover."""
    study, steps, hands_over = scope.study, scope.steps, scope.study.window(scenario).hands_over
    loads = {("darkens", m): m for m in study.demand.segments_with_unswitched_load}
    loads |= {("sheds", g): group.segment for g, group in enumerate(scope.switched_groups)}
    counted = {key: [t for t in steps[1:] if not hands_over[m, t]] for key, m in loads.items()}

    @rule(o, loads)
    def most_sheds(name: str, key: int) -> Expr:
        """A load goes off only so often, by its own switch or with its segment."""
        falls = [b.component(name)[key, t] for t in counted[name, key]]
        return sum(falls) <= study.time.max_sheds if falls else None

    @rule(
        o,
        [
            (*key, t, age)
            for key in loads
            for t in counted[key]
            for age in range(1, min(study.time.min_on_steps, t + 1))
        ],
    )
    def least_time_on(name: str, key: int, t: int, age: int) -> Expr:
        """A load that goes off did not come on within the least time before."""
        status = b.live if name == "darkens" else b.pick_up
        return status[key, t - 1] - status[key, t] <= at(status, key, t - age - 1) + 1 - status[key, t - age]

    @rule(o, () if study.settings.may_switch_off else np.flatnonzero(~hands_over.any(axis=0)).tolist())
    def nothing_switches_off(t: int) -> Expr:
        """With `max_sheds_per_day=0`, no source stops, no switch opens and no load is shed."""
        return sum(falls[key] for falls in (b.stops, b.opens, b.darkens, b.sheds) for key in falls if key[1] == t) == 0
