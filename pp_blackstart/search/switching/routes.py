"""The tree along which the grid comes back, and the part of the feeder that each island may take until then."""

import copy
import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from pp_blackstart.study.feeder import Damage
from pp_blackstart.study.initial_state import InitialState
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study


class GridTree(Enum):
    """Which links the grid prefers: those that are usable soonest, those normally closed, or the smart ones.

    `TYING` also prefers those by which each source reaches the segments nearest to it, so that each has a smart switch.
    """

    SOONEST = auto()
    NORMAL = auto()
    TYING = auto()
    SMART = auto()


@dataclass
class SupplyTree:
    """A tree of segments in the order of its growth. Each has its parent, its link, and when that is usable.

    An island's `core` lies on the grid's tree, which enters it at `top` through a smart switch.
    """

    root: int
    ways: dict[int, tuple[int, int, int]] = field(default_factory=dict)
    core: set[int] = field(default_factory=set)
    grid_entry: int | None = None

    @property
    def segments(self) -> list[int]:
        return [self.root, *self.ways]

    def path_to_root(self, m: int) -> list[int]:
        """From this segment to the root."""
        path = [m]
        while path[-1] != self.root:
            path.append(self.ways[path[-1]][0])
        return path


class Routes:
    """`back` is the step of the grid's return. `grids` holds each grid's tree, and `grid_of` the one of a segment.

    `homes` are the segments with a source, or None if they are still open. With an `onset`, the trees keep to the links
    that are closed then and can stay so. `held` are the segments that a grid supplies through those.
    """

    def __init__(
        self,
        study: Study,
        damage: Damage,
        smart: Sequence[int],
        tree: GridTree,
        back: int,
        homes: Sequence[int] | None,
        onset: InitialState | None = None,
    ) -> None:
        self._study, self._smart, links, step_at = study, smart, study.feeder.links, study.time.first_step_from
        self.sync_only = () if study.settings.dead_bus_closing else smart
        self.repaired = [step_at(damage.segment_repair_min.get(m, 0)) for m in range(len(study.feeder.segments))]
        self._arcs = [
            [
                (m, e, usable)
                for e, m in arcs
                if (usable := max(step_at(damage.link_repair_min.get(e, 0)), self.repaired[m])) < study.n_steps
            ]
            for arcs in study.topology.arcs
        ]
        tree = GridTree.NORMAL if study.settings.field_rules else tree
        preferred, grids = set(smart if tree in (GridTree.SMART, GridTree.TYING) else ()), study.topology.grid_segments
        nearest = [*(homes or ()), *grids] if tree is GridTree.TYING else []
        for m in nearest:
            for onward, e, _ in self._arcs[m]:
                if onward not in nearest and e not in smart:
                    nearest.append(onward)
                    preferred.add(e)
        onset = onset or InitialState()
        self._standing = {e for arcs in self._arcs for _, e, usable in arcs if e in onset.closed and not usable}
        self._standing = {
            e for e in self._standing - onset.links_to_open if not any(self.repaired[m] for m in links[e].segments)
        }
        self._forming = {study.market.segment_of(own) for own in study.existing.batteries if onset.runs(own)}
        self.held = {
            m for root in grids if root in onset.live and not self.repaired[root] for m in self.kept(root).segments
        }
        self.grids = [SupplyTree(m) for m in study.topology.grid_segments]
        self.grid_of: dict[int, SupplyTree] = {}
        waiting = [
            ((-2, 0, 0), own.root, k, (own.root, -1, self.repaired[own.root])) for k, own in enumerate(self.grids)
        ]
        while waiting:
            (_, _, hops), m, k, way = heapq.heappop(waiting)
            if m in self.grid_of or way[2] >= study.n_steps:
                continue
            self.grid_of[m] = self.grids[k]
            if hops:
                self.grids[k].ways[m] = way
            for onward, e, usable in (
                arc
                for arc in self._arcs[m]
                if homes is None or homes or arc[1] not in self.sync_only or arc[0] in self.held
            ):
                kind = 0 if e in preferred else 1 + links[e].normally_open
                soonest = 0 if tree is GridTree.NORMAL else max(usable, way[2], back)
                if m in self.held and e in self._standing:
                    soonest = -1
                elif onward in onset.live and homes and tree is not GridTree.NORMAL:
                    # The grid should take an island over whole, and through a smart switch if it prefers those.
                    kind = -1 if e in self._standing else 3 if preferred and e not in smart else kind
                heapq.heappush(waiting, ((soonest, kind, hops + 1), onward, k, (m, e, max(usable, way[2]))))

    def kept(self, root: int) -> SupplyTree:
        """What a source can go on supplying."""
        reach, waiting = SupplyTree(root, core={root}), [root]
        for m in waiting:
            for onward, e, _ in (arc for arc in self._arcs[m] if arc[1] in self._standing and arc[0] not in waiting):
                reach.ways[onward] = m, e, 0
                waiting.append(onward)
        return reach

    def with_smart(self, smart: Sequence[int]) -> "Routes":
        """The same trees, with other links smart."""
        routes = copy.copy(self)
        routes._smart, routes.sync_only = smart, () if self._study.settings.dead_bus_closing else smart
        return routes

    def grid_way(self, m: int) -> tuple[int, int, int] | None:
        """How the grid enters a segment."""
        return self.grid_of[m].ways.get(m) if m in self.grid_of else None

    def island_trees(self, homes: Sequence[int], *, far: bool) -> list[SupplyTree]:
        """Each takes the way up to its smart switch, and then what hangs below. Earlier ones have the first choice.

        With `far`, they also take what the grid reaches by another way.
        """
        islands, taken = list[SupplyTree](), set(self.held)
        for m in sorted(homes, key=lambda m: m not in self._forming):
            if m not in taken:
                islands.append(self.kept(m) if m in self._forming else SupplyTree(m, core={m}))
                taken.update(islands[-1].segments)
        for island in islands:
            self._climb(island, taken)
            for m, (parent, e, _) in island.ways.items():
                island.core |= {m} if parent in island.core and (self.grid_way(m) or (0, -1))[1] == e else set()
        waiting: list[tuple[tuple[int, bool, int], int, int, tuple[int, int, int]]] = []

        def spread(k: int, m: int) -> None:
            for onward, e, usable in (arc for arc in self._arcs[m] if arc[1] not in self.sync_only):
                way = self.grid_way(onward)
                outer = not (m in islands[k].core and way is not None and way[1] == e)
                if far or not outer or way is None:
                    heapq.heappush(
                        waiting, ((usable, outer, len(islands[k].path_to_root(m))), onward, k, (m, e, usable))
                    )

        for k, island in enumerate(islands):
            for m in island.segments:
                spread(k, m)
        while waiting:
            (_, outer, _), m, k, way = heapq.heappop(waiting)
            if m not in taken:
                taken.add(m)
                islands[k].ways[m] = way
                islands[k].core |= set() if outer else {m}
                spread(k, m)
        return islands

    def _climb(self, island: SupplyTree, taken: set[int]) -> None:
        m, ways = island.root, {}
        while (way := self.grid_way(m)) is not None and island.ways.get(way[0], (m, -1))[:2] == (m, way[1]):
            ways[way[0]], m = island.ways[way[0]], way[0]
        while (way := self.grid_way(m)) is not None and way[1] not in self._smart:
            upward = [usable for _, e, usable in self._arcs[m] if e == way[1]]
            if not upward or way[0] in taken:
                return
            ways[way[0]], m = (m, way[1], upward[0]), way[0]
        if way is not None:
            island.grid_entry, island.ways, island.core = m, island.ways | ways, island.core | set(ways)
            taken.update(ways)

    def arrival(self, island: SupplyTree, islands: Sequence[SupplyTree], scenario: Scenario) -> int:
        """The step in which the grid gets to an island. Under the paper's rules that is a guess.

        There it takes a step for each closing, and for each of these `islands` on the way.
        """
        study, m = self._study, island.root if island.grid_entry is None else island.grid_entry
        if study.settings.field_rules:
            return int(study.window(scenario).usable[island.root].sum())
        if (way := self.grid_way(m)) is None:
            return study.n_steps
        path = self.grid_of[m].path_to_root(m)
        on_the_way = sum(other is not island and not other.core.isdisjoint(path) for other in islands)
        return max(study.time.grid_return_step(scenario) + len(path) - 1, way[2]) + on_the_way


def with_parents(needs: np.ndarray, reach: SupplyTree) -> np.ndarray:
    """What each item needs within this tree."""
    needs = needs.copy()
    needs[list(reach.ways)] = [parent for parent, _, _ in reach.ways.values()]
    return needs
