"""What the sources of an island can give in a step, and how they share it."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.physics.charge import loss_factors
from pp_blackstart.study.feeder import Battery
from pp_blackstart.study.limits.frequency_limits import step_limits
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study

# Beyond this share of a rating, sources share by rating and no longer by their energy.
_COMFORTABLE = 0.7


class Source:
    """A battery or generator as the walk goes on. `position` is its place in the design."""

    def __init__(self, study: Study, scenario: Scenario, position: int, battery: Battery) -> None:
        charge = study.charge_rules(scenario, battery)
        self.position, self.battery, self.ready = position, battery, study.ready_step(scenario, battery)
        self.efficiency = charge.efficiency
        self.limits = [step_limits(study, battery.controller, battery, beside_battery=x) for x in (False, True)]
        self._left_mwh = (charge.start - charge.least) / 100 * battery.max_e_mwh
        self.room_mwh = (charge.most - charge.start) / 100 * battery.max_e_mwh
        self.idle_mw = battery.idle_fuel_share * battery.sn_mva
        self.p_mw, self.running = study.initial_state.output_mw(battery), study.initial_state.runs(battery)
        self.home = study.feeder.buses[battery.bus].segment
        self._steps_h = study.window(scenario).running_h[self.home], study.longest_running_h(scenario)[self.home]
        self.begin(0)

    def begin(self, t: int) -> None:
        """It runs for `_hours` in this step. Its energy has to suffice for `longest_h`, as the grid may come later."""
        self._hours, self.longest_h = self._steps_h[0][t], max(self._steps_h[1][t], 1e-9)

    @property
    def left_mwh(self) -> float:
        """What it can still deliver."""
        return max(0.0, self._left_mwh) * self.efficiency

    def bounds(self, sag_hz: float, beside_battery: bool, loss_mw: float) -> tuple[float, float]:
        """Its least and most active power in the next step."""
        battery, limits, mva = self.battery, self.limits[beside_battery], self.battery.sn_mva
        down, up = (self.p_mw + sign * mva * limits.max_step(sign, limits.pu_per_hz * sag_hz) for sign in (-1, 1))
        least = battery.min_load_share * mva if battery.fuelled else -self.room_mwh / self.longest_h
        by_energy = (self.left_mwh / self.longest_h - self.idle_mw) / (1 - battery.idle_fuel_share) - loss_mw
        return max(down, least, -mva), min(up, by_energy, mva)

    def run(self, p_mw: float, loss_mw: float) -> None:
        """The network's losses come out of its energy, and make no room for charging."""
        drain = (1 - self.battery.idle_fuel_share) * p_mw + self.idle_mw
        lost = max(factor * drain for factor in loss_factors(self.efficiency)) + loss_mw / self.efficiency
        self._left_mwh -= self._hours * (drain + lost)
        self.room_mwh += self._hours * drain
        self.p_mw, self.running = p_mw, True

    def stop(self) -> None:
        self.p_mw, self.running = 0.0, False


class RunningSources:
    """The sources that run together in one step. The first leads, and bears the losses.

    Batteries share each change by droop. With a generator under the field rules, the set-points are `free`.
    """

    def __init__(self, sources: Sequence[Source], sag_hz: float, loss_mw: float, *, field_rules: bool) -> None:
        self.sources, self._sag_hz = sources, sag_hz
        fuelled = [source.battery.fuelled for source in sources]
        self.free, self.mva = field_rules and any(fuelled), np.array([source.battery.sn_mva for source in sources])
        bounds = [own.bounds(sag_hz, not all(fuelled), loss_mw * (not k)) for k, own in enumerate(sources)]
        self._least, self._most = np.array(bounds).T
        self._before = np.array([source.p_mw for source in sources])
        self._mw_per_hz = self.mva * [source.limits[0].pu_per_hz for source in sources]
        if self.free:
            self.least_mw, self.most_mw = self._least.sum(), self._most.sum()
        else:
            low, high = ((own - self._before) / self._mw_per_hz for own in (self._least, self._most))
            self.least_mw, self.most_mw = self._before.sum() + self._mw_per_hz.sum() * np.array([low.max(), high.min()])
        self.able = bool(self.least_mw <= self.most_mw + 1e-12 and (self._least <= self._most + 1e-12).all())

    def _fall_hz(self, p_mw: float) -> float:
        return (p_mw - self._before.sum()) / self._mw_per_hz.sum()

    def sag_hz(self, p_mw: float) -> float:
        """How far below nominal the frequency then is."""
        return 0.0 if self.free else self._sag_hz + self._fall_hz(p_mw)

    def shares(self, p_mw: float) -> np.ndarray:
        """Each one's part of this active power. Free ones run out together."""
        if not self.free or len(self.sources) == 1:
            return self._before + self._mw_per_hz * self._fall_hz(p_mw)
        for weights in (np.array([source.left_mwh + 1e-9 for source in self.sources]), self.mva):
            knots = np.sort(np.concatenate([self._least / weights, self._most / weights]))
            totals = np.outer(knots, weights).clip(self._least, self._most).sum(axis=1)
            shares = (np.interp(p_mw, totals, knots) * weights).clip(self._least, self._most)
            if (shares <= _COMFORTABLE * self.mva).all():
                break
        return shares
