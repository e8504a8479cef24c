"""The sizes of a design's sources as one array, and the ranges that limit them.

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
