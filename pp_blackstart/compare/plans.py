"""Solved nets side by side."""

import json
import logging
import math

import pandapower as pp
import pandas as pd

from pp_blackstart.output.business.business_case import BusinessCase
from pp_blackstart.output.summary.plan import summarize_plan
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.tables.fingerprint import changed_fingerprint_keys, fingerprint
from pp_blackstart.tables.stored import StoredPlan

logger = logging.getLogger(__name__)

_EQUIPMENT = ("storage", "bess_gfm", "ssw")
# If one of these differs, the objectives measure different things.
_MEASURES = ("money", "rules", "n_steps", "step_min", "risk_weight", "weight_critical", "weight_other")


def figures_of(plan: StoredPlan) -> dict[str, float]:
    """Of all its batteries and smart switches, of its business case if it has one, and of its search."""
    summary = summarize_plan(plan.net, plan.study)
    found = {"n_batteries": len(summary.batteries), **summary.batteries[["sn_mva", "max_e_mwh"]].sum()}
    found["n_smart_switches"] = len(summary.smart_switches)
    if summary.decision:
        table = BusinessCase(plan.net, plan.study).table
        found |= dict(table["with"]) | {"saving": table.at["total_cost", "without"] - table.at["total_cost", "with"]}
    return found | {name: getattr(summary, name) for name in ("objective", "benefit", "benefit_gap")}


def compare_plans(first: pp.pandapowerNet, second: pp.pandapowerNet) -> pd.DataFrame:
    """Two solved nets in the columns `first` and `second`, with their `difference`, which is second less first.

    The rows are the equipment in all, the column `with` of the business case, the yearly `saving`, the objective and
    the benefit, and then each bus's batteries and each smart switch. `attrs["differs"]` lists the inputs that differ.

    Example:
        >>> compare_plans(net, pandapower.from_json("last_year.json"))
    """
    plans = {}
    for name, net in (("first", first), ("second", second)):
        try:
            plans[name] = StoredPlan(net)
        except BlackstartError as error:
            raise BlackstartError(f"The {name} net cannot be compared. {error}") from None
    one, other = (vars(plan.study.settings) for plan in plans.values())
    if one["currency"] != other["currency"]:
        raise BlackstartError(f"The nets are in {one['currency']} and {other['currency']}. Give both one currency.")
    differs = _differences(*plans.values())
    if unlike := [name for name in differs if name in (*_MEASURES, "scenarios", "loads")]:
        logger.warning("The plans differ in %s, so their figures do not measure the same.", listing(unlike))
    figures = {name: figures_of(plan) for name, plan in plans.items()}
    totals = pd.DataFrame(figures, max((list(own) for own in figures.values()), key=len), dtype=float)
    pieces = pd.DataFrame({name: _pieces(plan) for name, plan in plans.items()}).fillna(0.0).sort_index()
    table = pd.concat([totals, pieces])
    table["difference"] = table.second - table["first"]
    table.attrs = {"currency": one["currency"], "differs": differs}
    return table


def _pieces(plan: StoredPlan) -> pd.Series:
    summary = summarize_plan(plan.net, plan.study)
    sizes = summary.batteries.groupby("bus")[["sn_mva", "max_e_mwh"]].sum().stack()
    found = {f"bus {bus}: {name}": value for (bus, name), value in sizes.items()}
    found |= {f"smart switch {name}": count for name, count in summary.smart_switches.name.value_counts().items()}
    return pd.Series(found, dtype=float)


def _differences(first: StoredPlan, second: StoredPlan) -> list[str]:
    """Of the inputs as they are now. The equipment has its own rows."""
    one, other = (json.loads(json.dumps(vars(plan.study.settings))) for plan in (first, second))
    found = [name for name in one if not _is_same(one[name], other[name])]
    found += ["scenarios"] * (not _is_same(first.record["scenarios"], second.record["scenarios"]))
    loads = ([[x.table, x.index, x.mw, x.critical] for x in plan.study.feeder.loads] for plan in (first, second))
    keys = changed_fingerprint_keys(second.net, {"solved": {"fingerprint": fingerprint(first.net)}})
    tables = dict.fromkeys(key.partition(".")[0] for key in keys)
    return found + ["loads"] * (not _is_same(*loads)) + [f"net.{own}" for own in tables if own not in _EQUIPMENT]


def _is_same(one: object, other: object) -> bool:
    """But for the rounding of a saved file."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-9, abs_tol=1e-12)
    if isinstance(one, dict) and isinstance(other, dict):
        return _is_same(list(map(list, sorted(one.items()))), list(map(list, sorted(other.items()))))
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    return one == other
