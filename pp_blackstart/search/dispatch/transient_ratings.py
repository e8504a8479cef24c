"""The rows that keep ratings large enough for a course's starts, closings, motors and protection."""

import cmath
from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_blackstart.search.dispatch.linear_program import Entries, Linear
from pp_blackstart.search.dispatch.load_columns import LoadColumns
from pp_blackstart.search.dispatch.source_limits import ScenarioContext
from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.solution.schedule import previous_step
from pp_blackstart.study.transients.events import MotorStart
from pp_blackstart.study.transients.stress import total_complex_power
from pp_blackstart.study.transients.switching_events import IslandEvent, SwitchingEvents

_MARGIN = 1 + 1e-5
# Facets a hundredth of a radian apart keep within a circle if they lie at this share of its radius.
_INSIDE = 1 - 1e-4
# What no rating is enough for asks for this multiple of the feeder's size.
_HOPELESS = 1e3


class TransientRatings:
    """A need is that of the island's sources in their present ratio, so it gets a row whenever a point falls short."""

    def __init__(self, frame: ScenarioContext, parts: Items, loads: LoadColumns, output: Linear) -> None:
        self._frame, self._loads, events = frame, loads, SwitchingEvents(frame.study, frame.design, frame.course)
        self._timed, self._asked, self._output = events.limited_events(), dict[IslandEvent, float](), output
        self._facets = set[tuple[object, ...]]()
        # A motor's trial in each step in which an island could pick it up.
        self._motors = {
            (item - parts.n_segments, t): trial
            for item, start in parts.motor_starts.items()
            for t in np.flatnonzero(frame.course.live[start.segment] & frame.course.running.any(axis=0)).tolist()
            if (trial := events.island_event(t, start))
        }

    def bar_motors(self) -> None:
        """A motor stays off where it could not start, unless it has run since the onset."""
        for (g, t), trial in self._motors.items():
            running = self._loads.warmth[g, 0] and self._loads.allowed[g, : t + 1].all()
            self._loads.allowed[g, t] &= bool(running) or trial.is_withstood(self._frame.study, self._frame.design)

    def take(self, x: np.ndarray) -> int:
        """Add rows for the events that `x` does not withstand, and say how many."""
        frame, added = self._frame, 0
        starts: list[tuple[int, IslandEvent, int | None]] = [(t, trial, None) for t, trial in self._timed]
        if self._motors:
            shares = self._loads.shares(x)
            rising = shares > previous_step(shares, self._loads.warmth[:, 0]) + 1e-9
            starts += [(t, trial, g) for (g, t), trial in self._motors.items() if rising[g, t]]
        if not (trials := dict.fromkeys(trial for _, trial, _ in starts)):
            return 0
        sized = zip(frame.design.batteries, x[frame.sizes[0]].tolist(), strict=True)
        design = replace(frame.design, batteries=tuple(replace(own, sn_mva=mva) for own, mva in sized))
        for trial in (own for own in trials if not own.is_withstood(frame.study, design)):
            sources = [design.batteries[k] for k in trial.sources]
            growing = [j for j, own in enumerate(sources) if own.index is None] or list(range(len(sources)))
            needed = frame.study.transient_rules.calculator.needed_mva(sources, trial.closed, trial.event, growing)
            needed = min(
                needed, _HOPELESS * frame.study.feeder.size_mva + 2 * sum(x.sn_mva for x in frame.design.batteries)
            )
            if needed > self._asked.get(trial, 0.0):
                self._asked[trial] = needed = _MARGIN * needed + 1e-6 * frame.study.feeder.load_mw
                columns = frame.sizes[0, [trial.sources[j] for j in growing]]
                frame.tableau.limits(Entries.dense(-np.ones((1, len(columns))), columns), -needed)
                added += 1
        return added + sum(self._take_current(x, design, *start) for start in starts)

    @cached_property
    def _drawn(self) -> np.ndarray:
        """By the loads that come on with their segment."""
        feeder, demand, scenario = self._frame.study.feeder, self._frame.study.demand, self._frame.scenario
        on = self._frame.course.live[feeder.bus_segments[[load.bus for load in feeder.loads]]].astype(float)
        return demand.multipliers(scenario, "load") * demand.with_surge(scenario, on)

    def _take_current(self, x: np.ndarray, design: Design, t: int, trial: IslandEvent, g: int | None) -> bool:
        """Add a facet of the sources' current limit if a start passes that. `g` is its pick-up, if it has one."""
        frame, stress, event, sources = (
            self._frame,
            self._frame.study.transient_rules.calculator,
            trial.event,
            [*trial.sources],
        )
        if not (isinstance(event, MotorStart) and stress.motors_of(event)):
            return False
        output, own = self._output[sources, :, t], 0j
        if g is None:
            extra = stress.power_during_start(event, 0j, self._drawn[:, t])
        else:
            load = frame.study.feeder.loads[event.load or 0]
            own = total_complex_power(load.power) * self._loads.mw[g] / load.mw
            locked = stress.power_during_start(event, 0j, 0 * self._drawn[:, t])
            shares = self._loads.shares(x)
            rise = (shares - previous_step(shares, self._loads.warmth[:, 0]))[g, t]
            extra = locked * rise - own * self._loads.multipliers(x)[0][g, t]
        asked, batteries = total_complex_power(output.at(x)) + extra, [design.batteries[k] for k in sources]
        angle = round(cmath.phase(asked), 2)
        if _MARGIN * abs(asked) <= stress.current_limit_mva(batteries) or (t, event, g, angle) in self._facets:
            return False
        self._facets.add((t, event, g, angle))
        turn, limits = cmath.exp(-1j * angle), [stress.nameplate_of(source).current_limit_pu for source in batteries]
        along = output * np.repeat([turn.real, -turn.imag], 3)
        rows = [
            Entries(1, 0 * along.columns.ravel(), along.columns.ravel(), along.factors.ravel()),
            Entries.dense(-_INSIDE * np.array([limits]), frame.sizes[0, sources]),
        ]
        constant = (extra * turn).real
        if g is not None:
            patterns, constant = self._loads.start_entries(g, t, (locked * turn).real, -(own * turn).real)
            rows.append(patterns)
        frame.tableau.limits(Entries.joined(rows, below=False), -constant)
        return True
