"""Turn the limits on an island's frequency into limits on a source's power, in per unit of its rating."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from pp_blackstart.physics.frequency_response import Controller
from pp_blackstart.study.design import Battery
from pp_blackstart.study.study import Study


class StepRule(NamedTuple):
    """One limit on a step of load, in a direction `sign`:

    sign * (by_droop * the droop power before the step + by_step * the step) <= most_pu * the rating
    """

    by_droop: float
    by_step: float
    most_pu: float


@dataclass(frozen=True)
class StepLimits:
    """How far a source's power may move before the frequency breaks a limit, in per unit of its rating.

    A sign gives the direction: 1 is more load and so a lower frequency, and -1 is less load.

    Attributes:
        pu_per_hz: The steady change of power for each Hz by which the frequency falls.
        rocof: The largest load step that keeps the limit on the rate of change of frequency.
        steady: By sign, how far from its set-point the power may settle.
        nadir: By sign, the same for the extreme just after a step, in which the step counts `nadir_factor` times.
        nadir_factor: The deepest drop of frequency after a step, as a multiple of the steady drop.
    """

    pu_per_hz: float
    rocof: float
    steady: dict[int, float]
    nadir: dict[int, float]
    nadir_factor: float

    @cached_property
    def rules(self) -> dict[int, dict[str, StepRule]]:
        """By sign, each limit under the name of its constraint in the model."""
        return {
            sign: {
                "rocof": StepRule(by_droop=0, by_step=1, most_pu=self.rocof),
                "quasi_steady": StepRule(by_droop=1, by_step=1, most_pu=self.steady[sign]),
                "nadir": StepRule(by_droop=1, by_step=self.nadir_factor, most_pu=self.nadir[sign]),
            }
            for sign in (1, -1)
        }

    def max_step(self, sign: int, droop_pu: float = 0.0) -> float:
        """Return the size of the largest load step in this direction, from `droop_pu` above the set-point."""
        used = sign * droop_pu
        return min((rule.most_pu - rule.by_droop * used) / rule.by_step for rule in self.rules[sign].values())


def step_limits(study: Study, controller: Controller, source: Battery | None, *, beside_battery: bool) -> StepLimits:
    """Return the limits of a source with this controller. None stands for a battery that is yet to be bought.

    They follow from the settings, but under the field rules a generator has limits of its own instead. With
    `beside_battery`, a battery runs in its island, and then it has to keep both.
    """
    settings, f_hz = study.settings, study.feeder.f_hz
    pu_per_hz = 1 / controller.steady_drop_hz(step_pu=1, f_hz=f_hz)
    nadir_factor = 1 + controller.nadir().overshoot

    def power_at(limit_hz: float) -> float:
        return pu_per_hz * abs(f_hz - limit_hz)

    rocof = settings.rocof_max_hz_per_s / -controller.rocof_hz_per_s(step_pu=1, f_hz=f_hz)
    steady = {1: power_at(settings.f_min_hz), -1: power_at(settings.f_max_hz)}
    nadir = {1: power_at(settings.f_nadir_min_hz), -1: power_at(settings.f_nadir_max_hz)}

    if source is not None and source.fuelled and settings.field_rules:
        at_max_dip = pu_per_hz * f_hz * source.max_dip_share
        if beside_battery:
            rocof = min(rocof, source.max_step_share)
            steady = {sign: min(limit, at_max_dip) for sign, limit in steady.items()}
            nadir = {sign: min(limit, at_max_dip) for sign, limit in nadir.items()}
        else:
            rocof = source.max_step_share
            steady = dict.fromkeys(steady, at_max_dip)
            nadir = dict.fromkeys(nadir, at_max_dip)
    return StepLimits(pu_per_hz, rocof, steady, nadir, nadir_factor)
