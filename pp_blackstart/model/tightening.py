"""Rows that every valid plan obeys anyway. They keep the linear relaxation from cheating with fractions."""

import numpy as np

from pp_blackstart.model.algebra import Block, Expr, at, dot, rule
from pp_blackstart.model.frequency import first_step_pu
from pp_blackstart.model.power_bounds import inner_range, most_drawn
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.scenario import Scenario


def add_start_rating(o: Block, b: Block, d: Block, scope: Scope, scenario: Scenario) -> None:
    study, channels, first_step = scope.study, scope.channels, first_step_pu(scope)
    surge = 1 + sum(study.demand.surge[:1])

    @rule(o, [m for m in scope.slots if scope.critical_in[m]])
    def rated_for_own_segment(m: int) -> Expr:
        """A battery carries its segment's critical load alone in the step of its start."""
        per_mva = np.vstack([3 * channels.facets, channels.active / first_step[m]]) @ channels.matrix
        certain = [(surge, scope.unswitched_groups[g], np.inf) for g in scope.critical_in[m]]
        relief = [(surge, scope.switched_groups[g], 0.0) for g in scope.others_in[m]]
        relief += [(-1.0, scope.pv_groups[g], 0.0) for g in scope.pv_in[m] if not study.time.pv_delay_steps]
        needs = sum(
            np.outer(
                (factor * per_mva @ group.total_power).clip(max=most), study.demand.multiplier(scenario, group.profile)
            )
            for factor, group, most in certain + relief
        )
        needs = np.max(
            needs + ((per_mva @ scope.shunt_groups[m].total_power)[:, None] if m in scope.shunt_groups else 0), axis=0
        )
        helpers = [] if study.time.pv_delay_steps else scope.stores_in[m]
        needs -= sum(
            study.feeder.stores[k].max_mw * np.abs(per_mva @ scope.storage_groups[k].total_power).max() for k in helpers
        )
        return dot((needs[t], b.start[m, t] - at(b.start, m, t - 1)) for t in scope.steps) <= d.mva[m]


def add_grid_reach(o: Block, b: Block, scope: Scope, scenario: Scenario) -> None:
    """Without this, a sliver of a closed switch carries the grid's power into every island at once."""
    study, links, hops = scope.study, scope.study.feeder.links, scope.hops_from_grid
    back, everything = study.time.grid_return_step(scenario), inner_range(scope)
    most = most_drawn(scope, lambda profile: study.demand.multiplier(scenario, profile))
    # Where a transformer moves power between phases, only the total arrives as it left.
    measures = scope.channels.active[None] if scope.mixing else np.eye(len(everything))

    def since(status: Expr, key: tuple[int, ...], source: int, t: int) -> Expr:
        """Whether a switch has closed by step `t`, at a time when the grid could have reached `source`."""
        earliest = back + hops.get(source, study.n_steps)
        return status[*key, t] - status[*key, earliest] if t > earliest else 0

    @rule(
        o,
        () if study.initial_state.live else range(len(measures)),
        scope.steps[back + 1 : back + max(hops.values()) + 3],
    )
    def grid_reach(k: int, t: int) -> Expr:
        """Until it has synchronized with an island, the grid supplies only the segments that it has energized."""
        draws = most[:, :, t] @ measures[k]
        terms = [
            (draws[links[e].segments[side]], since(b.feed, (e, side), links[e].segments[1 - side], t))
            for e, side in scope.arcs
        ]
        nearer = {e: min(links[e].segments, key=lambda m: hops.get(m, study.n_steps)) for e in scope.sync_links}
        terms += [(everything @ measures[k], since(b.sync, (e,), m, t - 1)) for e, m in nearer.items()]
        supplied = dot(
            (weight, b.grid[m, c, t]) for m in study.topology.grid_segments for c, weight in enumerate(measures[k])
        )
        return supplied <= float(draws[study.topology.grid_segments].sum()) + dot(terms)
