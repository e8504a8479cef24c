"""What the planner switches, and the powers that hang on each.

An item is a segment, numbered as in the feeder, or after those a pick-up of load. A part is a group of loads, shunts or
generators that follows one profile and comes on with one item.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pp_blackstart.model.scope import Scope
from pp_blackstart.study.feeder import Injection
from pp_blackstart.study.scenario import Scenario


class Parts:
    """
    Attributes:
        item, is_load, is_pv, totals, mw, surge_mva, part_worth: By part. Powers are those drawn at a multiplier of 1.
        drawn: From the parts' multipliers to the six powers at each bus.
        to_loads, to_followers: From those to the multipliers of the feeder's own elements.
        of_item: From a value of each part to the sum for each item.
        home, needs, worth, load_mw, has_load, has_pv, is_critical: By item. A pick-up needs its segment, or the block
            before it.
        motors: For each item that is a motor with a limit on its dip, its start.
        warmth: A row of `Warmth` for each item.
    """

    def __init__(self, scope: Scope) -> None:
        self.study, feeder, n = scope.study, scope.study.feeder, len(scope.segments)
        loads = [(group.segment, group) for group in scope.critical.values()] + list(enumerate(scope.others, n))
        others = [(group.segment, group) for own in (scope.shunts, scope.pv) for group in own.values()]
        self._pick_ups = scope.pick_ups
        self._groups = groups = [group for _, group in loads + others]
        self.n_segments, self.item = n, np.array([item for item, _ in loads + others], int)
        self.is_load, self.is_pv = np.arange(len(groups)) < len(loads), np.arange(len(groups))[::-1] < len(scope.pv)
        signs = np.where(self.is_pv, -1, 1)
        self.totals = np.array([group.total for group in groups]) * signs[:, None]
        self.mw = self.totals[:, :3].sum(axis=1)
        self.surge_mva = np.array([group.surge_mva for group in groups])
        rows = np.concatenate([rows_of(np.array(group.buses)) for group in groups])
        parts = np.repeat(np.arange(len(groups)), [group.powers.size for group in groups])
        values = np.concatenate([group.powers.ravel() for group in groups]) * signs[parts]
        self.drawn = sparse.csr_array((values, (rows, parts)), shape=(6 * len(feeder.buses), len(groups)))

        self.home = np.array([*range(n), *(group.segment for group in scope.others)])
        self.warmth = np.array([*self.study.demand.segment_warmth, *(group.warmth for group in scope.others)], float)
        starts = self.study.withstand.picked_motors
        self.motors = {n + g: starts[own[0]] for g, own in enumerate(scope.pick_ups) if own[0] in starts}
        self.of_item = (self.item == np.arange(len(self.home))[:, None]).astype(float)
        later = [g for g in range(1, len(scope.others)) if scope.pick_ups[g] == scope.pick_ups[g - 1]]
        self.needs = self.home.copy()
        self.needs[n + np.array(later, int)] = n + np.array(later, int) - 1
        self.part_worth = self.is_load * [group.worth for group in groups]
        self.worth = self.of_item @ self.part_worth
        self.is_critical = self.of_item @ (self.is_load * [group.critical for group in groups]) > 0
        self.load_mw = self.of_item @ (self.is_load * self.mw)
        self.has_load = self.of_item @ (self.is_load * [group.powers.any() for group in groups]) > 0
        self.has_pv = self.of_item @ self.is_pv > 0

        shares = self._following(
            "load", feeder.loads, range(len(scope.critical)), set(self.study.demand.switched_loads)
        )
        for part, members in enumerate(scope.pick_ups, len(scope.critical)):
            shares += [(k, part, 1 / self.study.demand.blocks[k]) for k in members]
        self.to_loads = _matrix(shares, (len(feeder.loads), len(groups)))
        shares = self._following("pv", feeder.generators, np.flatnonzero(self.is_pv).tolist(), set())
        self.to_followers = _matrix(shares, (len(feeder.followers), len(groups)))

    def _following(
        self, kind: str, elements: Sequence[Injection], parts: Sequence[int], skipped: set[int]
    ) -> list[tuple[int, int, float]]:
        """Each element with the part that has its segment and profile."""
        part_of = {(self._groups[part].segment, self._groups[part].profile): part for part in parts}
        keys = [(self.study.feeder.buses[x.bus].segment, self.study.demand.profile(kind, x)) for x in elements]
        return [(k, part_of[key], 1.0) for k, key in enumerate(keys) if k not in skipped and key in part_of]

    def levels(self, scenario: Scenario) -> np.ndarray:
        """Each part's multiplier in each step while it is on, without the surge."""
        profiles, demand = [group.profile for group in self._groups], self.study.demand
        level = {own: demand.level(scenario, own) for own in set(profiles) if own[0] != "shunt"}
        return np.array([level.get(own, np.ones(self.study.n_steps)) for own in profiles], float)

    def pick_ups_on(self, on: np.ndarray) -> np.ndarray:
        """From the share of each load that is on in each step to the statuses of the items that are picked up."""
        ranks = np.array([self._pick_ups[:g].count(members) for g, members in enumerate(self._pick_ups)], int)
        firsts = [members[0] for members in self._pick_ups]
        return np.asarray(on[firsts] * self.study.demand.blocks[firsts, None] > ranks[:, None] + 0.5)

    def loads_on(self, on: np.ndarray) -> np.ndarray:
        """From the items' statuses in each step to the share of each load that is on."""
        feeder, demand = self.study.feeder, self.study.demand
        shares = on[feeder.homes[[load.bus for load in feeder.loads]]].astype(float)
        blocks = demand.blocks[demand.switched_loads, None]
        shares[demand.switched_loads] = (
            (self.to_loads @ on[self.item])[demand.switched_loads] * blocks
        ).round() / blocks
        return shares


def rows_of(positions: np.ndarray, width: int = 6) -> np.ndarray:
    """The rows of these buses or branches, in a vector that has so many for each."""
    return (width * positions[:, None] + np.arange(width)).ravel()


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)


def supported(chosen: np.ndarray, needs: np.ndarray) -> np.ndarray:
    """The chosen items, without those that need one which is not."""
    while ((kept := chosen & chosen[needs]) != chosen).any():
        chosen = kept
    return chosen
