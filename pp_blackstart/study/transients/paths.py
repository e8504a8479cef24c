"""The impedance between an island's buses, and from one of them to several sources."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from pp_blackstart.physics.faults import ImpedanceTree
from pp_blackstart.study.feeder import THREE_PHASES, Branch, Feeder

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")
# The positions of the links that are closed.
ClosedLinks = frozenset[int]
_MOST_KEPT = 50_000


def memoized(cache: dict[K, V], key: K, make: Callable[[], V], most: int = _MOST_KEPT) -> V:
    """Unlike functools' caches, a dict goes to a worker with its owner."""
    if key not in cache:
        if len(cache) >= most:
            cache.clear()
        cache[key] = make()
    return cache[key]


class PathImpedance(NamedTuple):
    """A path's branches, and its impedance per unit on 1 MVA: for three phases, and for one with its return."""

    hops: int = 0
    balanced: complex = 0j
    single: complex = 0j

    def plus(self, other: "PathImpedance") -> "PathImpedance":
        return PathImpedance(self.hops + other.hops, self.balanced + other.balanced, self.single + other.single)

    def minus(self, other: "PathImpedance") -> "PathImpedance":
        return PathImpedance(self.hops - other.hops, self.balanced - other.balanced, self.single - other.single)

    def z(self, single: bool) -> complex:
        return self.single if single else self.balanced


def common_path(first: PathImpedance, second: PathImpedance, between: PathImpedance) -> PathImpedance:
    """What two paths from one bus of a tree have in common, given the path between their ends."""
    twice = first.plus(second).minus(between)
    return PathImpedance(twice.hops // 2, twice.balanced / 2, twice.single / 2)


def branch_impedance(branch: Branch) -> PathImpedance:
    """A series capacitor or a winding's negative share counts as nothing, so that no path is shorter than its parts."""
    z, n = branch.z_pu.tolist(), len(branch.phases)
    own = sum(z[k][k] for k in range(3)) / n
    mutual = (sum(map(sum, z)) - n * own) / max(1, n * (n - 1))
    return PathImpedance(1, *(complex(max(value.real, 0), max(value.imag, 0)) / 3 for value in (own - mutual, own)))


class Step(NamedTuple):
    """To a neighbouring `bus`. `link` is None inside a segment."""

    bus: int
    branch: Branch
    span: PathImpedance
    link: int | None


class IslandPaths:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder, self.bus_segments = feeder, feeder.bus_segments.tolist()
        self.steps: list[list[Step]] = [[] for _ in feeder.buses]
        self._ports: dict[int, list[tuple[int, Step]]] = defaultdict(list)
        for k, branch in enumerate(feeder.branches):
            span, link = branch_impedance(branch), k if k < len(feeder.links) else None
            for near, far in (branch.ends, branch.ends[::-1]):
                self.steps[near].append(step := Step(far, branch, span, link))
                if link is not None:
                    self._ports[self.bus_segments[near]].append((near, step))
        self._within: dict[int, dict[int, PathImpedance]] = {}
        self._entries: dict[tuple[ClosedLinks, int], dict[int, tuple[int, PathImpedance]]] = {}

    def onward(self, bus: int, closed: ClosedLinks) -> Iterator[Step]:
        return (step for step in self.steps[bus] if step.link is None or step.link in closed)

    def lacks_a_phase(self, bus: int) -> bool:
        """Whether what happens at the bus returns through the neutral or the earth."""
        return self.feeder.buses[bus].phases != THREE_PHASES

    def within(self, bus: int) -> dict[int, PathImpedance]:
        """From a bus to each of its segment."""

        def make() -> dict[int, PathImpedance]:
            spans, order = {bus: PathImpedance()}, [bus]
            for near in order:
                for step in self.steps[near]:
                    if step.link is None and step.bus not in spans:
                        spans[step.bus] = spans[near].plus(step.span)
                        order.append(step.bus)
            return spans

        return memoized(self._within, bus, make, most=1000)

    def entries(self, closed: ClosedLinks, bus: int) -> dict[int, tuple[int, PathImpedance]]:
        """For each segment of the bus's island, where the path from that bus enters it, and the path so far."""

        def make() -> dict[int, tuple[int, PathImpedance]]:
            found, order = {self.bus_segments[bus]: (bus, PathImpedance())}, [self.bus_segments[bus]]
            for m in order:
                entry, before = found[m]
                for near, step in self._ports[m]:
                    if step.link in closed and (other := self.bus_segments[step.bus]) not in found:
                        found[other] = step.bus, before.plus(self.within(entry)[near]).plus(step.span)
                        order.append(other)
            return found

        return memoized(self._entries, (closed, bus), make)

    def island_segments(self, closed: ClosedLinks, segment: int) -> list[int]:
        return sorted(self.entries(closed, self.feeder.segments[segment].buses[0]))

    def span(self, closed: ClosedLinks, start: int, end: int) -> PathImpedance:
        """It is cheap for many ends from few starts."""
        entry, before = self.entries(closed, start)[self.bus_segments[end]]
        return before.plus(self.within(entry)[end])

    def fork(self, closed: ClosedLinks, sources: Sequence[tuple[int, int]], bus: int, single: bool) -> ImpedanceTree:
        """From a bus to sources of its island, each given as its number and its bus."""
        at = dict(sources)
        to = {k: self.span(closed, own, bus) for k, own in sources}

        def common(i: int, j: int) -> PathImpedance:
            return common_path(to[i], to[j], self.span(closed, at[i], at[j]))

        def grow(members: list[int], before: PathImpedance) -> ImpedanceTree:
            if len(members) == 1:
                return ImpedanceTree(to[members[0]].minus(before).z(single), members[0])
            trunk = min((common(members[0], j) for j in members[1:]), key=lambda span: span.hops)
            arms: list[list[int]] = []
            for j in members:
                if arm := next((arm for arm in arms if common(arm[0], j).hops > trunk.hops), None):
                    arm.append(j)
                else:
                    arms.append([j])
            return ImpedanceTree(trunk.minus(before).z(single), -1, tuple(grow(arm, trunk) for arm in arms))

        return grow(list(at), PathImpedance())
