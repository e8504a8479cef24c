"""Rows that every valid plan under the paper's rules obeys anyway.

They shut out points of the linear relaxation that gain from fractions of a start or of a closing, so its bound is
higher. Under the paper's rules a slot has the number of its segment.
"""

import numpy as np

from pp_blackstart.model.algebra import Block, Expr, rule, value_at, weighted_sum
from pp_blackstart.model.frequency import first_step_pu
from pp_blackstart.model.groups import InjectionGroup
from pp_blackstart.model.power_bounds import branch_range, most_drawn
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario


def add_start_rating(outage: Block, operation: Block, design: Block, scope: Scope, scenario: Scenario) -> None:
    """Add the rating that a battery needs in the step of its start."""
    first_steps_pu = first_step_pu(scope)

    @rule(outage, [slot for slot in scope.slots if scope.unswitched_in[slot]])
    def rated_for_own_segment(slot: int) -> Expr:
        """A battery carries its segment's critical load alone in the step of its start."""
        needed_mva = _starting_mva(scope, scenario, slot, first_steps_pu[slot])
        starts = (operation.start[slot, t] - value_at(operation.start, slot, t - 1) for t in scope.steps)
        return weighted_sum(zip(needed_mva, starts, strict=True)) <= design.mva[slot]


def _starting_mva(scope: Scope, scenario: Scenario, segment: int, most_step_pu: float) -> np.ndarray:
    """Return for each step the least rating of a battery that starts this segment then.

    The battery has to keep each facet of its rating, and take no more active power at once than `most_step_pu` of it.
    Whatever else the plan could switch on in that step counts only where it would lower the need.
    """
    study, channels = scope.study, scope.channels
    # Each row turns a power into the rating that one of those limits demands.
    to_rating = np.vstack([3 * channels.facets, channels.active / most_step_pu]) @ channels.matrix
    with_surge = 1 + study.demand.surge[0] if study.demand.surge else 1
    needs = np.zeros((len(to_rating), study.n_steps))

    def need_of(group: InjectionGroup, factor: float, *, optional: bool) -> np.ndarray:
        need = factor * to_rating @ group.total_power
        return np.outer(need.clip(max=0.0) if optional else need, study.demand.multiplier(scenario, group.profile))

    for number in scope.unswitched_in[segment]:
        needs += need_of(scope.unswitched_groups[number], with_surge, optional=False)
    for number in scope.switched_in[segment]:
        needs += need_of(scope.switched_groups[number], with_surge, optional=True)
    # PV and storage help in the step of the start only if they reconnect without delay.
    storage_mva = 0.0
    if not study.time.pv_delay_steps:
        for number in scope.pv_in[segment]:
            needs += need_of(scope.pv_groups[number], -1.0, optional=True)
        for store in scope.storage_in[segment]:
            mva_per_mw = np.abs(to_rating @ scope.storage_groups[store].total_power).max()
            storage_mva += study.feeder.stores[store].max_mw * mva_per_mw
    if segment in scope.shunt_groups:
        needs += (to_rating @ scope.shunt_groups[segment].total_power)[:, None]
    return needs.max(axis=0) - storage_mva


def add_grid_reach(outage: Block, operation: Block, scope: Scope, scenario: Scenario) -> None:
    """Limit what the grid supplies in the first steps after its return, by how far it can have spread.

    Without this, a small fraction of a closed switch would carry the grid's power into every island at once.
    """
    study, links, grids = scope.study, scope.study.feeder.links, scope.study.topology.grid_segments
    return_step, whole_feeder = study.time.grid_return_step(scenario), branch_range(scope)
    most_demand = most_drawn(scope, lambda profile: study.demand.multiplier(scenario, profile))
    # A measure weighs the channels. Where a transformer moves power between phases, only the total arrives as it left.
    measures = scope.channels.active[None] if scope.phase_mixing_segments else np.eye(len(whole_feeder))
    # By the last of these steps the grid can have crossed a link at the farthest segment, and that link carries power.
    last_step = return_step + max(scope.hops_from_grid.values()) + 2
    steps = scope.steps[return_step + 1 : last_step + 1]

    def hops(segment: int) -> int:
        return scope.hops_from_grid.get(segment, study.n_steps)

    def closed_from_grid(status: Expr, switch: tuple[int, ...], near_segment: int, t: int) -> Expr:
        """Return whether a switch has closed by step `t`, and after the grid could have reached `near_segment`."""
        reached_step = return_step + hops(near_segment)
        return status[*switch, t] - status[*switch, reached_step] if t > reached_step else 0

    @rule(outage, () if study.initial_state.live else range(len(measures)), steps)
    def grid_reach(measure: int, t: int) -> Expr:
        """Until it has synchronized with an island, the grid supplies only the segments that it has energized."""
        weights = measures[measure]
        demand = most_demand[:, :, t] @ weights
        reached = []
        for link, side in scope.arcs:
            near, far = links[link].segments[1 - side], links[link].segments[side]
            reached.append((demand[far], closed_from_grid(operation.feed, (link, side), near, t)))
        for link in scope.sync_links:
            near = min(links[link].segments, key=hops)
            reached.append((whole_feeder @ weights, closed_from_grid(operation.sync, (link,), near, t - 1)))
        supplied = weighted_sum(
            (weight, operation.grid[grid, channel, t]) for grid in grids for channel, weight in enumerate(weights)
        )
        return supplied <= float(demand[grids].sum()) + weighted_sum(reached)
