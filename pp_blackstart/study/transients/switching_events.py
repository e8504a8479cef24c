"""Where a course strains its sources, and which of those events have to keep a limit."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pp_blackstart.study.feeder import Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule, Switching, previous_step
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.events import Closing, Event, Fault, MotorStart, SourceStart
from pp_blackstart.study.transients.stress import total_complex_power


class IslandEvent(NamedTuple):
    """An event in an island. `sources` are positions in the design."""

    sources: tuple[int, ...]
    closed: frozenset[int]
    event: Event

    def is_withstood(self, study: Study, design: Design) -> bool:
        return study.transient_rules.withstands([design.batteries[k] for k in self.sources], self.closed, [self.event])


class SwitchingEvents:
    def __init__(self, study: Study, design: Design, course: Switching) -> None:
        self._study, self._feeder, self._course = study, study.feeder, course
        self._homes = study.feeder.bus_segments[[battery.bus for battery in design.batteries]].tolist()
        self._was_live, self._energizing = course.was_live, course.energizing
        self._carrying, self._closed = course.carrying, course.closed

    def switching_steps(self) -> list[int]:
        """The first, and those in which a source starts or stops, a link closes or opens, or a grid returns."""
        statuses = np.vstack([self._course.live, self._closed, self._course.running])
        return [0, *(1 + np.flatnonzero(np.diff(statuses).any(axis=0))).tolist()]

    def starts(self, t: int) -> list[SourceStart]:
        """A source that joins a live segment energizes nothing."""
        homes = (m for m, running in zip(self._homes, self._course.running[:, t], strict=True) if running)
        return [SourceStart(m) for m in dict.fromkeys(homes) if not self._was_live[m, t]]

    def closings(self, t: int) -> Iterator[Closing]:
        """Outward from what is live, since the grid's island may take several in a row."""
        links, waiting = self._feeder.links, np.flatnonzero(self._energizing[:, t]).tolist()
        live = {*np.flatnonzero(self._was_live[:, t]).tolist(), *self._study.topology.grid_segments}
        while ready := [e for e in waiting if len(live.intersection(links[e].segments)) == 1]:
            (m,) = set(links[ready[0]].segments) - live
            yield Closing(ready[0], m)
            live.add(m)
            waiting.remove(ready[0])

    def motor_pickups(self, on: np.ndarray, loads: list[int]) -> Iterator[tuple[int, MotorStart]]:
        """The step of each pick-up of these motors, or of a block of one."""
        rising = on[loads] > previous_step(on[loads], self._study.demand.initially_on[loads]) + 1e-9
        for t, k in np.argwhere(rising.T).tolist():
            yield t, MotorStart(self._feeder.buses[self._feeder.loads[loads[k]].bus].segment, loads[k])

    def island_event(self, t: int, event: Event) -> IslandEvent | None:
        """None where the grid feeds it. Islands that synchronize help each other only against a fault."""
        closed = set(np.flatnonzero((self._closed if isinstance(event, Fault) else self._carrying)[:, t]).tolist())
        island = set(self._study.topology.reachable([event.segment], closed))
        if not island.isdisjoint(self._study.topology.grid_segments):
            return None
        running = tuple(k for k, m in enumerate(self._homes) if m in island and self._course.running[k, t])
        links = frozenset(e for e in closed if self._feeder.links[e].segments[0] in island)
        return IslandEvent(running, links, Fault(min(island)) if isinstance(event, Fault) else event)

    def limited_events(self, on: np.ndarray | None = None) -> list[tuple[int, IslandEvent]]:
        """Of all that has a limit, with its step. Motors that are picked up count only with the shares `on`."""
        withstand, events = self._study.transient_rules, list[tuple[int, Event]]()
        for t in self.switching_steps() if withstand.limited_kinds else ():
            energizing: list[SourceStart | Closing] = [*self.starts(t), *self.closings(t)]
            events += [
                (t, own)
                for event in energizing
                for own in withstand.events_on_energizing(event)
                if not isinstance(own, Fault)
            ]
            events += [
                (t, Fault(m))
                for m, runs in zip(self._homes, self._course.running[:, t], strict=True)
                if runs and Fault in withstand.limited_kinds
            ]
        if on is not None:
            events += self.motor_pickups(on, list(withstand.motor_pickups))
        return [(t, trial) for t, event in events if (trial := self.island_event(t, event))]


def keeps_transient_limits(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> bool:
    """Whether it keeps the limits on dips and protection, and its sources can give each motor's starting current."""
    trials = (
        SwitchingEvents(study, design, schedule).limited_events(schedule.on)
        if study.transient_rules.limited_kinds
        else []
    )
    stress, drawn = study.transient_rules.calculator, cache(lambda: schedule.power_multipliers(study, scenario)[0])
    return all(own.is_withstood(study, design) for own in {own for _, own in trials}) and all(
        abs(stress.power_during_start(event, total_complex_power(schedule.output[list(sources), :, t]), drawn()[:, t]))
        <= stress.current_limit_mva([design.batteries[k] for k in sources])
        for t, (sources, _, event) in trials
        if isinstance(event, MotorStart) and stress.motors_of(event)
    )
