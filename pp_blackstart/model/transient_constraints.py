"""Ratings that are large enough for inrush, motor starts and protection.

The needs leave out the lines, which depend on sites and paths. So these rows hold for every valid plan, and a plan that
keeps them may still dip a little too far.
"""

from functools import partial

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, at, rule
from pp_blackstart.model.islands import add_permit
from pp_blackstart.model.link_states import closing, status
from pp_blackstart.model.power_bounds import most_source_mva
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.feeder import Battery
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.transients.events import Closing, Fault, MotorStart, SourceStart


def _candidates(scope: Scope, places: list[int] | None = None) -> list[Battery]:
    own = (scope.slots[k] for k in (scope.slots if places is None else places))
    return [x.existing or Battery(x.buses[0], x.mva_range[1], x.mwh_range[1], x.controller) for x in own]


def _within(needed: float, most: float, happens: Expr, rating: Expr) -> Expr:
    """What no ratings can meet does not happen, not even in part."""
    return None if not needed else happens <= 0 if needed > most else needed * happens <= rating


def add_start_ratings(b: Block, d: Block, scope: Scope) -> None:
    withstand, live = scope.study.transient_rules, scope.study.initial_state.live
    needs = {
        k: withstand.lower_bound_mva(_candidates(scope, scope.slots_in[place.segment]), SourceStart(place.segment))
        for k, place in scope.slots.items()
        if withstand.limited_kinds and place.segment not in live
    }

    @rule(b, needs, scope.steps)
    def withstands_start(k: int, t: int) -> Expr:
        """A source runs only if those of its segment can energize that."""
        m = scope.slots[k].segment
        return _within(needs[k], most_source_mva(scope, {m}), b.start[k, t], sum(d.mva[j] for j in scope.slots_in[m]))


def least_energizing_mva(scope: Scope) -> dict[int, float]:
    """For the segments that an island could energize, the least rating in all that this takes, by any way."""
    withstand, found = scope.study.transient_rules, dict[int, float]()
    for m in (
        m for m in scope.segments if withstand.limited_kinds and scope.slots and m not in scope.study.initial_state.live
    ):
        needs = [withstand.lower_bound_mva(_candidates(scope), own) for own in withstand.closings_onto(m)]
        needs += [withstand.lower_bound_mva(_candidates(scope, scope.slots_in[m]), SourceStart(m))] * bool(
            scope.slots_in[m]
        )
        found |= {m: min(needs)} if needs else {}
    return found


def add_island_ratings(o: Block, b: Block, d: Block, scope: Scope, scenario: Scenario) -> None:
    """For the coarse models, which do not know the islands."""
    study, needs, most = scope.study, least_energizing_mva(scope), most_source_mva(scope, set(scope.segments))

    @rule(o, needs, scope.steps[: study.time.grid_return_step(scenario)])
    def withstands_islanding(m: int, t: int) -> Expr:
        """Until the grid is back, a segment is live only if all sources together could energize it."""
        return _within(needs[m], most, b.live[m, t], sum(d.mva.values()))


def add_closing_ratings(b: Block, d: Block, scope: Scope) -> None:
    """For the exact model. `backing` is a source's rating in each segment of its island."""
    study, withstand, places, steps = scope.study, scope.study.transient_rules, scope.slots, scope.steps
    if not (withstand.limited_kinds and places):
        return
    field, grids, candidates = study.settings.field_rules, study.topology.grid_segments, _candidates(scope)
    b.reaches = pyo.Block([-1, *places])

    def origin(k: int, m: int, t: int) -> Expr:
        """Number -1 stands for the grids."""
        return (b.live[m, t] if m in grids else 0) if k < 0 else b.start[k, t] if m == places[k].segment else 0

    for k in b.reaches:
        add_permit(b.reaches[k], b, scope, partial(origin, k), list(scope.segments))
    b.backing = pyo.Var(list(places), scope.segments, steps, bounds=(0, None))

    @rule(b, places, scope.segments, (0, 1), steps)
    def backs_own_island(k: int, m: int, which: int, t: int) -> Expr:
        """A source counts with its rating, where it runs in the same island."""
        return b.backing[k, m, t] <= (d.mva[k], places[k].mva_range[1] * b.reaches[k].permit[m, t])[which]

    def withstood(needed: float, m: int, t: int, happens: Expr) -> Expr:
        rating = sum(b.backing[k, m, t] for k in places)
        return _within(
            needed, most_source_mva(scope, set(scope.segments)), happens - b.reaches[-1].permit[m, t], rating
        )

    @rule(b, scope.arcs, steps)
    def withstands_closing(e: int, side: int, t: int) -> Expr:
        """An island's sources can energize what a switch closes onto, with the motors that start then."""
        m = study.feeder.links[e].segments[side]
        limited = (own for own in withstand.events_on_energizing(Closing(e, m)) if not isinstance(own, Fault))
        needed = max((withstand.calculator.lower_bound_mva(candidates, own) for own in limited), default=0.0)
        return withstood(
            needed, m, t, b.energize[e, side, t] if field else b.feed[e, side, t] - status(b.feed, e, side, t - 1)
        )

    starts: dict[int, MotorStart] = {
        g: withstand.motor_pickups[own[0]]
        for g, own in enumerate(scope.pick_up_loads)
        if own[0] in withstand.motor_pickups
    }

    @rule(b, starts, steps)
    def withstands_motor(g: int, t: int) -> Expr:
        """They can start a motor that is picked up."""
        needed = withstand.calculator.lower_bound_mva(candidates, starts[g])
        return withstood(needed, starts[g].segment, t, b.pick_up[g, t] - at(b.pick_up, g, t - 1))

    @rule(b, scope.segments if Fault in withstand.limited_kinds else (), steps)
    def trips_protection(m: int, t: int) -> Expr:
        """They feed enough into a fault for the segment's fuses and relays, unless islands are just joining."""
        joining = sum(closing(b, e, t) for e in scope.sync_links)
        return withstood(withstand.calculator.lower_bound_mva(candidates, Fault(m)), m, t, b.live[m, t] - joining)
