"""The calls that take a stored plan into an AC power flow."""

import logging
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_blackstart.inputs.net.impedance import UNRATED_KA
from pp_blackstart.inputs.net.injections import PHASE_COLUMNS
from pp_blackstart.study.element_keys import split_key
from pp_blackstart.study.feeder import Feeder
from pp_blackstart.study.power_flow.ac_case import ac_cases
from pp_blackstart.study.scenario import Scenario
from pp_blackstart.support.arguments import checked_flag
from pp_blackstart.support.errors import BlackstartError
from pp_blackstart.support.progress import progress_bar
from pp_blackstart.tables.schema import VOLTAGE_COLUMNS, columns_by_step, stack_scenarios
from pp_blackstart.tables.source_tables import read_source_results, source_table_columns
from pp_blackstart.tables.stored import StoredPlan
from pp_blackstart.validation.ac.engines import Engines
from pp_blackstart.validation.ac.replay import AcReplay
from pp_blackstart.validation.ac.step_net import StepNet

logger = logging.getLogger(__name__)


def net_at(net: pp.pandapowerNet, scenario: str, step: int) -> pp.pandapowerNet:
    """A new pandapower net in the state of one step, on which plain `runpp_3ph` and `runpp` work.

    Buses, lines, switches and loads keep their indices; a load's `scaling` holds its profile and surge. Each island has
    one `ext_grid`, on a bus of its own beside its grid or its largest battery. The other batteries are rows of
    `asymmetric_sgen`. A smart switch is still open in the step of its closing.

    Example:
        >>> state = net_at(net, "winter_240", 3)
        >>> pandapower.runpp_3ph(state)
    """
    plan = StoredPlan(net)
    own, step = plan.scenario(scenario), plan.step_position(step)
    state = StepNet(net, plan.study.feeder, plan.design)
    state.apply(ac_cases(plan.study, plan.design, own, plan.schedule(own))[step])
    for key, repair_min in own.damage.items():
        table, row = split_key(key)
        if table in ("line", "trafo") and (repair_min is None or step < plan.study.time.first_step_from(repair_min)):
            state.net[table].loc[row, "in_service"] = False
    return state.detached()


def verify(net: pp.pandapowerNet, *, engine: str = "pandapower", progress: bool = True) -> pd.DataFrame:
    """Replay every step of every scenario in a three-phase AC power flow, and simulate its frequency.

    Args:
        engine: "pandapower" for `runpp_3ph`, or "opendss", which needs that extra. Where one cannot represent the net
            or solve a step, a warning says so and another is used. The column `engine` says which.
        progress: Whether to show a progress bar.

    Returns:
        One row for each scenario and step, with `ok`, `problem`, `vm_min_pu`, `vm_max_pu` and more. It is stored as
        `net.res_bs_ac`, with details in the other `res_bs_ac_` tables. `loading_percent` is NaN in a step in which no
        branch with a rating is in use.

    Example:
        >>> verify(net).ok.all()
        True
    """
    if engine not in ("pandapower", "opendss"):
        raise BlackstartError(f'engine must be "pandapower" or "opendss", not {engine!r}.')
    net.update(ac_tables(StoredPlan(net), engine, checked_flag("progress", progress)))
    return net.res_bs_ac.copy()


def ac_tables(plan: StoredPlan, engine: str, progress: bool) -> dict[str, pd.DataFrame]:
    parts = []
    with ExitStack() as stack:
        engines = Engines(plan.net, plan.study, engine, stack)
        for scenario in progress_bar(plan.study.scenarios, "AC replay", wanted=progress, delay=2):
            tables = _tables(plan, scenario, engines.replay(scenario, plan.schedule(scenario)))
            parts.append({table: own | {"scenario": scenario.name} for table, own in tables.items()})
    for change in engines.changes:
        logger.warning("%s", change)
    return stack_scenarios(parts, plan.study.time.first_step)


def rated_branches(feeder: Feeder) -> np.ndarray:
    """Whether each has a rating. pandapower's placeholder for none stays vast under any derating."""
    phase_kv = np.array([feeder.buses[branch.ends[1]].vn_kv for branch in feeder.branches]) / np.sqrt(3)
    return np.array([branch.phase_rating_mva.min() for branch in feeder.branches]) / phase_kv < UNRATED_KA / 100


def _extreme(function: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Over all but the last axis, and NaN where there is no number."""
    return function.reduce(values.reshape(-1, values.shape[-1]), axis=0, initial=np.nan)


def _tables(plan: StoredPlan, scenario: Scenario, replay: AcReplay) -> dict[str, dict[str, Any]]:
    feeder, steps, swing = plan.study.feeder, range(plan.study.n_steps), replay.transients
    problems, real, batteries = replay.problems(), feeder.real_buses, plan.design.batteries
    planned = read_source_results(partial(plan.array, scenario), batteries, ["f_hz", "f_nadir_hz", "rocof_hz_per_s"])
    f_hz, nadir, rocof = planned.transpose(1, 0, 2)
    # Where an island synchronizes or a generator holds its frequency, set-points move after the step has settled.
    governed = replay.schedule.running[[b.fuelled and plan.study.settings.field_rules for b in batteries]].any(axis=0)
    steady_error = np.where(replay.schedule.synchronizing.any(axis=0) | governed, np.nan, swing.steady_hz - f_hz)
    solved, powers = np.where(replay.converged, 1, np.nan), np.hstack([replay.output.real, replay.output.imag])
    closings = np.argwhere(replay.schedule.synchronizing.T)
    measured = rated_branches(feeder)[:, None] & np.transpose([case.conducting(feeder) for case in replay.cases])
    return {
        "res_bs_ac": {
            "step": steps,
            "ok": [t not in problems for t in steps],
            "problem": [problems.get(t, "") for t in steps],
            "converged": replay.converged,
            "engine": replay.engines,
            "vm_min_pu": _extreme(np.fmin, replay.vm_pu[real]),
            "vm_max_pu": _extreme(np.fmax, replay.vm_pu[real]),
            "unbalance_percent": _extreme(np.fmax, replay.unbalance_percent[real]),
            "loading_percent": 100 * _extreme(np.fmax, np.where(measured, replay.loading, np.nan)),
            "bess_loading_percent": 100 * _extreme(np.fmax, replay.battery_loading) * solved,
            "soc_min_percent": _extreme(np.fmin, replay.soc_percent),
            "losses_mw": replay.losses_mw,
            "sync_dv_pu": _extreme(np.fmax, replay.across),
            "vm_error_pu": _extreme(np.fmax, np.abs(replay.vm_pu - replay.schedule.vm_pu)),
            "soc_error_percent": _extreme(np.fmax, np.abs(replay.soc_percent - replay.planned_soc_percent)),
            "f_error_hz": _extreme(np.fmax, np.abs([swing.nadir_hz - nadir, steady_error])),
            "rocof_error_hz_per_s": _extreme(np.fmax, np.abs(swing.rocof_hz_per_s - rocof)),
        },
        **source_table_columns(
            "res_bs_ac_", batteries, slack=replay.is_slack, loading_percent=100 * replay.battery_loading * solved,
            soc_percent=replay.soc_percent, f_steady_hz=swing.steady_hz, f_nadir_hz=swing.nadir_hz,
            rocof_hz_per_s=swing.rocof_hz_per_s,
            **{name: powers[:, c] * solved for c, name in enumerate(PHASE_COLUMNS)},
        ),
        "res_bs_ac_bus": columns_by_step(
            "bus", [feeder.buses[k].index for k in real], unbalance_percent=replay.unbalance_percent[real],
            **{name: replay.vm_pu[real, phase] for phase, name in enumerate(VOLTAGE_COLUMNS)},
        ),
        "res_bs_ac_ssw": {
            "step": closings[:, 0],
            "switch": [feeder.links[e].switch for e in closings[:, 1]],
            "dv_pu": replay.across[closings[:, 1], closings[:, 0]],
        },
    }  # fmt: skip
