"""The grid's return as plain data: the timetable by which it picks up the segments, and the limits that it breaks."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Breaches:
    """How far the grid's return takes voltages and loadings beyond their limits. Its length is their number.

    Attributes:
        vm_pu: By bus, its lowest voltage, its highest, and its lowest during a surge. Each is NaN if within limits.
        loading: By position in `Feeder.branches`, the highest loading as a multiple of the branch's rating.
        grid_mva: By a grid's segment, the most power that the grid gives.
    """

    vm_pu: dict[int, tuple[float, float, float]] = field(default_factory=dict)
    loading: dict[int, float] = field(default_factory=dict)
    grid_mva: dict[int, float] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.vm_pu) + len(self.loading) + len(self.grid_mva)

    def widen_limits(self, limits_pu: np.ndarray) -> np.ndarray:
        """Return a copy of the buses' voltage limits (buses, 2), widened to the voltages that the return causes."""
        widened = limits_pu.copy()
        for bus, (lowest, highest, lowest_in_surge) in self.vm_pu.items():
            lower_limit, upper_limit = limits_pu[bus]
            widened[bus] = np.nanmin([lower_limit, lowest, lowest_in_surge]), np.nanmax([upper_limit, highest])
        return widened


class GridPickup(NamedTuple):
    """One entry of the timetable: the grid begins to supply a segment.

    A segment that was first supplied through a tie has a second pickup, which gives it back its normal supply.

    Attributes:
        minute: When it happens, counted from the outage's start.
        segment: The segment that is supplied.
        link: The link that closes for it. It is None for the grid's own segment.
        opens: In a second pickup, the tie that opens. Otherwise None.
    """

    minute: float
    segment: int
    link: int | None = None
    opens: int | None = None


@dataclass(frozen=True, eq=False)
class Timetable:
    """The grid's return in one scenario. It is the same with and without new equipment.

    Attributes:
        pickups: The pickups of segments, in their order.
        segment_min: When each segment is on the grid. It is infinite for one that never is.
        load_min: The same for each load.
        end_min: The minute until which what never comes back counts as dark.
    """

    pickups: tuple[GridPickup, ...]
    segment_min: np.ndarray
    load_min: np.ndarray
    end_min: float

    def dark_until(self, minutes: np.ndarray) -> np.ndarray:
        """Return `segment_min` or `load_min`, whichever is passed, with `end_min` in place of never."""
        return np.where(np.isfinite(minutes), minutes, self.end_min)

    def first_pickups(self) -> dict[int, GridPickup]:
        """Return for each segment that the grid reaches the pickup in which it first does so."""
        return {pickup.segment: pickup for pickup in self.pickups if pickup.opens is None}
