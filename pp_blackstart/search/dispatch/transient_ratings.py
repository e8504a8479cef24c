"""The rows that keep the sources' ratings large enough for transients: starts, closings, motors and protection.

The rating that an event needs is not linear: it depends on the ratio of the sources in its island. So it is worked out
at each point that falls short, and becomes a row on the sum of their ratings. The current of a motor's start has to
lie within a circle, of which the program gets one tangent at a time.
"""

import cmath
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_blackstart.search.dispatch.linear_program import Entries, Linear
from pp_blackstart.search.dispatch.load_columns import LoadColumns
from pp_blackstart.search.dispatch.scenario_context import ScenarioContext
from pp_blackstart.search.dispatch.size_vector import MVA
from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.design import Design
from pp_blackstart.study.limits.motor_current import CurrentTangent, current_limits_pu, starting_current
from pp_blackstart.study.solution.schedule import previous_step
from pp_blackstart.study.transients.events import MotorStart
from pp_blackstart.study.transients.stress import total_complex_power
from pp_blackstart.study.transients.switching_events import IslandEvent, SwitchingEvents

# Margins for the solver's tolerances: a factor on what is needed, and a share of the feeder's load on top of a rating.
_MARGIN = 1 + 1e-5
_ABSOLUTE_MARGIN = 1e-6
# A tangent's angle is rounded to a hundredth of a radian. Such tangents keep a point within the circle if they lie at
# this share of its radius.
_ANGLE_DIGITS = 2
_TANGENT_RADIUS = 1 - 1e-4
# An event that no rating withstands asks for this multiple of the feeder's size, as a row cannot ask for infinity.
_HOPELESS = 1e3
# A smaller rise of a load's share is rounding, and no pick-up.
_ROUNDING = 1e-9


class _MotorPickup(NamedTuple):
    """A motor with its own switch, whose start depends on the point.

    Attributes:
        load: Its position in `LoadColumns`.
        starting_mva: Its complex power while it starts.
        running_mva: Its complex power at a multiplier of 1.
    """

    load: int
    starting_mva: complex
    running_mva: complex


class _StartInIsland(NamedTuple):
    """A start of motors in an island.

    Attributes:
        added_mva: The complex power that the start draws on top of the sources' planned output in that step.
        pickup: The motor, if it has its own switch. It is None for motors that come on with their segment.
    """

    step: int
    island_event: IslandEvent
    added_mva: complex
    pickup: _MotorPickup | None = None


class TransientRatings:
    """The limits on transients in one scenario."""

    def __init__(self, context: ScenarioContext, items: Items, loads: LoadColumns, output: Linear) -> None:
        """`output` has the sources' powers, as (sources, 6, steps)."""
        self._context = context
        self._loads = loads
        self._output = output
        self._calculator = context.study.transient_rules_for(context.design).calculator
        switching = context.switching
        events = SwitchingEvents(context.study, context.design, switching)
        # The events that the switching alone causes, each with its step.
        self._switching_events = events.limited_events()
        # By load and step, the event that it would be if an island picked up a motor with its own switch.
        self._possible_pickups: dict[tuple[int, int], IslandEvent] = {}
        for item, start in items.motor_starts.items():
            for t in np.flatnonzero(switching.live[start.segment] & switching.running.any(axis=0)).tolist():
                if (island_event := events.island_event(t, start)) is not None:
                    self._possible_pickups[item - items.n_segments, t] = island_event
        # What the rows ask for so far, so that none is added twice.
        self._required_mva: dict[IslandEvent, float] = {}
        self._tangents: set[tuple[object, ...]] = set()

    def bar_motors(self) -> None:
        """Keep a motor off in each step in which it could not start, unless it can have run since the plan began."""
        loads = self._loads
        for (load, t), island_event in self._possible_pickups.items():
            needs_no_start = loads.initially_on[load] and loads.allowed[load, : t + 1].all()
            if not needs_no_start and not island_event.is_withstood(self._context.study, self._context.design):
                loads.allowed[load, t] = False

    def add_broken(self, point: np.ndarray) -> int:
        """Add rows for the events that the sources do not withstand at this point, and return how many were added."""
        pickups = self._starts_by_pickup(point)
        island_events = [island_event for _, island_event in self._switching_events]
        island_events += [start.island_event for start in pickups]
        if not island_events:
            return 0
        design = self._design_at(point)
        n_added = 0
        for island_event in dict.fromkeys(island_events):
            if self._add_rating_row(island_event, design):
                n_added += 1
        for start in [*self._starts_with_segment, *pickups]:
            if self._add_current_row(start, design, point):
                n_added += 1
        return n_added

    def _design_at(self, point: np.ndarray) -> Design:
        """Return the design with the ratings that it has at a point."""
        design = self._context.design
        ratings = point[self._context.size_columns[MVA]].tolist()
        batteries = [replace(battery, sn_mva=mva) for battery, mva in zip(design.batteries, ratings, strict=True)]
        return replace(design, batteries=tuple(batteries))

    def _add_rating_row(self, island_event: IslandEvent, design: Design) -> bool:
        """Require more rating of an island's sources if they fail an event. Return whether a row was added."""
        context, study = self._context, self._context.study
        if island_event.is_withstood(study, design):
            return False
        sources = [design.batteries[k] for k in island_event.sources]
        growing = [k for k, source in enumerate(sources) if source.is_new]
        if not growing:
            # Existing sources cannot grow, so their row shows by how much they fall short.
            growing = list(range(len(sources)))
        needed_mva = self._calculator.needed_mva(sources, island_event.closed, island_event.event, growing)
        installed_mva = sum(battery.sn_mva for battery in context.design.batteries)
        needed_mva = min(needed_mva, _HOPELESS * study.feeder.size_mva + 2 * installed_mva)
        if needed_mva <= self._required_mva.get(island_event, 0.0):
            return False
        required_mva = _MARGIN * needed_mva + _ABSOLUTE_MARGIN * study.feeder.load_mw
        self._required_mva[island_event] = required_mva
        columns = context.size_columns[MVA, [island_event.sources[k] for k in growing]]
        context.program.add_limits(Entries.dense(-np.ones((1, len(columns))), columns), -required_mva)
        return True

    @cached_property
    def _starts_with_segment(self) -> list[_StartInIsland]:
        """The starts of the motors that come on with their segment. They are the same at every point."""
        starts = []
        for t, island_event in self._switching_events:
            event = island_event.event
            if isinstance(event, MotorStart) and self._calculator.motors_of(event):
                added_mva = self._added_mva(event, self._multipliers_with_segment[:, t])
                starts.append(_StartInIsland(t, island_event, added_mva))
        return starts

    def _added_mva(self, start: MotorStart, load_multipliers: np.ndarray) -> complex:
        """Return what a start draws on top of a planned output in which the loads have these multipliers."""
        return starting_current(self._calculator, start, (), 0j, load_multipliers).power_mva

    @cached_property
    def _multipliers_with_segment(self) -> np.ndarray:
        """The multiplier of each of the feeder's loads in each step, with its surge, if it comes with its segment."""
        demand, scenario = self._context.study.demand, self._context.scenario
        on = self._context.switching.live[demand.load_segments].astype(float)
        return demand.multipliers(scenario, "load") * demand.with_surge(scenario, on)

    def _starts_by_pickup(self, point: np.ndarray) -> list[_StartInIsland]:
        """Return the starts of the motors that islands pick up at this point, wholly or in part."""
        if not self._possible_pickups:
            return []
        shares = self._loads.shares(point)
        previous_shares = previous_step(shares, self._loads.initially_on)
        is_picked_up = shares > previous_shares + _ROUNDING
        multipliers, _ = self._loads.multipliers(point)
        starts = []
        for (load, t), island_event in self._possible_pickups.items():
            if is_picked_up[load, t]:
                pickup = self._pickup(load, island_event)
                rise = shares[load, t] - previous_shares[load, t]
                # The planned output has the motor as running, which the start takes the place of.
                added_mva = pickup.starting_mva * rise - pickup.running_mva * multipliers[load, t]
                starts.append(_StartInIsland(t, island_event, added_mva, pickup))
        return starts

    def _pickup(self, load: int, island_event: IslandEvent) -> _MotorPickup:
        study, event = self._context.study, island_event.event
        assert isinstance(event, MotorStart) and event.load is not None
        motor = study.feeder.loads[event.load]
        nothing_drawn = np.zeros(len(study.feeder.loads))
        return _MotorPickup(
            load,
            starting_mva=self._added_mva(event, nothing_drawn),
            running_mva=total_complex_power(motor.power) * self._loads.mw[load] / motor.mw,
        )

    def _add_current_row(self, start: _StartInIsland, design: Design, point: np.ndarray) -> bool:
        """Add a tangent of the sources' current limit if a start exceeds that. Return whether a row was added."""
        context, calculator = self._context, self._calculator
        sources = list(start.island_event.sources)
        batteries = [design.batteries[k] for k in sources]
        output = self._output[sources, :, start.step]
        needed_mva = total_complex_power(output.at(point)) + start.added_mva
        tangent = CurrentTangent(round(cmath.phase(needed_mva), _ANGLE_DIGITS))
        by_rating = current_limits_pu(calculator, batteries)
        key = (start.step, start.island_event.event, start.pickup, tangent)
        if _MARGIN * abs(needed_mva) <= by_rating @ [battery.sn_mva for battery in batteries] or key in self._tangents:
            return False
        self._tangents.add(key)

        terms = [
            Entries.of(output * tangent.by_output).as_one_row(),
            Entries.dense(-_TANGENT_RADIUS * by_rating[None], context.size_columns[MVA, sources]),
        ]
        if start.pickup is None:
            constant = tangent.along(start.added_mva)
        else:
            pattern_entries, constant = self._loads.enter_pickup_row(
                start.pickup.load,
                start.step,
                by_rise=tangent.along(start.pickup.starting_mva),
                by_multiplier=-tangent.along(start.pickup.running_mva),
            )
            terms.append(pattern_entries)
        context.program.add_limits(Entries.summed(terms), -constant)
        return True
