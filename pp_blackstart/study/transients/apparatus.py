"""What bears on the first seconds of a closing or a fault, as plain data: cores, motors, protection and earthing.

Buses, segments and links are positions. Each `assumed` says in words what the net does not, or is empty.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

ByPhase = tuple[float, float, float]
# The columns of net.bess_gfm and net.gen_gfm, which are optional. Batteries have settings of the same names.
NAMEPLATE_COLUMNS = ("current_limit_pu", "reactance_pu", "earthed", "soft_start")


class Nameplate(NamedTuple):
    """What a source states of itself. None leaves it to the default."""

    current_limit_pu: float | None = None
    reactance_pu: float | None = None
    earthed: bool | None = None
    soft_start: bool | None = None


# Placeholders: three times the rated current from a supported excitation, behind a transient reactance.
GENERATOR_NAMEPLATE = Nameplate(3.0, 0.25, None, False)


@dataclass(frozen=True)
class TransformerCore:
    """Transformers that are energized together with a `segment`, or else by the closing of a `link`.

    Attributes:
        mva: The rating of the core on each phase.
        vk_percent: On that rating, or NaN for that of a service transformer.
        air_core_percent: The same, or NaN to derive it from `vk_percent`.
        for_load: Whether `mva` is only a load's power, from which its service transformer is to be estimated.
    """

    table: str
    index: int
    mva: ByPhase
    segment: int | None
    link: int | None = None
    vk_percent: ByPhase = (math.nan,) * 3
    air_core_percent: float = math.nan
    for_load: bool = False
    assumed: str = ""


@dataclass(frozen=True)
class Motor:
    """`load` is its position among the feeder's loads. `locked_mva` is NaN without a starting current."""

    load: int
    pn_mech_mw: float
    locked_mva: float
    assumed: str = ""


@dataclass(frozen=True)
class ProtectiveDevice:
    """A fuse or a relay at the end `bus` of a branch, which is given by its table and index.

    `pickup_ka` is the least current at which it operates, or NaN. It is `multiple` times what `column` holds.
    """

    table: str
    index: int
    kind: str
    branch: tuple[str, int]
    bus: int
    pickup_ka: float
    column: str = "net.switch.pickup_ka"
    multiple: float = 1.0
    assumed: str = ""


@dataclass(frozen=True)
class EarthReference:
    """A reference to earth at a bus. With a `link`, it is there only while that is closed."""

    table: str
    index: int
    bus: int
    link: int | None = None
    assumed: str = ""


@dataclass(frozen=True, eq=False)
class Apparatus:
    """`point_on_wave` holds rows of `net.switch`, and `grid_mva` the short-circuit power at a grid's bus.

    `unplaced` says which protective devices are on nothing that the net has.
    """

    cores: tuple[TransformerCore, ...] = ()
    motors: tuple[Motor, ...] = ()
    devices: tuple[ProtectiveDevice, ...] = ()
    earths: tuple[EarthReference, ...] = ()
    point_on_wave: frozenset[int] = frozenset()
    short_circuit_mva: dict[int, float] = field(default_factory=dict)
    unplaced_devices: tuple[str, ...] = ()
