"""The switching order: each scenario's actions as an operator would work through them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.feeder import columns
from pp_blackstart.files import PathLike, write_table
from pp_blackstart.show.story import Story, device_name, island_names, source_name
from pp_blackstart.tables.results import DEAD
from pp_blackstart.tables.stored import StoredPlan

_COLUMNS = [
    "scenario",
    "number",
    "time_min",
    "action",
    "device",
    "island",
    "adds_mw",
    "island_load_mw",
    "detail",
    "element_type",
    "element",
]
_MOST_SHEETS = 40

# The step, the action, the device, its table and row, a segment of its island, the load that it adds, and a detail.
_Entry = tuple[int, str, str, str | None, int | None, int | None, float, str]


def switching_order(net: pp.pandapowerNet, scenario: str | None = None) -> pd.DataFrame:
    """The numbered actions of one scenario or of all, beginning with what has to be open.

    `adds_mw` is the load that an action brings on, with its surge, and `island_load_mw` its island's in that step.

    Example:
        >>> switching_order(net, "winter_240")[["time_min", "action", "device"]]
    """
    plan = StoredPlan(net)
    names = [own.name for own in plan.study.scenarios] if scenario is None else [scenario]
    return pd.concat([order_of(Story(plan, name)) for name in names], ignore_index=True)


def playbooks(net: pp.pandapowerNet) -> pd.DataFrame:
    """A plan without foresight as playbooks: do this while the grid is out, and then take the branch for its return.

    The columns are those of `switching_order`, with `playbook` and `branch` for `scenario`. A playbook is named after
    its longest outage. With foresight, each scenario is a playbook of its own.
    """
    plan, parts = StoredPlan(net), []
    study = plan.study
    for members in study.playbooks:
        trunk = study.scenarios[members[0]]
        for scenario in [None, *(study.scenarios[k] for k in reversed(members))]:
            order, own = order_of(Story(plan, (scenario or trunk).name)), scenario or trunk
            back = study.grid_step(own) * study.settings.step_min
            before = (order.time_min < back) | (order.action == "open")
            branch = "while the grid is out" if scenario is None else f"if the grid is back by {back:g} min"
            parts.append(
                order[before == (scenario is None)].drop(columns="scenario").assign(playbook=trunk.name, branch=branch)
            )
    return pd.concat(parts, ignore_index=True)[["playbook", "branch", *_COLUMNS[1:]]]


def write_switching_order(net: pp.pandapowerNet, path: PathLike) -> None:
    """Write the switching order of every scenario as CSV, or as a workbook with a sheet for each.

    For a plan without foresight, the workbook begins with the playbooks.

    Example:
        >>> write_switching_order(net, "order.xlsx")
    """
    order = switching_order(net)
    groups = order.groupby("scenario", sort=False)
    sheets = {} if net.blackstart["solved"]["foresight"] else {"playbooks": playbooks(net)}
    sheets |= (
        {f"{k} {name}": rows for k, (name, rows) in enumerate(groups, 1)}
        if len(groups) <= _MOST_SHEETS
        else {"order": order}
    )
    write_table(path, order, sheets)


def order_of(story: Story) -> pd.DataFrame:
    plan, schedule, names = story.plan, story.schedule, island_names(story.plan)
    drawn = np.array([load.mw for load in story.feeder.loads])[:, None] * schedule.shares(plan.study, story.scenario)[0]
    islands, rows = story.island[story.feeder.homes[[load.bus for load in story.feeder.loads]]], []
    entries = sorted(
        [*_preparation(story), *_switching(story, drawn), *_taps(story), *_pick_ups(story, drawn)],
        key=lambda entry: entry[0],
    )
    for number, (t, action, device, table, row, m, adds_mw, detail) in enumerate(entries, 1):
        island = DEAD if m is None else story.island[m, t]
        total = np.nan if m is None else drawn[islands[:, t] == island, t].sum()
        values: tuple[Any, ...] = (
            story.minutes[max(t, 0)],
            action,
            device,
            names[island],
            adds_mw,
            total,
            detail,
            table,
            row,
        )
        rows.append((story.scenario.name, number, *values))
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"element": "Int64", "time_min": float}).round(6)


def _preparation(story: Story) -> Iterator[_Entry]:
    feeder, plan = story.feeder, story.plan
    closed = columns.flags(plan.net.switch, "switch", "closed", True)
    for row in (row for link in feeder.links for row in (link.switch, *link.after) if closed[row]):
        yield -1, "open", device_name(plan, "switch", row), "switch", row, None, np.nan, "while all is dead"
    for row in feeder.held_open:
        yield -1, "open", device_name(plan, "switch", row), "switch", row, None, np.nan, "it stays open, to part a loop"
    for key, minute in story.scenario.damage.items():
        yield (
            -1,
            "open",
            f"what isolates {key}",
            None,
            None,
            None,
            np.nan,
            "damaged" + (f" until {minute:g} min" if minute else ""),
        )
    if plan.study.other_loads:
        yield -1, "open", "every load that is not critical", None, None, None, np.nan, "while all is dead"


def _switching(story: Story, drawn: np.ndarray) -> Iterator[_Entry]:
    feeder, plan, schedule = story.feeder, story.plan, story.schedule
    critical = np.zeros(schedule.live.shape)
    np.add.at(critical, feeder.homes[[x.bus for x in feeder.loads]], drawn * [[x.critical] for x in feeder.loads])
    for m in (m for m in plan.study.grids if schedule.live[m].any()):
        t = int(schedule.live[m].argmax())
        yield (
            t,
            "confirm",
            f"{feeder.segments[m].name} is back",
            "segment",
            feeder.segments[m].index,
            m,
            critical[m, t],
            "",
        )
    for battery, on in zip(plan.design.batteries, schedule.started, strict=True):
        if on.any():
            t, m = int(on.argmax()), feeder.buses[battery.bus].segment
            detail = f"energizes segment {feeder.segments[m].name} at {schedule.vm_pu[battery.bus, 0, t]:.3f} pu"
            yield t, "start", source_name(plan, battery), battery.table, battery.index, m, critical[m, t], detail
    for e in sorted(np.flatnonzero(story.closed.any(axis=1)).tolist(), key=lambda e: bool(schedule.synced[e].any())):
        link, t = feeder.links[e], int(story.closed[e].argmax())
        m = min(link.segments, key=lambda own: schedule.live[own].sum())
        action, adds_mw, detail = "close", critical[m, t], f"energizes segment {feeder.segments[m].name}"
        if schedule.synced[e, t]:
            sides = " and ".join(island_names(plan)[story.island[own, t - 1]] for own in link.segments)
            action, adds_mw, detail = "synchronize and close", 0.0, f"joins {sides}"
        for row in (*link.before, link.switch, *link.after):
            own = (
                (action, adds_mw, detail)
                if row == link.switch
                else ("close", 0.0, f"belongs to {device_name(plan, 'switch', link.switch)}")
            )
            yield t, own[0], device_name(plan, "switch", row), "switch", row, m, own[1], own[2]


def _taps(story: Story) -> Iterator[_Entry]:
    for (branch, tap), positions in zip(
        story.feeder.regulators, story.schedule.tap_pos.round().astype(int), strict=True
    ):
        m, before = story.feeder.buses[branch.ends[1]].segment, round(tap.position)
        for t in np.flatnonzero(np.diff(positions, prepend=before)).tolist():
            detail = f"to {positions[t]} on {''.join('abc'[phase] for phase in tap.phases)}"
            yield (
                t,
                "move tap",
                device_name(story.plan, branch.table, branch.index),
                branch.table,
                branch.index,
                m,
                0.0,
                detail,
            )


def _pick_ups(story: Story, drawn: np.ndarray) -> Iterator[_Entry]:
    for k in (k for k in story.plan.study.other_loads if story.schedule.on[k].any()):
        load, t = story.feeder.loads[k], int(story.schedule.on[k].argmax())
        bus, device = story.feeder.buses[load.bus], device_name(story.plan, load.table, load.index)
        yield t, "pick up", device, load.table, load.index, bus.segment, drawn[k, t], f"at bus {bus.name}"
