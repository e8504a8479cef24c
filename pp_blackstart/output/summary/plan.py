"""What `allocate` and `restore` return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.output.business.business_case import BusinessCase
from pp_blackstart.output.business.decision import Decision
from pp_blackstart.output.summary.grid_return_notes import return_notes
from pp_blackstart.output.summary.plan_changes import change_notes
from pp_blackstart.output.summary.screening_notes import finding_notes
from pp_blackstart.study.solution.gaps import benefit_gap
from pp_blackstart.study.study import Study
from pp_blackstart.support.errors import listing
from pp_blackstart.tables.record import read_solved_record
from pp_blackstart.tables.stored import StoredPlan

_STATUS_TEXT = {
    "gap_reached": "the requested gaps are proven",
    "time_limit": "stopped at the time limit",
    "interrupted": "interrupted",
    "stalled": "the search had stopped gaining",
    "search_ended": "the search ran out of ways to narrow the gap",
    "ac_reserves": "the requested gaps are proven for a lossless plan, and the reserves for AC have widened them",
}


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The summary of a solve. The plan itself is in the net's tables.

    Attributes:
        objective: Cost minus expected weighted restored energy. Lower is better.
        bound: No plan that obeys the rules has a lower objective.
        gap: (objective - bound) / abs(objective).
        baseline: The objective of the best plan found with nothing bought, or for `restore` with no source started.
        benefit: baseline - objective.
        benefit_gap: (objective - bound) / (baseline - bound), the share of what could be gained that the plan may miss.
            These three are NaN for a plan that was saved without them.
        status: "gap_reached", "time_limit", "interrupted", "stalled", "search_ended" or "ac_reserves". A plan that
            could not be made to hold in AC has "ac_failed in", and then the steps.
        cost: Of all grid-forming batteries, the user's own included.
        seconds: How long the call took.
        batteries: `bus`, `segment` (both as names), `sn_mva`, `max_e_mwh` and `planned`, indexed like `net.bess_gfm`.
        smart_switches: `switch` (its index), `name` and `planned`, indexed like `net.ssw`.
        scenarios: A copy of `net.res_bs_scenario`.
        decision: In plain words: what to buy, what it costs and achieves, and how sure that is. It is empty for a
            plan that was saved without the baseline of its loads.
        verdict: With the setting `money`, "buy", "buy_nothing" or "undecided". "buy_nothing" means that the bound
            leaves no purchase a saving above 2 % of what outages cost today. It is None where nothing may be bought.
        notes: What a planner should know about this plan.
        investment: With the setting `money`, the price of what is bought.
        cost_of_not_knowing: With `foresight=False`, how much higher the lossless objective is than with foresight: as
            found, and the least and the most that the bounds allow.
    """

    objective: float
    bound: float
    gap: float
    status: str
    cost: float
    seconds: float
    batteries: pd.DataFrame
    smart_switches: pd.DataFrame
    scenarios: pd.DataFrame
    notes: tuple[str, ...]
    investment: float | None = None
    cost_of_not_knowing: tuple[float, float, float] | None = None
    baseline: float = math.nan
    decision: tuple[str, ...] = ()
    verdict: str | None = None

    @property
    def benefit(self) -> float:
        return self.baseline - self.objective

    @property
    def benefit_gap(self) -> float:
        return math.nan if math.isnan(self.baseline) else benefit_gap(self.objective, self.baseline, self.bound)

    def __repr__(self) -> str:
        expected = self.scenarios.filter(like="_mwh").mul(self.scenarios.probability, axis=0).sum()
        n = len(self.scenarios)
        lines = [f"Black-start plan for {n} scenario{'s' * (n != 1)}", ""]
        lines += [*self.decision, ""] if self.decision else []
        if not math.isnan(self.baseline):
            missed = f"benefit gap {100 * self.benefit_gap:.1f} %"
            lines += [f"Benefit {self.benefit:.3f} over a baseline of {self.baseline:.3f}, {missed}", ""]
        lines += ["Batteries"]
        lines += [
            f"  bus {b.bus} (segment {b.segment}): {b.sn_mva:.3f} MVA, {b.max_e_mwh:.3f} MWh{_own(b.planned)}"
            for b in self.batteries.itertuples()
        ] or ["  none"]
        lines += ["Smart switches"]
        lines += [f"  {s.name} (switch {s.switch}){_own(s.planned)}" for s in self.smart_switches.itertuples()] or [
            "  none"
        ]
        lines += ["Expected energy restored"]
        lines += [
            f"  {kind} load: {expected[f'{kind}_mwh']:.3f} MWh ({expected[f'unserved_{kind}_mwh']:.3f} MWh unserved)"
            for kind in ("critical", "other")
        ]
        lines += [
            "",
            f"Objective {self.objective:.3f} (cost {self.cost:.3f}), "
            f"bound {self.bound:.3f}, gap {100 * self.gap:.2f} %",
            f"Status: {status_text(self.status)}, after {self.seconds:.0f} s",
        ]
        if self.investment is not None:
            lines.insert(-2, f"Investment {self.investment:,.0f}. The objective and the cost are in thousands a year.")
        if self.cost_of_not_knowing is not None:
            lines.append(
                "Not knowing when the grid returns costs {:.3f} (proven: {:.3f} to {:.3f})".format(
                    *self.cost_of_not_knowing
                )
            )
        return "\n".join(lines + [f"Note: {note}" for note in self.notes])


def status_text(status: str) -> str:
    return _STATUS_TEXT.get(status) or status.replace("ac_failed", "the plan fails the AC check", 1)


def _own(planned: bool) -> str:
    return "" if planned else ", your own"


def read_plan(net: pp.pandapowerNet) -> Plan:
    """The `Plan` of a solved net, also of one that was saved and loaded.

    Example:
        >>> print(read_plan(pandapower.from_json("plan.json")))
    """
    plan = StoredPlan(net)
    return summarize_plan(plan.net, plan.study, plan.changes)


def summarize_plan(net: pp.pandapowerNet, study: Study, changed: Sequence[str] = ()) -> Plan:
    """`changed` is what the user has changed since the solve."""
    return describe_case(BusinessCase(net, study), changed)


def describe_case(case: BusinessCase, changed: Sequence[str]) -> Plan:
    net, study, solved = case.net, case.study, read_solved_record(case.net)["solved"]
    decision = Decision(case, changed) if solved["by_load"] and not solved["onset"] else None
    summary, sizes = net.blackstart["summary"], net.res_bess_gfm
    batteries = sizes.assign(
        bus=[columns.label(net.bus, bus) for bus in sizes.bus],
        segment=[columns.label(net.segment, segment) for segment in sizes.segment],
        planned=columns.flags(net.bess_gfm, "bess_gfm", "planned", False).reindex(sizes.index),
    )
    switches = net.ssw[["switch"]].assign(
        name=[columns.label(net.switch, switch) for switch in net.ssw.switch],
        planned=columns.flags(net.ssw, "ssw", "planned", False),
    )
    outdated = ["The benefit, the objective, its cost and its investment are at the prices of the solve."] * bool(
        changed
    )
    gap = float("inf") if summary["gap"] is None else summary["gap"]
    return Plan(
        summary["objective"], summary["bound"], gap, summary["status"], summary["cost"], summary["seconds"],
        batteries, switches, net.res_bs_scenario.copy(), (*outdated, *_notes(net, study, batteries)),
        summary["investment"],
        summary["cost_of_not_knowing"] and tuple(summary["cost_of_not_knowing"]), summary.get("baseline", math.nan),
        decision.sentences if decision else (), decision.verdict if decision else None,
    )  # fmt: skip


def _notes(net: pp.pandapowerNet, study: Study, batteries: pd.DataFrame) -> tuple[str, ...]:
    results, actions, notes = net.res_bs_scenario, net.res_bs_action, []
    for row, bus in batteries.bus.items():
        if ("bess_gfm", row) not in study.initial_state.p_mw and not (
            (actions.action == "start_bess") & (actions.element == row)
        ).any():
            notes.append(
                f"The battery at bus {bus} never starts. It may be too small for its segment's critical load, or "
                "damaged, or unable to end tied to the grid (see the settings require_grid_tie and dead_bus_closing)."
                + " The limits on dips and protection may also forbid it."
                * bool(study.transient_rules.limited_kinds)
            )
    for row, sgen in net.gen_gfm.sgen.items():
        runs = actions.scenario[(actions.action == "start_gen") & (actions.element == row)]
        where = f"at bus {columns.label(net.bus, net.sgen.bus[sgen])}"
        if ("gen_gfm", row) not in study.initial_state.p_mw:
            notes.append(f"Your generator {where} starts in {runs.nunique()} of {len(results)} scenarios.")
    if not net.blackstart["solved"]["foresight"] and net.blackstart["summary"]["cost_of_not_knowing"] is None:
        notes.append("What not knowing the outage costs was not measured. That takes a fifth of time_limit_s.")
    for column, what in (
        ("all_critical_on_min", "Some critical load is still off"),
        ("grid_tie_min", "Not everything that is live is tied to the grid"),
    ):
        if results[column].isna().any():
            notes.append(f"{what} at the end of {listing(results.scenario[results[column].isna()], 4)}.")
    return (
        *_ac_notes(net.blackstart["summary"]),
        *net.blackstart["summary"].get("advice", ()),
        *return_notes(study, net.blackstart["summary"].get("unsolved", ())),
        *change_notes(actions, read_solved_record(net)["solved"]["onset"]),
        *finding_notes(net.get("res_bs_transient")),
        *notes,
        *_why_dark(net, study),
        *net.blackstart["summary"]["assumptions"],
    )


def _ac_notes(summary: dict[str, Any]) -> list[str]:
    if summary["ac_safe"] is None:
        return ["The plan is lossless and was not replayed in AC. Call verify(net) before you rely on it."]
    steps = [f"{name} step {step}: {text}" for name, step, text in summary["ac_problems"]]
    return [f"The plan does not hold in AC. {listing(steps, 6, '. ')}."] if steps else []


def _why_dark(net: pp.pandapowerNet, study: Study) -> list[str]:
    time, scenarios = study.time, study.scenarios
    dark = net.res_bs_dark.merge(net.res_bs_scenario[["scenario", "probability"]])
    dark["mw"] = (dark.critical_mw + dark.other_mw) * dark.probability
    hours = {scenario.name: time.counted_hours(scenario) for scenario in scenarios}
    dark["mwh"] = dark.mw * [
        hours[name][step - time.first_step] for name, step in zip(dark.scenario, dark.step, strict=True)
    ]
    notes = []
    for what, rows, unit in (
        ("Expected unserved energy", dark, "MWh"),
        ("Expected load that is still dark at the end", dark[dark.step == time.end_step - 1], "MW"),
    ):
        totals = rows.groupby("reason")[unit.lower()].sum().sort_values(ascending=False)
        if len(totals):
            parts = ", ".join(f"{reason} {value:.3g} {unit}" for reason, value in totals.items())
            notes.append(f"{what}, by reason: {parts}. See net.res_bs_dark.")
    if (dark.reason[dark.step == time.end_step - 1] == "rating").any() and not study.settings.field_rules:
        notes.append("Ratings also hold during the cold-load surge. A branch's max_loading_percent can allow more.")
    return notes
