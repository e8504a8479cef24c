"""The end of a switching order: the devices that are still off their normal position, and the report."""

from collections.abc import Iterator

from pp_blackstart.output.order.action import Action, on_device
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.support.errors import listing
from pp_blackstart.validation.ac.base_case import NormalStateFlow


def last_actions(story: ScenarioView) -> Iterator[Action]:
    """Damage to the network that is never repaired leaves the switches as they are."""
    study, gear, end = story.plan.study, story.gear, story.plan.study.n_steps
    if story.lasting_damage:
        detail = f"the normal state has to wait for the repair of {listing(story.lasting_damage)}"
        yield Action(end, "hold", "the net", f"{detail}; replan once that has a time", expect="as in the last step")
        return
    for row, closed in gear.positions({e for e, x in enumerate(story.feeder.links) if not x.normally_open}).items():
        if gear.normal_positions[row] and not closed and gear.adjacent_segments[row]:
            detail = "it is normally closed" + (", and the net is meshed" if row in story.feeder.held_open else "")
            action = on_device(story, end, "close", ("switch", row), detail, *sorted(gear.adjacent_segments[row]))
            yield action._replace(expect="no change in load")
    expect = "every switch as normal, and all load on"
    if story.feeder.held_open or any(operation.step == end for operation in story.operations):
        # No step of the plan is the normal state, so it gets a power flow of its own.
        problems = NormalStateFlow(story.plan.net, study).problems(story.scenario, end - 1)
        expect += f", but {problems}" if problems else ", within all limits by a power flow"
    yield Action(end, "report", "the net", "it is in its normal state", expect=expect)
