"""What each fuse or relay of an island has to see: the far ends of its zone, and the sources that feed through it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from pp_blackstart.physics.faults import ImpedanceTree
from pp_blackstart.study.feeder import Branch, Bus
from pp_blackstart.study.transients.apparatus import ProtectiveDevice
from pp_blackstart.study.transients.paths import ClosedLinks, IslandPaths, PathImpedance, branch_impedance


class PlacedDevice(NamedTuple):
    """A device at the end `bus` of one of the feeder's branches. It carries the `share` of that branch's current."""

    device: ProtectiveDevice
    branch: Branch
    bus: int
    share: float
    link: int | None


class ProtectionZone(NamedTuple):
    """The faults of one kind behind a device, for current that crosses its branch to the bus `toward`.

    `fork` leads from there to the `sources` that feed it, and `ends` has the impedance on to each far bus.
    """

    placed: PlacedDevice
    toward: int
    sources: tuple[int, ...]
    fork: ImpedanceTree
    ends: tuple[tuple[complex, int], ...]


class ProtectionZones:
    """A zone reaches to the next devices on its own voltage level, and to the far terminals of its own transformer."""

    def __init__(self, paths: IslandPaths) -> None:
        self._paths, feeder = paths, paths.feeder
        devices = defaultdict(list)
        for device in feeder.apparatus.devices:
            devices[device.branch].append(device)
        self.placed_devices = [
            self._post(device, branch, member, k if k < len(feeder.links) else None)
            for k, branch in enumerate(feeder.branches if devices else ())
            for member in branch.members
            for device in devices.get((member.table, member.index), ())
            if device.bus in member.ends
        ]
        self._guarded = {(post.branch, post.bus) for post in self.placed_devices}
        self._inland: dict[tuple[PlacedDevice, int], dict[bool, tuple[tuple[complex, int], ...]]] = {}

    def _post(self, device: ProtectiveDevice, branch: Branch, member: Branch, link: int | None) -> PlacedDevice:
        # Parallel branches may end on different buses of one busbar.
        near = self._paths.within(device.bus) if device.bus not in branch.ends else {device.bus: PathImpedance()}
        bus = min((end for end in branch.ends if end in near), key=lambda end: near[end].hops)
        whole, own = (abs(branch_impedance(b).balanced) for b in (branch, member))
        share = min(1.0, whole / own) if whole and own and member.phases == branch.phases else 1.0
        return PlacedDevice(device, branch, bus, share, link)

    def live(self, closed: ClosedLinks, segments: Sequence[int]) -> Iterator[PlacedDevice]:
        homes = self._paths.bus_segments
        return (p for p in self.placed_devices if homes[p.bus] in segments and (p.link is None or p.link in closed))

    def of(self, closed: ClosedLinks, sources: Sequence[tuple[int, int]]) -> Iterator[ProtectionZone]:
        """For the sources of one island, each given as its number and its bus."""
        paths = self._paths
        for post in self.live(closed, paths.island_segments(closed, paths.bus_segments[sources[0][1]])):
            for near, far in (post.branch.ends, post.branch.ends[::-1]):
                behind = [
                    (k, bus)
                    for k, bus in sources
                    if paths.span(closed, bus, far).hops > paths.span(closed, bus, near).hops
                ]
                for single, ends in self._ends(closed, post, far).items() if behind else ():
                    yield ProtectionZone(
                        post, far, tuple(k for k, _ in behind), paths.fork(closed, behind, far, single), ends
                    )

    def _ends(self, closed: ClosedLinks, post: PlacedDevice, start: int) -> dict[bool, tuple[tuple[complex, int], ...]]:
        if (post, start) in self._inland:
            return self._inland[post, start]
        paths, buses = self._paths, self._paths.feeder.buses
        level, own = buses[post.bus].vn_kv, (post.branch.table, post.branch.index)

        def on_level(bus: int) -> bool:
            return buses[bus].vn_kv == level and not buses[bus].is_star

        spans = {start: PathImpedance()}
        goes_on = post.bus == start or (post.branch, start) not in self._guarded
        order = [start] if goes_on and (on_level(start) or buses[start].is_star) else []
        for near in order:
            for bus, branch, span, _ in paths.onward(near, closed):
                if bus in spans or branch is post.branch or (branch, near) in self._guarded:
                    continue
                if on_level(bus) or (branch.table, branch.index) == own:
                    spans[bus] = spans[near].plus(span)
                    order += [bus] * (on_level(bus) and (branch, bus) not in self._guarded)
        ends = {
            single: farthest
            for single in (False, True)
            if (
                farthest := _front(
                    [(s.z(single), bus) for bus, s in spans.items() if paths.lacks_a_phase(bus) == single]
                )
            )
        }
        if all(step.link is None for bus in order for step in paths.steps[bus]):
            self._inland[post, start] = ends
        return ends

    def buses_behind(self, closed: ClosedLinks, zone: ProtectionZone) -> set[int]:
        """All buses that the sources reach through the zone's device."""
        found, order = {zone.toward}, [zone.toward]
        for near in order:
            new = [s.bus for s in self._paths.onward(near, closed) if s.branch is not zone.placed.branch]
            order += [bus for bus in new if bus not in found]
            found.update(new)
        return found


def decisive_zones(zones: Iterable[ProtectionZone], buses: Sequence[Bus]) -> list[ProtectionZone]:
    """Those that can be the worst at some rating. Of two with the same sources, a nearer, more sensitive one cannot."""

    def shape(fork: ImpedanceTree) -> Hashable:
        return fork.source, tuple((round(arm.z.real, 12), round(arm.z.imag, 12), shape(arm)) for arm in fork.arms)

    def pickup_mva(zone: ProtectionZone) -> float:
        return zone.placed.device.pickup_ka / zone.placed.share * buses[zone.placed.bus].vn_kv

    farthest: dict[Hashable, list[complex]] = defaultdict(list)
    found = []
    for zone in sorted((zone for zone in zones if pickup_mva(zone) > 0), key=pickup_mva, reverse=True):
        others, own = farthest[shape(zone.fork)], [zone.fork.z + z for z, _ in zone.ends]
        if not all(any(z.real <= far.real and z.imag <= far.imag for far in others) for z in own):
            others += own
            found.append(zone)
    return found


def _front(points: list[tuple[complex, int]]) -> tuple[tuple[complex, int], ...]:
    """Those that no other exceeds in both resistance and reactance."""
    front: list[tuple[complex, int]] = []
    for point in sorted(points, key=lambda point: (-point[0].real, -point[0].imag)):
        if not front or point[0].imag > front[-1][0].imag:
            front.append(point)
    return tuple(front)
