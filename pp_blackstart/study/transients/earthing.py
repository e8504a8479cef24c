"""Divide an island into the parts between which no zero sequence passes, and list what could earth each."""

from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx

from pp_blackstart.study.feeder import Branch
from pp_blackstart.study.transients.apparatus import EarthReference
from pp_blackstart.study.transients.paths import ClosedLinks, IslandPaths


class ZeroSequencePart(NamedTuple):
    """A part of an island that is bounded by transformers which block the zero sequence. Each needs its own earth.

    Attributes:
        bus: One of its buses, by which it can be named.
        sources: The sources in it, as positions among those of the island.
        earths: The references to earth in it.
        windings: The transformers that bound it, each with its bus in this part.
    """

    bus: int
    sources: list[int]
    earths: list[EarthReference]
    windings: list[tuple[Branch, int]]


class Earthing:
    """It finds the zero-sequence parts of any island of one feeder.

    A piece is such a part within one segment, and is known by its lowest bus. Closed links join pieces into parts.
    """

    def __init__(self, paths: IslandPaths) -> None:
        self._paths = paths
        self._feeder = feeder = paths.feeder
        graph = nx.empty_graph(len(feeder.buses))
        for segment in feeder.segments:
            graph.add_edges_from(branch.ends for branch in segment.branches if branch.shift_degree is None)
        self._piece_of: dict[int, int] = {}
        for buses in nx.connected_components(graph):
            self._piece_of |= dict.fromkeys(buses, min(buses))
        self._blocking = [(k, branch) for k, branch in enumerate(feeder.branches) if branch.shift_degree is not None]

    def parts(self, closed: ClosedLinks, source_buses: Sequence[int]) -> list[ZeroSequencePart]:
        """Return the parts of the island whose sources are at these buses.

        The star point of a three-winding transformer is no part by itself.
        """
        feeder = self._feeder
        part_of = self._parts_by_piece(closed, source_buses[0])
        for k, bus in enumerate(source_buses):
            if part := part_of.get(self._piece_of[bus]):
                part.sources.append(k)
        for earth in feeder.apparatus.earths:
            part = part_of.get(self._piece_of[earth.bus])
            if part and (earth.link is None or earth.link in closed):
                part.earths.append(earth)
        for k, branch in self._blocking:
            is_open_link = k < len(feeder.links) and k not in closed
            if is_open_link:
                continue
            for end in branch.ends:
                if part := part_of.get(self._piece_of[end]):
                    part.windings.append((branch, end))
        by_bus = {part.bus: part for part in part_of.values()}
        return [by_bus[bus] for bus in sorted(by_bus)]

    def _parts_by_piece(self, closed: ClosedLinks, bus: int) -> dict[int, ZeroSequencePart]:
        """Return the part, still empty, that each piece of this bus's island belongs to."""
        feeder, bus_segments = self._feeder, self._paths.bus_segments
        joined = nx.utils.UnionFind()
        for link in closed:
            branch = feeder.links[link].branch
            if branch.shift_degree is None:
                joined.union(*(self._piece_of[end] for end in branch.ends))
        island = set(self._paths.island_segments(closed, bus_segments[bus]))
        pieces = sorted(piece for piece in set(self._piece_of.values()) if bus_segments[piece] in island)
        parts: dict[int, ZeroSequencePart] = {}
        for piece in pieces:
            if not feeder.buses[piece].is_star:
                parts.setdefault(joined[piece], ZeroSequencePart(piece, sources=[], earths=[], windings=[]))
        return {piece: parts[joined[piece]] for piece in pieces if joined[piece] in parts}
