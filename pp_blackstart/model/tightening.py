"""Rows that every valid plan obeys anyway. They keep the linear relaxation from cheating with fractions."""

import numpy as np

from pp_blackstart.model.algebra import Block, Expr, at, dot, rule
from pp_blackstart.model.frame import Frame
from pp_blackstart.model.frequency import first_step_pu
from pp_blackstart.model.ranges import inner_range, most_drawn
from pp_blackstart.scenarios.scenario import Scenario


def add_start_rating(o: Block, b: Block, d: Block, frame: Frame, scenario: Scenario) -> None:
    study, channels, first_step = frame.study, frame.channels, first_step_pu(frame)
    surge = 1 + sum(study.surge[:1])

    @rule(o, [m for m in frame.slots if frame.critical_in[m]])
    def rated_for_own_segment(m: int) -> Expr:
        """A battery carries its segment's critical load alone in the step of its start."""
        per_mva = np.vstack([3 * channels.facets, channels.active / first_step[m]]) @ channels.matrix
        certain = [(surge, frame.critical[g], np.inf) for g in frame.critical_in[m]]
        relief = [(surge, frame.others[g], 0.0) for g in frame.others_in[m]]
        relief += [(-1.0, frame.pv[g], 0.0) for g in frame.pv_in[m] if not study.pv_delay]
        needs = sum(
            np.outer((factor * per_mva @ group.total).clip(max=most), study.level(scenario, group.profile))
            for factor, group, most in certain + relief
        )
        needs = np.max(needs + ((per_mva @ frame.shunts[m].total)[:, None] if m in frame.shunts else 0), axis=0)
        helpers = [] if study.pv_delay else frame.stores_in[m]
        needs -= sum(study.feeder.stores[k].max_mw * np.abs(per_mva @ frame.stores[k].total).max() for k in helpers)
        return dot((needs[t], b.start[m, t] - at(b.start, m, t - 1)) for t in frame.steps) <= d.mva[m]


def add_grid_reach(o: Block, b: Block, frame: Frame, scenario: Scenario) -> None:
    """Without this, a sliver of a closed switch carries the grid's power into every island at once."""
    study, links, hops = frame.study, frame.study.feeder.links, frame.hops
    back, everything = study.grid_step(scenario), inner_range(frame)
    most = most_drawn(frame, lambda profile: study.level(scenario, profile))
    # Where a transformer moves power between phases, only the total arrives as it left.
    measures = frame.channels.active[None] if frame.mixing else np.eye(len(everything))

    def since(status: Expr, key: tuple[int, ...], source: int, t: int) -> Expr:
        """Whether a switch has closed by step `t`, at a time when the grid could have reached `source`."""
        earliest = back + hops.get(source, study.n_steps)
        return status[*key, t] - status[*key, earliest] if t > earliest else 0

    @rule(o, range(len(measures)), frame.steps[back + 1 : back + max(hops.values()) + 3])
    def grid_reach(k: int, t: int) -> Expr:
        """Until it has synchronized with an island, the grid supplies only the segments that it has energized."""
        draws = most[:, :, t] @ measures[k]
        terms = [
            (draws[links[e].segments[side]], since(b.feed, (e, side), links[e].segments[1 - side], t))
            for e, side in frame.arcs
        ]
        nearer = {e: min(links[e].segments, key=lambda m: hops.get(m, study.n_steps)) for e in frame.sync_links}
        terms += [(everything @ measures[k], since(b.sync, (e,), m, t - 1)) for e, m in nearer.items()]
        supplied = dot((weight, b.grid[m, c, t]) for m in study.grids for c, weight in enumerate(measures[k]))
        return supplied <= float(draws[study.grids].sum()) + dot(terms)
