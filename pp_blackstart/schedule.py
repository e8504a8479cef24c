"""What the solver hands back: a design, and what happens in each scenario."""

from dataclasses import dataclass

import numpy as np

from pp_blackstart.feeder.types import Design


@dataclass(frozen=True, eq=False)
class Schedule:
    """One scenario's plan. The last axis of each array is the step; batteries follow the design's order.

    `value` is the negative of the weighted restored energy.
    """

    value: float
    started: np.ndarray  # batteries
    fed: np.ndarray  # links: closed as an ordinary switch
    synced: np.ndarray  # links: closed as a smart switch
    live: np.ndarray  # segments
    on: np.ndarray  # loads
    pv_mw: np.ndarray  # segments
    output: np.ndarray  # batteries, 6
    sag_hz: np.ndarray  # segments: frequency below nominal
    vm_pu: np.ndarray  # buses, 3: NaN where dead or absent


@dataclass(frozen=True, eq=False)
class Solution:
    design: Design
    schedules: tuple[Schedule, ...]
    objective: float
