"""Studies that take several solves: what planning for uncertainty is worth, and what money buys."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.api import allocate, restore
from pp_blackstart.deadline import DeadlineMissed
from pp_blackstart.errors import BlackstartError
from pp_blackstart.plan import Plan
from pp_blackstart.prepare import prepare_study, said_once
from pp_blackstart.progress import progress_bar
from pp_blackstart.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.scenarios.scenario import Scenario
from pp_blackstart.solve.incumbent import relative_gap
from pp_blackstart.solve.master import averaged
from pp_blackstart.study import Study
from pp_blackstart.tables.create import configure
from pp_blackstart.tables.draft import working_copy
from pp_blackstart.tables.stored import StoredPlan
from pp_blackstart.values import flag, number

# On the curve, outages count as this much more frequent, so that each budget is spent if that restores anything.
_EAGERNESS = 1000
_CURVE_COLUMNS = [
    "budget", "investment", "n_batteries", "sn_mva", "max_e_mwh", "unserved_mwh", "unserved_critical_mwh",
    "yearly_total", "gap", "status",
]  # fmt: skip


class Estimate(NamedTuple):
    """A figure as found, and the least and the most that the solves' bounds allow."""

    value: float
    least: float
    most: float

    def __str__(self) -> str:
        verdict = ", so it may be solver noise" if self.least <= 1e-9 < self.most else ""
        return f"{self.value:.3f} (proven: {self.least:.3f} to {self.most:.3f}{verdict})"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare_designs` returns. Lower objectives are better. They are lossless unless `ac_safe` was set.

    Attributes:
        designs: For the "stochastic" design, that for the "mean" scenario, and each scenario's own: `design_for`,
            `kind`, `buses`, `sn_mva`, `max_e_mwh`, the `own_objective` and `own_gap` of the problem that it was made
            for, and the `objective` and `gap` over all scenarios.
        restored: `critical_mwh` and `other_mwh` of each design in each scenario.
        value_of_stochastic_solution: How much worse the mean scenario's design does than the stochastic one.
        value_of_perfect_information: How much better it would be to know the scenario before buying.
    """

    designs: pd.DataFrame
    restored: pd.DataFrame
    value_of_stochastic_solution: Estimate
    value_of_perfect_information: Estimate

    def __repr__(self) -> str:
        shown = self.designs.drop(columns="kind").to_string(
            index=False, float_format="{:.3f}".format, formatters=dict.fromkeys(("own_gap", "gap"), "{:.2%}".format)
        )
        return (
            f"{shown}\n\nValue of the stochastic solution: {self.value_of_stochastic_solution}\n"
            f"Value of perfect information: {self.value_of_perfect_information}"
        )


def _fixed(net: pp.pandapowerNet, scenarios: ScenarioSource) -> tuple[pp.pandapowerNet, Study]:
    """A copy whose segments and horizon are the same for any scenarios."""
    draft = working_copy(net, buying=True)
    study = prepare_study(draft, scenarios, buying=True)[0]
    draft.blackstart["automatic_segments"] = False
    configure(draft, n_steps=study.n_steps)
    return draft, study


def _mean_scenario(study: Study) -> Scenario:
    """It has the mean profiles, outage and starting charge, and the damage that all scenarios share."""
    scenarios, usual = study.scenarios, study.settings.soc_start_percent
    values = [(s.outage_min, usual if s.soc_start_percent is None else s.soc_start_percent) for s in scenarios]
    mean = np.average(values, axis=0, weights=[s.probability for s in scenarios])
    minutes, charge = mean.clip(np.min(values, axis=0), np.max(values, axis=0)).tolist()
    damage = {k: own for k, own in scenarios[0].damage.items() if all((k, own) in s.damage.items() for s in scenarios)}
    profiles = averaged(study, 1).scenarios[0]
    return replace(profiles, name="mean", outage_min=minutes, damage=damage, soc_start_percent=charge)


def compare_designs(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    *,
    time_limit_s: float = 120,
    gap: float = 0.01,
    ac_safe: bool = False,
    foresight: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Comparison:
    """Compare the stochastic design with each scenario's own best one and the mean scenario's, over all scenarios.

    That takes two solves for each scenario and three more, each with these keywords of `allocate`. The net is not
    changed. With `ac_safe`, the reserves for AC widen the proven ranges.

    Example:
        >>> print(compare_designs(networks.village(), networks.village_scenarios()))
    """
    options: dict[str, Any] = {"time_limit_s": time_limit_s, "gap": gap, "ac_safe": ac_safe, "foresight": foresight}
    options |= {"workers": workers, "executor": executor, "progress": False}
    with said_once():
        draft, study = _fixed(net, scenarios)
        if study.settings.risk_weight or study.settings.critical_within_min is not None:
            raise BlackstartError("This comparison is of expectations. Unset risk_weight and critical_within_min.")
        everything = study.scenarios
        mean = _mean_scenario(study)
        cases: list[tuple[str, str, Iterable[Scenario]]] = [("stochastic", "stochastic", everything)]
        cases += [
            ("mean" if s is mean else "scenario", s.name, [replace(s, probability=1)]) for s in (mean, *everything)
        ]
        plans: list[tuple[Plan, Plan]] = []
        for kind, _, own in progress_bar(cases, "Designs", wanted=flag("progress", progress)):
            trial = copy.deepcopy(draft)
            made = _completed(allocate(trial, own, **options))
            plans.append((made, made if kind == "stochastic" else _completed(restore(trial, everything, **options))))
    rows = [
        {"design_for": name, "kind": kind, "buses": ", ".join(made.batteries.bus)}
        | dict(made.batteries[["sn_mva", "max_e_mwh"]].sum())
        | {"own_objective": made.objective, "own_gap": made.gap, "objective": tried.objective, "gap": tried.gap}
        for (kind, name, _), (made, tried) in zip(cases, plans, strict=True)
    ]
    restored = [
        tried.scenarios[["scenario", "critical_mwh", "other_mwh"]].assign(design_for=name, kind=kind)
        for (kind, name, _), (_, tried) in zip(cases, plans, strict=True)
    ]
    # Any design that does better over all scenarios is the best stochastic one known.
    best, bound, for_mean = min(tried.objective for _, tried in plans), plans[0][0].bound, plans[1][1]
    informed, informed_bound = (
        sum(s.probability * getattr(made, name) for s, (made, _) in zip(everything, plans[2:], strict=True))
        for name in ("objective", "bound")
    )
    return Comparison(
        pd.DataFrame(rows),
        pd.concat(restored, ignore_index=True),
        Estimate(for_mean.objective - best, max(0.0, for_mean.bound - best), for_mean.objective - bound),
        Estimate(max(0.0, best - informed), max(0.0, bound - informed), best - informed_bound),
    )


def _completed(plan: Plan) -> Plan:
    """Ctrl-C ends the whole study, and not just one of its solves."""
    if plan.status == "interrupted":
        raise KeyboardInterrupt
    return plan


def investment_curve(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    budgets: Iterable[float],
    *,
    time_limit_s: float = 120,
    gap: float = 0.01,
    ac_safe: bool = True,
    foresight: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """For each money budget, the plan that leaves least unserved, by the value of lost load. The net is not changed.

    A budget is spent even where that does not pay; `yearly_total` shows where it does. The keywords are those of
    `allocate`, and hold for each solve.

    Returns:
        `budget`, `investment`, `n_batteries`, `sn_mva`, `max_e_mwh`, the expected `unserved_mwh` and
        `unserved_critical_mwh` of an outage, `yearly_total` (the investment's annuity plus the value of lost load), and
        the solve's `gap` and `status`. A smaller budget's plan stands in if the search finds no better one.
        A budget that misses `critical_within_min` has NaN, and the reason as its status.

    Example:
        >>> plot_investment_curve(investment_curve(net, scenarios, [0, 1e6, 2e6, 3e6]))
    """
    if not isinstance(budgets, Iterable) or not (amounts := sorted({number("Each budget", own) for own in budgets})):
        raise BlackstartError("budgets must list amounts of money, such as [0, 1e6, 2e6].")
    options: dict[str, Any] = {"time_limit_s": time_limit_s, "gap": gap, "ac_safe": ac_safe, "foresight": foresight}
    options |= {"workers": workers, "executor": executor, "progress": False}
    rows: list[dict[str, Any]] = []
    with said_once():
        priced, listed = copy.deepcopy(net), as_scenarios(scenarios)
        configure(priced, money=True, budget_money=None)
        draft, study = _fixed(priced, listed)
        best = np.inf
        point: dict[str, Any] = {}
        for budget in progress_bar(amounts, "Budgets", wanted=flag("progress", progress)):
            configure(draft, budget_money=budget, outages_per_year=_EAGERNESS * study.settings.outages_per_year)
            try:
                plan = _completed(allocate(draft, listed, **options))
            except DeadlineMissed as missed:
                rows.append({"budget": budget, "status": str(missed)} | point)
                continue
            if plan.objective <= best:
                best, point = plan.objective, _point(study, plan, StoredPlan(draft))
            rows.append({"budget": budget, "gap": relative_gap(best, plan.bound)} | point)
    return pd.DataFrame(rows, columns=_CURVE_COLUMNS)


def _point(study: Study, plan: Plan, stored: StoredPlan) -> dict[str, Any]:
    """`study` has the user's own number of outages a year."""
    new, investment = plan.batteries[plan.batteries.planned], plan.investment or 0.0
    unserved = plan.scenarios.probability @ plan.scenarios[["unserved_critical_mwh", "unserved_other_mwh"]]
    dark = sum(s.probability * study.levels(s, "load") * ~stored.schedule(s).on for s in study.scenarios)
    return {
        "investment": investment,
        "n_batteries": len(new),
        **new[["sn_mva", "max_e_mwh"]].sum(),
        "unserved_mwh": unserved.sum(),
        "unserved_critical_mwh": unserved.iloc[0],
        "yearly_total": study.settings.annuity * investment + 1000 * study.step_h * (study.worth @ dark).sum(),
        "status": plan.status,
    }
