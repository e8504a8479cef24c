"""Where the net's elements are: by its own coordinates, or by a layout where it has none."""

import json
import logging
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pyproj

from pp_blackstart.inputs.net.branches import SWITCHED_TABLES
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.support.errors import BlackstartError, listing, refuse_rows

logger = logging.getLogger(__name__)

_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}


@dataclass(frozen=True, eq=False)
class Path:
    """A branch of the net, with the buses at its ends."""

    table: str
    index: int
    ends: tuple[int, int]
    points: np.ndarray


class Geometry:
    """Everything is by index in the net. `crs` is None unless the user has stated one."""

    def __init__(self, net: pp.pandapowerNet, feeder: Feeder, crs: Any = None) -> None:
        self._net, self.buses = net, {row: points[0] for row, points in _coordinates(net, "bus").items()}
        branches, drawn = _branches(net), {row: own for row, own in _coordinates(net, "line").items() if len(own) > 1}
        if not self.buses:
            line_ends = ((net.line.from_bus, 0), (net.line.to_bus, -1))
            self.buses = {int(buses[row]): points[end] for buses, end in line_ends for row, points in drawn.items()}
        self.is_layout = not self.buses
        graph = nx.empty_graph(net.bus.index)
        graph.add_edges_from(ends for *_, ends in branches)
        if self.is_layout:
            self.buses = _layout(graph, feeder)
        else:
            self._place_the_rest(graph)
        crs = net.get("crs") if crs is None else crs
        self.crs = None if crs is None else validated_crs(net, crs)
        self.paths: list[Path] = []
        self._at_end: dict[tuple[str, int, int], Path] = {}
        for table, row, ends in branches:
            straight = np.array([self.buses[end] for end in ends])
            points = drawn.get(row, straight) if table == "line" else straight
            backward = np.linalg.norm(points[[-1, 0]] - straight) < np.linalg.norm(points[[0, -1]] - straight)
            self.paths.append(Path(table, row, ends, points[::-1] if backward else points))
            for end in ends:
                self._at_end.setdefault((table, row, end), self.paths[-1])

    def _place_the_rest(self, graph: nx.Graph) -> None:
        missing = [bus for bus in graph if bus not in self.buses]
        if missing:
            logger.warning("Buses %s have no coordinates, and are put at their nearest neighbours'.", listing(missing))
            paths, anywhere = nx.multi_source_dijkstra_path(graph, set(self.buses)), [next(iter(self.buses))]
            self.buses |= {bus: self.buses[paths.get(bus, anywhere)[0]] for bus in missing}

    @cached_property
    def stretch(self) -> np.ndarray:
        """Factors on x and y that make distances on a drawing alike in both directions."""
        latitude = float(np.mean([point[1] for point in self.buses.values()]))
        return np.array([math.cos(math.radians(latitude)) if self.crs and self.crs.is_geographic else 1, 1])

    def switch(self, row: int) -> np.ndarray:
        """A switch sits on its branch, nearer to its own bus."""
        bus, element, kind = self._net.switch.loc[row, ["bus", "element", "et"]]
        key = ("switch", row) if kind == "b" else (SWITCHED_TABLES[kind], element)
        if (path := self._at_end.get((*key, bus))) is None:
            return self.buses[bus]
        points = path.points if bus == path.ends[0] else path.points[::-1]
        along = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        return np.array([np.interp((0.5 if kind == "b" else 0.4) * along[-1], along, axis) for axis in points.T])


def validated_crs(net: pp.pandapowerNet, crs: Any) -> pyproj.CRS:
    """Refuses one that the net's coordinates cannot be in."""
    try:
        stated = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise BlackstartError(
            f'There is no coordinate reference system {crs!r}. Name one such as "EPSG:4326".'
        ) from None
    points = [own for table in ("bus", "line") for own in _coordinates(net, table).values()]
    if not points:
        raise BlackstartError(f"The net has no coordinates in net.bus.geo, so none can be in {crs}. Leave crs out.")
    if stated.is_geographic and (np.abs(np.vstack(points)) > [180, 90]).any():
        raise BlackstartError(f"The net's coordinates are no longitudes and latitudes, as {crs} has. Correct crs.")
    return stated


def _coordinates(net: pp.pandapowerNet, table: str) -> dict[int, np.ndarray]:
    found, bad = {}, []
    for row, geo in net[table].geo.dropna().items() if "geo" in net[table] else ():
        try:
            shape = json.loads(geo) if isinstance(geo, str) else geo
            points = np.array(shape["coordinates"] if shape else math.nan, float, ndmin=2)
            if np.isfinite(points).all() and points.size:
                found[row] = points.reshape(-1, points.shape[-1])[:, [0, 1]]
        except (ValueError, TypeError, KeyError, IndexError):
            bad.append(row)
    refuse_rows(table, bad, "geo is no GeoJSON point or line", "Correct it, or set it to None")
    return found


def _branches(net: pp.pandapowerNet) -> list[tuple[str, int, tuple[int, int]]]:
    couplers = net.switch[net.switch.et == "b"]
    tables = [(table, net[table], *ends) for table, ends in _ENDS.items()] + [("switch", couplers, "bus", "element")]
    tables += [("trafo3w", net.trafo3w, "hv_bus", side) for side in ("mv_bus", "lv_bus")]
    return [
        (table, int(row), (int(a), int(b)))
        for table, rows, first, second in tables
        for row, a, b in zip(rows.index, rows[first], rows[second], strict=True)
        if a in net.bus.index and b in net.bus.index
    ]


def _layout(graph: nx.Graph, feeder: Feeder) -> dict[int, np.ndarray]:
    """A tree from left to right. A bus passes its row on to its largest branch, so that trunks are straight."""
    for tie in (link for link in feeder.links if link.normally_open):
        ends = [feeder.buses[end].index for end in tie.branch.ends]
        if graph.has_edge(*ends):
            graph.edges[ends]["weight"] = len(graph)
    forest, places, row = nx.minimum_spanning_tree(graph), {}, 0
    for root in [feeder.buses[k].index for segment in feeder.segments for k in segment.buses] + list(graph):
        # The star point of three windings is no bus of the net.
        if root in places or root not in graph:
            continue
        tree = nx.bfs_tree(forest, root)
        size: dict[int, int] = {}
        for bus in reversed(list(tree)):
            size[bus] = 1 + sum(size[child] for child in tree[bus])
        waiting = [(root, 0)]
        while waiting:
            bus, depth = waiting.pop()
            places[bus] = np.array([depth, -row], float)
            waiting += [(child, depth + 1) for child in sorted(tree[bus], key=size.__getitem__)]
            row += not tree[bus]
    extent = np.ptp(list(places.values()), axis=0).clip(min=1)
    return {bus: place * [1, min(0.7 * extent[0] / extent[1], 2)] for bus, place in places.items()}
