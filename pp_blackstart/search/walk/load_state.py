"""What is on as a walk goes through one scenario, since when, and how cold it was."""

import numpy as np

from pp_blackstart.search.walk.items import Items
from pp_blackstart.study.scenario import Scenario


class LoadState:
    """Its arrays are by item, and describe the step before `t`. `history` has all steps."""

    def __init__(self, parts: Items, scenario: Scenario) -> None:
        self.parts, study, n = parts, parts.study, len(parts.segment_of_item)
        self.scenario, self.levels, self.t = scenario, parts.levels(scenario), 0
        on, cold, met, age = parts.cold_load.T
        self.on, self.history, self.sheds = on > 0, np.zeros((n, study.n_steps), bool), np.zeros(n, int)
        self.cold, self.since = cold + met, -age.astype(int)
        # The followers of a segment that is live at the onset are connected.
        self._early = self.on * study.time.pv_delay_steps
        self._cooling, self._surge = study.time.cooling(scenario), np.array([*study.demand.surge, 0.0])
        self._surged = np.concatenate([[0], self._surge.cumsum()])
        self._summed = np.pad(self.levels.cumsum(axis=1), ((0, 0), (1, 0)))
        self._delay = parts.is_pv * study.time.pv_delay_steps
        self._look()

    def _look(self) -> None:
        """Each part's multiplier in this step if its item is on, and the surge in it."""
        parts, t = self.parts, min(self.t, self.levels.shape[1] - 1)
        age = (t - self.since)[parts.item_of_part]
        self.extra = (
            self.levels[:, t]
            * parts.is_load
            * self.cold[parts.item_of_part]
            * self._surge[np.minimum(age, len(self._surge) - 1)]
        )
        self.multipliers = self.levels[:, t] * (age + self._early[parts.item_of_part] >= self._delay) + self.extra

    @property
    def usable(self) -> np.ndarray:
        """Whether an item may be on in this step. Under the field rules that ends with its segment's turn."""
        return np.asarray(self.parts.study.window(self.scenario).usable[self.parts.segment_of_item, self.t])

    @property
    def spent(self) -> np.ndarray:
        """Whether an item could not go off again."""
        study = self.parts.study
        return (self.sheds >= study.time.max_sheds) & (self.parts.has_load | (not study.settings.may_switch_off))

    def peaks(self, until: int) -> np.ndarray:
        """Each part's highest multiplier from now until before this step. It counts on no PV."""
        return self.levels[:, self.t : max(until, self.t + 1)].max(axis=1) * ~self.parts.is_pv

    def energies(self, ahead: np.ndarray, waits: np.ndarray) -> np.ndarray:
        """The MWh that each item takes in so many steps from now, if those that are off come on after `waits` steps."""
        parts, last = self.parts, self.levels.shape[1]
        since, until = (self.since + waits)[parts.item_of_part, None], self.t + ahead
        first = (since + (self._delay - self._early[parts.item_of_part])[:, None]).clip(self.t, last)
        each = np.arange(len(since))[:, None]
        steady = self._summed[each, np.maximum(until, first)] - self._summed[each, first]
        surged = [self._surged[(step - since).clip(0, len(self._surge))] for step in (self.t, until)]
        surge = (self.levels[:, self.t] * parts.is_load * self.cold[parts.item_of_part])[:, None] * (
            surged[1] - surged[0]
        )
        return parts.study.time.step_h * parts.sum_by_item @ (parts.part_mw[:, None] * (steady + surge))

    def advance(self, on: np.ndarray) -> None:
        """These items are on in step `t`. While one is on, `cold` stays what it met."""
        off = self.on & ~on
        self.sheds += off & (self.t > 0)
        self.cold[off & (self.since < self.t)], self._early[~on] = 0, 0
        self.cold += ~on * self._cooling[self.t] * (1 - self.cold)
        self.on, self.history[:, self.t], self.t = on, on, self.t + 1
        self.since[~on] = self.t
        self._look()
