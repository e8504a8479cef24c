"""The channels of a model, which are the quantities in which it counts power.

A power is a vector of six: P on phases a, b and c, and then Q. The exact model has these six as its channels. A model
of a balanced feeder has two, the totals of P and Q. The coarse model of an unbalanced feeder has four.

A rating is a circle in the plane of P and Q. The model takes an inscribed polygon for it, with one row for each facet.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.study.feeder import Branch
from pp_blackstart.study.study import Study

# From a power to its total P and total Q.
_TOTALS = np.kron(np.eye(2), np.ones(3))
_TOTAL_P = _TOTALS[0]


@dataclass(frozen=True, eq=False)
class Channels:
    """The quantities that balance in each segment, as linear combinations of P and Q on each phase.

    Attributes:
        matrix: From a power to its channels: (channels, 6).
        active: From the channels to the total active power: (channels,).
        facets: A power is within a rating if `facets @ channels` is at most the rating of a phase: (facets, channels).
        facet_phase: The phase that each facet limits. It is empty where some facets limit the sum of the phases.
        span: The most that each channel can be, as a multiple of the rating of a phase: (channels,).
    """

    matrix: np.ndarray
    active: np.ndarray
    facets: np.ndarray
    facet_phase: tuple[int, ...]
    span: np.ndarray

    @property
    def indices(self) -> range:
        """The numbers of the channels."""
        return range(len(self.matrix))

    @cached_property
    def to_phases(self) -> np.ndarray:
        """The matrix from an exact model's channels back to P and Q on each phase: (6, channels)."""
        return self.matrix.T / self.span

    def facet_mva(self, branch: Branch) -> np.ndarray:
        """Return the branch's rating for each facet. Without `facet_phase`, each gets that of the strongest phase."""
        if self.facet_phase:
            return branch.phase_rating_mva[list(self.facet_phase)]
        return np.full(len(self.facets), branch.phase_rating_mva.max())


def channels_of(study: Study, *, exact: bool, one_phase: bool) -> Channels:
    """Return the channels of a model.

    A coarse model keeps three facets of each rating: the one that faces the feeder's total load, and its neighbours.
    """
    polygon = polygon_facets()
    total_load = sum((load.power for load in study.feeder.loads), np.zeros(6))
    facing = int(np.argmax(polygon @ _TOTALS @ total_load))
    before, after = facing - 1, (facing + 1) % len(polygon)
    if one_phase:
        return _balanced_channels(polygon if exact else polygon[[before, facing, after]])
    if exact:
        return _phase_channels(polygon)
    return _coarse_channels(polygon[facing], polygon[[before, after]])


def _balanced_channels(polygon: np.ndarray) -> Channels:
    """Return total P and total Q, of which each phase carries a third."""
    return Channels(
        matrix=_TOTALS,
        active=np.array([1.0, 0]),
        facets=polygon / 3,
        facet_phase=(0,) * len(polygon),
        span=np.full(2, 3.0),
    )


def _phase_channels(polygon: np.ndarray) -> Channels:
    """Return P and Q on each phase, with the whole polygon on each."""
    return Channels(
        matrix=np.eye(6),
        active=_TOTAL_P,
        facets=np.vstack([np.kron(polygon, np.eye(3)[phase]) for phase in range(3)]),
        facet_phase=tuple(phase for phase in range(3) for _ in polygon),
        span=np.ones(6),
    )


def _coarse_channels(facing: np.ndarray, neighbours: np.ndarray) -> Channels:
    """Return each phase's power across the facet that is `facing` the load, and then total P.

    That facet applies to each phase, and its two `neighbours` to the mean of the phases.
    """
    matrix = np.vstack([np.kron(facing, np.eye(3)), _TOTAL_P])
    on_each_phase = np.eye(4)[:3]
    on_the_mean = np.kron(neighbours, np.ones(3) / 3) @ np.linalg.pinv(matrix)
    return Channels(
        matrix=matrix,
        active=np.array([0.0, 0, 0, 1]),
        facets=np.vstack([on_each_phase, on_the_mean]),
        facet_phase=(),
        span=np.array([1.0, 1, 1, 3]),
    )
