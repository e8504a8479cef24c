"""The feeder's branches one by one, parallel ones apart, as arrays for a power flow."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.study.feeder import Feeder, Injection
from pp_blackstart.study.power_flow.ac_case import AcCase, turns_matrix


class BranchArrays:
    """The first axis of each array is the member. `owner` is the position of its branch in the feeder."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder, self.members = feeder, [member for branch in feeder.branches for member in branch.members]
        self.feeder_branches = np.array([k for k, branch in enumerate(feeder.branches) for _ in branch.members], int)
        self.ends = np.array([member.ends for member in self.members], int).reshape(-1, 2)
        self.has_phase = np.array([member.has_phase for member in self.members], bool).reshape(-1, 3)
        self.z_pu = np.array([member.z_pu for member in self.members], complex).reshape(-1, 3, 3)
        self._ratings = np.array([member.rating_mva for member in self.members]).reshape(-1, 2, 3)
        self._shunt_mva = np.array([m.shunt_mva for m in self.members]).reshape(-1, 2, 1) * self.has_phase[:, None]
        self._turns = np.array([turns_matrix(member, member.ratio) for member in self.members]).reshape(-1, 3, 3)
        self._position = {member: k for k, member in enumerate(self.members)}
        self._standing = self._by_bus(feeder.fixed_shunts)

    def conducting(self, case: AcCase) -> np.ndarray:
        return case.conducting(self.feeder)[self.feeder_branches]

    def turns_matrices(self, case: AcCase) -> np.ndarray:
        """Each ideal transformer at this step's taps."""
        ideal = self._turns.copy()
        for member, ratio in case.ratios(self.feeder).items():
            if member in self._position:
                ideal[self._position[member]] = turns_matrix(member, ratio)
        return ideal

    def shunt_mva(self, case: AcCase) -> np.ndarray:
        """What each phase of each bus draws to earth at nominal voltage."""
        total, conducting = self._standing + self._by_bus(case.open_link_shunts(self.feeder)), self.conducting(case)
        np.add.at(total, self.ends[conducting], self._shunt_mva[conducting])
        return total * case.live_phases(self.feeder)

    def _by_bus(self, shunts: Sequence[Injection]) -> np.ndarray:
        total = np.zeros((len(self.feeder.buses), 3), complex)
        for shunt in shunts:
            total[shunt.bus] += shunt.power[:3] + 1j * shunt.power[3:]
        return total

    def loading(self, case: AcCase, voltage: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Each of the feeder's branches at its fullest end, from the currents in the members' series impedances."""
        own, currents = np.flatnonzero(self.conducting(case)), np.zeros((len(self.feeder_branches), 2, 3))
        ideal, series = self.turns_matrices(case)[own], series[own]
        at_ends = np.nan_to_num(voltage[self.ends[own]]) * self.has_phase[own, None]
        behind = at_ends[:, 1] + np.einsum("kij,kj->ki", self.z_pu[own], series)
        # The phasors may or may not include a transformer's shift.
        shift = np.angle((behind * np.einsum("kij,kj->ki", ideal, at_ends[:, 0]).conj()).sum(axis=1, keepdims=True))
        entering = np.einsum("kji,kj->ki", ideal.conj(), series) * np.exp(-1j * shift)
        currents[own] = np.abs(np.stack([entering, -series], axis=1) + self._shunt_mva[own].conj() * at_ends)
        return self.loading_from_currents(case, currents)

    def loading_from_currents(self, case: AcCase, currents: np.ndarray) -> np.ndarray:
        """The largest share of a rating, from the members' currents at each end on each phase."""
        loading, own = np.zeros(len(self.feeder.branches)), np.flatnonzero(self.conducting(case))
        shares = np.where(self.has_phase[own, None], currents[own] / self._ratings[own], 0)
        np.maximum.at(loading, self.feeder_branches[own], shares.reshape(-1, 6).max(axis=1))
        return loading
