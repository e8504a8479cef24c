"""The impedance between two buses of an island, and from one bus to all of its sources.

An island is a tree, so there is one path between any two of its buses. Impedances are per unit on 1 MVA.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from pp_blackstart.physics.faults import ImpedanceTree, heating_factor
from pp_blackstart.study.feeder import THREE_PHASES, Branch, Feeder

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
# The positions of the links that are closed.
ClosedLinks = frozenset[int]
# Some of a design's sources, each as its number and its bus.
NumberedSources = Sequence[tuple[int, int]]

# These only bound the memory of the caches. An entry for a whole segment is large, so fewer of those are kept.
_MAX_CACHE_ENTRIES = 50_000
_MAX_SEGMENT_ENTRIES = 1000
# The temperature of a line at the end of a fault, unless the net states it. It is customary, and not verified.
USUAL_END_DEGREE = 80.0


def memoized(cache: dict[K, V], key: K, compute: Callable[[], V], max_entries: int = _MAX_CACHE_ENTRIES) -> V:
    """Return the cache's value for the key, and compute it first if it is missing. A full cache is emptied.

    Unlike the caches of functools, a dict can be pickled, and so goes to a worker with its owner.
    """
    if key not in cache:
        if len(cache) >= max_entries:
            cache.clear()
        cache[key] = compute()
    return cache[key]


def without_negative_parts(z: complex) -> complex:
    """Return the impedance with 0 in place of a negative resistance or reactance."""
    return complex(max(z.real, 0), max(z.imag, 0))


class PathImpedance(NamedTuple):
    """The length of a path. The default is the empty path.

    Attributes:
        n_branches: The number of its branches.
        three_phase: Its impedance for a balanced current, which is that of the positive sequence.
        single_phase: Its impedance for a current on one phase, which returns through the neutral or the earth.
    """

    n_branches: int = 0
    three_phase: complex = 0j
    single_phase: complex = 0j

    def plus(self, other: "PathImpedance") -> "PathImpedance":
        """Return this path followed by the other."""
        return PathImpedance(
            self.n_branches + other.n_branches,
            self.three_phase + other.three_phase,
            self.single_phase + other.single_phase,
        )

    def minus(self, other: "PathImpedance") -> "PathImpedance":
        """Return what is left of this path without the other, which is a part of it."""
        return PathImpedance(
            self.n_branches - other.n_branches,
            self.three_phase - other.three_phase,
            self.single_phase - other.single_phase,
        )

    def heated(self, factor: float) -> "PathImpedance":
        """Return the path with its resistances multiplied by a factor."""
        three_phase, single_phase = (complex(factor * z.real, z.imag) for z in (self.three_phase, self.single_phase))
        return PathImpedance(self.n_branches, three_phase, single_phase)

    def z(self, single_phase: bool) -> complex:
        """Return the one of its two impedances that applies."""
        return self.single_phase if single_phase else self.three_phase


def common_path(first: PathImpedance, second: PathImpedance, between: PathImpedance) -> PathImpedance:
    """Return what two paths from one bus of a tree have in common, given the path between their far ends."""
    twice = first.plus(second).minus(between)
    return PathImpedance(twice.n_branches // 2, twice.three_phase / 2, twice.single_phase / 2)


def branch_impedance(branch: Branch) -> PathImpedance:
    """Return the path that consists of one branch.

    A negative part, as of a series capacitor or of a three-winding transformer's star, counts as 0. So no path is
    shorter than a part of it.
    """
    z, n_phases = branch.z_pu.tolist(), len(branch.phases)
    mean_self = sum(z[k][k] for k in range(3)) / n_phases
    mean_mutual = (sum(map(sum, z)) - n_phases * mean_self) / max(1, n_phases * (n_phases - 1))
    # A branch's impedance is on 1 MVA a phase, which is 3 MVA in all.
    return PathImpedance(
        n_branches=1,
        three_phase=without_negative_parts(mean_self - mean_mutual) / 3,
        single_phase=without_negative_parts(mean_self) / 3,
    )


class Hop(NamedTuple):
    """The way from a bus to a neighbour.

    Attributes:
        bus: The neighbour.
        branch: The branch between the two.
        impedance: That branch as a path.
        link: The link that the branch belongs to, or None inside a segment.
    """

    bus: int
    branch: Branch
    impedance: PathImpedance
    link: int | None


class IslandPaths:
    """It finds paths in any island of one feeder. Those inside segments are cached, as no switching changes them.

    With `after_fault`, the lines have the resistance to which a fault heats them.

    Attributes:
        bus_segments: The segment of each bus.
        hops: For each bus, the hops to its neighbours, whether or not their link is closed.
    """

    def __init__(self, feeder: Feeder, *, after_fault: bool = False) -> None:
        self.feeder = feeder
        self.bus_segments: list[int] = feeder.bus_segments.tolist()
        self.hops: list[list[Hop]] = [[] for _ in feeder.buses]
        # For each segment, the hops over its links, each with the bus that it starts from.
        self._exits: dict[int, list[tuple[int, Hop]]] = defaultdict(list)
        for k, branch in enumerate(feeder.branches):
            impedance = branch_impedance(branch)
            if after_fault and branch.table == "line":
                end_degree = feeder.apparatus.line_end_degree.get(branch.index, USUAL_END_DEGREE)
                impedance = impedance.heated(heating_factor(end_degree))
            link = k if k < len(feeder.links) else None
            for near, far in (branch.ends, branch.ends[::-1]):
                hop = Hop(far, branch, impedance, link)
                self.hops[near].append(hop)
                if link is not None:
                    self._exits[self.bus_segments[near]].append((near, hop))
        self._within_segment: dict[int, dict[int, PathImpedance]] = {}
        self._segment_entries: dict[tuple[ClosedLinks, int], dict[int, tuple[int, PathImpedance]]] = {}

    def conducting_hops(self, bus: int, closed: ClosedLinks) -> Iterator[Hop]:
        """Yield the hops from a bus that stay inside its segment or cross a closed link."""
        return (hop for hop in self.hops[bus] if hop.link is None or hop.link in closed)

    def lacks_a_phase(self, bus: int) -> bool:
        """Return whether a bus has fewer than three phases, so that its current returns by the neutral or earth."""
        return self.feeder.buses[bus].phases != THREE_PHASES

    def within_segment(self, bus: int) -> dict[int, PathImpedance]:
        """Return the path from a bus to each bus of its segment."""

        def search() -> dict[int, PathImpedance]:
            paths = {bus: PathImpedance()}
            queue = [bus]
            for near in queue:
                for hop in self.hops[near]:
                    if hop.link is None and hop.bus not in paths:
                        paths[hop.bus] = paths[near].plus(hop.impedance)
                        queue.append(hop.bus)
            return paths

        return memoized(self._within_segment, bus, search, _MAX_SEGMENT_ENTRIES)

    def _entries(self, closed: ClosedLinks, bus: int) -> dict[int, tuple[int, PathImpedance]]:
        """Return for each segment of a bus's island where the path from that bus enters it, and the path so far."""

        def search() -> dict[int, tuple[int, PathImpedance]]:
            entries = {self.bus_segments[bus]: (bus, PathImpedance())}
            queue = [self.bus_segments[bus]]
            for segment in queue:
                entry_bus, to_entry = entries[segment]
                for exit_bus, hop in self._exits[segment]:
                    neighbour = self.bus_segments[hop.bus]
                    if hop.link in closed and neighbour not in entries:
                        to_exit = to_entry.plus(self.within_segment(entry_bus)[exit_bus])
                        entries[neighbour] = hop.bus, to_exit.plus(hop.impedance)
                        queue.append(neighbour)
            return entries

        return memoized(self._segment_entries, (closed, bus), search)

    def island_segments(self, closed: ClosedLinks, segment: int) -> list[int]:
        """Return the segments of the island that this one is in, sorted."""
        return sorted(self._entries(closed, self.feeder.segments[segment].buses[0]))

    def between(self, closed: ClosedLinks, start: int, end: int) -> PathImpedance:
        """Return the path between two buses of one island. The cache makes it cheap for many ends from few starts."""
        entry_bus, to_entry = self._entries(closed, start)[self.bus_segments[end]]
        return to_entry.plus(self.within_segment(entry_bus)[end])

    def tree_to_sources(
        self, closed: ClosedLinks, sources: NumberedSources, bus: int, *, single_phase: bool
    ) -> ImpedanceTree:
        """Return the impedances from a bus to these sources of its island, as a tree that forks like their paths."""
        source_buses = dict(sources)
        path_to = {source: self.between(closed, source_bus, bus) for source, source_bus in sources}

        def shared_by(first: int, second: int) -> PathImpedance:
            between_sources = self.between(closed, source_buses[first], source_buses[second])
            return common_path(path_to[first], path_to[second], between_sources)

        def subtree(group: list[int], covered: PathImpedance) -> ImpedanceTree:
            """Return the tree to a group of sources, from the end of a path that all of them share."""
            first, *others = group
            if not others:
                return ImpedanceTree(path_to[first].minus(covered).z(single_phase), source=first)
            trunk = min((shared_by(first, other) for other in others), key=lambda path: path.n_branches)
            # Sources that share more than the trunk lie on the same arm.
            arms: list[list[int]] = []
            for source in group:
                for arm in arms:
                    if shared_by(arm[0], source).n_branches > trunk.n_branches:
                        arm.append(source)
                        break
                else:
                    arms.append([source])
            return ImpedanceTree(trunk.minus(covered).z(single_phase), arms=tuple(subtree(arm, trunk) for arm in arms))

        return subtree(list(source_buses), PathImpedance())
