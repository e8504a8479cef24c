"""What loads draw and PV can give: their profiles in each scenario, and the cold-load surge."""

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
from pp_blackstart.study.time.timeline import Timeline, profile_at

# "load" or "pv", and the key of an element's own profile or else "".
ProfileKey = tuple[str, str]


class ColdLoadState(NamedTuple):
    """A load when the plan begins. A pick-up in the first step has the share `cold` of the surge.

    One that has been on for `age` steps goes on with the share `met` of it, until it goes off.
    """

    on: bool
    coldness: float
    pickup_coldness: float = 0.0
    steps_on: int = 0


@dataclass(frozen=True, eq=False)
class Demand:
    feeder: Feeder
    settings: Settings
    scenarios: tuple[Scenario, ...]
    time: Timeline
    initial_state: InitialState

    @property
    def n_steps(self) -> int:
        return self.time.n_steps

    @cached_property
    def switched_loads(self) -> list[int]:
        """The loads that the plan picks up. The others come on with their segment."""
        loads = enumerate(self.feeder.loads)
        return [k for k, load in loads if is_switchable(load, self.settings) and load.power.any()]

    @cached_property
    def unswitched_loads(self) -> list[int]:
        return sorted(set(range(len(self.feeder.loads))).difference(self.switched_loads))

    @cached_property
    def load_segments(self) -> np.ndarray:
        """Each load's segment."""
        return self.feeder.bus_segments[[load.bus for load in self.feeder.loads]]

    @cached_property
    def segments_with_unswitched_load(self) -> list[int]:
        """Those with load that comes on with the segment."""
        loads = (load for load in self.feeder.loads if load.power.any() and not is_switchable(load, self.settings))
        return sorted({self.feeder.buses[load.bus].segment for load in loads})

    @cached_property
    def block_counts(self) -> np.ndarray:
        """In how many equal parts each load comes on. The last part to come on is the first to go off."""
        return np.array([count_blocks(load, self.settings) for load in self.feeder.loads])

    @cached_property
    def surge(self) -> list[float]:
        """The extra share of a load in each step from its pick-up on."""
        return surge_by_step(self.settings.cold_load_surge, self.settings.step_min, self.time.end_step)

    def coldness(self, spell: LoadHistory) -> float:
        """The share of the surge that its darkness has earned."""
        until, time_min = (
            self.time.start_min - spell.on_min,
            0 if self.time.always_full_surge else self.settings.cold_load_time_min,
        )
        return round(float(cooling_by_step(np.array([until - spell.dark_min, until]), time_min)[0]), 12)

    def _warmth(self, spell: LoadHistory) -> ColdLoadState:
        cold = self.coldness(spell)
        if not spell.on or not (age := int(spell.on_min / self.settings.step_min + 1e-9)):
            return ColdLoadState(spell.on, cold)
        return ColdLoadState(True, 0.0, cold, age) if cold and age < len(self.surge) else ColdLoadState(True, 0.0)

    @cached_property
    def cold_load_states(self) -> list[tuple[ColdLoadState, ...]]:
        """Of each load's blocks."""
        of = cache(self._warmth)
        return [
            tuple(map(of, self.initial_state.histories_of(k, blocks)))
            for k, blocks in enumerate(self.block_counts.tolist())
        ]

    @cached_property
    def segment_cold_load_states(self) -> list[ColdLoadState]:
        """Of the loads that come on with each segment."""
        found = [
            self._warmth(LoadHistory(m in self.initial_state.live, 0.0, 0.0)) for m in range(len(self.feeder.segments))
        ]
        for load, own in zip(self.feeder.loads, self.cold_load_states, strict=True):
            if not is_switchable(load, self.settings):
                found[self.feeder.buses[load.bus].segment] = own[0]
        return found

    @cached_property
    def initially_on(self) -> np.ndarray:
        """The share of each load that is on before the first step."""
        return np.array([np.mean([block.on for block in own]) for own in self.cold_load_states])

    def remaining_surge(self, warmth: np.ndarray) -> np.ndarray:
        """For rows of `ColdLoadState`, the extra share in each step that is left of an earlier pick-up."""
        ages = warmth[:, 3:].astype(int) + np.arange(self.n_steps)
        return warmth[:, 2:3] * np.append(self.surge, 0.0)[ages.clip(max=len(self.surge))]

    @cached_property
    def _block_warmth(self) -> np.ndarray:
        return np.array([block for own in self.cold_load_states for block in own], float)

    @property
    def surge_peak(self) -> float:
        """The most that a load draws, as a multiple of its normal value."""
        return 1 + max(self.surge, default=0)

    def with_surge(self, scenario: Scenario, on: np.ndarray) -> np.ndarray:
        """Each load as a share of its normal value, from the share of it that is on in each step."""
        return self._by_load(self._by_block(scenario, on))

    def picked_up_with_surge(self, scenario: Scenario, on: np.ndarray) -> np.ndarray:
        """The same for only the blocks that come on in that step."""
        shares = self._by_block(scenario, on)
        return self._by_load(shares * (np.hstack([self._block_warmth[:, :1], shares[:, :-1]]) == 0))

    def _by_load(self, shares: np.ndarray) -> np.ndarray:
        return np.add.reduceat(shares, self.block_counts.cumsum() - self.block_counts) / self.block_counts[:, None]

    def block_statuses(self, on: np.ndarray) -> np.ndarray:
        """Whether each block of each load is on in each step."""
        owner = np.repeat(np.arange(len(on)), self.block_counts)
        rank = np.arange(len(owner)) - (self.block_counts.cumsum() - self.block_counts)[owner]
        return np.asarray((on * self.block_counts[:, None])[owner] > rank[:, None] + 0.5)

    def _by_block(self, scenario: Scenario, on: np.ndarray) -> np.ndarray:
        status, warmth = self.block_statuses(on), self._block_warmth
        cold, met = warmth[:, 1], np.zeros(status.shape)
        for t, cooling in enumerate(self.time.cooling(scenario)):
            met[:, t] = cold * status[:, t]
            cold = (cold + cooling * (1 - cold)) * ~status[:, t]
        share = status.astype(float)
        if warmth[:, 2].any():
            share += self.remaining_surge(warmth) * np.logical_and.accumulate(status, axis=1)
        for extra in self.surge:
            share += extra * met
            met = np.pad(met, ((0, 0), (1, 0)))[:, :-1] * status
        return share

    @cached_property
    def _own_profiles(self) -> dict[str, str]:
        """For each element with a profile of its own, the first one that has the same in every scenario."""
        first: dict[object, str] = {}
        keys = dict.fromkeys(key for scenario in self.scenarios for key in scenario.profiles)
        return {key: first.setdefault(tuple(s.profiles.get(key) for s in self.scenarios), key) for key in keys}

    def profile_key(self, kind: str, element: Injection) -> ProfileKey:
        return kind, self._own_profiles.get(element_key(element.table, element.index), "")

    def multiplier(self, scenario: Scenario, profile: ProfileKey, steps: np.ndarray | None = None) -> np.ndarray:
        """The multiplier in each of the plan's steps, or in these `steps` of the outage."""
        steps = np.arange(self.time.first_step, self.time.end_step) if steps is None else steps
        values = scenario.profiles.get(profile[1], getattr(scenario, profile[0]))
        return profile_at(values, steps, self.settings.step_min)

    def multipliers(self, scenario: Scenario, kind: str, steps: np.ndarray | None = None) -> np.ndarray:
        """The same for each load, or with the kind "pv" for each generator."""
        profiles = self._profiles[kind]
        level = {profile: self.multiplier(scenario, profile, steps) for profile in set(profiles)}
        width = self.n_steps if steps is None else len(steps)
        return np.array([level[profile] for profile in profiles]).reshape(-1, width)

    def energy_until(self, scenario: Scenario, minutes: np.ndarray) -> np.ndarray:
        """The MWh that each load asks for from the outage's start until each minute in its row."""
        step_min = self.settings.step_min
        steps = np.arange(int(minutes.max() / step_min) + 2)
        found, profiles = np.zeros(minutes.shape), self._profiles["load"]
        for profile in set(profiles):
            hours = np.append(0, self.multiplier(scenario, profile, steps[:-1]).cumsum() * self.time.step_h)
            rows = [k for k, other in enumerate(profiles) if other == profile]
            found[rows] = np.interp(minutes[rows], steps * step_min, hours)
        return found * np.array([load.mw for load in self.feeder.loads])[:, None]

    @cached_property
    def _profiles(self) -> dict[str, list[ProfileKey]]:
        elements: dict[str, Sequence[Injection]] = {"load": self.feeder.loads, "pv": self.feeder.generators}
        return {kind: [self.profile_key(kind, element) for element in own] for kind, own in elements.items()}

    @cached_property
    def peak_multipliers(self) -> dict[ProfileKey, float]:
        """Each profile's highest multiplier in any scenario."""
        profiles = {profile for own in self._profiles.values() for profile in own}
        return {profile: max(self.multiplier(s, profile).max() for s in self.scenarios) for profile in profiles}
