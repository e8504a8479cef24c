"""Frequency: RoCoF, nadir, steady state, and load sharing by droop.

Limits are multiplied through by the battery's rating, which makes them linear in it.
"""

import networkx as nx
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, at, rule
from pp_blackstart.model.initial_values import set_point_mw
from pp_blackstart.model.islands import add_battery_islands, tied
from pp_blackstart.model.link_states import closed
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.limits.frequency_limits import StepLimits, step_limits


def _limits(scope: Scope, *, beside_battery: bool = False) -> dict[int, StepLimits]:
    return {
        k: step_limits(scope.study, place.controller, place.existing, beside_battery=beside_battery)
        for k, place in scope.slots.items()
    }


def first_step_pu(scope: Scope) -> dict[int, float]:
    """The most active power that each source can take on in the step of its start, in per unit of its rating."""
    return {k: most.max_step(1) for k, most in _limits(scope).items()}


def add_frequency(b: Block, d: Block, scope: Scope) -> None:
    study, s, places, steps = scope.study, scope.study.settings, scope.slots, scope.steps
    limits, strict = _limits(scope), _limits(scope, beside_battery=True)
    band = (study.feeder.f_hz - s.f_max_hz, study.feeder.f_hz - s.f_min_hz)
    b.sag_hz = pyo.Var(
        scope.segments, steps, bounds=lambda _, m, t: (0, 0) if m in study.topology.grid_segments else band
    )
    b.mva_times_sag = pyo.Var(list(places), steps)
    b.droop_mw = pyo.Var(list(places), steps)
    b.step_mw = pyo.Var(list(places), steps)
    if limits != strict:
        add_battery_islands(b, scope)

    def droop_range(k: int) -> float:
        beyond = limits[k].pu_per_hz * (band[1] - band[0]) * (s.field_rules and places[k].fuelled)
        return (sum(limits[k].steady.values()) + beyond) * places[k].mva_range[1]

    def most(k: int, own: float, beside_battery: float, t: int) -> Expr:
        if own == beside_battery:
            return own * d.mva[k]
        return (own - (own - beside_battery) * b.with_battery.mark[places[k].segment, t]) * places[k].mva_range[1]

    def stopped(k: int, t: int) -> Expr:
        """Under the field rules a source that is off follows its segment's frequency, ready to join."""
        return 1 - b.start[k, t] if s.field_rules else 0

    @rule(b, places, SIGNS, steps)
    def load_step(k: int, sign: int, t: int) -> Expr:
        """The controller sees each change of active power as a step, unless the grid holds the frequency."""
        change, unseen = b.p_mw[k, t] - at(b.p_mw, k, t - 1), tied(b, places[k].segment, t) + stopped(k, t)
        return sign * (change - b.step_mw[k, t]) <= 2 * places[k].mva_range[1] * unseen

    @rule(b, places, SIGNS, steps)
    def rocof(k: int, sign: int, t: int) -> Expr:
        """The rate of change of frequency stays within its limit, and a generator within its largest step."""
        return sign * b.step_mw[k, t] <= most(k, limits[k].rocof, strict[k].rocof, t)

    @rule(b, places, SIGNS, steps)
    def nadir(k: int, sign: int, t: int) -> Expr:
        """The nadir, or the peak after a drop in load, stays within its limit."""
        reached = at(b.droop_mw, k, t - 1) + limits[k].nadir_factor * b.step_mw[k, t]
        return sign * reached <= most(k, limits[k].nadir[sign], strict[k].nadir[sign], t)

    @rule(b, places, SIGNS, steps)
    def quasi_steady(k: int, sign: int, t: int) -> Expr:
        """The frequency settles within its band after the step, before any change of set-point."""
        reached = at(b.droop_mw, k, t - 1) + b.step_mw[k, t]
        return sign * reached <= most(k, limits[k].steady[sign], strict[k].steady[sign], t)

    @rule(b, places, SIGNS, steps)
    def droop_line(k: int, sign: int, t: int) -> Expr:
        """A battery follows its droop line, and moves its set-point only when its own island synchronizes."""
        moved = b.droop_mw[k, t] - at(b.droop_mw, k, t - 1) - b.step_mw[k, t]
        return sign * moved <= droop_range(k) * (b.synchronizing.permit[places[k].segment, t] + stopped(k, t))

    @rule(b, places, steps)
    def rating_times_sag(k: int, t: int) -> Expr:
        """The model's only product: a battery's rating times its segment's drop below nominal frequency."""
        return b.mva_times_sag[k, t] == d.mva[k] * b.sag_hz[places[k].segment, t]

    @rule(b, places, SIGNS, steps)
    def load_sharing(k: int, sign: int, t: int) -> Expr:
        """A running battery has its segment's frequency, so an island shares load by rating and droop."""
        apart = b.droop_mw[k, t] - limits[k].pu_per_hz * b.mva_times_sag[k, t]
        return sign * apart <= (0 if s.field_rules else droop_range(k) * (1 - b.start[k, t]))

    @rule(b, scope.links, SIGNS, steps)
    def one_frequency(e: int, sign: int, t: int) -> Expr:
        """Both sides of a closed or closing switch have the same frequency."""
        first, second = study.feeder.links[e].segments
        return sign * (b.sag_hz[first, t] - b.sag_hz[second, t]) <= (band[1] - band[0]) * (1 - closed(b, e, t))

    @rule(b, [m for m in scope.segments if scope.slots_in[m] and s.field_rules], SIGNS, steps)
    def starts_at_nominal(m: int, sign: int, t: int) -> Expr:
        """A dead segment is energized at nominal frequency."""
        return sign * b.sag_hz[m, t] <= abs(band[sign > 0]) * b.live[m, t]


def add_frequency_envelope(b: Block, d: Block, scope: Scope) -> None:
    """What the frequency rules imply for one battery without knowing its island. They stand in for those rules."""
    places, limits, grids = scope.slots, _limits(scope), scope.study.topology.grid_segments
    links = scope.study.feeder.links
    ordinary = nx.restricted_view(scope.graph, [], [(*links[e].segments, e) for e in scope.sync_only])
    reach = {m: nx.node_connected_component(ordinary, m) for m in places}
    reach |= {m: set(scope.segments) for m in scope.study.initial_state.live}
    within_reach = {m: [e for e in scope.sync_links if not reach[m].isdisjoint(links[e].segments)] for m in places}
    on_grid = scope.study.topology.reachable(
        scope.study.initial_state.live.intersection(grids), scope.study.initial_state.closed
    )

    @rule(b, [m for m in places if limits[m].steady[1] < 1 and m not in on_grid], scope.steps)
    def droop_before_any_closing(m: int, t: int) -> Expr:
        """Until a smart switch within its reach has closed, a battery is on the droop line that it started on."""
        closings = sum(b.sync[e, t - 1] for e in within_reach[m]) if t else 0
        beyond = (1 - limits[m].steady[1]) * places[m].mva_range[1]
        return b.p_mw[m, t] <= set_point_mw(b, m) + limits[m].steady[1] * d.mva[m] + beyond * closings

    @rule(b, [m for m in places if limits[m].rocof < 1], scope.steps)
    def rocof_before_grid(m: int, t: int) -> Expr:
        """Until the grid is back, every rise in power is a step that the RoCoF limit bounds."""
        rise = b.p_mw[m, t] - at(b.p_mw, m, t - 1)
        return rise <= limits[m].rocof * d.mva[m] + 2 * places[m].mva_range[1] * sum(
            at(b.live, grid, t - 1) for grid in grids
        )
