"""What one instance of the model contains: which equipment it may place, and in how much detail it sees the feeder."""

from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from pp_blackstart.feeder.equipment import default_controller
from pp_blackstart.feeder.types import THREE_PHASES, Design, Injection
from pp_blackstart.physics.flow import polygon_facets
from pp_blackstart.physics.frequency import Controller
from pp_blackstart.study import Study


@dataclass(frozen=True)
class Slot:
    """A segment's place for a battery. Ranges are (least, most). A battery that is not `optional` is built."""

    buses: tuple[int, ...]
    mva: tuple[float, float]
    mwh: tuple[float, float]
    controller: Controller
    optional: bool
    existing: int | None = None


@dataclass(frozen=True, eq=False)
class Group:
    """Loads or generators of one segment that move together: `powers[i]` sits at `buses[i]`."""

    segment: int
    buses: tuple[int, ...]
    powers: np.ndarray

    @cached_property
    def total(self) -> np.ndarray:
        return self.powers.sum(axis=0)

    @property
    def mw(self) -> float:
        return float(self.total[:3].sum())


@dataclass(frozen=True, eq=False)
class Channels:
    """The quantities that balance in each segment, as linear combinations of P and Q on each phase.

    `active` gives total active power from them. For a rating r of each phase, every row f of `facets`
    obeys f . channels <= r, where `facet_phase` names the row's phase, and channel c stays within `span[c]` r.
    """

    matrix: np.ndarray
    active: np.ndarray
    facets: np.ndarray
    facet_phase: tuple[int, ...]
    span: np.ndarray


def exact_channels() -> Channels:
    polygon = polygon_facets()
    facets = np.vstack([np.kron(polygon, np.eye(3)[phase]) for phase in range(3)])
    phases = tuple(phase for phase in range(3) for _ in polygon)
    return Channels(np.eye(6), np.array([1.0, 1, 1, 0, 0, 0]), facets, phases, np.ones(6))


def coarse_channels(study: Study) -> Channels:
    """Total active power, and each phase's power across the facet of the rating polygon that faces the load.

    That facet applies to each phase, and its two neighbours to the sum of the phases.
    """
    total = sum((load.power for load in study.feeder.loads), np.zeros(6))
    polygon = polygon_facets()
    facing = int(np.argmax(polygon @ [total[:3].sum(), total[3:].sum()]))
    matrix = np.vstack([np.kron(polygon[facing], np.eye(3)), [1.0, 1, 1, 0, 0, 0]])
    neighbours = np.kron(polygon[[facing - 1, (facing + 1) % len(polygon)]], np.ones(3) / 3)
    facets = np.vstack([np.eye(4)[:3], neighbours @ np.linalg.pinv(matrix)])
    return Channels(matrix, np.array([0.0, 0, 0, 1]), facets, (), np.array([1.0, 1, 1, 3]))


@dataclass(frozen=True)
class Watch:
    """The (bus, phase) pairs whose voltage limits, and the buses whose feeding branch's rating, have rows."""

    voltages: frozenset[tuple[int, int]] = frozenset()
    ratings: frozenset[int] = frozenset()

    def __or__(self, other: "Watch") -> "Watch":
        return Watch(self.voltages | other.voltages, self.ratings | other.ratings)


def watch_all(study: Study) -> Watch:
    buses = study.feeder.buses
    voltages = frozenset((k, phase) for k, bus in enumerate(buses) for phase in bus.phases)
    return Watch(voltages, frozenset(bus for segment in study.feeder.segments for bus in segment.buses[1:]))


@dataclass(frozen=True, eq=False)
class Frame:
    """The sets and data of one model.

    With a `design`, sites and smart switches are that design's; without one the model chooses them.
    With a `watch` the model is exact wherever it watches. Without one it is a relaxation: coarse channels,
    no voltages, and loads merged into groups that may be served in part. With neither, it also leaves out the
    rules that need to know which segments form an island.
    """

    study: Study
    design: Design | None = None
    watch: Watch | None = None

    @property
    def exact(self) -> bool:
        return self.watch is not None

    @property
    def steps(self) -> range:
        return range(self.study.n_steps)

    @property
    def segments(self) -> range:
        return range(len(self.study.feeder.segments))

    @property
    def links(self) -> range:
        return range(len(self.study.feeder.links))

    @cached_property
    def channels(self) -> Channels:
        return exact_channels() if self.exact else coarse_channels(self.study)

    @cached_property
    def slots(self) -> dict[int, Slot]:
        """The places for batteries, by segment."""
        study, s = self.study, self.study.settings
        mva = (s.bess_min_mva, min(s.bess_max_mva, s.budget_mva))
        mwh = (s.bess_min_mwh, min(s.bess_max_mwh, s.budget_mwh))
        slots = {}
        if self.design is None and study.buying and mva[0] <= mva[1] and mwh[0] <= mwh[1]:
            for m, segment in enumerate(study.feeder.segments):
                if segment.sites and m in self.hops:
                    sites = segment.sites if self.exact else segment.sites[:1]
                    slots[m] = Slot(sites, mva, mwh, default_controller(s), optional=True)
        for battery in (self.design or study.existing).batteries:
            sizes = (mva, mwh) if battery.index is None else ((battery.sn_mva,) * 2, (battery.max_e_mwh,) * 2)
            home = study.feeder.buses[battery.bus].segment
            slots[home] = Slot((battery.bus,), *sizes, battery.controller, optional=False, existing=battery.index)
        return dict(sorted(slots.items()))

    @cached_property
    def hops(self) -> dict[int, int]:
        """For each segment that switches join to a grid, the fewest that it takes."""
        return dict(nx.multi_source_dijkstra_path_length(self.study.graph, self.study.grids))

    @property
    def smart_links(self) -> tuple[int, ...]:
        """The links that are smart for certain."""
        return (self.design or self.study.existing).smart

    @cached_property
    def sync_links(self) -> tuple[int, ...]:
        """The links that are or may become smart."""
        feeder = self.study.feeder
        if self.design is not None or not self.study.buying:
            return self.smart_links
        return tuple(e for e, link in enumerate(feeder.links) if link.branch.phases == THREE_PHASES)

    @cached_property
    def arcs(self) -> list[tuple[int, int]]:
        """Each (link, side) whose ordinary switch can energize the segment on that side."""
        links = self.study.feeder.links
        return [(e, side) for e in self.links if e not in self.smart_links for side in (0, 1) if links[e].feeds[side]]

    @cached_property
    def ports(self) -> list[list[tuple[int, int]]]:
        """For each segment, the (link, side) pairs that touch it."""
        ports: list[list[tuple[int, int]]] = [[] for _ in self.segments]
        for e, link in enumerate(self.study.feeder.links):
            for side, m in enumerate(link.segments):
                ports[m].append((e, side))
        return ports

    @cached_property
    def nodes(self) -> list[tuple[int, int]]:
        """The (bus, phase) pairs with a voltage variable: roots, battery sites, ends of links, and the watched."""
        feeder = self.study.feeder
        buses = [segment.buses[0] for segment in feeder.segments] + [b for s in self.slots.values() for b in s.buses]
        nodes = {(bus, phase) for bus in buses for phase in feeder.buses[bus].phases}
        nodes |= {(bus, phase) for link in feeder.links for bus in link.branch.ends for phase in link.branch.phases}
        return sorted(nodes | (self.watch or Watch()).voltages)

    @cached_property
    def critical(self) -> dict[int, Group]:
        return self._by_segment([load for load in self.study.feeder.loads if load.critical])

    @cached_property
    def pv(self) -> dict[int, Group]:
        return self._by_segment(list(self.study.feeder.generators))

    @cached_property
    def others(self) -> list[Group]:
        """The loads that are picked up. The relaxation merges those whose powers are proportional."""
        merged: dict[object, list[Injection]] = {}
        for k in self.study.other_loads:
            load = self.study.feeder.loads[k]
            shape = tuple(np.round(load.power / np.abs(load.power).max(), 12))
            merged.setdefault(k if self.exact else (self.study.feeder.buses[load.bus].segment, shape), []).append(load)
        return [self._group(members) for members in merged.values()]

    @cached_property
    def others_in(self) -> list[list[int]]:
        """For each segment, its positions in `others`."""
        return [[g for g, group in enumerate(self.others) if group.segment == m] for m in self.segments]

    def _by_segment(self, elements: list[Injection]) -> dict[int, Group]:
        members: dict[int, list[Injection]] = {}
        for element in elements:
            members.setdefault(self.study.feeder.buses[element.bus].segment, []).append(element)
        return {m: self._group(members[m]) for m in sorted(members)}

    def _group(self, members: list[Injection]) -> Group:
        segment = self.study.feeder.buses[members[0].bus].segment
        return Group(segment, tuple(m.bus for m in members), np.array([m.power for m in members]))
