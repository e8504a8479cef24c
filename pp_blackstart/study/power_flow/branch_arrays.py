"""The feeder's branches one by one, parallel ones apart, as arrays for a power flow."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.study.feeder import Feeder, Injection
from pp_blackstart.study.power_flow.ac_case import Case, turns


class Members:
    """The first axis of each array is the member. `owner` is the position of its branch in the feeder."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder, self.branches = feeder, [member for branch in feeder.branches for member in branch.members]
        self.owner = np.array([k for k, branch in enumerate(feeder.branches) for _ in branch.members], int)
        self.ends = np.array([member.ends for member in self.branches], int).reshape(-1, 2)
        self.present = np.array([member.present for member in self.branches], bool).reshape(-1, 3)
        self.z_pu = np.array([member.z_pu for member in self.branches], complex).reshape(-1, 3, 3)
        self._ratings = np.array([member.rating for member in self.branches]).reshape(-1, 2, 3)
        self._shunt_mva = np.array([m.shunt_mva for m in self.branches]).reshape(-1, 2, 1) * self.present[:, None]
        self._turns = np.array([turns(member, member.ratio) for member in self.branches]).reshape(-1, 3, 3)
        self._position = {member: k for k, member in enumerate(self.branches)}
        self._standing = self._by_bus(feeder.standing)

    def conducting(self, case: Case) -> np.ndarray:
        return case.conducting(self.feeder)[self.owner]

    def turns(self, case: Case) -> np.ndarray:
        """Each ideal transformer at this step's taps."""
        ideal = self._turns.copy()
        for member, ratio in case.ratios(self.feeder).items():
            if member in self._position:
                ideal[self._position[member]] = turns(member, ratio)
        return ideal

    def shunt_mva(self, case: Case) -> np.ndarray:
        """What each phase of each bus draws to earth at nominal voltage."""
        total, conducting = self._standing + self._by_bus(case.half_open(self.feeder)), self.conducting(case)
        np.add.at(total, self.ends[conducting], self._shunt_mva[conducting])
        return total * case.present(self.feeder)

    def _by_bus(self, shunts: Sequence[Injection]) -> np.ndarray:
        total = np.zeros((len(self.feeder.buses), 3), complex)
        for shunt in shunts:
            total[shunt.bus] += shunt.power[:3] + 1j * shunt.power[3:]
        return total

    def loading(self, case: Case, voltage: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Each of the feeder's branches at its fullest end, from the currents in the members' series impedances."""
        own, currents = np.flatnonzero(self.conducting(case)), np.zeros((len(self.owner), 2, 3))
        ideal, series = self.turns(case)[own], series[own]
        at_ends = np.nan_to_num(voltage[self.ends[own]]) * self.present[own, None]
        behind = at_ends[:, 1] + np.einsum("kij,kj->ki", self.z_pu[own], series)
        # The phasors may or may not include a transformer's shift.
        shift = np.angle((behind * np.einsum("kij,kj->ki", ideal, at_ends[:, 0]).conj()).sum(axis=1, keepdims=True))
        entering = np.einsum("kji,kj->ki", ideal.conj(), series) * np.exp(-1j * shift)
        currents[own] = np.abs(np.stack([entering, -series], axis=1) + self._shunt_mva[own].conj() * at_ends)
        return self.by_branch(case, currents)

    def by_branch(self, case: Case, currents: np.ndarray) -> np.ndarray:
        """The largest share of a rating, from the members' currents at each end on each phase."""
        loading, own = np.zeros(len(self.feeder.branches)), np.flatnonzero(self.conducting(case))
        shares = np.where(self.present[own, None], currents[own] / self._ratings[own], 0)
        np.maximum.at(loading, self.owner[own], shares.reshape(-1, 6).max(axis=1))
        return loading
