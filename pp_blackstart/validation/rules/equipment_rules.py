"""Rules on what was bought, and what the equipment costs."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pp_blackstart.inputs.net import columns
from pp_blackstart.study.feeder import Battery
from pp_blackstart.validation.rules.context import Audit


def _at_site(audit: Audit, battery: Battery, name: str) -> float:
    own = getattr(audit.feeder.segments[audit.feeder.buses[battery.bus].segment].site_data, name)
    return float(getattr(audit.settings, name) if math.isnan(own) else own)


def _entries(audit: Audit, battery: Battery) -> list[tuple[float, ...]]:
    sizes = (battery.sn_mva, battery.max_e_mwh)
    return [own for own in audit.settings.bess_catalogue or () if np.allclose(own[:2], sizes, rtol=1e-8, atol=0)]


def _price(audit: Audit, battery: Battery) -> float:
    s, listed = audit.settings, [own[2] for own in _entries(audit, battery) if len(own) == 3]
    by_size = 1000 * (s.price_per_kva * battery.sn_mva + s.price_per_kwh * battery.max_e_mwh)
    return _at_site(audit, battery, "price_per_site") + (listed[0] if listed else by_size)


def _planned(audit: Audit) -> tuple[list[int], list[int]]:
    """The positions of the new batteries, and of the links with a new smart switch."""
    net, planned = audit.net, columns.flags(audit.net.bess_gfm, "bess_gfm", "planned", False)
    new = [k for k, own in enumerate(audit.design.batteries) if not own.fuelled and planned[own.index]]
    switches = set(net.ssw.switch[columns.flags(net.ssw, "ssw", "planned", False)])
    return new, [e for e in audit.design.smart if audit.feeder.links[e].switch in switches]


def _n_proposed(audit: Audit, sources: Iterable[int], smart: Iterable[int]) -> int:
    segments = [*map(audit.home, sources), *(m for e in smart for m in audit.feeder.links[e].segments)]
    return len(audit.feeder.proposed_switches(segments))


def equipment_cost(audit: Audit, solved: Mapping[str, Any]) -> float:
    """In the objective's units."""
    s, design = audit.settings, audit.design
    batteries = [own for own in design.batteries if not own.fuelled]
    mva, mwh = sum(own.sn_mva for own in batteries), sum(own.max_e_mwh for own in batteries)
    if not s.money:
        sizes = s.cost_per_mva * mva + s.cost_per_mwh * mwh
        return s.cost_per_bess * len(batteries) + sizes + s.cost_per_ssw * len(design.smart)
    sources, smart = (list(range(len(design.batteries))), list(design.smart)) if solved["restored"] else _planned(audit)
    if solved["counted_until_min"] is not None:
        # From format 5 on, the user's own sources pay for the proposed switches that their islands use.
        sources = list(range(len(design.batteries)))
    price = (
        sum(_price(audit, own) for own in batteries)
        + s.price_per_ssw * len(design.smart)
        + s.price_per_switch * _n_proposed(audit, sources, smart)
    )
    return (
        (s.annuity + s.upkeep_percent / 100) * price / 1000 - s.income_per_kva_year * mva - s.income_per_kwh_year * mwh
    )


def check_equipment(audit: Audit, bought: bool) -> None:
    for k, battery in ((k, own) for k, own in enumerate(audit.design.batteries) if not own.fuelled):
        bus, segment = audit.feeder.buses[battery.bus], audit.feeder.segments[audit.home(k)]
        listed = audit.net.res_bess_gfm.reindex([battery.index]).iloc[0][["bus", "segment", "sn_mva", "max_e_mwh"]]
        if not (
            abs(listed - [bus.index, segment.index, battery.sn_mva, battery.max_e_mwh]) <= audit.tolerance_mw
        ).all():
            audit.report("tables", "net.res_bess_gfm does not show this battery as it is", element=audit.battery(k))
    if not bought:
        return
    new, smart = _planned(audit)
    n_new = len(smart)
    for k in new:
        _check_battery(audit, k)
    _check_budgets(audit, new, smart)
    homes, n_smart = [audit.home(k) for k in range(len(audit.design.batteries))], len(audit.design.smart)
    if not n_new <= (n_homes := len(set(homes))) <= n_smart:
        audit.report(
            "smart_switch_count", f"{n_homes} segments with a source have {n_smart} smart switches, {n_new} of them new"
        )
    equipped = {m for m, own in zip(homes, audit.design.batteries, strict=True) if not own.fuelled}
    for m, segment in enumerate(audit.feeder.segments):
        if segment.site_data.required and m not in equipped:
            audit.report("required", "It has no battery", element=audit.segment(m))


def _check_battery(audit: Audit, k: int) -> None:
    battery, s, element = audit.design.batteries[k], audit.settings, audit.battery(k)
    if battery.bus not in audit.feeder.segments[audit.home(k)].sites:
        audit.report(
            "site", f"Bus {audit.feeder.buses[battery.bus].index} is no candidate for a battery", element=element
        )
    for size, least, most, unit in (
        (battery.sn_mva, s.bess_min_mva, _at_site(audit, battery, "bess_max_mva"), "MVA"),
        (battery.max_e_mwh, s.bess_min_mwh, _at_site(audit, battery, "bess_max_mwh"), "MWh"),
    ):
        if not least - audit.tolerance_mw <= size <= most + audit.tolerance_mw:
            audit.report("size_limit", f"{size:g} {unit} is outside {least:g} to {most:g}", element=element)
    if s.bess_catalogue and not _entries(audit, battery):
        sizes = f"{battery.sn_mva:g} MVA with {battery.max_e_mwh:g} MWh"
        audit.report("catalogue", f"{sizes} is no entry of bess_catalogue", element=element)


def _check_budgets(audit: Audit, positions: list[int], smart: list[int]) -> None:
    s, new = audit.settings, [audit.design.batteries[k] for k in positions]
    for total, budget, unit in (
        (sum(battery.sn_mva for battery in new), s.budget_mva, "MVA"),
        (sum(battery.max_e_mwh for battery in new), s.budget_mwh, "MWh"),
    ):
        if total > budget + audit.tolerance_mw:
            audit.report("budget", f"New batteries total {total:g} {unit}, above the budget of {budget:g}")
    price = sum(_price(audit, battery) for battery in new) + s.price_per_ssw * len(smart)
    price += s.price_per_switch * _n_proposed(audit, positions, smart)
    if s.budget_money is not None and price > s.budget_money * (1 + 1e-6) + 1:
        audit.report("budget", f"What is new costs {price:,.0f}, above the budget of {s.budget_money:,.0f}")
