"""How the feeder hangs together: the tree inside each segment, and the graph of links between segments."""

from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.power_flow.segment_flow import SegmentTree


@dataclass(frozen=True, eq=False)
class Topology:
    feeder: Feeder

    @cached_property
    def grid_segments(self) -> list[int]:
        """The segments that have an external grid."""
        return [m for m, segment in enumerate(self.feeder.segments) if segment.is_grid]

    @cached_property
    def trees(self) -> list[SegmentTree]:
        return [SegmentTree(segment) for segment in self.feeder.segments]

    @cached_property
    def branch_segments(self) -> np.ndarray:
        """The segment at the far end of each of the feeder's branches."""
        return self.feeder.bus_segments[[branch.ends[1] for branch in self.feeder.branches]]

    @cached_property
    def ports(self) -> list[list[tuple[int, int]]]:
        """For each segment, the (link, side) pairs that touch it."""
        sides = [(e, side, m) for e, link in enumerate(self.feeder.links) for side, m in enumerate(link.segments)]
        return [[(e, side) for e, side, own in sides if own == m] for m in range(len(self.feeder.segments))]

    @cached_property
    def phase_ratings_mva(self) -> np.ndarray:
        """What each of the feeder's branches may carry on each phase."""
        return np.array([branch.phase_rating_mva for branch in self.feeder.branches]).reshape(-1, 3)

    @cached_property
    def feeding_branches(self) -> dict[int, int]:
        """For each bus but the segments' roots, the position of its branch among the feeder's."""
        return {b.ends[1]: k for k, b in enumerate(self.feeder.branches) if k >= len(self.feeder.links)}

    def island_labels(self, closed: np.ndarray) -> np.ndarray:
        """From the links that are closed in each step, a label for each segment. It is the first of its island."""
        states: dict[bytes, list[int]] = {}
        for state in closed.T:
            if state.tobytes() not in states:
                labels = list(range(len(self.feeder.segments)))
                for e in np.flatnonzero(state).tolist():
                    low, high = sorted(labels[m] for m in self.feeder.links[e].segments)
                    labels = [low if own == high else own for own in labels]
                states[state.tobytes()] = labels
        return np.array([states[state.tobytes()] for state in closed.T]).T

    def reachable(self, roots: Iterable[int], closed: Collection[int]) -> list[int]:
        """The segments that these links join to the roots, nearest first."""
        found = list(dict.fromkeys(roots))
        for m in found:
            for e, side in self.ports[m]:
                if e in closed and (onward := self.feeder.links[e].segments[1 - side]) not in found:
                    found.append(onward)
        return found

    def nearest_tie(self, m: int, closed: set[int], ties: Collection[int]) -> int | None:
        """Of these `ties`, the last one on the way from a grid to a segment, if there is one."""
        behind = {e: set(self.reachable([m], closed - {e})) for e in sorted(closed.intersection(ties))}
        on_the_way = [e for e in behind if behind[e].isdisjoint(self.grid_segments)]
        is_supplied = not set(self.reachable([m], closed)).isdisjoint(self.grid_segments)
        return min(on_the_way, key=lambda e: len(behind[e]), default=None) if is_supplied else None

    def other_end(self, e: int, m: int) -> int:
        """The segment at the other end of a link."""
        first, second = self.feeder.links[e].segments
        return second if m == first else first

    @cached_property
    def arcs(self) -> list[list[tuple[int, int]]]:
        """For each segment, the links through which it can energize another, each with that other segment."""
        found: list[list[tuple[int, int]]] = [[] for _ in self.feeder.segments]
        for e, link in enumerate(self.feeder.links):
            # A source behind a transformer that blocks the zero sequence could not balance what lies before it.
            for side in (side for side in (0, 1) if link.can_feed[side] and (side or link.branch.shift_degree is None)):
                found[link.segments[1 - side]].append((e, link.segments[side]))
        return found

    @cached_property
    def proposed_links(self) -> frozenset[int]:
        """Those that are plain branches today, as their switch is only proposed."""
        proposed, links = {row for area in self.feeder.areas for row in area.switches}, self.feeder.links
        return frozenset(e for e, link in enumerate(links) if link.switch in proposed and not link.normally_open)

    @cached_property
    def normal_tree(self) -> dict[int, tuple[int, int]]:
        """For each segment, the one that normally supplies it and their link. Those nearest a grid come first."""
        tree, waiting = dict[int, tuple[int, int]](), deque[tuple[int, tuple[int, int] | None]]()
        waiting.extend((m, None) for m in self.grid_segments)
        while waiting:
            m, way = waiting.popleft()
            if way is not None and (m in tree or m in self.grid_segments):
                continue
            if way is not None:
                tree[m] = way
            for e, onward in (arc for arc in self.arcs[m] if not self.feeder.links[arc[0]].normally_open):
                (waiting.appendleft if e in self.proposed_links else waiting.append)((onward, (m, e)))
        return tree

    @cached_property
    def feeder_heads(self) -> dict[int, int]:
        """For each segment behind one of today's switches, the first such link on its normal way from the grid."""
        found: dict[int, int] = {}
        for m, (parent, e) in self.normal_tree.items():
            if parent in found or e not in self.proposed_links:
                found[m] = found.get(parent, e)
        return found

    def on_grid(self, labels: np.ndarray, live: np.ndarray) -> np.ndarray:
        """From the labels of the islands, whether each segment is in that of a live grid in each step."""
        return ((labels == labels[self.grid_segments, None]) & live[self.grid_segments, None]).any(axis=0)

    def to_root(self, bus: int) -> np.ndarray:
        """From the power drawn at a bus to what that takes at its segment's root."""
        tree = self.trees[self.feeder.buses[bus].segment]
        return tree.to_root[tree.position[bus]]

    @property
    def is_meshed(self) -> bool:
        """Whether the grids have a choice of trees."""
        return len(self.feeder.links) > len(self.feeder.segments) - len(self.grid_segments)

    @cached_property
    def graph(self) -> nx.MultiGraph:
        """Segments as nodes, and links as edges keyed by their position."""
        graph = nx.empty_graph(len(self.feeder.segments), nx.MultiGraph)
        graph.add_edges_from((*link.segments, e) for e, link in enumerate(self.feeder.links))
        return nx.freeze(graph)
