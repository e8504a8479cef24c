"""What the search switches, and the power that comes on with it.

An item is something that is switched as one. The first items are the segments, numbered as in the feeder. After them
come the pick-ups: each is a load with a switch, one block of a large such load, or a bundle of neighbouring ones.

A part is a group of loads, shunts or generators that follows one profile and comes on with one item. A pick-up has one
part, and a segment may have several. A part's multiplier scales the power that its elements have in the net.

A power is a vector of six: P on phases a, b and c in MW, and then Q in Mvar.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pp_blackstart.model.scope import Scope
from pp_blackstart.study.feeder import Injection
from pp_blackstart.study.scenario import Scenario


class _ElementShare(NamedTuple):
    """A part stands for this `share` of one of the feeder's elements."""

    element: int
    part: int
    share: float


class Items:
    """The items and parts of a study, as arrays. Powers are those drawn at a multiplier of 1, so PV's are negative.

    Attributes:
        n_segments, n_items: The number of segments, and that of all items.
        segment_of_item: (items,). The segment that the item is, or lies in.
        prerequisite: (items,). The item that has to be on for this one to be on. For a pick-up that is its segment, or
            the block before it. A segment has itself.
        worth: (items,). What an hour of the item's load is worth.
        load_mw: (items,). The active power of its load.
        has_load, has_pv, is_critical: (items,). Whether it has any load, any PV, and any critical load.
        cold_load: (items, 4). The fields of its `ColdLoadState` when the plan begins.
        initially_on: (items,). Whether it is on then.
        motor_starts: By item, the start of each pick-up that is a motor with a limit on its dip.
        item_of_part: (parts,). The item with which the part comes on.
        is_load, is_pv: (parts,). The kind of the part. One that is neither consists of shunts.
        part_power: (parts, 6). Its power, as seen from its segment's root.
        part_mw: (parts,). Its active power on all phases together.
        part_worth: (parts,). What an hour of it is worth, which is 0 unless it is load.
        surge_mva: (parts,). What it adds to the feeder's surge, for each unit of surge in its multiplier.
        sum_by_item: (items, parts). The matrix from a value of each part to the sum for each item.
        bus_power: (6 * buses, parts). The matrix from the parts' multipliers to the power drawn at each bus.
        to_loads, to_followers: The matrices from the parts' multipliers to those of the feeder's loads, and to those of
            its grid-following generators and stores.
    """

    def __init__(self, scope: Scope) -> None:
        self.study = scope.study
        self.n_segments = len(scope.segments)
        self.n_items = self.n_segments + len(scope.switched_groups)
        self._pick_up_loads = scope.pick_up_loads
        self._describe_parts(scope)
        self._describe_items(scope)
        self.bus_power = self._bus_power_matrix()
        self.to_loads = self._load_matrix(n_unswitched_parts=len(scope.unswitched_groups))
        self.to_followers = self._follower_matrix()

    def _describe_parts(self, scope: Scope) -> None:
        """Set the arrays by part. The parts are the load without a switch, the pick-ups, the shunts and the PV."""
        unswitched, switched = list(scope.unswitched_groups.values()), list(scope.switched_groups)
        shunts, pv = list(scope.shunt_groups.values()), list(scope.pv_groups.values())
        self._groups = groups = unswitched + switched + shunts + pv
        n_load_parts = len(unswitched) + len(switched)

        self.item_of_part = np.array([group.segment for group in groups], int)
        self.item_of_part[len(unswitched) : n_load_parts] = np.arange(self.n_segments, self.n_items)
        self.is_load = np.arange(len(groups)) < n_load_parts
        self.is_pv = np.arange(len(groups)) >= n_load_parts + len(shunts)
        self._signs = np.where(self.is_pv, -1, 1)
        self.part_power = np.array([group.total_power for group in groups]) * self._signs[:, None]
        self.part_mw = self.part_power[:, :3].sum(axis=1)
        self.part_worth = self.is_load * [group.worth_per_hour for group in groups]
        self.surge_mva = np.array([group.surge_mva for group in groups])
        self.sum_by_item = (self.item_of_part == np.arange(self.n_items)[:, None]).astype(float)

    def _describe_items(self, scope: Scope) -> None:
        """Set the arrays by item."""
        pick_ups = scope.switched_groups
        self.segment_of_item = np.array([*range(self.n_segments), *(group.segment for group in pick_ups)])
        states = [*self.study.demand.segment_cold_load_states, *(group.cold_load_state for group in pick_ups)]
        self.cold_load = np.array(states, float)
        self.initially_on = np.array([state.on for state in states], bool)

        self.prerequisite = self.segment_of_item.copy()
        self.motor_starts = {}
        start_of_motor = self.study.transient_rules.motor_pickups
        for pick_up, loads in enumerate(self._pick_up_loads):
            item = self.n_segments + pick_up
            is_later_block = pick_up > 0 and loads == self._pick_up_loads[pick_up - 1]
            if is_later_block:
                self.prerequisite[item] = item - 1
            if loads[0] in start_of_motor:
                self.motor_starts[item] = start_of_motor[loads[0]]

        self.worth = self.sum_by_item @ self.part_worth
        self.load_mw = self.sum_by_item @ (self.is_load * self.part_mw)
        self.is_critical = self._has_any(self.is_load & [group.critical for group in self._groups])
        self.has_load = self._has_any(self.is_load & [group.powers.any() for group in self._groups])
        self.has_pv = self._has_any(self.is_pv)

    def pick_ups_of(self, loads: Collection[int]) -> list[int]:
        """Return the positions, among the pick-ups, of those that hold one of these loads."""
        return [pick_up for pick_up, members in enumerate(self._pick_up_loads) if members[0] in loads]

    def _has_any(self, parts: np.ndarray) -> np.ndarray:
        """Return whether each item has one of the parts in this mask."""
        return self.sum_by_item @ parts > 0

    def _bus_power_matrix(self) -> sparse.csr_array:
        groups = self._groups
        rows = np.concatenate([rows_of(np.array(group.buses)) for group in groups])
        parts = np.repeat(np.arange(len(groups)), [group.powers.size for group in groups])
        values = np.concatenate([group.powers.ravel() for group in groups]) * self._signs[parts]
        return sparse.csr_array((values, (rows, parts)), shape=(6 * len(self.study.feeder.buses), len(groups)))

    def _load_matrix(self, n_unswitched_parts: int) -> sparse.csr_array:
        loads, demand = self.study.feeder.loads, self.study.demand
        shares = self._whole_shares("load", loads, range(n_unswitched_parts), skipped=set(demand.switched_loads))
        for part, members in enumerate(self._pick_up_loads, n_unswitched_parts):
            shares += [_ElementShare(load, part, 1 / demand.block_counts[load]) for load in members]
        return self._share_matrix(shares, len(loads))

    def _follower_matrix(self) -> sparse.csr_array:
        """Return `to_followers`. The stores belong to no part, so their rows are empty."""
        feeder = self.study.feeder
        shares = self._whole_shares("pv", feeder.generators, np.flatnonzero(self.is_pv).tolist(), skipped=())
        return self._share_matrix(shares, len(feeder.grid_followers))

    def _whole_shares(
        self, kind: str, elements: Sequence[Injection], parts: Sequence[int], skipped: Collection[int]
    ) -> list[_ElementShare]:
        """Give each element that is not `skipped` to the one of these parts that has its segment and profile."""
        part_of = {(self._groups[part].segment, self._groups[part].profile): part for part in parts}
        shares = []
        for position, element in enumerate(elements):
            key = self.study.feeder.segment_of(element), self.study.demand.profile_key(kind, element)
            if position not in skipped and key in part_of:
                shares.append(_ElementShare(position, part_of[key], share=1.0))
        return shares

    def _share_matrix(self, shares: list[_ElementShare], n_elements: int) -> sparse.csr_array:
        elements, parts, values = np.array(shares).reshape(-1, 3).T
        cells = elements.astype(int), parts.astype(int)
        return sparse.csr_array((values, cells), shape=(n_elements, len(self._groups)))

    def part_multipliers(self, scenario: Scenario) -> np.ndarray:
        """Return, as (parts, steps), each part's multiplier while it is on, without the cold-load surge."""
        profiles = [group.profile for group in self._groups]
        level_of = {}
        for profile in set(profiles):
            kind, _ = profile
            if kind == "shunt":
                level_of[profile] = np.ones(self.study.n_steps)
            else:
                level_of[profile] = self.study.demand.multiplier(scenario, profile)
        return np.array([level_of[profile] for profile in profiles], float)

    def pick_ups_on(self, on: np.ndarray) -> np.ndarray:
        """Return, as (pick-ups, steps), which pick-ups are on. `on` has the share of each load that is on."""
        pick_ups = self._pick_up_loads
        n_earlier_blocks = np.array([pick_ups[:k].count(loads) for k, loads in enumerate(pick_ups)], int)
        first_loads = [loads[0] for loads in pick_ups]
        n_blocks_on = on[first_loads] * self.study.demand.block_counts[first_loads, None]
        return np.asarray(n_blocks_on > n_earlier_blocks[:, None] + 0.5)

    def loads_on(self, on: np.ndarray) -> np.ndarray:
        """Return, as (loads, steps), the share of each load that is on. `on` has the status of each item."""
        demand = self.study.demand
        shares = on[demand.load_segments].astype(float)
        switched = demand.switched_loads
        switched_shares = (self.to_loads @ on[self.item_of_part])[switched]
        # Rounding to whole blocks makes the shares of a load that is all on add up to exactly 1.
        n_blocks = demand.block_counts[switched, None]
        shares[switched] = (switched_shares * n_blocks).round() / n_blocks
        return shares


def rows_of(positions: np.ndarray, width: int = 6) -> np.ndarray:
    """Return the rows of these buses or branches in a vector that has `width` rows for each."""
    return (width * positions[:, None] + np.arange(width)).ravel()


def drop_unsupported(chosen: np.ndarray, prerequisite: np.ndarray) -> np.ndarray:
    """Return the mask of chosen items without those that need, directly or through others, one that is not chosen."""
    while True:
        supported = chosen & chosen[prerequisite]
        if (supported == chosen).all():
            return chosen
        chosen = supported
