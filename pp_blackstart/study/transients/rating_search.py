"""Find by bisection the least rating with which sources keep a limit."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from pp_blackstart.study.design import Battery

# A rating is searched between these. So many halvings of their ratio's logarithm leave a relative error below 1e-9.
_LEAST_MVA, _MOST_MVA = 1e-6, 1e6
_HALVINGS = 36


class Threshold(NamedTuple):
    """Two close values between which a condition begins to hold.

    Both are 0 if it always holds, and infinite if it never does.
    """

    failing: float
    holding: float


def bisect_threshold(holds: Callable[[float], bool], low: float = _LEAST_MVA, high: float = _MOST_MVA) -> Threshold:
    """Return where a condition that holds for all large enough values begins to do so. It bisects on a log scale."""
    if holds(low):
        return Threshold(0.0, 0.0)
    if not holds(high):
        return Threshold(math.inf, math.inf)
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        if holds(middle):
            high = middle
        else:
            low = middle
    return Threshold(failing=low, holding=high)


def least_total_mva(
    sources: Sequence[Battery], excess: Callable[[Sequence[Battery]], float], growing: Collection[int] | None = None
) -> float:
    """Return the least total rating of the growing sources for which `excess` is 0 or less, or infinity.

    `growing` has the positions of the sources that are scaled, by default all. They keep their proportions, and the
    others keep their ratings. Behind a line, a larger inverter can deepen an inrush's dip. So it looks only below
    the present ratings if those keep the limit, and otherwise only above.
    """
    if growing is None:
        growing = range(len(sources))
    ratings = {k: max(sources[k].sn_mva, _LEAST_MVA) for k in growing}
    present_total = sum(ratings.values())

    def holds(total_mva: float) -> bool:
        scaled = list(sources)
        for k, rating in ratings.items():
            scaled[k] = replace(sources[k], sn_mva=total_mva * rating / present_total)
        return excess(scaled) <= 0

    if holds(present_total):
        return bisect_threshold(holds, high=present_total).holding
    return bisect_threshold(holds, low=present_total).holding
