"""The feeder as plain data. Buses and segments are known by position; `index` fields refer to the net's tables."""

from dataclasses import dataclass

import numpy as np

from pp_blackstart.physics.frequency import Controller

Phases = tuple[int, ...]
THREE_PHASES: Phases = (0, 1, 2)


@dataclass(frozen=True, eq=False)
class Bus:
    index: int
    name: str
    segment: int
    phases: Phases


@dataclass(frozen=True, eq=False)
class Branch:
    """A line or a bus-bus switch.

    `z_pu` is the 3 x 3 series impedance on a base of 1 MVA a phase. `phase_mva` is the rating of each phase.
    """

    table: str
    index: int
    ends: tuple[int, int]
    phases: Phases
    z_pu: np.ndarray
    phase_mva: float


@dataclass(frozen=True, eq=False)
class Link:
    """A branch between two segments, with the switch that the plan operates.

    `feeds[side]` says whether closing it can energize the segment on that side.
    """

    switch: int
    name: str
    branch: Branch
    segments: tuple[int, int]
    feeds: tuple[bool, bool]


@dataclass(frozen=True, eq=False)
class Segment:
    """A tree of buses that is live or dead as a whole.

    `buses` starts at the root, and `branches[i]` leads from an earlier bus to `buses[i + 1]`.
    A segment with an external grid has its root there, held at `grid_vm_pu`.
    """

    index: int
    name: str
    buses: tuple[int, ...]
    branches: tuple[Branch, ...]
    sites: tuple[int, ...]
    grid_vm_pu: float | None

    @property
    def is_grid(self) -> bool:
        return self.grid_vm_pu is not None


@dataclass(frozen=True, eq=False)
class Injection:
    """A load or a static generator. `power` is P on each phase, then Q, at a multiplier of 1."""

    table: str
    index: int
    bus: int
    power: np.ndarray
    critical: bool = False


@dataclass(frozen=True, eq=False)
class Feeder:
    f_hz: float
    buses: tuple[Bus, ...]
    segments: tuple[Segment, ...]
    links: tuple[Link, ...]
    loads: tuple[Injection, ...]
    generators: tuple[Injection, ...]

    @property
    def load_mw(self) -> float:
        return float(sum(load.power[:3].sum() for load in self.loads))


@dataclass(frozen=True)
class Battery:
    """A grid-forming battery. `index` is its row in `net.bess_gfm`, or None while it is only a proposal."""

    bus: int
    sn_mva: float
    max_e_mwh: float
    controller: Controller
    index: int | None = None


@dataclass(frozen=True)
class Design:
    """Black-start equipment: batteries, and the links whose switches are smart."""

    batteries: tuple[Battery, ...] = ()
    smart: tuple[int, ...] = ()
