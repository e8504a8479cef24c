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


class Items:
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
        loads = [(group.segment, group) for group in scope.unswitched_groups.values()] + list(
            enumerate(scope.switched_groups, n)
        )
        others = [(group.segment, group) for own in (scope.shunt_groups, scope.pv_groups) for group in own.values()]
        self._pick_ups = scope.pick_up_loads
        self._groups = groups = [group for _, group in loads + others]
        self.n_segments, self.item_of_part = n, np.array([item for item, _ in loads + others], int)
        self.is_load, self.is_pv = (
            np.arange(len(groups)) < len(loads),
            np.arange(len(groups))[::-1] < len(scope.pv_groups),
        )
        signs = np.where(self.is_pv, -1, 1)
        self.part_power = np.array([group.total_power for group in groups]) * signs[:, None]
        self.part_mw = self.part_power[:, :3].sum(axis=1)
        self.surge_mva = np.array([group.surge_mva for group in groups])
        rows = np.concatenate([rows_of(np.array(group.buses)) for group in groups])
        parts = np.repeat(np.arange(len(groups)), [group.powers.size for group in groups])
        values = np.concatenate([group.powers.ravel() for group in groups]) * signs[parts]
        self.bus_power = sparse.csr_array((values, (rows, parts)), shape=(6 * len(feeder.buses), len(groups)))

        self.segment_of_item = np.array([*range(n), *(group.segment for group in scope.switched_groups)])
        self.cold_load = np.array(
            [*self.study.demand.segment_cold_load_states, *(group.cold_load_state for group in scope.switched_groups)],
            float,
        )
        starts = self.study.transient_rules.motor_pickups
        self.motor_starts = {n + g: starts[own[0]] for g, own in enumerate(scope.pick_up_loads) if own[0] in starts}
        self.sum_by_item = (self.item_of_part == np.arange(len(self.segment_of_item))[:, None]).astype(float)
        later = [
            g for g in range(1, len(scope.switched_groups)) if scope.pick_up_loads[g] == scope.pick_up_loads[g - 1]
        ]
        self.prerequisite = self.segment_of_item.copy()
        self.prerequisite[n + np.array(later, int)] = n + np.array(later, int) - 1
        self.part_worth = self.is_load * [group.worth_per_hour for group in groups]
        self.worth = self.sum_by_item @ self.part_worth
        self.is_critical = self.sum_by_item @ (self.is_load * [group.critical for group in groups]) > 0
        self.load_mw = self.sum_by_item @ (self.is_load * self.part_mw)
        self.has_load = self.sum_by_item @ (self.is_load * [group.powers.any() for group in groups]) > 0
        self.has_pv = self.sum_by_item @ self.is_pv > 0

        shares = self._following(
            "load", feeder.loads, range(len(scope.unswitched_groups)), set(self.study.demand.switched_loads)
        )
        for part, members in enumerate(scope.pick_up_loads, len(scope.unswitched_groups)):
            shares += [(k, part, 1 / self.study.demand.block_counts[k]) for k in members]
        self.to_loads = _matrix(shares, (len(feeder.loads), len(groups)))
        shares = self._following("pv", feeder.generators, np.flatnonzero(self.is_pv).tolist(), set())
        self.to_followers = _matrix(shares, (len(feeder.grid_followers), len(groups)))

    def _following(
        self, kind: str, elements: Sequence[Injection], parts: Sequence[int], skipped: set[int]
    ) -> list[tuple[int, int, float]]:
        """Each element with the part that has its segment and profile."""
        part_of = {(self._groups[part].segment, self._groups[part].profile): part for part in parts}
        keys = [(self.study.feeder.buses[x.bus].segment, self.study.demand.profile_key(kind, x)) for x in elements]
        return [(k, part_of[key], 1.0) for k, key in enumerate(keys) if k not in skipped and key in part_of]

    def levels(self, scenario: Scenario) -> np.ndarray:
        """Each part's multiplier in each step while it is on, without the surge."""
        profiles, demand = [group.profile for group in self._groups], self.study.demand
        level = {own: demand.multiplier(scenario, own) for own in set(profiles) if own[0] != "shunt"}
        return np.array([level.get(own, np.ones(self.study.n_steps)) for own in profiles], float)

    def pick_ups_on(self, on: np.ndarray) -> np.ndarray:
        """From the share of each load that is on in each step to the statuses of the items that are picked up."""
        ranks = np.array([self._pick_ups[:g].count(members) for g, members in enumerate(self._pick_ups)], int)
        firsts = [members[0] for members in self._pick_ups]
        return np.asarray(on[firsts] * self.study.demand.block_counts[firsts, None] > ranks[:, None] + 0.5)

    def loads_on(self, on: np.ndarray) -> np.ndarray:
        """From the items' statuses in each step to the share of each load that is on."""
        feeder, demand = self.study.feeder, self.study.demand
        shares = on[feeder.bus_segments[[load.bus for load in feeder.loads]]].astype(float)
        blocks = demand.block_counts[demand.switched_loads, None]
        shares[demand.switched_loads] = (
            (self.to_loads @ on[self.item_of_part])[demand.switched_loads] * blocks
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
