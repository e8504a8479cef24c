"""A study's limits, budgets and costs: their defaults and their valid ranges."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from pp_blackstart.errors import BlackstartError
from pp_blackstart.values import flag, number, whole

MAX_STEPS = 2000

# Defaults are those of the IEEE 123 study (3.49 MW, 60 Hz), scaled to the load and frequency of the net.
_REFERENCE_LOAD_MW = 3.49
_PER_REFERENCE_LOAD = {
    "bess_min_mva": 0.1,
    "bess_min_mwh": 1.0,
    "budget_mva": 6.5,
    "budget_mwh": 10.0,
    "cost_per_bess": 1.0,
}
_AT_60_HZ = {
    "f_min_hz": 59.5,
    "f_max_hz": 60.5,
    "f_nadir_min_hz": 57.8,
    "f_nadir_max_hz": 61.8,
    "rocof_max_hz_per_s": 4.0,
}
_POSITIVE = {
    "step_min", "bess_min_mva", "bess_max_mva", "bess_min_mwh", "bess_max_mwh", "vm_min_pu", "vm_max_pu",
    "grid_mva", "inertia_s", "pll_s", "efficiency_percent", "risk_tail", "lifetime_years", *_AT_60_HZ,
}  # fmt: skip
# These have no source, so a plan says when it rests on them.
PLACEHOLDERS = (
    "price_per_ssw",
    "lifetime_years",
    "discount_percent",
    "outages_per_year",
    "voll_critical_per_kwh",
    "voll_other_per_kwh",
)
_MONEY = {"budget_money", "price_per_site", "price_per_kva", "price_per_kwh", *PLACEHOLDERS}
# With money, prices limit what is bought. The budgets for size are then wide, in MVA and MWh for each MW of load.
_WIDE_BUDGETS = {"budget_mva": 3.0, "budget_mwh": 12.0}
_ORDERED = [
    ("bess_min_mva", "bess_max_mva"),
    ("bess_min_mwh", "bess_max_mwh"),
    ("soc_min_percent", "soc_start_percent"),
    ("soc_start_percent", "soc_max_percent"),
    ("vm_min_pu", "vm_max_pu"),
    ("f_min_hz", "f_max_hz"),
    ("f_nadir_min_hz", "f_min_hz"),
    ("f_max_hz", "f_nadir_max_hz"),
]


class Costs(NamedTuple):
    site: float
    mva: float
    mwh: float
    ssw: float


class Charge(NamedTuple):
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
    risk_weight: float = 0.0
    risk_tail: float = 0.1
    critical_within_min: float | None = None
    money: bool = False
    budget_money: float | None = None
    # REopt's defaults, from NREL's Annual Technology Baseline 2024, in US dollars.
    price_per_site: float = 222_115.0
    price_per_kva: float = 968.0
    price_per_kwh: float = 253.0
    price_per_ssw: float = 50_000.0
    lifetime_years: float = 15.0
    discount_percent: float = 6.0
    outages_per_year: float = 1.0
    voll_critical_per_kwh: float = 100.0
    voll_other_per_kwh: float = 10.0

    def charge(self, fuelled: bool, start_percent: float | None = None) -> Charge:
        """The rules for a battery that starts at this state of charge, or for a generator's tank."""
        start = self.soc_start_percent if start_percent is None else start_percent
        battery = Charge(start, self.soc_min_percent, self.soc_max_percent, self.efficiency_percent / 100)
        return Charge(100.0, 0.0, 100.0, 1.0) if fuelled else battery

    @property
    def prices(self) -> Costs:
        """In thousands of the currency."""
        return Costs(self.price_per_site / 1000, self.price_per_kva, self.price_per_kwh, self.price_per_ssw / 1000)

    @property
    def annuity(self) -> float:
        """The yearly share of an investment."""
        rate = self.discount_percent / 100
        return rate / (1 - (1 + rate) ** -self.lifetime_years) if rate else 1 / self.lifetime_years

    @property
    def costs(self) -> Costs:
        """In the objective's units. With `money` those are thousands a year."""
        plain = Costs(self.cost_per_bess, self.cost_per_mva, self.cost_per_mwh, self.cost_per_ssw)
        return Costs(*(self.annuity * price for price in self.prices)) if self.money else plain

    def weight(self, critical: bool, own_per_kwh: float = math.nan) -> float:
        """What a restored MWh is worth in the objective. A load's own value of lost load counts with `money`."""
        if not self.money:
            return self.weight_critical if critical else self.weight_other
        usual = self.voll_critical_per_kwh if critical else self.voll_other_per_kwh
        return self.outages_per_year * (usual if math.isnan(own_per_kwh) else own_per_kwh)


def clean(name: str, value: object) -> Any:
    """Validate one setting, and return it as a plain value that JSON keeps."""
    known = [field.name for field in fields(Settings)]
    if name not in known:
        close = difflib.get_close_matches(name, known, n=3)
        hint = f"Did you mean {' or '.join(close)}?" if close else f"The settings are {', '.join(sorted(known))}."
        raise BlackstartError(f"There is no setting {name!r}. {hint}")
    if value is None:
        return None
    if name in ("pv_curtailable", "require_grid_tie", "dead_bus_closing", "money"):
        return flag(name, value)
    if name == "n_steps":
        return whole(name, value, most=MAX_STEPS)
    if name == "cold_load_surge":
        return _surge_curve(value)
    most = 100 if name.endswith("_percent") else 1 if name.startswith("risk_") else math.inf
    return number(name, value, most=most, above=name in _POSITIVE)


def _surge_curve(value: Any) -> list[list[float]]:
    try:
        pairs = [(until, extra) for until, extra in value]
    except (TypeError, ValueError):
        raise BlackstartError(
            "cold_load_surge must list (until minute, extra share) pairs, such as [(15, 0.8), (30, 0.4)]."
        ) from None
    curve: list[list[float]] = []
    for until, extra in pairs:
        minute = number("Each minute of cold_load_surge", until, least=curve[-1][0] if curve else 0, above=True)
        curve.append([minute, number("Each share of cold_load_surge", extra)])
    return curve


def refuse_contradictions(values: Mapping[str, Any]) -> None:
    """Raise an error if a lower limit among `values` lies above its upper limit."""
    for low, high in _ORDERED:
        if values.get(low) is not None and values.get(high) is not None and values[low] > values[high]:
            raise BlackstartError(
                f"{low} ({values[low]:g}) is above {high} ({values[high]:g}). Change one of them with configure()."
            )


def in_force(record: Mapping[str, Any], load_mw: float, f_hz: float) -> Settings:
    """The settings to judge a stored plan by: those of its solve, unless the user has changed some since."""
    unchanged = record["solved"]["configured"] == record["settings"]
    used = record["solved"]["settings"]
    return resolve(
        used if unchanged else {"dead_bus_closing": used["dead_bus_closing"], **record["settings"]}, load_mw, f_hz
    )


def resolve(chosen: Mapping[str, Any], load_mw: float, f_hz: float) -> Settings:
    """Complete the user's settings with the defaults for a feeder of this load and frequency."""
    values = {name: clean(name, value) for name, value in chosen.items() if value is not None}
    scaled = {name: value * load_mw / _REFERENCE_LOAD_MW for name, value in _PER_REFERENCE_LOAD.items()}
    if values.setdefault("money", not _MONEY.isdisjoint(values)):
        scaled |= {name: value * load_mw for name, value in _WIDE_BUDGETS.items()}
    else:
        values.pop("budget_money", None)
    for unit in ("mva", "mwh"):
        least, most, budget = f"bess_min_{unit}", f"bess_max_{unit}", f"budget_{unit}"
        # A default gives way to what the user chose.
        scaled[budget] = values.get(budget, max(scaled[budget], values.get(least, 0)))
        scaled[least] = values.get(least, min(scaled[least], values.get(most, scaled[budget]) or scaled[least]))
        scaled[least] = values.get(least, min(scaled[least], scaled[budget] or scaled[least]))
        scaled[most] = max(scaled[budget], scaled[least])
    values = scaled | {name: value * f_hz / 60 for name, value in _AT_60_HZ.items()} | values
    if "cold_load_surge" in values:
        values["cold_load_surge"] = tuple(tuple(pair) for pair in values["cold_load_surge"])
    settings = Settings(**values)
    refuse_contradictions(vars(settings))
    if not settings.f_min_hz < f_hz < settings.f_max_hz:
        raise BlackstartError(
            f"net.f_hz is {f_hz:g}, not between f_min_hz and f_max_hz "
            f"({settings.f_min_hz:g} and {settings.f_max_hz:g}). "
            "Correct net.f_hz, or change the limits with configure()."
        )
    return settings
