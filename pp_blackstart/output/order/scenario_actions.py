"""Gather everything that an operator does in one scenario, in the sequence in which it is done."""

from pp_blackstart.output.order import set_points
from pp_blackstart.output.order.action import WHILE_DEAD, Action
from pp_blackstart.output.order.normal_state import last_actions
from pp_blackstart.output.order.operation_actions import Stage, operation_actions
from pp_blackstart.output.order.preparation import damage_actions, preparation_actions
from pp_blackstart.output.order.readings import Readings
from pp_blackstart.output.scenario_view import ScenarioView


def scenario_actions(view: ScenarioView, readings: Readings) -> list[Action]:
    """Return the scenario's actions, sorted by step and within a step by `Stage`.

    So what relieves an island comes first, and set-points move before the load that needs them comes on.
    """
    n_steps = view.study.n_steps
    on_generation = list(set_points.generation_limits(view))
    new_limits = [action for action in on_generation if action.verb == "limit"]
    lifted_limits = [action for action in on_generation if action.verb == "lift limit" and action.step < n_steps]
    lifted_at_the_end = [action for action in on_generation if action.step == n_steps]
    repairs = [action for action in damage_actions(view) if action.step != WHILE_DEAD]
    by_stage = {
        Stage.LIMITING: new_limits,
        Stage.PREPARING: [*preparation_actions(view), *repairs],
        Stage.ENERGIZING: [*set_points.tap_moves(view), *set_points.voltage_set_points(view, readings)],
        Stage.PICKING_UP: [*lifted_limits, *set_points.output_set_points(view, readings)],
        Stage.FINISHING: list(last_actions(view)),
    }
    staged = [(action, stage) for stage, actions in by_stage.items() for action in actions]
    # The sort is stable. So within a stage the switching comes after the set-points above, and keeps its sequence.
    staged += operation_actions(view, readings)
    staged.sort(key=_step_and_stage)
    *actions, final_action = [action for action, _ in staged]
    # Limits that are still in force are lifted only if the net reaches its normal state, just before that is reported.
    if final_action.verb == "report":
        actions += lifted_at_the_end
    return [*actions, final_action]


def _step_and_stage(staged_action: tuple[Action, Stage]) -> tuple[int, Stage]:
    action, stage = staged_action
    return action.step, stage
