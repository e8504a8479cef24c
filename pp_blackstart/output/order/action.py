"""Define one row of a switching order, and make the rows that act on switches, sources and loads."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pp_blackstart.output.scenario_view import ScenarioView, device_name, source_name
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.support.errors import listing

# The step of what is done while all is still dead.
WHILE_DEAD = -1
# A margin for rounding: shares of a load that differ by less are the same.
SHARE_TOLERANCE = 1e-9
SYNCHRONIZE = "synchronize and close"

# What to do if an action fails, by its verb. `key` is its element's, and `where` names the segments that it concerns.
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
    """This is one thing that the operator does.

    Attributes:
        step: The plan's step. It is WHILE_DEAD before the first, and the number of steps on the way back to normal.
        verb: What is done, such as "close" or "pick up".
        device: The name of what it is done to.
        detail: A few words on why or how.
        table, row: The device's element in the net, if it has one.
        segments: The positions of the segments that it concerns. The first lies in its island.
        adds_mw: The load that it brings on, with its surge. That is negative for shedding.
        expect: What the instruments show right after it. If this is empty, the order gives its island's readings.
        share: The part of a load that it moves.
        minute: When it is due, from the outage's start. If this is NaN, the actions around it decide.
        is_auxiliary: Whether its device only belongs to another one, as the switch at the far end of a line does.
    """

    step: int
    verb: str
    device: str
    detail: str
    table: str | None = None
    row: int | None = None
    segments: tuple[int, ...] = ()
    adds_mw: float = np.nan
    expect: str = ""
    share: float = np.nan
    minute: float = np.nan
    is_auxiliary: bool = False

    @property
    def synchronizes(self) -> bool:
        """Return whether it closes a smart switch between two live parts."""
        return self.verb == SYNCHRONIZE

    def if_it_fails(self, view: ScenarioView) -> str:
        """Return what the operator should do if this action fails."""
        advice = _IF_IT_FAILS.get(self.verb, "")
        return advice.format(key=element_key(self.table or "", self.row), where=segment_names(view, self.segments))


def segment_names(view: ScenarioView, segments: Iterable[int]) -> str:
    """Return words such as "segment north" or "segments north, east" for these positions."""
    names = [view.feeder.segments[segment].name for segment in dict.fromkeys(segments)]
    noun = "segments" if len(names) > 1 else "segment"
    return f"{noun} {listing(names, most=6)}"


def device_action(
    view: ScenarioView,
    step: int,
    verb: str,
    table: str,
    row: int,
    *,
    detail: str,
    segments: Iterable[int] = (),
    expect: str = "",
) -> Action:
    """Return an action on a row of one of the net's tables."""
    return Action(step, verb, device_name(view.plan, table, row), detail, table, row, tuple(segments), expect=expect)


def auxiliary_action(
    view: ScenarioView, step: int, verb: str, table: str, row: int, *, belongs_to: str, segments: Iterable[int]
) -> Action:
    """Return an action that moves no load, on a device that is operated along with the one that it `belongs_to`."""
    detail = f"belongs to {belongs_to}"
    action = device_action(view, step, verb, table, row, detail=detail, segments=segments, expect="no change in load")
    return action._replace(is_auxiliary=True)


def source_action(view: ScenarioView, step: int, verb: str, source: int, *, detail: str, expect: str = "") -> Action:
    """Return an action on the battery or generator at this position in the design."""
    battery = view.plan.design.batteries[source]
    name = source_name(view.plan, battery)
    segment = view.study.feeder.segment_of(battery)
    return Action(step, verb, name, detail, battery.table, battery.index, segments=(segment,), expect=expect)


def load_action(view: ScenarioView, step: int, verb: str, load: int, share: float) -> Action:
    """Return an action on a share of the load at this position. A part of a load is given as a number of its blocks."""
    element = view.feeder.loads[load]
    bus = view.feeder.buses[element.bus]
    detail = f"at bus {bus.name}"
    if share < 1 - SHARE_TOLERANCE:
        n_blocks = view.study.demand.block_counts[load]
        detail = f"{round(share * n_blocks)} of {n_blocks} blocks {detail}"
    action = device_action(view, step, verb, element.table, element.index, detail=detail, segments=[bus.segment])
    return action._replace(share=float(share))


def with_auxiliaries(view: ScenarioView, link: int, main: Action) -> list[Action]:
    """Return the `main` action on a link's switch in sequence with those on the link's other devices.

    To close, a spare line is put in service and the other switches on the same line are closed. The main switch comes
    next, and then those of parallel branches. Opening takes the reverse order.
    """

    def auxiliary(verb: str, table: str, row: int) -> Action:
        return auxiliary_action(view, main.step, verb, table, row, belongs_to=main.device, segments=main.segments)

    opens = main.verb == "open"
    switch_verb = "open" if opens else "close"
    actions = []
    if link in view.switchgear.spare_lines:
        line_verb = "take out of service" if opens else "put in service"
        actions.append(auxiliary(line_verb, "line", view.switchgear.spare_lines[link]))
    actions += [auxiliary(switch_verb, "switch", row) for row in view.feeder.links[link].switches_before]
    actions.append(main)
    actions += [auxiliary(switch_verb, "switch", row) for row in view.feeder.links[link].switches_after]
    if opens:
        actions.reverse()
    return actions
