"""The columns of the loads that have a switch, which are found by column generation.

Each column is a pattern: one load's status in every step, with its exact cold-load surge. The weights of a load's
patterns add up to 1, so a load can be on in part. From the duals of the rows, `PatternSearch` finds further patterns
that would improve the program.

A "load" in this module is an item that is picked up: a load of the net, one of its blocks, or a bundle of small loads.
"""

from typing import NamedTuple

import numpy as np

from pp_blackstart.search.dispatch.linear_program import Entries, Linear
from pp_blackstart.search.dispatch.load_patterns import INITIALLY_ON, PatternSearch
from pp_blackstart.search.dispatch.scenario_context import ScenarioContext
from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.solution.schedule import previous_step

# A price that no choice can outweigh, as a multiple of the sum of a load's other prices. It has a safety margin.
_PROHIBITIVE = 3.0
# The prices by which `nearest` judges a pattern. A step too many counts twice as much as a missing one, and the number
# of sheds only breaks ties.
_WANTED_STEP, _UNWANTED_STEP, _SHED = -1.0, 2.0, 0.01


class LoadMasks(NamedTuple):
    """The restrictions on the loads, each as (loads, steps).

    Attributes:
        allowed: Whether the load may be on.
        forced: Whether it has to be on, if it is allowed to.
    """

    allowed: np.ndarray
    forced: np.ndarray

    def copy(self) -> "LoadMasks":
        """Return masks that can be changed without changing these."""
        return LoadMasks(self.allowed.copy(), self.forced.copy())


class PricedPatterns(NamedTuple):
    """The best patterns of some loads at the present duals.

    Attributes:
        loads: The load of each pattern.
        on: The statuses, as (patterns, steps).
        gains: The most by which each pattern could lower the program's value: the negative of its reduced cost.
    """

    loads: np.ndarray
    on: np.ndarray
    gains: np.ndarray


class LoadColumns:
    """The patterns of one scenario's loads.

    Attributes:
        items: The item that each load is.
        parts: Its part.
        segments: Its segment.
        mw: Its size.
        first_block: The first of the blocks into which its load of the net is split. They follow each other.
        initially_on: Whether it is on when the plan begins.
        allowed: Whether it may be on, as (loads, steps).
        forced: Whether it has to be on, as (loads, steps).
        base_masks: These two as the rules alone set them, before any choice.
        pattern_loads: The load of each pattern.
        pattern_on: The statuses of each pattern, as (patterns, steps).
        pattern_columns: The column of each pattern.
    """

    def __init__(
        self, context: ScenarioContext, items: Items, search: PatternSearch, levels: np.ndarray, hours: np.ndarray
    ) -> None:
        """Add the loads, as yet without patterns and without any step in which they may be on.

        `levels` has each part's multiplier in each step while it is on, without the surge. `hours` says for how long
        each item's load counts in the objective in each step.
        """
        self._program = context.program
        self._search = search
        n_segments = items.n_segments
        self.items = np.arange(n_segments, len(items.prerequisite))
        n_loads, n_steps = len(self.items), context.study.n_steps
        # A first block needs only its segment, and each other block needs the one before it.
        is_first_block = items.prerequisite[n_segments:] < n_segments
        self.first_block = np.maximum.accumulate(np.where(is_first_block, np.arange(n_loads), 0))
        self.parts = items.sum_by_item[self.items].argmax(axis=1)
        self.segments = items.segment_of_item[self.items]
        self.mw = np.abs(items.load_mw[self.items])
        self._cold_load = items.cold_load[self.items]
        self.initially_on = self._cold_load[:, INITIALLY_ON] > 0
        self._levels = levels[self.parts]
        self._hands_over = context.study.window(context.scenario).hands_over[self.segments]
        self._cost_per_step, self._cost_per_surge, self._cost_per_shed = self._costs(context, items, hours)

        self.allowed = np.zeros((n_loads, n_steps), bool)
        self.forced = np.zeros((n_loads, n_steps), bool)
        # `ScenarioBlock` fills the masks in, and then sets the base masks to them.
        self.base_masks = self.masks

        self.pattern_loads = np.zeros(0, int)
        self.pattern_on = np.zeros((0, n_steps), bool)
        self._pattern_surge = np.zeros((0, n_steps))
        self.pattern_columns = np.zeros(0, int)
        self._known_patterns: set[bytes] = set()

        # A new pattern needs its coefficients in the existing rows. So each term of a row that concerns the loads is
        # recorded: its row, its step, and its factors on each load's status and surge in that step.
        self._term_rows = np.zeros(0, int)
        self._term_steps = np.zeros(0, int)
        self._by_status = np.zeros((0, n_loads))
        self._by_surge = np.zeros((0, n_loads))

        # These rows make the weights of each load's patterns add up to 1.
        empty_rows = Entries.of(Linear.of(np.zeros(n_loads, int)))
        self._convexity_rows = self._program.add_equations(empty_rows, equal_to=1)

    def _costs(
        self, context: ScenarioContext, items: Items, hours: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cost of being on, of one unit of surge, and of going off, each as (loads, steps)."""
        settings = context.study.settings
        worth_per_hour = items.worth[self.items, None]
        per_step = -worth_per_hour * self._levels * hours[self.items]
        per_surge = per_step if settings.surge_counts else np.zeros(per_step.shape)
        shed_min = context.study.worth.shedding_min(
            has_switch=True, is_critical=items.is_critical[self.items, None], hands_over=self._hands_over
        )
        per_shed = context.weight * worth_per_hour * shed_min / 60
        return per_step, per_surge, per_shed

    @property
    def masks(self) -> LoadMasks:
        """The restrictions that are in force."""
        return LoadMasks(self.allowed, self.forced)

    @property
    def free(self) -> np.ndarray:
        """The loads that still have a choice in some step."""
        return np.flatnonzero((self.allowed & ~self.forced).any(axis=1))

    def enter_next_rows(
        self, steps: np.ndarray, by_multiplier: np.ndarray, by_surge: np.ndarray
    ) -> tuple[Entries, np.ndarray]:
        """Return the patterns' entries in the rows that the program gets next, and the loads' constant in each.

        The caller has to add exactly those rows next. Each concerns one of the `steps`, and has factors on each part's
        multiplier and on the surge within that multiplier, as (rows, parts).
        """
        levels = self._levels[:, steps].T
        by_load_status = by_multiplier[:, self.parts] * levels
        by_load_surge = (by_multiplier + by_surge)[:, self.parts] * levels
        return self._record_terms(np.arange(len(steps)), steps, by_load_status, by_load_surge)

    def enter_pickup_row(self, load: int, t: int, *, by_rise: float, by_multiplier: float) -> tuple[Entries, float]:
        """Do the same as `enter_next_rows` for one row about one load's pick-up in step `t`.

        The row has a factor on the rise of the load's status from the step before, and one on its multiplier.
        """
        steps = np.array([t, t - 1] if t > 0 else [t])
        by_status, by_surge = np.zeros((2, len(steps), len(self.items)))
        by_surge[0, load] = by_multiplier * self._levels[load, t]
        by_status[0, load] = by_surge[0, load] + by_rise
        if t > 0:
            by_status[1, load] = -by_rise
        entries, constants = self._record_terms(np.zeros(len(steps), int), steps, by_status, by_surge)
        constant = constants.sum()
        if t == 0 and self.initially_on[load]:
            constant -= by_rise
        return entries.as_one_row(), constant

    def _record_terms(
        self, rows: np.ndarray, steps: np.ndarray, by_status: np.ndarray, by_surge: np.ndarray
    ) -> tuple[Entries, np.ndarray]:
        """Record terms of the next rows, which `rows` counts from 0. Return each term's entries and its constant.

        A column holds only how its pattern differs from being on throughout, which keeps it sparse. The constant is
        the term's value with all loads on and without a surge.
        """
        self._term_rows = np.append(self._term_rows, self._program.n_rows + rows)
        self._term_steps = np.append(self._term_steps, steps)
        self._by_status = np.vstack([self._by_status, by_status])
        self._by_surge = np.vstack([self._by_surge, by_surge])
        from_surge = by_surge[:, self.pattern_loads] * self._pattern_surge.T[steps]
        from_being_off = by_status[:, self.pattern_loads] * ~self.pattern_on.T[steps]
        return Entries.dense(from_surge - from_being_off, self.pattern_columns), by_status.sum(axis=1)

    def add_patterns(self, loads: np.ndarray, on: np.ndarray) -> int:
        """Add a column for each of these patterns that is new, and return how many are."""
        positions = {loads[k].tobytes() + on[k].tobytes(): k for k in range(len(loads))}
        new = [k for key, k in positions.items() if key not in self._known_patterns]
        if not new:
            return 0
        self._known_patterns.update(positions)
        loads, on = loads[new], on[new]
        surge = self._search.surge(on, self._cold_load[loads])

        from_surge = self._by_surge.T[loads] * surge[:, self._term_steps]
        from_being_off = self._by_status.T[loads] * ~on[:, self._term_steps]
        in_recorded_rows = Entries.dense(from_surge - from_being_off, self._term_rows)
        in_convexity_rows = Entries.of(Linear.of(self._convexity_rows[loads]))
        columns = self._program.add_columns(
            np.ones(len(new), bool),
            lower=0,
            upper=np.inf,
            cost=self._price(loads, on, surge, self._cost_per_step, self._cost_per_surge),
            entries=Entries.summed([in_recorded_rows, in_convexity_rows]),
        )
        self.pattern_loads = np.append(self.pattern_loads, loads)
        self.pattern_on = np.vstack([self.pattern_on, on])
        self._pattern_surge = np.vstack([self._pattern_surge, surge])
        self.pattern_columns = np.append(self.pattern_columns, columns)
        return len(new)

    def add_single_pick_ups(self) -> None:
        """Add for each free load and each step the valid pattern that is nearest to being on from that step."""
        free, n_steps = self.free, self.allowed.shape[1]
        on_from_step = np.arange(n_steps + 1)[:, None] <= np.arange(n_steps)
        loads = np.repeat(free, len(on_from_step))
        self.add_patterns(loads, self.nearest(loads, np.tile(on_from_step, (len(free), 1))))

    def _price(
        self, loads: np.ndarray, on: np.ndarray, surge: np.ndarray, per_step: np.ndarray, per_surge: np.ndarray
    ) -> np.ndarray:
        """Return the price of each pattern, with the cost of its sheds. The prices are given for all loads."""
        sheds = previous_step(on, self.initially_on[loads]) & ~on
        return (per_step[loads] * on + per_surge[loads] * surge + self._cost_per_shed[loads] * sheds).sum(axis=1)

    def best_patterns(self, duals: np.ndarray, loads: np.ndarray) -> PricedPatterns:
        """Return the pattern with the least reduced cost for each of these loads."""
        binding = np.flatnonzero(duals[self._term_rows])
        is_in_step = self._term_steps[binding, None] == np.arange(self.pattern_on.shape[1])
        duals_by_step = duals[self._term_rows[binding], None] * is_in_step
        status_duals = self._by_status[binding].T @ duals_by_step
        surge_duals = self._by_surge[binding].T @ duals_by_step
        per_step = self._cost_per_step - status_duals
        per_surge = self._cost_per_surge - surge_duals
        on = self._cheapest(loads, per_step[loads], per_surge[loads], self._cost_per_shed[loads])
        price = self._price(loads, on, self._search.surge(on, self._cold_load[loads]), per_step, per_surge)
        # The columns are written relative to being on throughout, whose duals therefore come off.
        gains = duals[self._convexity_rows[loads]] - status_duals[loads].sum(axis=1) - price
        return PricedPatterns(loads, on, gains)

    def nearest(self, loads: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return the valid patterns that are nearest to the `wanted` ones. They rather miss a step than add one."""
        per_step = np.where(wanted, _WANTED_STEP, _UNWANTED_STEP)
        return self._cheapest(loads, per_step, per_surge=np.zeros(wanted.shape), per_shed=np.full(wanted.shape, _SHED))

    def _cheapest(
        self, loads: np.ndarray, per_step: np.ndarray, per_surge: np.ndarray, per_shed: np.ndarray
    ) -> np.ndarray:
        """Return the cheapest pattern of each of these loads within the masks. The prices are given for these loads.

        The masks become prices. A forced step earns more than all else, and a step that is not allowed costs more than
        all forced steps together earn.
        """
        allowed = self.allowed[loads]
        # The tiny term keeps the masks in force where all prices are zero.
        all_prices = (np.abs(per_step) + np.abs(per_surge)).sum(axis=1) + per_shed.max(axis=1) + 1e-12
        prohibitive = _PROHIBITIVE * all_prices[:, None]
        n_steps = allowed.shape[1]
        per_step = np.where(allowed, per_step - prohibitive * self.forced[loads], prohibitive * (1 + n_steps))
        return self._search.cheapest(
            per_step, per_surge * allowed, per_shed, self._cold_load[loads], self._hands_over[loads]
        )

    def used_patterns(self, point: np.ndarray) -> np.ndarray:
        """Return the patterns that have a weight at a point. The point may be older than the latest patterns."""
        columns = self.pattern_columns[self.pattern_columns < len(point)]
        return np.flatnonzero(point[columns] > 0)

    def multipliers(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each load's multiplier in each step at a point, and the surge within that multiplier."""
        used = self.used_patterns(point)
        belongs_to_load = self.pattern_loads[used] == np.arange(len(self.items))[:, None]
        weights = belongs_to_load * point[self.pattern_columns[used]]
        surge = (weights @ self._pattern_surge[used]) * self._levels
        normal = (weights @ self.pattern_on[used]) * self._levels
        return normal + surge, surge

    def shares(self, point: np.ndarray) -> np.ndarray:
        """Return the share of each load that is on in each step at a point."""
        used = self.used_patterns(point)
        shares = np.zeros(self.allowed.shape)
        np.add.at(shares, self.pattern_loads[used], self.pattern_on[used] * point[self.pattern_columns[used], None])
        return shares

    def statuses(self, point: np.ndarray) -> np.ndarray:
        """Return whether each load is on in each step at a point, with shares rounded."""
        return self.shares(point) > 0.5

    def restrict(self, allowed: np.ndarray, forced: np.ndarray) -> None:
        """Put these masks in force, in place of the present ones, and shut out the patterns that go against them.

        Each load keeps at least the pattern that is nearest to its forced steps, so that the program stays feasible.
        """
        changed = np.flatnonzero(((allowed != self.allowed) | (forced != self.forced)).any(axis=1))
        self.allowed, self.forced = allowed, forced
        fallbacks = self.nearest(changed, forced[changed])
        self.add_patterns(changed, fallbacks)

        patterns = np.flatnonzero(np.isin(self.pattern_loads, changed))
        on, loads = self.pattern_on[patterns], self.pattern_loads[patterns]
        keeps_masks = ((on <= allowed[loads]) & (on >= (forced & allowed)[loads])).all(axis=1)
        is_fallback = (on == fallbacks[np.searchsorted(changed, loads)]).all(axis=1)
        upper = np.where(keeps_masks | is_fallback, np.inf, 0)
        self._program.solver.set_column_bounds(self.pattern_columns[patterns], np.zeros(len(patterns)), upper)

    def fix_statuses(self, on: np.ndarray, *, for_good: bool = False) -> None:
        """Fix the loads' statuses in the first steps, as many as `on` has. The later steps return to the base masks.

        With `for_good`, these statuses become part of the base masks.
        """
        n_fixed = on.shape[1]
        allowed = np.hstack([on, self.base_masks.allowed[:, n_fixed:]])
        forced = np.hstack([on, self.base_masks.forced[:, n_fixed:]])
        self.restrict(allowed, forced)
        if for_good:
            self.base_masks = self.masks
