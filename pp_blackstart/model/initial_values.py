"""The values of the model's variables before the first step. They are all zero unless a plan begins mid-outage."""

from pp_blackstart.model.algebra import Block, Expr, rule
from pp_blackstart.model.cold_load import load_groups
from pp_blackstart.model.scope import Scope
from pp_blackstart.study.limits.frequency_limits import step_limits

# By a variable's name, followed by its index without the step.
InitialValues = dict[tuple[object, ...], float]


def values_before_first_step(scope: Scope) -> InitialValues:
    """Return the values that the study's initial state gives the variables. A variable that is not listed was zero."""
    initial_state = scope.study.initial_state
    values: InitialValues = {}
    for segment in initial_state.live:
        values["live", segment] = 1
    for link in initial_state.closed:
        values["closed", link] = 1
    return values | _load_values(scope) | _source_values(scope)


def _load_values(scope: Scope) -> InitialValues:
    """Return which loads are on, and which are still in the surge of an earlier pick-up."""
    values: InitialValues = {}
    for number, group in enumerate(scope.switched_groups):
        if group.cold_load_state.on:
            values["pick_up", number] = 1
    for (kind, number), group in load_groups(scope).items():
        state = group.cold_load_state
        if state.pickup_coldness:
            values["warming", kind, number, state.steps_on - 1] = state.pickup_coldness
    return values


def _source_values(scope: Scope) -> InitialValues:
    """Return which sources run, their power, and where they are on their droop lines."""
    initial_state = scope.study.initial_state
    values: InitialValues = {}
    segments_with_running_source = set()
    for number, slot in scope.slots.items():
        if slot.existing and initial_state.runs(slot.existing):
            values["start", number] = 1
            values["p_mw", number] = initial_state.output_mw(slot.existing)
            segments_with_running_source.add(slot.segment)
    # A source that is off beside one that runs follows the same frequency.
    for number, slot in scope.slots.items():
        if slot.segment in segments_with_running_source:
            limits = step_limits(scope.study, slot.controller, slot.existing, beside_battery=False)
            drop_hz = initial_state.frequency_drop_hz.get(slot.segment, 0.0)
            values["droop_mw", number] = limits.pu_per_hz * slot.mva_range.most * drop_hz
    return values


def set_point_mw(operation: Block, slot: int) -> float:
    """Return the most that a source gives at nominal frequency, until its set-point first moves."""
    p_mw = operation.initial_values.get(("p_mw", slot), 0.0)
    droop_mw = operation.initial_values.get(("droop_mw", slot), 0.0)
    return float(max(0.0, p_mw - droop_mw))


def add_open_loops(operation: Block, scope: Scope) -> None:
    """Make the plan open the loops of its initial state."""

    @rule(operation, sorted(scope.study.initial_state.links_to_open))
    def loop_opens(link: int) -> Expr:
        """One link of each loop that is closed in the initial state opens in the first step."""
        return operation.closed[link, 0] == 0
