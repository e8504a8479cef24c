"""One row of a switching order, and what each kind of action says about itself."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pp_blackstart.output.scenario_view import ScenarioView, device_name
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.support.errors import listing

RECONNECT = "close the breaker that isolated it from the transmission grid"
# What to do if an action fails. `key` is its element's, and `where` the segments that it concerns.
_IF_IT_FAILS = {
    "lock out": "Energize nothing next to it until it is isolated by hand.",
    "release": "Keep it locked out, and replan with a later repair of {key}.",
    "open": "Isolate it by hand. Until then, energize nothing more in {where}.",
    "check open": "Open it. Until then, energize nothing more in {where}.",
    "disconnect": "Isolate it by hand before {where} is energized, or it comes on with the segment.",
    "shed": "Shed as much other load in the same island instead, and replan.",
    "stop": "Open its own breaker.",
    "isolate": "Open the next breaker towards the transmission grid.",
    "confirm": "Close nothing towards the grid, and replan with a later outage_min.",
    "start": "Skip the actions in its island, and replan with {key} as damaged.",
    "put in service": "Skip its closing, and replan with {key} as damaged.",
    "take out of service": "Treat it as live.",
    "close": "If it trips, do not close again. Skip what lies behind it. Replan with {key} or {where} as damaged.",
    "synchronize and close": "Never force it. Match voltage and frequency again, or replan with {key} as damaged.",
    "pick up": "If frequency or voltage leaves its limits, shed it again. Go on with the next action.",
    "set output": "Pick up no more load and close nothing in this island, and replan.",
    "set voltage": "Watch the voltage at the far ends, and pick up no more load if it nears a limit.",
    "move tap": "Watch the voltage behind it, and pick up no more load there if it nears a limit.",
    "limit": "Disconnect generation there until the sum is below the limit.",
    "lift limit": "The sources then give more than planned. Watch their charge, and replan.",
    "cancel": "If it has been done already, replan.",
    "hold": "Replan if anything trips.",
    "report": "Find the device that is off its normal position, and put it back.",
}


class Action(NamedTuple):
    """`step` is -1 for what is done while all is dead, and the number of steps for the return to the normal state.

    `segments` are those that it concerns, and the first lies in its island. Without an `expect` of its own, it gets
    that island's figures. `share` is the part of a load that it moves. Without a `minute` it follows the action
    before it.
    """

    step: int
    verb: str
    device: str
    detail: str
    element: tuple[str | None, int | None] = (None, None)
    segments: tuple[int, ...] = ()
    adds_mw: float = np.nan
    expect: str = ""
    share: float = np.nan
    minute: float = np.nan

    def if_it_fails(self, story: ScenarioView) -> str:
        key = element_key(self.element[0] or "", self.element[1])
        return _IF_IT_FAILS.get(self.verb, "").format(key=key, where=segment_names(story, self.segments))


def segment_names(story: ScenarioView, segments: Iterable[int]) -> str:
    names = [story.feeder.segments[m].name for m in dict.fromkeys(segments)]
    return f"segment{'s' * (len(names) > 1)} {listing(names, 6)}"


def on_device(
    story: ScenarioView, step: int, verb: str, element: tuple[str, int], detail: str, *segments: int
) -> Action:
    return Action(step, verb, device_name(story.plan, *element), detail, element, segments)


def on_load(story: ScenarioView, step: int, verb: str, k: int, share: float) -> Action:
    load, blocks = story.feeder.loads[k], story.plan.study.demand.block_counts[k]
    bus, part = story.feeder.buses[load.bus], f"{round(share * blocks)} of {blocks} blocks " * int(share < 1 - 1e-9)
    action = on_device(story, step, verb, (load.table, load.index), f"{part}at bus {bus.name}", bus.segment)
    return action._replace(share=float(share))


def on_link(story: ScenarioView, e: int, action: Action) -> list[Action]:
    """The action on a link's own switch, among those on the other devices that belong to it, each in its turn."""
    link, opens = story.feeder.links[e], action.verb == "open"
    main = action._replace(device=device_name(story.plan, "switch", link.switch), element=("switch", link.switch))

    def along(verb: str, table: str, row: int) -> Action:
        own = on_device(story, action.step, verb, (table, row), f"belongs to {main.device}", *action.segments)
        return own._replace(expect="no change in load")

    before, after = (
        [along("open" if opens else "close", "switch", x) for x in own]
        for own in (link.switches_before, link.switches_after)
    )
    if (spare := story.gear.spare_lines.get(e)) is not None:
        before.insert(0, along("take out of service" if opens else "put in service", "line", spare))
    return [*before, main, *after][:: -1 if opens else 1]
