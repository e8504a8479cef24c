"""What is on as a walk goes through one scenario, since when, and how much it draws.

Load that has been dark comes back with a surge. Its coldness, from 0 to 1, is the share of the full surge that it
draws. `items.py` explains items and parts.
"""

import numpy as np

from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.scenario import Scenario


class LoadState:
    """The state of all items when step `t` is about to be decided.

    Attributes:
        t: The present step.
        on: (items,). Whether the item was on in the step before.
        history: (items, steps). Its status in all steps so far.
        levels: (parts, steps). Each part's multiplier without the surge.
        multipliers: (parts,). Each part's multiplier in the present step, should its item be on.
        surges: (parts,). How much of that multiplier is the surge.
    """

    def __init__(self, items: Items, scenario: Scenario) -> None:
        study = items.study
        self.items = items
        self.scenario = scenario
        self.t = 0
        self.on = items.initially_on.copy()
        self.history = np.zeros((items.n_items, study.n_steps), bool)
        self.levels = items.part_multipliers(scenario)

        _, coldness, pickup_coldness, steps_on = items.cold_load.T
        # While an item is on, its coldness stays that with which it came on.
        self._coldness = coldness + pickup_coldness
        # For an item that is off, this is the present step: the earliest in which it can come on.
        self._on_since = -steps_on.astype(int)
        self._n_sheds = np.zeros(items.n_items, int)
        self._cooling = study.time.cooling(scenario)
        # The full surge by the steps since the pick-up. The last entry stands for all later steps.
        self._surge_curve = np.array([*study.demand.surge, 0.0])

        self._delay_steps = np.where(items.is_pv, study.time.pv_delay_steps, 0)
        # The PV of a segment that is live in the initial state is connected, so its delay counts as over.
        self._delay_credit = np.where(self.on, study.time.pv_delay_steps, 0)

        # Entry k of these is the sum over the first k steps.
        self._cumulative_surge = np.concatenate([[0], self._surge_curve.cumsum()])
        self._cumulative_levels = np.pad(self.levels.cumsum(axis=1), ((0, 0), (1, 0)))
        self._update_multipliers()

    def _update_multipliers(self) -> None:
        item_of_part = self.items.item_of_part
        # After the last step, the multipliers are not used any more.
        t = min(self.t, self.levels.shape[1] - 1)
        steps_on = (t - self._on_since)[item_of_part]
        full_surge = self._surge_curve[np.minimum(steps_on, len(self._surge_curve) - 1)]
        self.surges = self._surging_levels(t) * full_surge
        is_connected = steps_on + self._delay_credit[item_of_part] >= self._delay_steps
        self.multipliers = self.levels[:, t] * is_connected + self.surges

    def _surging_levels(self, t: int) -> np.ndarray:
        """Return how much of each part's multiplier the surge curve applies to."""
        return self.levels[:, t] * self.items.is_load * self._coldness[self.items.item_of_part]

    @property
    def usable(self) -> np.ndarray:
        """Whether each item may be on in this step. Under the field rules that ends when the grid picks it up."""
        window = self.items.study.window(self.scenario)
        return np.asarray(window.usable[self.items.segment_of_item, self.t])

    @property
    def cannot_go_off(self) -> np.ndarray:
        """Whether each item, once on, may not go off again."""
        study = self.items.study
        has_no_shed_left = self._n_sheds >= study.time.max_sheds
        if study.settings.may_switch_off:
            return has_no_shed_left & self.items.has_load
        return has_no_shed_left

    def peak_levels(self, until: int) -> np.ndarray:
        """Return each part's highest multiplier from now until before this step. PV gets 0, since it may fail."""
        peaks = self.levels[:, self.t : max(until, self.t + 1)].max(axis=1)
        return peaks * ~self.items.is_pv

    def energies_mwh(self, steps_ahead: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """Return, as (items, len(steps_ahead)), the energy that each item takes in so many steps from now.

        An item that is off comes on after its entry of `waits`, in steps. The surge is estimated at the present level.
        """
        items, n_steps = self.items, self.levels.shape[1]
        ends = self.t + steps_ahead
        on_since = (self._on_since + waits)[items.item_of_part, None]

        delays = (self._delay_steps - self._delay_credit[items.item_of_part])[:, None]
        starts = (on_since + delays).clip(self.t, n_steps)
        parts = np.arange(len(on_since))[:, None]
        steady = self._cumulative_levels[parts, np.maximum(ends, starts)] - self._cumulative_levels[parts, starts]

        surge_until_now = self._cumulative_surge[(self.t - on_since).clip(0, len(self._surge_curve))]
        surge_until_end = self._cumulative_surge[(ends - on_since).clip(0, len(self._surge_curve))]
        surge = self._surging_levels(self.t)[:, None] * (surge_until_end - surge_until_now)
        return items.study.time.step_h * items.sum_by_item @ (items.part_mw[:, None] * (steady + surge))

    def advance(self, on: np.ndarray) -> None:
        """Note that these items are on in the present step, and go to the next."""
        off = ~on
        goes_off = self.on & off
        # Going off in the first step does not count as a shed.
        if self.t > 0:
            self._n_sheds += goes_off
        # An item that has been on for a step is warm. It cools in each step in which it is off.
        self._coldness[goes_off & (self._on_since < self.t)] = 0
        self._coldness += off * self._cooling[self.t] * (1 - self._coldness)
        self._delay_credit[off] = 0
        self.on = on
        self.history[:, self.t] = on
        self.t += 1
        self._on_since[off] = self.t
        self._update_multipliers()
