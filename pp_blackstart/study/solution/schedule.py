"""What the solver hands back: a design, and what happens in each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.charge import used_mwh
from pp_blackstart.study.feeder import Battery, Design
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study


def previous_step(values: np.ndarray, first: np.ndarray | float = 0) -> np.ndarray:
    """Each step's values as they were a step before. Before the first step they are `first`."""
    shifted = np.empty(values.shape, values.dtype)
    shifted[..., :1], shifted[..., 1:] = np.asarray(first)[..., None], values[..., :-1]
    return shifted


def rising_edges(status: np.ndarray, first: np.ndarray | float = 0) -> np.ndarray:
    """Whether a status turns on in each step."""
    return status & ~previous_step(status, first)


class InitialSwitching(NamedTuple):
    """The onset in a course's terms: by source, by link and by segment."""

    running: np.ndarray
    p_mw: np.ndarray
    closed: np.ndarray
    live: np.ndarray

    @staticmethod
    def of(study: Study, design: Design) -> "InitialSwitching":
        onset, feeder = study.initial_state, study.feeder
        return InitialSwitching(
            np.array([onset.runs(battery) for battery in design.batteries], bool),
            np.array([onset.output_mw(battery) for battery in design.batteries], float),
            np.array([e in onset.closed for e in range(len(feeder.links))], bool),
            np.array([m in onset.live for m in range(len(feeder.segments))], bool),
        )


@dataclass(frozen=True, eq=False)
class Reserves:
    """What one scenario keeps free of each limit, for what the lossless model omits. The last axis is the step."""

    low_pu: np.ndarray  # buses, 3
    high_pu: np.ndarray  # buses, 3
    window_pu: np.ndarray  # links, 2, 3: of the synchronizing window, with side 0 and with side 1 the higher
    loading: np.ndarray  # the feeder's branches: a share of the rating
    mva: np.ndarray  # places, as `Study.place_of` numbers them: of the battery, or of the grid in that segment
    mwh: np.ndarray  # places

    @staticmethod
    def zero(study: Study) -> "Reserves":
        feeder = study.feeder
        places = len(feeder.segments) + len(study.existing.batteries)
        rows = [*[(len(feeder.buses), 3)] * 2, (len(feeder.links), 2, 3), (len(feeder.branches),), (places,), (places,)]
        return Reserves(*(np.broadcast_to(0.0, (*shape, study.n_steps)) for shape in rows))

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    def scaled(self, factor: float) -> "Reserves":
        return Reserves(*(factor * array for array in self.arrays()))


@dataclass(frozen=True, eq=False)
class Switching:
    """One scenario's switching. The last axis of each array is the step; batteries follow the design's order.

    A link that stays closed keeps the kind of its closing. One that was closed `before` the first step counts as fed.
    """

    running: np.ndarray  # batteries
    fed: np.ndarray  # links: closed as an ordinary switch
    synced: np.ndarray  # links: closed as a smart switch
    live: np.ndarray  # segments
    initial: InitialSwitching

    @property
    def key(self) -> bytes:
        return np.packbits(np.vstack([self.running, self.fed, self.synced, self.live])).tobytes()

    @property
    def carrying(self) -> np.ndarray:
        """Whether each link is closed, and not in its synchronizing step."""
        return self.fed | (self.synced & previous_step(self.synced))

    @property
    def closed(self) -> np.ndarray:
        return self.fed | self.synced

    @property
    def opening(self) -> np.ndarray:
        """Whether each link opens in the step."""
        return previous_step(self.closed, self.initial.closed) & ~self.closed

    @property
    def stopping(self) -> np.ndarray:
        """Whether each source stops in the step."""
        return previous_step(self.running, self.initial.running) & ~self.running

    @property
    def starting(self) -> np.ndarray:
        return rising_edges(self.running, self.initial.running)

    @property
    def energizing(self) -> np.ndarray:
        """Whether each link closes onto a dead segment in the step."""
        return self.fed & rising_edges(self.closed, self.initial.closed)

    @property
    def was_live(self) -> np.ndarray:
        """A step earlier."""
        return previous_step(self.live, self.initial.live)

    def reconnected(self, delay: int) -> np.ndarray:
        """Whether each segment has been live for so many steps. One that is live at the onset has."""
        connected = self.live
        for _ in range(min(delay, self.live.shape[1])):
            connected = connected & previous_step(connected, self.initial.live)
        return connected

    @property
    def synchronizing(self) -> np.ndarray:
        return self.synced & ~self.carrying

    def tied_to_grid(self, study: Study) -> np.ndarray:
        """Whether a grid supplies each segment."""
        return study.topology.on_grid(study.topology.island_labels(self.carrying), self.live)


@dataclass(frozen=True, eq=False)
class Schedule(Switching):
    """One scenario's plan.

    `value` is the negative of the weighted restored energy, with the cost of fuel and of switching off, and any
    penalty for late critical load.
    """

    value: float
    on: np.ndarray  # loads: the share that is on
    pv_mw: np.ndarray  # segments
    output: np.ndarray  # batteries, 6
    storage_mw: np.ndarray  # stores
    flow: np.ndarray  # links, 6
    tap_pos: np.ndarray  # regulators
    frequency_drop_hz: np.ndarray  # segments: frequency below nominal
    vm_pu: np.ndarray  # buses, 3: NaN where dead or absent

    def previous_frequency_drop_hz(self, study: Study, design: Design) -> np.ndarray:
        """For each source, how far below nominal the frequency was a step earlier. It starts at its segment's."""
        homes = study.feeder.bus_segments[[battery.bus for battery in design.batteries]]
        beside = homes[:, None] == homes
        return previous_step(
            self.frequency_drop_hz[homes] * (beside @ self.running), initial_frequency_drop_hz(study, design)
        )

    @property
    def step_mw(self) -> np.ndarray:
        """By how much each source's active power changes in each step."""
        p_mw = self.output[:, :3].sum(axis=1)
        return p_mw - previous_step(p_mw, self.initial.p_mw)

    def surge_mva(self, study: Study, scenario: Scenario) -> np.ndarray:
        """The feeder's surge in each step."""
        extra = study.demand.multipliers(scenario, "load") * (study.demand.with_surge(scenario, self.on) - self.on)
        return np.asarray(study.overload_allowance.heaviest_phase_mva @ extra.clip(min=0))

    def operating_limits(self, study: Study, scenario: Scenario) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each bus's lowest and highest voltage and each branch's highest share of its rating, in each step.

        On the grid they go as far as the plan has reported that its return breaks them.
        """
        tied, usual = self.tied_to_grid(study), study.voltage_limits
        low, high = np.where(
            tied[study.feeder.bus_segments], study.breaches.widen_limits(usual).T[..., None], usual.T[..., None]
        )
        loading = study.overload_allowance.allowed_loading(
            np.arange(len(study.feeder.branches)), self.surge_mva(study, scenario)
        )
        for k, reported in study.breaches.loading.items():
            loading[k, tied[study.topology.branch_segments[k]]] *= reported
        return low, high, loading

    def power_multipliers(self, study: Study, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
        """What each load draws and each follower gives, as multiples of its power in the net."""
        generators, levels = study.feeder.generators, study.demand.multipliers(scenario, "pv")
        homes, available = study.feeder.bus_segments[[g.bus for g in generators]], np.zeros(self.pv_mw.shape)
        np.add.at(available, homes, levels * np.array([g.mw for g in generators])[:, None])
        used = np.divide(self.pv_mw, available, out=np.zeros(available.shape), where=available > 0)
        drawn = study.demand.multipliers(scenario, "load") * study.demand.with_surge(scenario, self.on)
        return drawn, np.vstack([levels * used[homes], self.storage_mw])


@dataclass(frozen=True, eq=False)
class Solution:
    """`reserves` has one entry for each scenario, or none for a lossless plan.

    `bundles` are loads that the solver could only pick up together.
    """

    design: Design
    schedules: tuple[Schedule, ...]
    objective: float
    reserves: tuple[Reserves, ...] = ()
    bundles: Sequence[Sequence[int]] = ()


def initial_frequency_drop_hz(study: Study, design: Design) -> np.ndarray:
    """For each source, that of its segment if a source runs there."""
    homes = [study.market.segment_of(battery) for battery in design.batteries]
    forming = {m for m, battery in zip(homes, design.batteries, strict=True) if study.initial_state.runs(battery)}
    return np.array([study.initial_state.frequency_drop_hz.get(m, 0.0) * (m in forming) for m in homes], float)


def fuel_mwh(study: Study, design: Design, scenario: Scenario, schedule: Schedule) -> float:
    """What the generators burn, as the energy that it would yield at full load."""
    return sum(
        float(
            study.charge_rules(scenario, own).start
            - soc_percent(study, own, scenario, output[:3].sum(axis=0), running)[-1]
        )
        * own.max_e_mwh
        / 100
        for own, output, running in zip(design.batteries, schedule.output, schedule.running, strict=True)
        if own.fuelled
    )


def soc_percent(
    study: Study, battery: Battery, scenario: Scenario, p_mw: np.ndarray, running: np.ndarray
) -> np.ndarray:
    """At the end of each step. For a generator, its fuel."""
    charge = study.charge_rules(scenario, battery)
    drain = (1 - battery.idle_fuel_share) * p_mw + battery.idle_fuel_share * battery.sn_mva * running
    hours = study.window(scenario).running_h[study.market.segment_of(battery)]
    return charge.start - 100 * used_mwh(drain, charge.efficiency, hours) / battery.max_e_mwh
