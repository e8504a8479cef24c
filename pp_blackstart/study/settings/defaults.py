"""Complete the user's settings with the defaults that depend on the net."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from pp_blackstart.study.settings.ranges import checked_setting, refuse_contradictions
from pp_blackstart.study.settings.settings import Settings
from pp_blackstart.support.errors import BlackstartError

# These have no source, so a plan says when it rests on them.
PLACEHOLDERS = (
    "price_per_ssw",
    "price_per_switch",
    "upkeep_percent",
    "lifetime_years",
    "discount_percent",
    "outages_per_year",
    "voll_critical_per_kwh",
    "voll_other_per_kwh",
)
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
_MONEY = {
    "budget_money", "price_per_site", "price_per_kva", "price_per_kwh", "fuel_price_per_kwh", "income_per_kva_year",
    "income_per_kwh_year", *PLACEHOLDERS,
}  # fmt: skip
# With money, prices limit what is bought. The budgets for size are then wide, in MVA and MWh for each MW of load.
_WIDE_BUDGETS = {"budget_mva": 3.0, "budget_mwh": 12.0}


class Site(Protocol):
    """What the net says of a place for a battery. A limit may be NaN."""

    @property
    def required(self) -> bool: ...
    @property
    def bess_max_mva(self) -> float: ...
    @property
    def bess_max_mwh(self) -> float: ...


def resolve_settings(chosen: Mapping[str, Any], load_mw: float, f_hz: float, sites: Sequence[Site] = ()) -> Settings:
    """Complete the user's settings with the defaults for a feeder of this load and frequency, and with these sites."""
    values = {name: checked_setting(name, value) for name, value in chosen.items() if value is not None}
    scaled = {name: value * load_mw / _REFERENCE_LOAD_MW for name, value in _PER_REFERENCE_LOAD.items()}
    catalogue = values.get("bess_catalogue", [])
    is_priced = any(len(entry) > 2 for entry in catalogue)
    if values.setdefault("money", is_priced or not _MONEY.isdisjoint(values)):
        scaled |= {name: value * load_mw for name, value in _WIDE_BUDGETS.items()}
    else:
        values.pop("budget_money", None)
    if is_priced:
        # Its default is a part of a battery's default price.
        values.setdefault("price_per_site", 0.0)
    for k, unit in enumerate(("mva", "mwh")):
        least, most, budget = f"bess_min_{unit}", f"bess_max_{unit}", f"budget_{unit}"
        # A default gives way to what the user chose.
        sizes, count = [entry[k] for entry in catalogue], max(1, sum(site.required for site in sites))
        scaled[least] = min([scaled[least], *sizes, *(own for site in sites if (own := getattr(site, most)) > 0)])
        largest = max([values.get(least, scaled[least]), *sizes])
        scaled[budget] = values.get(budget, max(scaled[budget], count * largest))
        scaled[least] = values.get(least, min(scaled[least], values.get(most, scaled[budget]) or scaled[least]))
        scaled[least] = values.get(least, min(scaled[least], scaled[budget] or scaled[least]))
        scaled[most] = max(scaled[budget], scaled[least])
    values = scaled | {name: value * f_hz / 60 for name, value in _AT_60_HZ.items()} | values
    values |= {name: tuple(map(tuple, own)) for name, own in values.items() if isinstance(own, list)}
    settings = Settings(**values)
    refuse_contradictions(vars(settings))
    if not settings.f_min_hz < f_hz < settings.f_max_hz:
        raise BlackstartError(
            f"net.f_hz is {f_hz:g}, not between f_min_hz and f_max_hz "
            f"({settings.f_min_hz:g} and {settings.f_max_hz:g}). "
            "Correct net.f_hz, or change the limits with configure()."
        )
    return settings


def settings_in_force(record: Mapping[str, Any], load_mw: float, f_hz: float, sites: Sequence[Site]) -> Settings:
    """The settings to judge a stored plan by: those of its solve, unless the user has changed some since.

    Its rules, and which loads have a switch, stay as they were.
    """
    unchanged = record["solved"]["configured"] == record["settings"]
    used = record["solved"]["settings"]
    kept = {name: used.get(name) for name in ("rules", "loads_switchable")}
    changed = {"dead_bus_closing": used["dead_bus_closing"], **record["settings"], **kept}
    return resolve_settings(used if unchanged else changed, load_mw, f_hz, sites)
