"""Sum up what a plan does for the loads, over all scenarios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.tables.stored import StoredPlan


def served_during_outage(plan: StoredPlan, views: Sequence[ScenarioView]) -> dict[str, float]:
    """Return the expected share of "critical" and of "other" demand that is served while the grid is out.

    A kind that has no demand in that time is left out.
    """
    study = plan.study
    load_mw = np.array([load.mw for load in study.feeder.loads])
    is_critical = np.array([load.critical for load in study.feeder.loads], bool)
    # It has a row for each kind, and a column for each load.
    mw_by_kind = np.column_stack([load_mw * is_critical, load_mw * ~is_critical]).T
    served_mwh, demand_mwh = np.zeros(2), np.zeros(2)
    for view in views:
        scenario = view.scenario
        full_load_hours = study.demand.multipliers(scenario, "load") * study.time.counted_hours(scenario)
        outage_hours = full_load_hours * ~view.grid_is_back
        served_mwh += scenario.probability * (mw_by_kind @ (outage_hours * view.schedule.on).sum(axis=1))
        demand_mwh += scenario.probability * (mw_by_kind @ outage_hours.sum(axis=1))
    kinds = zip(("critical", "other"), served_mwh, demand_mwh, strict=True)
    return {kind: served / demand for kind, served, demand in kinds if demand}


def dark_at_the_end(plan: StoredPlan, views: Sequence[ScenarioView]) -> dict[str, float]:
    """Return, by the name of each scenario that ends with load off, the MW that is off in its last step."""
    load_mw = np.array([load.mw for load in plan.study.feeder.loads])
    dark_mw = {}
    for view in views:
        dark_multipliers = plan.study.demand.multipliers(view.scenario, "load") * (1 - view.schedule.on)
        last_step_mw = float(load_mw @ dark_multipliers[:, -1])
        if last_step_mw > 0:
            dark_mw[view.scenario.name] = last_step_mw
    return dark_mw


def critical_loads(plan: StoredPlan, views: Sequence[ScenarioView]) -> pd.DataFrame:
    """Return each critical load, worst off first, with the soonest and the latest minute at which it comes on in full.

    `stays_dark` names the scenarios in which it never does. Those have no part in the minutes. It may go off again, so
    `dark_min` is the most that it is off in one scenario, in all.
    """
    loads = plan.study.feeder.loads
    rows = [_critical_load_row(plan, views, position) for position, load in enumerate(loads) if load.critical]
    rows.sort(key=lambda row: (-len(row["stays_dark"]), -row["dark_min"]))
    return pd.DataFrame(rows)


def _critical_load_row(plan: StoredPlan, views: Sequence[ScenarioView], position: int) -> dict[str, Any]:
    first_on_min, stays_dark, dark_min = [], [], []
    for view in views:
        is_on = view.schedule.on[position] == 1
        if is_on.any():
            first_on_min.append(view.minutes[is_on.argmax()])
        else:
            stays_dark.append(view.scenario.name)
        step_lengths_min = 60 * plan.study.time.counted_hours(view.scenario)
        dark_min.append(step_lengths_min @ ~is_on)
    feeder = plan.study.feeder
    load = feeder.loads[position]
    bus = feeder.buses[load.bus]
    name = columns.texts(plan.net[load.table].loc[[load.index]], "name").item()
    return {
        "load": name or f"{load.table} {load.index}",
        "bus": bus.name,
        "segment": feeder.segments[bus.segment].name,
        "mw": load.mw,
        "soonest_min": min(first_on_min, default=np.nan),
        "latest_min": max(first_on_min, default=np.nan),
        "stays_dark": stays_dark,
        "dark_min": max(dark_min),
    }
