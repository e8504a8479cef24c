"""The trees along which the grid comes back, and the part of the feeder that each island may take until then.

The nodes of these trees are segments, which are buses that are live or dead together. Their edges are links, the
switched branches between segments. Each grid gets its tree first. The islands' trees are then fitted to those, so
that the grid can take an island over by synchronizing at one smart switch.
"""

import copy
import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from pp_blackstart.study.initial_state import InitialState
from pp_blackstart.study.repairs import Damage
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study


class GridTree(Enum):
    """The rule by which the returning grid chooses its links in a meshed feeder.

    Attributes:
        SOONEST: It takes the links that are usable soonest.
        NORMAL: It takes the links that are normally closed, even if it has to wait for their repair.
        TYING: It chooses as for `SMART`, and also prefers the links by which each source reaches the segments nearest
            to it. So each source has a smart switch.
        SMART: It chooses as for `SOONEST`, and prefers the links with a smart switch.
    """

    SOONEST = auto()
    NORMAL = auto()
    TYING = auto()
    SMART = auto()


class Way(NamedTuple):
    """How a tree enters a segment: from the segment `parent`, through `link`, in step `usable_from` or later."""

    parent: int
    link: int
    usable_from: int


@dataclass
class SupplyTree:
    """The segments that a grid or an island may supply.

    Attributes:
        root: The segment of the grid, or of the island's sources.
        ways: For each other segment, how the tree enters it. A parent comes before its children.
        core: The segments that an island supplies through links of the grid's tree. The grid can take these over as
            they are.
        grid_entry: The segment at which the grid's tree enters an island's core through a smart switch. It is None
            if the island has no such switch.
    """

    root: int
    ways: dict[int, Way] = field(default_factory=dict)
    core: set[int] = field(default_factory=set)
    grid_entry: int | None = None

    @property
    def segments(self) -> list[int]:
        """All its segments in the order of its growth, which begins with the root."""
        return [self.root, *self.ways]

    def path_to_root(self, segment: int) -> list[int]:
        """Return the segments from this one to the root, with both ends."""
        path = [segment]
        while path[-1] != self.root:
            path.append(self.ways[path[-1]].parent)
        return path


class _Arc(NamedTuple):
    """A link that can energize the segment `onward`, in step `usable_from` or later."""

    onward: int
    link: int
    usable_from: int


class _LinkRank(IntEnum):
    """The order in which the grid takes links that are usable equally soon. The lowest comes first."""

    INSIDE_LIVE_ISLAND = -1
    PREFERRED = 0
    NORMALLY_CLOSED = 1
    NORMALLY_OPEN = 2
    ORDINARY_INTO_LIVE_ISLAND = 3


class _GridOption(NamedTuple):
    """A way by which a grid could reach a segment. Options are taken in the order in which they sort."""

    step: int
    rank: _LinkRank
    hops: int
    segment: int
    grid: int
    way: Way


class _IslandOption(NamedTuple):
    """A way by which an island could reach a segment. Options are taken in the order in which they sort."""

    step: int
    leaves_core: bool
    hops: int
    segment: int
    island: int
    way: Way


# These sort before every real step. So a grid first takes its root, and then what it supplies in the initial state.
_ROOT_STEP = -2
_ALREADY_SUPPLIED_STEP = -1
_NO_LINK = -1


class Routes:
    """The grids' trees for given damage and smart switches, and the islands' trees that go with them.

    Attributes:
        sync_only: The links that cannot close onto a dead segment, as their smart switch only synchronizes.
        repair_steps: For each segment, the first step in which it is not faulted.
        initially_on_grid: The segments that a grid supplies in the initial state, and can go on supplying.
        grid_trees: Each grid's tree, in the order of `Topology.grid_segments`.
        grid_tree_of: For each segment that a grid reaches, that grid's tree.
    """

    def __init__(
        self,
        study: Study,
        damage: Damage,
        smart: Sequence[int],
        tree: GridTree,
        return_step: int,
        source_segments: Sequence[int] | None,
        initial_state: InitialState | None = None,
    ) -> None:
        """Grow the grids' trees.

        Args:
            smart: The links with a smart switch.
            tree: How the grid chooses its links. Under the field rules it always takes the normal ones.
            return_step: The step of the grid's return.
            source_segments: The segments with a source, or None if they are still to be chosen.
            initial_state: The trees keep to the links that are closed in it and can stay so. None is a blackout.
        """
        self._study = study
        self._set_smart(smart)
        self._tree = GridTree.NORMAL if study.settings.field_rules else tree
        self._return_step = return_step
        self._source_segments = source_segments
        self._initial_state = initial_state or InitialState()

        self.repair_steps = [
            study.time.first_step_from(damage.segment_repair_min.get(segment, 0))
            for segment in range(len(study.feeder.segments))
        ]
        self._arcs = [self._usable_arcs(arcs, damage) for arcs in study.topology.arcs]
        self._staying_closed = self._links_that_stay_closed()
        self._segments_with_running_source = {
            study.feeder.segment_of(source) for source in study.existing.batteries if self._initial_state.runs(source)
        }
        self.initially_on_grid: set[int] = set()
        for root in study.topology.grid_segments:
            if root in self._initial_state.live and self.repair_steps[root] == 0:
                self.initially_on_grid.update(self.initial_tree(root).segments)

        self.grid_trees = [SupplyTree(root) for root in study.topology.grid_segments]
        self.grid_tree_of: dict[int, SupplyTree] = {}
        self._grow_grid_trees()

    def _set_smart(self, smart: Sequence[int]) -> None:
        self._smart = smart
        self.sync_only = () if self._study.settings.dead_bus_closing else smart

    def _usable_arcs(self, arcs: Sequence[tuple[int, int]], damage: Damage) -> list[_Arc]:
        """Return those of a segment's arcs whose link and far segment are repaired within the horizon."""
        usable = []
        for link, onward in arcs:
            link_repair_step = self._study.time.first_step_from(damage.link_repair_min.get(link, 0))
            usable_from = max(link_repair_step, self.repair_steps[onward])
            if usable_from < self._study.n_steps:
                usable.append(_Arc(onward, link, usable_from))
        return usable

    def _links_that_stay_closed(self) -> set[int]:
        """Return the links that are closed in the initial state, and that neither damage nor a loop forces open."""
        closed = self._initial_state.closed - self._initial_state.links_to_open
        staying = set()
        for arcs in self._arcs:
            for arc in arcs:
                if arc.link in closed and arc.usable_from == 0:
                    ends = self._study.feeder.links[arc.link].segments
                    if all(self.repair_steps[end] == 0 for end in ends):
                        staying.add(arc.link)
        return staying

    def _preferred_links(self) -> set[int]:
        """Return the links that the grid takes before others that are usable equally soon."""
        if self._tree not in (GridTree.SMART, GridTree.TYING):
            return set()
        preferred = set(self._smart)
        if self._tree is GridTree.TYING:
            # A breadth-first search from all sources and grids at once gives each segment to the nearest of them.
            reached = [*(self._source_segments or ()), *self._study.topology.grid_segments]
            for segment in reached:
                for arc in self._arcs[segment]:
                    if arc.onward not in reached and arc.link not in self._smart:
                        reached.append(arc.onward)
                        preferred.add(arc.link)
        return preferred

    def _grow_grid_trees(self) -> None:
        """Give each segment to the grid with the best option to reach it, as in Prim's algorithm."""
        preferred = self._preferred_links()
        options = []
        for grid, tree in enumerate(self.grid_trees):
            way = Way(tree.root, _NO_LINK, self.repair_steps[tree.root])
            options.append(_GridOption(_ROOT_STEP, _LinkRank.PREFERRED, hops=0, segment=tree.root, grid=grid, way=way))
        while options:
            option = heapq.heappop(options)
            if option.segment in self.grid_tree_of or option.way.usable_from >= self._study.n_steps:
                continue
            tree = self.grid_trees[option.grid]
            self.grid_tree_of[option.segment] = tree
            if option.hops > 0:
                tree.ways[option.segment] = option.way
            for onward_option in self._grid_options_after(option, preferred):
                heapq.heappush(options, onward_option)

    def _grid_options_after(self, taken: _GridOption, preferred: set[int]) -> Iterator[_GridOption]:
        """Yield the options that a grid gains by the segment that it has just taken."""
        has_no_source = self._source_segments is not None and not self._source_segments
        may_take_over_islands = bool(self._source_segments) and self._tree is not GridTree.NORMAL
        for onward, link, usable_from in self._arcs[taken.segment]:
            # Without a source, nothing will be live behind a smart switch for the grid to synchronize with.
            if has_no_source and link in self.sync_only and onward not in self.initially_on_grid:
                continue
            way = Way(taken.segment, link, max(usable_from, taken.way.usable_from))
            step = 0 if self._tree is GridTree.NORMAL else max(way.usable_from, self._return_step)
            rank = self._usual_rank(link, preferred)
            if taken.segment in self.initially_on_grid and link in self._staying_closed:
                step = _ALREADY_SUPPLIED_STEP
            elif may_take_over_islands and onward in self._initial_state.live:
                # The grid should take an island over whole, and through a smart switch if it prefers those.
                if link in self._staying_closed:
                    rank = _LinkRank.INSIDE_LIVE_ISLAND
                elif preferred and link not in self._smart:
                    rank = _LinkRank.ORDINARY_INTO_LIVE_ISLAND
            yield _GridOption(step, rank, taken.hops + 1, onward, taken.grid, way)

    def _usual_rank(self, link: int, preferred: set[int]) -> _LinkRank:
        if link in preferred:
            return _LinkRank.PREFERRED
        if self._study.feeder.links[link].normally_open:
            return _LinkRank.NORMALLY_OPEN
        return _LinkRank.NORMALLY_CLOSED

    def initial_tree(self, root: int) -> SupplyTree:
        """Return what a source or a grid in this segment supplies in the initial state, and can go on supplying."""
        tree = SupplyTree(root, core={root})
        reached = [root]
        for segment in reached:
            for arc in self._arcs[segment]:
                if arc.link in self._staying_closed and arc.onward not in reached:
                    tree.ways[arc.onward] = Way(segment, arc.link, usable_from=0)
                    reached.append(arc.onward)
        return tree

    def with_smart(self, smart: Sequence[int]) -> "Routes":
        """Return routes that have the same trees for the grids, but their smart switches on these links."""
        routes = copy.copy(self)
        routes._set_smart(smart)
        return routes

    def grid_way(self, segment: int) -> Way | None:
        """Return how the grid enters a segment. That is None for a grid's segment, and for one that no grid reaches."""
        if segment not in self.grid_tree_of:
            return None
        return self.grid_tree_of[segment].ways.get(segment)

    def island_trees(self, source_segments: Sequence[int], *, far: bool) -> list[SupplyTree]:
        """Share the feeder out among the islands that start from these segments, and return their trees.

        Each island takes the grid's way backward up to a smart switch, and then what the grid supplies from there on.
        With `far`, the islands also take segments that the grid reaches by another way.

        Islands that run in the initial state have the first choice, and the others follow in the given order. A segment
        that already belongs to such an island, or to the grid, starts no island.
        """
        running = self._segments_with_running_source
        islands: list[SupplyTree] = []
        taken = set(self.initially_on_grid)
        for root in sorted(source_segments, key=lambda segment: segment not in running):
            if root not in taken:
                island = self.initial_tree(root) if root in running else SupplyTree(root, core={root})
                islands.append(island)
                taken.update(island.segments)
        for island in islands:
            self._extend_to_smart_switch(island, taken)
            for segment, way in island.ways.items():
                if self._continues_core(island, way, self.grid_way(segment)):
                    island.core.add(segment)
        self._grow_islands(islands, taken, far=far)
        return islands

    @staticmethod
    def _continues_core(island: SupplyTree, way: Way, grid_way: Way | None) -> bool:
        """Return whether the island enters a segment from its core, and by the same link as the grid."""
        return way.parent in island.core and grid_way is not None and grid_way.link == way.link

    def _extend_to_smart_switch(self, island: SupplyTree, taken: set[int]) -> None:
        """Follow the grid's way backward from the island's root to a smart switch, and add that path to its core.

        The island stays as it is if there is no such switch, or if it cannot energize the whole path.
        """
        segment = island.root
        path: dict[int, Way] = {}
        # An island that runs in the initial state may supply the first part of the path already.
        while (grid_way := self.grid_way(segment)) is not None:
            way = island.ways.get(grid_way.parent)
            if way is None or way.parent != segment or way.link != grid_way.link:
                break
            path[grid_way.parent] = way
            segment = grid_way.parent
        while grid_way is not None and grid_way.link not in self._smart:
            backward = [arc for arc in self._arcs[segment] if arc.link == grid_way.link]
            if not backward or grid_way.parent in taken:
                return
            path[grid_way.parent] = Way(segment, grid_way.link, backward[0].usable_from)
            segment = grid_way.parent
            grid_way = self.grid_way(segment)
        if grid_way is not None:
            island.grid_entry = segment
            island.ways.update(path)
            island.core.update(path)
            taken.update(path)

    def _grow_islands(self, islands: Sequence[SupplyTree], taken: set[int], *, far: bool) -> None:
        """Give each segment that is not `taken` to the island with the best option to reach it."""
        options: list[_IslandOption] = []

        def add_options(position: int, segment: int) -> None:
            island = islands[position]
            for onward, link, usable_from in self._arcs[segment]:
                if link in self.sync_only or onward in taken:
                    continue
                way = Way(segment, link, usable_from)
                grid_way = self.grid_way(onward)
                leaves_core = not self._continues_core(island, way, grid_way)
                if far or not leaves_core or grid_way is None:
                    hops = len(island.path_to_root(segment))
                    heapq.heappush(options, _IslandOption(usable_from, leaves_core, hops, onward, position, way))

        for position, island in enumerate(islands):
            for segment in island.segments:
                add_options(position, segment)
        while options:
            option = heapq.heappop(options)
            if option.segment in taken:
                continue
            taken.add(option.segment)
            island = islands[option.island]
            island.ways[option.segment] = option.way
            if not option.leaves_core:
                island.core.add(option.segment)
            add_options(option.island, option.segment)

    def arrival_step(self, island: SupplyTree, islands: Sequence[SupplyTree], scenario: Scenario) -> int:
        """Return the step in which the grid gets to an island, or the number of steps if it never does.

        Under the field rules the timetable says so. Under the paper's rules this is a guess: the grid takes a step for
        each closing, and one for each of the other `islands` on its way.
        """
        study = self._study
        if study.settings.field_rules:
            return int(study.window(scenario).usable[island.root].sum())
        entry = island.root if island.grid_entry is None else island.grid_entry
        grid_way = self.grid_way(entry)
        if grid_way is None:
            return study.n_steps
        path = self.grid_tree_of[entry].path_to_root(entry)
        n_closings = len(path) - 1
        islands_on_the_way = [other for other in islands if other is not island and not other.core.isdisjoint(path)]
        unhindered_step = max(study.time.grid_return_step(scenario) + n_closings, grid_way.usable_from)
        return unhindered_step + len(islands_on_the_way)
