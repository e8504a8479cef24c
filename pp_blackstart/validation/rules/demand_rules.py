"""What loads draw and PV gives in a replayed scenario."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_blackstart.study.feeder import Injection
from pp_blackstart.study.initial_state import LoadHistory
from pp_blackstart.validation.rules.context import Audit, Unreadable, before
from pp_blackstart.validation.rules.dark_minutes import recount_losses
from pp_blackstart.validation.rules.step_limits import rating_needed
from pp_blackstart.validation.rules.switching_rules import ReplayedSwitching

_TOTALS = ("probability", "critical_mwh", "other_mwh", "unserved_critical_mwh", "unserved_other_mwh")


def _surge_by_age(audit: Audit) -> np.ndarray:
    """The surge in each step after a pick-up, from the curve's running integral."""
    curve = np.array([(0, 0), *audit.settings.cold_load_surge], float)
    integral = np.cumsum(np.diff(curve[:, 0], prepend=0) * curve[:, 1])
    edges = np.arange(audit.onset.step + audit.n_steps + 1) * audit.settings.step_min
    return np.diff(np.interp(edges, curve[:, 0], integral)) / audit.settings.step_min


@dataclass
class ReplayedDemand:
    """`worth` is that of what is restored, less the cost of shedding, and `full_worth` that of all load throughout."""

    drawn: np.ndarray  # buses, phases, steps: complex
    surge_mva: np.ndarray  # steps
    lost: np.ndarray  # loads: dark minutes, and unserved MWh
    multiples: np.ndarray  # loads, steps: of its power in the net
    worth: float = 0.0
    full_worth: float = 0.0


def _extra_share(
    audit: Audit, on: np.ndarray, spell: LoadHistory, surge: np.ndarray, edges_min: np.ndarray
) -> np.ndarray:
    """The surge of one block in each step. The first five minutes of an outage leave nothing cold."""
    s, extra, came_on = audit.settings, np.zeros(audit.n_steps), audit.onset.minute - spell.on_min
    # The minutes for which it has been dark before the onset. A load that has been on for a step has made up for them.
    missed, age = max(0.0, came_on - max(5.0, came_on - spell.dark_min)), int(spell.on_min / s.step_min + 1e-9)
    dark_since = max(5.0, audit.onset.minute)
    for start, end in np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2).tolist():
        dark_min = max(0.0, edges_min[start] - dark_since) + missed * (not (start and age))
        cold = 1 - math.exp(-dark_min / s.cold_load_time_min) if s.field_rules and s.cold_load_time_min else 1
        curve = surge[0 if start else age :][: end - start]
        extra[start : start + len(curve)], dark_since, missed = cold * curve, max(5.0, edges_min[end]), 0.0
    return extra


def _check_staying_on(audit: Audit, load: Injection, blocks: np.ndarray, was_on: list[bool], sheds: np.ndarray) -> None:
    """`sheds` are the steps in which each block goes off, other than in the first step or at a handover."""
    s, element = audit.settings, (load.table, load.index)
    most_sheds, count = s.max_sheds_per_day * math.ceil(audit.minutes[-1] / 1440 - 1e-9), sheds.sum(axis=1).max()
    if count > most_sheds:
        audit.report("shedding", f"It goes off {count} times, and {most_sheds} are allowed", element=element)
    for block, t in np.argwhere(sheds & audit.follows_timetable).tolist():
        began = max(np.flatnonzero(~blocks[block, :t]), default=-1) + 1
        if (began or not was_on[block]) and (t - began) * s.step_min < s.min_on_min - 1e-9:
            audit.report("least_time_on", f"It goes off after {(t - began) * s.step_min:g} min", t, element)


def check_demand(audit: Audit, replay: ReplayedSwitching, scenario: dict[str, Any]) -> ReplayedDemand:
    feeder, s, n_steps, edges = audit.feeder, audit.settings, audit.n_steps, audit.edges_min
    hours, surge, steps = np.diff(edges) / 60, _surge_by_age(audit), audit.onset.step + np.arange(n_steps)
    found = ReplayedDemand(
        np.zeros((len(feeder.buses), 3, n_steps), complex),
        np.zeros(n_steps),
        np.zeros((len(feeder.loads), 2)),
        np.zeros((len(feeder.loads), n_steps)),
    )
    restored, critical_on = np.zeros((len(feeder.segments), 2, n_steps)), np.ones(n_steps, bool)
    for k, load in enumerate(feeder.loads):
        blocks, power, m = replay.on(audit, k), load.power[:3] + 1j * load.power[3:], feeder.buses[load.bus].segment
        level, on, spells = audit.level(scenario, load, "load", steps), blocks.mean(axis=0), audit.spells(k)
        extra = level * np.mean(
            [_extra_share(audit, *own, surge, edges) for own in zip(blocks, spells, strict=True)], 0
        )
        found.multiples[k] = level * on + extra
        found.drawn[load.bus] += np.outer(power, found.multiples[k])
        found.surge_mva += rating_needed(power[:, None]) * extra
        restored[m, int(not load.critical)] += load.mw * (level * on + extra)
        found.lost[k] = 60 * (1 - on) @ hours, load.mw * (level * (1 - on)) @ hours
        critical_on &= blocks[-1] | (not load.critical)

        # By the timetable, the objective counts what the islands do, and then the load's turn.
        planned, was_on = blocks & replay.planned(audit)[m], [spell.on for spell in spells]
        hourly, falls = s.weight(load.critical, load.voll_per_kwh) * load.mw, before(planned, was_on) & ~planned
        served = (level * planned.mean(axis=0) + extra * s.surge_counts) @ audit.served_h[m]
        found.worth += hourly * (served - falls.mean(axis=0).sum() * s.operation_cost_min / 60)
        found.full_worth += hourly * level @ audit.served_h[m]
        sheds = falls & ~audit.hands_over[m]
        if audit.follows_timetable and audit.timetable is not None:
            from_grid = hourly * level @ np.diff(edges.clip(min=min(audit.timetable.load_min[k], edges[-1]))) / 60
            found.worth, found.full_worth = found.worth + from_grid, found.full_worth + from_grid
            if replay.blocks[k] and not load.critical:
                found.worth -= hourly * sheds.mean(axis=0).sum() * s.interruption_cost_min / 60
        if power.any():
            _check_staying_on(audit, load, planned, was_on, sheds & (np.arange(n_steps) > 0))
    for shunt in feeder.shunts:
        live = replay.live[feeder.buses[shunt.bus].segment]
        found.drawn[shunt.bus] += np.outer(shunt.power[:3] + 1j * shunt.power[3:], live)

    rows = [segment.index for segment in feeder.segments]
    stored = audit.stored("res_bs_segment", "segment", rows, ["critical_mw", "other_mw", "pv_mw"])
    for m in range(len(rows)):
        agrees = (np.abs(stored[m, :2] - restored[m]) <= audit.tolerance_mw).all(axis=0)
        message = "The table shows {:.6g} MW of load, and the actions give {:.6g}"
        audit.require("load", agrees, audit.segment(m), message, stored[m, :2].sum(axis=0), restored[m].sum(axis=0))
    _check_pv(audit, replay, scenario, stored[:, 2], found.drawn)
    served_mwh, unserved_mwh = restored.sum(axis=0) @ hours, found.lost[:, 1]
    kinds = np.array([[load.critical, not load.critical] for load in feeder.loads]).T
    if audit.timetable is not None:
        recounted = recount_losses(audit, replay, scenario)
        found.lost = recounted[:, :2]
        if s.field_rules:
            served_mwh, unserved_mwh = served_mwh + kinds @ (unserved_mwh - recounted[:, 2]), recounted[:, 1]
    for name, value in zip(_TOTALS, (scenario["probability"], *served_mwh, *kinds @ unserved_mwh), strict=True):
        audit.compare_total(name, value)
    audit.compare_since("all_critical_on_min", critical_on)
    return found


def check_load_table(audit: Audit, demand: ReplayedDemand) -> None:
    """Its columns for the baseline cannot be checked, since that plan is not kept."""
    loads, table = audit.feeder.loads, audit.tables["res_bs_load"].set_index(["element_type", "element"])
    keys = [(load.table, load.index) for load in loads]
    if sorted(table.index) != sorted(keys):
        raise Unreadable("net.res_bs_load does not have one row for each load")
    shown = table.reindex(keys)[["dark_min", "unserved_mwh", "customer_min"]].apply(pd.to_numeric, errors="coerce")
    true = np.column_stack([demand.lost, demand.lost[:, 0] * [load.customers for load in loads]])
    for k in np.flatnonzero(
        ~np.isclose(shown.to_numpy(float), true, 1e-9, audit.tolerance_mw, equal_nan=True).all(axis=1)
    ):
        message = "net.res_bs_load should show dark_min = {:.6g}, unserved_mwh = {:.6g} and customer_min = {:.6g}"
        audit.report("totals", message.format(*true[k]), element=keys[k])


def _check_pv(
    audit: Audit, replay: ReplayedSwitching, scenario: dict[str, Any], pv_mw: np.ndarray, drawn: np.ndarray
) -> None:
    """It takes what PV gives off `drawn`."""
    feeder, tolerance = audit.feeder, audit.tolerance_mw
    installed, steps = np.zeros(pv_mw.shape), audit.onset.step + np.arange(audit.n_steps)
    levels = [audit.level(scenario, generator, "pv", steps) for generator in feeder.generators]
    for generator, level in zip(feeder.generators, levels, strict=True):
        installed[feeder.buses[generator.bus].segment] += generator.mw * level
    for m, given in enumerate(pv_mw):
        available = installed[m] * replay.reconnected(audit, m)
        least = 0 if audit.settings.pv_curtailable else available
        within = (given >= least - tolerance) & (given <= available + tolerance)
        audit.require("pv", within, audit.segment(m), "PV gives {:.6g} MW of {:.6g} available", given, available)
    used = np.divide(pv_mw, installed, out=np.zeros(pv_mw.shape), where=installed > 0)
    for generator, level in zip(feeder.generators, levels, strict=True):
        share = used[feeder.buses[generator.bus].segment] * level
        drawn[generator.bus] -= np.outer(generator.power[:3] + 1j * generator.power[3:], share)
