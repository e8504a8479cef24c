"""Choose an island's load for a step: by worth, as far as power and energy reach, and saving for what is worth more."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pp_blackstart.physics.flow import POLYGON_SIDES, polygon_facets
from pp_blackstart.search.switching.routes import SupplyTree, with_parents
from pp_blackstart.search.walk.items import Items, supported
from pp_blackstart.search.walk.load_state import LoadState
from pp_blackstart.search.walk.running_sources import RunningSources

# The look ahead takes the next few steps one by one, and then at most so many periods of an hour or more.
_NEAR_STEPS, _MOST_PERIODS = 4, 72
# Three times each phase's power across the facets that face the load, and total active power.
_MEASURES = np.vstack([3 * np.kron(polygon_facets()[: POLYGON_SIDES // 4], np.eye(3)), [1, 1, 1, 0, 0, 0]])


class Ranking:
    """The items of a tree. A segment's `weight`, what an MWh is worth, is that of the best load that needs it."""

    def __init__(self, parts: Items, reach: SupplyTree) -> None:
        self.needs, self.inside = (
            with_parents(parts.prerequisite, reach),
            np.isin(parts.segment_of_item, reach.segments),
        )
        own = np.divide(parts.worth, parts.load_mw, out=np.zeros(len(parts.segment_of_item)), where=parts.load_mw > 0)
        # Loads whose worth is within a factor of the square root of two form a class.
        weight = np.where(own > 0, 2 ** ((2 * np.log2(own.clip(min=1e-30))).round() / 2), 0) * self.inside
        vital = parts.has_pv & ~parts.has_load & self.inside
        vital[[reach.root, reach.root if reach.grid_entry is None else reach.grid_entry]] = True
        weight[vital] = weight.max()
        np.maximum.at(weight, parts.segment_of_item, weight.copy())
        depth = np.full(len(weight), len(weight))
        depth[reach.segments] = [len(reach.path_to_root(m)) for m in reach.segments]
        for m in reversed(reach.ways):
            weight[self.needs[m]] = max(weight[self.needs[m]], weight[m])
        self.weight, order = weight, np.lexsort((-parts.load_mw.round(12), depth))
        levels = np.unique(weight[self.inside])
        self.classes = [(level, order[(self.inside & (weight == level))[order]]) for level in levels[::-1]]
        self.level = np.searchsorted(levels, weight)


@dataclass(frozen=True)
class Horizon:
    """In steps from now. `ends` says when the grid may take over, each with its probability, the latest last.

    Load is picked up only if it can stay on for `hold` steps, critical load for `critical_hold`, and the island starts
    only if it lasts for `root_hold`.
    `floor_mwh` is kept for starting again. With `lasting` nothing goes off, and so much more load must fit.
    """

    ends: Sequence[tuple[int, float]]
    hold: int
    critical_hold: int
    root_hold: int
    floor_mwh: float
    lasting: float | None


class Outlook:
    """`waits` says in how many steps each item can come on, and is negative for one that cannot."""

    def __init__(
        self,
        ledger: LoadState,
        ranking: Ranking,
        crew: RunningSources,
        horizon: Horizon,
        waits: np.ndarray,
        loss_mw: float,
    ):
        self._ledger, self._ranking, self._horizon, self._waits = ledger, ranking, horizon, waits
        parts, study, end = ledger.parts, ledger.parts.study, horizon.ends[-1][0]
        stride = max(1, round(60 / study.settings.step_min), end // _MOST_PERIODS)
        ahead = {*range(1, _NEAR_STEPS + 1), *range(stride, end, stride), end}
        ahead |= {horizon.hold, horizon.critical_hold, horizon.root_hold}
        self._ahead = np.array(sorted(steps for steps in ahead if steps <= end))
        self._energy = ledger.energies(self._ahead, waits.clip(min=0))
        self._left, self._room = (sum(getattr(x, name) for x in crew.sources) for name in ("left_mwh", "room_mwh"))
        self._drain = (loss_mw + sum(x.idle_mw for x in crew.sources)) * study.time.step_h * self._ahead
        measured = parts.part_power @ _MEASURES.T
        self._power = parts.sum_by_item @ (ledger.multipliers[:, None] * measured)
        self._most = np.append(np.full(len(_MEASURES) - 1, crew.mva.sum()), crew.most_mw)
        if horizon.lasting is not None:
            peaks = horizon.lasting * parts.sum_by_item @ (ledger.peaks(ledger.t + end)[:, None] * measured)
            steady = crew.mva @ [min(1, source.limits[1].steady[1]) for source in crew.sources]
            self._power, self._most = np.hstack([self._power, peaks]), np.r_[self._most, self._most[:-1], steady]
            self._drain = self._drain + (horizon.lasting - 1) * self._left

    def _remaining(self, taken: np.ndarray) -> np.ndarray:
        """The energy at each look ahead. What a full battery cannot take is lost."""
        return self._left - taken - np.maximum.accumulate((-taken - self._room).clip(min=0), axis=-1)

    def _saved_until(self, weight: float) -> int:
        """Energy is always saved for critical load, and for other load while that is likely enough to need it."""
        ends, (best, items) = self._horizon.ends, self._ranking.classes[0]
        if self._ledger.parts.is_critical[items].any() and self._ledger.parts.study.settings.field_rules:
            return ends[-1][0]
        chance = np.cumsum([p for _, p in ends[::-1]])[::-1]
        return max((end for (end, _), p in zip(ends, chance, strict=True) if best * p >= weight * chance[0]), default=0)

    def choose(self, bound: np.ndarray, root: int) -> np.ndarray:
        """Whether each item is to be on. Those that are `bound` are."""
        on, horizon, waits = self._ledger.on, self._horizon, self._waits
        chosen, coming = bound.copy(), np.zeros(len(bound), bool)
        for weight, items in self._ranking.classes:
            better, own = self._drain + self._energy[chosen | coming].sum(axis=0), np.zeros(len(bound), bool)
            floors = np.minimum(self._remaining(better), horizon.floor_mwh)
            floors[self._ahead > self._saved_until(weight)] = -np.inf
            ready = items[(waits[items] == 0) & ~chosen[items]]
            if not on[root]:
                # The sun on the segments beyond may be what makes the start worth it.
                better = better + self._energy[(waits > 0) & (self._ranking.weight == weight)].clip(max=0).sum(axis=0)
            is_critical = self._ledger.parts.is_critical[items].any()
            new_hold = horizon.critical_hold if is_critical else horizon.hold
            for offered, hold in ((ready[on[ready]], 1), (ready[~on[ready]], new_hold)):
                hold = horizon.root_hold if root in offered and not on[root] else hold
                self._take(offered, hold, chosen, own, better, floors)
            coming[items[waits[items] > 0]] = True
        return chosen

    def _take(
        self,
        offered: np.ndarray,
        hold: int,
        chosen: np.ndarray,
        own: np.ndarray,
        better: np.ndarray,
        floors: np.ndarray,
    ) -> None:
        """Add to `chosen` and `own` as many as fit, in their order. `own` are those of this class."""
        if not len(offered):
            return
        held, needs = self._ahead <= hold, self._ranking.needs
        energy = self._energy[:, np.minimum(np.arange(len(held)), held.sum() - 1)]
        floors = np.where(held, min(self._horizon.floor_mwh, self._left), floors)

        def fit(power: np.ndarray, mwh: np.ndarray) -> np.ndarray:
            power, mwh = power + self._power[chosen].sum(axis=0), mwh + better + energy[own].sum(axis=0)
            return (power <= self._most + 1e-12).all(axis=1) & (self._remaining(mwh) >= floors - 1e-12).all(axis=1)

        def possible(items: np.ndarray) -> np.ndarray:
            together = chosen.copy()
            together[items] = True
            return items[supported(together, needs)[items]]

        while len(offered := possible(offered)):
            fitting = np.flatnonzero(fit(self._power[offered].cumsum(axis=0), energy[offered].cumsum(axis=0)))
            count = fitting[-1] + 1 if len(fitting) else 0
            chosen[offered[:count]] = own[offered[:count]] = True
            offered = offered[count + 1 :]
            offered = offered[fit(self._power[offered], energy[offered])] if len(offered) else offered
