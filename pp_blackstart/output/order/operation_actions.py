"""Turn a schedule's operations into an operator's actions on loads, sources, links and the grid's connection.

An operation is one change in the schedule, such as closing a link, which is the switched branch between two segments.
It may take several actions, or none. Above all, a load's switch moves only where that makes a difference: a load comes
on and goes off with its segment, unless an island needs it to stay off.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from itertools import groupby

import numpy as np

from pp_blackstart.output.order import set_points
from pp_blackstart.output.order.action import (
    SHARE_TOLERANCE,
    SYNCHRONIZE,
    Action,
    device_action,
    load_action,
    segment_names,
    source_action,
    with_auxiliaries,
)
from pp_blackstart.output.order.readings import Readings
from pp_blackstart.output.scenario_view import ScenarioView, island_names
from pp_blackstart.study.solution.operations import Operation

_LOAD_VERBS = ("pick up", "shed")
_SOURCE_VERBS = ("start", "stop")
_GRID_VERBS = ("confirm", "isolate")
_SWITCHING_ON_VERBS = ("confirm", "start", "close", "synchronize")
_SWITCHING_OFF_VERBS = ("shed", "open", "stop", "isolate")


class Stage(IntEnum):
    """These are the stages of a step, in their sequence."""

    LIMITING = auto()  # Generation is limited.
    CLEARING = auto()  # What cannot stay as it is in the plan's initial state goes off.
    PREPARING = auto()  # Damage is locked out or released, and switches are put in their starting position.
    HANDING_OVER = auto()  # The grid takes segments over, and islands switch off what they give up.
    ENERGIZING = auto()  # Sources start, and links close.
    PICKING_UP = auto()  # Load comes on in live segments.
    FINISHING = auto()  # The order ends.


def operation_actions(view: ScenarioView, readings: Readings) -> Iterator[tuple[Action, Stage]]:
    """Yield the actions of all the scenario's operations, each with its stage."""
    return _OperationTranslator(view, readings).staged_actions()


class _OperationTranslator:
    """This goes through a scenario's operations once, and keeps track of the loads' switches.

    In arrays with steps + 1 columns, the last stands for the normal state.

    Attributes:
        wanted: (loads,) The share of each load that the plan has on so far.
        connected: (loads,) The share whose switch is closed so far. It draws power whenever its segment is live.
        demand_mw: (loads, steps + 1) What each whole load draws without a surge.
        cold_mw: (loads, steps + 1) What each whole load draws as it comes on, with the surge of that step's pick-up.
        picked_up_mw: (loads, steps + 1) What the blocks that come on in the step draw, with their surge.
        live: (segments, steps + 1) Whether each segment is live.
    """

    def __init__(self, view: ScenarioView, readings: Readings) -> None:
        self.view = view
        self.readings = readings
        self.study = view.study
        demand, schedule = view.study.demand, view.schedule

        self.wanted = demand.initially_on.copy()
        self.wanted[demand.unswitched_loads] = 1.0
        # In a dead segment, the loads' switches are still closed as they were before the outage.
        is_initially_live = np.isin(demand.load_segments, list(self.study.initial_state.live))
        self.connected = np.where(is_initially_live, self.wanted, 1.0)

        demand_mw = demand.multipliers(view.scenario, "load") * np.array([[load.mw] for load in view.feeder.loads])
        picked_up = demand.picked_up_with_surge(view.scenario, schedule.on)
        surge_factor = np.divide(picked_up, schedule.on, out=np.ones(schedule.on.shape), where=picked_up > 0)
        one_more_column = ((0, 0), (0, 1))
        self.demand_mw = np.pad(demand_mw, one_more_column, "edge")
        self.cold_mw = np.pad(demand_mw * surge_factor, one_more_column, "edge")
        self.picked_up_mw = np.pad(demand_mw * picked_up, one_more_column, constant_values=0)
        self.live = np.pad(schedule.live, one_more_column, constant_values=True)

    def staged_actions(self) -> Iterator[tuple[Action, Stage]]:
        """Yield each operation's actions with their stage."""
        for _, group in groupby(self.view.operations, lambda operation: operation.step):
            operations = list(group)
            stage = Stage.CLEARING
            for k, operation in enumerate(operations):
                # The stage never falls within a step, so that sorting by it keeps the operations' sequence.
                stage = max(stage, self._stage(operation))
                for action in self._actions(operation, later_in_step=operations[k + 1 :]):
                    expect = action.expect
                    if not expect and self._is_on_grid(operation):
                        expect = _expectation_on_grid(action)
                    yield action._replace(minute=operation.minute, expect=expect), stage

    def _is_on_grid(self, operation: Operation) -> bool:
        """Return whether the operation's segment has the grid in that step, by the timetable or in the normal state."""
        if operation.verb in _LOAD_VERBS:
            segment = self.study.demand.load_segments[operation.position]
        elif operation.verb in _SOURCE_VERBS:
            segment = self.study.feeder.segment_of(self.view.plan.design.batteries[operation.position])
        elif operation.verb in _GRID_VERBS:
            segment = operation.position
        else:
            segment = self.view.feeder.links[operation.position].segments[0]
        return bool(self.view.on_grid_by_timetable[segment, operation.step])

    def _stage(self, operation: Operation) -> Stage:
        if operation.verb in _SWITCHING_OFF_VERBS:
            return Stage.CLEARING if operation.minute == self.study.time.start_min else Stage.HANDING_OVER
        if self._is_on_grid(operation):
            return Stage.HANDING_OVER
        return Stage.PICKING_UP if operation.verb == "pick up" else Stage.ENERGIZING

    def _actions(self, operation: Operation, later_in_step: Sequence[Operation]) -> Iterator[Action]:
        """Yield the actions of one operation. One that energizes segments first disconnects what has to stay off."""
        if operation.verb in _LOAD_VERBS:
            yield from self._switch_load(operation)
            return
        adds_mw = np.nan
        if operation.verb in _SWITCHING_ON_VERBS:
            energized_loads = np.flatnonzero(np.isin(self.study.demand.load_segments, list(operation.changed)))
            yield from self._disconnect_loads(operation.step, energized_loads, later_in_step)
            adds_mw = float(self.cold_mw[energized_loads, operation.step] @ self.connected[energized_loads])
        if operation.verb in _GRID_VERBS:
            yield self._grid_action(operation)._replace(adds_mw=adds_mw)
        elif operation.verb in _SOURCE_VERBS:
            yield self._source_action(operation)._replace(adds_mw=adds_mw)
        elif self.view.is_carried_out(operation):
            yield from self._link_actions(operation, adds_mw)

    def _disconnect_loads(self, t: int, loads: np.ndarray, later_in_step: Sequence[Operation]) -> Iterator[Action]:
        """Disconnect those of these loads that have to stay off when their segment is energized, and yield the actions.

        A load that the same step picks up stays connected. But in an island a motor gets a start of its own.
        """
        may_stay = self.wanted.copy()
        for later in later_in_step:
            if later.verb == "pick up":
                is_motor = self.view.feeder.loads[later.position].table == "motor"
                if self._is_on_grid(later) or not is_motor:
                    may_stay[later.position] += later.share
        has_excess = self.connected[loads] > may_stay[loads] + SHARE_TOLERANCE
        for load in loads[has_excess].tolist():
            excess = self.connected[load] - may_stay[load]
            self.connected[load] = may_stay[load]
            yield load_action(self.view, t, "disconnect", load, excess)._replace(expect="open, and dead")

    def _switch_load(self, operation: Operation) -> Iterator[Action]:
        """Pick up or shed a load, and yield the action unless its segment is dead or its switch is right already."""
        load, t = operation.position, operation.step
        if operation.verb == "shed":
            self.wanted[load] -= operation.share
            share = self.connected[load] - self.wanted[load]
        else:
            self.wanted[load] += operation.share
            share = self.wanted[load] - self.connected[load]
        if share > SHARE_TOLERANCE and self.live[self.study.demand.load_segments[load], t]:
            self.connected[load] = self.wanted[load]
            action = load_action(self.view, t, operation.verb, load, share)
            yield action._replace(adds_mw=share * self._whole_load_mw(operation))

    def _whole_load_mw(self, operation: Operation) -> float:
        """Return the MW that a pick-up or a shedding would add if it moved the whole load."""
        load, t = operation.position, operation.step
        if operation.verb == "shed":
            return -self.demand_mw[load, max(t - 1, 0)]
        if self.picked_up_mw[load, t]:
            return self.picked_up_mw[load, t] / operation.share
        # The schedule has no surge for this pick-up, as on the way back to normal.
        return self.demand_mw[load, t]

    def _grid_action(self, operation: Operation) -> Action:
        """Return the action that parts a grid's segment from the transmission grid, or confirms that it is back."""
        position, t = operation.position, operation.step
        segment = self.view.feeder.segments[position]
        if operation.verb == "isolate":
            device = f"segment {segment.name}"
            detail = "from the transmission grid, as it is damaged"
        else:
            device = f"{segment.name} is back"
            if position in self.view.isolated_grids:
                detail = "close the breaker that isolated it from the transmission grid"
            elif t == self.study.n_steps:
                detail = "the plan ends before that; wait for it"
            else:
                detail = ""
        return Action(t, operation.verb, device, detail, "segment", segment.index, segments=(position,))

    def _source_action(self, operation: Operation) -> Action:
        view, t, source = self.view, operation.step, operation.position
        battery = view.plan.design.batteries[source]
        segment_name = segment_names(view, [self.study.feeder.segment_of(battery)])
        if operation.verb == "start":
            vm_pu = view.schedule.vm_pu[battery.bus, 0, t]
            energized = segment_names(view, sorted(operation.changed))
            if view.is_ramp(operation):
                detail = f"ramps {energized} up to {vm_pu:.3f} pu within {self.study.settings.ramp_s:g} s"
            elif operation.changed:
                detail = f"energizes {energized} at {vm_pu:.3f} pu"
            else:
                detail = f"joins {segment_name} at {vm_pu:.3f} pu"
            return source_action(view, t, "start", source, detail=detail)
        if operation.changed:
            detail = f"leaves {segment_names(view, sorted(operation.changed))} dark"
            return source_action(view, t, "stop", source, detail=detail, expect="dark")
        return source_action(view, t, "stop", source, detail=f"{segment_name} stays live")

    def _link_actions(self, operation: Operation, adds_mw: float) -> Iterator[Action]:
        """Yield the actions that open, close or synchronize a link. The last may need set-points to move first."""
        view, link, t = self.view, operation.position, operation.step
        # The end that the operation energizes or leaves dark comes first.
        ends = sorted(view.feeder.links[link].segments, key=lambda segment: segment not in operation.changed)
        if operation.verb == "open":
            main = self._opening(operation, ends)
        elif operation.verb == "close":
            main = self._closing(operation, ends)._replace(adds_mw=adds_mw)
        else:
            if self._is_on_grid(operation):
                yield from set_points.match_grid_frequency(view, link, t)
            else:
                yield from set_points.match_island_frequencies(view, self.readings, link, t)
            main = self._synchronizing(operation, ends)._replace(adds_mw=0.0)
        yield from with_auxiliaries(view, link, main)

    def _opening(self, operation: Operation, ends: Sequence[int]) -> Action:
        if operation.step == 0 and operation.position in self.study.initial_state.links_to_open:
            detail = "parts a loop"
        elif operation.changed:
            detail = f"leaves {segment_names(self.view, sorted(operation.changed))} dark"
        else:
            first, second = (self.view.feeder.segments[segment].name for segment in ends)
            detail = f"parts {first} from {second}"
        # The action belongs to the island of the end that stays live.
        action = self._switch_action(operation, "open", detail, segments=ends[::-1])
        return action._replace(expect="dark behind it" if operation.changed else "open")

    def _closing(self, operation: Operation, ends: Sequence[int]) -> Action:
        if self.view.closes_while_dead(operation):
            detail = f"while both sides are dead, so that {segment_names(self.view, ends)} come on together"
            return self._switch_action(operation, "close", detail, segments=ends[:1])._replace(
                expect="closed, and dead"
            )
        if operation.changed:
            detail = f"energizes {segment_names(self.view, sorted(operation.changed))}"
        else:
            detail = "it is normally closed, and the net is meshed"
        return self._switch_action(operation, "close", detail, segments=ends[:1])

    def _synchronizing(self, operation: Operation, ends: Sequence[int]) -> Action:
        if self._is_on_grid(operation):
            effect = "hands the island over to the grid without an interruption"
        else:
            names = island_names(self.view.plan)
            first, second = (names[self.readings.islands[segment, operation.step]] for segment in ends)
            effect = f"joins {first} and {second}"
        detail = f"{effect}, once their voltages are within {self.study.settings.sync_window_pu:g} pu"
        return self._switch_action(operation, SYNCHRONIZE, detail, segments=ends)

    def _switch_action(self, operation: Operation, verb: str, detail: str, *, segments: Sequence[int]) -> Action:
        """Return an action on the main switch of the operation's link."""
        switch = self.view.feeder.links[operation.position].switch
        return device_action(self.view, operation.step, verb, "switch", switch, detail=detail, segments=segments)


def _expectation_on_grid(action: Action) -> str:
    """Return what to expect after an action that the grid's return or the normal state asks for."""
    if action.verb == "confirm" and action.adds_mw == 0:
        return "nominal voltage"
    if action.adds_mw > 0:
        return f"{action.adds_mw:.3g} MW more on the grid"
    return "no change in load"
