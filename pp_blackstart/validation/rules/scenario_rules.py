"""Rules on damage, on the deadline for critical load and on planning without foresight, and the objective."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_blackstart.validation.rules.context import ROUNDING, Audit, ElementKey, one_step_earlier
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching

# The tables that hold a plan's decisions. All other results follow from them.
_DECISION_TABLES = ("res_bs_action", "res_bs_bess", "res_bs_gen", "res_bs_storage")
# The grid may cut a scenario's last step short, which shows in the charge and in the minute of an action.
_COLUMNS_THAT_MAY_DIFFER = ["scenario", "time_min", "soc_percent", "fuel_percent"]
# A margin for the solver's rounding, in the unit of each column.
_DECISION_TOLERANCE = 1e-4


class ScenarioWorth(NamedTuple):
    """One scenario's part in the objective, in the objective's units.

    Attributes:
        probability: The scenario's.
        restored: The worth of the restored load, less the cost of fuel and of switching off.
        demanded: The worth that all load would have if it were on throughout.
    """

    probability: float
    restored: float
    demanded: float


def check_damage(audit: Audit, switching: ReplayedSwitching) -> None:
    """Report each segment, link and source that is used before its repair."""

    def check_unused(in_use: np.ndarray, repair_min: float, element: ElementKey) -> None:
        if in_use[: audit.first_step_from(repair_min)].any():
            audit.report("damage", "It is used before its repair", int(in_use.argmax()), element)

    for segment, repair_min in audit.damage.segment_repair_min.items():
        check_unused(switching.live[segment], repair_min, audit.segment_key(segment))
    for link, repair_min in audit.damage.link_repair_min.items():
        check_unused(switching.closed[link], repair_min, audit.switch_key(link))
    for source, battery in enumerate(audit.design.batteries):
        repair_min = audit.damage.repair_min_of(audit.segment_of_source(source), battery)
        check_unused(switching.running[source], repair_min, audit.source_key(source))


def check_critical_deadline(audit: Audit, switching: ReplayedSwitching) -> None:
    """Report each segment whose critical load is not on from the deadline on, unless it is still damaged then."""
    within_min, step_min = audit.settings.critical_within_min, audit.settings.step_min
    if within_min is None:
        return
    due_step = min(int(within_min / step_min + ROUNDING), audit.n_steps - 1)
    critical_loads = [k for k, load in enumerate(audit.feeder.loads) if load.critical]
    late_segments = set()
    for load in critical_loads:
        segment = audit.segment_of_load(load)
        is_dark = ~switching.blocks_on(audit, load)
        if audit.follows_timetable:
            # Only the steps before the segment's handover are the plan's to decide.
            is_dark &= audit.served_h[segment] > 0
        if is_dark[:, due_step:].any():
            late_segments.add(segment)
    for segment in sorted(late_segments):
        if audit.damage.segment_repair_min.get(segment, 0) <= due_step * step_min:
            message = f"Its critical load is not on within {within_min:g} min"
            audit.report("critical_deadline", message, due_step, audit.segment_key(segment))


def must_end_tied(audit: Audit, scenario: dict[str, Any], solved: dict[str, Any]) -> bool:
    """Return whether every island has to end tied to the grid.

    Only the paper's rules ask for that, and only of equipment that can be tied. After the grid's return and all
    repairs, there must also be a step left for each segment that is to be joined.
    """
    settings = audit.settings
    ready_step = audit.first_step_from(max(scenario["outage_min"], audit.damage.all_repaired_min))
    steps_left = audit.n_steps - 1 - ready_step
    has_time = steps_left >= len(audit.feeder.segments) - len(audit.grid_segments)
    return settings.require_grid_tie and solved["joinable"] and has_time and not settings.field_rules


def running_cost(audit: Audit, switching: ReplayedSwitching, fuel_mwh: float) -> float:
    """Return the cost of fuel, of opening switches and of stopping sources, in the objective's units.

    Each opening and each stop costs as much as a hundredth of all load going off. A link that is handed over to the
    grid's timetable counts as opening.
    """
    settings = audit.settings
    first_sides = [link.segments[0] for link in audit.feeder.links]
    closed = switching.closed & switching.decided_by_plan(audit)[first_sides]
    n_openings = (one_step_earlier(closed, audit.initially_closed) & ~closed).sum()
    n_stops = (one_step_earlier(switching.running, audit.initially_running) & ~switching.running).sum()
    worth_per_h = sum(settings.weight(load.critical, load.voll_per_kwh) * load.mw for load in audit.feeder.loads)
    operation_cost = (n_openings + n_stops) * worth_per_h / 100 * settings.operation_cost_min / 60
    return float(settings.fuel_cost * fuel_mwh + operation_cost)


def check_playbooks(audits: Sequence[Audit], scenarios: Sequence[dict[str, Any]]) -> None:
    """Report each scenario that acts on the knowledge of when its grid returns.

    Scenarios that differ only in their outage's length form a playbook. Without foresight, each has to do what the
    longest of its playbook does, until its own grid is back.
    """
    longest_first = sorted(zip(audits, scenarios, strict=True), key=lambda pair: -pair[1]["outage_min"])
    longest_by_playbook: dict[str, Audit] = {}
    for audit, scenario in longest_first:
        longest = longest_by_playbook.setdefault(_playbook_key(audit, scenario), audit)
        if longest is audit:
            continue
        return_step = audit.first_step_from(scenario["outage_min"])
        for table in _DECISION_TABLES:
            decisions = _decisions_before(audit.tables[table], return_step)
            longest_decisions = _decisions_before(longest.tables[table], return_step)
            if not _are_equal(decisions, longest_decisions):
                message = f"net.{table} differs from that of {longest.scenario!r} before the grid is back"
                audit.report("foresight", message)


def _playbook_key(audit: Audit, scenario: dict[str, Any]) -> str:
    """Return a text that two scenarios share if they have the same profiles, damage and starting charge."""
    profiles = {"load": scenario["load"], "pv": scenario["pv"], **scenario["profiles"]}
    n_outage_steps = audit.initial_state.step + audit.n_steps
    by_step = sorted((name, np.resize(values, n_outage_steps).tolist()) for name, values in profiles.items())
    return repr([by_step, sorted(scenario["damage"].items()), scenario["soc_start_percent"]])


def _decisions_before(table: pd.DataFrame, step: int) -> pd.DataFrame:
    """Return the rows of the steps before this one, sorted by their labels so that two scenarios can be compared."""
    rows = table[table.step < step].drop(columns=_COLUMNS_THAT_MAY_DIFFER, errors="ignore")
    return rows.sort_values(list(rows.select_dtypes(exclude=float)))


def _are_equal(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Return whether two tables have the same labels, and the same numbers but for rounding."""
    if not np.array_equal(first.select_dtypes(exclude=float), second.select_dtypes(exclude=float)):
        return False
    return np.allclose(
        first.select_dtypes(float), second.select_dtypes(float), rtol=0, atol=_DECISION_TOLERANCE, equal_nan=True
    )


def recompute_objective(audit: Audit, equipment_cost: float, worths: Sequence[ScenarioWorth]) -> float:
    """Return the equipment's cost, less the expected worth of what is restored, plus the term for risk.

    That term is `risk_weight` times the amount by which the CVaR of the losses exceeds their mean. The CVaR is the
    least, over all thresholds, of the threshold plus the mean excess over it divided by `risk_tail`.
    """
    settings = audit.settings
    probability, restored, demanded = np.array(worths).T
    risk_neutral = equipment_cost - probability @ restored
    if not settings.risk_weight:
        return float(risk_neutral)
    losses = demanded - restored
    cvar = min(threshold + probability @ (losses - threshold).clip(min=0) / settings.risk_tail for threshold in losses)
    return float(risk_neutral + settings.risk_weight * (cvar - probability @ losses))
