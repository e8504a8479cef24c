"""The quantities in which the model counts power."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.study.feeder import Branch
from pp_blackstart.study.study import Study

_TOTALS = np.kron(np.eye(2), np.ones(3))


@dataclass(frozen=True, eq=False)
class Channels:
    """The quantities that balance in each segment, as linear combinations of P and Q on each phase.

    `active` gives total active power from them. For a rating r of each phase, every row f of `facets`
    obeys f . channels <= r, where `facet_phase` names the row's phase, and channel c stays within `span[c]` r.
    """

    matrix: np.ndarray
    active: np.ndarray
    facets: np.ndarray
    facet_phase: tuple[int, ...]
    span: np.ndarray

    @cached_property
    def spread(self) -> np.ndarray:
        """From exact channels back to P and Q on each phase."""
        return self.matrix.T / self.span

    def facet_mva(self, branch: Branch) -> np.ndarray:
        """The branch's rating for each facet. One that is for no single phase gets the largest."""
        own = branch.phase_rating_mva
        return own[list(self.facet_phase)] if self.facet_phase else np.full(len(self.facets), own.max())


def channels_of(study: Study, *, exact: bool, one_phase: bool) -> Channels:
    """Unless they are `exact`, a rating has only the facets that face the load."""
    polygon = polygon_facets()
    total = sum((load.power for load in study.feeder.loads), np.zeros(6))
    facing = int(np.argmax(polygon @ _TOTALS @ total))
    kept = polygon if exact else polygon.take([facing - 1, facing, facing + 1], axis=0, mode="wrap")
    if one_phase:
        return Channels(_TOTALS, np.array([1.0, 0]), kept / 3, (0,) * len(kept), np.full(2, 3.0))
    if exact:
        facets = np.vstack([np.kron(kept, np.eye(3)[phase]) for phase in range(3)])
        phases = tuple(phase for phase in range(3) for _ in kept)
        return Channels(np.eye(6), _TOTALS[0], facets, phases, np.ones(6))
    # Each phase's power across the facet that faces the load, and then total active power.
    # That facet applies to each phase, and its two neighbours to the sum of the phases.
    matrix = np.vstack([np.kron(polygon[facing], np.eye(3)), _TOTALS[0]])
    neighbours = np.kron(polygon[[facing - 1, (facing + 1) % len(polygon)]], np.ones(3) / 3)
    facets = np.vstack([np.eye(4)[:3], neighbours @ np.linalg.pinv(matrix)])
    return Channels(matrix, np.array([0.0, 0, 0, 1]), facets, (), np.array([1.0, 1, 1, 3]))
