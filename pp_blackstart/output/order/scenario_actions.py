"""Everything that an operator does in one scenario, in the order in which it is done."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from pp_blackstart.output.order import set_points
from pp_blackstart.output.order.action import RECONNECT, Action, on_link, on_load, segment_names
from pp_blackstart.output.order.normal_state import last_actions
from pp_blackstart.output.order.preparation import damage, preparation
from pp_blackstart.output.order.readings import Readings
from pp_blackstart.output.scenario_view import ScenarioView, island_names, source_name
from pp_blackstart.study.solution.operations import Operation

# The stages of a step. What cannot stay as it is goes off before anything else is prepared.
_BEFORE_ALL, _CLEARING, _PREPARING, _HANDING_OVER, _ENERGIZING, _PICKING_UP, _AFTER_ALL = range(7)


def actions(story: ScenarioView, readings: Readings) -> list[Action]:
    """Within a step, what relieves comes first. Set-points move before the load that needs them comes on."""
    generation = list(set_points.generation(story))
    limits = [action for action in generation if action.verb == "limit"]
    lifted = [action for action in generation if action.verb != "limit" and action.step < len(story.minutes)]
    releases = [action for action in damage(story) if action.step >= 0]
    settings = [*set_points.taps(story), *set_points.voltages(story, readings)]
    places = (
        (_BEFORE_ALL, limits),
        (_PREPARING, [*preparation(story), *releases]),
        (_ENERGIZING, settings),
        (_PICKING_UP, [*lifted, *set_points.dispatch(story, readings)]),
    )
    placed = [(action, stage) for stage, found in places for action in found]
    placed += [*_Switching(story, readings).actions(), *((action, _AFTER_ALL) for action in last_actions(story))]
    found = [action for action, _ in sorted(placed, key=lambda pair: (pair[0].step, pair[1]))]
    found[-1:-1] = [own for own in generation if own.step == len(story.minutes) and found[-1].verb == "report"]
    return found


def _on_the_grid(action: Action) -> str:
    """What to expect after an action that the grid's return or the normal state asks for."""
    if action.verb == "confirm" and not action.adds_mw:
        return "nominal voltage"
    return f"{action.adds_mw:.3g} MW more on the grid" if action.adds_mw > 0 else "no change in load"


class _Switching:
    """Goes through the plan's operations. A load's own switch moves only where that makes a difference.

    So a load comes on and goes off with its segment, unless an island needs it to stay off.
    """

    def __init__(self, story: ScenarioView, readings: Readings) -> None:
        self.story, self.readings, self.study, demand = story, readings, story.plan.study, story.plan.study.demand
        self.wanted = demand.initially_on.copy()
        self.wanted[demand.unswitched_loads] = 1.0
        self.connected = np.where(np.isin(demand.load_segments, list(self.study.initial_state.live)), self.wanted, 1.0)
        levels = demand.multipliers(story.scenario, "load") * np.array([[load.mw] for load in story.feeder.loads])
        on, picked_up = story.schedule.on, demand.picked_up_with_surge(story.scenario, story.schedule.on)
        surge = np.divide(picked_up, on, out=np.ones(on.shape), where=picked_up > 0)
        # What each whole load draws, and draws as it comes on. A last column stands for the normal state.
        self.mw, self.first_mw = (np.pad(mw, ((0, 0), (0, 1)), "edge") for mw in (levels, levels * surge))
        self.picked_up_mw = np.pad(levels * picked_up, ((0, 0), (0, 1)))
        self.live = np.pad(story.schedule.live, ((0, 0), (0, 1)), constant_values=True)

    def actions(self) -> Iterator[tuple[Action, int]]:
        for t, operations in groupby(self.story.operations, lambda operation: operation.step):
            stage, in_step = _CLEARING, list(operations)
            for k, operation in enumerate(in_step):
                stage = max(stage, self._stage(operation))
                for action in self._described(operation, in_step[k + 1 :]):
                    expect = action.expect or (_on_the_grid(action) if self._is_for_grid(operation) else "")
                    yield action._replace(step=t, minute=operation.minute, expect=expect), stage

    def _is_for_grid(self, operation: Operation) -> bool:
        """Whether it concerns a segment that has the grid in its step, by the timetable or in the normal state."""
        verb, position = operation.verb, operation.position
        if verb in ("pick up", "shed"):
            position = self.study.demand.load_segments[position]
        elif verb in ("start", "stop"):
            position = self.study.market.segment_of(self.story.plan.design.batteries[position])
        elif verb not in ("confirm", "isolate"):
            position = self.story.feeder.links[position].segments[0]
        return bool(self.story.left_to_grid[position, operation.step])

    def _stage(self, operation: Operation) -> int:
        if operation.verb in ("shed", "open", "stop", "isolate"):
            return _CLEARING if operation.minute == self.study.time.start_min else _HANDING_OVER
        if self._is_for_grid(operation):
            return _HANDING_OVER
        return _PICKING_UP if operation.verb == "pick up" else _ENERGIZING

    def _described(self, operation: Operation, later: list[Operation]) -> Iterator[Action]:
        if operation.verb in ("pick up", "shed"):
            yield from self._on_load(operation)
            return
        adds_mw = np.nan
        if operation.verb in ("confirm", "start", "close", "synchronize"):
            lit = np.flatnonzero(np.isin(self.study.demand.load_segments, list(operation.changed)))
            yield from self._disconnections(operation, lit, later)
            adds_mw = float(self.first_mw[lit, operation.step] @ self.connected[lit])
        if operation.verb in ("confirm", "isolate"):
            yield self._on_grid(operation)._replace(adds_mw=adds_mw)
        elif operation.verb in ("start", "stop"):
            yield self._on_source(operation)._replace(adds_mw=adds_mw)
        elif operation.position not in self.story.never_opened:
            yield from self._on_link(operation, adds_mw)

    def _disconnections(self, operation: Operation, lit: np.ndarray, later: list[Operation]) -> Iterator[Action]:
        """Of the loads that are to stay off when their segment is energized. A motor gets a start of its own."""
        t, wanted, loads = operation.step, self.wanted.copy(), self.story.feeder.loads
        for other in (other for other in later if other.verb == "pick up"):
            is_on_grid = self.story.left_to_grid[self.study.demand.load_segments[other.position], t]
            if is_on_grid or loads[other.position].table != "motor":
                wanted[other.position] += other.share
        for k in lit[self.connected[lit] > wanted[lit] + 1e-9].tolist():
            action = on_load(self.story, t, "disconnect", k, self.connected[k] - wanted[k])
            self.connected[k] = wanted[k]
            yield action._replace(expect="open, and dead")

    def _on_load(self, operation: Operation) -> Iterator[Action]:
        k, t, is_shed = operation.position, operation.step, operation.verb == "shed"
        self.wanted[k] += -operation.share if is_shed else operation.share
        share = self.connected[k] - self.wanted[k] if is_shed else self.wanted[k] - self.connected[k]
        if share > 1e-9 and self.live[self.study.demand.load_segments[k], t]:
            self.connected[k] = self.wanted[k]
            mw = -self.mw[k, max(t - 1, 0)] if is_shed else self.picked_up_mw[k, t] / operation.share or self.mw[k, t]
            yield on_load(self.story, t, operation.verb, k, share)._replace(adds_mw=share * mw)

    def _on_grid(self, operation: Operation) -> Action:
        m, t, segment = operation.position, operation.step, self.story.feeder.segments[operation.position]
        if operation.verb == "isolate":
            detail = "from the transmission grid, as it is damaged"
            return Action(t, "isolate", f"segment {segment.name}", detail, ("segment", segment.index), (m,))
        detail = "the plan ends before that; wait for it" if t == self.study.n_steps else ""
        detail = RECONNECT if m in self.story.isolated else detail
        return Action(t, "confirm", f"{segment.name} is back", detail, ("segment", segment.index), (m,))

    def _on_source(self, operation: Operation) -> Action:
        story, t, source = self.story, operation.step, self.story.plan.design.batteries[operation.position]
        m = self.study.market.segment_of(source)
        if operation.verb == "start":
            verb = "energizes" if operation.changed else "joins"
            detail = f"{verb} {segment_names(story, [m])} at {story.schedule.vm_pu[source.bus, 0, t]:.3f} pu"
        elif operation.changed:
            detail = f"leaves {segment_names(story, sorted(operation.changed))} dark"
        else:
            detail = f"{segment_names(story, [m])} stays live"
        action = Action(t, operation.verb, source_name(story.plan, source), detail, (source.table, source.index), (m,))
        return action._replace(expect="dark") if operation.changed and operation.verb == "stop" else action

    def _on_link(self, operation: Operation, adds_mw: float) -> Iterator[Action]:
        story, e, t, changed = self.story, operation.position, operation.step, sorted(operation.changed)
        ends = tuple(sorted(story.feeder.links[e].segments, key=lambda m: m not in changed))
        sides = " from ".join(story.feeder.segments[m].name for m in ends)
        if operation.verb == "open":
            detail = f"leaves {segment_names(story, changed)} dark" if changed else f"parts {sides}"
            detail = "parts a loop" if e in self.study.initial_state.links_to_open and not t else detail
            action = Action(t, "open", "", detail, segments=ends[::-1], expect="dark behind it" if changed else "open")
        elif operation.verb == "close":
            detail = (
                f"energizes {segment_names(story, changed)}"
                if changed
                else "it is normally closed, and the net is meshed"
            )
            action = Action(t, "close", "", detail, segments=ends[:1], adds_mw=adds_mw)
        else:
            window = f"once their voltages are within {self.study.settings.sync_window_pu:g} pu"
            if self._is_for_grid(operation):
                detail = f"hands the island over to the grid without an interruption, {window}"
                yield from set_points.matching_the_grid(story, e, t)
            else:
                names = " and ".join(island_names(story.plan)[self.readings.island[m, t]] for m in ends)
                detail = f"joins {names}, {window}"
                yield from set_points.matching(story, self.readings, e, t)
            action = Action(t, "synchronize and close", "", detail, segments=ends, adds_mw=0.0)
        yield from on_link(story, e, action)
