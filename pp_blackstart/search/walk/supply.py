"""What a grid and an island share: they hold items, and get as much of what they want as the network lets them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pp_blackstart.search.switching.routes import Routes, SupplyTree
from pp_blackstart.search.walk.circuit import Circuits
from pp_blackstart.search.walk.items import Items, supported
from pp_blackstart.search.walk.load_selection import Ranking
from pp_blackstart.search.walk.load_state import LoadState
from pp_blackstart.search.walk.operating_point import Break, Operating, Point, Task, Window
from pp_blackstart.search.walk.policy import Policy
from pp_blackstart.search.walk.running_sources import Source
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver

_MOST_ROUNDS = 40
# The effects of dropping load are estimates, so a little more goes than they ask for.
_OVERSHOOT = 1.02


class Stuck(Exception):
    """What is on can neither stay on nor go off."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What all supplies of one walk share. `back` is the step of the grid's return."""

    circuits: Circuits
    ledger: LoadState
    routes: Routes
    policy: Policy
    judges: Sequence[NodalSolver]
    back: int


@dataclass(frozen=True, eq=False)
class Served:
    """The items that are on, at this point, with the sources that run. The frequency is `sag_hz` below nominal."""

    on: np.ndarray
    point: Point
    sources: Sequence[Source]
    sag_hz: float = 0.0


class Supply:
    """`held` are its items in the step before. An island's `sources` are its own, and a grid's those that follow it."""

    def __init__(self, setting: Setting, reach: SupplyTree, sources: list[Source]) -> None:
        self._setting, self._ledger, self._parts = setting, setting.ledger, setting.ledger.parts
        self._study, self._operating = self._parts.study, Operating(self._parts, setting.judges)
        self.reach, self.ranking, self.sources = reach, Ranking(self._parts, reach), sources
        self.held, self._home = np.zeros(len(self._ledger.on), bool), self._study.feeder.segments[reach.root]
        self._is_segment = np.arange(len(self.held)) < self._parts.n_segments
        self._latest: Served | None = None

    @property
    def bound(self) -> np.ndarray:
        """Its items that cannot go off, with all that they need."""
        bound = self.held & self._ledger.spent
        while bound.any() and not bound[needed := self.ranking.needs[bound]].all():
            bound[needed] = True
        return bound

    def resume(self, segments: Collection[int]) -> None:
        """It supplies these segments at the onset."""
        self.held = self._ledger.on & np.isin(self._parts.segment_of_item, list(segments))

    def commit(self, served: Served | None) -> None:
        """None leaves it dark."""
        if served is None and self.bound.any():
            raise Stuck
        self._latest, self.held = served, np.zeros(len(self.held), bool) if served is None else served.on
        running = served.sources if served else []
        for source in (source for source in self.sources if source not in running):
            source.stop()
        if served is not None and running:
            errors, outputs = served.point.errors, served.point.outputs[-len(running) :]
            loss_mw = errors.loss_mw if errors and not self._home.is_grid else 0.0
            for k, (source, output) in enumerate(zip(running, outputs, strict=True)):
                source.run(output[:3].sum(), loss_mw * (not k))

    def _fitted(
        self, wanted: np.ndarray, operate: Callable[[np.ndarray], Served], homes: Sequence[int] = ()
    ) -> Served | None:
        """Drop what is to blame until no limit breaks. What is on already goes only for something better, or last.

        Besides its root, it cannot do without the segments `homes`.
        """
        vital = [self.reach.root, *homes]
        parts, bound, on, needs, level = self._parts, self.bound, wanted, self.ranking.needs, self.ranking.level
        is_segment = self._is_segment
        rank, free = 2 * (2 * level + self.held) + is_segment, ~bound & ~np.isin(np.arange(len(on)), vital)
        for done in range(_MOST_ROUNDS + 2):
            if not on[vital].all() or (bound & ~on).any():
                return None
            if not (breaks := (served := operate(on)).point.breaks):
                return served
            added, new = _effects(parts, served.point, breaks), on & free & ~self.held
            blamed = level[new & (added > 0).any(axis=0)]
            movable = on & free & (new | (level < blamed.max()) if len(blamed) else True)
            dropped = _to_drop(breaks, added, movable, rank, parts.worth)
            if new.any() and (dropped & ~movable).any():
                dropped = new
            if (dropped & is_segment).any():
                # What made room for a segment in vain gets another chance.
                wanted = on = supported(wanted & ~(dropped & is_segment), needs)
            else:
                on = supported(on & ~dropped, needs)
            if done >= _MOST_ROUNDS - 1:
                on = wanted & (self.held if done < _MOST_ROUNDS else ~free)
        return None

    def _task(self, on: np.ndarray, buses: Sequence[int], mva: np.ndarray, window: Window | None = None) -> Task:
        ledger, parts, ways = self._ledger, self._parts, self.reach.ways
        segments, active = np.flatnonzero(on[: parts.n_segments]).tolist(), on[parts.item_of_part]
        circuit = self._setting.circuits.get(
            tuple(segments), tuple(ways[m][1] for m in segments if m in ways), tuple(buses)
        )
        surge_mva, idle = float(parts.surge_mva @ (ledger.extra * active)), np.zeros(len(buses) - 1)
        return Task(
            circuit, buses, ledger.multipliers * active, surge_mva, idle, idle, mva, self._home.grid_vm_pu, window
        )

    def _sunny(self, task: Task, share: float) -> Task:
        return replace(task, multipliers=task.multipliers * np.where(self._parts.is_pv, share, 1))

    def _curtailments(self, task: Task, most: float = 1.0, least: float = 0.0) -> list[float]:
        """The shares of the available PV to try."""
        if not (self._parts.study.settings.pv_curtailable and task.multipliers[self._parts.is_pv].any()):
            return [1.0]
        return list(dict.fromkeys([most, (most + least) / 2, least]))


def badness(point: Point) -> float:
    return max((own.excess for own in point.breaks), default=0.0)


def _effects(parts: Items, point: Point, breaks: Sequence[Break]) -> np.ndarray:
    """What each item adds to each excess."""
    found = point.task.circuit.sensitivities(np.concatenate([own.cells for own in breaks]))
    each = np.split(found, np.cumsum([len(own.cells) for own in breaks])[:-1])
    by_part = np.array([own.weights @ rows for own, rows in zip(breaks, each, strict=True)])
    return (by_part * point.task.multipliers) @ parts.sum_by_item.T


def _to_drop(
    breaks: Sequence[Break], added: np.ndarray, free: np.ndarray, rank: np.ndarray, worth: np.ndarray
) -> np.ndarray:
    """Those of the `free` items that go. The lowest `rank` goes first, and in it what does most harm for its worth.

    Small ones go before large ones, which would find even less room later. Where no item helps, the segment goes.
    """
    dropped = np.zeros(len(free), bool)
    for own, effect in zip(breaks, added, strict=True):
        excess = _OVERSHOOT * own.excess - effect[dropped].sum()
        if excess <= 0:
            continue
        helping = np.flatnonzero(free & ~dropped & (effect > 1e-4 * own.excess))
        if not len(helping):
            dropped[own.segment] |= not dropped.any()
            continue
        harm = (3 * np.log(effect[helping] / worth[helping].clip(min=1e-12))).round()
        helping = helping[np.lexsort((-helping, worth[helping], -harm, rank[helping]))]
        helping = helping[: np.searchsorted(effect[helping].cumsum(), excess) + 1]
        spare = effect[helping].sum() - excess
        for item in helping[::-1].tolist():
            dropped[item] = effect[item] > spare
            spare -= 0 if dropped[item] else effect[item]
    return dropped
