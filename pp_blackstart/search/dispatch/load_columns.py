"""The columns of the loads that are picked up: one for each pattern. More are found from the rows' prices."""

import numpy as np

from pp_blackstart.search.dispatch.linear_program import Entries, Linear, LinearProgram
from pp_blackstart.search.dispatch.load_patterns import PatternSearch
from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.solution.schedule import previous_step

# A price that no other outweighs, as a multiple of their sum.
_PROHIBITIVE = 3.0


class LoadColumns:
    """A load here is one pick-up.

    Attributes:
        parts, items, mw: By load. `first` is the first block of the load in the net of which it is one.
        allowed, forced: Where each may be on, and where it has to be. `rules` has the two before any choice.
        owner, on, columns: By pattern.
    """

    def __init__(
        self,
        tableau: LinearProgram,
        parts: Items,
        surge: PatternSearch,
        levels: np.ndarray,
        hours: np.ndarray,
        weight: float,
        hands_over: np.ndarray,
    ) -> None:
        """Each item's load counts for `hours` in each step, and a shed for `weight`."""
        self._tableau, self._surge, n, settings = tableau, surge, parts.n_segments, parts.study.settings
        self.items = np.arange(n, len(parts.prerequisite))
        self.first = np.maximum.accumulate(np.where(parts.prerequisite[n:] < n, self.items - n, 0))
        self.parts, self.mw = parts.sum_by_item[self.items].argmax(axis=1), np.abs(parts.load_mw[self.items])
        self.homes, self.warmth = parts.segment_of_item[self.items], parts.cold_load[self.items]
        self._levels, worth = levels[self.parts], parts.worth[self.items]
        self._per_step = -worth[:, None] * self._levels * hours[self.items]
        self._per_extra = self._per_step * settings.surge_counts
        self._hands_over = hands_over[self.homes]
        interrupts = ~self._hands_over & ~parts.is_critical[self.items, None]
        shed_min = settings.operation_cost_min + np.where(interrupts, settings.interruption_cost_min, 0)
        self._per_shed = weight * worth[:, None] * shed_min / 60
        self.allowed, self.forced = np.zeros((2, *self._levels.shape), bool)
        self.base_masks = self.allowed, self.forced
        self.owner, self.columns, self._rows, self._steps = np.zeros((4, 0), int)
        self.on, self._extra, self._known = self.allowed[:0], self._levels[:0], set[bytes]()
        self._by_status, self._by_extra = np.zeros((2, 0, len(self.items)))
        nothing = Entries.of(Linear.of(np.zeros(len(self.items), int)))
        self._choices = tableau.equations(nothing, 1)

    def entries(self, steps: np.ndarray, by_multiplier: np.ndarray, by_surge: np.ndarray) -> tuple[Entries, np.ndarray]:
        """For the rows that are added next, from their factors on each part's multiplier and on the surge in it.

        A column holds only how its pattern differs from being on throughout. The rest is each row's constant.
        """
        levels = self._levels[:, steps].T
        by_status, by_extra = by_multiplier[:, self.parts] * levels, (by_multiplier + by_surge)[:, self.parts] * levels
        return self._entries(np.arange(len(steps)), steps, by_status, by_extra)

    def start_entries(self, g: int, t: int, by_rise: float, by_multiplier: float) -> tuple[Entries, float]:
        """The same for one row on one load: on the rise of its status in a step, and on its multiplier then."""
        steps = np.array([t, t - 1][: 1 + bool(t)])
        by_status, by_extra = np.zeros((2, len(steps), len(self.items)))
        by_extra[0, g] = by_multiplier * self._levels[g, t]
        by_status[:, g] = [by_extra[0, g] + by_rise, -by_rise][: len(steps)]
        own, constant = self._entries(0 * steps, steps, by_status, by_extra)
        return Entries(1, 0 * own.rows, own.columns, own.values), constant.sum() - by_rise * self.warmth[g, 0] * (not t)

    def _entries(
        self, rows: np.ndarray, steps: np.ndarray, by_status: np.ndarray, by_extra: np.ndarray
    ) -> tuple[Entries, np.ndarray]:
        self._rows = np.append(self._rows, self._tableau.n_rows + rows)
        self._steps = np.append(self._steps, steps)
        self._by_status, self._by_extra = np.vstack([self._by_status, by_status]), np.vstack([self._by_extra, by_extra])
        values = by_extra[:, self.owner] * self._extra.T[steps] - by_status[:, self.owner] * ~self.on.T[steps]
        return Entries.dense(values, self.columns), by_status.sum(axis=1)

    def nearest(self, loads: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The patterns that the rules allow and that are nearest to these. They rather leave a step out."""
        nothing = np.zeros(wanted.shape)
        return self._cheapest(loads, np.where(wanted, -1.0, 2.0), nothing, nothing + 0.01)

    def _cheapest(
        self, loads: np.ndarray, per_step: np.ndarray, per_extra: np.ndarray, per_shed: np.ndarray
    ) -> np.ndarray:
        allowed = self.allowed[loads]
        most = (
            _PROHIBITIVE * ((np.abs(per_step) + np.abs(per_extra)).sum(axis=1) + per_shed.max(axis=1) + 1e-12)[:, None]
        )
        per_step = np.where(allowed, per_step - most * self.forced[loads], most * (1 + allowed.shape[1]))
        return self._surge.cheapest(
            per_step, per_extra * allowed, per_shed, self.warmth[loads], self._hands_over[loads]
        )

    def add(self, loads: np.ndarray, on: np.ndarray) -> int:
        """Returns how many of these patterns are new."""
        keys = {g.tobytes() + own.tobytes(): k for k, (g, own) in enumerate(zip(loads, on, strict=True))}
        new = [k for key, k in keys.items() if key not in self._known]
        if new:
            self._known.update(keys)
            loads, on = loads[new], on[new]
            extra, steps = self._surge.surge(on, self.warmth[loads]), self._steps
            values = self._by_extra.T[loads] * extra[:, steps] - self._by_status.T[loads] * ~on[:, steps]
            entries = [Entries.dense(values, self._rows), Entries.of(Linear.of(self._choices[loads]))]
            cost = self._price(loads, on, extra, self._per_step, self._per_extra)
            columns = self._tableau.columns(
                np.ones(len(new), bool), 0, np.inf, cost, entries=Entries.joined(entries, below=False)
            )
            self.owner, self.columns = np.append(self.owner, loads), np.append(self.columns, columns)
            self.on, self._extra = np.vstack([self.on, on]), np.vstack([self._extra, extra])
        return len(new)

    def _price(
        self, loads: np.ndarray, on: np.ndarray, extra: np.ndarray, per_step: np.ndarray, per_extra: np.ndarray
    ) -> np.ndarray:
        sheds = previous_step(on, self.warmth[loads, 0]) & ~on
        return (per_step[loads] * on + per_extra[loads] * extra + self._per_shed[loads] * sheds).sum(axis=1)

    def better(self, duals: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For these loads, the best pattern at the rows' prices, and how much it would gain at most."""
        binding = np.flatnonzero(duals[self._rows])
        by_step = duals[self._rows[binding], None] * (self._steps[binding, None] == np.arange(self.on.shape[1]))
        by_status = self._by_status[binding].T @ by_step
        per_step, per_extra = self._per_step - by_status, self._per_extra - self._by_extra[binding].T @ by_step
        on = self._cheapest(loads, per_step[loads], per_extra[loads], self._per_shed[loads])
        price = self._price(loads, on, self._surge.surge(on, self.warmth[loads]), per_step, per_extra)
        return on, duals[self._choices[loads]] - by_status[loads].sum(axis=1) - price

    def used(self, x: np.ndarray) -> np.ndarray:
        """The patterns in a point, which may be older than some."""
        return np.flatnonzero(x[self.columns[self.columns < len(x)]] > 0)

    def multipliers(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each load in each step, and the surge in them."""
        used = self.used(x)
        mix = (self.owner[used] == np.arange(len(self.items))[:, None]) * x[self.columns[used]]
        extra = mix @ self._extra[used] * self._levels
        return mix @ self.on[used] * self._levels + extra, extra

    def shares(self, x: np.ndarray) -> np.ndarray:
        """The share of each load that is on in each step."""
        used, shares = self.used(x), np.zeros(self.allowed.shape)
        np.add.at(shares, self.owner[used], self.on[used] * x[self.columns[used], None])
        return shares

    def restrict(self, allowed: np.ndarray, forced: np.ndarray) -> None:
        """Patterns that go against these are shut out. Each load keeps one at least."""
        changed = np.flatnonzero(((allowed != self.allowed) | (forced != self.forced)).any(axis=1))
        self.allowed, self.forced = allowed, forced
        self.add(changed, spare := self.nearest(changed, forced[changed]))
        own = np.flatnonzero(np.isin(self.owner, changed))
        on, owner = self.on[own], self.owner[own]
        fits = ((on <= allowed[owner]) & (on >= (forced & allowed)[owner])).all(axis=1)
        fits |= (on == spare[np.searchsorted(changed, owner)]).all(axis=1)
        self._tableau.solver.set_column_bounds(self.columns[own], np.zeros(len(own)), np.where(fits, np.inf, 0))

    def hold(self, on: np.ndarray, *, for_good: bool = False) -> None:
        """The loads have these statuses in as many of the first steps. `rules` keeps that if it is `for_good`."""
        self.restrict(*(np.hstack([on, own[:, on.shape[1] :]]) for own in self.base_masks))
        self.base_masks = (self.allowed, self.forced) if for_good else self.base_masks

    @property
    def free(self) -> np.ndarray:
        """The loads that have a choice."""
        return np.flatnonzero((self.allowed & ~self.forced).any(axis=1))
