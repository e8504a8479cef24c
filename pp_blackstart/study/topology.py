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
    """Look-up tables and graph searches on a feeder. A branch is known by its position in `Feeder.branches`."""

    feeder: Feeder

    # Inside the segments

    @cached_property
    def trees(self) -> list[SegmentTree]:
        """The linear power flow of each segment."""
        return [SegmentTree(segment) for segment in self.feeder.segments]

    def to_root(self, bus: int) -> np.ndarray:
        """Return the 6 x 6 matrix from the power drawn at a bus to the power which that takes at its segment's root."""
        tree = self.trees[self.feeder.buses[bus].segment]
        return tree.to_root[tree.position[bus]]

    @cached_property
    def branch_segments(self) -> np.ndarray:
        """The segment at the far end of each branch."""
        return self.feeder.bus_segments[[branch.ends[1] for branch in self.feeder.branches]]

    @cached_property
    def phase_ratings_mva(self) -> np.ndarray:
        """What each branch may carry on each phase: (branches, 3)."""
        return np.array([branch.phase_rating_mva for branch in self.feeder.branches]).reshape(-1, 3)

    @cached_property
    def feeding_branches(self) -> dict[int, int]:
        """For each bus but the segments' roots, the branch that leads to it from the root's side."""
        n_links = len(self.feeder.links)
        return {branch.ends[1]: k for k, branch in enumerate(self.feeder.branches) if k >= n_links}

    # Between the segments

    @cached_property
    def grid_segments(self) -> list[int]:
        """The segments that have an external grid."""
        return [k for k, segment in enumerate(self.feeder.segments) if segment.is_grid]

    @cached_property
    def graph(self) -> nx.MultiGraph:
        """The segments as nodes, and the links as edges that are keyed by their position."""
        graph = nx.empty_graph(len(self.feeder.segments), nx.MultiGraph)
        graph.add_edges_from((*link.segments, k) for k, link in enumerate(self.feeder.links))
        return nx.freeze(graph)

    @property
    def is_meshed(self) -> bool:
        """Whether there are more links than it takes to supply each segment from a grid, so that there is a choice."""
        return len(self.feeder.links) > len(self.feeder.segments) - len(self.grid_segments)

    @cached_property
    def ports(self) -> list[list[tuple[int, int]]]:
        """For each segment, the links that touch it. Each comes as (link, the side that the segment is on)."""
        ports: list[list[tuple[int, int]]] = [[] for _ in self.feeder.segments]
        for k, link in enumerate(self.feeder.links):
            for side, segment in enumerate(link.segments):
                ports[segment].append((k, side))
        return ports

    @cached_property
    def arcs(self) -> list[list[tuple[int, int]]]:
        """For each segment, the links through which it can energize another. Each comes as (link, the other)."""
        arcs: list[list[tuple[int, int]]] = [[] for _ in self.feeder.segments]
        for k, link in enumerate(self.feeder.links):
            first, second = link.segments
            # A source behind a transformer that blocks the zero sequence could not balance what lies before it.
            if link.can_feed[0] and link.branch.shift_degree is None:
                arcs[second].append((k, first))
            if link.can_feed[1]:
                arcs[first].append((k, second))
        return arcs

    def other_end(self, link: int, segment: int) -> int:
        """Return the segment that a link joins to this one."""
        first, second = self.feeder.links[link].segments
        return second if segment == first else first

    # With some links closed

    def reachable(self, roots: Iterable[int], closed: Collection[int]) -> list[int]:
        """Return the roots and the segments that the closed links join to them, nearest first."""
        reached = list(dict.fromkeys(roots))
        # The list grows while the loop runs, which makes this a breadth-first search.
        for segment in reached:
            for link, side in self.ports[segment]:
                if link in closed:
                    neighbour = self.feeder.links[link].segments[1 - side]
                    if neighbour not in reached:
                        reached.append(neighbour)
        return reached

    def island_labels(self, closed: np.ndarray) -> np.ndarray:
        """Return a label for each segment in each step, which is the lowest segment that it is joined to.

        `closed` says whether each link is closed in each step. The result has the shape (segments, steps).
        """
        labels_by_state: dict[bytes, list[int]] = {}
        by_step = []
        for is_closed in closed.T:
            state = is_closed.tobytes()
            if state not in labels_by_state:
                labels_by_state[state] = self._labels(np.flatnonzero(is_closed).tolist())
            by_step.append(labels_by_state[state])
        return np.array(by_step).T

    def _labels(self, closed: Iterable[int]) -> list[int]:
        """Return the labels for one set of closed links. Each link gives both its islands the lower of their labels."""
        labels = list(range(len(self.feeder.segments)))
        for link in closed:
            low, high = sorted(labels[segment] for segment in self.feeder.links[link].segments)
            labels = [low if label == high else label for label in labels]
        return labels

    def on_grid(self, labels: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Return whether each segment is joined to a live grid in each step, from `island_labels` and what is live."""
        is_joined = labels == labels[self.grid_segments, None]
        grid_is_live = live[self.grid_segments, None]
        return (is_joined & grid_is_live).any(axis=0)

    def nearest_tie(self, segment: int, closed: set[int], ties: Collection[int]) -> int | None:
        """Return the last of these `ties` on the closed path from a grid to the segment, or None if there is none."""
        if set(self.reachable([segment], closed)).isdisjoint(self.grid_segments):
            return None
        # A tie is on that path if opening it cuts the segment off from the grid. The last one cuts off the least.
        n_cut_off = {}
        for tie in sorted(closed.intersection(ties)):
            remaining = set(self.reachable([segment], closed - {tie}))
            if remaining.isdisjoint(self.grid_segments):
                n_cut_off[tie] = len(remaining)
        return min(n_cut_off, key=lambda tie: n_cut_off[tie], default=None)

    # In the normal state

    @cached_property
    def proposed_links(self) -> frozenset[int]:
        """The links that are plain branches today, because their switch is only proposed."""
        proposed = {switch.row for switch in self.feeder.proposed_switches if not switch.is_sectionalizer}
        links = enumerate(self.feeder.links)
        return frozenset(k for k, link in links if link.switch in proposed and not link.normally_open)

    @cached_property
    def normal_tree(self) -> dict[int, tuple[int, int]]:
        """For each segment that a grid normally supplies, its parent segment and the link from there.

        Those nearest to a grid come first. Only today's switches count for that distance.
        """
        tree: dict[int, tuple[int, int]] = {}
        queue: deque[tuple[int, tuple[int, int] | None]] = deque((grid, None) for grid in self.grid_segments)
        while queue:
            segment, parent_and_link = queue.popleft()
            if parent_and_link is not None:
                if segment in tree or segment in self.grid_segments:
                    continue
                tree[segment] = parent_and_link
            for link, child in self.arcs[segment]:
                if self.feeder.links[link].normally_open:
                    continue
                if link in self.proposed_links:
                    queue.appendleft((child, (segment, link)))
                else:
                    queue.append((child, (segment, link)))
        return tree

    @cached_property
    def feeder_heads(self) -> dict[int, int]:
        """For each segment behind one of today's switches, the first such link on its normal path from the grid."""
        heads: dict[int, int] = {}
        for segment, (parent, link) in self.normal_tree.items():
            if parent in heads:
                heads[segment] = heads[parent]
            elif link not in self.proposed_links:
                heads[segment] = link
        return heads
