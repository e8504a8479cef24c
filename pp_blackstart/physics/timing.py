"""Turn minutes into steps: delays, the cold-load surge after a pick-up, and how a dark load gets cold."""

import math
from collections.abc import Sequence

import numpy as np

# An outage that ends by then leaves no load cold. It is a placeholder, like the other times of the field rules.
BLINK_MIN = 5.0
# A count of steps is rounded to so many digits first, so that round-off does not add a step.
_STEP_DIGITS = 9


def steps_until(minutes: float, step_min: float) -> int:
    """Return the index of the first step that starts at or after `minutes`."""
    return math.ceil(round(minutes / step_min, _STEP_DIGITS))


def surge_by_step(curve: Sequence[tuple[float, float]], step_min: float, n_steps: int) -> list[float]:
    """Return the extra share that a load draws in each step from its pick-up on, until the surge or the steps end.

    `curve` lists the surge's stages as (until minute, extra share). Each step gets the curve's mean over that step,
    which keeps the surge's energy at any step length.
    """
    if not curve:
        return []
    surge_end_min, _ = curve[-1]
    shares = []
    for t in range(min(n_steps, steps_until(surge_end_min, step_min))):
        step_start, step_end = t * step_min, (t + 1) * step_min
        stage_start, area = 0.0, 0.0
        for stage_end, extra_share in curve:
            overlap_min = max(0.0, min(stage_end, step_end) - max(stage_start, step_start))
            area += extra_share * overlap_min
            stage_start = stage_end
        shares.append(area / step_min)
    return shares


def cooling_by_step(edges_min: np.ndarray, time_constant_min: float) -> np.ndarray:
    """Return for each step the share of its remaining way to the full surge that a dark load goes.

    `edges_min` has the steps' boundaries, counted from the outage's start. Thermostats lose their diversity at a
    first-order rate, but not during the first `BLINK_MIN`. With a time constant of 0, a load is fully cold at once.
    """
    if not time_constant_min:
        return np.ones(len(edges_min) - 1)
    cooling_min = np.diff(np.maximum(edges_min, BLINK_MIN))
    return -np.expm1(-cooling_min / time_constant_min)
