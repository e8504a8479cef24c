"""Every setting with its default, grouped by subject. `docs/reference.md` explains each, in the same groups.

A setting without a default here gets one from the net's load or frequency, in `defaults.py`. Unless a comment says
otherwise, a default that is a number is that of the IEEE 123 study. `docs/networks.md` says which of those the paper
gives, and which are this project's choice. A placeholder has no source.
"""

from dataclasses import dataclass

from pp_blackstart.study.settings.catalogue import CatalogueEntry


@dataclass(frozen=True, kw_only=True)
class RulesAndTime:
    """Which set of rules applies, and the steps in which the outage is planned."""

    rules: str = "field"
    step_min: float = 15.0
    n_steps: int | None = None


@dataclass(frozen=True, kw_only=True)
class NewBatteries:
    """The sizes of the batteries that may be bought."""

    budget_mva: float
    budget_mwh: float
    bess_min_mva: float
    bess_max_mva: float
    bess_min_mwh: float
    bess_max_mwh: float
    bess_catalogue: tuple[CatalogueEntry, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class BatteryOperation:
    """A battery's state of charge, and the frequency controller of one that has none of its own."""

    soc_start_percent: float = 100.0
    soc_min_percent: float = 20.0
    soc_max_percent: float = 100.0
    efficiency_percent: float = 100.0
    inertia_s: float = 8.0
    damping_pu: float = 1.0
    droop_gain_pu: float = 89.0
    pll_s: float = 0.05


@dataclass(frozen=True, kw_only=True)
class LoadsAndPv:
    """How loads and PV come back, and how loads may be switched."""

    critical_within_min: float | None = None
    cold_load_surge: tuple[tuple[float, float], ...] = ((15.0, 0.8), (30.0, 0.4), (45.0, 0.15))
    pv_delay_min: float = 5.0
    pv_curtailable: bool = True
    # Only the field rules use the rest. The numbers are placeholders.
    loads_switchable: bool = True
    block_percent: float = 5.0
    cold_load_time_min: float = 20.0
    max_sheds_per_day: int = 2
    min_on_min: float = 30.0


@dataclass(frozen=True, kw_only=True)
class OperatingLimits:
    """The limits on frequency, voltage and loading."""

    f_min_hz: float
    f_max_hz: float
    f_nadir_min_hz: float
    f_nadir_max_hz: float
    rocof_max_hz_per_s: float
    vm_min_pu: float | None = None
    vm_max_pu: float | None = None
    grid_mva: float | None = None
    emergency_loading_percent: float | None = None


@dataclass(frozen=True, kw_only=True)
class SwitchingRules:
    """How long switching takes, and when a smart switch may close."""

    # Both times are placeholders.
    switching_min: float = 1.0
    fault_isolation_min: float = 15.0
    sync_window_pu: float = 0.03
    require_grid_tie: bool = True
    # `prepare/` works this one out for each study in which the user has not set it.
    dead_bus_closing: bool = False


@dataclass(frozen=True, kw_only=True)
class Objective:
    """Whether the objective is in money or in weights, and what it holds either way."""

    money: bool = False
    currency: str = "USD"
    risk_weight: float = 0.0
    risk_tail: float = 0.1
    # Both times are placeholders.
    operation_cost_min: float = 1.0
    interruption_cost_min: float = 15.0


@dataclass(frozen=True, kw_only=True)
class Weights:
    """The costs and weights of the objective without `money`. With it, they are not used."""

    weight_critical: float = 20.0
    weight_other: float = 5.0
    cost_per_bess: float
    cost_per_mva: float = 1.0
    cost_per_mwh: float = 1.0
    cost_per_ssw: float = 0.0
    # This is a placeholder.
    cost_per_fuel_mwh: float = 0.15


@dataclass(frozen=True, kw_only=True)
class Money:
    """Prices and the value of lost load. Giving any of these turns `money` on, unless the user has set it to False."""

    budget_money: float | None = None
    # These three are REopt's defaults, from NREL's Annual Technology Baseline 2024, in US dollars.
    price_per_site: float = 222_115.0
    price_per_kva: float = 968.0
    price_per_kwh: float = 253.0
    # The rest are placeholders.
    price_per_ssw: float = 50_000.0
    price_per_switch: float = 15_000.0
    price_per_load_switch: float = 3_000.0
    price_per_soft_start: float = 10_000.0
    price_per_point_on_wave: float = 25_000.0
    price_per_motor_starter: float = 8_000.0
    upkeep_percent: float = 0.0
    income_per_kva_year: float = 0.0
    income_per_kwh_year: float = 0.0
    lifetime_years: float = 15.0
    discount_percent: float = 6.0
    outages_per_year: float = 1.0
    voll_critical_per_kwh: float = 100.0
    voll_other_per_kwh: float = 10.0
    fuel_price_per_kwh: float = 0.3


@dataclass(frozen=True, kw_only=True)
class Transients:
    """The limits and data for inrush, motor starts and protection. `docs/transients.md` gives each default's source."""

    buy_remedies: bool = True
    dip_max_percent: float | None = None
    motor_dip_max_percent: float | None = None
    protection_margin: float | None = None
    current_limit_pu: float = 1.2
    reactance_pu: float = 0.15
    earthed: bool | None = None
    soft_start: bool | None = None
    ramp_s: float = 5.0
    starter_current_percent: float = 50.0
    residual_flux_pu: float = 0.7
    saturation_flux_pu: float = 1.2
    closing_angle_degree: float = 0.0
    air_core_ratio: float = 2.0
    service_ratio: float = 2.5
    service_vk_percent: float | None = None
    locked_rotor_kva_per_hp: float = 6.3
