"""A small phase-domain power flow, fast enough to replay a plan many times within a search.

It iterates on the nodal admittance matrix. Phasors leave out the transformers' shift of the positive sequence.
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pp_blackstart.ac.case import BusPowers, Case, Flow, is_plausible
from pp_blackstart.ac.members import Members
from pp_blackstart.feeder.types import Feeder
from pp_blackstart.physics.flow import PHASORS
from pp_blackstart.physics.sequences import transposed

_MOST_ITERATIONS = 200
_RUNAWAY = 5.0
_TOLERANCE_PU = 1e-8
# Impedances of very different sizes leave a round-off error above that. An iteration that stalls below this is done.
_ROUND_OFF_PU = 1e-5
# A branch without impedance gets one that drops this much voltage under all the feeder's flows.
_LEAST_DROP_PU = 1e-7


class Nodal:
    """With `transpose`, each line is made symmetric, as `runpp_3ph` sees it."""

    def __init__(self, feeder: Feeder, *, transpose: bool = False) -> None:
        self.feeder, self._powers = feeder, BusPowers(feeder)
        self._members = members = Members(feeder)
        self._nodes, present = (3 * members.ends[:, :, None] + range(3)).reshape(-1, 6), members.present
        z_pu = np.array([transposed(m.z_pu, m.phases) for m in members.branches]) if transpose else members.z_pu
        padding = np.eye(3) * np.where(present, _LEAST_DROP_PU / feeder.size_mva, 1)[:, None]
        self._series = np.linalg.inv(z_pu + padding) * present[:, None] * present[:, :, None]
        self._latest: tuple[object, ...] = ()

    def _factorize(self, case: Case) -> None:
        """Consecutive steps mostly have the same matrix."""
        key = _matrix_key(case)
        if key == self._latest:
            return
        ideal, shunts = self._members.turns(case), self._members.shunt_mva(case).conj().ravel()
        across = np.concatenate([ideal, np.broadcast_to(-np.eye(3), ideal.shape)], axis=2)
        self._currents = self._members.conducting(case)[:, None, None] * self._series @ across
        blocks = across.conj().transpose(0, 2, 1) @ self._currents
        entries = (blocks.ravel(), (np.repeat(self._nodes, 6, axis=1).ravel(), np.tile(self._nodes, 6).ravel()))
        self._matrix = (sparse.coo_array(entries, shape=(len(shunts),) * 2) + sparse.diags_array(shunts)).tocsr()
        self._free = case.present(self.feeder)
        self._free[list(case.slacks)] = False
        free = self._free.ravel()
        self._latest = ()
        self._factors = splu(self._matrix[free][:, free].tocsc()) if free.any() else None
        self._latest = key

    def solve(self, case: Case) -> Flow | None:
        """None if the iteration does not settle."""
        return self._solve_alike([case])[0]

    def solve_all(self, cases: Sequence[Case]) -> list[Flow | None]:
        """Those in a row that have the same matrix are iterated together."""
        return [flow for _, alike in groupby(cases, _matrix_key) for flow in self._solve_alike(list(alike))]

    def _solve_alike(self, cases: Sequence[Case]) -> list[Flow | None]:
        try:
            self._factorize(cases[0])
        except RuntimeError:
            return [None] * len(cases)
        wye, delta = np.array([self._powers.at(case) for case in cases]).conj().swapaxes(0, 1)
        free, held, in_delta = self._free, np.zeros(wye.shape, complex), delta.any()
        for own, case in zip(held, cases, strict=True):
            own[list(case.slacks)] = np.outer(list(case.slacks.values()), PHASORS)
        voltage = np.where(held == 0, PHASORS, held)

        def leaving(voltages: np.ndarray) -> np.ndarray:
            return (self._matrix @ voltages.reshape(len(cases), -1).T).T.reshape(voltages.shape)

        def drawn(which: np.ndarray | slice) -> np.ndarray:
            own = voltage[which]
            if not in_delta:
                return wye[which] / own.conj()
            between = delta[which] / (own - own[..., [1, 2, 0]]).conj()
            return wye[which] / own.conj() + between - between[..., [2, 0, 1]]

        from_slacks, (change, least) = -leaving(held)[:, free], np.full((2, len(cases)), np.inf)
        settled, going = np.full(len(cases), self._factors is None), np.arange(len(cases) * bool(self._factors))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                if self._factors is None or not len(going):
                    break
                own, new = voltage[going], self._factors.solve((from_slacks[going] - drawn(going)[:, free]).T).T
                earlier, now = change[going], np.abs(new - own[:, free]).max(axis=1)
                own[:, free], change[going], least[going] = new, now, np.minimum(least[going], now)
                voltage[going] = own
                settled[going] = ~(now > _TOLERANCE_PU) | ((earlier <= now) & (now < _ROUND_OFF_PU))
                # Beyond the point of collapse, the changes shrink for a while and then grow.
                going = going[
                    ~settled[going] & (now <= np.maximum(_RUNAWAY * least[going], _ROUND_OFF_PU * _RUNAWAY**3))
                ]
            supplied = voltage * (leaving(voltage) + drawn(slice(None))).conj()
            flows = map(self._flow, cases, voltage, supplied)
            return [flow if ok else None for flow, ok in zip(flows, settled, strict=True)]

    def _flow(self, case: Case, voltage: np.ndarray, supplied: np.ndarray) -> Flow | None:
        series = (self._currents @ voltage.ravel()[self._nodes, None])[:, :, 0]
        loading = self._members.loading(case, voltage, series)
        voltage[~case.present(self.feeder)] = np.nan
        flow = Flow(voltage, loading, {bus: supplied[bus] for bus in case.slacks})
        return flow if is_plausible(self.feeder, case, flow) else None


def _matrix_key(case: Case) -> tuple[object, ...]:
    return case.live.tobytes(), case.closed.tobytes(), case.tap_pos.tobytes(), tuple(case.slacks)
