"""How much each voltage and rating may be in each step of a course, for some of the buses and branches."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pp_blackstart.study.solution.schedule import Reserves
from pp_blackstart.study.study import Study

# A reserve this small on a rating is within what AC tolerates.
_NEGLIGIBLE_SHARE = 0.002


class LimitKind(IntEnum):
    """A branch may pass its `LASTING` rating during a surge, as far as its `EMERGENCY` rating."""

    HIGH = 0
    LOW = 1
    EMERGENCY = 2
    LASTING = 3


@dataclass(frozen=True, eq=False)
class Monitored:
    """Both are sorted. Numbers beyond the feeder's branches stand for each segment's grid."""

    buses: np.ndarray
    branches: np.ndarray
    n_phases: int

    def with_limits(self, limits: np.ndarray) -> "Monitored":
        """Itself, if it has the elements of these limits already."""
        is_branch = limits[:, 0] >= LimitKind.EMERGENCY
        buses, branches = np.union1d(self.buses, limits[~is_branch, 1]), np.union1d(self.branches, limits[is_branch, 1])
        same = len(buses) + len(branches) == len(self.buses) + len(self.branches)
        return self if same else Monitored(buses, branches, self.n_phases)

    def elements(self, kind: int) -> np.ndarray:
        return self.branches if kind >= LimitKind.EMERGENCY else self.buses


class LimitValues:
    """`of` has each kind's upper limit by element, phase and step. Voltages are squared, and low ones negative.

    By the rules, one MVA of surge adds `per_surge` to a lasting rating.
    """

    def __init__(self, study: Study, view: Monitored, live: np.ndarray, reserves: Reserves) -> None:
        self.view, feeder, allowance, buses = view, study.feeder, study.overload_allowance, view.buses
        homes, grids, phases = feeder.bus_segments[buses], study.topology.grid_segments, slice(view.n_phases)
        low, high = allowance.usual_pu[buses].T[:, :, None, None]
        high, low = (high - reserves.high_pu[buses, phases]) ** 2, (low + reserves.low_pu[buses, phases]) ** 2
        counts = feeder.has_phase[buses, phases, None] & live[homes, None]
        counts[np.isin(buses, [feeder.segments[m].buses[0] for m in grids])] = False
        self.of = [np.where(counts, own, np.inf) for own in (high, -low)]

        branches = view.branches[view.branches < len(feeder.branches)]
        lasting = 1 - (reserves.loading[branches] - _NEGLIGIBLE_SHARE).clip(min=0)
        ratings = study.topology.phase_ratings_mva[branches, phases]
        rated = lasting[:, None] * ratings[:, :, None]
        self.per_surge = allowance.overload_per_surge_mva[branches, None] * ratings.clip(max=1e12)
        at_grids = np.full((len(feeder.segments), *rated.shape[1:]), np.inf)
        at_grids[grids] = ((study.settings.grid_mva or np.inf) - reserves.mva[grids, None]) / 3
        at_grids = at_grids[view.branches[len(branches) :] - len(feeder.branches)]
        self.of += [np.vstack([rated * allowance.emergency_factors[branches, None, None], at_grids]), rated]

    def cells(self, kind: int, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where limits of this kind are in its array."""
        return np.searchsorted(self.view.elements(kind), limits[:, 1]), limits[:, 2], limits[:, 3]
