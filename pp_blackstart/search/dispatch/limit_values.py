"""The network's limits on voltages and ratings: how one is identified, and what its value is in each step."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pp_blackstart.study.solution.schedule import Reserves
from pp_blackstart.study.study import Study

# This share of a rating needs no reserve, since the AC check tolerates it.
_TOLERATED_OVERLOAD = 0.002
# This stands in for an infinite rating where it is multiplied by a surge, which may be zero.
_HUGE_MVA = 1e12


class LimitKind(IntEnum):
    """The kinds of limit: on a bus's voltage from above and from below, and two on a branch's power.

    During a surge, a branch may exceed its `LASTING` rating as far as its `EMERGENCY` rating.
    """

    HIGH = 0
    LOW = 1
    EMERGENCY = 2
    LASTING = 3

    @property
    def is_rating(self) -> bool:
        """Whether it concerns a branch, and not a bus."""
        return self in _BRANCH_KINDS


_BRANCH_KINDS = (LimitKind.EMERGENCY, LimitKind.LASTING)
_IS_BRANCH_KIND = np.array([kind.is_rating for kind in LimitKind])


@dataclass(frozen=True, eq=False)
class LimitList:
    """Some limits of the network, each of which is or can become one row of the program.

    Attributes:
        table: Five integers for each limit, which the properties name.
    """

    table: np.ndarray

    @staticmethod
    def of(kind: LimitKind, element: np.ndarray, phase: np.ndarray, step: np.ndarray, facet: np.ndarray) -> "LimitList":
        """Return limits of one kind."""
        return LimitList(np.column_stack([np.full(len(step), int(kind)), element, phase, step, facet]))

    @staticmethod
    def joined(lists: list["LimitList"]) -> "LimitList":
        """Return the limits of all these lists, in their order."""
        return LimitList(np.vstack([limits.table for limits in lists]))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: np.ndarray) -> "LimitList":
        return LimitList(self.table[index])

    @property
    def kind(self) -> np.ndarray:
        """The `LimitKind` of each."""
        return self.table[:, 0]

    @property
    def element(self) -> np.ndarray:
        """The bus or the branch of each, numbered as in `Monitored`."""
        return self.table[:, 1]

    @property
    def phase(self) -> np.ndarray:
        """The phase of each, from 0 to 2."""
        return self.table[:, 2]

    @property
    def step(self) -> np.ndarray:
        """The step in which each applies."""
        return self.table[:, 3]

    @property
    def facet(self) -> np.ndarray:
        """For a rating, the side of the polygon that stands for its circle. For a voltage it is 0."""
        return self.table[:, 4]

    @property
    def is_rating(self) -> np.ndarray:
        """Whether each concerns a branch, and not a bus."""
        return _IS_BRANCH_KIND[self.kind]

    def without(self, other: "LimitList") -> "LimitList":
        """Return those that are not in the other list."""
        known = {limit.tobytes() for limit in other.table}
        return self[np.array([limit.tobytes() not in known for limit in self.table], bool)]


NO_LIMITS = LimitList(np.zeros((0, 5), int))


@dataclass(frozen=True, eq=False)
class Monitored:
    """A set of buses and branches whose voltages and flows are worked out.

    Attributes:
        buses: The buses, sorted.
        branches: The branches, sorted. The number len(feeder.branches) + m stands for the infeed of segment m's grid.
        n_phases: 3, or 1 if phase a stands for all.
    """

    buses: np.ndarray
    branches: np.ndarray
    n_phases: int

    @property
    def n_elements(self) -> int:
        """The number of buses and branches together."""
        return len(self.buses) + len(self.branches)

    def including(self, limits: LimitList) -> "Monitored":
        """Return the set with the elements of these limits too. If none is new, it is this very object."""
        is_rating = limits.is_rating
        buses = np.union1d(self.buses, limits.element[~is_rating])
        branches = np.union1d(self.branches, limits.element[is_rating])
        larger = Monitored(buses, branches, self.n_phases)
        return self if larger.n_elements == self.n_elements else larger

    def elements(self, kind: LimitKind) -> np.ndarray:
        """Return the branches for a kind of rating, and the buses for a kind of voltage limit."""
        return self.branches if kind.is_rating else self.buses


class LimitValues:
    """The limits of some monitored elements, less their reserves.

    Attributes:
        upper: For each kind, the upper limits as (elements, phases, steps), and infinity where there is none. Ratings
            are in MVA. Voltages are squared per unit, and a `LOW` limit is one on the negative of that square. The
            grids' infeeds have no `LASTING` rating, so that array ends before them.
        lasting_per_surge: What one MVA of surge on the feeder adds to a lasting rating by the rules, as
            (branches, phases).
    """

    def __init__(self, study: Study, monitored: Monitored, live: np.ndarray, reserves: Reserves) -> None:
        self.monitored = monitored
        feeder, allowance, phases = study.feeder, study.overload_allowance, slice(monitored.n_phases)
        high, low = _voltage_limits(study, monitored, live, reserves)

        branches = monitored.branches[monitored.branches < len(feeder.branches)]
        ratings_mva = study.topology.phase_ratings_mva[branches, phases]
        usable_share = 1 - (reserves.loading[branches] - _TOLERATED_OVERLOAD).clip(min=0)
        lasting = usable_share[:, None] * ratings_mva[:, :, None]
        emergency = lasting * allowance.emergency_factors[branches, None, None]
        self.lasting_per_surge = allowance.overload_per_surge_mva[branches, None] * ratings_mva.clip(max=_HUGE_MVA)

        grids = study.topology.grid_segments
        infeeds = np.full((len(feeder.segments), *lasting.shape[1:]), np.inf)
        infeeds[grids] = ((study.settings.grid_mva or np.inf) - reserves.mva[grids, None]) / 3
        monitored_infeeds = monitored.branches[len(branches) :] - len(feeder.branches)
        self.upper = {
            LimitKind.HIGH: high,
            LimitKind.LOW: low,
            LimitKind.EMERGENCY: np.vstack([emergency, infeeds[monitored_infeeds]]),
            LimitKind.LASTING: lasting,
        }

    def positions(self, kind: LimitKind, limits: LimitList) -> np.ndarray:
        """Return where the elements of these limits, which are all of one kind, lie on the first axis of its array."""
        return np.searchsorted(self.monitored.elements(kind), limits.element)


def _voltage_limits(
    study: Study, monitored: Monitored, live: np.ndarray, reserves: Reserves
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `HIGH` and the `LOW` limits. A dead bus, a missing phase and a grid's own bus have none."""
    feeder, buses, phases = study.feeder, monitored.buses, slice(monitored.n_phases)
    low_pu, high_pu = study.voltage_limits[buses].T[:, :, None, None]
    high = (high_pu - reserves.high_pu[buses, phases]) ** 2
    low = (low_pu + reserves.low_pu[buses, phases]) ** 2
    has_limit = feeder.has_phase[buses, phases, None] & live[feeder.bus_segments[buses], None]
    grid_buses = [feeder.segments[segment].buses[0] for segment in study.topology.grid_segments]
    has_limit[np.isin(buses, grid_buses)] = False
    return np.where(has_limit, high, np.inf), np.where(has_limit, -low, np.inf)
