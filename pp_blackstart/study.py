"""Everything that a solve needs, as immutable data that no longer refers to the net."""

from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from pp_blackstart.feeder.types import Design, Feeder
from pp_blackstart.physics.timing import steps_until, surge_by_step
from pp_blackstart.physics.tree import SegmentTree
from pp_blackstart.scenarios.scenario import Scenario
from pp_blackstart.settings import Settings


@dataclass(frozen=True, eq=False)
class Study:
    """A feeder with its settings and scenarios.

    `existing` is the equipment that every design includes. `buying` says whether more may be added.
    `joinable` says whether the equipment can tie every battery to the grid.
    """

    feeder: Feeder
    settings: Settings
    scenarios: tuple[Scenario, ...]
    n_steps: int
    existing: Design
    buying: bool
    joinable: bool = True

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
    def trees(self) -> list[SegmentTree]:
        return [SegmentTree(segment) for segment in self.feeder.segments]

    @cached_property
    def graph(self) -> nx.MultiGraph:
        """Segments as nodes, and links as edges keyed by their position."""
        graph = nx.MultiGraph()
        graph.add_nodes_from(range(len(self.feeder.segments)))
        graph.add_edges_from((*link.segments, k) for k, link in enumerate(self.feeder.links))
        return graph

    @cached_property
    def grids(self) -> list[int]:
        return [m for m, segment in enumerate(self.feeder.segments) if segment.is_grid]

    @cached_property
    def other_loads(self) -> list[int]:
        """The loads that the plan picks up one by one."""
        return [k for k, load in enumerate(self.feeder.loads) if not load.critical and load.power.any()]

    def grid_step(self, scenario: Scenario) -> int:
        """The first step in which the grid is live. It may lie beyond the horizon."""
        return steps_until(scenario.outage_min, self.settings.step_min)

    def must_tie(self, scenario: Scenario) -> bool:
        """Whether every island has to end tied to the grid.

        A segment needs one step at most to join the grid, so that many steps always suffice for the switching.
        """
        steps_left = self.n_steps - 1 - self.grid_step(scenario)
        enough = steps_left >= len(self.feeder.segments) - len(self.grids)
        return enough and self.joinable and self.settings.require_grid_tie

    def with_surge(self, on: np.ndarray) -> np.ndarray:
        """Load as a share of its normal value, from its status along the last axis."""
        share = on.astype(float)
        switched = np.diff(share, prepend=0)
        for age, extra in enumerate(self.surge):
            share[..., age:] += extra * switched[..., : self.n_steps - age]
        return share

    def cost(self, design: Design) -> float:
        s = self.settings
        return sum(s.cost_per_bess + s.cost_per_mva * b.sn_mva + s.cost_per_mwh * b.max_e_mwh for b in design.batteries)
