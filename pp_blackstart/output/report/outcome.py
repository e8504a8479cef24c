"""What a plan does for the loads, over all scenarios."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pp_blackstart.inputs.net import columns
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.tables.stored import StoredPlan


def served_during_outage(plan: StoredPlan, stories: Sequence[ScenarioView]) -> dict[str, float]:
    """The expected share of each kind's demand that is served while the grid is out."""
    study, totals = plan.study, np.zeros((2, 2))
    kinds = np.array([[load.mw * load.critical, load.mw * (not load.critical)] for load in study.feeder.loads]).T
    for story in stories:
        out = (
            study.demand.multipliers(story.scenario, "load")
            * study.time.counted_hours(story.scenario)
            * ~story.grid_is_back
        )
        totals += story.scenario.probability * np.array(
            [kinds @ (out * on).sum(axis=1) for on in (story.schedule.on, 1)]
        )
    return {
        kind: served / demand for kind, served, demand in zip(("critical", "other"), *totals, strict=True) if demand
    }


def left_dark(plan: StoredPlan, stories: Sequence[ScenarioView]) -> dict[str, float]:
    """For each scenario that ends with load off, its MW in the last step."""
    mw, demand = np.array([load.mw for load in plan.study.feeder.loads]), plan.study.demand
    dark = {
        s.scenario.name: mw @ (demand.multipliers(s.scenario, "load") * (1 - s.schedule.on))[:, -1] for s in stories
    }
    return {name: float(own) for name, own in dark.items() if own > 0}


def critical_loads(plan: StoredPlan, stories: Sequence[ScenarioView]) -> pd.DataFrame:
    """Each critical load, worst off first, with the soonest and the latest minute at which it comes on.

    `stays_dark` names the scenarios in which it never does. Those have no part in the minutes. It may go off again, so
    `dark_min` is the most that it is off in one scenario, in all.
    """
    feeder = plan.study.feeder
    rows: list[dict[str, Any]] = []
    for k, load in ((k, load) for k, load in enumerate(feeder.loads) if load.critical):
        statuses = [(story, story.schedule.on[k] == 1) for story in stories]
        minutes = [story.minutes[on.argmax()] for story, on in statuses if on.any()]
        dark_min = [60 * plan.study.time.counted_hours(story.scenario) @ ~on for story, on in statuses]
        bus, table = feeder.buses[load.bus], plan.net[load.table]
        rows.append(
            {
                "load": columns.texts(table.loc[[load.index]], "name").item() or f"{load.table} {load.index}",
                "bus": bus.name,
                "segment": feeder.segments[bus.segment].name,
                "mw": load.mw,
                "soonest_min": min(minutes, default=np.nan),
                "latest_min": max(minutes, default=np.nan),
                "stays_dark": [story.scenario.name for story, on in statuses if not on.any()],
                "dark_min": max(dark_min),
            }
        )
    return pd.DataFrame(sorted(rows, key=lambda row: (-len(row["stays_dark"]), -row["dark_min"])))
