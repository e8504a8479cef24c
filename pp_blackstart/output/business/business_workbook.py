"""The business case as rows for a page, and as a workbook."""

import math
from typing import NamedTuple

import pandapower as pp
import pandas as pd

from pp_blackstart.output.business.business_case import ROWS, BusinessCase, case_of
from pp_blackstart.output.business.decision import format_figure
from pp_blackstart.output.scenario_view import device_name, source_name
from pp_blackstart.output.summary.plan import Plan, read_plan
from pp_blackstart.support.safe_files import PathLike, as_path, write_table
from pp_blackstart.tables.stored import StoredPlan

_MOST_ROWS = 200_000
_SUMS = ("outage_cost", "equipment_cost", "total_cost")
# A page leaves out these rows where they are zero, and the last where it is all of its sum.
_PARTS = ("unserved_critical_mwh", "fuel_cost", "income", "lost_load_cost")
_INPUTS = (
    "currency", "outages_per_year", "voll_critical_per_kwh", "voll_other_per_kwh", "price_per_site", "price_per_kva",
    "price_per_kwh", "price_per_ssw", "price_per_switch", "upkeep_percent", "income_per_kva_year",
    "income_per_kwh_year", "lifetime_years", "discount_percent", "fuel_price_per_kwh", "budget_money",
)  # fmt: skip


class Row(NamedTuple):
    label: str
    without: str
    planned: str
    unit: str
    is_sum: bool


def page_rows(case: BusinessCase) -> list[Row]:
    table, rows = case.table, []
    for name, values in table.dropna(how="all").iterrows():
        if name not in _PARTS or table.loc["fuel_cost" if name == _PARTS[-1] else name].any():
            label, unit = ROWS[name]
            shown = (-values if name == "income" else values).round(0 if "{}" in unit else 6)
            cells = ["" if math.isnan(own) else "never" if math.isinf(own) else format_figure(own) for own in shown]
            rows.append(Row(label, cells[0], cells[1], unit.format(case.study.settings.currency), name in _SUMS))
    return rows


def equipment(plan: StoredPlan, summary: Plan, case: BusinessCase) -> pd.DataFrame:
    """What the case pays for, and then what else the plan uses, which has no price. `status` says whose it is."""
    feeder, batteries, switches = plan.study.feeder, summary.batteries, summary.smart_switches
    own = [
        ("battery", f"bus {b.bus}, segment {b.segment}", b.sn_mva, b.max_e_mwh)
        for b in batteries.itertuples()
        if not b.planned
    ]
    own += [("generator", source_name(plan, b), b.sn_mva, b.max_e_mwh) for b in plan.design.batteries if b.fuelled]
    for store in feeder.stores:
        place = f"{device_name(plan, 'storage', store.injection.index)} at {feeder.buses[store.injection.bus].name}"
        own.append(("grid-following storage", place, store.max_mw, store.max_e_mwh))
    own += [("smart switch", f"{s.name} (switch {s.switch})", 0, 0) for s in switches.itertuples() if not s.planned]
    rows = []
    for *piece, price in case.equipment.fillna(0).itertuples(index=False):
        # The case of `restore` prices the user's own equipment as if it were new.
        if is_own := case.restored and tuple(piece) in own:
            own.remove(tuple(piece))
        rows.append((*piece, price, "your own" if is_own else "new"))
    rows += [(*piece, math.nan, "your own") for piece in own]
    found = pd.DataFrame(rows, columns=[*case.equipment, "status"])
    return found.replace({"sn_mva": 0, "max_e_mwh": 0}, math.nan).assign(kind=[row[0].capitalize() for row in rows])


def write_business_case(net: pp.pandapowerNet, path: PathLike) -> None:
    """Write a workbook with the decision, the case, the equipment, each load's gain and the inputs, or the case as CSV.

    Example:
        >>> write_business_case(net, "case.xlsx")
    """
    as_path(path, ".csv", ".xlsx")
    case, plan = case_of(net), read_plan(net)
    s, chosen, placeholders = case.study.settings, net.blackstart["settings"], case.table.attrs["placeholders"]
    table = case.table.round(6).astype(object).mask(case.table == math.inf, "never").rename_axis("figure").reset_index()
    table["unit"] = [ROWS[name][1].format(s.currency) for name in case.table.index]
    table["meaning"] = [ROWS[name][0] for name in case.table.index]
    inputs = [
        (name, getattr(s, name), "chosen" if name in chosen else "placeholder" if name in placeholders else "default")
        for name in _INPUTS
    ]
    sheets = {
        "decision": pd.DataFrame({"decision": plan.decision}),
        "case": table,
        "equipment": case.equipment.round(6),
        "loads in the mean outage": case.loads.dropna(axis=1, how="all").round(6),
        "loads by scenario": case.net.res_bs_load.dropna(axis=1, how="all").round(6),
        "inputs": pd.DataFrame(inputs, columns=["setting", "value", "origin"]),
        "notes": pd.DataFrame({"note": plan.notes}),
    }
    if len(case.net.res_bs_load) > _MOST_ROWS:
        sheets["loads by scenario"] = pd.DataFrame({"note": ["There are too many rows. See net.res_bs_load."]})
    write_table(path, table, sheets)
