"""What each amount of money buys."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.api import allocate
from pp_blackstart.compare.series import completed, frozen_copy
from pp_blackstart.inputs.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.output.business.business_case import BusinessCase
from pp_blackstart.output.summary.plan import Plan
from pp_blackstart.prepare.feasibility import TooDear
from pp_blackstart.prepare.notes import said_once
from pp_blackstart.search.explain.missed_deadline import DeadlineMissed
from pp_blackstart.study.solution.gaps import relative_gap
from pp_blackstart.study.solution.unserved import beyond_horizon_mwh
from pp_blackstart.study.study import Study
from pp_blackstart.support.arguments import checked_flag, checked_number
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.support.progress import progress_bar
from pp_blackstart.tables.create import configure

# On the curve, outages count as this much more frequent, so that each budget is spent if that restores anything.
_EAGERNESS = 1000
_CURVE_COLUMNS = [
    "budget", "investment", "n_batteries", "sn_mva", "max_e_mwh", "unserved_mwh", "unserved_critical_mwh",
    "yearly_total", "gap", "status",
]  # fmt: skip


def investment_curve(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    budgets: Iterable[float],
    *,
    time_limit_s: float = 120,
    gap: float = 0.01,
    benefit_gap: float = 0.05,
    start: pp.pandapowerNet | None = None,
    ac_safe: bool = True,
    foresight: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """For each money budget, the plan that leaves least unserved, by the value of lost load. The net is not changed.

    A budget is spent even where that does not pay; `yearly_total` shows where it does. The keywords are those of
    `allocate`, and hold for each solve. Each starts from the best plan so far, and the first from `start`.

    Returns:
        `budget`, `investment`, `n_batteries`, `sn_mva`, `max_e_mwh`, the expected `unserved_mwh` and
        `unserved_critical_mwh` of an outage within the plan's horizon, `yearly_total` (the `total_cost` of its business
        case), and the solve's `gap` and `status`. A smaller budget's plan stands in if the search finds no better one.
        A budget that misses `critical_within_min` or a required site has NaN, and the reason as its status.

    Example:
        >>> plot_investment_curve(investment_curve(net, scenarios, [0, 1e6, 2e6, 3e6]))
    """
    if not isinstance(budgets, Iterable) or not (
        amounts := sorted({checked_number("Each budget", own) for own in budgets})
    ):
        raise BlackstartError("budgets must list amounts of money, such as [0, 1e6, 2e6].")
    options: dict[str, Any] = {"time_limit_s": time_limit_s, "gap": gap, "ac_safe": ac_safe, "foresight": foresight}
    options |= {"benefit_gap": benefit_gap, "workers": workers, "executor": executor, "progress": False}
    rows: list[dict[str, Any]] = []
    with said_once():
        priced, listed = copy.deepcopy(net), as_scenarios(scenarios)
        configure(priced, money=True, budget_money=None)
        draft, study = frozen_copy(priced, listed)
        best = np.inf
        point: dict[str, Any] = {}
        for budget in progress_bar(amounts, "Budgets", wanted=checked_flag("progress", progress)):
            try:
                plan, trial = _spending(draft, study, budget, start=start, **options)
            except (DeadlineMissed, TooDear) as error:
                rows.append({"budget": budget, "status": str(error)} | point)
                continue
            if plan.objective <= best:
                best, point, start = plan.objective, _point(plan, BusinessCase(trial, study)), trial
            rows.append({"budget": budget, "gap": relative_gap(best, plan.bound)} | point)
    return pd.DataFrame(rows, columns=_CURVE_COLUMNS)


def _spending(draft: pp.pandapowerNet, study: Study, budget: float, **options: Any) -> tuple[Plan, pp.pandapowerNet]:
    trial = copy.deepcopy(draft)
    configure(trial, budget_money=budget, outages_per_year=_EAGERNESS * study.settings.outages_per_year)
    try:
        return completed(allocate(trial, study.scenarios, **options)), trial
    except TooDear:
        if study.market.required_segments:
            raise
    # What cannot pay for any entry of the catalogue buys no battery, but may buy a switch for one that is there.
    if study.existing.batteries:
        trial.segment["candidate"] = False
    configure(trial, budget_money=budget * bool(study.existing.batteries), bess_catalogue=None)
    return completed(allocate(trial, study.scenarios, **options)), trial


def _point(plan: Plan, case: BusinessCase) -> dict[str, Any]:
    """The `case` has the user's own number of outages a year."""
    new, unserved = plan.batteries[plan.batteries.planned], case.per_outage["with"].filter(like="unserved_")
    beyond_mwh = sum(x.probability * beyond_horizon_mwh(case.study, x) for x in case.study.scenarios)
    is_critical = [load.critical for load in case.study.feeder.loads]
    return {
        "investment": plan.investment,
        "n_batteries": len(new),
        **new[["sn_mva", "max_e_mwh"]].sum(),
        "unserved_mwh": unserved.sum() - np.sum(beyond_mwh),
        "unserved_critical_mwh": unserved.unserved_critical_mwh - np.dot(beyond_mwh, is_critical),
        "yearly_total": case.table.at["total_cost", "with"],
        "status": plan.status,
    }
