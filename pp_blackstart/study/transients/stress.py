"""How hard an event strains an island's sources. What follows from the topology is kept, so a repeated call is cheap.

A figure depends on the sources, the closed links and the event alone, and none gets worse as a rating grows. Each
closing is judged by itself, with no load on. docs/transients.md has the method.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_blackstart.physics.faults import ImpedanceTree, fault_ka, to_ka, tree_impedance, tree_reactance
from pp_blackstart.physics.inrush import CREST_DEGREE, MAX_EXCESS_FLUX_PU, excess_flux, inrush_dip, inrush_peak
from pp_blackstart.physics.motor_start import code_letter_mva, motor_dip, starting_power
from pp_blackstart.study.feeder import Battery, Feeder
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.study.switchable import is_switchable
from pp_blackstart.study.transients.apparatus import GENERATOR_NAMEPLATE, Motor, Nameplate
from pp_blackstart.study.transients.events import Closing, Event, Fault, MotorStart, SourceStart
from pp_blackstart.study.transients.paths import ClosedLinks, IslandPaths, common_path, memoized
from pp_blackstart.study.transients.saturation import CoreWeights, EnergizedCores
from pp_blackstart.study.transients.zones import ProtectionZone, ProtectionZones, decisive_zones

# A rating is searched between these, in MVA.
_LEAST_MVA, _MOST_MVA = 1e-6, 1e6
_HALVINGS = 36


class EventFigures(NamedTuple):
    """`excess` is the share by which the limit is passed, so that 0 or less holds. It falls as a rating grows.

    `current_ka` is the peak of an inrush that no source limits, and else an RMS value. `bus` is where the dip or the
    fault is. `motor` is the one with the deepest dip, and `zone` that of the protective device.
    """

    excess: float
    dip_percent: float = math.nan
    current_ka: float = math.nan
    bus: int = -1
    motor: Motor | None = None
    zone: ProtectionZone | None = None


# Of an event without a motor, or without a device whose pickup is known. It is no pass.
NO_FIGURES = EventFigures(-math.inf)


class EffectiveNameplate(NamedTuple):
    """A source's nameplate with the defaults filled in. `peak_pu` is its limit within the first cycle."""

    current_limit_pu: float
    reactance_pu: float
    peak_pu: float
    earthed: bool | None
    soft_start: bool


class _Rotor(NamedTuple):
    """From the end of the path that all sources share, `fork` leads on to them.

    `others` has each motor that starts, with the impedance on that path that it has in common with this one.
    """

    motor: Motor
    bus: int
    fork: ImpedanceTree
    others: tuple[tuple[complex, float], ...]


def total_complex_power(powers: np.ndarray) -> complex:
    """Of rows of six powers."""
    return complex(powers[..., :3].sum(), powers[..., 3:].sum())


class TransientCalculator:
    """`sources` are those that run, and `closed` the links that are closed. Those of other islands are ignored."""

    def __init__(self, feeder: Feeder, settings: Settings) -> None:
        self.feeder, self.settings, self.limits = feeder, settings, settings.transient_limits
        self.core_weights = CoreWeights(feeder, settings)
        self._flux = {
            timed: excess_flux(settings.residual_flux_pu, settings.saturation_flux_pu, angle)
            for timed, angle in ((False, settings.closing_angle_degree), (True, CREST_DEGREE))
        }
        self._motors: dict[MotorStart, list[Motor]] = defaultdict(list)
        for motor in feeder.apparatus.motors:
            load = feeder.loads[motor.load]
            own = motor.load if is_switchable(load, settings) else None
            self._motors[MotorStart(feeder.buses[load.bus].segment, own)].append(motor)
        self._kinds: dict[tuple[Nameplate, str], EffectiveNameplate] = {}
        self._forks: dict[object, tuple[int, list[int], ImpedanceTree]] = {}
        self._rotors: dict[object, tuple[list[int], float, list[_Rotor]]] = {}
        self._zones: dict[object, list[ProtectionZone]] = {}
        self._decisive: dict[object, list[ProtectionZone]] = {}
        self._least: dict[object, float] = {}

    @cached_property
    def paths(self) -> IslandPaths:
        return IslandPaths(self.feeder)

    @cached_property
    def zones(self) -> ProtectionZones:
        return ProtectionZones(self.paths)

    @property
    def motor_starts(self) -> list[MotorStart]:
        """All that the feeder has."""
        return list(self._motors)

    def nameplate_of(self, source: Battery) -> EffectiveNameplate:
        key = source.nameplate, source.table
        if key not in self._kinds:
            s = self.settings
            usual = Nameplate(s.current_limit_pu, s.reactance_pu, s.earthed, s.soft_start)
            pairs = zip(source.nameplate, GENERATOR_NAMEPLATE if source.fuelled else usual, strict=True)
            limit, x, earthed, soft = (default if own is None else own for own, default in pairs)
            assert limit and x
            # A machine has no limiter: only its reactance holds the first peak.
            peak = MAX_EXCESS_FLUX_PU / x if source.fuelled else limit
            self._kinds[key] = EffectiveNameplate(
                limit, x, peak, None if earthed is None else bool(earthed), bool(soft)
            )
        return self._kinds[key]

    def _strength(self, sources: Sequence[Battery]) -> tuple[list[float], list[float], list[float]]:
        """Each source's reactance on 1 MVA, and in MVA its limit for seconds and for the first cycle."""
        x, limits, peaks = [], [], []
        for source in sources:
            kind, mva = self.nameplate_of(source), max(source.sn_mva, 1e-12)
            x.append(kind.reactance_pu / mva)
            limits.append(kind.current_limit_pu * mva)
            peaks.append(kind.peak_pu * mva)
        return x, limits, peaks

    def _feeding(self, buses: Sequence[int], closed: ClosedLinks, segment: int) -> list[tuple[int, int]]:
        island = self.paths.island_segments(closed, segment)
        if found := [(k, bus) for k, bus in enumerate(buses) if self.paths.bus_segments[bus] in island]:
            return found
        raise ValueError(f"No source reaches segment {segment} through the links {sorted(closed)}.")

    def evaluate(self, sources: Sequence[Battery], closed: Collection[int], event: Event) -> EventFigures:
        """For a `Fault`, the figures are those of the device that is worst off."""
        if isinstance(event, MotorStart):
            return self.motor_start(sources, closed, event)
        if isinstance(event, Fault):
            if not self.feeder.apparatus.devices:
                return NO_FIGURES
            key = event, frozenset(closed), tuple([source.bus for source in sources])
            zones = memoized(
                self._decisive, key, lambda: decisive_zones(self.zones_of(sources, closed, event), self.feeder.buses)
            )
            return max(self.protection_in_zones(sources, zones), key=lambda own: own.excess, default=NO_FIGURES)
        return self.inrush(sources, closed, event)

    def energized_cores(self, event: SourceStart | Closing) -> EnergizedCores:
        return self.core_weights.energized(event.segment, event.link if isinstance(event, Closing) else None)

    def is_gentle(self, sources: Iterable[Battery], event: SourceStart | Closing) -> bool:
        """Whether it is a soft start or a point-on-wave closing. Of several sources, one with a ramp goes first."""
        if isinstance(event, Closing):
            return self.feeder.links[event.link].switch in self.feeder.apparatus.point_on_wave
        return any(
            self.nameplate_of(own).soft_start for own in sources if self.paths.bus_segments[own.bus] == event.segment
        )

    def inrush(
        self,
        sources: Sequence[Battery],
        closed: Collection[int],
        event: SourceStart | Closing,
        *,
        gentle: bool | None = None,
        share: float = 1.0,
    ) -> EventFigures:
        """`closed` may have a closing's own link. `gentle` and a `share` of the transformers try remedies."""
        key = event, frozenset(closed), tuple([source.bus for source in sources])
        bus, feeding, fork = self._forks.get(key) or memoized(self._forks, key, lambda: self._entry(*key))
        own, _, peaks = self._strength(sources)
        gentle = self.is_gentle(sources, event) if gentle is None else gentle
        weight, x, flux = share * self.energized_cores(event).weight_mva, tree_reactance(fork, own), self._flux[gentle]
        ramped = gentle and isinstance(event, SourceStart)
        dip = 0.0 if ramped else 100 * inrush_dip(weight, x, flux, sum([peaks[k] for k in feeding]))
        peak_ka = math.sqrt(2) * to_ka(inrush_peak(weight, x, flux), self.feeder.buses[bus].vn_kv)
        return EventFigures(dip / self.limits.dip_max_percent - 1, dip, peak_ka, bus)

    def _entry(
        self, event: SourceStart | Closing, closed: ClosedLinks, buses: Sequence[int]
    ) -> tuple[int, list[int], ImpedanceTree]:
        """All that is energized counts as if it were where the segment is entered, which is the worst case."""
        if isinstance(event, SourceStart):
            feeding = self._feeding(buses, frozenset(), event.segment)
            bus = min(bus for _, bus in feeding)
        else:
            link, closed = self.feeder.links[event.link], closed | {event.link}
            feeding, dead = self._feeding(buses, closed, event.segment), link.segments.index(event.segment)
            # A transformer's leakage is a part of its air-core reactance.
            bus = link.branch.ends[1 - dead if link.branch.is_transformer else dead]
        single = self.paths.lacks_a_phase(self.feeder.segments[event.segment].buses[0])
        return bus, [k for k, _ in feeding], self.paths.fork(closed, feeding, bus, single)

    def motors_of(self, event: MotorStart) -> list[Motor]:
        return self._motors.get(event, [])

    def current_limit_mva(self, sources: Sequence[Battery]) -> float:
        """What they can give for some seconds."""
        return sum(self.nameplate_of(source).current_limit_pu * source.sn_mva for source in sources)

    def power_beside_motors(self, event: MotorStart, given: complex, drawn: np.ndarray) -> complex:
        """What is `given` in the step of a start, less its motors. `drawn` has each load's multiple of its power."""
        return given - sum(
            total_complex_power(self.feeder.loads[motor.load].power) * drawn[motor.load]
            for motor in self.motors_of(event)
        )

    def power_during_start(self, event: MotorStart, given: complex, drawn: np.ndarray) -> complex:
        """The same with their starting current. All other load counts, since it may have come on first."""
        return starting_power(
            self.power_beside_motors(event, given, drawn), sum(map(self.locked_mva, self.motors_of(event)))
        )

    def locked_mva(self, motor: Motor) -> float:
        """As the three-phase power that has the motor's current on each phase."""
        usual = code_letter_mva(motor.pn_mech_mw, self.settings.locked_rotor_kva_per_hp)
        power = self.feeder.loads[motor.load].power
        phases = sum(bool(power[k] or power[k + 3]) for k in range(3))
        return (usual if math.isnan(motor.locked_mva) else motor.locked_mva) * 3 / phases

    def motor_start(
        self,
        sources: Sequence[Battery],
        closed: Collection[int],
        event: MotorStart,
        *,
        share: float = 1.0,
        alone: bool = False,
    ) -> EventFigures:
        """`closed` has the link that feeds the segment. A `share` of the current and starts `alone` try remedies."""
        if event not in self._motors:
            return NO_FIGURES
        key = event, frozenset(closed), tuple([source.bus for source in sources])
        feeding, locked, rotors = self._rotors.get(key) or memoized(self._rotors, key, lambda: self._starting(*key))
        own, limits, _ = self._strength(sources)
        limit, worst, dip = sum([limits[k] for k in feeding]), rotors[0], -1.0
        for rotor in rotors:
            behind, others = tree_impedance(rotor.fork, own), rotor.others[: 1 if alone else None]
            drop = share * sum([abs(behind + z) * mva for z, mva in others])
            if (found := 100 * motor_dip(drop, share * (others[0][1] if alone else locked), limit)) > dip:
                worst, dip = rotor, found
        current_ka = to_ka(share * locked * (1 - dip / 100), self.feeder.buses[worst.bus].vn_kv)
        return EventFigures(dip / self.limits.motor_dip_max_percent - 1, dip, current_ka, worst.bus, worst.motor)

    def _starting(
        self, event: MotorStart, closed: ClosedLinks, buses: Sequence[int]
    ) -> tuple[list[int], float, list[_Rotor]]:
        paths, feeding, motors = self.paths, self._feeding(buses, closed, event.segment), self._motors[event]
        places = [(self.feeder.loads[motor.load].bus, self.locked_mva(motor)) for motor in motors]
        to, rotors = {bus: paths.span(closed, feeding[0][1], bus) for bus, _ in places}, []
        for i, (motor, (bus, _)) in enumerate(zip(motors, places, strict=True)):
            single = paths.lacks_a_phase(bus)
            fork, others = paths.fork(closed, feeding, bus, single), []
            for other, mva in [places[i], *places[:i], *places[i + 1 :]]:
                apart = to[bus].minus(common_path(to[bus], to[other], paths.within(bus)[other]))
                common = fork.z - apart.z(single)
                others.append((complex(max(common.real, 0), max(common.imag, 0)), mva))
            rotors.append(_Rotor(motor, bus, fork._replace(z=0j), tuple(others)))
        return [k for k, _ in feeding], sum(mva for _, mva in places), rotors

    def protection(self, sources: Sequence[Battery], closed: Collection[int], event: Fault) -> list[EventFigures]:
        """For each device of the island, the fault that it sees least. `excess` is NaN if its pickup is not known."""
        return (
            self.protection_in_zones(sources, self.zones_of(sources, closed, event))
            if self.zones.placed_devices
            else []
        )

    def zones_of(self, sources: Sequence[Battery], closed: Collection[int], event: Fault) -> list[ProtectionZone]:
        links, buses = frozenset(closed), tuple([source.bus for source in sources])

        def make() -> list[ProtectionZone]:
            return list(self.zones.of(links, self._feeding(buses, links, event.segment)))

        return memoized(self._zones, (event, links, buses), make, most=100)

    def protection_in_zones(self, sources: Sequence[Battery], zones: Iterable[ProtectionZone]) -> list[EventFigures]:
        """`protection` for the devices of these zones alone."""
        (own, limits, _), least = self._strength(sources), dict[int, EventFigures]()
        for zone in zones:
            post, behind = zone.placed, tree_impedance(zone.fork, own)
            z, bus = max([(abs(behind + z), bus) for z, bus in zone.ends])
            ka = post.share * fault_ka(z, sum([limits[k] for k in zone.sources]), self.feeder.buses[post.bus].vn_kv)
            if id(post) not in least or ka < least[id(post)].current_ka:
                excess = self.limits.protection_margin * post.device.pickup_ka / ka - 1
                least[id(post)] = EventFigures(excess, math.nan, ka, bus, None, zone)
        return list(least.values())

    def least_fault(self, sources: Sequence[Battery], closed: Collection[int], event: Fault) -> EventFigures:
        """The least current that all sources feed into a fault on the highest voltage level that has one of them."""
        paths, links, buses = self.paths, frozenset(closed), self.feeder.buses
        feeding = self._feeding([source.bus for source in sources], links, event.segment)
        (own, limits, _), level = self._strength(sources), max(buses[bus].vn_kv for _, bus in feeding)
        z, bus = max(
            (abs(tree_impedance(paths.fork(links, feeding, bus, paths.lacks_a_phase(bus)), own)), bus)
            for m in paths.island_segments(links, event.segment)
            for bus in self.feeder.segments[m].buses
            if buses[bus].vn_kv == level and not buses[bus].is_star
        )
        return EventFigures(math.nan, math.nan, fault_ka(z, sum(limits[k] for k, _ in feeding), level), bus)

    def needed_mva(
        self, sources: Sequence[Battery], closed: Collection[int], event: Event, growing: Collection[int] | None = None
    ) -> float:
        """The least total rating with which the event holds, or infinity. See `least_total`."""
        return least_total_mva(sources, lambda scaled: self.evaluate(scaled, closed, event).excess, growing)

    def lower_bound_mva(self, candidates: Iterable[Battery], event: Event, closed: Collection[int] = ()) -> float:
        """A total rating below which the event fails, whichever of these sources run, and wherever they are.

        It ignores the lines, and gives every source the best data of any. Their buses and ratings are not used.
        For a `Fault` it counts the devices of the island that `closed` makes, so it holds for any larger one too.
        """
        kinds = {self.nameplate_of(source) for source in candidates}
        if not kinds:
            return math.inf
        key = event, frozenset(kinds), frozenset(closed if isinstance(event, Fault) else ())
        return memoized(self._least, key, lambda: self._without_lines(*key))

    def _without_lines(self, event: Event, kinds: Collection[EffectiveNameplate], closed: ClosedLinks) -> float:
        x, limit = min(kind.reactance_pu for kind in kinds), max(kind.current_limit_pu for kind in kinds)
        if isinstance(event, Fault):
            posts = self.zones.live(closed, self.paths.island_segments(closed, event.segment))
            needs = [p.device.pickup_ka / p.share / to_ka(1, self.feeder.buses[p.bus].vn_kv) for p in posts]
            most = max((mva for mva in needs if mva > 0), default=0.0)
            return self.limits.protection_margin * most / min(limit, 1 / x) * (1 - 1e-9)
        if isinstance(event, MotorStart):
            locked, dip = sum(map(self.locked_mva, self.motors_of(event))), self.limits.motor_dip_max_percent / 100
            return locked * (1 - dip) * max(x / dip, 1 / limit) * (1 - 1e-9)
        if isinstance(event, SourceStart) and any(kind.soft_start for kind in kinds):
            return 0.0
        weight, flux = self.energized_cores(event).weight_mva, self._flux[self.is_gentle((), event)]
        peak, most = max(kind.peak_pu for kind in kinds), self.limits.dip_max_percent / 100
        return bisect_threshold(lambda mva: inrush_dip(weight, x / mva, flux, peak * mva) <= most)[0]


def bisect_threshold(holds: Callable[[float], bool]) -> tuple[float, float]:
    """Two close values, of which the first fails and the second holds. Both are 0 if all hold, and infinite if none."""
    low, high = _LEAST_MVA, _MOST_MVA
    if holds(low):
        return 0.0, 0.0
    if not holds(high):
        return math.inf, math.inf
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return low, high


def least_total_mva(
    sources: Sequence[Battery], excess: Callable[[Sequence[Battery]], float], growing: Collection[int] | None = None
) -> float:
    """The least total of the sources at the positions `growing`, or of all, as they keep their proportions."""
    sizes = {k: max(sources[k].sn_mva, _LEAST_MVA) for k in (range(len(sources)) if growing is None else growing)}
    total = sum(sizes.values())

    def holds(mva: float) -> bool:
        return (
            excess([replace(s, sn_mva=mva * sizes[k] / total) if k in sizes else s for k, s in enumerate(sources)]) <= 0
        )

    return bisect_threshold(holds)[1]
