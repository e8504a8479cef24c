"""The settings of one study, with the defaults that are the same for every net."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pp_blackstart.physics.frequency_response import Controller

RULES = ("field", "paper")
# The paper's rules have no use for these.
FIELD_SETTINGS = (
    "min_on_min",
    "interruption_cost_min",
    "emergency_loading_percent",
    "cold_load_time_min",
    "max_sheds_per_day",
    "operation_cost_min",
    "loads_switchable",
    "block_percent",
    "cost_per_fuel_mwh",
    "fuel_price_per_kwh",
)


class Costs(NamedTuple):
    """`switch` is for each proposed one. A smart switch has `ssw` on top."""

    site: float
    mva: float
    mwh: float
    ssw: float
    switch: float = 0.0


class TransientLimits(NamedTuple):
    """What a finding is judged against. The defaults hold where the settings give none."""

    dip_max_percent: float = 20.0
    motor_dip_max_percent: float = 15.0
    protection_margin: float = 2.0


class ChargeRules(NamedTuple):
    """States of charge in percent, and the share of energy that passes each way."""

    start: float
    least: float
    most: float
    efficiency: float


@dataclass(frozen=True)
class Settings:
    """Every setting with its value for one study. `docs/reference.md` explains each."""

    bess_min_mva: float
    bess_max_mva: float
    bess_min_mwh: float
    bess_max_mwh: float
    budget_mva: float
    budget_mwh: float
    cost_per_bess: float
    f_min_hz: float
    f_max_hz: float
    f_nadir_min_hz: float
    f_nadir_max_hz: float
    rocof_max_hz_per_s: float
    rules: str = "field"
    step_min: float = 15.0
    n_steps: int | None = None
    cost_per_mva: float = 1.0
    cost_per_mwh: float = 1.0
    weight_critical: float = 20.0
    weight_other: float = 5.0
    soc_start_percent: float = 100.0
    soc_min_percent: float = 20.0
    soc_max_percent: float = 100.0
    vm_min_pu: float | None = None
    vm_max_pu: float | None = None
    sync_window_pu: float = 0.03
    grid_mva: float | None = None
    require_grid_tie: bool = True
    dead_bus_closing: bool = False
    inertia_s: float = 8.0
    damping_pu: float = 1.0
    droop_gain_pu: float = 89.0
    pll_s: float = 0.05
    cold_load_surge: tuple[tuple[float, float], ...] = ((15.0, 0.8), (30.0, 0.4), (45.0, 0.15))
    pv_delay_min: float = 5.0
    pv_curtailable: bool = True
    efficiency_percent: float = 100.0
    cost_per_ssw: float = 0.0
    switching_min: float = 1.0
    fault_isolation_min: float = 15.0
    emergency_loading_percent: float | None = None
    cold_load_time_min: float = 20.0
    max_sheds_per_day: int = 2
    min_on_min: float = 30.0
    operation_cost_min: float = 1.0
    interruption_cost_min: float = 15.0
    loads_switchable: bool = True
    block_percent: float = 5.0
    cost_per_fuel_mwh: float = 0.15
    risk_weight: float = 0.0
    risk_tail: float = 0.1
    critical_within_min: float | None = None
    bess_catalogue: tuple[tuple[float, ...], ...] | None = None
    currency: str = "USD"
    money: bool = False
    budget_money: float | None = None
    # REopt's defaults, from NREL's Annual Technology Baseline 2024, in US dollars.
    price_per_site: float = 222_115.0
    price_per_kva: float = 968.0
    price_per_kwh: float = 253.0
    price_per_ssw: float = 50_000.0
    price_per_switch: float = 15_000.0
    upkeep_percent: float = 0.0
    income_per_kva_year: float = 0.0
    income_per_kwh_year: float = 0.0
    lifetime_years: float = 15.0
    discount_percent: float = 6.0
    outages_per_year: float = 1.0
    voll_critical_per_kwh: float = 100.0
    voll_other_per_kwh: float = 10.0
    fuel_price_per_kwh: float = 0.3
    # docs/transients.md says how far to trust each of these.
    dip_max_percent: float | None = None
    motor_dip_max_percent: float | None = None
    protection_margin: float | None = None
    current_limit_pu: float = 1.2
    reactance_pu: float = 0.15
    earthed: bool | None = None
    soft_start: bool = False
    residual_flux_pu: float = 0.7
    saturation_flux_pu: float = 1.2
    closing_angle_degree: float = 0.0
    air_core_ratio: float = 2.0
    service_ratio: float = 2.5
    service_vk_percent: float = 2.0
    locked_rotor_kva_per_hp: float = 6.3

    @property
    def field_rules(self) -> bool:
        return self.rules == "field"

    @property
    def may_switch_off(self) -> bool:
        """Whether a load may be shed, a switch opened and a source stopped."""
        return self.field_rules and self.max_sheds_per_day > 0

    @property
    def surge_counts(self) -> bool:
        """Whether the cold-load surge counts as restored load. A value of lost load leaves no room for that."""
        return not (self.money or self.field_rules)

    @property
    def fuel_cost(self) -> float:
        """Of the fuel for one MWh, in the objective's units."""
        price = self.outages_per_year * self.fuel_price_per_kwh if self.money else self.cost_per_fuel_mwh
        return price if self.field_rules else 0.0

    def charge_rules(self, fuelled: bool, start_percent: float | None = None) -> ChargeRules:
        """The rules for a battery that starts at this state of charge, or for a generator's tank."""
        start = self.soc_start_percent if start_percent is None else start_percent
        battery = ChargeRules(start, self.soc_min_percent, self.soc_max_percent, self.efficiency_percent / 100)
        return ChargeRules(100.0, 0.0, 100.0, 1.0) if fuelled else battery

    @property
    def controller(self) -> Controller:
        """That of a battery which has none of its own."""
        return Controller(self.inertia_s, self.damping_pu, self.droop_gain_pu, self.pll_s)

    @property
    def transient_limits(self) -> TransientLimits:
        given = {name: getattr(self, name) for name in TransientLimits._fields}
        return TransientLimits(**{name: value for name, value in given.items() if value is not None})

    @property
    def prices(self) -> Costs:
        """In thousands of the currency."""
        switches = self.price_per_ssw / 1000, self.price_per_switch / 1000
        return Costs(self.price_per_site / 1000, self.price_per_kva, self.price_per_kwh, *switches)

    @property
    def annuity(self) -> float:
        """The yearly share of an investment."""
        rate = self.discount_percent / 100
        return rate / (1 - (1 + rate) ** -self.lifetime_years) if rate else 1 / self.lifetime_years

    @property
    def cost_per_price(self) -> float:
        """What a price of one thousand adds to the objective: its annuity and its upkeep."""
        return self.money * (self.annuity + self.upkeep_percent / 100)

    @property
    def costs(self) -> Costs:
        """In the objective's units. With `money` those are thousands a year, and the income is taken off."""
        if not self.money:
            return Costs(self.cost_per_bess, self.cost_per_mva, self.cost_per_mwh, self.cost_per_ssw)
        own = Costs(*(self.cost_per_price * price for price in self.prices))
        return own._replace(mva=own.mva - self.income_per_kva_year, mwh=own.mwh - self.income_per_kwh_year)

    def voll_per_kwh(self, critical: bool, own: float) -> float:
        """A load's value of lost load. Its `own` may be NaN."""
        usual = self.voll_critical_per_kwh if critical else self.voll_other_per_kwh
        return usual if math.isnan(own) else own

    def weight(self, critical: bool, own_per_kwh: float = math.nan) -> float:
        """What a restored MWh is worth in the objective. A load's own value of lost load counts with `money`."""
        if not self.money:
            return self.weight_critical if critical else self.weight_other
        return self.outages_per_year * self.voll_per_kwh(critical, own_per_kwh)
