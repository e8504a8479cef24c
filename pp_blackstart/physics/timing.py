"""From minutes to steps: delays and the cold-load surge."""

import math
from collections.abc import Sequence


def steps_until(minutes: float, step_min: float) -> int:
    """Index of the first step that starts at or after `minutes`."""
    return math.ceil(round(minutes / step_min, 9))


def surge_by_step(curve: Sequence[tuple[float, float]], step_min: float, n_steps: int) -> list[float]:
    """Extra share of a load in each step after its pick-up, as the curve's mean over that step.

    `curve` lists (until minute, extra share). The mean keeps the surge's energy at any step length.
    """
    shares = []
    for step in range(min(n_steps, steps_until(curve[-1][0], step_min)) if curve else 0):
        start, end = step * step_min, (step + 1) * step_min
        since, area = 0.0, 0.0
        for until, extra in curve:
            area += extra * max(0.0, min(until, end) - max(since, start))
            since = until
        shares.append(area / step_min)
    return shares
