"""Rows that every valid plan obeys anyway. They keep the linear relaxation from cheating with fractions."""

import numpy as np

from pp_blackstart.model.algebra import Block, Expr, at, dot, rule
from pp_blackstart.model.frame import Frame
from pp_blackstart.model.frequency import first_step_pu
from pp_blackstart.model.ranges import inner_range, most_drawn
from pp_blackstart.scenarios.scenario import Scenario, per_step


def add_start_rating(o: Block, b: Block, d: Block, frame: Frame, scenario: Scenario) -> None:
    study, channels, first_step = frame.study, frame.channels, first_step_pu(frame)
    load, pv = per_step(scenario.load, study.n_steps), per_step(scenario.pv, study.n_steps)
    surge = 1 + sum(study.surge[:1])

    @rule(o, [m for m in frame.slots if m in frame.critical])
    def rated_for_own_segment(m: int) -> Expr:
        """A battery carries its segment's critical load alone in the step of its start."""
        per_mva = np.vstack([3 * channels.facets, channels.active / first_step[m]]) @ channels.matrix
        relief = sum((per_mva @ frame.others[g].total).clip(max=0) for g in frame.others_in[m])
        own = per_mva @ frame.critical[m].total + relief
        sun = (per_mva @ frame.pv[m].total).clip(min=0) if m in frame.pv and not study.pv_delay else 0
        needs = [(surge * load[t] * own - pv[t] * sun).max() for t in frame.steps]
        return dot((needs[t], b.start[m, t] - at(b.start, m, t - 1)) for t in frame.steps) <= d.mva[m]


def add_grid_reach(o: Block, b: Block, frame: Frame, scenario: Scenario) -> None:
    """Without this, a sliver of a closed switch carries the grid's power into every island at once."""
    study, links, hops = frame.study, frame.study.feeder.links, frame.hops
    load, pv = per_step(scenario.load, study.n_steps), per_step(scenario.pv, study.n_steps)
    back, (loads, generators), everything = study.grid_step(scenario), most_drawn(frame), inner_range(frame)

    def since(status: Expr, key: tuple[int, ...], source: int, t: int) -> Expr:
        """Whether a switch has closed by step `t`, at a time when the grid could have reached `source`."""
        earliest = back + hops.get(source, study.n_steps)
        return status[*key, t] - status[*key, earliest] if t > earliest else 0

    @rule(o, range(len(everything)), frame.steps[back + 1 : back + max(hops.values()) + 3])
    def grid_reach(c: int, t: int) -> Expr:
        """Until it has synchronized with an island, the grid supplies only the segments that it has energized."""
        draws = load[t] * loads[:, c] + pv[t] * generators[:, c]
        terms = [
            (draws[links[e].segments[side]], since(b.feed, (e, side), links[e].segments[1 - side], t))
            for e, side in frame.arcs
        ]
        nearer = {e: min(links[e].segments, key=lambda m: hops.get(m, study.n_steps)) for e in frame.sync_links}
        terms += [(everything[c], since(b.sync, (e,), m, t - 1)) for e, m in nearer.items()]
        return sum(b.grid[m, c, t] for m in study.grids) <= float(draws[study.grids].sum()) + dot(terms)
