"""A design's sizes as a vector, and their limits."""

from dataclasses import replace

import numpy as np

from pp_blackstart.model.scope import Scope
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.study import Study


def sizes_of(design: Design) -> np.ndarray:
    """A row of ratings, and one of capacities."""
    return np.array([[b.sn_mva for b in design.batteries], [b.max_e_mwh for b in design.batteries]], float)


def is_new(design: Design) -> np.ndarray:
    """Whether each battery is to be bought, so that its sizes may change."""
    return np.array([battery.index is None for battery in design.batteries], bool)


def with_sizes(design: Design, sizes: np.ndarray) -> Design:
    pairs = zip(design.batteries, sizes.T.tolist(), strict=True)
    return replace(design, batteries=tuple(replace(b, sn_mva=mva, max_e_mwh=mwh) for b, (mva, mwh) in pairs))


def size_ranges(study: Study, design: Design) -> np.ndarray:
    """The least sizes, and the most."""
    places = Scope(study, design).slots
    return np.array([(places[k].mva_range, places[k].mwh_range) for k in study.slots_of(design)]).reshape(-1, 2, 2).T


def budgets(study: Study, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """What each size takes of the budgets for rating, capacity and money, and what there is of each."""
    s, market = study.settings, study.market
    uses = np.array([[1, 0], [0, 1], [s.prices.mva, s.prices.mwh]])[:, :, None] * is_new(design)
    fixed = market.price_of(design) - (uses[2] * sizes_of(design)).sum()
    return uses, np.array([s.budget_mva, s.budget_mwh, market.budget - fixed])


def entries_of(study: Study, design: Design) -> tuple[float, ...]:
    """With a catalogue its sizes, which are then a choice like its sites, and which no program may change."""
    return tuple(sizes_of(design).ravel().tolist()) if study.settings.bess_catalogue else ()


def within_budgets(study: Study, design: Design, sizes: np.ndarray) -> Design:
    """With these sizes pulled inside their limits, and then towards the least ones until the budgets hold."""
    least, most = size_ranges(study, design)
    extra = sizes.clip(least, most) - least
    for use, budget in zip(*budgets(study, design), strict=True):
        if (taken := (use * extra).sum()) > (room := max(0.0, budget - (use * least).sum())):
            extra[use > 0] *= room / taken
    return with_sizes(design, least + extra)
