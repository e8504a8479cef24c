"""When a load is on. A pattern is its status in each step, and the program mixes those that it has."""

import numpy as np

from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import previous_step, rising_edges
from pp_blackstart.study.study import Study

# After a longer pause, the search for a pattern takes a load to be as cold as if it had never been on.
_SHORT_PAUSES = 3


class PatternSearch:
    """The cold-load surge of one scenario, and the search for the cheapest pattern.

    Each pattern comes with a row of `Warmth`.
    """

    def __init__(self, study: Study, scenario: Scenario) -> None:
        self._curve, self._most_sheds, self._steps = study.demand.surge, study.time.max_sheds, np.arange(study.n_steps)
        warm = np.where(self._steps >= np.arange(study.n_steps + 1)[:, None], 1 - study.time.cooling(scenario), 1)
        # How cold a load is that has been dark from the first step until before the second.
        self._cold = 1 - np.hstack([np.ones((len(warm), 1)), warm.cumprod(axis=1)[:, :-1]])
        self._lingering, self._least_on = study.demand.remaining_surge, study.time.min_on_steps

    def _at_first(self, warmth: np.ndarray) -> np.ndarray:
        """How cold each is in each step, if it has not been on yet."""
        return self._cold[0] + warmth[:, 1:2] * (1 - self._cold[0])

    def surge(self, on: np.ndarray, warmth: np.ndarray) -> np.ndarray:
        """The share of its normal power that each pattern draws on top."""
        dark_since, extra = previous_step(np.maximum.accumulate(on * (self._steps + 1), axis=1)), np.zeros(on.shape)
        met = np.where(dark_since, self._cold[dark_since, self._steps], self._at_first(warmth)) * rising_edges(on)
        if warmth[:, 2].any():
            extra += self._lingering(warmth) * np.logical_and.accumulate(on, axis=1)
        for share in self._curve:
            extra += share * met
            met = previous_step(met) * on
        return extra

    def cheapest(
        self,
        per_step: np.ndarray,
        per_extra: np.ndarray,
        per_shed: np.ndarray,
        warmth: np.ndarray,
        hands_over: np.ndarray,
    ) -> np.ndarray:
        """For each row of prices, a pattern of the least price. A spell bears its whole surge, however short it is.

        A spell that ends where the load is handed over, or with the horizon, may be short and is no shed.
        """
        (n, last), cold, steps = per_step.shape, self._cold, self._steps
        summed, surge = np.hstack([np.zeros((n, 1)), per_step.cumsum(axis=1)]), np.zeros((n, last))
        for age, share in enumerate(self._curve[:last]):
            surge[:, : last - age] += share * per_extra[:, age:]
        shed, is_free = np.pad(per_shed, ((0, 0), (0, 1))), np.pad(hands_over, ((0, 0), (0, 1)), constant_values=True)
        # For a spell that ends before each step, the latest step in which it can have begun.
        latest = np.arange(last + 1) - np.where(is_free, 1, self._least_on)
        latest[warmth[:, 0] > 0, 1:] = latest[warmth[:, 0] > 0, 1:].clip(min=0)
        # With so many spells: the least price if the last begins in each step, and if it ends before each.
        begins, ends, each = [self._at_first(warmth) * surge - summed[:, :-1]], [], np.arange(n)[:, None]
        if warmth[:, 0].any():
            begins[0][:, 0] += (self._lingering(warmth) * per_extra).sum(axis=1) - per_shed[:, 0] * warmth[:, 0]
        for spell in range(self._most_sheds + 1):
            begun = np.minimum.accumulate(begins[-1], axis=1)[each, latest.clip(min=0)]
            ends.append(np.where(latest >= 0, begun + summed + shed, np.inf))
            if spell < self._most_sheds:
                again = np.full((n, last), np.inf)
                again[:, 1:] = np.minimum.accumulate(ends[-1], axis=1)[:, :-2] + (cold[0] * surge)[:, 1:]
                for pause in range(1, min(_SHORT_PAUSES + 1, last)):
                    own = ends[-1][:, : last - pause] + cold.diagonal(pause) * surge[:, pause:]
                    np.minimum(again[:, pause:], own, out=again[:, pause:])
                begins.append(again - summed[:, :-1])
        ends[-1][~is_free] = np.inf
        ends[0][:, 0] = 0
        spells, end = np.divmod(np.hstack(ends).argmin(axis=1), last + 1)
        on = np.zeros((n, last), bool)
        for spell in range(spells.max(initial=-1), -1, -1):
            own = np.flatnonzero(spells >= spell)
            begin = np.where(steps <= latest[own, end[own], None], begins[spell][own], np.inf).argmin(axis=1)
            on[own] |= (steps >= begin[:, None]) & (steps < end[own, None])
            before = ends[spell - 1][own, :-1] + cold[:-1, begin].T * surge[own, begin, None]
            end[own] = np.where((steps > 0) & (steps < begin[:, None]), before, np.inf).argmin(axis=1)
        return on
