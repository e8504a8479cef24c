"""The rows that depend on the scenario: the grid's return, demand with its surge, PV, and the value restored."""

import pyomo.environ as pyo

from pp_blackstart.model.algebra import Block, Expr, at, dot, rule
from pp_blackstart.model.frame import Frame
from pp_blackstart.model.groups import Group
from pp_blackstart.scenarios.scenario import Scenario


def add_outage(o: Block, b: Block, frame: Frame, scenario: Scenario) -> None:
    """Add to `o` what ties the variables of `b` to one scenario."""
    study, s, steps = frame.study, frame.study.settings, frame.steps
    groups = (*frame.critical.values(), *frame.others, *frame.pv.values())
    level = {profile: study.level(scenario, profile).tolist() for profile in {group.profile for group in groups}}
    # A status that turned on j steps ago contributes the change of the surge curve at age j.
    curve = [1 + extra for extra in study.surge] + [1.0]
    kernel = [now - before for now, before in zip(curve, [0.0, *curve], strict=False)]

    def demand(group: Group, status: pyo.Var, key: int, t: int) -> Expr:
        return dot((level[group.profile][t] * f, status[key, t - age]) for age, f in enumerate(kernel[: t + 1]))

    @rule(o, study.grids, steps)
    def grid_returns(m: int, t: int) -> Expr:
        """The grid is live from the first step that starts at or after the end of the outage."""
        return b.live[m, t] == int(t >= study.grid_step(scenario))

    @rule(o, frame.critical, steps)
    def critical_demand(g: int, t: int) -> Expr:
        """Critical loads come on with their segment, with the cold-load surge."""
        return b.critical[g, t] == demand(frame.critical[g], b.live, frame.critical[g].segment, t)

    @rule(o, range(len(frame.others)), steps)
    def other_demand(g: int, t: int) -> Expr:
        """Other loads draw their power and their surge once they are picked up."""
        return b.other[g, t] == demand(frame.others[g], b.pick_up, g, t)

    @rule(o, frame.pv, steps)
    def pv_output(g: int, t: int) -> Expr:
        """PV produces once its segment has been live for the reconnection delay; less only if it is curtailable."""
        sun = {h: level[frame.pv[h].profile][t] for h in frame.pv_in[frame.pv[g].segment]}
        leader = max(sun, key=sun.__getitem__)
        if g != leader:
            # A segment's generators are all curtailed by the same share.
            return b.pv[g, t] == (sun[g] / sun[leader] if sun[g] else 0) * b.pv[leader, t]
        available = sun[g] * at(b.live, frame.pv[g].segment, t - study.pv_delay)
        return b.pv[g, t] <= available if s.pv_curtailable else b.pv[g, t] == available

    @rule(o)
    def ends_tied() -> Expr:
        """Where the horizon allows, every island ends tied to the grid."""
        closings = sum(b.sync[e, steps[-1]] for e in frame.sync_links)
        starts = sum(b.start[m, steps[-1]] for m in frame.slots)
        return closings == starts if study.must_tie(scenario) else closings <= starts

    critical = [(s.weight_critical * group.mw, b.critical[g, t]) for g, group in frame.critical.items() for t in steps]
    other = [(s.weight_other * group.mw, b.other[g, t]) for g, group in enumerate(frame.others) for t in steps]
    o.restored = pyo.Expression(expr=study.step_h * dot(critical + other))
