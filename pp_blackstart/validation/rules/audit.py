"""Apply every rule to the stored plan."""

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
from pp_blackstart.validation.rules.battery_rules import check_batteries, check_stores
from pp_blackstart.validation.rules.context import Audit, Unreadable
from pp_blackstart.validation.rules.demand_rules import check_demand, check_load_table
from pp_blackstart.validation.rules.equipment_rules import check_equipment, equipment_cost
from pp_blackstart.validation.rules.network_rules import check_network
from pp_blackstart.validation.rules.scenario_rules import (
    check_damage,
    check_playbooks,
    has_to_tie,
    objective_of,
    running_cost,
)
from pp_blackstart.validation.rules.switching_rules import replay_switching
from pp_blackstart.validation.rules.timetable_rules import check_timetable, with_hours
from pp_blackstart.validation.rules.transient_rules import check_transients

_COLUMNS = ["rule", "scenario", "step", "element_type", "element", "message"]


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
    stored = read_solved_record(net)
    found: list[tuple[Any, ...]] = []

    def report(rule: str, message: str) -> None:
        found.append((rule, None, None, None, None, message))

    changed = describe_changes(net, stored)
    if changed:
        report("stale", f"The net has changed since the solve: {listing(changed)}. Call allocate() or restore() again")
    try:
        _apply_rules(upgraded_tables(net, stored), stored, found)
    except (Unreadable, BlackstartError) as error:
        report("tables", str(error))
    return pd.DataFrame(found, columns=_COLUMNS).astype({"step": "Int64", "element": "Int64"})


def _apply_rules(net: pp.pandapowerNet, stored: dict[str, Any], found: list[tuple[Any, ...]]) -> None:
    for table, columns in TABLES.items():
        if table not in net or not set(columns) <= set(net[table].columns):
            raise Unreadable(f"net.{table} is missing, or lacks some of the columns {listing(columns, 20)}")
    solved, feeder = stored["solved"], with_blocks(read_feeder(net), stored["solved"]["blocks"])
    settings = settings_in_force(stored, feeder.load_mw, feeder.f_hz, feeder.site_data)
    onset = read_initial_state(solved["onset"], feeder)
    feeder, design = onset.apply_to(feeder, read_equipment(net, feeder, settings))
    whole = Audit(
        net,
        feeder,
        settings,
        design,
        solved["settings"]["n_steps"] - onset.step,
        found,
        read_breaches(net.res_bs_limit, feeder, settings.grid_mva),
        onset,
    )
    check_equipment(whole, solved["bought"])

    names = [scenario["name"] for scenario in stored["scenarios"]]
    parts = {
        table: dict(iter(shift_steps(net[table], -onset.step).groupby("scenario", dropna=False)))
        for table in RESULT_TABLES
        if "scenario" in TABLES[table]
    }
    for table, by_name in parts.items():
        if unknown := [repr(name) for name in by_name if name not in names]:
            raise Unreadable(f"net.{table} has rows for {listing(unknown)}, which was not solved")
    audits, values, stress = [], [], TransientCalculator(feeder, settings)
    timetables = read_timetables(net.res_bs_return, feeder, stored)
    for name, scenario in zip(names, stored["scenarios"], strict=True):
        tables = {table: by_name.get(name, net[table].iloc[:0]) for table, by_name in parts.items()}
        damage = read_damage(net, feeder, design, Scenario(**scenario))
        audit = replace(whole, scenario=name, tables=tables, damage=damage, timetable=timetables.get(name))
        audit = with_hours(audit, scenario)
        replay = replay_switching(audit, scenario["outage_min"], has_to_tie(audit, scenario, solved))
        check_damage(audit, replay)
        if audit.follows_timetable:
            check_timetable(audit, replay, scenario["outage_min"])
        demand = check_demand(audit, replay, scenario)
        if solved["by_load"]:
            check_load_table(audit, demand)
        drawn, (outputs, fuel_mwh) = demand.drawn, check_batteries(audit, replay, scenario)
        if any(getattr(settings, name) is not None for name in TransientLimits._fields):
            check_transients(audit, replay, stress, outputs.sum(axis=1), demand.multiples)
        for battery, output in zip(design.batteries, outputs, strict=True):
            drawn[battery.bus] -= output
        for store, p_mw in zip(feeder.stores, check_stores(audit, replay), strict=True):
            drawn[store.injection.bus] -= np.outer(store.injection.power[:3], p_mw)
        check_network(audit, replay, drawn, demand.surge_mva)
        audits.append(audit)
        values.append(
            [scenario["probability"], demand.worth - running_cost(audit, fuel_mwh, replay), demand.full_worth]
        )
    if not solved["foresight"]:
        check_playbooks(audits, stored["scenarios"])
    objective = objective_of(whole, equipment_cost(whole, solved), *np.array(values).T)
    claimed, bound = stored["summary"]["objective"], stored["summary"]["bound"]
    if not math.isclose(objective, claimed, rel_tol=1e-6, abs_tol=1e-6) or bound > claimed:
        whole.report("objective", f"It is {objective:.6f}; the summary says {claimed:.6f}, with a bound of {bound:.6f}")
