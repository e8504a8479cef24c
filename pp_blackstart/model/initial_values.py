"""What the variables were before the first step."""

from pp_blackstart.model.algebra import Block, Expr, rule
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.limits.frequency_limits import step_limits


def onset_values(scope: Scope) -> dict[tuple[object, ...], float]:
    """By a variable's name and its index without the step. All others were zero."""
    onset, values = scope.study.initial_state, dict[tuple[object, ...], float]()
    values |= {("live", m): 1 for m in onset.live} | {("closed", e): 1 for e in onset.closed}
    values |= {("pick_up", g): 1 for g, group in enumerate(scope.switched_groups) if group.cold_load_state.on}
    for kind, groups in (("critical", scope.unswitched_groups), ("other", dict(enumerate(scope.switched_groups)))):
        values |= {
            ("warming", kind, g, x.cold_load_state.steps_on - 1): x.cold_load_state.pickup_coldness
            for g, x in groups.items()
            if x.cold_load_state.pickup_coldness
        }
    running = {k: place.existing for k, place in scope.slots.items() if place.existing and onset.runs(place.existing)}
    values |= {("start", k): 1 for k in running} | {("p_mw", k): onset.output_mw(own) for k, own in running.items()}
    for k, place in scope.slots.items():
        if not running.keys().isdisjoint(scope.slots_in[place.segment]):
            per_hz = step_limits(scope.study, place.controller, place.existing, beside_battery=False).pu_per_hz
            values["droop_mw", k] = per_hz * place.mva_range[1] * onset.frequency_drop_hz.get(place.segment, 0.0)
    return values


def set_point_mw(b: Block, k: int) -> float:
    """The most that a source gives at nominal frequency, until its set-point moves."""
    return float(max(0.0, b.onset.get(("p_mw", k), 0.0) - b.onset.get(("droop_mw", k), 0.0)))


def add_open_loops(b: Block, scope: Scope) -> None:
    @rule(b, sorted(scope.study.initial_state.links_to_open))
    def loop_opens(e: int) -> Expr:
        """A loop that is closed at the onset opens in the first step."""
        return b.closed[e, 0] == 0
