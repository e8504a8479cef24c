"""The call `check`, which applies every rule to the stored plan."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net.damage import read_damage
from pp_blackstart.inputs.net.equipment import read_equipment
from pp_blackstart.inputs.net.read import read_feeder
from pp_blackstart.study.initial_state import read_initial_state
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.study.settings.defaults import settings_in_force
from pp_blackstart.study.settings.settings import TransientLimits
from pp_blackstart.study.switchable import with_blocks
from pp_blackstart.study.transients.stress import TransientCalculator
from pp_blackstart.support.errors import BlackstartError, listing
from pp_blackstart.tables.fingerprint import describe_changes
from pp_blackstart.tables.migration import upgraded_tables
from pp_blackstart.tables.record import read_solved_record
from pp_blackstart.tables.return_tables import read_breaches, read_timetables
from pp_blackstart.tables.schema import RESULT_TABLES, TABLES, shift_steps
from pp_blackstart.validation.rules.accessory_rules import check_accessories
from pp_blackstart.validation.rules.battery_rules import check_sources, check_stores
from pp_blackstart.validation.rules.context import Audit, UnreadableTable, Violation
from pp_blackstart.validation.rules.dead_closing_rules import check_dead_closings
from pp_blackstart.validation.rules.demand_rules import check_demand, check_load_table
from pp_blackstart.validation.rules.equipment_rules import check_equipment, equipment_cost
from pp_blackstart.validation.rules.network_rules import check_network
from pp_blackstart.validation.rules.scenario_rules import (
    ScenarioWorth,
    check_critical_deadline,
    check_damage,
    check_playbooks,
    must_end_tied,
    recompute_objective,
    running_cost,
)
from pp_blackstart.validation.rules.switching_rules import replay_switching
from pp_blackstart.validation.rules.timetable_rules import check_timetable, with_step_times
from pp_blackstart.validation.rules.transient_rules import check_transients

# A margin for rounding, both relative and absolute.
_OBJECTIVE_TOLERANCE = 1e-6


def check(net: pp.pandapowerNet) -> pd.DataFrame:
    """Recompute every rule from the plan stored in the net.

    Returns:
        One row for each violation, with `rule`, `scenario`, `step`, `element_type`, `element` and `message`; no rows
        if the plan is valid. If the net has changed since the solve, the first row has the rule "stale", and the
        others apply to the net as it is now.

    Example:
        >>> check(net).empty
        True
    """
    record = read_solved_record(net)
    violations: list[Violation] = []

    def report(rule: str, message: str) -> None:
        violations.append(Violation(rule, scenario=None, step=None, element_type=None, element=None, message=message))

    changes = describe_changes(net, record)
    if changes:
        report("stale", f"The net has changed since the solve: {listing(changes)}. Call allocate() or restore() again")
    try:
        _apply_rules(upgraded_tables(net, record), record, violations)
    except (UnreadableTable, BlackstartError) as error:
        report("tables", str(error))
    return pd.DataFrame(violations, columns=list(Violation._fields)).astype({"step": "Int64", "element": "Int64"})


def _apply_rules(net: pp.pandapowerNet, record: dict[str, Any], violations: list[Violation]) -> None:
    """Check the equipment, each scenario, and then what spans the scenarios. `record` is `net.blackstart`."""
    _require_tables(net)
    solved, scenarios = record["solved"], record["scenarios"]
    plan_audit = _read_plan(net, record, violations)
    check_equipment(plan_audit, bought=solved["bought"])

    feeder = plan_audit.feeder
    tables = _tables_by_scenario(plan_audit, [scenario["name"] for scenario in scenarios])
    calculator = TransientCalculator(feeder, plan_audit.settings)
    timetables = read_timetables(net.res_bs_return, feeder, record)
    audits, worths = [], []
    for scenario in scenarios:
        name = scenario["name"]
        damage = read_damage(net, feeder, plan_audit.design, Scenario(**scenario))
        audit = replace(plan_audit, scenario=name, tables=tables[name], damage=damage, timetable=timetables.get(name))
        audit = with_step_times(audit, scenario)
        worths.append(_check_scenario(audit, scenario, solved, calculator))
        audits.append(audit)

    if not solved["foresight"]:
        check_playbooks(audits, scenarios)
    objective = recompute_objective(plan_audit, equipment_cost(plan_audit), worths)
    _check_summary(plan_audit, record["summary"], objective)


def _require_tables(net: pp.pandapowerNet) -> None:
    """Raise unless the net has each of the plugin's tables, with all of its columns."""
    for table, columns in TABLES.items():
        if table not in net or not set(columns) <= set(net[table].columns):
            raise UnreadableTable(f"net.{table} is missing, or lacks some of the columns {listing(columns, 20)}")


def _read_plan(net: pp.pandapowerNet, record: dict[str, Any], violations: list[Violation]) -> Audit:
    """Return the audit of the plan as a whole, with the feeder, settings and equipment that the net has now."""
    solved = record["solved"]
    feeder = with_blocks(read_feeder(net), solved["blocks"])
    settings = settings_in_force(record, feeder.load_mw, feeder.f_hz, feeder.site_data)
    initial_state = read_initial_state(solved["onset"], feeder)
    feeder, design = initial_state.apply_to(feeder, read_equipment(net, feeder, settings))
    return Audit(
        net,
        feeder,
        settings,
        design,
        n_steps=solved["settings"]["n_steps"] - initial_state.step,
        violations=violations,
        breaches=read_breaches(net.res_bs_limit, feeder, settings.grid_mva),
        initial_state=initial_state,
    )


def _tables_by_scenario(audit: Audit, names: list[str]) -> dict[str, dict[str, pd.DataFrame]]:
    """Return each scenario's rows of each result table, with the steps counted from the plan's first."""
    tables: dict[str, dict[str, pd.DataFrame]] = {name: {} for name in names}
    for table in RESULT_TABLES:
        if "scenario" not in TABLES[table]:
            continue
        shifted = shift_steps(audit.net[table], -audit.initial_state.step)
        rows_by_name = dict(iter(shifted.groupby("scenario", dropna=False)))
        unknown = [repr(name) for name in rows_by_name if name not in names]
        if unknown:
            raise UnreadableTable(f"net.{table} has rows for {listing(unknown)}, which was not solved")
        no_rows = audit.net[table].iloc[:0]
        for name in names:
            tables[name][table] = rows_by_name.get(name, no_rows)
    return tables


def _check_scenario(
    audit: Audit, scenario: dict[str, Any], solved: dict[str, Any], calculator: TransientCalculator
) -> ScenarioWorth:
    """Apply the rules to one scenario, and return its part in the objective.

    The actions give the switching, the switching gives the demand, and demand and sources give the network's flows.
    """
    switching = replay_switching(audit, scenario["outage_min"], must_tie=must_end_tied(audit, scenario, solved))
    check_dead_closings(audit, switching, calculator)
    if solved["itemized"]:
        check_accessories(audit, switching)
    check_damage(audit, switching)
    check_critical_deadline(audit, switching)
    if audit.follows_timetable:
        check_timetable(audit, switching, scenario["outage_min"])

    demand = check_demand(audit, switching, scenario)
    if solved["by_load"]:
        check_load_table(audit, demand)
    outputs, fuel_mwh = check_sources(audit, switching, scenario)
    if any(getattr(audit.settings, name) is not None for name in TransientLimits._fields):
        check_transients(audit, switching, calculator, outputs.sum(axis=1), demand.load_multipliers)

    drawn = demand.drawn
    for battery, output in zip(audit.design.batteries, outputs, strict=True):
        drawn[battery.bus] -= output
    storage_mw = check_stores(audit, switching)
    for store, p_mw in zip(audit.feeder.stores, storage_mw, strict=True):
        drawn[store.injection.bus] -= np.outer(store.injection.power[:3], p_mw)
    check_network(audit, switching, drawn, demand.surge_mva)

    restored = demand.restored_worth - running_cost(audit, switching, fuel_mwh)
    return ScenarioWorth(probability=scenario["probability"], restored=restored, demanded=demand.demanded_worth)


def _check_summary(audit: Audit, summary: dict[str, Any], objective: float) -> None:
    """Report unless the summary has the recomputed objective, and a bound that is not above it."""
    claimed, bound = summary["objective"], summary["bound"]
    agrees = math.isclose(objective, claimed, rel_tol=_OBJECTIVE_TOLERANCE, abs_tol=_OBJECTIVE_TOLERANCE)
    if not agrees or bound > claimed:
        audit.report("objective", f"It is {objective:.6f}; the summary says {claimed:.6f}, with a bound of {bound:.6f}")
