"""How far from the best a plan can be."""

import math

# A share of the baseline that is not worth gaining.
LEAST_BENEFIT = 1e-3


def relative_gap(objective: float, bound: float) -> float:
    if objective - bound <= 1e-9:
        return 0.0
    return (objective - bound) / abs(objective) if objective else math.inf


def benefit_gap(objective: float, baseline: float, bound: float) -> float:
    """The share of the most that could be gained over the baseline which the plan may miss."""
    if objective - bound <= 1e-9 or baseline - bound < max(LEAST_BENEFIT * abs(baseline), 1e-9):
        return 0.0
    return (objective - bound) / (baseline - bound) if math.isfinite(baseline - bound) else math.inf
