"""How the decision changes with one setting."""

import copy
from collections.abc import Iterable
from typing import Any

import pandapower as pp
import pandas as pd

from pp_blackstart.api import allocate
from pp_blackstart.compare.plans import figures_of
from pp_blackstart.compare.series import completed, with_fixed_segments
from pp_blackstart.inputs.scenarios.files import ScenarioSource, as_scenarios
from pp_blackstart.prepare.feasibility import UnmetWish
from pp_blackstart.prepare.notes import said_once
from pp_blackstart.search.explain.missed_deadline import DeadlineMissed
from pp_blackstart.support.arguments import checked_flag
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.support.progress import progress_bar
from pp_blackstart.tables.create import configure
from pp_blackstart.tables.stored import StoredPlan

_COLUMNS = [
    "n_batteries", "buses", "sn_mva", "max_e_mwh", "investment", "unserved_critical_mwh", "unserved_other_mwh",
    "total_cost", "saving", "payback_years", "objective", "benefit_gap", "status",
]  # fmt: skip


def sensitivity(
    net: pp.pandapowerNet,
    scenarios: ScenarioSource,
    setting: str,
    values: Iterable[Any],
    *,
    time_limit_s: float = 120,
    gap: float = 0.01,
    benefit_gap: float = 0.05,
    start: pp.pandapowerNet | None = None,
    ac_safe: bool = True,
    foresight: bool = True,
    workers: int | None = None,
    executor: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Call `allocate` for each value of one setting, each time starting from the last plan. The net is not changed.

    The keywords are those of `allocate`, and hold for each solve. `start` is for the first.

    Returns:
        A row for each value, in their order: the value, `n_batteries`, `buses`, `sn_mva`, `max_e_mwh`, figures of the
        business case, the yearly `saving` against buying nothing, and the solve's `objective`, `benefit_gap` and
        `status`. A value that cannot meet a deadline, a catalogue or a required site has the reason as its status.

    Example:
        >>> sensitivity(net, scenarios, "outages_per_year", [0.2, 0.5, 1, 2])
    """
    if not isinstance(setting, str):
        raise BlackstartError(f'setting must be the name of one, such as "outages_per_year", not {setting!r}.')
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise BlackstartError(f"values must list the values of {setting} to try.")
    options: dict[str, Any] = {"time_limit_s": time_limit_s, "gap": gap, "ac_safe": ac_safe, "foresight": foresight}
    options |= {"benefit_gap": benefit_gap, "workers": workers, "executor": executor, "progress": False}
    draft, listed, rows = with_fixed_segments(net), as_scenarios(scenarios), []
    for value in values:
        configure(copy.copy(draft), **{setting: value})
    with said_once():
        for value in progress_bar(values, setting, wanted=checked_flag("progress", progress)):
            configure(trial := copy.deepcopy(draft), **{setting: value})
            try:
                plan = completed(allocate(trial, listed, start=start, **options))
            except (DeadlineMissed, UnmetWish) as error:
                rows.append({setting: value, "status": str(error)})
                continue
            own, start = {setting: value, "buses": ", ".join(plan.batteries.bus), "status": plan.status}, trial
            rows.append(own | figures_of(StoredPlan(trial)))
    return pd.DataFrame(rows, columns=[setting, *_COLUMNS])
