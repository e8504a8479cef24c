"""Where a course strains its sources, and which of those events have to keep a limit."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from pp_blackstart.study.feeder import Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Course, Schedule, earlier
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.events import Closing, Event, Fault, MotorStart, Start
from pp_blackstart.study.transients.stress import total


class Trial(NamedTuple):
    """An event in an island. `sources` are positions in the design."""

    sources: tuple[int, ...]
    closed: frozenset[int]
    event: Event

    def holds(self, study: Study, design: Design) -> bool:
        return study.withstand.holds([design.batteries[k] for k in self.sources], self.closed, [self.event])


class Events:
    def __init__(self, study: Study, design: Design, course: Course) -> None:
        self._study, self._feeder, self._course = study, study.feeder, course
        self._homes = study.feeder.homes[[battery.bus for battery in design.batteries]].tolist()
        self._was_live, self._energizing = course.was_live, course.energizing
        self._carrying, self._closed = course.carrying, course.closed

    def switching_steps(self) -> list[int]:
        """The first, and those in which a source starts or stops, a link closes or opens, or a grid returns."""
        statuses = np.vstack([self._course.live, self._closed, self._course.started])
        return [0, *(1 + np.flatnonzero(np.diff(statuses).any(axis=0))).tolist()]

    def starts(self, t: int) -> list[Start]:
        """A source that joins a live segment energizes nothing."""
        homes = (m for m, running in zip(self._homes, self._course.started[:, t], strict=True) if running)
        return [Start(m) for m in dict.fromkeys(homes) if not self._was_live[m, t]]

    def closings(self, t: int) -> Iterator[Closing]:
        """Outward from what is live, since the grid's island may take several in a row."""
        links, waiting = self._feeder.links, np.flatnonzero(self._energizing[:, t]).tolist()
        live = {*np.flatnonzero(self._was_live[:, t]).tolist(), *self._study.topology.grids}
        while ready := [e for e in waiting if len(live.intersection(links[e].segments)) == 1]:
            (m,) = set(links[ready[0]].segments) - live
            yield Closing(ready[0], m)
            live.add(m)
            waiting.remove(ready[0])

    def pick_ups(self, on: np.ndarray, loads: list[int]) -> Iterator[tuple[int, MotorStart]]:
        """The step of each pick-up of these motors, or of a block of one."""
        rising = on[loads] > earlier(on[loads], self._study.demand.was_on[loads]) + 1e-9
        for t, k in np.argwhere(rising.T).tolist():
            yield t, MotorStart(self._feeder.buses[self._feeder.loads[loads[k]].bus].segment, loads[k])

    def trial(self, t: int, event: Event) -> Trial | None:
        """None where the grid feeds it. Islands that synchronize help each other only against a fault."""
        closed = set(np.flatnonzero((self._closed if isinstance(event, Fault) else self._carrying)[:, t]).tolist())
        island = set(self._study.topology.reached([event.segment], closed))
        if not island.isdisjoint(self._study.topology.grids):
            return None
        running = tuple(k for k, m in enumerate(self._homes) if m in island and self._course.started[k, t])
        links = frozenset(e for e in closed if self._feeder.links[e].segments[0] in island)
        return Trial(running, links, Fault(min(island)) if isinstance(event, Fault) else event)

    def trials(self, on: np.ndarray | None = None) -> list[tuple[int, Trial]]:
        """Of all that has a limit, with its step. Motors that are picked up count only with the shares `on`."""
        withstand, events = self._study.withstand, list[tuple[int, Event]]()
        for t in self.switching_steps() if withstand.kinds else ():
            energizing: list[Start | Closing] = [*self.starts(t), *self.closings(t)]
            events += [
                (t, own) for event in energizing for own in withstand.on_energizing(event) if not isinstance(own, Fault)
            ]
            events += [
                (t, Fault(m))
                for m, runs in zip(self._homes, self._course.started[:, t], strict=True)
                if runs and Fault in withstand.kinds
            ]
        if on is not None:
            events += self.pick_ups(on, list(withstand.picked_motors))
        return [(t, trial) for t, event in events if (trial := self.trial(t, event))]


def withstands(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> bool:
    """Whether it keeps the limits on dips and protection, and its sources can give each motor's starting current."""
    trials = Events(study, design, schedule).trials(schedule.on) if study.withstand.kinds else []
    stress, drawn = study.withstand.stress, cache(lambda: schedule.shares(study, scenario)[0])
    return all(own.holds(study, design) for own in {own for _, own in trials}) and all(
        abs(stress.asked(event, total(schedule.output[list(sources), :, t]), drawn()[:, t]))
        <= stress.limit_mva([design.batteries[k] for k in sources])
        for t, (sources, _, event) in trials
        if isinstance(event, MotorStart) and stress.motors(event)
    )
