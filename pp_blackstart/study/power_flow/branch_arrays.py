"""The feeder's branches as arrays for an AC power flow."""

from collections.abc import Sequence

import numpy as np

from pp_blackstart.study.feeder import Feeder, Injection
from pp_blackstart.study.power_flow.ac_case import AcCase, complex_by_phase, turns_matrix


class BranchArrays:
    """The data of all members, stacked along the first axis.

    A member is a branch as it is in the net. So parallel branches, which the feeder merges into one, are apart here.

    Attributes:
        members: The members.
        feeder_branches: For each, the position in `Feeder.branches` of the branch that it belongs to.
        ends: Their buses: (members, 2).
        has_phase: Whether they have each phase: (members, 3).
        z_pu: Their series impedances: (members, 3, 3).
    """

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.members = members = [member for branch in feeder.branches for member in branch.members]
        self.feeder_branches = np.array([k for k, branch in enumerate(feeder.branches) for _ in branch.members], int)
        # The reshaping gives the arrays their axes even if there are no members.
        self.ends = np.array([member.ends for member in members], int).reshape(-1, 2)
        self.has_phase = np.array([member.has_phase for member in members], bool).reshape(-1, 3)
        self.z_pu = np.array([member.z_pu for member in members], complex).reshape(-1, 3, 3)
        self._ratings_mva = np.array([member.rating_mva for member in members]).reshape(-1, 2, 3)
        shunt_at_ends = np.array([member.shunt_mva for member in members]).reshape(-1, 2, 1)
        self._shunt_mva = shunt_at_ends * self.has_phase[:, None]
        self._turns_in_net = np.array([turns_matrix(member, member.ratio) for member in members]).reshape(-1, 3, 3)
        self._position = {member: k for k, member in enumerate(members)}
        self._fixed_shunt_mva = self._sum_by_bus(feeder.fixed_shunts)

    def conducting(self, case: AcCase) -> np.ndarray:
        """Return whether each member is live and closed."""
        return case.conducting(self.feeder)[self.feeder_branches]

    def turns_matrices(self, case: AcCase) -> np.ndarray:
        """Return the matrix of each member's ideal transformer at this step's taps: (members, 3, 3)."""
        turns = self._turns_in_net.copy()
        for branch, ratio in case.ratios(self.feeder).items():
            # A merged branch has a ratio too, but is no member.
            if branch in self._position:
                turns[self._position[branch]] = turns_matrix(branch, ratio)
        return turns

    def shunt_mva(self, case: AcCase) -> np.ndarray:
        """Return the complex power that each live phase draws to earth at nominal voltage: (buses, 3)."""
        total = self._fixed_shunt_mva + self._sum_by_bus(case.open_link_shunts(self.feeder))
        conducting = self.conducting(case)
        np.add.at(total, self.ends[conducting], self._shunt_mva[conducting])
        return total * case.live_phases(self.feeder)

    def _sum_by_bus(self, shunts: Sequence[Injection]) -> np.ndarray:
        total = np.zeros((len(self.feeder.buses), 3), complex)
        for shunt in shunts:
            total[shunt.bus] += complex_by_phase(shunt.power)
        return total

    def loading(self, case: AcCase, voltage: np.ndarray, series_currents: np.ndarray) -> np.ndarray:
        """Return the loading of each of `Feeder.branches`, from the solution of a power flow.

        `voltage` has the phasors (buses, 3), and `series_currents` the currents in the members' series impedances
        toward their second end (members, 3).
        """
        conducting = np.flatnonzero(self.conducting(case))
        turns, series = self.turns_matrices(case)[conducting], series_currents[conducting]
        at_ends = np.nan_to_num(voltage[self.ends[conducting]]) * self.has_phase[conducting, None]

        # The phasors may or may not include a transformer's shift. So it is measured, as the angle between the voltage
        # behind the ideal transformer as seen from the second end and as seen from the first.
        from_second = at_ends[:, 1] + np.einsum("kij,kj->ki", self.z_pu[conducting], series)
        from_first = np.einsum("kij,kj->ki", turns, at_ends[:, 0])
        shift = np.angle((from_second * from_first.conj()).sum(axis=1, keepdims=True))

        into_first = np.einsum("kji,kj->ki", turns.conj(), series) * np.exp(-1j * shift)
        into_shunts = self._shunt_mva[conducting].conj() * at_ends
        currents = np.zeros((len(self.members), 2, 3))
        currents[conducting] = np.abs(np.stack([into_first, -series], axis=1) + into_shunts)
        return self.loading_from_currents(case, currents)

    def loading_from_currents(self, case: AcCase, currents: np.ndarray) -> np.ndarray:
        """Return for each of `Feeder.branches` the largest share of a rating, over its members, ends and phases.

        `currents` has the magnitudes as MVA at nominal voltage: (members, 2, 3).
        """
        conducting = np.flatnonzero(self.conducting(case))
        shares = np.where(self.has_phase[conducting, None], currents[conducting] / self._ratings_mva[conducting], 0)
        loading = np.zeros(len(self.feeder.branches))
        np.maximum.at(loading, self.feeder_branches[conducting], shares.reshape(-1, 6).max(axis=1))
        return loading
