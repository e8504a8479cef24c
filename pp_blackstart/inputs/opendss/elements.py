"""The parts of an OpenDSS circuit as plain data, in volts, amperes, siemens and MVA."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# A bus's name and a node's number.
Node = tuple[str, int]
EARTH: Node = ("", 0)
# The two nodes that a winding, or one part of a load, lies between.
Coil = tuple[Node, Node]


@dataclass(eq=False, kw_only=True)
class DssElement:
    """`terminals` has the node of each conductor, and `closed` its state.

    `y` is OpenDSS's admittance matrix over all conductors, as it is with the element enabled and closed.
    """

    kind: str
    name: str
    terminals: list[list[Node]]
    closed: np.ndarray
    enabled: bool
    n_phases: int
    y: np.ndarray

    @property
    def label(self) -> str:
        return f"{self.kind}.{self.name}"

    @property
    def nodes(self) -> list[Node]:
        return [node for terminal in self.terminals for node in terminal]

    @property
    def conducts(self) -> np.ndarray:
        """Whether each conductor is closed at every terminal."""
        return np.logical_and.reduce(self.closed) & self.enabled


@dataclass(eq=False, kw_only=True)
class DssSeries(DssElement):
    """A line, or a reactor or capacitor between two buses. A rating of 0 is none."""

    amps: float
    emergency_amps: float
    km: float = 1.0
    is_switch: bool = False


@dataclass(eq=False, kw_only=True)
class DssShunt(DssElement):
    """A capacitor, reactor or line that leads to no other bus. One whose steps are all off has them on in `y`."""

    switched_on: bool = True


@dataclass(frozen=True)
class DssWinding:
    """`kv` is across each of its `coils`, and `amps` the rated current at its terminal. Taps are in per unit."""

    coils: tuple[Coil, ...]
    kv: float
    kva: float
    amps: float
    tap: float
    tap_range: tuple[float, float]
    tap_step: float


@dataclass(eq=False, kw_only=True)
class DssTransformer(DssElement):
    """`regulated` is the winding whose tap a RegControl moves. `normal` and `emergency` are shares of the rating."""

    windings: tuple[DssWinding, ...]
    regulated: int | None
    normal: float
    emergency: float
    x_percent: float
    no_load_percent: complex

    def is_closed(self, k: int) -> bool:
        """Whether a winding has a coil that can carry current."""
        return bool(self.closed[k].all() if self.n_phases == 1 else self.closed[k, : self.n_phases].any())


@dataclass(eq=False, kw_only=True)
class DssInjection(DssElement):
    """A load, motor, generator or storage. `coils` are pairs of conductors, which share its `mva` equally.

    `scaling` times `mva` is its power, and `snapshot_mva` what OpenDSS's solution has. `columns` go into its row.
    """

    table: str
    coils: list[tuple[int, int]]
    mva: complex
    snapshot_mva: complex
    coil_kv: float
    scaling: float = 1.0
    columns: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False, kw_only=True)
class DssSource(DssElement):
    """`kv` is √3 times its rated voltage to earth."""

    kv: float
    vm_pu: float
    degree: float


@dataclass
class DssCircuit:
    """`volts` is the snapshot, and `base_kv` each bus's voltage between phases as OpenDSS has it, or 0.

    `remarks` lists elements by what the user should know about them. `curve_starts` has, for each time-current
    curve, the least multiple of its setting at which a device operates.
    """

    name: str
    f_hz: float
    volts: dict[Node, complex]
    base_kv: dict[str, float]
    places: dict[str, tuple[float, float]]
    series: list[DssSeries] = field(default_factory=list)
    shunts: list[DssShunt] = field(default_factory=list)
    transformers: list[DssTransformer] = field(default_factory=list)
    units: list[DssInjection] = field(default_factory=list)
    sources: list[DssSource] = field(default_factory=list)
    protection: list[dict[str, Any]] = field(default_factory=list)
    curve_starts: dict[str, float] = field(default_factory=dict)
    remarks: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    @property
    def elements(self) -> list[DssElement]:
        return [*self.series, *self.shunts, *self.transformers, *self.units, *self.sources]
