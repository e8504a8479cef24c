"""Write the end of a switching order: close the switches that are still off their normal position, and report."""

from collections.abc import Iterator

from pp_blackstart.output.order.action import Action, device_action
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.support.errors import listing
from pp_blackstart.validation.ac.base_case import NormalStateFlow


def last_actions(view: ScenarioView) -> Iterator[Action]:
    """Yield the actions that follow the schedule's last operation.

    They end with "report". If damage to the network is never repaired, the switches stay as they are, and the only
    action is "hold".
    """
    end_step = view.study.n_steps
    if view.lasting_damage:
        repairs = listing(view.lasting_damage)
        detail = f"the normal state has to wait for the repair of {repairs}; replan once that has a time"
        yield Action(end_step, "hold", "the net", detail, expect="as in the last step")
    else:
        yield from _remaining_closings(view)
        yield Action(end_step, "report", "the net", "it is in its normal state", expect=_expected_normal_state(view))


def _remaining_closings(view: ScenarioView) -> Iterator[Action]:
    """Yield a closing for each normally closed switch that is still open once all links are as normal."""
    switchgear, feeder, step = view.switchgear, view.feeder, view.study.n_steps
    normally_closed_links = {position for position, link in enumerate(feeder.links) if not link.normally_open}
    for row, is_closed in switchgear.positions(normally_closed_links).items():
        segments = sorted(switchgear.adjacent_segments[row])
        # A switch in an unused part of the net has no segment, and the order leaves it alone.
        if is_closed or not switchgear.normal_positions[row] or not segments:
            continue
        detail = "it is normally closed"
        if row in feeder.held_open:
            detail += ", and the net is meshed"
        yield device_action(
            view, step, "close", "switch", row, detail=detail, segments=segments, expect="no change in load"
        )


def _expected_normal_state(view: ScenarioView) -> str:
    """Return what to expect in the end. If no step of the plan is the normal state, that gets a power flow."""
    n_steps = view.study.n_steps
    expect = "every switch as normal, and all load on"
    switches_after_last_step = any(operation.step == n_steps for operation in view.operations)
    if not view.feeder.held_open and not switches_after_last_step:
        return expect
    problems = NormalStateFlow(view.plan.net, view.study).problems(view.scenario, n_steps - 1)
    return f"{expect}, but {problems}" if problems else f"{expect}, within all limits by a power flow"
