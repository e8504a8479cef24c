"""Choose some loads of a plan anew, with the switching, the sizes and the other loads as they are."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_blackstart.dispatch.loads import Loads
from pp_blackstart.model.milp import Program, Rows
from pp_blackstart.solve.clock import Clock
from pp_blackstart.solve.dispatcher import Dispatcher, Sizes
from pp_blackstart.solve.drafts import Drafter
from pp_blackstart.solve.highs import Result, solve_mip
from pp_blackstart.solve.realize import Played, Realized, as_trunk, played
from pp_blackstart.solve.rounding import dive
from pp_blackstart.solve.workers import Workers

_FEWEST_LOADS, _MOST_LOADS = 6, 12
_NODES = 20
# Most of the work on such a program goes into heuristics, which HiGHS does not count.
_HEURISTICS = 8.0
_SHIFTS = (-2, -1, 1, 2)


class Reloader:
    """For one playbook of a plan. `loss` is by how much its whole loads fall short of those that may be on in part."""

    def __init__(self, drafter: Drafter, plan: Realized, s: int) -> None:
        self._drafter, self._design, self._s, self.best = drafter, plan.design, s, plan.playbooks[s]
        self._k, trunk = as_trunk(drafter, self.best.parts)
        self._program = program = Dispatcher(drafter.ground, plan.design, {self._k: trunk}, Sizes.FIXED)
        self._loads, self._value = program.sheets[self._k].loads, program.optimise()
        self._on = self._loads.forced
        self._loads.restrict(*self._loads.rules)
        self._least, self.tries = program.optimise(), 0

    @property
    def loss(self) -> float:
        return self._value - self._least if np.isfinite(self._value + self._least) else 0.0

    def attempt(self, random: np.random.Generator, workers: Workers | None) -> Played | None:
        """A better playbook, if it finds one. With `workers`, HiGHS chooses among patterns, and else a dive."""
        loads, program, self.tries = self._loads, self._program, self.tries + 1
        count = random.integers(_FEWEST_LOADS, _MOST_LOADS + 1) if workers else random.integers(len(loads.mw) + 1)
        # Loads that are on for a part of their time have most to gain, and small ones fill the room best.
        partly = (self._on != loads.rules[0]).any(axis=1) & (self._on[:, :-1] > self._on[:, 1:]).any(axis=1)
        liking = random.random(len(loads.mw)) + 0.3 * partly + 0.3 * (loads.mw < np.median(loads.mw))
        free = np.isin(np.arange(len(liking)), np.argsort(-liking)[: max(count, _FEWEST_LOADS)])
        free |= np.isin(loads.first, loads.first[free]) & (workers is None)
        loads.restrict(*(np.where(free[:, None], own, self._on) for own in loads.rules))
        if program.optimise(self._value - self._drafter.notable / 10) == np.inf:
            return None
        if workers is None:
            dive(program, loads)
        else:
            (found,) = workers.map(_solve, [self._choice(np.flatnonzero(free))])
            workers.clock.spend(_HEURISTICS * found.work)
            loads.hold(self._on if found.x is None else loads.shares(found.x) > 0.5)
        if not (program.optimise() < self._value - 1e-3 * self._drafter.notable and program.keeps_limits):
            return None
        better = played(self._drafter, self._design, self._s, self.best.parts, program)
        if better is None or better.value >= self.best.value:
            return None
        self.best, self._on, self._value, self.tries = better, loads.forced, program.value, 0
        return better

    def _choice(self, free: np.ndarray) -> tuple[Program, np.ndarray]:
        """The program with whole patterns, and the plan in hand as its start."""
        loads, allowed, forced = self._loads, self._loads.allowed, self._loads.forced
        for g in free:
            alike = (self._on[g], allowed[g])
            wanted = np.array([near for on in alike for near in _near(on)])
            loads.add(np.full(len(wanted), g), loads.nearest(np.full(len(wanted), g), wanted))
        loads.hold(self._on)
        loads.restrict(allowed, forced)
        program, start = self._program.program(), (loads.on == self._on[loads.owner]).all(axis=1)
        integer, point = program.integer.copy(), np.full(len(program.cost), np.nan)
        integer[loads.columns], point[loads.columns] = True, start
        return replace(program, integer=integer).with_rows(_in_order(loads, len(program.cost))), point


def _near(on: np.ndarray) -> Iterator[np.ndarray]:
    """The pattern with one of its ends moved a little, or with its first spell begun or ended anywhere."""
    steps = np.arange(len(on))
    yield on
    for t in np.flatnonzero(np.diff(on, prepend=False)):
        for shift in _SHIFTS:
            yield np.where((steps >= min(t, t + shift)) & (steps < max(t, t + shift)), on[t] != (shift > 0), on)
    first = int(on.argmax())
    end = first + int(np.append(on[first:], False).argmin())
    for t in np.unique(np.linspace(first, end, 16).astype(int)):
        yield on & (steps >= t)
        yield on & ((steps < t) | (steps >= end))


def _in_order(loads: Loads, width: int) -> Rows:
    """A block is on only with the one before it."""
    later = np.flatnonzero(loads.first != np.arange(len(loads.first)))
    signs = (loads.owner == later[:, None]) * 1.0 - (loads.owner == later[:, None] - 1)
    own = sparse.vstack(
        [sparse.csr_array((0, len(loads.owner))), *(sparse.csr_array(loads.on.T * row) for row in signs)]
    ).tocsr()
    matrix = sparse.csr_array((own.data, loads.columns[own.indices], own.indptr), shape=(own.shape[0], width))
    return Rows(matrix, np.full(own.shape[0], -np.inf), np.zeros(own.shape[0]), np.full(own.shape[0], "", object))


def _solve(program: Program, start: np.ndarray, clock: Clock) -> Result:
    return solve_mip(program, clock, gap=1e-5, nodes=_NODES, start=start)
