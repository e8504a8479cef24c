"""Walk through one scenario: in each step each island takes what it can. Under the paper's rules the grids grow too."""

from collections.abc import Callable, Sequence

import numpy as np

from pp_blackstart.search.switching.routes import Routes
from pp_blackstart.search.walk.circuit import Circuits
from pp_blackstart.search.walk.grid_supply import Grid
from pp_blackstart.search.walk.island_supply import Island
from pp_blackstart.search.walk.load_state import LoadState
from pp_blackstart.search.walk.operating_point import Point
from pp_blackstart.search.walk.policy import Policy
from pp_blackstart.search.walk.recorder import Record
from pp_blackstart.search.walk.running_sources import Source
from pp_blackstart.search.walk.supply import Served, Setting, Supply
from pp_blackstart.study.feeder import Design
from pp_blackstart.study.limits.requirements import must_tie, shedding_violations
from pp_blackstart.study.power_flow.ac_case import slack_order
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule


class Walk:
    """Until its own grid is back, it knows only the `playbook`. So it does the same in each of those scenarios.

    `barred` says which items may not come on in each step. Each step has to hold in the AC power flows of the `judges`.
    """

    def __init__(
        self,
        circuits: Circuits,
        design: Design,
        scenario: Scenario,
        playbook: Sequence[Scenario],
        policy: Policy,
        judges: Sequence[NodalSolver],
        barred: np.ndarray,
    ) -> None:
        self.study = study = circuits.items.study
        self.scenario, self.lasting = scenario, not study.settings.may_switch_off
        self.ledger, self.record = LoadState(circuits.items, scenario), Record(circuits.items, design)
        self.back, self.barred, field_rules = study.time.grid_return_step(scenario), barred, study.settings.field_rules
        playbook = sorted(playbook, key=lambda member: member.outage_min)
        sources = [Source(study, scenario, k, design.batteries[k]) for k in slack_order(study.feeder, design)]
        sources = [own for own in sources if own.home not in policy.unused and own.ready < study.n_steps]
        self.sources, running = sources, [own for own in sources if own.running and not own.ready]
        for source in (own for own in sources if own not in running):
            source.stop()
        homes = list(dict.fromkeys(source.home for source in sources))
        self.routes = routes = Routes(
            study,
            study.damage_of(scenario),
            design.smart,
            policy.tree,
            study.time.grid_return_step(playbook[0]),
            homes,
            study.initial_state,
        )
        reaches = routes.island_trees(homes, far=field_rules and not self.lasting)
        if self.lasting and any(must_tie(study, own) for own in playbook):
            reaches = [reach for reach in reaches if reach.grid_entry is not None]
        setting = Setting(circuits, self.ledger, routes, policy, judges, self.back)
        self.grids = [] if field_rules else [Grid(setting, reach) for reach in routes.grids]
        for grid in self.grids:
            grid.resume(held := routes.held.intersection(grid.reach.segments))
            grid.sources = [own for own in running if own.home in held]
        self.islands = []
        for reach in reaches:
            kept = routes.kept(reach.root).segments if any(own.home == reach.root for own in running) else []
            crew = [own for own in sources if own.home == reach.root or (own in running and own.home in kept)]
            returns = [
                (
                    study.time.grid_return_step(member),
                    member.probability + 1e-12,
                    routes.arrival(reach, reaches, member),
                )
                for member in playbook
            ]
            self.islands.append(Island(setting, reach, crew, returns))
            self.islands[-1].resume(kept)
        self.synchronized: list[Island] = []
        # The last step's taps. Then, so far in this step: the taps, what is on, and where a grid meets an island.
        self.taps_before: dict[int, float] = {}
        self.taps: dict[int, float] = {}
        self.on = np.zeros(len(self.ledger.on), bool)
        self.met: dict[int, Point] = {}

    def run(self, tick: Callable[[], None]) -> Schedule:
        """`tick` is called in each step, and may raise. So may a supply, with `Stuck`."""
        for t in range(self.study.n_steps):
            tick()
            self.taps_before, self.taps, self.on, self.met = self.taps, {}, np.zeros(len(self.on), bool), {}
            self._hand_over()
            for source in self.sources:
                source.begin(t)
            for grid in (grid for grid in self.grids if t >= max(self.back, self.routes.repaired[grid.reach.root])):
                self._grow(grid, t)
            for island in self.islands:
                self._carry(island, t)
            self.record.taps(t, self.taps)
            self.ledger.advance(self.on)
        return self.record.finish(self.scenario, self.ledger.history)

    def regretted(self) -> np.ndarray:
        """After the run, the steps in which an item with load came on that then went off too soon or too often."""
        parts = self.ledger.parts
        statuses = self.ledger.history & parts.has_load[:, None]
        return shedding_violations(self.study, self.scenario, statuses, parts.segment_of_item, parts.cold_load[:, 0])

    def _hand_over(self) -> None:
        """The grid takes the islands that have synchronized with it."""
        for island in self.synchronized:
            grid = next(own for own in self.grids if own.reach is self.routes.grid_of[island.reach.root])
            grid.held = grid.held | island.held
            grid.sources += [source for source in island.sources if source.running]
            self.islands.remove(island)
        self.synchronized = []

    def _grow(self, grid: Grid, t: int) -> None:
        (wanted, beside), ways = grid.wish(), grid.reach.ways
        self._commit(grid, served := grid.serve(wanted, self.taps_before), t)
        self.met |= {m: served.point for m in beside if served.on[ways[m][0]]}

    def _carry(self, island: Island, t: int) -> None:
        """The grid synchronizes with one island in a step."""
        met, top, window = [m for m in self.met if island.held[m]], island.reach.grid_entry, None
        way = None if top is None else self.routes.grid_way(top)
        if (
            way is not None
            and top is not None
            and top in met
            and (t or way[1] not in self.study.initial_state.closed)
            and not self.synchronized
        ):
            window = island.window(way[1], self.met[top])
        served, synchronizes = island.serve(
            self.on | self.barred[:, t], met, window, self.taps_before, len(self.islands) - 1
        )
        self._commit(island, served, t)
        if synchronizes and way is not None:
            self.synchronized.append(island)
            self.record.synchronize(t, way[1])

    def _commit(self, supply: Supply, served: Served | None, t: int) -> None:
        supply.commit(served)
        if served is not None:
            self.taps |= served.point.taps
            self.on |= served.on
            self.record.point(t, served.point, served.sources, served.sag_hz)
