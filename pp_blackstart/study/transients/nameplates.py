"""How a source behaves in transients, once the defaults stand in for what its nameplate does not state."""

from typing import NamedTuple

from pp_blackstart.physics.inrush import MAX_EXCESS_FLUX_PU
from pp_blackstart.study.design import Battery
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.transients.apparatus import GENERATOR_NAMEPLATE, Nameplate


class EffectiveNameplate(NamedTuple):
    """A source's `Nameplate` with the defaults filled in. `peak_pu` is its current limit within the first cycle."""

    current_limit_pu: float
    reactance_pu: float
    peak_pu: float
    earthed: bool | None
    soft_start: bool


def effective_nameplate(source: Battery, settings: Settings) -> EffectiveNameplate:
    """Return a source's nameplate, filled in from the settings for a battery and from placeholders for a generator."""
    if source.fuelled:
        defaults = GENERATOR_NAMEPLATE
    else:
        defaults = Nameplate(settings.current_limit_pu, settings.reactance_pu, settings.earthed, settings.soft_start)
    stated = {name: value for name, value in source.nameplate._asdict().items() if value is not None}
    plate = defaults._replace(**stated)
    assert plate.current_limit_pu and plate.reactance_pu
    # A machine has no limiter: only its reactance holds the first peak.
    peak_pu = MAX_EXCESS_FLUX_PU / plate.reactance_pu if source.fuelled else plate.current_limit_pu
    earthed = None if plate.earthed is None else bool(plate.earthed)
    return EffectiveNameplate(plate.current_limit_pu, plate.reactance_pu, peak_pu, earthed, bool(plate.soft_start))
