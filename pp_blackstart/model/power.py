"""The balance of power in each segment, and the ratings of links, grids and sources.

Power is counted in the model's channels, and a rating is a polygon of facets. `channels.py` explains both.
"""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from pp_blackstart.model.algebra import SIGNS, Block, Expr, inflow_sign, rule, weighted_sum
from pp_blackstart.model.groups import InjectionGroup
from pp_blackstart.model.link_states import carrying
from pp_blackstart.model.power_bounds import can_bind, link_ranges
from pp_blackstart.model.scope import Scope

# In the coarse model of an unbalanced feeder, the first three channels are one for each phase.
_PHASE_CHANNELS = range(3)


class GroupTerm(NamedTuple):
    """A group's part in a balance. In step t it draws `sign * variable[number, t]` times its power in the net."""

    sign: int
    group: InjectionGroup
    variable: pyo.Var
    number: int


def group_terms(operation: Block, scope: Scope, segment: int) -> list[GroupTerm]:
    """Return the terms of a segment's loads, PV, storage and shunts."""
    terms = [GroupTerm(1, scope.switched_groups[k], operation.other, k) for k in scope.switched_in[segment]]
    terms += [GroupTerm(1, scope.unswitched_groups[k], operation.critical, k) for k in scope.unswitched_in[segment]]
    terms += [GroupTerm(-1, scope.pv_groups[k], operation.pv, k) for k in scope.pv_in[segment]]
    terms += [GroupTerm(-1, scope.storage_groups[k], operation.storage_mw, k) for k in scope.storage_in[segment]]
    if segment in scope.shunt_groups:
        terms.append(GroupTerm(1, scope.shunt_groups[segment], operation.live, segment))
    return terms


def add_balance(operation: Block, scope: Scope) -> None:
    """Add the variables for power, its balance in each segment, and what links and grids can pass."""
    steps, channels, most_flow = scope.steps, scope.channels.indices, link_ranges(scope)

    def flow_bounds(_: Block, link: int, channel: int, t: int) -> tuple[float, float]:
        return -most_flow[link, channel], most_flow[link, channel]

    operation.critical = pyo.Var(list(scope.unswitched_groups), steps)
    operation.other = pyo.Var(range(len(scope.switched_groups)), steps)
    operation.pv = pyo.Var(list(scope.pv_groups), steps, bounds=(0, None))
    operation.storage_mw = pyo.Var(range(len(scope.storage_groups)), steps)
    operation.pv_mw = pyo.Var(steps)
    operation.output = pyo.Var(list(scope.slots), channels, steps)
    operation.flow = pyo.Var(scope.links, channels, steps, bounds=flow_bounds)
    operation.grid = pyo.Var(scope.study.topology.grid_segments, channels, steps)
    _add_segment_balance(operation, scope)
    _add_link_limits(operation, scope, most_flow)
    _add_grid_rating(operation, scope)


def _add_segment_balance(operation: Block, scope: Scope) -> None:
    channels = scope.channels
    groups_in = [group_terms(operation, scope, segment) for segment in scope.segments]

    def surplus(segment: int, channel: int, t: int) -> Expr:
        """Return what enters the segment less what is drawn there, as seen from its root."""
        terms: list[tuple[float, Expr]] = []
        for link, side in scope.ports[segment]:
            if scope.exact and (link, side) in scope.port_matrices:
                for origin, share in enumerate(scope.port_matrices[link, side][channel]):
                    terms.append((inflow_sign(side) * share, operation.flow[link, origin, t]))
            else:
                terms.append((inflow_sign(side), operation.flow[link, channel, t]))
        terms += [(1, operation.output[slot, channel, t]) for slot in scope.slots_in[segment]]
        if segment in scope.study.topology.grid_segments:
            terms.append((1, operation.grid[segment, channel, t]))
        for sign, group, variable, number in groups_in[segment]:
            terms.append((-sign * (channels.matrix[channel] @ group.total_power), variable[number, t]))
        return weighted_sum(terms)

    @rule(operation, scope.segments, channels.indices, scope.steps)
    def balance(segment: int, channel: int, t: int) -> Expr:
        """In each channel, what enters a segment is what its loads and shunts draw, less what PV and storage give."""
        if scope.coarse and segment in scope.phase_mixing_segments and channel in _PHASE_CHANNELS:
            # Coarse channels cannot follow power from phase to phase. So one row balances the sum of the phases.
            if channel > 0:
                return None
            return sum(surplus(segment, phase, t) for phase in _PHASE_CHANNELS) == 0
        return surplus(segment, channel, t) == 0

    @rule(operation, scope.steps)
    def pv_in_total(t: int) -> Expr:
        """`pv_mw` is the power of all PV on the feeder, by which equally good plans can be ranked."""
        total_mw = weighted_sum((group.mw, operation.pv[number, t]) for number, group in scope.pv_groups.items())
        return operation.pv_mw[t] == total_mw


def _add_link_limits(operation: Block, scope: Scope, most_flow: np.ndarray) -> None:
    """Add what each link can pass. `most_flow` is the result of `link_ranges`."""
    channels = scope.channels

    @rule(operation, scope.links, channels.indices, SIGNS, scope.steps)
    def flow_needs_branch(link: int, channel: int, sign: int, t: int) -> Expr:
        """No power passes an open switch, nor a smart switch in the step in which it synchronizes."""
        return sign * operation.flow[link, channel, t] <= float(most_flow[link, channel]) * carrying(operation, link, t)

    ratings_mva = {}
    for link in scope.links:
        for facet, rating_mva in enumerate(channels.facet_mva(scope.study.feeder.links[link].branch).tolist()):
            if can_bind(channels.facets[facet], most_flow[link], rating_mva):
                ratings_mva[link, facet] = rating_mva

    @rule(operation, ratings_mva, scope.steps)
    def link_rating(link: int, facet: int, t: int) -> Expr:
        """A link stays within its rating on each phase, apart from the overload that a surge allows."""
        carried = weighted_sum((channels.facets[facet, k], operation.flow[link, k, t]) for k in channels.indices)
        return carried - ratings_mva[link, facet] * overload(operation, link, t) <= ratings_mva[link, facet]


def _add_grid_rating(operation: Block, scope: Scope) -> None:
    channels, grid_mva = scope.channels, scope.study.settings.grid_mva

    @rule(operation, scope.study.topology.grid_segments if grid_mva else (), range(len(channels.facets)), scope.steps)
    def grid_rating(grid: int, facet: int, t: int) -> Expr:
        """A grid supplies at most a third of `grid_mva` on each phase."""
        supplied = weighted_sum((channels.facets[facet, k], operation.grid[grid, k, t]) for k in channels.indices)
        return 3 * supplied <= grid_mva


def add_batteries(operation: Block, design: Block, scope: Scope) -> None:
    """Add the rating and the active power of each source. A black-start generator counts as a battery here."""
    slots, steps, channels = scope.slots, scope.steps, scope.channels
    operation.p_mw = pyo.Var(list(slots), steps)

    @rule(operation, slots, range(len(channels.facets)), steps)
    def battery_rating(slot: int, facet: int, t: int) -> Expr:
        """A source delivers at most a third of its rating on each phase."""
        needed = weighted_sum((3 * channels.facets[facet, k], operation.output[slot, k, t]) for k in channels.indices)
        return needed <= design.mva[slot]

    @rule(operation, slots, channels.indices, SIGNS, steps)
    def output_needs_start(slot: int, channel: int, sign: int, t: int) -> Expr:
        """A source that is off exchanges no power."""
        most_output = float(channels.span[channel] * slots[slot].mva_range.most / 3)
        return sign * operation.output[slot, channel, t] <= most_output * operation.start[slot, t]

    @rule(operation, slots, steps)
    def active_power(slot: int, t: int) -> Expr:
        """A source's active power is the sum over its phases."""
        total_mw = weighted_sum((channels.active[k], operation.output[slot, k, t]) for k in channels.indices)
        return operation.p_mw[slot, t] == total_mw


def overload(operation: Block, branch: int, t: int) -> Expr:
    """Return the share by which one of the feeder's branches may pass its rating. The paper's rules allow none."""
    if operation.component("overload") is None:
        return 0
    return operation.overload[branch, t]


def add_short_time_ratings(operation: Block, scope: Scope) -> None:
    """Let each branch carry up to its emergency rating while a surge lasts, as the field rules do."""
    allowance, steps = scope.study.overload_allowance, scope.steps
    branches, emergency_factors = range(len(scope.study.feeder.branches)), allowance.emergency_factors.tolist()
    operation.surge_mva = pyo.Var(steps, bounds=(0, None))
    operation.overload = pyo.Var(branches, steps, bounds=lambda _, branch, t: (0, emergency_factors[branch] - 1))

    @rule(operation, branches, steps)
    def overload_needs_surge(branch: int, t: int) -> Expr:
        """A branch passes its rating only as far as the feeder's surge could account for."""
        per_surge_mva = float(allowance.overload_per_surge_mva[branch])
        return operation.overload[branch, t] <= per_surge_mva * operation.surge_mva[t]
