"""Walk through one scenario: in each step, each island takes what it can. Under the paper's rules the grids grow too.

What is switched are items: the segments, and the loads or blocks that have a switch. See `items.py`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pp_blackstart.search.switching.routes import Routes, SupplyTree
from pp_blackstart.search.walk.circuit import Circuits
from pp_blackstart.search.walk.grid_supply import GridSupply
from pp_blackstart.search.walk.island_supply import IslandSupply, PossibleReturn
from pp_blackstart.search.walk.load_state import LoadState
from pp_blackstart.search.walk.operating_point import OperatingPoint
from pp_blackstart.search.walk.policy import Policy
from pp_blackstart.search.walk.recorder import ScheduleRecorder
from pp_blackstart.search.walk.running_sources import SourceState
from pp_blackstart.search.walk.supply import ServedStep, TreeSupply, WalkContext
from pp_blackstart.study.design import Design
from pp_blackstart.study.limits.requirements import must_tie, shedding_violations
from pp_blackstart.study.power_flow.ac_case import slack_order
from pp_blackstart.study.power_flow.nodal_solver import NodalSolver
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.solution.schedule import Schedule

# It is added to each probability, so that returns can still be compared if all that are left have none.
_TINY_PROBABILITY = 1e-12


class Walk:
    """Builds the schedule of one scenario, step by step. An instance can run only once.

    `playbook` holds the scenarios that differ from this one only in their outage's length, and this one itself. Until
    its grid is back, the walk does not know which of them it is in. So it does the same in each.

    `barred` says, as (items, steps), which items may not come on in an island. Each step has to hold in all of the AC
    `power_flows`, of which there may be none.
    """

    def __init__(
        self,
        circuits: Circuits,
        design: Design,
        scenario: Scenario,
        playbook: Sequence[Scenario],
        policy: Policy,
        power_flows: Sequence[NodalSolver],
        barred: np.ndarray,
    ) -> None:
        self._study = study = circuits.items.study
        self._items = circuits.items
        self._scenario = scenario
        self._barred = barred
        self._return_step = study.time.grid_return_step(scenario)
        self._load_state = LoadState(circuits.items, scenario)
        self._recorder = ScheduleRecorder(circuits.items, design)
        self._sources = self._usable_sources(design, policy)

        shortest_first = sorted(playbook, key=lambda member: member.outage_min)
        first_return_step = study.time.grid_return_step(shortest_first[0])
        roots = list(dict.fromkeys(source.segment for source in self._sources))
        self._routes = Routes(
            study, study.damage_of(scenario), design.smart, policy.tree, first_return_step, roots, study.initial_state
        )
        context = WalkContext(circuits, self._load_state, self._routes, policy, power_flows, self._return_step)
        # Under the field rules the grid comes by its timetable, and is no part of the walk.
        grid_trees = [] if study.settings.field_rules else self._routes.grid_trees
        self._grids = [self._new_grid(context, tree) for tree in grid_trees]
        self._islands = self._new_islands(context, roots, shortest_first)

        self._previous_boosts: dict[int, float] = {}
        # What has been decided so far in the present step: the regulators' boosts, the items that are on, the grid's
        # operating point at each island's segment that it has got next to, and the island that synchronizes with it.
        self._boosts: dict[int, float] = {}
        self._on = np.zeros(self._items.n_items, bool)
        self._grid_point_beside: dict[int, OperatingPoint] = {}
        self._synchronizing: IslandSupply | None = None

    def _usable_sources(self, design: Design, policy: Policy) -> list[SourceState]:
        """Return the sources that may run within the horizon, the best slack first."""
        study, sources = self._study, []
        for position in slack_order(study.feeder, design):
            source = SourceState(study, self._scenario, position, design.batteries[position])
            if source.segment in policy.idle_segments or source.ready_step >= study.n_steps:
                continue
            if source.ready_step > 0 or not source.running:
                source.stop()
            sources.append(source)
        return sources

    def _new_grid(self, context: WalkContext, tree: SupplyTree) -> GridSupply:
        """Return a grid with the segments and sources that it has in the initial state."""
        segments = self._routes.initially_on_grid.intersection(tree.segments)
        sources = [source for source in self._sources if source.running and source.segment in segments]
        return GridSupply(context, tree, sources, segments)

    def _new_islands(self, context: WalkContext, roots: list[int], playbook: Sequence[Scenario]) -> list[IslandSupply]:
        """Return the islands, each with the segments and sources that it has in the initial state."""
        study, routes = self._study, self._routes
        trees = routes.island_trees(roots, far=study.settings.may_switch_off)
        if any(must_tie(study, member) for member in playbook):
            trees = [tree for tree in trees if tree.grid_entry is not None]
        islands = []
        for tree in trees:
            is_live = any(source.running and source.segment == tree.root for source in self._sources)
            segments = routes.initial_tree(tree.root).segments if is_live else []
            sources = [
                source
                for source in self._sources
                if source.segment == tree.root or (source.running and source.segment in segments)
            ]
            returns = [
                PossibleReturn(
                    return_step=study.time.grid_return_step(member),
                    probability=member.probability + _TINY_PROBABILITY,
                    arrival_step=routes.arrival_step(tree, trees, member),
                )
                for member in playbook
            ]
            islands.append(IslandSupply(context, tree, sources, segments, returns))
        return islands

    def run(self, tick: Callable[[], None]) -> Schedule:
        """Go through all steps, and return the schedule.

        `tick` is called in each step, and may raise. `WalkStuck` is raised if a step has no valid state.
        """
        for t in range(self._study.n_steps):
            tick()
            self._begin_step(t)
            for grid in self._grids:
                if t >= max(self._return_step, self._routes.repair_steps[grid.tree.root]):
                    self._step_grid(grid, t)
            for island in self._islands:
                self._step_island(island, t)
            self._recorder.record_taps(t, self._boosts)
            self._load_state.advance(self._on)
        return self._recorder.finish(self._scenario, self._load_state.history)

    def regretted_pickups(self) -> np.ndarray:
        """After the run, return as (items, steps) where load came on that then went off too soon or too often."""
        items = self._items
        load_is_on = self._load_state.history & items.has_load[:, None]
        return shedding_violations(self._study, self._scenario, load_is_on, items.segment_of_item, items.initially_on)

    def _begin_step(self, t: int) -> None:
        if self._synchronizing is not None:
            self._hand_over(self._synchronizing)
        self._previous_boosts = self._boosts
        self._boosts = {}
        self._on = np.zeros(self._items.n_items, bool)
        self._grid_point_beside = {}
        self._synchronizing = None
        for source in self._sources:
            source.begin_step(t)

    def _hand_over(self, island: IslandSupply) -> None:
        """Give the items and sources of an island to the grid with which it has synchronized."""
        grid_tree = self._routes.grid_tree_of[island.tree.root]
        grid = next(grid for grid in self._grids if grid.tree is grid_tree)
        grid.take_over(island)
        self._islands.remove(island)

    def _step_grid(self, grid: GridSupply, t: int) -> None:
        """Let a grid grow and take load, and note the islands that it has got next to."""
        wanted, island_segments = grid.reachable_items()
        served = grid.serve(wanted, self._previous_boosts)
        self._commit(grid, served, t)
        for segment in island_segments:
            if served.on[grid.tree.ways[segment].parent]:
                self._grid_point_beside[segment] = served.point

    def _step_island(self, island: IslandSupply, t: int) -> None:
        """Let an island grow and take load, and synchronize it with the grid if it can."""
        entry = island.tree.grid_entry
        link = self._link_to_synchronize(island, t)
        window = None
        if entry is not None and link is not None:
            window = island.sync_window(link, self._grid_point_beside[entry])
        served = island.serve(
            unavailable=self._on | self._barred[:, t],
            window=window,
            boosts=self._previous_boosts,
            n_other_islands=len(self._islands) - 1,
            grid_is_near=any(island.supplied[segment] for segment in self._grid_point_beside),
        )
        self._commit(island, served, t)
        if link is not None and served is not None and served.synchronizes:
            self._synchronizing = island
            self._recorder.record_synchronizing(t, link)

    def _link_to_synchronize(self, island: IslandSupply, t: int) -> int | None:
        """Return the link at which the island may synchronize with the grid in this step, if there is one."""
        # The grid synchronizes with one island in a step.
        if self._synchronizing is not None:
            return None
        entry = island.tree.grid_entry
        if entry is None or entry not in self._grid_point_beside or not island.supplied[entry]:
            return None
        way = self._routes.grid_way(entry)
        # A link that the first step opens cannot close again in the same step.
        if way is None or (t == 0 and way.link in self._study.initial_state.closed):
            return None
        return way.link

    def _commit(self, supply: TreeSupply, served: ServedStep | None, t: int) -> None:
        """Make final what a grid or an island does in this step. None leaves it dark."""
        supply.commit(served)
        if served is not None:
            self._boosts |= served.point.boosts
            self._on |= served.on
            self._recorder.record_point(t, served.point, served.sources, served.frequency_drop_hz)
