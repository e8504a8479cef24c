"""What the limits on frequency allow a source, as power in per unit of its rating."""

from dataclasses import dataclass

from pp_blackstart.physics.frequency_response import Controller
from pp_blackstart.study.feeder import Battery
from pp_blackstart.study.study import Study


@dataclass(frozen=True)
class StepLimits:
    """Sign 1 is more load, so lower frequency. `peak` is the nadir as a multiple of the steady drop."""

    pu_per_hz: float
    rocof: float
    steady: dict[int, float]
    nadir: dict[int, float]
    nadir_factor: float

    def max_step(self, sign: int, droop_pu: float = 0.0) -> float:
        """The largest step in this direction, from this far above the set-point."""
        droop = sign * droop_pu
        return min(self.rocof, self.steady[sign] - droop, (self.nadir[sign] - droop) / self.nadir_factor)


def step_limits(study: Study, controller: Controller, own: Battery | None, *, beside_battery: bool) -> StepLimits:
    """A generator has limits of its own under the field rules. A battery in its island adds those of the settings."""
    s, f_hz = study.settings, study.feeder.f_hz
    per_hz = 1 / controller.steady_drop_hz(1, f_hz)
    limits = [s.rocof_max_hz_per_s / -controller.rocof_hz_per_s(1, f_hz)]
    limits += [per_hz * abs(f_hz - f) for f in (s.f_min_hz, s.f_max_hz, s.f_nadir_min_hz, s.f_nadir_max_hz)]
    if own is not None and own.fuelled and s.field_rules:
        engine = [own.max_step_share] + [per_hz * f_hz * own.max_dip_share] * 4
        limits = list(map(min, limits, engine)) if beside_battery else engine
    rocof, low, high, nadir, peak = limits
    return StepLimits(per_hz, rocof, {1: low, -1: high}, {1: nadir, -1: peak}, 1 + controller.nadir()[1])
