"""A script says what is to be switched. Acting it out gives a valid course, as each wish waits until it may."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from pp_blackstart.study.feeder import Design
from pp_blackstart.study.limits.requirements import ends_tied, shedding_violations
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import InitialSwitching, Switching
from pp_blackstart.study.study import Study
from pp_blackstart.study.transients.events import Closing, Fault, SourceStart

NO_WAY, LOCAL_SOURCES, NEVER = -1, -2, 10**6


@dataclass(frozen=True, eq=False)
class Intent:
    """Times that count from the grid's return let one script serve outages of any length.

    What concerns the grid is for the paper's rules. Under the field rules it comes by its timetable.

    Attributes:
        apart: Whether a segment may be live without the grid, in each step.
        island_way, grid_way: The link by which an island, and the grid, energizes a segment.
        grid_waits: The grid does so no sooner than so many steps after its return.
        joins: From this step on, a smart switch synchronizes two islands.
        tie_waits: It synchronizes with the grid no sooner than so many steps after the return.
        stops: Some sources stay off from a step on, even if their island goes on.
    """

    island_allowed: np.ndarray
    island_link: np.ndarray
    grid_way: np.ndarray
    grid_waits: np.ndarray
    joins: np.ndarray
    tie_waits: np.ndarray
    stops: Mapping[int, int] = field(default_factory=dict)


def simulate(study: Study, design: Design, s: int, script: Intent) -> tuple[Switching, ...] | None:
    """The course of each of a playbook's scenarios. None unless its load stays on, and it ends, as it must."""
    scenarios, loaded = (
        [study.scenarios[k] for k in study.playbooks[s]],
        np.array(study.demand.segments_with_unswitched_load, int),
    )
    courses = tuple(_Stage(study, design, scenario, script).run() for scenario in scenarios)
    for scenario, course in zip(scenarios, courses, strict=True):
        if shedding_violations(study, scenario, course.live[loaded], loaded, course.initial.live[loaded]).any():
            return None
        if not ends_tied(study, scenario, course):
            return None
    return courses


class _Stage:
    """The state in a step. `tied` are the segments on the grid."""

    def __init__(self, study: Study, design: Design, scenario: Scenario, script: Intent) -> None:
        self.study, self.script, self.smart, self.links = study, script, design.smart, study.feeder.links
        time, damage, segments = study.time, study.damage_of(scenario), range(len(study.feeder.segments))
        self.back, self.window = time.grid_return_step(scenario), study.window(scenario)
        self.grids = [] if study.settings.field_rules else study.topology.grid_segments
        self.repaired = [time.first_step_from(damage.segment_repair_min.get(m, 0)) for m in segments]
        self.usable = [time.first_step_from(damage.link_repair_min.get(e, 0)) for e in range(len(self.links))]
        self.homes = [study.feeder.buses[battery.bus].segment for battery in design.batteries]
        self.sources = design.batteries
        self.ready = [study.ready_step(scenario, battery) for battery in design.batteries]
        self.before, onset = InitialSwitching.of(study, design), study.initial_state
        self.live, self.closed, self.synced = set(onset.live), set(onset.closed - onset.links_to_open), set[int]()
        self.running = set(np.flatnonzero(self.before.running).tolist())
        self.tied: set[int] = set()

    def run(self) -> Switching:
        study, apart = self.study, self.script.island_allowed & self.window.usable
        sizes = (len(self.homes), len(self.links), len(self.links), len(apart))
        started, fed, synced, live = (np.zeros((n, study.n_steps), bool) for n in sizes)
        course = Switching(started, fed, synced, live, self.before)
        for t, allowed in enumerate(apart.T.tolist()):
            before = set(self.live)
            self._keep(t, allowed, before)
            self._grow_grid(t, allowed, before)
            self._grow_islands(t, allowed, before)
            self._synchronize(t, before)
            states = (self.running, self.closed - self.synced, self.synced, self.live)
            for status, own in zip((course.running, course.fed, course.synced, course.live), states, strict=True):
                status[list(own), t:] = True
                status[[k for k in range(len(status)) if k not in own], t:] = False
            if len(self.tied) == len(apart) or not self.window.usable[:, t].any():
                break
        return course

    def _reached(self, roots: list[int], *, feeding: bool = False) -> list[int]:
        """The live segments that closed links join to these. With `feeding`, only in the directions that can feed."""
        reached = list(dict.fromkeys(roots))
        for m in reached:
            for e, side in self.study.topology.ports[m]:
                onward = self.links[e].segments[1 - side]
                usable = e in self.closed and onward in self.live and (not feeding or self.links[e].can_feed[1 - side])
                reached += [onward] * (usable and onward not in reached)
        return reached

    def _keep(self, t: int, allowed: list[bool], before: set[int]) -> None:
        """What is left of the step before, with the grids that are back."""
        grids = [m for m in self.grids if t >= max(self.back, self.repaired[m])]
        self.live.update(grids)
        if not t:
            self.live -= {m for m in self.live if self.repaired[m]}
            self.closed -= {e for e in self.closed if self.usable[e]}
        self.running = {k for k in self.running if self._may_run(k, t)}
        if self.study.settings.field_rules:
            kept = allowed if self.study.settings.may_switch_off else self.window.usable[:, t]
            self.live = {m for m in self.live if kept[m]}
            self.running = {k for k in self.running if self.homes[k] in self.live}
            self.live = set(self._reached([self.homes[k] for k in sorted(self.running)], feeding=True))
            self.closed = {e for e in self.closed if self.live.issuperset(self.links[e].segments)}
            self.synced &= self.closed
        self.tied = set(self._reached(grids))

    def _may_run(self, k: int, t: int) -> bool:
        return self.ready[k] <= t < self.script.stops.get(k, NEVER)

    def _onward(self, m: int, t: int, before: set[int]) -> Iterator[tuple[int, int]]:
        """The links that could energize a dead segment from this one, each with that segment."""
        for e, side in self.study.topology.ports[m]:
            onward = self.links[e].segments[1 - side]
            dead = onward not in before and onward not in self.live and onward not in self.study.topology.grid_segments
            if dead and self.links[e].can_feed[1 - side] and t >= max(self.usable[e], self.repaired[onward]):
                yield from [(e, onward)] * (e not in self.smart or self.study.settings.dead_bus_closing)

    def _grow_grid(self, t: int, allowed: list[bool], before: set[int]) -> None:
        script = self.script
        for m in sorted(self.tied & before):
            for e, onward in self._onward(m, t, before):
                wished = e == script.grid_way[onward] or (e == script.island_link[onward] and allowed[onward])
                if wished and t >= self.back + script.grid_waits[onward]:
                    self.live.add(onward)
                    self.closed.add(e)
                    self.tied.add(onward)

    def _grow_islands(self, t: int, allowed: list[bool], before: set[int]) -> None:
        for m in sorted(self.live.difference(self.tied)):
            for e, onward in self._onward(m, t, before):
                if e == self.script.island_link[onward] and allowed[onward] and self._bears(Closing(e, onward), [e]):
                    self.live.add(onward)
                    self.closed.add(e)
        beside = {self.homes[k] for k in self.running}.difference(self.tied)
        dead = {m for m in self.homes if m not in before and m not in self.live and allowed[m]}
        for m in dict.fromkeys(self.homes):
            crew = {k for k, home in enumerate(self.homes) if home == m and self._may_run(k, t)}
            starts = (
                crew
                and m in dead
                and self.script.island_link[m] == LOCAL_SOURCES
                and self._bears(SourceStart(m), (), crew)
            )
            if starts or m in beside:
                self.running |= crew
                self.live.add(m)

    def _bears(
        self, event: SourceStart | Closing | Fault, closing: Collection[int], starting: Collection[int] = ()
    ) -> bool:
        """Whether its island keeps the limits on dips and protection, with these links and sources too."""
        if not (withstand := self.study.transient_rules).limited_kinds:
            return True
        links = self.closed.union(closing)
        island = self.study.topology.reachable([event.segment], links)
        sources = [self.sources[k] for k in sorted(self.running.union(starting)) if self.homes[k] in island]
        events = [event] if isinstance(event, Fault) else withstand.events_on_energizing(event)
        return withstand.withstands(sources, [e for e in links if self.links[e].segments[0] in island], events)

    def _synchronize(self, t: int, before: set[int]) -> None:
        """An island takes part in one closing a step, and so does the grid's."""
        busy, closing = set[int](), []
        for with_grid in (True, False):
            for e in (
                e for e in self.smart if e not in self.closed and t >= max(self.usable[e], self.before.closed[e])
            ):
                ends = self.links[e].segments
                apart = [m for m in ends if m not in self.tied]
                due = self.back + self.script.tie_waits[e] if with_grid else self.script.joins[e]
                if (
                    len(apart) != 2 - with_grid
                    or t < due
                    or not self.live.issuperset(ends)
                    or not before.issuperset(ends)
                ):
                    continue
                islands = [set(self._reached([m])) for m in apart]
                islands += [self.tied] if with_grid else []
                free = all(map(busy.isdisjoint, islands)) and not islands[0].issuperset(ends)
                if free and (with_grid or self._bears(Fault(ends[0]), [e])):
                    busy.update(*islands)
                    closing.append(e)
        self.closed.update(closing)
        self.synced.update(closing)
