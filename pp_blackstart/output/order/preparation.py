"""What has to be locked out and open before anything more is energized."""

from collections.abc import Iterator

from pp_blackstart.output.order.action import Action, on_device
from pp_blackstart.output.scenario_view import ScenarioView, device_name, source_name
from pp_blackstart.study.element_keys import split_key


def preparation(story: ScenarioView) -> Iterator[Action]:
    """Where something is live already, it is a part of the first step."""
    study, gear, found = story.plan.study, story.gear, story.found
    onset, step = study.initial_state, 0 if study.initial_state.live else -1
    yield from (own._replace(step=step) for own in damage(story) if own.step < 0)
    stands = gear.normal_positions | dict(found.get("switches", ()))
    wanted = gear.positions(onset.closed | story.never_opened, story.scenario.out_at(onset.minute))
    roles = {row: "it stays open" for row, closed in gear.normal_positions.items() if not closed}
    roles |= dict.fromkeys(story.feeder.held_open, "it stays open, to part a loop")
    for link in story.feeder.links:
        first, second = (story.feeder.segments[m].name for m in link.segments)
        roles |= dict.fromkeys(
            (link.switch, *link.switches_before, *link.switches_after), f"it parts {first} from {second}"
        )
    roles |= {row: "it isolates the damage" for key in story.scenario.damage for row in gear.isolating_switches(key)}
    # Nothing closes before all is open that has to be.
    for row in sorted(
        (row for row in wanted if gear.adjacent_segments[row]), key=lambda row: (wanted[row], not stands[row])
    ):
        if not wanted[row]:
            verb, detail = "open" if stands[row] else "check open", roles[row]
        elif not stands[row]:
            verb, detail = "close", "the plan counts on it, and it energizes no load"
        else:
            continue
        action = on_device(story, step, verb, ("switch", row), detail, *sorted(gear.adjacent_segments[row]))
        yield action._replace(expect=f"{'closed' if wanted[row] else 'open'}, and no change in load")
    for line in (
        line for e, line in gear.spare_lines.items() if line in found.get("spare", ()) and e not in onset.closed
    ):
        action = on_device(story, step, "take out of service", ("line", line), "it is a spare, and is not in use")
        yield action._replace(expect="no change in load")


def damage(story: ScenarioView) -> Iterator[Action]:
    """A repair that the plan does not see comes before the return to the normal state."""
    plan, time = story.plan, story.plan.study.time
    sources = {(b.table, b.index): source_name(plan, b) for b in plan.design.batteries}
    for key, minute in story.scenario.damage.items():
        table, row = split_key(key)
        element = ("segment" if table == "site" else table, row)
        device = "the source in " * (table == "site") + (sources.get(element) or device_name(plan, *element))
        if minute is None or minute > time.start_min:
            detail = "it is damaged, and is not to be used until it is released"
            yield Action(-1, "lock out", device, detail, element, expect="isolated and tagged")
        elif key in story.found.get("damage", ()):
            yield Action(-1, "release", device, "once its repair is confirmed", element, expect="all clear")
        if minute is not None and minute > time.start_min:
            yield Action(
                time.first_step_from(minute),
                "release",
                device,
                "once its repair is confirmed",
                element,
                expect="all clear",
            )
            for row in story.gear.isolating_switches(key):
                own = on_device(
                    story,
                    time.first_step_from(minute),
                    "close",
                    ("switch", row),
                    f"belongs to {device}",
                    *story.gear.adjacent_segments[row],
                )
                yield own._replace(expect="no change in load")
