"""Which items have to go, for an island to keep the limits that it breaks."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.planner.operating import Break, Point
from pp_blackstart.planner.parts import Parts

# The effects are estimates, so a little more goes than they ask for.
_OVERSHOOT = 1.02


def effects(parts: Parts, point: Point, breaks: Sequence[Break]) -> np.ndarray:
    """What each item adds to each excess."""
    found = point.task.circuit.sensitivities(np.concatenate([own.cells for own in breaks]))
    each = np.split(found, np.cumsum([len(own.cells) for own in breaks])[:-1])
    by_part = np.array([own.weights @ rows for own, rows in zip(breaks, each, strict=True)])
    return (by_part * point.task.multipliers) @ parts.of_item.T


def to_drop(
    breaks: Sequence[Break], added: np.ndarray, free: np.ndarray, rank: np.ndarray, worth: np.ndarray
) -> np.ndarray:
    """Those of the `free` items that go. The lowest `rank` goes first, and in it what does most harm for its worth.

    Small ones go before large ones, which would find even less room later. Where no item helps, the segment goes.
    """
    dropped = np.zeros(len(free), bool)
    for own, effect in zip(breaks, added, strict=True):
        excess = _OVERSHOOT * own.excess - effect[dropped].sum()
        if excess <= 0:
            continue
        helping = np.flatnonzero(free & ~dropped & (effect > 1e-4 * own.excess))
        if not len(helping):
            dropped[own.segment] |= not dropped.any()
            continue
        harm = (3 * np.log(effect[helping] / worth[helping].clip(min=1e-12))).round()
        helping = helping[np.lexsort((-helping, worth[helping], -harm, rank[helping]))]
        helping = helping[: np.searchsorted(effect[helping].cumsum(), excess) + 1]
        spare = effect[helping].sum() - excess
        for item in helping[::-1].tolist():
            dropped[item] = effect[item] > spare
            spare -= 0 if dropped[item] else effect[item]
    return dropped
