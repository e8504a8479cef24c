"""Go through a stored plan's steps, and table the findings."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule
from pp_blackstart.study.transients.earthing import Earthing
from pp_blackstart.study.transients.events import Closing, MotorStart, SourceStart
from pp_blackstart.study.transients.stress import total_complex_power
from pp_blackstart.study.transients.switching_events import SwitchingEvents
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.tables.schema import new_table
from pp_blackstart.tables.stored import StoredPlan
from pp_blackstart.validation.screening.earthing_findings import earthing_findings
from pp_blackstart.validation.screening.findings import Finding, ScreenedIsland, Wording
from pp_blackstart.validation.screening.inrush_findings import inrush_finding, unscreened_link
from pp_blackstart.validation.screening.motor_findings import motor_finding
from pp_blackstart.validation.screening.protection_findings import protection_findings


def screen_transients(net: pp.pandapowerNet) -> pd.DataFrame:
    """Screen the plan for transformer inrush, motor starts, protection and earthing.

    The findings are stored in `net.res_bs_transient`, and returned. `ok` is NA for what could not be checked, and a
    row that fails has a `remedy`. This is no protection study: `docs/transients.md` says what it leaves out.

    Example:
        >>> findings = screen_transients(net)
        >>> findings[~findings.ok].remedy
    """
    net["res_bs_transient"] = transient_table(StoredPlan(net))
    return net.res_bs_transient


def transient_table(plan: StoredPlan) -> pd.DataFrame:
    """The rows of `net.res_bs_transient`. The net is not changed."""
    screen, time, segments = _Screen(plan), plan.study.time, plan.study.feeder.segments
    rows = [
        (scenario.name, time.first_step + t, time.step_edges_min[t], *finding, segments[m].index)
        for scenario in plan.study.scenarios
        for t, m, finding in screen.findings(scenario)
    ]
    return new_table("res_bs_transient", rows or None)


class _Screen:
    """Scenarios mostly switch alike, so each island and event is judged once."""

    def __init__(self, plan: StoredPlan) -> None:
        self._plan, self._feeder, self._sources = plan, plan.study.feeder, plan.design.batteries
        self._stress = plan.study.transient_rules.calculator
        self._words = words = Wording(plan.net, self._stress)
        earthing = Earthing(self._stress.paths)
        self._inrush = cache(partial(inrush_finding, words))
        self._faults = cache(lambda own: [*protection_findings(words, own), *earthing_findings(words, earthing, own)])

    def findings(self, scenario: Scenario) -> Iterator[tuple[int, int, Finding]]:
        """Each with its step, and a segment that it concerns."""
        schedule, picked = self._plan.schedule(scenario), defaultdict(list)
        events = SwitchingEvents(self._plan.study, self._plan.design, schedule)
        carrying = schedule.carrying
        closed = schedule.closed
        for t, start in events.motor_pickups(
            schedule.on, [s.load for s in self._stress.motor_starts if s.load is not None]
        ):
            picked[t].append(start)
        drawn = schedule.power_multipliers(self._plan.study, scenario)[0] if self._stress.motor_starts else np.zeros(0)
        before: dict[ScreenedIsland, list[Finding]] = {}
        for t in sorted({*events.switching_steps(), *picked}):
            # As in the model, two islands do not help each other in the step in which they synchronize.
            apart = self._islands(schedule, carrying, t)
            energizing: list[SourceStart | Closing] = [*events.starts(t), *events.closings(t)]
            for event in energizing:
                yield t, event.segment, self._inrush(apart[event.segment], event)
                if self._stress.motors_of(start := MotorStart(event.segment)):
                    yield t, event.segment, self._motors(schedule, drawn, t, apart[event.segment], start)
            for e in np.flatnonzero(schedule.synchronizing[:, t]).tolist():
                yield from ((t, self._feeder.links[e].segments[0], own) for own in unscreened_link(self._words, e))
            yield from (
                (t, start.segment, self._motors(schedule, drawn, t, apart[start.segment], start)) for start in picked[t]
            )
            now = {own: self._faults(own) for own in self._islands(schedule, closed, t).values() if own.grid is None}
            # A growing island mostly leaves its devices as they were. What stands is not said again.
            standing = {repr(own) for found in before.values() for own in found if not self._is_islands(own)}
            yield from (
                (t, own.segments[0], f) for own in now if own not in before for f in now[own] if repr(f) not in standing
            )
            before = now

    def _is_islands(self, finding: Finding) -> bool:
        """Whether a finding is on an island as a whole, for which one of its sources stands."""
        return any(finding.element_type == source.table for source in self._sources)

    def _islands(self, schedule: Schedule, status: np.ndarray, t: int) -> dict[int, ScreenedIsland]:
        """Of each live segment, with the links that have this status."""
        feeder, closed, found = (
            self._feeder,
            frozenset(np.flatnonzero(status[:, t]).tolist()),
            dict[int, ScreenedIsland](),
        )
        running = [source for source, on in zip(self._sources, schedule.running[:, t], strict=True) if on]
        for m in np.flatnonzero(schedule.live[:, t]).tolist():
            if m not in found:
                segments = self._stress.paths.island_segments(closed, m)
                island = ScreenedIsland(
                    tuple(segments),
                    frozenset(e for e in closed if feeder.links[e].segments[0] in segments),
                    tuple(source for source in running if feeder.buses[source.bus].segment in segments),
                    next((feeder.segments[own].buses[0] for own in segments if feeder.segments[own].is_grid), None),
                )
                if island.grid is None and not island.sources:
                    raise BlackstartError(
                        f"In step {self._plan.study.time.first_step + t}, no source feeds the live segment "
                        f"{feeder.segments[m].name!r}. See check(net), and call allocate() or restore() again."
                    )
                found |= dict.fromkeys(segments, island)
        return found

    def _motors(
        self, schedule: Schedule, drawn: np.ndarray, t: int, island: ScreenedIsland, start: MotorStart
    ) -> Finding:
        given = total_complex_power(schedule.output[[self._sources.index(own) for own in island.sources], :, t])
        return motor_finding(self._words, island, start, self._stress.power_beside_motors(start, given, drawn[:, t]))
