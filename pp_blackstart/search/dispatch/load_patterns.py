"""Patterns of a load: their cold-load surge, and the search for the cheapest one.

A pattern says whether a load is on in each step. An on-period is a run of steps in which it is on, and a shed is the
end of one. A load's coldness, from 0 to 1, is the share of the full surge that it draws when it comes on. It grows
while the load is dark.
"""

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import previous_step, rising_edges
from pp_blackstart.study.study import Study

# The columns of an array whose rows are `ColdLoadState`s, in the order of that class's fields.
INITIALLY_ON, _COLDNESS, _PICKUP_COLDNESS = 0, 1, 2
# After a dark period of more steps than this, the search takes a load to be as cold as if it had never been on. This
# keeps its work in proportion to the number of steps.
_SHORT_DARK_STEPS = 3


class PatternSearch:
    """The patterns of one scenario's loads.

    Its methods work on many patterns at once, as (patterns, steps). Their argument `cold_load` has a row for each
    pattern, with the `ColdLoadState` of its load when the plan begins.
    """

    def __init__(self, study: Study, scenario: Scenario) -> None:
        self._surge_curve = study.demand.surge
        self._remaining_surge = study.demand.remaining_surge
        self._max_sheds = study.time.max_sheds
        self._min_on_steps = study.time.min_on_steps
        self._steps = np.arange(study.n_steps)
        # `_coldness[a, b]` is that of a load which went dark at the start of step a and comes on in step b.
        is_dark = self._steps >= np.arange(study.n_steps + 1)[:, None]
        stays_warm = np.where(is_dark, 1 - study.time.cooling(scenario), 1)
        self._coldness = 1 - np.hstack([np.ones((len(stays_warm), 1)), stays_warm.cumprod(axis=1)[:, :-1]])

    def _coldness_at_first_pickup(self, cold_load: np.ndarray) -> np.ndarray:
        """Return how cold each load is in each step if it has not been on since the plan began."""
        return self._coldness[0] + cold_load[:, _COLDNESS, None] * (1 - self._coldness[0])

    def surge(self, on: np.ndarray, cold_load: np.ndarray) -> np.ndarray:
        """Return what each pattern draws on top in each step, as a share of its load's normal power."""
        # This is the step after the last one in which the load was on, and 0 if it has not been on.
        dark_since = previous_step(np.maximum.accumulate(on * (self._steps + 1), axis=1))
        after_shed = self._coldness[dark_since, self._steps]
        coldness = np.where(dark_since, after_shed, self._coldness_at_first_pickup(cold_load))
        surge = np.zeros(on.shape)
        if cold_load[:, _PICKUP_COLDNESS].any():
            on_throughout = np.logical_and.accumulate(on, axis=1)
            surge += self._remaining_surge(cold_load) * on_throughout
        # Each pick-up moves along the curve, one step at a time, for as long as the load stays on.
        pickup_coldness = coldness * rising_edges(on)
        for share in self._surge_curve:
            surge += share * pickup_coldness
            pickup_coldness = previous_step(pickup_coldness) * on
        return surge

    def cheapest(
        self,
        per_step: np.ndarray,
        per_surge: np.ndarray,
        per_shed: np.ndarray,
        cold_load: np.ndarray,
        hands_over: np.ndarray,
    ) -> np.ndarray:
        """Return the pattern with the least price for each row of prices, by dynamic programming over on-periods.

        The prices are those of being on, of one unit of surge, and of going off, each as (patterns, steps). An
        on-period is priced with its whole surge, however short it is.

        A pattern keeps the settings `min_on_min` and `max_sheds_per_day`. An on-period that ends with the horizon, or
        in a step in which the grid takes the load over (`hands_over`), may be shorter and does not count as a shed.
        """
        n_patterns, n_steps = per_step.shape
        # Arrays about the end of an on-period have an entry for each step before which it may end, and for the horizon.
        price_until = np.hstack([np.zeros((n_patterns, 1)), per_step.cumsum(axis=1)])
        shed_price = np.pad(per_shed, ((0, 0), (0, 1)))
        ends_freely = np.pad(hands_over, ((0, 0), (0, 1)), constant_values=True)
        latest_begin = np.arange(n_steps + 1) - np.where(ends_freely, 1, self._min_on_steps)
        pickup_price = self._pickup_price(per_surge)

        first_begin = self._coldness_at_first_pickup(cold_load) * pickup_price - price_until[:, :-1]
        initially_on = cold_load[:, INITIALLY_ON] > 0
        if initially_on.any():
            # Such a load may go off in any step. By staying on it saves a shed, and draws what is left of its surge.
            latest_begin[initially_on, 1:] = latest_begin[initially_on, 1:].clip(min=0)
            remaining_price = (self._remaining_surge(cold_load) * per_surge).sum(axis=1)
            first_begin[:, 0] += remaining_price - per_shed[:, 0] * initially_on

        # `ends[n]` is the least price of n + 1 on-periods, by the end of the last. `begins[n]` is the least price up
        # to the last one's begin, less `price_until` there, so that adding `price_until` at its end completes it.
        begins, ends = [first_begin], []
        patterns = np.arange(n_patterns)[:, None]
        for period in range(self._max_sheds + 1):
            best_begin = np.minimum.accumulate(begins[-1], axis=1)[patterns, latest_begin.clip(min=0)]
            ends.append(np.where(latest_begin >= 0, best_begin + price_until + shed_price, np.inf))
            if period < self._max_sheds:
                begins.append(self._price_of_next_pickup(ends[-1], pickup_price) - price_until[:, :-1])
        # The last on-period has no shed left, and a first one that ends before step 0 stands for never being on.
        ends[-1][~ends_freely] = np.inf
        ends[0][:, 0] = 0
        return self._trace_back(begins, ends, latest_begin, pickup_price)

    def _pickup_price(self, per_surge: np.ndarray) -> np.ndarray:
        """Return the price of the whole surge of a fully cold load that comes on in each step."""
        n_steps = per_surge.shape[1]
        price = np.zeros(per_surge.shape)
        for age, share in enumerate(self._surge_curve[:n_steps]):
            price[:, : n_steps - age] += share * per_surge[:, age:]
        return price

    def _price_of_next_pickup(self, ends: np.ndarray, pickup_price: np.ndarray) -> np.ndarray:
        """Return the least price of coming on again in each step, from the prices of the previous on-period's ends."""
        n_steps = pickup_price.shape[1]
        price = np.full(pickup_price.shape, np.inf)
        after_long_dark = self._coldness[0] * pickup_price
        price[:, 1:] = np.minimum.accumulate(ends, axis=1)[:, :-2] + after_long_dark[:, 1:]
        for n_dark in range(1, min(_SHORT_DARK_STEPS + 1, n_steps)):
            after_short_dark = ends[:, : n_steps - n_dark] + self._coldness.diagonal(n_dark) * pickup_price[:, n_dark:]
            np.minimum(price[:, n_dark:], after_short_dark, out=price[:, n_dark:])
        return price

    def _trace_back(
        self, begins: list[np.ndarray], ends: list[np.ndarray], latest_begin: np.ndarray, pickup_price: np.ndarray
    ) -> np.ndarray:
        """Return the patterns with the least price in the tables of `cheapest`, from their last on-period back."""
        steps = self._steps
        last_period, end = np.divmod(np.hstack(ends).argmin(axis=1), len(steps) + 1)
        on = np.zeros(pickup_price.shape, bool)
        for period in range(last_period.max(initial=-1), -1, -1):
            patterns = np.flatnonzero(last_period >= period)
            may_begin = steps <= latest_begin[patterns, end[patterns], None]
            begin = np.where(may_begin, begins[period][patterns], np.inf).argmin(axis=1)
            on[patterns] |= (steps >= begin[:, None]) & (steps < end[patterns, None])
            if period > 0:
                surge_price = self._coldness[:-1, begin].T * pickup_price[patterns, begin, None]
                may_end = (steps > 0) & (steps < begin[:, None])
                end[patterns] = np.where(may_end, ends[period - 1][patterns, :-1] + surge_price, np.inf).argmin(axis=1)
        return on
