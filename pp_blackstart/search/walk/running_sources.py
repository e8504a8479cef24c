"""What the sources of an island can give in a step, and how they share its load."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.physics.charge import loss_factors
from pp_blackstart.study.design import Battery
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study

# If sharing by energy loads a source beyond this share of its rating, the sources share by rating. A tuning choice.
_MAX_LOADING_BY_ENERGY = 0.7
# These keep a division from having a divisor of 0.
_TINY_H = 1e-9
_TINY_MWH = 1e-9
# A margin for rounding.
_TOLERANCE_MW = 1e-12


class SourceState:
    """A battery or a generator as the walk goes on. A generator's energy is its fuel.

    Attributes:
        position: Its position in the design.
        segment: The segment in which it stands.
        ready_step: The first step in which it can run.
        running, p_mw: Whether it ran in the step before, and its active power then.
        headroom_mwh: The energy that it can still take in.
        idle_mw: The fuel that it burns at no load.
        limits_alone, limits_beside_battery: What the limits on frequency allow it in an island without a battery, and
            in one with a battery. They differ only for a generator.
        longest_h: For how long its energy has to last in the present step. That is longer than it runs if the grid
            could have come later.
    """

    def __init__(self, study: Study, scenario: Scenario, position: int, battery: Battery) -> None:
        self.position = position
        self.battery = battery
        self.segment = study.feeder.segment_of(battery)
        self.ready_step = study.ready_step(scenario, battery)
        self.running = study.initial_state.runs(battery)
        self.p_mw = study.initial_state.output_mw(battery)
        self.idle_mw = battery.idle_mw
        self.limits_alone = step_limits(study, battery.controller, battery, beside_battery=False)
        self.limits_beside_battery = step_limits(study, battery.controller, battery, beside_battery=True)

        charge = study.charge_rules(scenario, battery)
        self._efficiency = charge.efficiency
        self._stored_mwh = charge.usable_share * battery.max_e_mwh
        self.headroom_mwh = charge.headroom_share * battery.max_e_mwh

        self._running_h_by_step = study.window(scenario).running_h[self.segment]
        self._longest_h_by_step = study.longest_running_h(scenario)[self.segment]
        self.begin_step(0)

    def begin_step(self, t: int) -> None:
        """Make this step the present one."""
        self._running_h = self._running_h_by_step[t]
        self.longest_h = max(self._longest_h_by_step[t], _TINY_H)

    @property
    def deliverable_mwh(self) -> float:
        """The energy that it can still deliver, after its conversion losses."""
        return max(0.0, self._stored_mwh) * self._efficiency

    def power_range_mw(self, frequency_drop_hz: float, loss_mw: float, *, beside_battery: bool) -> tuple[float, float]:
        """Return the least and the most active power that its frequency limits, energy and rating allow in this step.

        `frequency_drop_hz` is that of the step before. It has to supply the network's `loss_mw` on top.
        """
        battery, rating_mva = self.battery, self.battery.sn_mva
        limits = self.limits_beside_battery if beside_battery else self.limits_alone
        droop_pu = limits.pu_per_hz * frequency_drop_hz
        least_by_frequency = self.p_mw - rating_mva * limits.max_step(-1, droop_pu)
        most_by_frequency = self.p_mw + rating_mva * limits.max_step(1, droop_pu)
        # A generator has a minimum load, and a battery can charge until it is full.
        least_by_kind = battery.min_load_mw if battery.fuelled else -self.headroom_mwh / self.longest_h
        most_drain_mw = self.deliverable_mwh / self.longest_h
        most_by_energy = (most_drain_mw - self.idle_mw) / battery.drain_per_mw - loss_mw
        return max(least_by_frequency, least_by_kind, -rating_mva), min(most_by_frequency, most_by_energy, rating_mva)

    def run(self, p_mw: float, loss_mw: float) -> None:
        """Give this power for the present step. The network's losses cost energy, but make no headroom for charging."""
        drain_mw = self.battery.drain_per_mw * p_mw + self.idle_mw
        conversion_loss_mw = max(factor * drain_mw for factor in loss_factors(self._efficiency))
        lost_mw = conversion_loss_mw + loss_mw / self._efficiency
        self._stored_mwh -= self._running_h * (drain_mw + lost_mw)
        self.headroom_mwh += self._running_h * drain_mw
        self.p_mw = p_mw
        self.running = True

    def stop(self) -> None:
        """Stay off for the present step."""
        self.p_mw = 0.0
        self.running = False


class RunningSources:
    """The sources that run together in one step. The first is the slack, and supplies the network's losses.

    They share each change of load by droop. Only in an island with a generator, under the field rules, are they
    dispatched instead: their set-points are free, and the frequency stays at nominal.

    Attributes:
        ratings_mva: (sources,). Their ratings.
        least_mw, most_mw: The range of the active power that they can give together.
        can_run: Whether there is any power at which they all keep their limits.
    """

    def __init__(
        self, sources: Sequence[SourceState], frequency_drop_hz: float, loss_mw: float, *, field_rules: bool
    ) -> None:
        self.sources = sources
        self.ratings_mva = np.array([source.battery.sn_mva for source in sources])
        self._previous_drop_hz = frequency_drop_hz
        self._previous_mw = np.array([source.p_mw for source in sources])
        self._mw_per_hz = self.ratings_mva * [source.limits_alone.pu_per_hz for source in sources]
        is_generator = [source.battery.fuelled for source in sources]
        self._are_dispatched = field_rules and any(is_generator)

        has_battery = not all(is_generator)
        ranges = [
            source.power_range_mw(frequency_drop_hz, loss_mw if k == 0 else 0.0, beside_battery=has_battery)
            for k, source in enumerate(sources)
        ]
        self._each_least_mw, self._each_most_mw = np.array(ranges).T
        if self._are_dispatched:
            self.least_mw = self._each_least_mw.sum()
            self.most_mw = self._each_most_mw.sum()
        else:
            # They have one frequency, so the first source that reaches a limit stops them all.
            least_fall_hz = ((self._each_least_mw - self._previous_mw) / self._mw_per_hz).max()
            most_fall_hz = ((self._each_most_mw - self._previous_mw) / self._mw_per_hz).min()
            self.least_mw = self._previous_mw.sum() + self._mw_per_hz.sum() * least_fall_hz
            self.most_mw = self._previous_mw.sum() + self._mw_per_hz.sum() * most_fall_hz
        each_can_run = (self._each_least_mw <= self._each_most_mw + _TOLERANCE_MW).all()
        self.can_run = bool(each_can_run and self.least_mw <= self.most_mw + _TOLERANCE_MW)

    def _frequency_fall_hz(self, p_mw: float) -> float:
        """Return by how much the droop lowers the frequency from the step before, if they give this power in all."""
        return (p_mw - self._previous_mw.sum()) / self._mw_per_hz.sum()

    def frequency_drop_hz(self, p_mw: float) -> float:
        """Return how far below nominal the frequency is, if they give this power in all."""
        if self._are_dispatched:
            return 0.0
        return self._previous_drop_hz + self._frequency_fall_hz(p_mw)

    def split_mw(self, p_mw: float) -> np.ndarray:
        """Return each source's part of this active power.

        Dispatched sources share by the energy that they have left, so that they run out together. If that would load
        one of them heavily, they share by rating.
        """
        if not self._are_dispatched or len(self.sources) == 1:
            return self._previous_mw + self._mw_per_hz * self._frequency_fall_hz(p_mw)
        energies_mwh = np.array([source.deliverable_mwh + _TINY_MWH for source in self.sources])
        by_energy = self._split_in_proportion(p_mw, energies_mwh)
        if (by_energy <= _MAX_LOADING_BY_ENERGY * self.ratings_mva).all():
            return by_energy
        return self._split_in_proportion(p_mw, self.ratings_mva)

    def _split_in_proportion(self, p_mw: float, weights: np.ndarray) -> np.ndarray:
        """Return one multiple of the weights, clipped to each source's range, whose sum is this power."""
        least, most = self._each_least_mw, self._each_most_mw
        # The sum is piecewise linear in the multiple, with a knot wherever a source reaches an end of its range.
        knots = np.sort(np.concatenate([least / weights, most / weights]))
        totals_at_knots = np.outer(knots, weights).clip(least, most).sum(axis=1)
        multiple = np.interp(p_mw, totals_at_knots, knots)
        return (multiple * weights).clip(least, most)
