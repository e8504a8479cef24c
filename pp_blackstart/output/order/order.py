"""The switching order: each scenario's actions as an operator would work through them."""

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.output.order.action import Action
from pp_blackstart.output.order.action_findings import beside
from pp_blackstart.output.order.readings import Readings
from pp_blackstart.output.order.scenario_actions import actions
from pp_blackstart.output.order.segment_contents import segments_of
from pp_blackstart.output.scenario_view import ScenarioView, device_name, island_names, source_name
from pp_blackstart.output.summary.plan_changes import Changes, changes
from pp_blackstart.support.safe_files import PathLike, write_table
from pp_blackstart.tables.stored import StoredPlan

_COLUMNS = [
    "scenario", "number", "time_min", "action", "device", "island", "adds_mw", "island_load_mw", "detail",
    "element_type", "element", "share", "expect", "if_it_fails", "transients", "change",
]  # fmt: skip
_MOST_SHEETS = 40


def switching_order(net: pp.pandapowerNet, scenario: str | None = None) -> pd.DataFrame:
    """The numbered actions of one scenario or of all, from what has to be open until the net is in its normal state.

    `adds_mw` is the load that an action brings on, with its surge, and `island_load_mw` its island's in that step.
    `expect` is what the instruments show right after it, and `transients` what the screening finds of it.
    After `replan`, `change` compares it with the earlier order.

    Example:
        >>> switching_order(net, "winter_240")[["time_min", "action", "device"]]
    """
    plan = StoredPlan(net)
    names = [own.name for own in plan.study.scenarios] if scenario is None else [scenario]
    return pd.concat([order_of(ScenarioView(plan, name)) for name in names], ignore_index=True)[_COLUMNS]


def playbooks(net: pp.pandapowerNet) -> pd.DataFrame:
    """A plan without foresight as playbooks: do this while the grid is out, and then take the branch for its return.

    The columns are those of `switching_order`, with `playbook` and `branch` for `scenario`. A playbook is named after
    its longest outage. With foresight, each scenario is a playbook of its own.
    """
    return playbooks_of(StoredPlan(net))


def playbooks_of(plan: StoredPlan) -> pd.DataFrame:
    study, parts = plan.study, []
    for members in study.playbooks:
        by_return = {
            study.time.grid_return_step(study.scenarios[k]): study.scenarios[k].name for k in reversed(members)
        }
        orders = {
            back: order_of(ScenarioView(plan, name)).assign(playbook=by_return[max(by_return)])
            for back, name in by_return.items()
        }
        longest = orders[max(orders)]
        parts.append(longest[longest.step < min(max(orders), study.n_steps)].assign(branch="while the grid is out"))
        for back, order in orders.items():
            minute = max((study.time.first_step + back) * study.settings.step_min, study.time.start_min)
            parts.append(
                order[order.step >= min(back, study.n_steps)].assign(branch=f"if the grid is back by {minute:g} min")
            )
    return pd.concat(parts, ignore_index=True)[["playbook", "branch", *_COLUMNS[1:]]]


def write_switching_order(net: pp.pandapowerNet, path: PathLike) -> None:
    """Write the switching order of every scenario as CSV, or as a workbook with a sheet for each.

    For a plan without foresight, the workbook begins with the playbooks. Its last sheet says what each segment holds.

    Example:
        >>> write_switching_order(net, "order.xlsx")
    """
    plan = StoredPlan(net)
    order = pd.concat([order_of(ScenarioView(plan, own.name)) for own in plan.study.scenarios], ignore_index=True)[
        _COLUMNS
    ]
    groups = order.groupby("scenario", sort=False)
    sheets = {} if plan.study.foresight else {"playbooks": playbooks_of(plan)}
    sheets |= (
        {f"{k} {name}": rows for k, (name, rows) in enumerate(groups, 1)}
        if len(groups) <= _MOST_SHEETS
        else {"order": order}
    )
    write_table(path, order, sheets | {"segments": segments_of(plan).reset_index()})


def order_of(story: ScenarioView) -> pd.DataFrame:
    """It has the column `step` too, which is an `Action`'s."""
    names, readings, rows = island_names(story.plan), Readings(story), []
    replaced = story.found.get("replaced", {}).get(story.scenario.name)
    changed = changes(story.plan.rows("res_bs_action", story.scenario), replaced["actions"]) if replaced else Changes()
    steps = sorted([*actions(story, readings), *_cancelled(story, changed)], key=lambda action: action.step)
    times_min = _minutes(story, steps)
    for number, (x, expect, found) in enumerate(
        zip(steps, readings.expectations(steps), beside(story, steps), strict=True), 1
    ):
        minute, island = times_min[number - 1], names[readings.island_of(x)]
        deed = (x.verb.removeprefix("synchronize and "), x.element[0] or "", x.element[1] or 0, minute)
        change = "cancelled" if x.verb == "cancel" else changed.of.get(deed, "")
        what = (x.verb, x.device, island, x.adds_mw, readings.load_mw(x), x.detail, *x.element, x.share)
        rows.append((story.scenario.name, number, minute, *what, expect, x.if_it_fails(story), found, change, x.step))
    return pd.DataFrame(rows, columns=[*_COLUMNS, "step"]).astype({"element": "Int64", "time_min": float}).round(6)


def _minutes(story: ScenarioView, steps: list[Action]) -> list[float]:
    """An action without a minute of its own is due when its step begins, or with the next one if that is sooner."""
    begins_min = story.plan.study.time.step_edges_min
    minutes = np.array([begins_min[max(x.step, 0)] if np.isnan(x.minute) else x.minute for x in steps])
    fixed = np.where([np.isnan(x.minute) for x in steps], np.inf, minutes)
    return list(np.maximum.accumulate(np.minimum(minutes, np.minimum.accumulate(fixed[::-1])[::-1])).tolist())


def _cancelled(story: ScenarioView, changed: Changes) -> list[Action]:
    """Each stands in the step in which it was due."""
    plan, found = story.plan, []
    sources = {(own.table, own.index): source_name(plan, own) for own in plan.design.batteries}
    for verb, table, row, minute in changed.cancelled:
        step = min(int(plan.study.time.step_showing(story.scenario, minute)), plan.study.n_steps - 1)
        known = row in plan.net[table].index and not table.endswith("_gfm")
        device = sources.get((table, row)) or (device_name(plan, table, row) if known else f"{table} {row}")
        detail = f'the earlier order had "{verb}" at {minute:g} min; leave that out'
        found.append(Action(step, "cancel", device, detail, (table, row), expect="no change"))
    return found
