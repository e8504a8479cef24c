"""The frequency of one scenario's islands, and its limits. `docs/model.md` has the equations under "Frequency".

A source's droop power is its active power above its set-point. Its frequency is below nominal by
droop power / (pu_per_hz * rating). Each limit on frequency is multiplied through by the rating, which makes it linear.
"""

from typing import NamedTuple

import numpy as np

from pp_blackstart.search.dispatch.lazy_constraints import LimitFamily
from pp_blackstart.search.dispatch.linear_program import Entries, Linear
from pp_blackstart.search.dispatch.scenario_context import ScenarioContext
from pp_blackstart.search.dispatch.size_vector import MVA, sizes_of
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.solution.schedule import initial_frequency_drop_hz

# Multiplying by this adds a first axis with both directions: more load, and less load.
_UP_AND_DOWN = np.array([1.0, -1.0])[:, None, None]


class SynchronousPairs(NamedTuple):
    """Pairs of sources that have one frequency, with an entry for each pair and each step in which they do.

    Attributes:
        first: The position of one source in the design.
        second: That of the other source.
        first_drop: The first source's frequency drop times its rating, in Hz * MVA.
        second_drop: The same for the second source.
    """

    first: np.ndarray
    second: np.ndarray
    first_drop: Linear
    second_drop: Linear


class _LimitsByStep(NamedTuple):
    """The fields of `StepLimits`, each as (sources, steps). "Up" is for more load, and "down" for less."""

    rocof: np.ndarray
    steady_up: np.ndarray
    steady_down: np.ndarray
    nadir_up: np.ndarray
    nadir_down: np.ndarray
    nadir_factor: np.ndarray
    pu_per_hz: np.ndarray


class DroopLimits:
    """The droop power of one scenario's sources.

    Attributes:
        droop_mw: Each source's power above its set-point, as (sources, steps).
        limits: The limits on the rate of change, the steady value and the nadir of the frequency.
    """

    def __init__(self, context: ScenarioContext, p_mw: Linear) -> None:
        """`p_mw` is each source's active power, as (sources, steps)."""
        self._context = context
        study, design, program = context.study, context.design, context.program
        islanded = context.switching.running & ~context.on_grid[context.source_segments]
        self._has_droop = self._steps_with_droop(islanded)
        set_point_moves = self._steps_with_free_set_point()
        self.droop_mw = program.add_signed(
            self._has_droop, most=np.inf, preference=context.preference * set_point_moves
        )

        limits = _limits_by_step(context)
        self._pu_per_hz = limits.pu_per_hz[:, 0]
        initial_droop_mw = self._pu_per_hz * sizes_of(design)[MVA] * initial_frequency_drop_hz(study, design)
        step_mw = p_mw - self._previous_step(p_mw, initial=context.switching.initial.p_mw)
        previous_mw = self._previous_step(self.droop_mw, initial=initial_droop_mw)
        # While the set-point stays where it is, the droop power changes by each step of load.
        off_droop_line = self.droop_mw - previous_mw - step_mw
        program.add_equations(Entries.of(off_droop_line[islanded & ~set_point_moves]))
        self.limits = self._limit_family(limits, step_mw, previous_mw, islanded)

    def _steps_with_droop(self, islanded: np.ndarray) -> np.ndarray:
        """Return whether each source has a droop power in each step.

        It has one while it runs in an island, and a step before it starts in a live segment, whose frequency it then
        follows. It has none while it synchronizes with the grid, whose frequency is nominal.
        """
        context, segments = self._context, self._context.source_segments
        live = context.switching.live
        islanded_next = np.pad(islanded[:, 1:], ((0, 0), (0, 1)))
        has_grid_frequency = context.study.topology.on_grid(context.synchronous_labels, live)[segments]
        return (islanded | (islanded_next & live[segments])) & ~has_grid_frequency

    def _steps_with_free_set_point(self) -> np.ndarray:
        """Return whether each source may move its set-point in each step.

        It may while its island synchronizes, and under the field rules whenever a generator runs in its island.
        """
        context, labels = self._context, self._context.island_labels
        synchronizes = np.zeros(labels.shape, bool)
        for link, t in np.argwhere(context.switching.synchronizing).tolist():
            ends = list(context.study.feeder.links[link].segments)
            synchronizes[:, t] |= np.isin(labels[:, t], labels[ends, t])
        is_free = synchronizes[context.source_segments]
        if context.study.settings.field_rules:
            is_free |= context.runs_in_island_of[:, context.is_generator].any(axis=1)
        return is_free

    def _previous_step(self, values: Linear, *, initial: np.ndarray) -> Linear:
        """Return each source's values one step earlier, with the `initial` ones before the first step."""
        if not initial.any():
            return values.previous_step()
        # An expression has no constant, so each initial value gets a column that is fixed at it.
        is_first_step = np.zeros(values.shape, bool)
        is_first_step[:, 0] = True
        constants = self._context.program.add_columns(is_first_step, lower=initial[:, None], upper=initial[:, None])
        return values.previous_step() + Linear.of(constants)

    def _limit_family(
        self, limits: _LimitsByStep, step_mw: Linear, previous_mw: Linear, islanded: np.ndarray
    ) -> LimitFamily:
        """Return the limits on four powers of each source in each step, each upward and downward."""
        context, settings, f_hz = self._context, self._context.study.settings, self._context.study.feeder.f_hz
        steady_mw = previous_mw + step_mw
        nadir_mw = previous_mw + step_mw * limits.nadir_factor
        band_up = (f_hz - settings.f_min_hz) * limits.pu_per_hz
        band_down = (settings.f_max_hz - f_hz) * limits.pu_per_hz
        # Each line has a power, its upward and downward limits in per unit of the rating, and where they apply.
        table = [
            (step_mw, limits.rocof, limits.rocof, islanded),
            (steady_mw, limits.steady_up, limits.steady_down, islanded),
            (nadir_mw, limits.nadir_up, limits.nadir_down, islanded),
            (self.droop_mw, band_up, band_down, self._has_droop),
        ]
        powers, most_pu, where = [], [], []
        for power, up_pu, down_pu, applies in table:
            powers.append(power * _UP_AND_DOWN)
            most_pu += [up_pu, down_pu]
            where += [applies, applies]
        rating_mva = Linear.of(context.size_columns[MVA, :, None])
        excess_mw = Linear.stack(powers) - rating_mva * np.array(most_pu)
        return LimitFamily.of(excess_mw, upper=0, where=np.array(where), groups=context.source_steps)

    def synchronous_pairs(self) -> SynchronousPairs:
        """Pair each source in each step with the first source that has the same frequency, unless it is that one."""
        labels = self._context.synchronous_labels[self._context.source_segments]
        n_sources = len(labels)
        if n_sources:
            leaders = ((labels == labels[:, None]) & self._has_droop).argmax(axis=1)
        else:
            leaders = np.zeros(labels.shape, int)
        second, steps = np.nonzero(self._has_droop & (leaders < np.arange(n_sources)[:, None]))
        first = leaders[second, steps]
        drops = self.droop_mw * (1 / self._pu_per_hz[:, None])
        return SynchronousPairs(first, second, first_drop=drops[first, steps], second_drop=drops[second, steps])

    def frequency_drop_hz(self, point: np.ndarray) -> np.ndarray:
        """Return how far the frequency is below nominal at a point, as (segments, steps)."""
        context, labels = self._context, self._context.synchronous_labels
        mw_per_hz = self._pu_per_hz * point[context.size_columns[MVA]]
        by_source = self.droop_mw.at(point) / mw_per_hz[:, None]
        by_segment = np.zeros(labels.shape)
        for segment, drop_hz, has_droop in zip(context.source_segments, by_source, self._has_droop, strict=True):
            by_segment = np.where((labels == labels[segment]) & has_droop, drop_hz, by_segment)
        return by_segment


def _limits_by_step(context: ScenarioContext) -> _LimitsByStep:
    """Return each source's limits in each step. A generator's are stricter while a battery runs in its island."""

    def table(*, beside_battery: bool) -> np.ndarray:
        """Return the limits as (fields, sources, 1)."""
        rows = []
        for source in context.design.batteries:
            limits = step_limits(context.study, source.controller, source, beside_battery=beside_battery)
            steady, nadir = limits.steady, limits.nadir
            rows.append(
                (limits.rocof, steady[1], steady[-1], nadir[1], nadir[-1], limits.nadir_factor, limits.pu_per_hz)
            )
        return np.array(rows).reshape(-1, len(_LimitsByStep._fields)).T[:, :, None]

    has_battery = context.runs_in_island_of[:, ~context.is_generator].any(axis=1)
    return _LimitsByStep(*np.where(has_battery, table(beside_battery=True), table(beside_battery=False)))
