"""The voltage limits and ratings that hold in each step, and on the grid as far as the plan reports them broken."""

import numpy as np

from pp_blackstart.study.feeder import Branch
from pp_blackstart.study.limits.element_limits import SURGE_ALLOWANCE, emergency_rating, voltage_limits
from pp_blackstart.validation.rules.context import Audit

_SECTOR = 2 * np.pi / 16


def rating_needed(power: np.ndarray) -> np.ndarray:
    """In each step, the rating of a phase whose inscribed 16-gon holds the complex power of every phase."""
    return (np.abs(power) * np.cos(np.angle(power) % _SECTOR - _SECTOR / 2) / np.cos(_SECTOR / 2)).max(axis=0)


class AuditedLimits:
    """`tied` says which segments the grid supplies in each step."""

    def __init__(self, audit: Audit, tied: np.ndarray, surge_mva: np.ndarray) -> None:
        self._audit, self._tied, self._surge_mva = audit, tied[audit.feeder.bus_segments], surge_mva
        self._reported = {audit.feeder.branches[k]: share for k, share in audit.breaches.loading.items()}
        self.usual_pu = voltage_limits(audit.feeder, audit.settings)

    def voltages(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest, each as (buses, 1, steps)."""
        on_grid = self._audit.breaches.widen_limits(self.usual_pu)
        least, most = np.where(self._tied, on_grid.T[:, :, None], self.usual_pu.T[:, :, None])
        return least[:, None], most[:, None]

    def check_rating(self, branch: Branch, power: np.ndarray) -> None:
        audit, share = self._audit, power / branch.phase_rating_mva[:, None]
        if np.abs(share).max() * 1.02 <= 1:
            return
        emergency = emergency_rating(branch, audit.feeder, audit.settings)
        allowed = np.minimum(emergency, 1 + SURGE_ALLOWANCE * self._surge_mva / branch.phase_rating_mva.min())
        allowed = allowed * np.where(self._tied[branch.ends[1]], self._reported.get(branch, 1), 1)
        needed = rating_needed(share)
        holds = needed <= allowed + audit.tolerance_mw / branch.phase_rating_mva.min()
        message = "A phase needs {:.6g} % of its rating, and may have {:.6g}"
        audit.require("line_rating", holds, (branch.table, branch.index), message, 100 * needed, 100 * allowed)
