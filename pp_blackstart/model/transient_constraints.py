"""Require ratings that are large enough for inrush, motor starts and protection.

Each such event needs a least rating of its island's sources together. That need leaves out the lines, which depend on
sites and paths. So these rows hold for every valid plan, but a plan that keeps them may still dip a little too far.
"""

from functools import partial

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, rule, value_at
from pp_blackstart.model.islands import add_permit
from pp_blackstart.model.link_states import status_or_zero, synchronizes
from pp_blackstart.model.power_bounds import most_source_mva
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.transients.events import Closing, Fault, SourceStart

# In the index of the block `reaches`, this stands in place of a slot for the external grids.
_GRIDS = -1


def _needs_rating(happens: Expr, rating: Expr, *, needed_mva: float, most_mva: float) -> Expr:
    """Return the row by which an event `happens` only with a `rating` of `needed_mva`, or None if it needs none.

    An event that needs more than the rating can ever be, `most_mva`, does not happen even in part.
    """
    if not needed_mva:
        return None
    if needed_mva > most_mva:
        return happens <= 0
    return needed_mva * happens <= rating


def _starting_mva(scope: Scope, segment: int) -> float:
    """Return the least rating with which a segment's sources can energize it."""
    sources = [scope.possible_sources[slot] for slot in scope.slots_in[segment]]
    return scope.study.transient_rules.lower_bound_mva(sources, SourceStart(segment))


def add_start_ratings(operation: Block, design: Block, scope: Scope) -> None:
    """Add the rating that it takes to start a segment that is dead when the plan begins."""
    study = scope.study
    needed_mva = {
        number: _starting_mva(scope, slot.segment)
        for number, slot in scope.slots.items()
        if study.transient_rules.limited_kinds and slot.segment not in study.initial_state.live
    }

    @rule(operation, needed_mva, scope.steps)
    def withstands_start(slot: int, t: int) -> Expr:
        """A source runs only if the sources of its segment together are large enough to energize that segment."""
        segment = scope.slots[slot].segment
        rating = sum(design.mva[other] for other in scope.slots_in[segment])
        most_mva = most_source_mva(scope, {segment})
        return _needs_rating(operation.start[slot, t], rating, needed_mva=needed_mva[slot], most_mva=most_mva)


def least_energizing_mva(scope: Scope) -> dict[int, float]:
    """Return for each dead segment that an island could energize the least total rating that this takes, by any way."""
    transient_rules = scope.study.transient_rules
    if not (transient_rules.limited_kinds and scope.slots):
        return {}
    sources, least_mva = list(scope.possible_sources.values()), {}
    joinable = {scope.study.feeder.links[link].segments[side] for link, side in scope.possible_dead_arcs}
    for segment in scope.segments:
        # A segment that can come on with another needs no closing of its own.
        if segment in scope.study.initial_state.live or segment in joinable:
            continue
        needs = [
            transient_rules.lower_bound_mva(sources, closing) for closing in transient_rules.closings_onto(segment)
        ]
        if scope.slots_in[segment]:
            needs.append(_starting_mva(scope, segment))
        if needs:
            least_mva[segment] = min(needs)
    return least_mva


def add_island_ratings(outage: Block, operation: Block, design: Block, scope: Scope, scenario: Scenario) -> None:
    """Add what a coarse model can ask of the ratings. It does not know the islands, so it counts all sources."""
    needed_mva, most_mva = least_energizing_mva(scope), most_source_mva(scope, set(scope.segments))

    @rule(outage, needed_mva, scope.steps[: scope.study.time.grid_return_step(scenario)])
    def withstands_islanding(segment: int, t: int) -> Expr:
        """Until the grid is back, a segment is live only if all sources together could energize it."""
        rating = sum(design.mva.values())
        return _needs_rating(operation.live[segment, t], rating, needed_mva=needed_mva[segment], most_mva=most_mva)


def add_closing_ratings(operation: Block, design: Block, scope: Scope) -> None:
    """Add what the exact model asks of each island's ratings, if the settings limit any kind of event."""
    if scope.study.transient_rules.limited_kinds and scope.slots:
        _add_backing(operation, design, scope)
        _add_event_ratings(operation, scope)


def _add_backing(operation: Block, design: Block, scope: Scope) -> None:
    """Add `backing`, which is a source's rating in each segment of its island, and 0 elsewhere.

    The permits of the block `reaches[slot]` mark that island, and those of `reaches[_GRIDS]` the grids' island.
    """
    slots, grids = scope.slots, scope.study.topology.grid_segments

    def is_origin(slot: int, segment: int, t: int) -> Expr:
        if slot == _GRIDS:
            return operation.live[segment, t] if segment in grids else 0
        return operation.start[slot, t] if segment == slots[slot].segment else 0

    operation.reaches = pyo.Block([_GRIDS, *slots])
    for slot in operation.reaches:
        add_permit(operation.reaches[slot], operation, scope, partial(is_origin, slot), list(scope.segments))
    operation.backing = pyo.Var(list(slots), scope.segments, scope.steps, bounds=(0, None))

    @rule(operation, slots, scope.segments, range(2), scope.steps)
    def backs_own_island(slot: int, segment: int, row: int, t: int) -> Expr:
        """A source backs a segment with its rating at most, and only while it runs in the same island."""
        if row == 0:
            return operation.backing[slot, segment, t] <= design.mva[slot]
        in_same_island = operation.reaches[slot].permit[segment, t]
        return operation.backing[slot, segment, t] <= slots[slot].mva_range.most * in_same_island


def _add_event_ratings(operation: Block, scope: Scope) -> None:
    """Add the backing that closings, motor starts and faults need."""
    study, steps, transient_rules = scope.study, scope.steps, scope.study.transient_rules
    sources, most_mva = list(scope.possible_sources.values()), most_source_mva(scope, set(scope.segments))
    need_of = partial(transient_rules.bounds.least_mva, sources)

    def needs_backing(happens: Expr, segment: int, t: int, needed_mva: float) -> Expr:
        """Return the row by which an event needs this backing in its segment, unless that is on the grid."""
        backing = sum(operation.backing[slot, segment, t] for slot in scope.slots)
        on_grid = operation.reaches[_GRIDS].permit[segment, t]
        return _needs_rating(happens - on_grid, backing, needed_mva=needed_mva, most_mva=most_mva)

    @rule(operation, scope.arcs, steps)
    def withstands_closing(link: int, side: int, t: int) -> Expr:
        """An island's sources are large enough for the segment that a switch closes onto, and for its motors."""
        segment = study.feeder.links[link].segments[side]
        events = transient_rules.events_on_energizing(Closing(link, segment))
        needed_mva = max((need_of(event) for event in events if not isinstance(event, Fault)), default=0.0)
        if study.settings.field_rules:
            closes = operation.energize[link, side, t]
        else:
            closes = operation.feed[link, side, t] - status_or_zero(operation.feed, link, side, t - 1)
        if (link, side) in scope.possible_dead_arcs:
            closes -= 1 - value_at(operation.live, study.feeder.links[link].segments[1 - side], t - 1)
        return needs_backing(closes, segment, t, needed_mva)

    motor_starts = {
        group: transient_rules.motor_pickups[loads[0]]
        for group, loads in enumerate(scope.pick_up_loads)
        if loads[0] in transient_rules.motor_pickups
    }

    @rule(operation, motor_starts, steps)
    def withstands_motor(group: int, t: int) -> Expr:
        """An island's sources are large enough to start each motor that is picked up."""
        comes_on = operation.pick_up[group, t] - value_at(operation.pick_up, group, t - 1)
        return needs_backing(comes_on, motor_starts[group].segment, t, need_of(motor_starts[group]))

    @rule(operation, scope.segments if Fault in transient_rules.limited_kinds else (), steps)
    def trips_protection(segment: int, t: int) -> Expr:
        """An island's sources feed enough into a fault to trip each live segment's protection, unless islands join."""
        n_joining = sum(synchronizes(operation, link, t) for link in scope.sync_links)
        return needs_backing(operation.live[segment, t] - n_joining, segment, t, need_of(Fault(segment)))
