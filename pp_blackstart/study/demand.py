"""What loads draw and PV can give: their profiles in each scenario, and the cold-load surge.

A profile gives a multiplier on an element's power in each step. A load that has been dark comes back with a surge,
which is an extra share of its power for some steps. Its coldness, from 0 to 1, is the share of the full surge that it
gets, and grows while it is dark. A large load comes on in equal blocks, and each block has its own coldness and surge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.timing import cooling_by_step, surge_by_step
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.study.feeder import Feeder, Injection
from pp_blackstart.study.initial_state import InitialState, LoadHistory
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.switchable import count_blocks, is_switchable
from pp_blackstart.study.time.timeline import Timeline, profile_at, whole_steps

# The kind, "load" or "pv", and then the key of an element's own profile, or "" for the scenario's profile of that kind.
ProfileKey = tuple[str, str]

# Coldness is rounded, so that loads which differ only by round-off count as alike.
_COLDNESS_DIGITS = 12


class ColdLoadState(NamedTuple):
    """How cold a load or a block is when the plan begins. An array of such states has these fields as its columns.

    Attributes:
        on: Whether it is on before the first step.
        coldness: The share of the full surge that a pick-up in the first step has.
        pickup_coldness: If it is still surging, the coldness with which it came on. That lasts until it goes off.
        steps_on: If it is still surging, how many steps ago it came on.
    """

    on: bool
    coldness: float
    pickup_coldness: float = 0.0
    steps_on: int = 0


@dataclass(frozen=True, eq=False)
class Demand:
    """The loads' and generators' power over time, as multiples of their power in the net.

    An argument `on` is the share of each load that is on in each step: (loads, steps).
    """

    feeder: Feeder
    settings: Settings
    scenarios: tuple[Scenario, ...]
    time: Timeline
    initial_state: InitialState

    @property
    def n_steps(self) -> int:
        """The number of the plan's steps."""
        return self.time.n_steps

    # How the loads are switched

    @cached_property
    def switched_loads(self) -> list[int]:
        """The loads that the plan picks up by their own switch."""
        loads = enumerate(self.feeder.loads)
        return [k for k, load in loads if is_switchable(load, self.settings) and load.power.any()]

    @cached_property
    def unswitched_loads(self) -> list[int]:
        """The other loads, which come on with their segment."""
        return sorted(set(range(len(self.feeder.loads))).difference(self.switched_loads))

    @cached_property
    def load_segments(self) -> np.ndarray:
        """The segment of each load."""
        return self.feeder.bus_segments[[load.bus for load in self.feeder.loads]]

    @cached_property
    def segments_with_unswitched_load(self) -> list[int]:
        """The segments that have load without a switch, and so draw power as soon as they are live."""
        loads = (load for load in self.feeder.loads if load.power.any() and not is_switchable(load, self.settings))
        return sorted({self.feeder.segment_of(load) for load in loads})

    @cached_property
    def block_counts(self) -> np.ndarray:
        """In how many equal blocks each load comes on. The last block to come on is the first to go off."""
        return np.array([count_blocks(load, self.settings) for load in self.feeder.loads])

    @cached_property
    def _first_blocks(self) -> np.ndarray:
        """The position of each load's first block among the blocks of all loads."""
        return self.block_counts.cumsum() - self.block_counts

    def block_statuses(self, on: np.ndarray) -> np.ndarray:
        """Return whether each block of each load is on in each step: (blocks, steps)."""
        load_of_block = np.repeat(np.arange(len(on)), self.block_counts)
        rank_in_load = np.arange(len(load_of_block)) - self._first_blocks[load_of_block]
        n_blocks_on = on * self.block_counts[:, None]
        return np.asarray(n_blocks_on[load_of_block] > rank_in_load[:, None] + 0.5)

    # How cold the loads are when the plan begins

    def coldness(self, history: LoadHistory) -> float:
        """Return the share of the full surge that a block has built up in its last dark period."""
        dark_until_min = self.time.start_min - history.on_min
        dark_period_min = np.array([dark_until_min - history.dark_min, dark_until_min])
        (coldness,) = cooling_by_step(dark_period_min, self.time.cooling_time_min)
        return round(float(coldness), _COLDNESS_DIGITS)

    def _cold_load_state(self, history: LoadHistory) -> ColdLoadState:
        coldness = self.coldness(history)
        if not history.on:
            return ColdLoadState(on=False, coldness=coldness)
        steps_on = whole_steps(history.on_min, self.settings.step_min)
        if steps_on == 0:
            # It has only just come on, so its whole surge is still ahead.
            return ColdLoadState(on=True, coldness=coldness)
        if coldness and steps_on < len(self.surge):
            return ColdLoadState(on=True, coldness=0.0, pickup_coldness=coldness, steps_on=steps_on)
        return ColdLoadState(on=True, coldness=0.0)

    @cached_property
    def cold_load_states(self) -> list[tuple[ColdLoadState, ...]]:
        """For each load, the state of each of its blocks."""
        state_from = cache(self._cold_load_state)
        return [
            tuple(map(state_from, self.initial_state.histories_of(load, n_blocks)))
            for load, n_blocks in enumerate(self.block_counts.tolist())
        ]

    @cached_property
    def segment_cold_load_states(self) -> list[ColdLoadState]:
        """For each segment, the state that the loads which come on with it have in common."""
        states = [
            self._cold_load_state(LoadHistory(on=segment in self.initial_state.live, on_min=0.0, dark_min=0.0))
            for segment in range(len(self.feeder.segments))
        ]
        for load, block_states in zip(self.feeder.loads, self.cold_load_states, strict=True):
            if not is_switchable(load, self.settings):
                states[self.feeder.segment_of(load)] = block_states[0]
        return states

    @cached_property
    def _block_states(self) -> np.ndarray:
        """The `ColdLoadState` of each block of each load, as rows."""
        return np.array([state for block_states in self.cold_load_states for state in block_states], float)

    @cached_property
    def initially_on(self) -> np.ndarray:
        """The share of each load that is on before the first step."""
        return np.array([np.mean([state.on for state in block_states]) for block_states in self.cold_load_states])

    # The surge

    @cached_property
    def surge(self) -> list[float]:
        """The extra share that a fully cold load draws in each step from its pick-up on."""
        return surge_by_step(self.settings.cold_load_surge, self.settings.step_min, self.time.end_step)

    @property
    def surge_peak(self) -> float:
        """The most that a load draws, as a multiple of its normal value."""
        return 1 + max(self.surge, default=0)

    def remaining_surge(self, states: np.ndarray) -> np.ndarray:
        """Return the extra share in each step that is left of a pick-up before the plan began, if the load stays on.

        `states` has a `ColdLoadState` in each row, and the result has the shape (rows, steps).
        """
        _, _, pickup_coldness, steps_on = states.T
        steps_since_pickup = steps_on[:, None].astype(int) + np.arange(self.n_steps)
        surge_then_none = np.append(self.surge, 0.0)
        return pickup_coldness[:, None] * surge_then_none[steps_since_pickup.clip(max=len(self.surge))]

    def with_surge(self, scenario: Scenario, on: np.ndarray) -> np.ndarray:
        """Return what each load draws in each step as a share of its normal value, with its surge."""
        return self._mean_by_load(self._block_shares(scenario, on))

    def picked_up_with_surge(self, scenario: Scenario, on: np.ndarray) -> np.ndarray:
        """Return the part of `with_surge` that is drawn by the blocks which come on in that very step."""
        shares = self._block_shares(scenario, on)
        initially_on, *_ = self._block_states.T
        was_off = np.column_stack([initially_on, shares[:, :-1]]) == 0
        return self._mean_by_load(shares * was_off)

    def _mean_by_load(self, block_shares: np.ndarray) -> np.ndarray:
        return np.add.reduceat(block_shares, self._first_blocks) / self.block_counts[:, None]

    def _block_shares(self, scenario: Scenario, on: np.ndarray) -> np.ndarray:
        """Return what each block draws in each step as a share of its normal value: (blocks, steps)."""
        is_on = self.block_statuses(on)
        _, coldness, earlier_pickup_coldness, _ = self._block_states.T

        # A block cools while it is off, and a step in which it is on resets that. So this is 0 but at its pick-ups.
        surging = np.zeros(is_on.shape)
        for t, cooling in enumerate(self.time.cooling(scenario)):
            surging[:, t] = coldness * is_on[:, t]
            coldness = (coldness + cooling * (1 - coldness)) * ~is_on[:, t]

        shares = is_on.astype(float)
        if earlier_pickup_coldness.any():
            has_stayed_on = np.logical_and.accumulate(is_on, axis=1)
            shares += self.remaining_surge(self._block_states) * has_stayed_on
        for extra_share in self.surge:
            shares += extra_share * surging
            # The surge's next stage comes a step later, unless the block has gone off by then.
            surging = np.pad(surging, ((0, 0), (1, 0)))[:, :-1] * is_on
        return shares

    # The profiles

    @cached_property
    def _representative_keys(self) -> dict[str, str]:
        """For the key of each element with a profile of its own, the first key with the same in every scenario."""
        first_with_values: dict[object, str] = {}
        representatives = {}
        for key in dict.fromkeys(key for scenario in self.scenarios for key in scenario.profiles):
            values = tuple(scenario.profiles.get(key) for scenario in self.scenarios)
            representatives[key] = first_with_values.setdefault(values, key)
        return representatives

    def profile_key(self, kind: str, element: Injection) -> ProfileKey:
        """Return the key of the profile that an element follows. Elements with equal profiles get the same key."""
        return kind, self._representative_keys.get(element_key(element.table, element.index), "")

    @cached_property
    def _profile_keys(self) -> dict[str, list[ProfileKey]]:
        """The profile of each load under "load", and that of each generator under "pv"."""
        by_kind: dict[str, Sequence[Injection]] = {"load": self.feeder.loads, "pv": self.feeder.generators}
        return {kind: [self.profile_key(kind, element) for element in elements] for kind, elements in by_kind.items()}

    def multiplier(self, scenario: Scenario, profile: ProfileKey, steps: np.ndarray | None = None) -> np.ndarray:
        """Return a profile's multiplier in each of the plan's steps, or in these `steps` of the outage."""
        if steps is None:
            steps = np.arange(self.time.first_step, self.time.end_step)
        kind, key = profile
        values = scenario.profiles.get(key, getattr(scenario, kind))
        return profile_at(values, steps, self.settings.step_min)

    def multipliers(self, scenario: Scenario, kind: str, steps: np.ndarray | None = None) -> np.ndarray:
        """Return the `multiplier` of each load, or with the kind "pv" of each generator: (elements, steps)."""
        profiles = self._profile_keys[kind]
        by_profile = {profile: self.multiplier(scenario, profile, steps) for profile in set(profiles)}
        n_steps = self.n_steps if steps is None else len(steps)
        return np.array([by_profile[profile] for profile in profiles]).reshape(-1, n_steps)

    @cached_property
    def peak_multipliers(self) -> dict[ProfileKey, float]:
        """Each profile's highest multiplier in any scenario."""
        profiles = {profile for of_kind in self._profile_keys.values() for profile in of_kind}
        return {
            profile: max(self.multiplier(scenario, profile).max() for scenario in self.scenarios)
            for profile in profiles
        }

    def energy_until(self, scenario: Scenario, minutes: np.ndarray) -> np.ndarray:
        """Return the MWh that each load asks for, without a surge, from the outage's start until some minutes.

        `minutes` has a row for each load, and the result has its shape.
        """
        step_min = self.settings.step_min
        n_steps = int(minutes.max() / step_min) + 1
        edges_min = np.arange(n_steps + 1) * step_min
        profiles = self._profile_keys["load"]
        full_load_hours = np.zeros(minutes.shape)
        for profile in set(profiles):
            multipliers = self.multiplier(scenario, profile, np.arange(n_steps))
            hours_at_edges = np.append(0, multipliers.cumsum() * self.time.step_h)
            loads = [k for k, other in enumerate(profiles) if other == profile]
            full_load_hours[loads] = np.interp(minutes[loads], edges_min, hours_at_edges)
        load_mw = np.array([load.mw for load in self.feeder.loads])
        return full_load_hours * load_mw[:, None]
