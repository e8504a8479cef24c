"""One scenario's part of the program: its columns, the rows that it always has, and its schedule at a point."""

from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.model.deadline_penalty import lateness_penalty
from pp_blackstart.model.valuation import LATE_STEP_SHARE, schedule_value
from pp_blackstart.search.dispatch.island_flows import IslandFlows
from pp_blackstart.search.dispatch.linear_program import Entries, Linear
from pp_blackstart.search.dispatch.load_columns import LoadColumns
from pp_blackstart.search.dispatch.load_patterns import PatternSearch
from pp_blackstart.search.dispatch.network_limits import NetworkLimits
from pp_blackstart.search.dispatch.source_limits import ScenarioContext, SourceLimits
from pp_blackstart.search.dispatch.transient_ratings import TransientRatings
from pp_blackstart.study.limits.requirements import due_segments
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Reserves, Schedule, previous_step
from pp_blackstart.study.study import Study

# Beside the preference for less power, that for taps as they are and for 1 pu: for the whole feeder's load.
_FOR_TAPS, _FOR_VOLTAGE = 1.0, 0.3
_MOST_HELD = 2.0


@dataclass(frozen=True, eq=False)
class RelaxedSchedule(Schedule):
    """A schedule in which loads may be on in part. It is good for a power flow, and for nothing else."""

    multipliers: tuple[np.ndarray, np.ndarray]

    def power_multipliers(self, study: Study, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
        return self.multipliers


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a program has learnt that helps a similar one: its loads' patterns, and the limits that bind.

    `prices` says by how much its value rises with each part's multiplier in each step.
    """

    loads: np.ndarray
    on: np.ndarray
    limits: np.ndarray
    prices: np.ndarray


class ScenarioBlock:
    """Each item's load counts for `hours` in each step. `constant` is the value that the course alone settles."""

    def __init__(self, frame: ScenarioContext, islands: IslandFlows, hours: np.ndarray, *, literal: bool) -> None:
        self.frame, self._slices, self._parts = frame, islands, islands.circuits.items
        parts, study, course, tableau = self._parts, frame.study, frame.course, frame.tableau
        feeder, surge, levels = study.feeder, PatternSearch(study, frame.scenario), parts.levels(frame.scenario)
        reconnected = course.reconnected(study.time.pv_delay_steps)
        self.sources = SourceLimits(frame, reconnected)
        self.loads = LoadColumns(
            tableau, parts, surge, levels, hours, frame.weight, study.window(frame.scenario).hands_over
        )
        self.ratings = TransientRatings(frame, parts, self.loads, self.sources.output)
        self._restrict_loads()
        self._islands = islands.of_course(frame.design, course, frame.islands)

        homes, with_segment = (
            parts.segment_of_item[parts.item_of_part],
            (parts.item_of_part < parts.n_segments)[:, None],
        )
        extra = surge.surge(course.live, parts.cold_load[: parts.n_segments])
        self._extra = extra[homes] * levels * (with_segment & parts.is_load[:, None])
        drawn = with_segment * levels * np.where(parts.is_pv[:, None], reconnected[homes], course.live[homes])
        self._hours = hours[parts.item_of_part]
        self.constant = self._settled_value(drawn + self._extra * study.settings.surge_counts)
        sun = drawn * parts.is_pv[:, None] * study.settings.pv_curtailable
        available = -parts.sum_by_item[: parts.n_segments] @ (parts.part_mw[:, None] * sun)
        curtailed = tableau.columns(available > 0, 0, 1, preference=2 * frame.preference * available)
        forming = np.zeros((3 * len(feeder.segments), study.n_steps), bool)
        working = np.zeros((len(feeder.regulators), study.n_steps), bool)
        for island, steps in self._islands.items():
            forming[3 * island.home, steps] = not island.is_grid
            forming[3 * island.home + 1 : 3 * island.home + 3, steps] = not (island.is_balanced or frame.one_phase)
            working[np.array([own.regulator for own in island.circuit.controls[1:]], int)[:, None], steps] = True
        moving, output = frame.preference * feeder.load_mw, self.sources.output
        self._variable = Linear.stack([
            Linear.of(curtailed[homes] * parts.is_pv[:, None]) * -sun,
            self.sources.storage,
            tableau.signed(forming, _MOST_HELD, _FOR_VOLTAGE * moving),
            tableau.signed(working, islands.most_boost[:, None], _FOR_TAPS * moving),
            Linear(*(own.reshape(-1, *own.shape[2:]) for own in (output.columns, output.factors))),
        ])  # fmt: skip
        self._fixed = np.zeros(self._variable.shape)
        self._fixed[islands.parts] = drawn + self._extra
        self._fixed[islands.held][::3] = np.array([[(segment.grid_vm_pu or 1.0) ** 2] for segment in feeder.segments])
        self._working, self._factors = working, list[tuple[np.ndarray, ...]]()
        self._varying = np.flatnonzero(self._variable.columns.any(axis=(1, 2)))

        self.limits = NetworkLimits(frame, islands, self._islands, literal=literal)
        self._taken, self._rows, self._offsets = np.zeros((0, 5), int), np.zeros(0, int), np.zeros(0)
        self._add_equations()
        self._tap_ranges = self.limits.tap_ranges(islands.boosts, len(self._fixed))
        windows = self.limits.windows()
        self._windows = self._add_limits(
            np.array([t for t, _, _ in windows], int),
            np.array([row for _, row, _ in windows]).reshape(len(windows), len(self._fixed)),
            np.array([upper for *_, upper in windows]),
        )

    def prefer_rest(self) -> None:
        """Of equally good points, take the one whose voltages, taps and reactive powers move least."""
        frame, output = self.frame, self.sources.output
        set_points = (self._variable[self._slices.held][::3], self._variable[self._slices.boosts])
        preference = frame.preference * frame.study.n_steps * frame.study.feeder.load_mw
        reactive = (output[:, 3] + output[:, 4] + output[:, 5]) * (_FOR_VOLTAGE / frame.study.feeder.load_mw)
        values = Linear.stack([*set_points, reactive])
        is_set = np.asarray(values.columns.any(axis=-1))
        goes_on = is_set & previous_step(is_set)
        moves = frame.tableau.signed(goes_on, np.inf, preference)
        frame.tableau.equations(Entries.of((values - values.earlier() - moves)[goes_on]), 0)

    def _restrict_loads(self) -> None:
        frame, loads, parts, study = self.frame, self.loads, self._parts, self.frame.study
        loads.allowed[:] = frame.course.live[parts.segment_of_item[loads.items]]
        self.ratings.bar_motors()
        if not study.settings.may_switch_off:
            loads.forced[loads.warmth[:, 0] > 0] = True
        if study.time.due_step is not None:
            loads.forced[parts.is_critical[loads.items], study.time.due_step :] = True
        loads.forced &= study.window(frame.scenario).usable[loads.homes]

    def _settled_value(self, multipliers: np.ndarray) -> float:
        """Of the loads that come with their segment or the grid, of switching off, and of late critical load."""
        study, course, parts = self.frame.study, self.frame.course, self._parts
        sheds = (course.was_live & ~course.live).sum(axis=1) @ parts.worth[: parts.n_segments]
        value = sheds * study.settings.operation_cost_min / 60
        value += study.worth.per_operation * (course.opening.sum() + course.stopping.sum())
        value -= study.worth_restored_by_grid(self.frame.scenario).sum()
        usable = study.window(self.frame.scenario).usable
        for m in due_segments(study, self.frame.scenario) if study.time.due_step is not None else ():
            late = (usable[m] & ~course.live[m])[study.time.due_step :]
            value += lateness_penalty(study) * (late.any() + LATE_STEP_SHARE * late.mean())
        return float(self.frame.weight * value - parts.part_worth @ (multipliers * self._hours).sum(axis=1))

    def _entries(self, steps: np.ndarray, by_input: np.ndarray, by_surge: np.ndarray) -> tuple[Entries, np.ndarray]:
        """Rows with these factors on their steps' inputs, and the part of each that is constant."""
        own = self._variable[self._varying[None], steps[:, None]] * by_input[:, self._varying]
        plain = Entries(
            len(steps), np.arange(len(steps)).repeat(own.columns[0].size), own.columns.ravel(), own.factors.ravel()
        )
        self._factors.append(
            (self.frame.tableau.n_rows + np.arange(len(steps)), steps, by_input[:, self._slices.parts])
        )
        patterns, constant = self.loads.entries(steps, by_input[:, self._slices.parts], by_surge)
        constant += (by_input * self._fixed.T[steps]).sum(axis=1) + (by_surge * self._extra.T[steps]).sum(axis=1)
        return Entries.joined([plain, patterns], below=False), constant

    def _add_equations(self) -> None:
        steps, rows = list[int](), list[np.ndarray]()
        for island, own in self._islands.items():
            equations = (
                3 * island.equations[:, 0]
                if self.frame.one_phase
                else np.vstack([self._fixed.T[:0], *island.equations])
            )
            sizes = np.abs(equations).max(axis=1, initial=0)
            for row in equations[sizes > 1e-12] / sizes[sizes > 1e-12, None].clip(max=1):
                steps, rows = steps + own, rows + [row] * len(own)
        if steps:
            entries, constant = self._entries(np.array(steps), np.array(rows), np.zeros((len(rows), len(self._extra))))
            self.frame.tableau.equations(entries, -constant)

    def _add_limits(
        self, steps: np.ndarray, by_input: np.ndarray, upper: np.ndarray, by_surge: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the rows, and the constant part of each."""
        if not len(steps):
            return steps, upper
        entries, constant = self._entries(
            steps, by_input, np.zeros((len(steps), len(self._extra))) if by_surge is None else by_surge
        )
        return self.frame.tableau.limits(entries, upper - constant), constant

    def _take(self, limits: np.ndarray) -> int:
        known = set(map(bytes, self._taken))
        limits = limits[np.array([bytes(own) not in known for own in limits], bool)]
        if len(limits):
            self.limits.watch(limits)
            by_input, by_surge = self.limits.factors(limits, len(self._fixed))
            rows, constant = self._add_limits(limits[:, 3], by_input, self.limits.upper(limits), by_surge)
            self._taken = np.vstack([self._taken, limits])
            self._rows, self._offsets = np.append(self._rows, rows), np.append(self._offsets, constant)
        return len(limits)

    def take_broken(self, x: np.ndarray, tolerance: float, *, thorough: bool) -> int:
        """Add rows for limits of the network that `x` breaks, and say how many."""
        (inputs, extra), (steps, factors) = self._inputs(x), self._tap_ranges
        beyond = (factors * inputs.T[steps]).sum(axis=1) > tolerance
        self._add_limits(steps[beyond], factors[beyond], np.zeros(beyond.sum()))
        self._tap_ranges = steps[~beyond], factors[~beyond]
        return int(beyond.sum()) + self._take(self.limits.broken(inputs, extra, tolerance, thorough=thorough))

    def begin(self, hints: WarmStart | None) -> None:
        """Give each load some patterns: on as soon as it can be, on only with the grid, and those that are hinted."""
        loads, each = self.loads, np.arange(len(self.loads.items))
        tied = self.frame.with_grid(self.frame.islands)[self._parts.segment_of_item[loads.items]]
        which, wanted = [each, each], [loads.allowed, tied]
        if hints is not None:
            which, wanted = [*which, hints.loads], [*wanted, hints.on]
            self._take(self.limits.applying(hints.limits))
        loads.add(np.concatenate(which), loads.nearest(np.concatenate(which), np.vstack(wanted)))

    def hints(self, x: np.ndarray, duals: np.ndarray) -> WarmStart:
        used = self.loads.used(x)
        binding = np.flatnonzero(duals[self._rows[self._rows < len(duals)]])
        prices = -self._parts.part_worth[:, None] * self._hours
        for rows, steps, factors in (own for own in self._factors if own[0][-1] < len(duals)):
            np.subtract.at(prices.T, steps, duals[rows, None] * factors)
        return WarmStart(self.loads.owner[used], self.loads.on[used], self._taken[binding], prices)

    def reserve(self, reserves: Reserves) -> None:
        self.sources.reserve(reserves)
        self.limits.reserve(reserves)
        upper = np.append(self.limits.upper(self._taken), [upper for *_, upper in self.limits.windows()])
        rows, constant = np.append(self._rows, self._windows[0]), np.append(self._offsets, self._windows[1])
        self.frame.tableau.solver.set_row_bounds(rows, np.full(len(rows), -np.inf), upper - constant)

    def _inputs(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each step's inputs, and the surge in the parts' multipliers."""
        inputs, extra = self._fixed + self._variable.at(x), self._extra.copy()
        inputs[self.loads.parts], extra[self.loads.parts] = self.loads.multipliers(x)
        return inputs, extra

    def follow(self, trunk: "ScenarioBlock", x: np.ndarray, steps: int) -> None:
        """Do in the first `steps` what another scenario with the same course until then does at its point `x`."""
        for own, theirs in zip(self._settings(), trunk._settings(), strict=True):
            columns, values = own.columns[:, :steps].ravel(), x[theirs.columns[:, :steps]].ravel()
            columns, first = np.unique(np.append(0, columns), return_index=True)
            self.frame.tableau.solver.set_column_bounds(columns[1:], values[first[1:] - 1], values[first[1:] - 1])
        self.loads.hold(trunk.loads.shares(x)[:, :steps] > 0.5, for_good=True)

    def _settings(self) -> tuple[Linear, Linear]:
        return self._variable, self.sources.droop

    def statuses(self, x: np.ndarray) -> np.ndarray:
        """Of the items."""
        return np.vstack([self.frame.course.live, self.loads.shares(x) > 0.5])

    def schedule(self, x: np.ndarray, *, whole: bool) -> Schedule:
        """Unless the loads are `whole`, it is a `RelaxedSchedule`."""
        frame, parts, slices, feeder = self.frame, self._parts, self._slices, self.frame.study.feeder
        course, (inputs, _) = frame.course, self._inputs(x)
        state, multipliers = self.limits.state(slices.whole, inputs, np.arange(inputs.shape[1])), inputs[slices.parts]
        tap_pos = np.zeros(self._working.shape)
        for u, (branch, tap) in enumerate(feeder.regulators):
            inlet = (branch_gain(branch) @ state.squared[branch.ends[0]])[list(tap.phases)].mean(axis=0)
            share = inputs[slices.boosts][u] / np.where(self._working[u], inlet, 1)
            tap_pos[u] = tap.position_for(np.sqrt((1 + share).clip(min=0.1))).round(10)
        present = feeder.has_phase[:, :, None] & course.live[feeder.bus_segments, None]
        fields = (
            course.running, course.fed, course.synced, course.live, course.initial, 0.0,
            parts.loads_on(self.statuses(x)),
            -parts.sum_by_item[: parts.n_segments] @ ((parts.is_pv * parts.part_mw)[:, None] * multipliers),
            self.sources.output.at(x), inputs[slices.stores], state.flows[: len(feeder.links)], tap_pos,
            self.sources.sag_hz(x), np.where(present, np.sqrt(state.squared.clip(min=0.01)), np.nan),
        )  # fmt: skip
        if whole:
            return replace(
                own := Schedule(*fields), value=schedule_value(frame.study, frame.design, frame.scenario, own)
            )
        given = parts.to_followers @ multipliers
        given[len(feeder.generators) :] = inputs[slices.stores]
        return RelaxedSchedule(*fields, (parts.to_loads @ multipliers, given))
