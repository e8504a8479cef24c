"""A small phase-domain power flow, fast enough to replay a plan many times within a search.

It iterates on the nodal admittance matrix. Phasors leave out the transformers' shift of the positive sequence.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from pp_blackstart.physics.flow import PHASORS
from pp_blackstart.physics.sequences import transposed_impedance
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.power_flow.ac_case import AcCase, AcFlow, BusPowers, is_plausible
from pp_blackstart.study.power_flow.branch_arrays import BranchArrays
from pp_blackstart.support.factors import LruCache, factorize

_MOST_ITERATIONS = 200
_KEPT_BUSES, _LEAST_BUSES = 6000, 50
_RUNAWAY = 5.0
_TOLERANCE_PU = 1e-8
# Impedances of very different sizes leave a round-off error above that. An iteration that stalls below this is done.
_ROUND_OFF_PU = 1e-5
# A branch without impedance gets one that drops this much voltage under all the feeder's flows.
_LEAST_DROP_PU = 1e-7


class _Network(NamedTuple):
    """`factors` are for the free `nodes`. `currents` gives those of the `members` that conduct from their voltages."""

    matrix: sparse.csr_array
    nodes: np.ndarray
    factors: SuperLU | None
    members: np.ndarray
    currents: np.ndarray


class NodalSolver:
    """With `transpose`, each line is made symmetric, as `runpp_3ph` sees it.

    `one_phase` is for a balanced feeder with balanced sources, on which phase a stands for all.
    """

    def __init__(
        self, feeder: Feeder, *, transpose: bool = False, one_phase: bool = False, tolerance_pu: float = _TOLERANCE_PU
    ) -> None:
        self.feeder, self._powers, self._tolerance_pu = feeder, BusPowers(feeder), tolerance_pu
        self._members = members = BranchArrays(feeder)
        self._nodes, present = (3 * members.ends[:, :, None] + range(3)).reshape(-1, 6), members.has_phase
        z_pu = (
            np.array([transposed_impedance(m.z_pu, m.phases) for m in members.members]) if transpose else members.z_pu
        )
        padding = np.eye(3) * np.where(present, _LEAST_DROP_PU / feeder.size_mva, 1)[:, None]
        self._series = np.linalg.inv(z_pu + padding) * present[:, None] * present[:, :, None]
        self._width, self._kept = 1 if one_phase else 3, LruCache[_Network](_KEPT_BUSES)

    def _network(self, case: AcCase) -> _Network:
        size = _LEAST_BUSES + int(case.live[self.feeder.bus_segments].sum())
        return self._kept.get(_matrix_key(case), lambda: self._factorized(case), size)

    def _factorized(self, case: AcCase) -> _Network:
        members = np.flatnonzero(self._members.conducting(case))
        ideal, shunts = self._members.turns_matrices(case)[members], self._members.shunt_mva(case).conj().ravel()
        across = np.concatenate([ideal, np.broadcast_to(-np.eye(3), ideal.shape)], axis=2)
        currents = self._series[members] @ across
        blocks = across.conj().transpose(0, 2, 1) @ currents
        k, i, j = np.nonzero(blocks)
        each = np.arange(len(shunts))
        cells = np.append(self._nodes[members[k], i], each), np.append(self._nodes[members[k], j], each)
        matrix = sparse.csr_array((np.append(blocks[k, i, j], shunts), cells), shape=(len(shunts),) * 2)
        if self._width == 1:
            matrix = matrix[::3] @ sparse.csr_array((np.tile(PHASORS, len(each) // 3), (each, each // 3)))
        free = case.live_phases(self.feeder)[:, : self._width]
        free[list(case.slacks)] = False
        nodes = np.flatnonzero(free)
        return _Network(matrix, nodes, factorize(matrix[nodes][:, nodes]) if len(nodes) else None, members, currents)

    def solve(self, case: AcCase) -> AcFlow | None:
        """None if the iteration does not settle."""
        return self._solve_alike([case])[0]

    def solve_all(self, cases: Sequence[AcCase]) -> list[AcFlow | None]:
        """Each that differs is solved once, and those that have the same matrix are iterated together."""
        keys = [(_matrix_key(case), _powers_key(case)) for case in cases]
        alike, flows = defaultdict[object, dict[object, AcCase]](dict), dict[object, AcFlow | None]()
        for key, case in zip(keys, cases, strict=True):
            alike[key[0]][key] = case
        for own in alike.values():
            flows |= dict(zip(own, self._solve_alike(list(own.values())), strict=True))
        return [flows[key] for key in keys]

    def _solve_alike(self, cases: Sequence[AcCase]) -> list[AcFlow | None]:
        try:
            network = self._network(cases[0])
        except RuntimeError:
            return [None] * len(cases)
        matrix, nodes, factors = network[:3]
        wye, delta = np.array([self._powers.at(case)[..., : self._width] for case in cases]).conj().swapaxes(0, 1)
        held, phasors, in_delta = np.zeros(wye.shape, complex), PHASORS[: self._width], self._width > 1 and delta.any()
        wye = wye if in_delta else wye + delta
        for own, case in zip(held, cases, strict=True):
            own[list(case.slacks)] = np.outer(list(case.slacks.values()), phasors)
        voltage = np.where(held == 0, phasors, held)
        flat = voltage.reshape(len(cases), -1)

        def leaving(voltages: np.ndarray) -> np.ndarray:
            return (matrix @ voltages.reshape(len(cases), -1).T).T

        def drawn(which: np.ndarray | slice) -> np.ndarray:
            own = voltage[which]
            currents = wye[which] / own.conj()
            if in_delta:
                between = delta[which] / (own - own[..., [1, 2, 0]]).conj()
                currents += between - between[..., [2, 0, 1]]
            return currents.reshape(len(own), -1)

        from_slacks, (change, least) = -leaving(held)[:, nodes], np.full((2, len(cases)), np.inf)
        settled, going = np.full(len(cases), factors is None), np.arange(len(cases))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                if factors is None or not len(going):
                    break
                new = factors.solve((from_slacks[going] - drawn(going)[:, nodes]).T).T
                earlier, now = change[going], np.abs(new - flat[going[:, None], nodes]).max(axis=1)
                flat[going[:, None], nodes], change[going], least[going] = new, now, np.minimum(least[going], now)
                settled[going] = ~(now > self._tolerance_pu) | ((earlier <= now) & (now < _ROUND_OFF_PU))
                # Beyond the point of collapse, the changes shrink for a while and then grow.
                bearable = np.maximum(_RUNAWAY * least[going], _ROUND_OFF_PU * _RUNAWAY**3)
                going = going[~settled[going] & (now <= bearable)]
            supplied = voltage * (leaving(voltage) + drawn(slice(None))).conj().reshape(voltage.shape)
            solved = zip(cases, voltage * (PHASORS if self._width == 1 else 1), supplied * np.ones(3), strict=True)
            return [self._flow(network, *own) if ok else None for own, ok in zip(solved, settled, strict=True)]

    def _flow(self, network: _Network, case: AcCase, voltage: np.ndarray, supplied: np.ndarray) -> AcFlow | None:
        series = np.zeros((len(self._nodes), 3), complex)
        series[network.members] = np.einsum(
            "kij,kj->ki", network.currents, voltage.ravel()[self._nodes[network.members]]
        )
        loading = self._members.loading(case, voltage, series)
        voltage[~case.live_phases(self.feeder)] = np.nan
        flow = AcFlow(voltage, loading, {bus: supplied[bus] for bus in case.slacks})
        return flow if is_plausible(self.feeder, case, flow) else None


def _powers_key(case: AcCase) -> tuple[bytes, ...]:
    """Round-off does not count."""
    outputs = [np.append(bus, power) for bus, power in case.outputs.values()]
    arrays = (case.load_multipliers, case.follower_multipliers, np.array(list(case.slacks.values())), *outputs)
    return tuple((own.round(12) + 0.0).tobytes() for own in arrays)


def _matrix_key(case: AcCase) -> tuple[object, ...]:
    return case.live.tobytes(), case.closed.tobytes(), case.tap_pos.tobytes(), tuple(case.slacks)
