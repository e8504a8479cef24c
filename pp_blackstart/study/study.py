"""Everything that a solve is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TypeVar

import numpy as np

from pp_blackstart.study.demand import Demand
from pp_blackstart.study.feeder import Battery, Damage, Design, Feeder
from pp_blackstart.study.initial_state import InitialState
from pp_blackstart.study.limits.emergency_ratings import OverloadAllowance
from pp_blackstart.study.limits.transient_limits import TransientRules
from pp_blackstart.study.market import Market
from pp_blackstart.study.scenario import Scenario, per_step
from pp_blackstart.study.settings.settings import ChargeRules, Settings
from pp_blackstart.study.time.grid_timetable import Breaches, Timetable
from pp_blackstart.study.time.island_window import IslandWindow, whole_horizon_window, window_until_handover
from pp_blackstart.study.time.timeline import Timeline
from pp_blackstart.study.topology import Topology
from pp_blackstart.study.worth import Worth

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Study:
    """A feeder with its settings and scenarios. Its properties hold what follows from them.

    Attributes:
        existing: The equipment that every design includes.
        owned: What of that is paid for. `restore` prices all equipment, so that designs compare.
        buying: Whether more may be added.
        joinable: Whether the equipment can tie every battery to the grid.
        priced_out: Whether nothing is bought because the money does not reach.
        onset: The state in which it begins. Its `n_steps` steps count from there.
        damage: By scenario name.
        timetables: The grid's return, by scenario name. A plan that was saved before format 5 has none.
        breaches: The limits that the grid's return breaks. They are known once there is a plan.
        today: The study of the feeder without its proposed switches, where the user's own sources would use those.
    """

    feeder: Feeder
    settings: Settings
    scenarios: tuple[Scenario, ...]
    n_steps: int
    existing: Design
    buying: bool
    joinable: bool = True
    priced_out: bool = False
    foresight: bool = True
    damage: Mapping[str, Damage] = field(default_factory=dict)
    timetables: Mapping[str, Timetable] = field(default_factory=dict)
    breaches: Breaches = field(default_factory=Breaches)
    today: "Study | None" = None
    owned: Design = field(default_factory=Design)
    initial_state: InitialState = field(default_factory=InitialState)

    def __getstate__(self) -> dict[str, object]:
        """Another process works the properties out again."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @cached_property
    def time(self) -> Timeline:
        return Timeline(self.settings, self.n_steps, self.initial_state.step, self.initial_state.minute)

    @cached_property
    def topology(self) -> Topology:
        return Topology(self.feeder)

    @cached_property
    def demand(self) -> Demand:
        return Demand(self.feeder, self.settings, self.scenarios, self.time, self.initial_state)

    @cached_property
    def worth(self) -> Worth:
        return Worth(self.feeder, self.settings)

    @cached_property
    def market(self) -> Market:
        return Market(self.feeder, self.settings, self.existing, self.owned)

    @cached_property
    def overload_allowance(self) -> OverloadAllowance:
        return OverloadAllowance(self.feeder, self.settings)

    @cached_property
    def transient_rules(self) -> TransientRules:
        return TransientRules(self.feeder, self.settings)

    @property
    def voltage_limits(self) -> np.ndarray:
        """Each bus's lowest and highest voltage."""
        return self.overload_allowance.usual_pu

    @property
    def follows_timetable(self) -> bool:
        """Whether the grid returns by its timetable. Otherwise the plan switches it too."""
        return self.settings.field_rules and bool(self.timetables)

    @cached_property
    def _windows(self) -> dict[str, IslandWindow]:
        return {}

    def window(self, scenario: Scenario) -> IslandWindow:
        """The time that the search plans: under the field rules until each segment's turn, and else all of it."""
        if scenario.name not in self._windows:
            if self.follows_timetable:
                timetable = self.timetables[scenario.name]
                turns = timetable.first_pickups().items()
                parents = {m: self.topology.other_end(turn.link, m) for m, turn in turns if turn.link is not None}
                self._windows[scenario.name] = window_until_handover(self.time, scenario, timetable, parents)
            else:
                self._windows[scenario.name] = whole_horizon_window(self.time, scenario, len(self.feeder.segments))
        return self._windows[scenario.name]

    def longest_running_h(self, scenario: Scenario) -> np.ndarray:
        """As `IslandWindow.running_h`, but for the longest of the scenarios that cannot be told from this one in the step."""
        hours = self.window(scenario).running_h.copy()
        for other in self._playbook_of[scenario.name]:
            shared = min(self.time.grid_return_step(scenario), self.time.grid_return_step(other))
            hours[:, :shared] = np.maximum(hours, self.window(other).running_h)[:, :shared]
        return hours

    @cached_property
    def _playbook_of(self) -> dict[str, list[Scenario]]:
        playbooks = ([self.scenarios[k] for k in members] for members in self.playbooks)
        return {scenario.name: playbook for playbook in playbooks for scenario in playbook}

    def worth_restored_by_grid(self, scenario: Scenario) -> np.ndarray:
        """What the load that the timetable brings back is worth in each step. No plan can change that."""
        if not self.follows_timetable:
            return np.zeros(self.n_steps)
        edges_min = np.maximum(self.time.edges_min(scenario), self.timetables[scenario.name].load_min[:, None])
        hours = np.diff(edges_min.clip(max=self.time.step_edges_min[-1])) / 60
        return np.asarray(self.worth.per_hour @ (self.demand.multipliers(scenario, "load") * hours))

    def slot_of(self, battery: Battery) -> int:
        """A source's number in the model. It is that of its segment, unless it may have to share that with others."""
        if battery.index is None or not self.settings.field_rules:
            return self.feeder.buses[battery.bus].segment
        return len(self.feeder.segments) + self.existing.batteries.index(battery)

    def slots_of(self, design: Design) -> np.ndarray:
        return np.array([self.slot_of(battery) for battery in design.batteries], int)

    def ready_step(self, scenario: Scenario, battery: Battery) -> int:
        """The first step in which a source can run."""
        m, damage = self.feeder.buses[battery.bus].segment, self.damage_of(scenario)
        minute = max(battery.start_min, damage.repair_min_of(m, battery), damage.segment_repair_min.get(m, 0))
        return max(self.time.first_step_from(minute), self.time.first_start_step)

    def charge_rules(self, scenario: Scenario, source: Battery | None) -> ChargeRules:
        """The rules for a source's charge or fuel. None stands for a battery that is yet to be bought."""
        usual = self.settings.charge_rules(source is not None and source.fuelled, scenario.soc_start_percent)
        if (now := self.initial_state.charge_percent(source)) is None:
            return usual
        return ChargeRules(now, min(now, usual.least), max(now, usual.most), usual.efficiency)

    def in_scenario_order(self, playbooks: Sequence[Sequence[T]]) -> list[T]:
        """From what each playbook has for each of its members, in the order of the scenarios."""
        pairs = zip(self.playbooks, playbooks, strict=True)
        found = {k: own for members, given in pairs for k, own in zip(members, given, strict=True)}
        return [found[k] for k in sorted(found)]

    def damage_of(self, scenario: Scenario) -> Damage:
        return self.damage.get(scenario.name) or Damage()

    @cached_property
    def playbooks(self) -> list[list[int]]:
        """The scenarios that are solved together, longest outage first. With foresight each is alone."""
        alike: dict[object, list[int]] = {}
        for k, s in enumerate(self.scenarios):
            series = frozenset(
                (name, per_step(values, self.time.end_step).astype(float).tobytes())
                for name, values in s.series.items()
            )
            alike.setdefault(
                k if self.foresight else (series, frozenset(s.damage.items()), s.soc_start_percent), []
            ).append(k)
        return [sorted(members, key=lambda k: -self.scenarios[k].outage_min) for members in alike.values()]
