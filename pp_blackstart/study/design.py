"""The black-start equipment: grid-forming sources, smart switches, and the accessories that their plan needs.

Buses, links, segments and loads are positions in the `Feeder`.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pp_blackstart.physics.frequency_response import Controller
from pp_blackstart.study.transients.apparatus import Nameplate

# The kinds of accessory, by their names in the bill of equipment. Each has a setting "price_per_" and its name.
SWITCH = "switch"
LOAD_SWITCH = "load_switch"
SOFT_START = "soft_start"
POINT_ON_WAVE = "point_on_wave"
MOTOR_STARTER = "motor_starter"
REMEDIES = (SOFT_START, POINT_ON_WAVE, MOTOR_STARTER)
ACCESSORY_ITEMS = (SWITCH, LOAD_SWITCH, *REMEDIES)


class Accessory(NamedTuple):
    """A small piece of equipment that the net lacks. It is bought only if the plan's switching needs it.

    Attributes:
        item: Its kind.
        place: For a proposed switch, its row in `net.switch`. For a load switch and a motor starter, the load. For a
            soft start, the segment of its battery. For point-on-wave closing, the link.
    """

    item: str
    place: int


@dataclass(frozen=True)
class Battery:
    """A grid-forming source. That is a battery, or a black-start generator whose fuel counts as its stored energy.

    Attributes:
        bus: The bus that it is at.
        sn_mva: Its rating.
        max_e_mwh: Its capacity, or the energy that a generator's fuel yields at full load.
        controller: Its frequency controller.
        index: Its row in `table`, or None while it is only a proposal.
        table: "bess_gfm" for a battery, and "gen_gfm" for a generator.
        start_min: The minute of the outage from which it can run.
        min_load_share: The least power at which a generator may run, as a share of its rating.
        idle_fuel_share: The share of its full-load fuel that a generator burns at no load.
        max_step_share: The largest load step that a generator takes, as a share of its rating.
        max_dip_share: How far a generator's frequency may deviate, as a share of the nominal one.
        nameplate: The data for the screening of transients that it states.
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
    def is_new(self) -> bool:
        """Whether it is yet to be bought, and so has no row in the net."""
        return self.index is None

    @property
    def fuelled(self) -> bool:
        """Whether it is a generator."""
        return self.table == "gen_gfm"

    @property
    def min_load_mw(self) -> float:
        """The least power at which a generator may run in an island."""
        return self.min_load_share * self.sn_mva

    @property
    def idle_mw(self) -> float:
        """How fast it uses its energy while it runs without load."""
        return self.idle_fuel_share * self.sn_mva

    @property
    def drain_per_mw(self) -> float:
        """By how much each MW that it gives raises that use. At full load the two add up to its rating."""
        return 1 - self.idle_fuel_share


@dataclass(frozen=True)
class Design:
    """The black-start equipment, which is the same in all scenarios.

    Attributes:
        batteries: The grid-forming sources, generators included.
        smart: The links whose switches can synchronize.
        declined: The accessories that the search is to do without, although they are on offer.
        accessories: Those that it pays for. They follow from its plan, and so do not tell designs apart.
    """

    batteries: tuple[Battery, ...] = ()
    smart: tuple[int, ...] = ()
    declined: frozenset[Accessory] = frozenset()
    accessories: frozenset[Accessory] = field(default=frozenset(), compare=False)

    def with_battery(self, position: int, battery: Battery) -> "Design":
        """Return the design with this battery in place of the one at `position`."""
        return replace(self, batteries=(*self.batteries[:position], battery, *self.batteries[position + 1 :]))
