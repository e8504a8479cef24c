"""What each fuse or relay of an island has to see: the far ends of its zone, and the sources that feed through it.

A device's zone reaches to the next devices on its own voltage level, and to the far terminals of its own transformer.
The hardest fault to see is the one behind the most impedance. Sources on both sides of a device give it two zones.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from pp_blackstart.physics.faults import BEFORE_DELTA_SHARE, TWO_PHASE_SHARE, ImpedanceTree, least_voltage_factor
from pp_blackstart.study.feeder import Branch, Bus
from pp_blackstart.study.transients.apparatus import ProtectiveDevice
from pp_blackstart.study.transients.paths import (
    ClosedLinks,
    IslandPaths,
    NumberedSources,
    PathImpedance,
    branch_impedance,
)

# Buses at the far ends of a zone, each as the impedance up to it and the bus.
FarEnds = tuple[tuple[complex, int], ...]

# Impedances that agree to so many digits differ only by round-off.
_IMPEDANCE_DIGITS = 12


class PlacedDevice(NamedTuple):
    """A protective device with its place in the feeder.

    Attributes:
        device: The fuse or the relay.
        branch: The one of `Feeder.branches` that it is on.
        bus: The end of that branch at which it sits.
        share: The share of the branch's current that it carries, which is below 1 on one of several in parallel.
        link: The link that the branch belongs to, or None inside a segment.
    """

    device: ProtectiveDevice
    branch: Branch
    bus: int
    share: float
    link: int | None


class ProtectionZone(NamedTuple):
    """The faults of one kind that a device has to see on one of its sides.

    The kinds are a fault from one phase to earth, and one between two phases. One between three draws more than that.

    Attributes:
        placed: The device.
        toward: The end of the device's branch at which the zone begins.
        sources: The numbers of the sources that feed such a fault through the device.
        tree: The impedances from `toward` back to those sources.
        ends: The zone's farthest buses, each with the impedance from `toward`.
        to_earth: Whether the faults are from one phase to earth.
        factor: The voltage before a fault, times the share of a three-phase fault's current that the device sees.
    """

    placed: PlacedDevice
    toward: int
    sources: tuple[int, ...]
    tree: ImpedanceTree
    ends: FarEnds
    to_earth: bool
    factor: float


class ProtectionZones:
    """It finds the zones of the protective devices in any island of one feeder.

    Attributes:
        placed_devices: All devices that are on a branch of the feeder.
    """

    def __init__(self, paths: IslandPaths) -> None:
        self._paths = paths
        self.placed_devices = list(self._place_devices())
        self._device_ends = {(placed.branch, placed.bus) for placed in self.placed_devices}
        # The far ends of the zones that touch no link, since no switching changes those.
        self._fixed_ends: dict[tuple[PlacedDevice, int], dict[bool, FarEnds]] = {}

    def _place_devices(self) -> Iterator[PlacedDevice]:
        feeder = self._paths.feeder
        devices_on = defaultdict(list)
        for device in feeder.apparatus.devices:
            devices_on[device.branch].append(device)
        if not devices_on:
            return
        for k, branch in enumerate(feeder.branches):
            link = k if k < len(feeder.links) else None
            for member in branch.members:
                for device in devices_on.get((member.table, member.index), ()):
                    if device.bus in member.ends:
                        bus = self._nearest_end(branch, device.bus)
                        yield PlacedDevice(device, branch, bus, _current_share(branch, member), link)

    def _nearest_end(self, branch: Branch, bus: int) -> int:
        """Return the branch's end that stands for a member's, which may be another bus of the same busbar."""
        if bus in branch.ends:
            return bus
        paths = self._paths.within_segment(bus)
        return min((end for end in branch.ends if end in paths), key=lambda end: paths[end].n_branches)

    def live_devices(self, closed: ClosedLinks, segments: Sequence[int]) -> Iterator[PlacedDevice]:
        """Yield the devices in these segments, but for those on an open link."""
        for placed in self.placed_devices:
            if self._paths.bus_segments[placed.bus] in segments and (placed.link is None or placed.link in closed):
                yield placed

    def of_island(self, closed: ClosedLinks, sources: NumberedSources) -> Iterator[ProtectionZone]:
        """Yield the zones of the island with these sources: for each device, each side and each kind of fault."""
        paths = self._paths
        _, first_bus = sources[0]
        island = paths.island_segments(closed, paths.bus_segments[first_bus])
        for placed in self.live_devices(closed, island):
            for near, far in (placed.branch.ends, placed.branch.ends[::-1]):
                feeding = [
                    (source, bus)
                    for source, bus in sources
                    if paths.between(closed, bus, far).n_branches > paths.between(closed, bus, near).n_branches
                ]
                if not feeding:
                    continue
                numbers = tuple(source for source, _ in feeding)
                for to_earth, ends in self._far_ends(closed, placed, far).items():
                    tree = paths.tree_to_sources(closed, feeding, far, single_phase=to_earth)
                    factor = min(fault_factor(paths.feeder.buses[bus], to_earth=to_earth) for _, bus in ends)
                    if to_earth and placed.bus == near and placed.branch.shift_degree is not None:
                        factor *= BEFORE_DELTA_SHARE
                    yield ProtectionZone(placed, far, numbers, tree, ends, to_earth, factor)

    def _far_ends(self, closed: ClosedLinks, placed: PlacedDevice, start: int) -> dict[bool, FarEnds]:
        """Return the farthest buses of the zone that begins at `start`, by whether the fault there is to earth."""
        if (placed, start) in self._fixed_ends:
            return self._fixed_ends[placed, start]
        path_to, inner_buses = self._trace_zone(closed, placed, start)
        ends = {}
        buses = self._paths.feeder.buses
        for to_earth in (False, True):
            faults = [(path.z(to_earth), bus) for bus, path in path_to.items() if to_earth in fault_kinds(buses[bus])]
            if faults:
                ends[to_earth] = _pareto_front(faults)
        touches_link = any(hop.link is not None for bus in inner_buses for hop in self._paths.hops[bus])
        if not touches_link:
            self._fixed_ends[placed, start] = ends
        return ends

    def _trace_zone(
        self, closed: ClosedLinks, placed: PlacedDevice, start: int
    ) -> tuple[dict[int, PathImpedance], list[int]]:
        """Return the path from `start` to each bus of the zone, and the buses beyond which the zone may go on."""
        buses = self._paths.feeder.buses
        level_kv = buses[placed.bus].vn_kv
        protected_element = placed.branch.table, placed.branch.index

        def is_on_level(bus: int) -> bool:
            return buses[bus].vn_kv == level_kv and not buses[bus].is_star

        path_to = {start: PathImpedance()}
        meets_other_device = start != placed.bus and (placed.branch, start) in self._device_ends
        if meets_other_device or not (is_on_level(start) or buses[start].is_star):
            return path_to, []
        queue = [start]
        for near in queue:
            for bus, branch, impedance, _ in self._paths.conducting_hops(near, closed):
                if bus in path_to or branch is placed.branch or (branch, near) in self._device_ends:
                    continue
                # The other windings of a three-winding transformer are branches of the same element.
                if is_on_level(bus) or (branch.table, branch.index) == protected_element:
                    path_to[bus] = path_to[near].plus(impedance)
                    if is_on_level(bus) and (branch, bus) not in self._device_ends:
                        queue.append(bus)
        return path_to, queue

    def buses_behind(self, closed: ClosedLinks, zone: ProtectionZone) -> set[int]:
        """Return all buses that the sources reach through the zone's device, those beyond the zone included."""
        behind = {zone.toward}
        queue = [zone.toward]
        for near in queue:
            for hop in self._paths.conducting_hops(near, closed):
                if hop.branch is not zone.placed.branch and hop.bus not in behind:
                    behind.add(hop.bus)
                    queue.append(hop.bus)
        return behind


def fault_kinds(bus: Bus) -> tuple[bool, ...]:
    """Return for each kind of fault that is tried at a bus whether it is to earth."""
    return (False, True) if len(bus.phases) > 1 else (True,)


def fault_factor(bus: Bus, *, to_earth: bool) -> float:
    """Return the factor on the current that 1 pu drives through the impedance up to a fault at this bus."""
    return least_voltage_factor(bus.vn_kv) * (1.0 if to_earth else TWO_PHASE_SHARE)


def decisive_zones(zones: Iterable[ProtectionZone], buses: Sequence[Bus]) -> list[ProtectionZone]:
    """Return the zones that can be the worst for some ratings of the sources. Those without a known pickup cannot.

    Nor can a zone if the same sources feed others of its kind whose devices are no more sensitive, and whose faults
    lie behind at least as much resistance and reactance.
    """

    def pickup_power(zone: ProtectionZone) -> float:
        """Return the power through the branch at which the device operates, up to a constant factor."""
        return zone.placed.device.pickup_ka / zone.placed.share * buses[zone.placed.bus].vn_kv

    with_pickup = [zone for zone in zones if pickup_power(zone) > 0]
    faults_by_sources: dict[Hashable, list[complex]] = defaultdict(list)
    decisive = []
    for zone in sorted(with_pickup, key=pickup_power, reverse=True):
        kept_faults = faults_by_sources[zone.factor, _beyond_trunk(zone.tree)]
        faults = [zone.tree.z + z for z, _ in zone.ends]
        if not all(_is_dominated(z, kept_faults) for z in faults):
            kept_faults.extend(faults)
            decisive.append(zone)
    return decisive


def _current_share(branch: Branch, member: Branch) -> float:
    """Return the share of a branch's current that flows through one of its parallel members."""
    z_branch = abs(branch_impedance(branch).three_phase)
    z_member = abs(branch_impedance(member).three_phase)
    if z_branch and z_member and member.phases == branch.phases:
        return min(1.0, z_branch / z_member)
    return 1.0


def _beyond_trunk(tree: ImpedanceTree) -> Hashable:
    """Return a key that is equal for trees which differ only in their first impedance."""
    arms = tuple(
        (round(arm.z.real, _IMPEDANCE_DIGITS), round(arm.z.imag, _IMPEDANCE_DIGITS), _beyond_trunk(arm))
        for arm in tree.arms
    )
    return tree.source, arms


def _is_dominated(z: complex, others: Iterable[complex]) -> bool:
    """Return whether one of the others has at least as much resistance and at least as much reactance."""
    return any(z.real <= other.real and z.imag <= other.imag for other in others)


def _pareto_front(faults: list[tuple[complex, int]]) -> FarEnds:
    """Return those of the (impedance, bus) pairs that no other reaches in both resistance and reactance."""
    front: list[tuple[complex, int]] = []
    highest_reactance = 0.0
    for z, bus in sorted(faults, key=lambda fault: (-fault[0].real, -fault[0].imag)):
        if not front or z.imag > highest_reactance:
            front.append((z, bus))
            highest_reactance = z.imag
    return tuple(front)
