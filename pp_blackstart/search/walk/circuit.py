"""The linear power flow of one island, factorized once for all the loads that it may carry."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import SuperLU

from pp_blackstart.physics.flow import drop_matrix, transfer_matrix
from pp_blackstart.search.walk.items import Items, rows_of
from pp_blackstart.study.power_flow.segment_flow import branch_gain
from pp_blackstart.support.factors import LruCache, factorize

# A control answers for the voltages that follow it by this share or more, unless one further out does.
_FOLLOWS = 0.25
_KEPT_BUSES, _FACTORIZED_BUSES = 100_000, 12_000
# The changes of a source's output that leave its total active power as it is.
_KEEPING_P = linalg.null_space(np.array([[1.0, 1, 1, 0, 0, 0]]))


class Control(NamedTuple):
    """A regulator, or as number -1 the leading source's voltage. `response` is that of the whole state.

    A regulator adds a share of the squared voltage at its inlet, which is `weights` times the state at `inlet`.
    """

    regulator: int
    response: np.ndarray
    zone: np.ndarray
    inlet: np.ndarray
    inlet_weights: np.ndarray
    boost_range: tuple[float, float]


def _blocks(blocks: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    k, i, j = np.nonzero(blocks)
    height, width = blocks.shape[1:]
    cells = (height * rows[k] + i, width * columns[k] + j)
    return sparse.csr_array((blocks[k, i, j], cells), shape=(height * shape[0], width * shape[1]))


class Circuits:
    """The equations of the whole feeder, from which each island takes its own."""

    def __init__(self, parts: Items) -> None:
        self.items, self.feeder, branches = parts, parts.study.feeder, parts.study.feeder.branches
        first, second = np.array([branch.ends for branch in branches], int).reshape(-1, 2).T
        each, n, count = np.arange(len(branches)), len(self.feeder.buses), len(branches)
        taken = np.array([transfer_matrix(branch.shift_degree) for branch in branches]).reshape(-1, 6, 6)
        gains = np.array([branch_gain(branch) for branch in branches]).reshape(-1, 3, 3)
        drops = np.array([drop_matrix(branch.z_pu) for branch in branches]).reshape(-1, 3, 6)
        self.balance = _blocks(taken, first, each, (n, count))
        self.balance -= _blocks(np.broadcast_to(np.eye(6), taken.shape), second, each, (n, count))
        self.rise = _blocks(np.broadcast_to(np.eye(3), gains.shape), each, second, (count, n))
        self.rise -= _blocks(gains, each, first, (count, n))
        self.drop = _blocks(drops, each, each, (count, count))
        self.ratings = parts.study.topology.phase_ratings_mva
        self.regulated = [k for k, branch in enumerate(branches) for _ in branch.taps]
        self.cache_size = max(8, min(400, _KEPT_BUSES // n))
        self.factors = LruCache[list[SuperLU]](_FACTORIZED_BUSES)
        self.get = lru_cache(self.cache_size)(self._new)

    def _new(self, segments: tuple[int, ...], links: tuple[int, ...], sources: tuple[int, ...]) -> "IslandCircuit":
        return IslandCircuit(self, segments, links, sources)


class IslandCircuit:
    """A state is one vector: each branch's flow, each source's output, and each bus's squared voltages.

    `sources` are buses. The first leads: it supplies what is left. The others keep their total active power, and
    move the rest of their output as little as it takes to have one voltage on all phases.
    """

    def __init__(self, whole: Circuits, segments: Sequence[int], links: Sequence[int], sources: Sequence[int]) -> None:
        feeder, homes = whole.feeder, whole.items.study.topology.branch_segments
        self.segments, self.links = list(segments), list(links)
        self.buses = np.flatnonzero(np.isin(feeder.bus_segments, segments))
        inner = np.flatnonzero(np.isin(homes, segments))
        self.branches = np.concatenate([np.array(links, int), inner[inner >= len(feeder.links)]])
        self.present, self.ratings = feeder.has_phase[self.buses], whole.ratings[self.branches]
        self._outputs, n = 6 * len(self.branches), len(self.buses)
        self._voltages = self._outputs + 6 * len(sources)
        at = np.searchsorted(self.buses, sources)
        powers, flows, falls = rows_of(self.buses), rows_of(self.branches), rows_of(self.branches, 3)
        entering = _blocks(-np.eye(6)[None].repeat(len(at), 0), at, np.arange(len(at)), (n, len(at))).tocsc()
        held = _blocks(np.eye(3)[None], np.zeros(1, int), at, (1, n))
        self._kept, self._key = whole.factors, (tuple(segments), tuple(links), sources[0])
        self._matrices = (
            sparse.hstack([whole.balance[powers][:, flows], entering[:, :6]], format="csc"),
            sparse.vstack([whole.rise[falls][:, rows_of(self.buses, 3)], held], format="csc"),
        )
        self._drop, self.bus_power = whole.drop[falls][:, flows], whole.items.bus_power[powers]

        self._following, self._spread = np.zeros((self._voltages + 3 * n, 0)), np.zeros((2, 0), int)
        self._evening, self._sensitivities = np.zeros((0, 0)), dict[int, np.ndarray]()
        if len(sources) > 1:
            self._following = self.state_for(entering[:, 6:].toarray())
            self._following[self._outputs + 6 : self._voltages] = np.eye(6 * len(at) - 6)
            first = (self._voltages + 3 * at[1:]).repeat(2)
            self._spread = np.array([first + np.tile([1, 2], len(at) - 1), first])
            free = linalg.block_diag(*[_KEEPING_P] * (len(at) - 1))
            self._evening = free @ linalg.pinv(self.spread(self._following) @ free, atol=1e-10, rtol=1e-9)
        self.controls = self._controls(whole)

    def _factors(self) -> list[SuperLU]:
        return self._kept.get(self._key, lambda: [factorize(own) for own in self._matrices], len(self.buses))

    @property
    def _flow(self) -> SuperLU:
        return self._factors()[0]

    @property
    def _rise(self) -> SuperLU:
        return self._factors()[1]

    def state_for(self, drawn: np.ndarray) -> np.ndarray:
        """With the leader alone, at no voltage."""
        state = np.zeros((self._voltages + 3 * len(self.buses), *drawn.shape[1:]))
        state[: self._outputs + 6] = self._flow.solve(-drawn)
        falls = np.zeros((3 * len(self.buses), *drawn.shape[1:]))
        falls[:-3] = self._drop @ state[: self._outputs]
        state[self._voltages :] = self._rise.solve(-falls)
        return state

    def _evened(self, state: np.ndarray) -> np.ndarray:
        return state - self._following @ (self._evening @ self.spread(state)) if self._evening.size else state

    def _controls(self, whole: Circuits) -> list[Control]:
        """Those nearest the leader come first."""
        position = {k: own for own, k in enumerate(self.branches.tolist())} if whole.regulated else {}
        regulators = [u for u, k in enumerate(whole.regulated) if k in position]
        added = np.zeros((3 * len(self.buses), 1 + len(regulators)))
        added[-3:, 0] = 1
        for c, u in enumerate(regulators, 1):
            added[3 * position[whole.regulated[u]] + np.array(whole.feeder.regulators[u][1].phases), c] = 1
        responses = np.zeros((self._voltages + len(added), added.shape[1]))
        responses[self._voltages :] = self._rise.solve(added)
        follows = (np.abs(responses[self._voltages :]) > _FOLLOWS) & self.present.reshape(-1, 1)
        order = [0, *(1 + np.argsort(-follows[:, 1:].sum(axis=0), kind="stable")).tolist()]
        owner, responses, controls = np.full(len(added), -1), self._evened(responses), []
        for c in order:
            owner[follows[:, c]] = c
        for c in order:
            response, zone = responses[:, c].copy(), np.flatnonzero(owner == c)
            if not c:
                controls.append(Control(-1, response, zone, np.zeros(0, int), np.zeros(0), (0.0, 0.0)))
                continue
            branch, tap = whole.feeder.regulators[regulators[c - 1]]
            inlet = self._voltages + 3 * np.searchsorted(self.buses, branch.ends[0]) + np.arange(3)
            least, most = np.sort(tap.gain(np.array([tap.lowest, tap.highest])) ** 2 - 1)
            weights = branch_gain(branch)[list(tap.phases)].mean(axis=0)
            controls.append(Control(regulators[c - 1], response, zone, inlet, weights, (least, most)))
        return controls

    def unbalance_responses(self) -> np.ndarray:
        """The state's response to the squared voltage of the leader's phases b and c alone."""
        added, responses = np.eye(3 * len(self.buses), 2, 2 - 3 * len(self.buses)), np.zeros((self._voltages, 2))
        return np.vstack([responses, self._rise.solve(added)])

    def solve(self, multipliers: np.ndarray, p_mw: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The state before the controls act. Each follower takes its share of the unbalance and reactive power."""
        state = self.state_for(self.bus_power @ multipliers)
        if not len(p_mw):
            return state
        outputs = np.outer(shares, self.outputs(state)[0])
        outputs[:, :3] += ((p_mw - outputs[:, :3].sum(axis=1)) / 3)[:, None]
        return self._evened(state + self._following @ outputs.ravel())

    def sensitivities(self, cells: np.ndarray) -> np.ndarray:
        """How each of these cells of the state grows with each part's multiplier, were the leader alone."""
        if new := sorted(set(cells.tolist()).difference(self._sensitivities)):
            weights = np.zeros((self._voltages + 3 * len(self.buses), len(new)))
            weights[new, np.arange(len(new))] = 1
            self._sensitivities |= dict(zip(new, (self.bus_power.T @ self.power_gradients(weights)).T, strict=True))
        return np.array([self._sensitivities[cell] for cell in cells.tolist()]).reshape(-1, self.bus_power.shape[1])

    def power_gradients(self, weights: np.ndarray) -> np.ndarray:
        """How each column of weights on the state grows with each power that is drawn at its buses."""
        on_flows = weights[: self._outputs + 6].copy()
        on_flows[: self._outputs] -= self._drop.T @ self._rise.solve(weights[self._voltages :], "T")[:-3]
        return -self._flow.solve(on_flows, "T")

    def flows(self, state: np.ndarray) -> np.ndarray:
        return state[: self._outputs].reshape(-1, 6)

    def outputs(self, state: np.ndarray) -> np.ndarray:
        return state[self._outputs : self._voltages].reshape(-1, 6)

    def squared(self, state: np.ndarray) -> np.ndarray:
        return state[self._voltages :].reshape(-1, 3)

    def spread(self, state: np.ndarray) -> np.ndarray:
        """The differences between the phases' squared voltages at the sources that follow."""
        return state[self._spread[0]] - state[self._spread[1]]
