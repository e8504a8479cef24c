"""The first cycle of a transformer's inrush current, and the dip that it causes.

The circuit is a sine behind a reactance, and a core that draws nothing below its saturation flux and is its air-core
reactance above it. Losses only lower the figures, and are left out. docs/transients.md has the formulas, and the
tests hold them to ngspice. All values are per unit on any one base. `weight` is the sum of the transformers' ratings,
each divided by its air-core reactance: the power that they would draw if they stayed saturated.
"""

import math

# A pole that closes at the voltage's crest starts no offset of its own. Nor does a ramp.
CREST_DEGREE = 90.0
# The flux swings by twice its peak, so it passes saturation by no more than that.
MAX_EXCESS_FLUX_PU = 2.0


def excess_flux(residual_pu: float, saturation_pu: float, angle_degree: float) -> float:
    """How far the flux goes beyond saturation, after a closing at this angle past the voltage's zero."""
    return max(0.0, 1 + math.cos(math.radians(angle_degree)) + residual_pu - saturation_pu)


def inrush_peak(weight: float, x: float, flux: float) -> float:
    """The first peak from a source behind `x` that does not limit its current, of the base's peak current."""
    return flux * weight / (1 + x * weight)


def _saturated(flux: float) -> float:
    """The share of a cycle's squared voltage that falls in the time beyond saturation."""
    angle = math.acos(1 - flux)
    return (angle - math.sin(angle) * math.cos(angle)) / math.pi


def unclamped_dip(weight: float, x: float, flux: float) -> float:
    """The fall of the one-cycle RMS voltage. While the core is saturated, the two reactances divide the voltage."""
    return 1 - math.sqrt(1 - (1 - (1 + x * weight) ** -2) * _saturated(flux))


def clamped_dip(weight: float, x: float, flux: float, limit: float) -> float:
    """The same from a source that clamps its current at `limit`. While it does, the core's voltage is zero."""
    if inrush_peak(weight, x, flux) <= limit:
        return unclamped_dip(weight, x, flux)
    reached = limit * (x + 1 / weight)
    held = _saturated(max(0.0, flux - reached))
    divided = (1 - (1 + x * weight) ** -2) * (_saturated(flux) - held + _saturated(reached))
    return 1 - math.sqrt(1 - (divided + held) / 2)


def inrush_dip(weight: float, x: float, flux: float, limit: float) -> float:
    """The larger of the two, since no real limiter is ideal. It rises with `weight` and `x`, and falls with `limit`."""
    return max(unclamped_dip(weight, x, flux), clamped_dip(weight, x, flux, limit))
