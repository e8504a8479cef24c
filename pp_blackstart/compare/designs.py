"""What planning for uncertainty is worth: the stochastic design against those made for one scenario."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.api import allocate, restore
from pp_blackstart.compare.series import completed, frozen_copy
from pp_blackstart.inputs.scenarios.files import ScenarioSource
from pp_blackstart.output.summary.plan import Plan
from pp_blackstart.prepare.notes import said_once
from pp_blackstart.study.element_keys import element_key
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.study import Study
from pp_blackstart.support.arguments import checked_flag
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.support.progress import progress_bar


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


def _mean_scenario(study: Study) -> Scenario:
    """It has the mean profiles, outage and starting charge, and the damage that all scenarios share."""
    scenarios, usual = study.scenarios, study.settings.soc_start_percent
    values = [(s.outage_min, usual if s.soc_start_percent is None else s.soc_start_percent) for s in scenarios]
    weights = [s.probability for s in scenarios]
    mean = np.average(values, axis=0, weights=weights)
    minutes, charge = mean.clip(np.min(values, axis=0), np.max(values, axis=0)).tolist()
    damage = {k: own for k, own in scenarios[0].damage.items() if all((k, own) in s.damage.items() for s in scenarios)}
    followed = {"load": ("load", ""), "pv": ("pv", "")}
    for kind, elements in (("load", study.feeder.loads), ("pv", study.feeder.generators)):
        followed |= {element_key(x.table, x.index): p for x in elements if (p := study.demand.profile_key(kind, x))[1]}
    profiles = {
        key: np.average([study.demand.multiplier(s, profile) for s in scenarios], axis=0, weights=weights).tolist()
        for key, profile in followed.items()
    }
    return Scenario("mean", 1.0, minutes, profiles.pop("load"), profiles.pop("pv"), profiles, damage, charge)


def compare_designs(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    *,
    time_limit_s: float = 120,
    gap: float = 0.01,
    benefit_gap: float = 0.05,
    start: pp.pandapowerNet | None = None,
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
    options |= {"benefit_gap": benefit_gap, "start": start, "workers": workers, "executor": executor, "progress": False}
    with said_once():
        draft, study = frozen_copy(net, scenarios)
        if study.settings.risk_weight or study.settings.critical_within_min is not None:
            raise BlackstartError("This comparison is of expectations. Unset risk_weight and critical_within_min.")
        everything = study.scenarios
        mean = _mean_scenario(study)
        cases: list[tuple[str, str, Iterable[Scenario]]] = [("stochastic", "stochastic", everything)]
        cases += [
            ("mean" if s is mean else "scenario", s.name, [replace(s, probability=1)]) for s in (mean, *everything)
        ]
        plans: list[tuple[Plan, Plan]] = []
        for kind, _, own in progress_bar(cases, "Designs", wanted=checked_flag("progress", progress)):
            trial = copy.deepcopy(draft)
            made = completed(allocate(trial, own, **options))
            plans.append((made, made if kind == "stochastic" else completed(restore(trial, everything, **options))))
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
