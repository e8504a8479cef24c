"""The feeder as plain data. Buses and segments are known by position; `index` fields refer to the net's tables."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pp_blackstart.physics.frequency_response import Controller
from pp_blackstart.study.transients.apparatus import Apparatus, Nameplate

Phases = tuple[int, ...]
THREE_PHASES: Phases = (0, 1, 2)


def phase_letters(phases: Sequence[int]) -> str:
    return "".join("abc"[phase] for phase in phases)


@dataclass(frozen=True, eq=False)
class Bus:
    """A bus, or with a negative `index` the star point of a three-winding transformer.

    `own_limits` are the net's lowest and highest voltage, NaN where it has none.
    """

    index: int
    name: str
    phases: Phases
    vn_kv: float
    net_limits_pu: tuple[float, float]
    candidate: bool
    segment: int = -1

    @property
    def is_star(self) -> bool:
        return self.index < 0


@dataclass(frozen=True)
class Tap:
    """A tap changer that the plan may move. It acts on `phases`, and stands at `position` in the net.

    Each position adds the share `step` to a winding's turns. `sign` is 1 if that raises the branch's far end.
    """

    phases: Phases
    position: float
    lowest: float
    highest: float
    neutral: float
    step: float
    sign: int

    def gain(self, position: np.ndarray | float) -> np.ndarray:
        """The far end's voltage at `position`, as a multiple of that at the net's position."""
        turns = 1 + self.step * (np.asarray(position) - self.neutral)
        return (turns / (1 + self.step * (self.position - self.neutral))) ** self.sign

    def position_for(self, gain: np.ndarray) -> np.ndarray:
        return self.neutral + (gain**self.sign * (1 + self.step * (self.position - self.neutral)) - 1) / self.step


@dataclass(frozen=True, eq=False)
class Branch:
    """An ideal transformer at `ends[0]`, and then a series impedance. For a line, the first has no effect.

    Attributes:
        z_pu: The 3 x 3 series impedance on a base of 1 MVA a phase.
        rating: The most current at each end on each phase, as MVA at the bus's nominal voltage.
        ratio: On each phase, the voltage at `ends[1]` for 1 pu at `ends[0]` and no load.
        shift_degree: How far `ends[1]` lags, if the windings block the zero sequence. Otherwise None.
        negative_share: How much of the spread of the magnitudes at `ends[0]` such windings pass as negative sequence.
        feeds: Whether the branch may energize each end from the other.
        shunt_mva: What a phase draws to earth at each end, at nominal voltage.
        merged: The parallel branches that this one stands for, each as it is in the net.
        emergency: The net's own short-time rating, as a multiple of `rating`, or NaN.
    """

    table: str
    index: int
    ends: tuple[int, int]
    phases: Phases
    z_pu: np.ndarray
    rating_mva: np.ndarray = field(default_factory=lambda: np.full((2, 3), np.inf))
    ratio: np.ndarray = field(default_factory=lambda: np.ones(3))
    shift_degree: float | None = None
    negative_sequence_share: float = 1.0
    can_feed: tuple[bool, bool] = (True, True)
    taps: tuple[Tap, ...] = ()
    shunt_mva: tuple[complex, complex] = (0j, 0j)
    merged: tuple["Branch", ...] = ()
    emergency_factor: float = math.nan

    @cached_property
    def has_phase(self) -> np.ndarray:
        """Whether it has each phase."""
        return np.array([phase in self.phases for phase in range(3)])

    @cached_property
    def phase_rating_mva(self) -> np.ndarray:
        """The most that each phase may deliver at `ends[1]`. A phase that it lacks has the largest of the others."""
        own = np.minimum(self.rating_mva[0] / self.ratio, self.rating_mva[1])
        return np.where(self.has_phase, own, own[self.has_phase].max(initial=0))

    @property
    def is_transformer(self) -> bool:
        return self.table.startswith("trafo")

    @property
    def members(self) -> tuple["Branch", ...]:
        return self.merged or (self,)

    @property
    def label(self) -> str:
        return " with ".join(f"{member.table} {member.index}" for member in self.members)

    def reversed(self) -> "Branch":
        return replace(
            self,
            ends=self.ends[::-1],
            z_pu=self.z_pu / np.outer(self.ratio, self.ratio),
            rating_mva=self.rating_mva[::-1],
            shunt_mva=self.shunt_mva[::-1],
            ratio=1 / self.ratio,
            shift_degree=None if self.shift_degree is None else -self.shift_degree,
            can_feed=self.can_feed[::-1],
            taps=tuple(replace(tap, sign=-tap.sign) for tap in self.taps),
        )


@dataclass(frozen=True, eq=False)
class Link:
    """A branch between two segments, with the switch that the plan operates.

    `feeds[side]` says whether closing it can energize the segment on that side. Other switches must close in the same
    step: those `before` it are open on the same line, and those `after` it are on parallel ones.
    `half_open` is what its branches draw while it is open, from the ends that stay connected.
    """

    switch: int
    name: str
    branch: Branch
    segments: tuple[int, int]
    can_feed: tuple[bool, bool]
    switches_before: tuple[int, ...] = ()
    switches_after: tuple[int, ...] = ()
    normally_open: bool = False
    shunts_while_open: tuple["Injection", ...] = ()


@dataclass(frozen=True)
class SiteData:
    """What a segment's row says of a battery there. Each number goes before the setting of its name, unless NaN."""

    required: bool = False
    price_per_site: float = math.nan
    bess_max_mva: float = math.nan
    bess_max_mwh: float = math.nan


@dataclass(frozen=True, eq=False)
class Segment:
    """A tree of buses that is live or dead as a whole.

    `buses` starts at the root, and `branches[i]` leads from an earlier bus to `buses[i + 1]`.
    A source at one of the `entries` back-feeds no transformer that forbids it. `sites` may get a new battery.
    A segment with an external grid has its root there, held at `grid_vm_pu`.
    """

    index: int
    name: str
    buses: tuple[int, ...]
    branches: tuple[Branch, ...]
    entry_buses: frozenset[int]
    sites: tuple[int, ...]
    grid_vm_pu: float | None
    site_data: SiteData = SiteData()

    @property
    def is_grid(self) -> bool:
        return self.grid_vm_pu is not None


@dataclass(frozen=True, eq=False)
class Injection:
    """A load, a generator or a shunt. `power` is P on each phase, then Q, at a multiplier of 1 and balanced voltages.

    For an element in delta, `delta` is its complex power between a and b, b and c, and c and a.
    A load's `switchable` and `blocks` are None where the net does not say.
    """

    table: str
    index: int
    bus: int
    power: np.ndarray
    critical: bool = False
    delta: np.ndarray | None = None
    voll_per_kwh: float = math.nan
    switchable: bool | None = None
    blocks: int | None = None
    customers: float = math.nan

    @property
    def mw(self) -> float:
        return float(self.power[:3].sum())


@dataclass(frozen=True, eq=False)
class Store:
    """Grid-following storage. `unit` is 1 MW of its output."""

    injection: Injection
    max_mw: float
    start_mwh: float
    min_e_mwh: float
    max_e_mwh: float


@dataclass(frozen=True)
class Area:
    """Segments that hang together without a grid, and the switches that are proposed for them but not there yet."""

    segments: frozenset[int]
    switches: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Feeder:
    """`held_open` are switches that would close a loop.

    `shunts` draw their power whenever their segment is live, and include the branches' own as the linear model has
    them. For AC, `standing` has only the shunt elements and the branches that hang from one end for good.
    """

    f_hz: float
    buses: tuple[Bus, ...]
    segments: tuple[Segment, ...]
    links: tuple[Link, ...]
    loads: tuple[Injection, ...]
    generators: tuple[Injection, ...]
    shunts: tuple[Injection, ...]
    fixed_shunts: tuple[Injection, ...]
    held_open: tuple[int, ...] = ()
    unused_ties: tuple[int, ...] = ()
    stores: tuple[Store, ...] = ()
    areas: tuple[Area, ...] = ()
    apparatus: Apparatus = field(default_factory=Apparatus)

    def proposed_switches(self, segments: Collection[int]) -> list[int]:
        """The proposed switches that equipment in or beside these segments needs."""
        return sorted(row for area in self.areas if not area.segments.isdisjoint(segments) for row in area.switches)

    @property
    def site_data(self) -> list[SiteData]:
        return [segment.site_data for segment in self.segments]

    @cached_property
    def grid_followers(self) -> tuple[Injection, ...]:
        """All that gives power without forming a grid: the generators, and then the stores."""
        return (*self.generators, *(store.injection for store in self.stores))

    @cached_property
    def load_mw(self) -> float:
        return sum(load.mw for load in self.loads)

    @cached_property
    def size_mva(self) -> float:
        """The scale of its flows. Charging or generation can be many times the load."""
        elements = (*self.loads, *self.generators, *self.shunts)
        return sum(float(np.hypot(x.power[:3], x.power[3:]).sum()) for x in elements) or 1.0

    @cached_property
    def branches(self) -> list[Branch]:
        """Those of the links, and then those inside segments."""
        return [link.branch for link in self.links] + [b for segment in self.segments for b in segment.branches]

    @cached_property
    def regulators(self) -> list[tuple[Branch, Tap]]:
        return [(branch, tap) for branch in self.branches for tap in branch.taps]

    @cached_property
    def real_buses(self) -> list[int]:
        """The positions of the buses that are in `net.bus`."""
        return [k for k, bus in enumerate(self.buses) if not bus.is_star]

    @cached_property
    def has_phase(self) -> np.ndarray:
        """Whether each bus has each phase."""
        return np.array([[phase in bus.phases for phase in range(3)] for bus in self.buses])

    @cached_property
    def bus_segments(self) -> np.ndarray:
        """Each bus's segment."""
        return np.array([bus.segment for bus in self.buses])


@dataclass(frozen=True)
class Battery:
    """A grid-forming battery. `index` is its row in `table`, or None while it is only a proposal.

    A generator of `net.gen_gfm` is one too, and its fuel is its energy. `min_load` and `max_step` are shares of its
    rating, `idle` is the share of its full-load fuel that it burns at no load, and `max_dip` one of nominal frequency.
    """

    bus: int
    sn_mva: float
    max_e_mwh: float
    controller: Controller
    index: int | None = None
    table: str = "bess_gfm"
    start_min: float = 0.0
    min_load_share: float = 0.0
    idle_fuel_share: float = 0.0
    max_step_share: float = 1.0
    max_dip_share: float = 1.0
    nameplate: Nameplate = field(default_factory=Nameplate)

    @property
    def fuelled(self) -> bool:
        return self.table == "gen_gfm"


@dataclass(frozen=True)
class Design:
    """Black-start equipment: batteries, and the links whose switches are smart."""

    batteries: tuple[Battery, ...] = ()
    smart: tuple[int, ...] = ()

    def with_battery(self, k: int, battery: Battery) -> "Design":
        """With this one in the place of number `k`."""
        return replace(self, batteries=(*self.batteries[:k], battery, *self.batteries[k + 1 :]))


@dataclass(frozen=True)
class Damage:
    """The minute of repair, or infinity: of segments, of links, of any source in a segment, and of sources by row."""

    segment_repair_min: dict[int, float] = field(default_factory=dict)
    link_repair_min: dict[int, float] = field(default_factory=dict)
    site_repair_min: dict[int, float] = field(default_factory=dict)
    source_repair_min: dict[tuple[str, int | None], float] = field(default_factory=dict)

    def repair_min_of(self, segment: int, battery: Battery | None) -> float:
        """When a source in this segment is repaired. None stands for one that is yet to be bought."""
        own = self.source_repair_min.get((battery.table, battery.index), 0.0) if battery else 0.0
        return max(own, self.site_repair_min.get(segment, 0.0))

    @property
    def all_repaired_min(self) -> float:
        kinds = (self.segment_repair_min, self.link_repair_min, self.site_repair_min, self.source_repair_min)
        return max((minute for own in kinds for minute in own.values()), default=0.0)
