"""Everything that a solve needs, as immutable data that no longer refers to the net."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import networkx as nx
import numpy as np

from pp_blackstart.feeder.buses import voltage_limits
from pp_blackstart.feeder.damage import Damage
from pp_blackstart.feeder.types import THREE_PHASES, Battery, Design, Feeder, Injection
from pp_blackstart.physics.charge import used_mwh
from pp_blackstart.physics.timing import steps_until, surge_by_step
from pp_blackstart.physics.tree import SegmentTree
from pp_blackstart.scenarios.scenario import Scenario, element_key, per_step
from pp_blackstart.settings import Costs, Settings

# "load" or "pv", and the key of an element's own profile or else "".
Profile = tuple[str, str]

_MOST_PICK_UPS = 80
_FEW_TIES = 2


@dataclass(frozen=True, eq=False)
class Study:
    """A feeder with its settings and scenarios.

    `existing` is the equipment that every design includes. `buying` says whether more may be added.
    `joinable` says whether the equipment can tie every battery to the grid.
    `priced_out` says that nothing is bought because the money does not reach.
    With `shortcuts`, a balanced feeder is solved on one phase, and many small loads are picked up in bundles.
    `damage` is by scenario name.
    """

    feeder: Feeder
    settings: Settings
    scenarios: tuple[Scenario, ...]
    n_steps: int
    existing: Design
    buying: bool
    joinable: bool = True
    priced_out: bool = False
    shortcuts: bool = True
    foresight: bool = True
    damage: Mapping[str, Damage] = field(default_factory=dict)

    @property
    def step_h(self) -> float:
        return self.settings.step_min / 60

    @cached_property
    def surge(self) -> list[float]:
        return surge_by_step(self.settings.cold_load_surge, self.settings.step_min, self.n_steps)

    @property
    def pv_delay(self) -> int:
        return steps_until(self.settings.pv_delay_min, self.settings.step_min)

    @cached_property
    def limits(self) -> np.ndarray:
        """Each bus's lowest and highest voltage."""
        return voltage_limits(self.feeder, self.settings)

    @cached_property
    def trees(self) -> list[SegmentTree]:
        return [SegmentTree(segment) for segment in self.feeder.segments]

    def to_root(self, bus: int) -> np.ndarray:
        """From the power drawn at a bus to what that takes at its segment's root."""
        tree = self.trees[self.feeder.buses[bus].segment]
        return tree.to_root[tree.position[bus]]

    def graph_without(self, kept_open: Collection[int] = ()) -> nx.MultiGraph:
        """Segments as nodes, and links as edges keyed by their position."""
        graph = nx.empty_graph(len(self.feeder.segments), nx.MultiGraph)
        graph.add_edges_from((*link.segments, e) for e, link in enumerate(self.feeder.links) if e not in kept_open)
        return graph

    @cached_property
    def spare_ties(self) -> frozenset[int]:
        """On a feeder with many loops, the links that every segment can do without. Damage leaves none to spare."""
        joined, links = nx.utils.UnionFind(), self.feeder.links
        joined.union(*self.grids)
        spare = set()
        hops = nx.multi_source_dijkstra_path_length(self.graph_without(), self.grids)

        def priority(e: int) -> tuple[bool, bool, float]:
            return links[e].normally_open, not any(links[e].feeds), sum(hops.get(m, np.inf) for m in links[e].segments)

        for e in sorted(range(len(links)), key=priority):
            first, second = links[e].segments
            if joined[first] == joined[second] and e not in self.existing.smart:
                spare.add(e)
            joined.union(first, second)
        return frozenset(spare if len(spare) > _FEW_TIES and not any(s.damage for s in self.scenarios) else ())

    @cached_property
    def grids(self) -> list[int]:
        return [m for m, segment in enumerate(self.feeder.segments) if segment.is_grid]

    @cached_property
    def symmetric(self) -> bool:
        """Whether one phase stands for all. Then the mean of a plan's three rotations is as good, and balanced."""
        feeder = self.feeder
        if (
            not self.shortcuts
            or not feeder.present.all()
            or any(t.phases != THREE_PHASES for _, t in feeder.regulators)
        ):
            return False
        powers = np.array([x.power for x in (*feeder.loads, *feeder.followers, *feeder.shunts)]).reshape(-1, 2, 3)
        arrays = [(powers, 2)] + [(b.ratio, 0) for b in feeder.branches] + [(b.z_pu, (0, 1)) for b in feeder.branches]
        arrays += [(b.phase_mva, 0) for b in feeder.branches]
        balanced = all(np.allclose(array, np.roll(array, 1, axis), 1e-9, 1e-13) for array, axis in arrays)
        return balanced and all(branch.phases == THREE_PHASES for branch in feeder.branches)

    @cached_property
    def other_loads(self) -> list[int]:
        """The loads that the plan picks up."""
        return [k for k, load in enumerate(self.feeder.loads) if not load.critical and load.power.any()]

    @cached_property
    def pick_ups(self) -> list[list[int]]:
        """The loads that come on together: each alone, or on a large feeder small neighbours of one kind."""
        feeder, loads = self.feeder, self.feeder.loads
        if not self.shortcuts or len(self.other_loads) <= _MOST_PICK_UPS:
            return [[k] for k in self.other_loads]
        trees = nx.DiGraph([branch.ends for segment in feeder.segments for branch in segment.branches])
        trees.add_edges_from((-1, segment.buses[0]) for segment in feeder.segments)
        rank = {bus: k for k, bus in enumerate(nx.dfs_preorder_nodes(trees, -1))}
        size = sum(loads[k].mw for k in self.other_loads) / _MOST_PICK_UPS
        filling: dict[object, tuple[list[int], float]] = {}
        bundles = []
        for k in sorted(self.other_loads, key=lambda k: rank[loads[k].bus]):
            kind = (
                feeder.buses[loads[k].bus].segment,
                self.profile("load", loads[k]),
                self.weight(loads[k]),
                *(loads[k].power[:3] != 0),
            )
            members, mw = filling.get(kind, ([], np.inf))
            if mw + loads[k].mw / 2 > size:
                members, mw = [], 0.0
                bundles.append(members)
            members.append(k)
            filling[kind] = members, mw + loads[k].mw
        return bundles

    @property
    def bundled(self) -> bool:
        """If so, the exact model allows fewer plans than the rules do, and its bounds prove nothing."""
        return len(self.pick_ups) < len(self.other_loads)

    @cached_property
    def _own_profiles(self) -> dict[str, str]:
        """For each element with a profile of its own, the first one that has the same in every scenario."""
        first: dict[object, str] = {}
        keys = dict.fromkeys(key for scenario in self.scenarios for key in scenario.profiles)
        return {key: first.setdefault(tuple(s.profiles.get(key) for s in self.scenarios), key) for key in keys}

    def profile(self, kind: str, element: Injection) -> Profile:
        return kind, self._own_profiles.get(element_key(element.table, element.index), "")

    def level(self, scenario: Scenario, profile: Profile) -> np.ndarray:
        """The multiplier in each step."""
        return per_step(scenario.profiles.get(profile[1], getattr(scenario, profile[0])), self.n_steps)

    def levels(self, scenario: Scenario, kind: str) -> np.ndarray:
        """The multiplier of each load, or for "pv" of each generator, in each step."""
        profiles = self._profiles[kind]
        level = {profile: self.level(scenario, profile) for profile in set(profiles)}
        return np.array([level[profile] for profile in profiles]).reshape(-1, self.n_steps)

    @cached_property
    def _profiles(self) -> dict[str, list[Profile]]:
        elements: dict[str, Sequence[Injection]] = {"load": self.feeder.loads, "pv": self.feeder.generators}
        return {kind: [self.profile(kind, element) for element in own] for kind, own in elements.items()}

    @cached_property
    def peaks(self) -> dict[Profile, float]:
        """Each profile's highest multiplier in any scenario."""
        profiles = {profile for own in self._profiles.values() for profile in own}
        return {profile: max(self.level(s, profile).max() for s in self.scenarios) for profile in profiles}

    def grid_step(self, scenario: Scenario) -> int:
        """The first step in which the grid is live. It may lie beyond the horizon."""
        return steps_until(scenario.outage_min, self.settings.step_min)

    def step_at(self, minute: float) -> int:
        """The first step that starts at or after this minute, or the number of steps."""
        return steps_until(min(minute, self.n_steps * self.settings.step_min), self.settings.step_min)

    def damage_of(self, scenario: Scenario) -> Damage:
        return self.damage.get(scenario.name) or Damage()

    @cached_property
    def playbooks(self) -> list[list[int]]:
        """The scenarios that are solved together, longest outage first. With foresight each is alone."""
        alike: dict[object, list[int]] = {}
        for k, s in enumerate(self.scenarios):
            series = frozenset(
                (name, per_step(values, self.n_steps).astype(float).tobytes()) for name, values in s.series.items()
            )
            alike.setdefault(
                k if self.foresight else (series, frozenset(s.damage.items()), s.soc_start_percent), []
            ).append(k)
        return [sorted(members, key=lambda k: -self.scenarios[k].outage_min) for members in alike.values()]

    @property
    def due_step(self) -> int | None:
        """The step in which critical load has to be on."""
        within = self.settings.critical_within_min
        return None if within is None else min(int(within / self.settings.step_min + 1e-9), self.n_steps - 1)

    def due_segments(self, scenario: Scenario) -> list[int]:
        """Those with critical load, unless they are still faulted when it is due."""
        faulted, due = self.damage_of(scenario).segments, self.due_step
        critical = sorted({self.feeder.buses[load.bus].segment for load in self.feeder.loads if load.critical})
        return [m for m in critical if due is not None and self.step_at(faulted.get(m, 0)) <= due]

    def late_segments(self, scenario: Scenario, live: np.ndarray) -> list[int]:
        return [m for m in self.due_segments(scenario) if not live[m, self.due_step]]

    @cached_property
    def most_worth(self) -> float:
        """No scenario restores more, or leaves more unserved."""
        peaks = np.array([self.peaks[profile] for profile in self._profiles["load"]])
        return float(self.worth @ peaks) * self.step_h * (self.n_steps + sum(self.surge))

    @cached_property
    def worst_on_time(self) -> float:
        """No plan whose critical load is on in time has a higher objective."""
        s, costs, feeder = self.settings, self.settings.costs, self.feeder
        most = (
            costs.site * len(feeder.segments)
            + costs.ssw * len(feeder.links)
            + costs.mva * s.budget_mva
            + costs.mwh * s.budget_mwh
        )
        return self.cost(self.existing) + most * self.buying + s.risk_weight * self.most_worth + 1

    @cached_property
    def lateness_penalty(self) -> float:
        """What a late segment adds to its scenario's value. It outweighs all else in a scenario of 1 % or more."""
        return 2 * (self.worst_on_time + self.most_worth) / max(min(s.probability for s in self.scenarios), 0.01)

    def must_tie(self, scenario: Scenario) -> bool:
        """Whether every island has to end tied to the grid.

        A segment needs one step at most to join the grid, so that many steps always suffice for the switching,
        once all is repaired.
        """
        steps_left = self.n_steps - 1 - self.step_at(max(scenario.outage_min, self.damage_of(scenario).repaired_min))
        enough = steps_left >= len(self.feeder.segments) - len(self.grids)
        return enough and self.joinable and self.settings.require_grid_tie

    def with_surge(self, on: np.ndarray) -> np.ndarray:
        """Load as a share of its normal value, from its status along the last axis."""
        share = on.astype(float)
        switched = np.diff(share, prepend=0)
        for age, extra in enumerate(self.surge):
            share[..., age:] += extra * switched[..., : self.n_steps - age]
        return share

    def weight(self, load: Injection) -> float:
        return self.settings.weight(load.critical, load.voll_per_kwh)

    @cached_property
    def worth(self) -> np.ndarray:
        """What an hour of each load is worth at a multiplier of 1."""
        return np.array([self.weight(load) * load.mw for load in self.feeder.loads])

    def soc_percent(self, battery: Battery, scenario: Scenario, p_mw: np.ndarray) -> np.ndarray:
        """At the end of each step. For a generator, its fuel."""
        charge = self.settings.charge(battery.fuelled, scenario.soc_start_percent)
        return charge.start - 100 * used_mwh(p_mw, charge.efficiency, self.step_h) / battery.max_e_mwh

    def cost(self, design: Design) -> float:
        return _total(self.settings.costs, design.batteries, len(design.smart))

    def investment(self, design: Design) -> float:
        """The price of what is new, in the currency."""
        new = [battery for battery in design.batteries if battery.index is None]
        return 1000 * _total(self.settings.prices, new, len(set(design.smart).difference(self.existing.smart)))


def _total(costs: Costs, batteries: Sequence[Battery], n_smart: int) -> float:
    each = [costs.site + costs.mva * b.sn_mva + costs.mwh * b.max_e_mwh for b in batteries if not b.fuelled]
    return float(sum(each) + costs.ssw * n_smart)
