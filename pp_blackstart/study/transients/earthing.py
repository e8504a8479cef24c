"""The parts of an island between which no zero sequence passes, and what earths each."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx

from pp_blackstart.study.feeder import Branch
from pp_blackstart.study.transients.apparatus import EarthReference
from pp_blackstart.study.transients.paths import ClosedLinks, IslandPaths


class ZeroSequencePart(NamedTuple):
    """`sources` are positions among those given. `windings` are the transformers that bound it, each with its bus."""

    bus: int
    sources: list[int]
    earths: list[EarthReference]
    windings: list[tuple[Branch, int]]


class Earthing:
    def __init__(self, paths: IslandPaths) -> None:
        self._paths, feeder = paths, paths.feeder
        graph = nx.empty_graph(len(feeder.buses))
        graph.add_edges_from(b.ends for s in feeder.segments for b in s.branches if b.shift_degree is None)
        self._piece = {bus: first for part in nx.connected_components(graph) for first in [min(part)] for bus in part}
        self._blocking = [(k, b) for k, b in enumerate(feeder.branches) if b.shift_degree is not None]

    def parts(self, closed: ClosedLinks, buses: Sequence[int]) -> list[ZeroSequencePart]:
        """Of the island whose sources are at these buses. The star point of a transformer is no part by itself."""
        feeder, homes, piece = self._paths.feeder, self._paths.bus_segments, self._piece
        island = set(self._paths.island_segments(closed, homes[buses[0]]))
        joined = nx.utils.UnionFind()
        for branch in (feeder.links[e].branch for e in closed):
            if branch.shift_degree is None:
                joined.union(*(piece[end] for end in branch.ends))
        parts: dict[int, ZeroSequencePart] = {}
        for bus in sorted(bus for bus in set(piece.values()) if homes[bus] in island):
            if not feeder.buses[bus].is_star:
                parts.setdefault(joined[bus], ZeroSequencePart(bus, [], [], []))

        def at(bus: int) -> ZeroSequencePart:
            return parts.get(joined[piece[bus]]) or ZeroSequencePart(bus, [], [], [])

        for k, bus in enumerate(buses):
            at(bus).sources.append(k)
        for earth in feeder.apparatus.earths:
            if earth.link is None or earth.link in closed:
                at(earth.bus).earths.append(earth)
        for k, branch in self._blocking:
            for end in branch.ends if k >= len(feeder.links) or k in closed else ():
                at(end).windings.append((branch, end))
        return list(parts.values())
