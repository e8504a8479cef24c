"""Power balance and ratings."""

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, dot, rule
from pp_blackstart.model.groups import InjectionGroup
from pp_blackstart.model.link_states import carrying
from pp_blackstart.model.power_bounds import link_ranges
from pp_blackstart.model.scope import Scope


def group_terms(b: Block, scope: Scope, m: int, t: int) -> list[tuple[int, InjectionGroup, Expr]]:
    """Each group of segment `m` as (1 if it draws and -1 if it gives, group, its multiplier)."""
    terms = [(1, scope.switched_groups[g], b.other[g, t]) for g in scope.others_in[m]]
    terms += [(1, scope.unswitched_groups[g], b.critical[g, t]) for g in scope.critical_in[m]]
    terms += [(-1, scope.pv_groups[g], b.pv[g, t]) for g in scope.pv_in[m]]
    terms += [(-1, scope.storage_groups[k], b.storage_mw[k, t]) for k in scope.stores_in[m]]
    return terms + ([(1, scope.shunt_groups[m], b.live[m, t])] if m in scope.shunt_groups else [])


def add_balance(b: Block, scope: Scope) -> None:
    study, steps, channels = scope.study, scope.steps, scope.channels
    each = range(len(channels.matrix))
    ranges = link_ranges(scope)
    for e, link in enumerate(study.feeder.links):
        ranges[e] *= channels.matrix[:, [*link.branch.phases, *(3 + phase for phase in link.branch.phases)]].any(axis=1)
    b.critical = pyo.Var(list(scope.unswitched_groups), steps)
    b.other = pyo.Var(range(len(scope.switched_groups)), steps)
    b.pv = pyo.Var(list(scope.pv_groups), steps, bounds=(0, None))
    b.storage_mw = pyo.Var(range(len(scope.storage_groups)), steps)
    b.pv_mw = pyo.Var(steps)
    b.output = pyo.Var(list(scope.slots), each, steps)
    b.flow = pyo.Var(scope.links, each, steps, bounds=lambda _, e, c, t: (-ranges[e, c], ranges[e, c]))
    b.grid = pyo.Var(study.topology.grid_segments, each, steps)

    def surplus(m: int, c: int, t: int) -> Expr:
        terms: list[tuple[float, Expr]] = []
        for e, side in scope.ports[m]:
            mixed = not scope.coarse and (e, side) in scope.port_matrices
            shares = enumerate(scope.port_matrices[e, side][c]) if mixed else [(c, 1)]
            terms += [((2 * side - 1) * share, b.flow[e, k, t]) for k, share in shares]
        terms += [(1, b.output[k, c, t]) for k in scope.slots_in[m]]
        terms += [(1, b.grid[m, c, t])] if m in study.topology.grid_segments else []
        terms += [
            (-sign * (channels.matrix[c] @ group.total_power), x) for sign, group, x in group_terms(b, scope, m, t)
        ]
        return dot(terms)

    @rule(b, scope.segments, each, steps)
    def balance(m: int, c: int, t: int) -> Expr:
        """What enters a segment on a phase is what its loads and shunts draw there, less its PV."""
        if scope.coarse and m in scope.mixing and c < 3:
            # Coarse channels cannot follow power from phase to phase, so only their sum balances.
            return None if c else sum(surplus(m, phase, t) for phase in range(3)) == 0
        return surplus(m, c, t) == 0

    @rule(b, steps)
    def pv_in_total(t: int) -> Expr:
        """The feeder's PV power, by which equally good plans are ranked."""
        return b.pv_mw[t] == dot((group.mw, b.pv[g, t]) for g, group in scope.pv_groups.items())

    @rule(b, scope.links, each, SIGNS, steps)
    def flow_needs_branch(e: int, c: int, sign: int, t: int) -> Expr:
        """No power passes an open switch, nor a smart switch in its closing step."""
        return sign * b.flow[e, c, t] <= float(ranges[e, c]) * carrying(b, e, t)

    def facets_within(rating: np.ndarray, most: np.ndarray) -> list[int]:
        """Those that can bind, also once a reserve is taken off the rating."""
        return [f for f, facet in enumerate(channels.facets) if np.abs(facet) @ most > 0.8 * rating[f]]

    link_mva = [channels.facet_mva(link.branch) for link in study.feeder.links]

    rated = [(e, f) for e in scope.links for f in facets_within(link_mva[e], ranges[e])]

    @rule(b, rated, steps)
    def link_rating(e: int, f: int, t: int) -> Expr:
        """A switched line stays within its rating on each phase."""
        carried = dot((channels.facets[f, c], b.flow[e, c, t]) for c in each)
        return carried - float(link_mva[e][f]) * overload(b, e, t) <= float(link_mva[e][f])

    grid_mva = study.settings.grid_mva

    @rule(b, study.topology.grid_segments if grid_mva else (), range(len(channels.facets)), steps)
    def grid_rating(m: int, f: int, t: int) -> Expr:
        """The grid supplies a third of its rating on each phase."""
        return 3 * dot((channels.facets[f, c], b.grid[m, c, t]) for c in each) <= grid_mva


def add_batteries(b: Block, d: Block, scope: Scope) -> None:
    places, steps, channels = scope.slots, scope.steps, scope.channels
    each = range(len(channels.matrix))
    b.p_mw = pyo.Var(list(places), steps)

    @rule(b, places, range(len(channels.facets)), steps)
    def battery_rating(m: int, f: int, t: int) -> Expr:
        """A battery delivers a third of its rating on each phase."""
        return dot((3 * channels.facets[f, c], b.output[m, c, t]) for c in each) <= d.mva[m]

    @rule(b, places, each, SIGNS, steps)
    def output_needs_start(m: int, c: int, sign: int, t: int) -> Expr:
        """A battery that is off exchanges no power."""
        return sign * b.output[m, c, t] <= float(channels.span[c] * places[m].mva_range[1] / 3) * b.start[m, t]

    @rule(b, places, steps)
    def active_power(m: int, t: int) -> Expr:
        """A battery's active power is the sum over its phases."""
        return b.p_mw[m, t] == dot((channels.active[c], b.output[m, c, t]) for c in each)


def overload(b: Block, branch: int, t: int) -> Expr:
    """The share by which one of the feeder's branches may pass its rating."""
    return 0 if b.component("overload") is None else b.overload[branch, t]


def add_short_time_ratings(b: Block, scope: Scope) -> None:
    """Under the field rules a branch has its emergency rating while a surge lasts."""
    study, allowance, steps = scope.study, scope.study.overload_allowance, scope.steps
    branches, emergency = range(len(study.feeder.branches)), allowance.emergency_factors.tolist()
    b.surge_mva = pyo.Var(steps, bounds=(0, None))
    b.overload = pyo.Var(branches, steps, bounds=lambda _, k, t: (0, emergency[k] - 1))

    @rule(b, branches, steps)
    def overload_needs_surge(k: int, t: int) -> Expr:
        """A branch passes its rating only as far as a surge accounts for."""
        return b.overload[k, t] <= float(allowance.overload_per_surge_mva[k]) * b.surge_mva[t]
