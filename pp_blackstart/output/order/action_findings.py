"""The findings of the screening, each beside the action that causes it."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import pandas as pd

from pp_blackstart.output.order.action import Action
from pp_blackstart.output.scenario_view import ScenarioView
from pp_blackstart.tables.stored import StoredPlan
from pp_blackstart.validation.screening.screen import transient_table

_ENERGIZING, _RESHAPING = ("start", "close"), ("start", "close", "synchronize and close", "open", "stop")
_MOST_FAILURES = 3
_TABLES: "WeakKeyDictionary[StoredPlan, pd.DataFrame]" = WeakKeyDictionary()


def findings_of(plan: StoredPlan) -> pd.DataFrame:
    """For the net as it is now, which a stored table may not be."""
    if plan not in _TABLES:
        _TABLES[plan] = transient_table(plan)
    return _TABLES[plan]


def beside(story: ScenarioView, actions: Sequence[Action]) -> list[str]:
    """For each action. What the grid feeds has no limit, and so no text."""
    table, time = findings_of(story.plan), story.plan.study.time
    position = {segment.index: m for m, segment in enumerate(story.feeder.segments)}
    by_step: dict[int, list[int]] = {}
    for k, action in enumerate(actions):
        by_step.setdefault(action.step, []).append(k)
    failing, others = ([list[str]() for _ in actions] for _ in range(2))
    for row in table[table.scenario == story.scenario.name].itertuples():
        t, m, name = row.step - time.first_step, position[row.segment], row.kind.replace("_", " ")
        own = [k for k in by_step.get(t, ()) if actions[k].segments and not actions[k].detail.startswith("belongs")]
        if row.kind in ("inrush", "motor_start"):
            causes = [k for k in own if actions[k].verb in _ENERGIZING and actions[k].segments[0] == m][:1]
            causes += [
                k
                for k in own
                if actions[k].element == (row.element_type, row.element) and actions[k].verb != "disconnect"
            ][:1]
        else:
            inside = [k for k in own if story.island[actions[k].segments[0], t] == story.island[m, t]]
            causes = [k for k in inside if actions[k].verb in _RESHAPING] or inside[:1]
        if not causes:
            continue
        if pd.isna(row.ok):
            whose = "" if row.element_type.endswith("_gfm") else " of some devices"
            others[causes[-1]] += [f"{name}{whose} not checked"] * (row.kind in ("protection", "earthing"))
        elif row.ok:
            others[causes[-1]] += [f"{name} dips by {row.dip_percent:.0f} %"] * pd.notna(row.dip_percent)
        else:
            what = (
                f"dips by {row.dip_percent:.0f} %"
                if pd.notna(row.dip_percent)
                else f"at {row.element_type} {row.element}"
            )
            failing[causes[-1]].append(f"FAILS: {name} {what}. {row.remedy}")
    return [_joined(*own) for own in zip(failing, others, strict=True)]


def _joined(failing: list[str], others: list[str]) -> str:
    more = [f"{len(failing) - _MOST_FAILURES} more fail; see screen_transients()."] * (len(failing) > _MOST_FAILURES)
    rest = "; ".join(dict.fromkeys(others))
    return " ".join([*failing[:_MOST_FAILURES], *more, *[rest.capitalize() + "."] * bool(rest)])
