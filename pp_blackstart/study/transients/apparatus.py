"""The equipment that matters in the first seconds of a closing or a fault: cores, motors, protection and earthing.

It is plain data. Buses, segments, links and loads are positions in the feeder, and `table` and `index` name a row of
the net. Each field `assumed` says in words what had to be assumed because the net does not state it, or is empty.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

# One value for each of the phases a, b and c.
ByPhase = tuple[float, float, float]
# The optional columns of net.bess_gfm and net.gen_gfm. For batteries there are settings of the same names.
NAMEPLATE_COLUMNS = ("current_limit_pu", "reactance_pu", "earthed", "soft_start")


class Nameplate(NamedTuple):
    """What a source's row states about its behaviour in transients. None leaves a value to the default.

    Attributes:
        current_limit_pu: The current that it can give for some seconds, as a multiple of the rated one.
        reactance_pu: Its internal reactance, on its rating.
        earthed: Whether it gives its island a reference to earth.
        soft_start: Whether it ramps its voltage up when it starts.
    """

    current_limit_pu: float | None = None
    reactance_pu: float | None = None
    earthed: bool | None = None
    soft_start: bool | None = None


# Placeholders: three times the rated current from a supported excitation, behind a transient reactance.
GENERATOR_NAMEPLATE = Nameplate(current_limit_pu=3.0, reactance_pu=0.25, earthed=None, soft_start=False)


@dataclass(frozen=True)
class TransformerCore:
    """The core of a transformer, or those of the service transformers at one bus or load.

    Attributes:
        mva: The rating of the core on each phase.
        segment: The segment together with which it is energized, or None if a link energizes it.
        link: The link whose closing energizes it, if that link's switches part it from both sides.
        vk_percent: Its short-circuit voltage on that rating, or NaN for the setting's for a service transformer.
        air_core_percent: Its air-core reactance on that rating, or NaN to derive that from `vk_percent`.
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
    """An induction motor.

    Attributes:
        load: Its position among the feeder's loads.
        pn_mech_mw: Its rated mechanical power.
        locked_mva: What it draws while its rotor stands, or NaN if the net states no starting current.
        has_starter: Whether a soft starter lowers that.
    """

    load: int
    pn_mech_mw: float
    locked_mva: float
    has_starter: bool = False
    assumed: str = ""


@dataclass(frozen=True)
class ProtectiveDevice:
    """A fuse or a relay at one end of a branch.

    Attributes:
        kind: What it is called in a finding, such as "fuse".
        branch: The table and the row of the branch that it is on.
        bus: The end at which it sits.
        pickup_ka: The least current at which it operates, or NaN if that is not known.
        column: The column of the net in which the user would change that.
        multiple: `pickup_ka` as a multiple of the value in that column.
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
    """A winding or an earthing transformer that earths a bus. With a `link`, it does so only while that is closed."""

    table: str
    index: int
    bus: int
    link: int | None = None
    assumed: str = ""


@dataclass(frozen=True, eq=False)
class Apparatus:
    """All of a feeder's data for the screening of transients.

    Attributes:
        cores, motors, devices, earths: Its transformer cores, motors, protective devices and references to earth.
        point_on_wave: The rows of `net.switch` whose poles each close at the crest of their voltage.
        short_circuit_mva: By a grid's bus, the short-circuit power there, where the net states it.
        line_end_degree: By row of `net.line`, the temperature at the end of a fault, where the net states it.
        unplaced_devices: Notes on the protective devices that are on no element of the net.
    """

    cores: tuple[TransformerCore, ...] = ()
    motors: tuple[Motor, ...] = ()
    devices: tuple[ProtectiveDevice, ...] = ()
    earths: tuple[EarthReference, ...] = ()
    point_on_wave: frozenset[int] = frozenset()
    short_circuit_mva: dict[int, float] = field(default_factory=dict)
    line_end_degree: dict[int, float] = field(default_factory=dict)
    unplaced_devices: tuple[str, ...] = ()
