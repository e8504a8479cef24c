"""The grid's return as plain data: its timetable, and the limits that it breaks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Breaches:
    """How far the grid's return takes voltages and loadings beyond their limits. The keys are positions.

    A bus has its lowest and highest voltage and the lowest during a surge, each NaN if that keeps its limit.
    A branch has its highest loading, as a multiple of its rating. A grid's segment has the MVA that it gives.
    """

    vm_pu: dict[int, tuple[float, float, float]] = field(default_factory=dict)
    loading: dict[int, float] = field(default_factory=dict)
    grid_mva: dict[int, float] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.vm_pu) + len(self.loading) + len(self.grid_mva)

    def widen_limits(self, limits_pu: np.ndarray) -> np.ndarray:
        """Each bus's lowest and highest voltage, taken as far as the return does."""
        limits_pu = limits_pu.copy()
        for k, (low, high, during_surge) in self.vm_pu.items():
            limits_pu[k] = np.nanmin([limits_pu[k, 0], low, during_surge]), np.nanmax([limits_pu[k, 1], high])
        return limits_pu


class GridPickup(NamedTuple):
    """At `minute` the grid supplies a segment by closing `link`, which is None for the grid's own segment.

    A segment that was supplied through a tie has a second turn. That one `opens` the tie and goes back to normal.
    """

    minute: float
    segment: int
    link: int | None = None
    opens: int | None = None


@dataclass(frozen=True, eq=False)
class Timetable:
    """The grid's return in one scenario. It is the same with and without new equipment.

    Attributes:
        turns: In their order.
        segment_min, load_min: When each segment and each load is on the grid. Infinite for those that never are.
        end_min: Darkness that has no end is counted until this minute.
    """

    pickups: tuple[GridPickup, ...]
    segment_min: np.ndarray
    load_min: np.ndarray
    end_min: float

    def dark_until(self, minutes: np.ndarray) -> np.ndarray:
        """These minutes, with `end_min` in place of never."""
        return np.where(np.isfinite(minutes), minutes, self.end_min)

    def first_pickups(self) -> dict[int, GridPickup]:
        """For each segment that the grid reaches, the turn in which it does so."""
        return {turn.segment: turn for turn in self.pickups if turn.opens is None}
