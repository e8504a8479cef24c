"""The sizes of a design's sources as one array, and the ranges and budgets that limit them.

An array of sizes is (2, sources). Its row `MVA` has the ratings, and its row `MWH` the capacities.
"""

from dataclasses import replace

import numpy as np

from pp_blackstart.model.scope import Scope
from pp_blackstart.study.design import Design
from pp_blackstart.study.study import Study

MVA, MWH = 0, 1


def sizes_of(design: Design) -> np.ndarray:
    """Return the ratings and the capacities of a design's sources."""
    ratings = [battery.sn_mva for battery in design.batteries]
    capacities = [battery.max_e_mwh for battery in design.batteries]
    return np.array([ratings, capacities], float)


def is_new(design: Design) -> np.ndarray:
    """Return whether each source is yet to be bought, so that its sizes may change."""
    return np.array([battery.is_new for battery in design.batteries], bool)


def with_sizes(design: Design, sizes: np.ndarray) -> Design:
    """Return a copy of the design whose sources have these sizes."""
    batteries = [
        replace(battery, sn_mva=mva, max_e_mwh=mwh)
        for battery, (mva, mwh) in zip(design.batteries, sizes.T.tolist(), strict=True)
    ]
    return replace(design, batteries=tuple(batteries))


def size_ranges(study: Study, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the smallest and the largest sizes that the design's sources may have."""
    slots = Scope(study, design).slots
    ranges = np.array([(slots[k].mva_range, slots[k].mwh_range) for k in study.slots_of(design)])
    least, most = ranges.reshape(-1, 2, 2).T
    return least, most


def budgets(study: Study, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the budgets for rating, capacity and money as linear limits on the sizes.

    Returns:
        What one unit of each size uses of each budget, as (3, 2, sources), and what the sizes may use of each in all.
    """
    settings, market = study.settings, study.market
    bought = is_new(design)
    uses_rating = np.outer([1, 0], bought)
    uses_capacity = np.outer([0, 1], bought)
    uses_money = np.outer([settings.prices.mva, settings.prices.mwh], bought)
    fixed_price = market.price_of(design) - (uses_money * sizes_of(design)).sum()
    totals = np.array([settings.budget_mva, settings.budget_mwh, market.budget - fixed_price])
    return np.array([uses_rating, uses_capacity, uses_money]), totals


def within_budgets(study: Study, design: Design, sizes: np.ndarray) -> Design:
    """Return the design with these sizes, after they have been made to fit.

    They are clipped to their ranges, and then shrink towards the smallest sizes until the budgets hold.
    """
    least, most = size_ranges(study, design)
    above_least = sizes.clip(least, most) - least
    uses, totals = budgets(study, design)
    for use, total in zip(uses, totals, strict=True):
        needed = (use * above_least).sum()
        available = max(0.0, total - (use * least).sum())
        if needed > available:
            above_least[use > 0] *= available / needed
    return with_sizes(design, least + above_least)
